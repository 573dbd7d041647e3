"""The data of a fit with their model, and the columns that others already span."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxel._base.checks import one_of
from jaxel._data import (
    Coding,
    DataPart,
    Formula,
    Matrix,
    Periods,
    Regressors,
    Relation,
    formula_design,
    formula_matrix,
    in_time_order,
    parts_of,
    plain_design,
    plain_matrix,
    rows_in_words,
    usable_rows,
    weights_of,
    with_constant,
)
from jaxel._estimation import checked_model
from jaxel.models import GLM, IV, Mean, Model, Regression, WeightedGLM

_FAMILIES = ("gaussian", "binomial", "poisson")


class Dataset(NamedTuple):
    """The data as a fit sees them."""

    values: np.ndarray  # (n, columns), finite
    columns: list[str]
    model: Model
    rows: str = ""  # those that are used, in words
    equation: Relation | None = None  # of a regression or a GLM

    @property
    def content(self) -> tuple:
        """What decides whether two results are equal."""
        return self.values, self.columns, self.model, self.rows


def periods_in(data: object, model: Model | str | None, weights: object = None) -> Periods:
    """The data in time order. The parts of a regression's tuple are called y, x and z."""
    if isinstance(data, Periods):
        return data
    stems = ["y", "x", "z"] if isinstance(model, GLM | IV | Regression) else []
    parts = parts_of(data, stems)
    return in_time_order(parts, None if weights is None else weights_of(weights, parts))


def dataset(
    data: object,
    model: Model | str | None,
    missing: str,
    family: str | None = None,
    coding: Coding | None = None,
    weights: object = None,
) -> Dataset:
    """The usable rows as numbers, with their model. A ``coding`` fixes a formula's categories."""
    if isinstance(data, Dataset):
        return data
    one_of("missing", missing, ["raise", "trim", "drop"])
    model = model if isinstance(model, str) else checked_model(Mean() if model is None else model)
    column = weights if isinstance(weights, str) else None

    periods = periods_in(data, model, weights)
    parts = periods.parts
    extras = {} if periods.weights is None else {"weights": periods.weights}
    facts = {} if weights is None else {"Weights": column or "given"}
    if column and not isinstance(model, str):
        parts = [parts[0]._replace(table=parts[0].table.drop(columns=column))]

    formula = None
    if isinstance(model, str):
        if len(parts) > 1 or not parts[0].is_frame:
            raise TypeError(f"a formula needs a DataFrame, got {type(data).__name__}")
        formula = Formula(model, parts[0].table, periods.timeline, column)
        offset, words = formula.offset()
        if words:
            extras["offset"] = offset
            facts["Offset"] = words
        matrix = formula_matrix(formula, coding)
        model = _model_of_formula(matrix)
    else:
        matrix = plain_matrix(parts)
        if parts[0].stem == "y":
            _check_parts(matrix, model)
        model = model._with_columns(matrix.columns)

    rows = usable_rows(matrix, periods, extras, missing)
    offset = extras.get("offset", np.zeros(len(matrix.values)))[rows]
    equation = _relation(model, matrix, rows, offset, facts, formula, parts)
    values, columns = matrix.values[rows], matrix.columns
    if family is not None and one_of("family", family, _FAMILIES) != "gaussian":
        if not isinstance(model, Regression):
            raise ValueError("family needs a regression with no instruments, such as 'y ~ x'")
        model = GLM(family, model.intercept)
    if objection := model.objection(values):
        raise ValueError(objection)
    if extras:
        numbers = extras.get("weights", np.ones(len(matrix.values)))[rows]
        values, columns, model = _weighted(model, values, columns, numbers, offset)
    return Dataset(values, columns, model, rows_in_words(matrix, periods, rows), equation)


def _model_of_formula(matrix: Matrix) -> Model:
    """A regression, with instruments if there is a third side. Any constant is a column."""
    _, regressors, *instruments = matrix.sides
    if instruments:
        return IV(len(regressors), intercept=False)
    return Regression(intercept=False)


def _check_parts(matrix: Matrix, model: Model) -> None:
    """Refuse a tuple (y, X) or (y, X, Z) whose parts have the wrong numbers of columns."""
    response, *others = matrix.sides
    if len(response) != 1:
        raise ValueError(f"y must be one column, got {len(response)}")
    if isinstance(model, IV) and (not others or len(others[0]) != model.regressors):
        raise ValueError(
            f"the data must be (y, X, Z), with IV(regressors={model.regressors}) columns in X"
        )


