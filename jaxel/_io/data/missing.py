"""Which rows are kept where values are missing, and what the user is told."""

from typing import TYPE_CHECKING

import numpy as np

from jaxel._base.checks import warn

if TYPE_CHECKING:
    import pandas as pd


def _first(bad: np.ndarray, columns: list[str], labels: "pd.Index | None") -> str:
    row, column = np.argwhere(bad)[0]
    place = f"row {row}" if labels is None else f"{labels.name or 'row'} {labels[row]}"
    return f"{columns[column]!r} at {place}"


def finite_rows(
    values: np.ndarray, columns: list[str], labels: "pd.Index | None", missing: str
) -> slice | np.ndarray:
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"infinite value in {_first(infinite, columns, labels)}; correct or remove it"
        )
    return complete_rows(np.isnan(values), columns, labels, missing)


def complete_rows(
    absent: np.ndarray, columns: list[str], labels: "pd.Index | None", missing: str
) -> slice | np.ndarray:
    if not absent.any():
        return slice(None)
    rows = np.flatnonzero(~absent.any(axis=1))
    if not len(rows):
        raise ValueError("every row has a missing value")
    gaps = rows[-1] + 1 - rows[0] - len(rows)
    if gaps and missing != "drop":
        absent[: rows[0]] = False
        first = _first(absent, columns, labels)
        raise ValueError(
            f"the series has a gap: {gaps} row(s) inside it are missing (NaN), the first in "
            f"{first}. Dropping them joins periods that are not adjacent; to do so anyway, "
            'pass --missing drop (in Python, missing="drop")'
        )
    if missing == "raise":
        first = _first(absent, columns, labels)
        raise ValueError(f'NaN in {first}; missing="trim" cuts missing values off the ends')
    notice = (
        f"trimmed {rows[0]} missing row(s) at the start and {len(absent) - 1 - rows[-1]} at the end"
    )
    warn(notice + (f", and dropped {gaps} inside" if gaps else ""))
    return rows


def rows_used(rows: np.ndarray, total: int, labels: "pd.Index | None", lagged: int = 0) -> str:
    ends = (rows[i] if labels is None else labels[rows[i]] for i in (0, -1))
    span = " to ".join(str(end).removesuffix(" 00:00:00") for end in ends)
    dropped = {"to lags": lagged, "as missing": total - len(rows) - lagged}
    reasons = ", ".join(f"{count} {reason}" for reason, count in dropped.items() if count)
    return f"{span}; dropped {reasons or 'none'}"
