"""The mean of a regression's or a GLM's response: in the sample, and at new regressors."""

from typing import TYPE_CHECKING

import numpy as np

from jaxel._data import Relation
from jaxel._estimation import Estimand
from jaxel.models import GLM

from .dataset import Dataset
from .testing import Inference

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 100_000  # each has an interval of its own to find


def _equation(data: Dataset, error: type[Exception]) -> Relation:
    if data.equation is None:
        raise error(
            "only a regression or a GLM has residuals, fitted values and predictions; a mean is "
            'the regression "y ~ 1"'
        )
    return data.equation


def _mean(data: Dataset, index: np.ndarray) -> np.ndarray:
    if not isinstance(data.model, GLM):
        return index
    with np.errstate(over="ignore", invalid="ignore"):
        return np.exp(index if data.model.family == "poisson" else -np.logaddexp(0, -index))


def fitted_values(data: Dataset, estimate: np.ndarray) -> "pd.Series":
    import pandas as pd

    regressors, offset, index = _equation(data, AttributeError).sample
    return pd.Series(_mean(data, regressors @ estimate + offset), index, name=data.columns[0])


def residuals(data: Dataset, estimate: np.ndarray) -> "pd.Series":
    return _equation(data, AttributeError).response - fitted_values(data, estimate)


def predict(inference: Inference, new: object, level: float | None) -> "pd.DataFrame":
    import pandas as pd

    fitted = inference.fitted
    level = inference.level(level)
    regressors, offset, index = _equation(fitted.data, ValueError).design_for(new)
    if np.isinf(regressors).any() or np.isinf(offset).any():
        raise ValueError("the new data give an infinite regressor or offset; correct or remove it")
    estimate = regressors @ fitted.whole.fitted_model.estimate

    is_uncertain = np.isfinite(estimate) & regressors.any(axis=1)
    rows, places = np.unique(regressors[is_uncertain], axis=0, return_inverse=True)
    if len(rows) > _MOST_ROWS:
        raise ValueError(f"predict takes at most {_MOST_ROWS:,} distinct rows; split the data")
    ends = np.column_stack([estimate, estimate])
    ends[is_uncertain] = _ends(inference, rows, level)[places.ravel()]

    means = _mean(fitted.data, np.column_stack([estimate, ends]) + offset[:, None])
    return pd.DataFrame(means, index, ["estimate", "low", "high"])


def _ends(inference: Inference, rows: np.ndarray, level: float) -> np.ndarray:
    """Of each row's combination of θ."""
    fitted = inference.fitted
    estimands = [Estimand.linear(row[None]) for row in rows]
    ends = np.empty((len(rows), 2))
    notes: list[str] = []
    for i, (estimand, law) in enumerate(zip(estimands, fitted.laws(estimands), strict=True)):
        pieces = fitted.confidence_set(estimand, law.critical(level).value)
        ends[i] = pieces.span
        notes += pieces.notes[:1]
    if notes:
        inference.warn(
            f"{len(notes)} of the predictions have a doubtful interval; for the first of them, "
            f"{notes[0]}"
        )
    return ends
