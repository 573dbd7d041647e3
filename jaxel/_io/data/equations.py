"""A regression or a GLM in the user's terms: its weights, its offset, and new regressors."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxel._base.checks import float_array
from jaxel.models import GLM, IV, Model, Regression, WeightedGLM

from .containers import as_frame


class Regressors(NamedTuple):
    """The right side of a regression, on some rows."""

    regressors: np.ndarray  # with any constant
    offset: np.ndarray
    labels: Any  # a pandas Index; None for plain positions


class Relation(NamedTuple):
    """What fitted values, residuals and predictions need."""

    response: np.ndarray
    sample: Regressors
    design_for: Callable[[object], Regressors]  # other data
    facts: dict[str, str]  # the names of any weights and offset
    coding: list[Any] | None = None  # of a formula's categories, for windows of the data to share


def regressors_of(model: GLM | IV | Regression, values: np.ndarray) -> np.ndarray:
    """From the columns after the response."""
    count = model.regressors if isinstance(model, IV) else values.shape[1]
    return np.insert(values[:, :count], [0] * model.intercept, 1, axis=1)


def weighted(
    model: Model, values: np.ndarray, columns: list[str], weights: np.ndarray, offset: np.ndarray
) -> tuple[np.ndarray, list[str], Model]:
    """The values, columns and model whose plain fit is the one with these weights and offset."""
    if type(model) is GLM:
        values = np.column_stack([values, weights, offset])
        return values, [*columns, "weights", "offset"], WeightedGLM(model.family, model.intercept)
    if not (type(model) is IV or type(model) is Regression):
        raise ValueError(
            'weights are for a regression or a GLM; a weighted mean is the regression "y ~ 1"'
        )
    values = np.column_stack([values[:, 0] - offset, values[:, 1:]])
    if model.intercept:  # it is weighted too
        places = [1, 1 + model.regressors] if isinstance(model, IV) else [1]
        values = np.insert(values, places, 1, axis=1)
        columns = np.insert(np.array(columns, object), places, "Intercept").tolist()
        model = IV(model.regressors + 1) if isinstance(model, IV) else model
        model = dataclasses.replace(model, intercept=False)
    return values * np.sqrt(weights)[:, None], columns, model


def plain_design(model: GLM | IV | Regression, names: list[str], new: object) -> Regressors:
    """Without a formula: the regressors by their names if they are all there, or else in order."""
    if (frame := as_frame(new, "x")) is None:
        values = float_array("data", new)
        values = (
            values.reshape((-1, 1) if len(names) == 1 else (1, -1)) if values.ndim < 2 else values
        )
    else:
        is_named = set(names) <= set(frame.columns)
        if not is_named and set(names) & set(frame.columns):
            raise ValueError(f"the new data need the columns {', '.join(names)}")
        values = float_array("data", frame[names] if is_named else frame)
    if values.shape[1:] != (len(names),):
        raise ValueError(f"the new data need {len(names)} column(s), got shape {values.shape}")
    labels = None if frame is None else frame.index
    return Regressors(regressors_of(model, values), np.zeros(len(values)), labels)
