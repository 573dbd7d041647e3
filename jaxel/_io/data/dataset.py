"""From what the user passes to a clean matrix, a model and names."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxel._base.checks import fits_memory, float_array, one_of
from jaxel._statistics.estimation import checked_model
from jaxel.models import GLM, IV, Mean, Model, Regression

from .columns import column_of
from .containers import as_frame, is_pandas
from .equations import Regressors, Relation, plain_design, regressors_of, weighted, weights_of
from .formula import Coding, Formula
from .missing import complete_rows, finite_rows, rows_used
from .prediction import formula_design
from .timeline import timeline_of

_FAMILIES = ("gaussian", "binomial", "poisson")


class Dataset(NamedTuple):
    values: np.ndarray  # (n, columns), finite
    columns: list[str]
    model: Model
    caveats: tuple[str, ...] = ()  # about its dates
    rows: str = ""  # those that are used, in words
    equation: Relation | None = None  # of a regression or a GLM

    @property
    def content(self) -> tuple:
        """What decides whether two results are equal."""
        return self[:-1]


def _parts(data: Any) -> tuple:
    """The pieces of a tuple such as (y, X); or else the data alone."""
    sized = (
        isinstance(data, tuple)
        and data
        and all(hasattr(part, "__len__") and getattr(part, "ndim", 1) for part in data)
    )
    return data if sized else (data,)


def _check_lengths(parts: Any) -> None:
    if len(lengths := {len(part) for part in parts}) > 1:
        raise ValueError(f"the parts of the data differ in length: {sorted(lengths)}")


class Rows(NamedTuple):
    """Data that can be cut into windows, and the period of each row."""

    parts: tuple
    labels: Any

    @classmethod
    def of(cls, data: Any) -> "Rows":
        import pandas as pd

        frames = [as_frame(part, "x") for part in _parts(data)]
        parts = tuple(
            part if is_pandas(part) else np.asanyarray(part) if frame is None else frame
            for part, frame in zip(_parts(data), frames, strict=True)
        )
        _check_lengths(parts)
        if (frame := next((frame for frame in frames if frame is not None), None)) is None:
            return cls(parts, pd.RangeIndex(len(parts[0])))
        timeline = timeline_of(frame)
        return cls(
            parts, timeline.labels if timeline and timeline.dates is not None else frame.index
        )

    def between(self, start: int, stop: int) -> Any:
        parts = tuple(getattr(part, "iloc", part)[start:stop] for part in self.parts)
        return parts if len(parts) > 1 else parts[0]


class _Read(NamedTuple):
    """A dataset that any weights and offset have yet to be applied to."""

    data: Dataset
    weights: np.ndarray | None


def dataset(
    data: Any,
    model: Any,
    missing: str,
    family: str | None = None,
    coding: Coding | None = None,
    weights: object = None,
) -> Dataset:
    if isinstance(data, Dataset):
        return data
    one_of("missing", missing, ["raise", "trim", "drop"])
    if isinstance(model, str):
        given, numbers = _from_formula(data, model, missing, coding, weights)
    else:
        given, numbers = _as_given(data, model, missing, weights)
    if family is not None and one_of("family", family, _FAMILIES) != "gaussian":
        if not isinstance(given.model, Regression):
            raise ValueError("family needs a regression with no instruments, such as 'y ~ x'")
        given = given._replace(model=GLM(family, given.model.intercept))
    if objection := given.model.objection(given.values):
        raise ValueError(objection)
    equation = given.equation
    if numbers is None and not (equation and equation.facts):
        return given
    offset = equation.sample.offset if equation else np.zeros(len(given.values))
    numbers = np.ones_like(offset) if numbers is None else numbers
    values, columns, model = weighted(given.model, given.values, given.columns, numbers, offset)
    return given._replace(values=values, columns=columns, model=model)


def _weights_fact(weights: object) -> dict[str, str]:
    return {} if weights is None else {"Weights": weights if isinstance(weights, str) else "given"}


def _as_given(data: Any, model: Any, missing: str, weights: Any) -> _Read:
    import pandas as pd

    model = Mean() if model is None else checked_model(model)
    facts = _weights_fact(weights)
    if isinstance(name := weights, str):
        weights = weights_of(name, data, len(Rows.of(data).labels))
        data = as_frame(data, "x").drop(columns=name)
    given = _parts(data)
    stems = ["y", "x", "z"] if isinstance(model, GLM | IV | Regression) else []
    stems = stems + [f"x{i + 1}" for i in range(len(stems), len(given))] if given is data else ["x"]
    parts = [_matrix(part, stem) for part, stem in zip(given, stems, strict=False)]
    _check_lengths([part.values for part in parts])
    indexes = [part.labels for part in parts if part.labels is not None]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError("the parts of the data have different indexes; align them first")
    widths = [part.values.shape[1] for part in parts]
    if given is data and isinstance(model, GLM | IV | Regression) and widths[0] != 1:
        raise ValueError(f"y must be one column, got {widths[0]}")
    if given is data and isinstance(model, IV) and widths[1:2] != [model.regressors]:
        raise ValueError(
            f"the data must be (y, X, Z), with IV(regressors={model.regressors}) columns in X"
        )
    fits_memory("the data", 128.0 * sum(part.values.size for part in parts), "use a shorter series")
    values = np.hstack([part.values for part in parts])
    columns = [x for part in parts for x in part.columns]
    weights = None if weights is None else weights_of(weights, data, len(values))
    labels = indexes[0] if indexes else None
    rows = finite_rows(*_with_extras(values, columns, weights), labels, missing)
    caveats = tuple({part.doubt for part in parts} - {""})
    words = rows_used(np.arange(len(values))[rows], len(values), labels)
    index = next((part.index for part in given if is_pandas(part)), pd.RangeIndex(len(values)))
    values = values[rows]
    equation = None
    if isinstance(model, GLM | IV | Regression):
        sample = Regressors(regressors_of(model, values[:, 1:]), np.zeros(len(values)), index[rows])
        names = columns[1 : 1 + sample.regressors.shape[1] - model.intercept]
        equation = Relation(
            values[:, 0], sample, functools.partial(plain_design, model, names), facts
        )
    read = Dataset(values, columns, model._with_columns(columns), caveats, words, equation)
    return _Read(read, None if weights is None else weights[rows])


def _with_extras(
    values: np.ndarray,
    columns: list[str],
    weights: np.ndarray | None,
    offset: np.ndarray | None = None,
) -> tuple[np.ndarray, list[str]]:
    extras = {name: x for name, x in [("weights", weights), ("offset", offset)] if x is not None}
    return np.column_stack([values, *extras.values()]), [*columns, *extras]


class _Matrix(NamedTuple):
    values: np.ndarray
    columns: list[str]
    labels: Any = None
    doubt: str = ""


def _matrix(data: Any, stem: str) -> _Matrix:
    if (frame := as_frame(data, stem)) is None:
        values = float_array("data", data)
        if values.ndim not in (1, 2) or not values.size:
            raise ValueError(f"data must have shape (n,) or (n, columns), got {values.shape}")
        if values.ndim == 1:
            return _Matrix(values[:, None], [stem])
        return _Matrix(values, [f"{stem}{i + 1}" for i in range(values.shape[1])])
    fits_memory("the data", 128.0 * frame.size, "use a shorter series")
    timeline = timeline_of(frame)
    labels = frame.index if is_pandas(data) else None
    if timeline and timeline.dates is not None:
        labels = timeline.labels
        frame = frame.drop(columns=timeline.name or [])
    columns = [(name, column_of(series, name).numbers) for name, series in frame.items()]
    for name, numbers in columns:
        if numbers is None:
            raise TypeError(f"column {name!r} holds text or dates, not numbers; drop or convert it")
    if not frame.size:
        raise ValueError(f"the data has no numbers: its shape is {frame.shape}")
    values = np.column_stack([numbers for _, numbers in columns])
    return _Matrix(values, list(frame.columns), labels, timeline.doubt() if timeline else "")


def _complete_formula(
    data: Any, text: str, missing: str, weights: object
) -> tuple[Formula, np.ndarray, Any, tuple]:
    """Also returns the rows that it can use, the labels of all, and any caveat about them."""
    if (frame := as_frame(data, "x")) is None:
        raise TypeError(f"a formula needs a DataFrame, got {type(data).__name__}")
    fits_memory("the data", 128.0 * len(frame), "use a shorter series")
    timeline = timeline_of(frame)
    formula = Formula(text, frame, timeline, weights if isinstance(weights, str) else None)
    labels = timeline.labels if timeline and timeline.dates is not None else frame.index
    rows = np.arange(formula.lost[0], len(frame) - formula.lost[1])
    if not len(rows):
        raise ValueError(f"the {len(frame)} rows of the data leave none for {text!r}")
    absent, names = formula.absent()
    rows = rows[complete_rows(absent[rows], names, labels[rows], missing)]
    caveats = (doubt,) if timeline and (doubt := timeline.doubt()) else ()
    return formula, rows, labels, caveats


def coding_of(data: Any, text: str, weights: object) -> Coding:
    """How a formula codes the categories of all the data, for parts of it to share."""
    formula, rows, _, _ = _complete_formula(data, text, "drop", weights)
    return formula.coding(rows)


def _from_formula(
    data: Any, text: str, missing: str, coding: Coding | None, weights: object
) -> _Read:
    formula, rows, labels, caveats = _complete_formula(data, text, missing, weights)
    parts = formula.matrices(rows, coding)
    values = np.hstack([part[0] for part in parts])
    columns = [x for part in parts for x in part[1]]
    fits_memory("the data", 128.0 * values.size, "use a shorter series")
    model = Regression(False) if len(parts) == 2 else IV(len(parts[1][1]), intercept=False)
    numbers = None if weights is None else weights_of(weights, data, len(labels))[rows]
    offset, offset_words = formula.offset()
    kept = finite_rows(*_with_extras(values, columns, numbers, offset[rows]), labels[rows], missing)
    rows = rows[kept]
    values = values[kept]
    words = rows_used(rows, len(labels), labels, sum(formula.lost))

    sample = Regressors(parts[1][0][kept], offset[rows], formula.frame.index[_as_slice(rows)])
    facts = _weights_fact(weights) | ({"Offset": offset_words} if offset_words else {})
    design_for = functools.partial(formula_design, formula, rows, sample)
    equation = Relation(values[:, 0], sample, design_for, facts)
    read = Dataset(values, columns, model, caveats, words, equation)
    return _Read(read, None if numbers is None else numbers[kept])


def _as_slice(rows: np.ndarray) -> slice | np.ndarray:
    """Where they are consecutive, so that an index keeps its frequency."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows
