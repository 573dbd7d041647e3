"""What looks wrong in a column that could be read."""

import re
import warnings

import numpy as np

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


def order_doubt(layout: Layout, column: int) -> str | None:
    """Check that a time column rises evenly, under at least one reading of its dates."""
    import pandas as pd

    cells, lines = layout.cells(column), np.array([row.line for row in layout.body])
    if layout.kinds[column] == "number":
        readings = [np.array([number(cell, ".") or number(cell, ",") for cell in cells], float)]
    else:
        cells = [re.sub(r"(?<=\d{4})[- :]?M(?=\d)", "-", cell) for cell in cells]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about guessing the format
            dates = [
                pd.to_datetime(cells, errors="coerce", dayfirst=first, utc=True)
                for first in (False, True)
            ]
        readings = [
            np.asarray((parsed - parsed.min()).total_seconds(), float)
            for parsed in dates
            if parsed.notna().sum() > 2
        ]
    if not readings:
        return None
    times = min(readings, key=lambda times: np.isnan(times).sum() + np.sum(np.diff(times) < 0))
    lines, steps = lines[~np.isnan(times)][1:], np.diff(times[~np.isnan(times)])
    name, dated = layout.names[column], layout.kinds[column] == "date"
    if len(steps) and np.all(steps <= 0) and steps.any():
        return (
            f"the dates in {name!r} are out of order: the newest is first. Sort them oldest first"
        )
    if (wrong := (steps < 0) | (dated & (steps == 0))).any():
        return (
            f"the dates in {name!r} are out of order or repeated at line {lines[wrong][0]}; rows "
            "are used as they stand"
        )
    if dated and len(steps):
        usual = np.median(steps)
        if (
            np.mean(np.abs(steps - usual) < 0.15 * usual) > 0.9
            and (jumps := steps > 1.5 * usual).any()
        ):
            return (
                f"the dates in {name!r} skip a period before line {lines[jumps][0]}, so rows may "
                "be missing"
            )
    return None
