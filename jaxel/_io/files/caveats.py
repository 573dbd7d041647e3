"""What looks wrong in a column that could be read."""

import itertools
import re

import numpy as np

from jaxel._io.times import PART_OF_YEAR, century_doubt, days_of, order_doubt, parsed_dates

from .layout import Layout
from .words import number

_SENTINEL = re.compile(r"-?(9{2,}(\.9+)?|9\.9+|1e\+(20|30|36)|9\.96921e\+36|3276[78])")


def sentinel_doubt(name: str, values: np.ndarray) -> str | None:
    """A run of nines far beyond all other values probably stands for a missing one."""
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < 4:
        return None
    for extreme, rest in ((distinct[0], distinct[1:]), (distinct[-1], distinct[:-1])):
        if (
            _SENTINEL.fullmatch(f"{extreme:.8g}")
            and np.abs(rest - extreme).min() > np.ptp(np.quantile(rest, [0.1, 0.9])) / 2
        ):
            return (
                f"column {name!r} holds {extreme:.8g} in {np.sum(values == extreme)} row(s), "
                f"which looks like a code for missing values; if it is, pass --na={extreme:.8g}"
            )
    return None


def _has_unnamed_parts(layout: Layout, column: int) -> bool:
    """Whether the next columns have no heading, and count the months or days of each year."""
    keys = [layout.cells(column)]
    for j in range(column + 1, min(column + 3, len(layout.names))):
        keys.append(layout.cells(j))
        if layout.names[j] != f"column {j + 1}" or not all(x.isdecimal() for k in keys for x in k):
            return False
        times = list(zip(*(map(int, key) for key in keys), strict=True))
        if all(a < b for a, b in itertools.pairwise(times)):
            return max(time[1] for time in times) in (4, 12, 52, 53, 365, 366)
    return False


def time_doubt(layout: Layout, column: int) -> str:
    cells = layout.cells(column)
    dated = layout.kinds[column] == "date"
    if dated:
        times = days_of(parsed_dates(cells))
    else:
        times = np.array([number(cell, ".") or number(cell, ",") for cell in cells], float)
    name = repr(layout.names[column])
    others = (other for j, other in enumerate(layout.names) if j != column)
    has_parts = any(map(PART_OF_YEAR.fullmatch, others)) or _has_unnamed_parts(layout, column)
    return (century_doubt(cells, name) if dated else "") or order_doubt(
        times, name, lambda i: f"line {layout.body[i].line}", dated, has_parts
    )