def _weighted(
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


def _relation(
    model: Model,
    matrix: Matrix,
    rows: np.ndarray,
    offset: np.ndarray,
    facts: dict[str, str],
    formula: Formula | None,
    parts: list[DataPart],
) -> Relation | None:
    """The response and the regressors; None unless the model is a regression or a GLM."""
    import pandas as pd

    if not isinstance(model, GLM | IV | Regression):
        return None
    indexes = (part.table.index for part in parts if part.is_indexed or formula)
    index = next(indexes, pd.RangeIndex(len(matrix.values)))
    # Consecutive rows are taken as a slice, so that the index keeps its frequency.
    index = index[rows[0] : rows[-1] + 1] if rows[-1] - rows[0] < len(rows) else index[rows]
    columns = slice(1, 1 + model.regressors if isinstance(model, IV) else None)
    sample = Regressors(with_constant(matrix.values[rows, columns], model.intercept), offset, index)
    coding = None
    if formula is None:
        design_for = functools.partial(plain_design, matrix.columns[columns], model.intercept)
    else:
        design_for = functools.partial(formula_design, formula, rows, sample)
        coding = formula.coding
    return Relation(matrix.values[rows, 0], sample, design_for, facts, coding)


def _sides(data: Dataset) -> list[range]:
    """The columns of the regressors and of any instruments; or of the means."""
    model = data.model
    count = len(data.columns) - getattr(model, "_extras", 0)
    if isinstance(model, IV):
        return [range(1, 1 + model.regressors), range(1 + model.regressors, count)]
    if isinstance(model, GLM | Regression):
        return [range(1, count)]
    return [range(count)] if model.separable else []


def _unit_columns(data: Dataset, side: range) -> tuple[np.ndarray, list[str]]:
    """One side's columns after any constant, each scaled to length 1; and their names."""
    values = data.values[:, side]
    names = [repr(data.columns[j]) for j in side]
    if getattr(data.model, "intercept", True):
        values = np.column_stack([np.ones(len(values)), values])
        names = ["a constant", *names]
    return values / np.maximum(np.linalg.norm(values, axis=0), 1e-300), names


def collinear_term(data: Dataset) -> str:
    """Name the first column that the ones before it, on its side of the model, already span."""
    for side in _sides(data):
        values, names = _unit_columns(data, side)
        triangle = np.linalg.qr(values, mode="r")
        spanned = np.flatnonzero(np.abs(np.diag(triangle)) < 1e-11)
        if spanned.size:
            j = spanned[0]
            shares = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
            others = ", ".join(names[i] for i in np.flatnonzero(np.abs(shares) > 1e-7))
            return f"{names[j]} is collinear with {others}" if others else f"{names[j]} is all zero"
    return ""


def lone_period_term(data: Dataset) -> str:
    """Name the columns that fit one period exactly by themselves, as a dummy for it does."""
    if data.model.separable:
        return ""
    for side in _sides(data):
        values, names = _unit_columns(data, side)
        shares = np.linalg.pinv(values)
        leverage = np.sum(values * shares.T, axis=1)
        fitted_exactly = np.flatnonzero(leverage > 1 - 1e-9)
        if fitted_exactly.size:
            row = fitted_exactly[0]
            used = [names[j] for j in np.flatnonzero(np.abs(shares[:, row]) > 1e-7)]
            dummy = ", ".join(name for name in used if name != "a constant")
            return f"{dummy} is a dummy for a single period (row {row} of those in use)"
    return ""


def without_collinear(data: Dataset) -> tuple[Dataset, list[str]]:
    """A formula's data without their collinear columns, and the coefficients left unidentified."""
    kept = []
    unidentified = []
    for side in _sides(data):
        values = data.values[:, side]
        values = values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)
        ranks = [np.linalg.matrix_rank(values[:, : j + 1], tol=1e-11) for j in range(len(side))]
        independent = np.diff(ranks, prepend=0) > 0
        shares = np.linalg.lstsq(values[:, independent], values[:, ~independent])[0]
        is_tied = ~independent
        is_tied[independent] = (np.abs(shares) > 1e-7).any(axis=1)
        kept.append(np.array(side)[independent].tolist())
        unidentified.append([data.columns[j] for j in np.array(side)[is_tied]])
    model = data.model
    if isinstance(model, IV):
        model = dataclasses.replace(model, regressors=len(kept[0]))
    columns = [0, *(j for side in kept for j in side)]
    columns += range(-getattr(model, "_extras", 0), 0)
    names = [data.columns[j] for j in columns]
    reduced = data._replace(values=data.values[:, columns], columns=names, model=model)
    return reduced, unidentified[0]
