"""The data as one array of numbers, and which of its rows can be used."""

from typing import NamedTuple

import numpy as np

from jaxel._base.checks import fits_memory, warn

from .containers import DataPart, column_of
from .formula import Coding, Formula
from .periods import Periods
from .variables import Lost


class Matrix(NamedTuple):
    """The numbers of every period. A row is NaN where a formula lacks one of its variables."""

    values: np.ndarray
    sides: list[list[str]]  # the names of the columns, for each side of a formula or each part
    absent: dict[str, np.ndarray]  # for each variable of a formula, the rows that lack it
    lost: Lost = Lost()

    @property
    def columns(self) -> list[str]:
        return [name for side in self.sides for name in side]


def plain_matrix(parts: list[DataPart]) -> Matrix:
    """The columns of the parts, side by side."""
    fits_memory("the data", 128.0 * sum(part.table.size for part in parts), "use a shorter series")
    arrays, names = zip(*map(_numbers_in, parts), strict=True)
    return Matrix(np.hstack(arrays), list(names), {})


def _numbers_in(part: DataPart) -> tuple[np.ndarray, list[str]]:
    """A part's columns but for its dates, and their names."""
    table = part.table
    stem = part.stem
    if not part.is_frame:
        names = [stem] if table.ndim == 1 else [f"{stem}{i + 1}" for i in range(table.shape[1])]
        return table.reshape(len(table), -1), names
    table = table.drop(columns=part.dates or [], errors="ignore")  # or they are the index
    columns = [(name, column_of(series, name).numbers) for name, series in table.items()]
    for name, numbers in columns:
        if numbers is None:
            raise TypeError(f"column {name!r} holds text or dates, not numbers; drop or convert it")
    if not table.size:
        raise ValueError(f"the data has no numbers: its shape is {table.shape}")
    return np.column_stack([numbers for _, numbers in columns]), list(table.columns)


def formula_matrix(formula: Formula, coding: Coding | None) -> Matrix:
    """The response, the regressors and any instruments."""
    count = len(formula.frame)
    absent = formula.absent()
    rows = np.arange(formula.lost.start, count - formula.lost.end)
    if not len(rows):
        raise ValueError(f"the {count} rows of the data leave none after the formula's lags")
    rows = rows[~np.any([np.zeros(count, bool), *absent.values()], axis=0)[rows]]
    if not len(rows):
        raise ValueError("every row has a missing value")
    sides, names = zip(*formula.matrices(rows, coding), strict=True)
    width = sum(map(len, names))
    fits_memory("the data", 128.0 * count * width, "use a shorter series")
    values = np.full((count, width), np.nan)
    values[rows] = np.hstack(sides)
    return Matrix(values, list(names), absent, formula.lost)


def usable_rows(
    matrix: Matrix, periods: Periods, extras: dict[str, np.ndarray], missing: str
) -> np.ndarray:
    """The positions of the rows to fit. ``extras`` are any weights and offset."""
    span = np.arange(matrix.lost.start, len(matrix.values) - matrix.lost.end)
    values = np.column_stack([matrix.values, *extras.values()])[span]
    values[periods.rows[span] < 0] = np.nan  # whatever a formula has filled in
    if np.isfinite(values).all():
        return span
    # A formula's variables come first, so that a message names the cause and not a term.
    lacking = np.reshape([*matrix.absent.values()], (-1, len(matrix.values))).T[span] > 0
    names = [*matrix.absent, *matrix.columns, *extras]

    def first(is_bad: np.ndarray, skipped: int = 0) -> str:
        row, column = np.argwhere(is_bad)[0]
        place = periods.place(int(span[row]))
        if periods.rows[span[row]] < 0:
            return f"a period that is absent before {place}"
        return f"{names[skipped + column]!r} at {place}"

    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"infinite value in {first(infinite, len(matrix.absent))}; correct or remove it"
        )
    absent = np.hstack([lacking, np.isnan(values)])
    rows = np.flatnonzero(~absent.any(axis=1))
    if not len(rows):
        raise ValueError("every row has a missing value")
    gaps = rows[-1] + 1 - rows[0] - len(rows)
    if gaps and missing != "drop":
        absent[: rows[0]] = False
        raise ValueError(
            f"the series has a gap: {gaps} row(s) inside it are missing (NaN), the first in "
            f"{first(absent)}. Dropping them joins periods that are not adjacent; to do so anyway, "
            'pass missing="drop"'
        )
    if missing == "raise":
        raise ValueError(f'NaN in {first(absent)}; missing="trim" cuts missing values off the ends')
    notice = (
        f"trimmed {rows[0]} missing row(s) at the start and {len(span) - 1 - rows[-1]} at the end"
    )
    warn(notice + (f", and dropped {gaps} inside" if gaps else ""))
    return span[rows]


def rows_in_words(matrix: Matrix, periods: Periods, rows: np.ndarray) -> str:
    span = f"{periods.written(rows[0])} to {periods.written(rows[-1])}"
    lagged = sum(matrix.lost)
    dropped = {"to lags": lagged, "as missing": len(matrix.values) - len(rows) - lagged}
    reasons = ", ".join(f"{count} {reason}" for reason, count in dropped.items() if count)
    return "; ".join(filter(None, [span, periods.remark, f"dropped {reasons or 'none'}"]))
