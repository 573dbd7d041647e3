"""A formula's regressors on other data, coded as they were in the sample."""

import warnings
from typing import Any

import numpy as np

from jaxel._base.checks import fits_memory

from .containers import as_frame
from .equations import Regressors
from .formula import Formula


def formula_design(
    formula: Formula, rows: np.ndarray, sample: Regressors, new: object
) -> Regressors:
    """``rows`` are the positions of the sample in the formula's own frame."""
    if (frame := as_frame(new, "x")) is None:
        raise TypeError(f"a formula needs a DataFrame, got {type(new).__name__}")
    fits_memory("the new data", 128.0 * len(frame) * sample.regressors.shape[1], "split them")
    _check_rows_stand_alone(formula, rows, sample)
    if formula.counts_rows and "trend" not in frame:
        frame = frame.assign(trend=_row_numbers(formula.frame.index, frame.index))
    return _design(formula, frame)


def _row_numbers(sample: Any, new: Any) -> np.ndarray:
    """Of the new index in the sample's, which goes on if it holds regular dates."""
    import pandas as pd

    if new.equals(sample):
        return np.arange(len(new))
    if isinstance(sample, pd.DatetimeIndex | pd.PeriodIndex) and type(new) is type(sample):
        if isinstance(sample, pd.PeriodIndex):
            extended = pd.period_range(sample[0], max(sample[-1], new.max()))
        else:
            step = sample.freq or sample.inferred_freq
            extended = pd.date_range(sample[0], max(sample[-1], new.max()), freq=step or "D")
        sample = extended if np.array_equal(extended[: len(sample)], sample) else sample
        if sample.is_unique and (rows := sample.get_indexer(new)).min() >= 0:
            return rows
    raise ValueError(
        "trend counts the rows of the sample from 0; give the new data a column named trend"
    )


def _design(formula: Formula, frame: Any) -> Regressors:
    from formulaic.errors import DataMismatchWarning

    try:
        with warnings.catch_warnings(action="error", category=DataMismatchWarning):
            return Regressors(*formula.on(frame).regressors(), frame.index)
    except DataMismatchWarning as mismatch:
        levels = str(mismatch).partition(":")[2].partition(". ")[0]
        raise ValueError(f"the new data have levels that the sample lacks:{levels}") from None


def _check_rows_stand_alone(formula: Formula, rows: np.ndarray, sample: Regressors) -> None:
    """A term such as I(x - x.mean()) would mean something else on other data."""
    frame = formula.frame
    if formula.counts_rows:
        frame = frame.assign(trend=np.arange(len(frame)))
    for half in np.array_split(np.arange(len(rows)), 2):
        part = _design(formula, frame.iloc[rows[half[0]] : rows[half[-1]] + 1])
        again = np.column_stack(part[:2])[rows[half] - rows[half[0]]]
        fitted = np.column_stack(sample[:2])[half]
        if (np.abs(again - fitted) > 1e-9 * np.abs(fitted).max(axis=0)).any():
            raise ValueError(
                "a term of the formula depends on the whole sample, as I(x - x.mean()) does, so it "
                "has no value on other data; write center(x) or scale(x), or make it a column"
            )
