"""The regressors of a sample, and those of new data, coded as the sample's were."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxel._base.checks import fits_memory, float_array

from .containers import DataPart, as_frame
from .formula import Formula
from .periods import in_time_order
from .timeline import timeline_of

if TYPE_CHECKING:
    import pandas as pd


class Regressors(NamedTuple):
    """The right side of a regression, on some rows."""

    regressors: np.ndarray  # with any constant
    offset: np.ndarray
    labels: "pd.Index | None"  # a pandas Index; None for plain positions


class Relation(NamedTuple):
    """A regression or a GLM in the user's terms, for fitted values, residuals and predictions."""

    response: np.ndarray
    sample: Regressors
    design_for: Callable[[object], Regressors]  # the regressors of new data
    facts: dict[str, str]  # the names of any weights and offset
    coding: list[Any] | None = None  # of a formula's categories, for windows of the data to share


def with_constant(values: np.ndarray, intercept: bool) -> np.ndarray:
    return np.insert(values, 0, 1, axis=1) if intercept else values


def plain_design(names: list[str], intercept: bool, new: object) -> Regressors:
    """New regressors without a formula: by their names if they are all there, or else in order."""
    if (frame := as_frame(new, "x")) is None:
        values = float_array("data", new)
        if values.ndim < 2:
            values = values.reshape((-1, 1) if len(names) == 1 else (1, -1))
    else:
        is_named = set(names) <= set(frame.columns)
        if not is_named and set(names) & set(frame.columns):
            raise ValueError(f"the new data need the columns {', '.join(names)}")
        values = float_array("data", frame[names] if is_named else frame)
    if values.shape[1:] != (len(names),):
        raise ValueError(f"the new data need {len(names)} column(s), got shape {values.shape}")
    labels = None if frame is None else frame.index
    return Regressors(with_constant(values, intercept), np.zeros(len(values)), labels)


def formula_design(
    formula: Formula, rows: np.ndarray, sample: Regressors, new: object
) -> Regressors:
    """A formula's new regressors. ``rows`` are the sample's positions in the formula's frame."""
    if (frame := as_frame(new, "x")) is None:
        raise TypeError(f"a formula needs a DataFrame, got {type(new).__name__}")
    fits_memory("the new data", 128.0 * len(frame) * sample.regressors.shape[1], "split them")
    _check_rows_stand_alone(formula, rows, sample)
    if formula.counts_rows and "trend" not in frame:
        frame = frame.assign(trend=_row_numbers(formula.frame, frame))
    if not formula.looks_at_other_rows:
        return _design(formula, frame)
    periods = in_time_order([DataPart(frame, "x", True)])
    ordered = _design(formula, periods.parts[0].table)
    regressors = np.full((len(frame), ordered.regressors.shape[1]), np.nan)
    offset = np.zeros(len(frame))
    is_given = periods.rows >= 0
    regressors[periods.rows[is_given]] = ordered.regressors[is_given]
    offset[periods.rows[is_given]] = ordered.offset[is_given]
    return Regressors(regressors, offset, frame.index)


def _times_of(frame: "pd.DataFrame") -> Any:
    timeline = timeline_of(frame)
    has_date_column = timeline and timeline.names and timeline.is_date_column
    return timeline.dates if timeline and has_date_column else frame.index


def _row_numbers(sample_frame: "pd.DataFrame", new_frame: "pd.DataFrame") -> np.ndarray:
    """The number of each new row in the sample, which goes on if it has regular dates."""
    import pandas as pd

    sample, new = _times_of(sample_frame), _times_of(new_frame)
    # An index that only counts rows shows the sample itself only if the values are the same too.
    shared = [name for name in sample_frame if name in new_frame]
    has_same_values = bool(shared) and sample_frame[shared].equals(new_frame[shared])
    if new.equals(sample) and (has_same_values or not sample.equals(pd.RangeIndex(len(sample)))):
        return np.arange(len(new))
    if isinstance(sample, pd.DatetimeIndex | pd.PeriodIndex) and type(new) is type(sample):
        if isinstance(sample, pd.PeriodIndex):
            extended = pd.period_range(sample[0], max(sample[-1], new.max()))
        else:
            with warnings.catch_warnings(action="ignore"):  # that it will give an offset, not text
                step = sample.freq or sample.inferred_freq
            extended = pd.date_range(sample[0], max(sample[-1], new.max()), freq=step or "D")
        sample = extended if np.array_equal(extended[: len(sample)], sample) else sample
        if sample.is_unique and (rows := sample.get_indexer(new)).min() >= 0:
            return rows
    raise ValueError(
        "trend counts the rows of the sample from 0; give the new data a column named trend"
    )


def _design(formula: Formula, frame: "pd.DataFrame") -> Regressors:
    from formulaic.errors import DataMismatchWarning

    try:
        with warnings.catch_warnings(action="error", category=DataMismatchWarning):
            return Regressors(*formula.on(frame).regressors(), frame.index)
    except DataMismatchWarning as mismatch:
        levels = str(mismatch).partition(":")[2].partition(". ")[0]
        raise ValueError(f"the new data have levels that the sample lacks:{levels}") from None


def _stretches(fitted: np.ndarray, formula: Formula) -> list[np.ndarray]:
    """The two halves of the sample, and short runs of rows around each column's extremes.

    A half may have the sample's range or median, but a row or three seldom do.
    """
    count = len(fitted)
    halves = np.array_split(np.arange(count), 2)
    if not formula.computes:
        return halves
    extremes = dict.fromkeys([count // 2, *fitted.argmin(axis=0), *fitted.argmax(axis=0)])
    before, after = formula.lost
    spans = [(row - before - more, row + after) for row in [*extremes][:24] for more in (0, 2)]
    return halves + [np.arange(max(low, 0), min(high + 1, count)) for low, high in spans]


def _check_rows_stand_alone(formula: Formula, rows: np.ndarray, sample: Regressors) -> None:
    """Refuse a term such as I(x - x.mean()), which would mean something else on other data."""
    frame = formula.frame
    if formula.counts_rows:
        frame = frame.assign(trend=np.arange(len(frame)))
    fitted = np.column_stack([sample.regressors, sample.offset])
    for stretch in _stretches(fitted, formula):
        part = _design(formula, frame.iloc[rows[stretch[0]] : rows[stretch[-1]] + 1])
        again = np.column_stack([part.regressors, part.offset])[rows[stretch] - rows[stretch[0]]]
        if (np.abs(again - fitted[stretch]) > 1e-9 * np.abs(fitted).max(axis=0)).any():
            raise ValueError(
                "a term of the formula depends on the whole sample, as I(x - x.mean()) does, so it "
                "has no value on other data; write center(x) or scale(x), or make it a column"
            )
