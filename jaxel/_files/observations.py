"""Which rows of a table are its periods, and in what order."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from jaxel._base.checks import warn
from jaxel._data import (
    MONTH_NUMBERS,
    Order,
    Timeline,
    counts_time,
    is_date,
    order_of,
    role_of,
    timeline_of,
)

from .layout import Layout
from .options import ReadingOptions
from .rows import Row
from .words import either_number, has_unit, is_missing, is_number, is_remark, unmarked

_SUM = re.compile(r"(?<![^\W\d])((sub)?totals?|sum|summe|(ins)?gesamt)\b", re.IGNORECASE)
_SUMMARY = re.compile(r"(mean|average|median|count|annual|source|notes?)\b", re.IGNORECASE)
_PARTS = {4: "quarter", 12: "month", 52: "week", 53: "week", 365: "day", 366: "day"}


class Observations(NamedTuple):
    """The rows that are periods, as the file has them."""

    rows: list[Row]
    order: Order
    timeline: Timeline | None = None
    time_columns: tuple[int, ...] = ()


def observations_of(layout: Layout, time: int | None, options: ReadingOptions) -> Observations:
    """The periods of a table. ``time`` is the column that the user has named as the time."""
    rows = [row for row in layout.body if row.holds_values]
    timeline, columns = _timeline(layout, rows, time) if options.time != "none" else (None, ())
    if timeline is None:
        if time is not None:
            raise ValueError(f"column {layout.names[time]!r} holds no times that change")
        rows = _undated(layout)
        return Observations(rows, Order(np.arange(len(rows))))

    for row in layout.around + [row for row in layout.body if not row.holds_values]:
        if _seems_a_period(row, columns[0], len(layout.names)):
            raise _neither(row)
    timeless = np.flatnonzero(np.isnan(timeline.numbers))
    labelled = [i for i in timeless if _is_no_period(rows[i], columns)]
    _report([rows[i] for i in labelled])
    empty = [i for i in timeless if all(map(is_missing, rows[i].cells))]
    kept = np.delete(np.arange(len(rows)), labelled + empty)
    rows = [rows[i] for i in kept]
    timeline = timeline.taken(kept)
    cure = 'name the right column with time= or pass time="none"; skip= leaves out a line'
    order = order_of(timeline, lambda i: str(rows[i]), cure)
    return Observations(rows, order, timeline, columns)


def _timeline(
    layout: Layout, rows: list[Row], time: int | None
) -> tuple[Timeline | None, tuple[int, ...]]:
    """The time of the rows, if they have one, and the positions of its columns."""
    import pandas as pd

    def read(names: dict[int, str]) -> tuple[Timeline | None, tuple[int, ...]]:
        positions = {name: j for j, name in reversed(names.items())}
        cells = {name: [_time_cell(row.cell(j)) for row in rows] for name, j in positions.items()}
        timeline = timeline_of(pd.DataFrame(dict(reversed(cells.items())), dtype=object))
        if timeline is None or not timeline.changes:
            return None, ()
        columns = tuple(positions[name] for name in timeline.names)
        parts = [x.rename(layout.names[j]) for x, j in zip(timeline.parts, columns, strict=True)]
        return timeline._replace(parts=parts), columns

    names = {j: x for j, x in enumerate(layout.names) if role_of(x) or layout.kinds[j] == "date"}
    if time is not None:
        parts = {j: x for j, x in names.items() if role_of(x) not in (None, "date", "year")}
        return read({time: "date"} | {j: x for j, x in parts.items() if j != time})
    timeline, columns = read(names)
    if len(layout.names) == 1 and layout.kinds[0] == "number":
        return None, ()
    if timeline is None and 0 not in names and layout.kinds[0] == "number":
        # Under any name or none, a first column of years or months that run in order is the time.
        first, _ = read({0: "year"})
        if first and _is_calendar(first):
            names = {0: "year"} | names
            timeline, columns = read(names)
    while timeline and timeline.repeats and (part := _unnamed_part(layout, rows, names, columns)):
        names |= {columns[-1] + 1: part}
        timeline, columns = read(names)
    return timeline, columns


def _time_cell(cell: str) -> str | None:
    cell = unmarked(cell)
    if not (cell.isdecimal() or is_date(cell)) and (value := either_number(cell)) is not None:
        return f"{value:.15g}"
    return None if is_missing(cell) else cell


def _is_calendar(timeline: Timeline) -> bool:
    steps = np.diff(np.unique(timeline.numbers[~np.isnan(timeline.numbers)]))
    if timeline.dates is not None:
        return counts_time(timeline) and str(timeline.parts[0][0])[:2] in ("18", "19", "20")
    are_years = np.nanmin(timeline.numbers) >= 1500 and np.nanmax(timeline.numbers) <= 2200
    return bool(are_years and counts_time(timeline) and np.mean(steps == steps.min()) > 0.75)


def _unnamed_part(
    layout: Layout, rows: list[Row], names: dict[int, str], columns: tuple[int, ...]
) -> str | None:
    """What the column after the time holds, if it has no name: months or days, say."""
    j = columns[-1] + 1
    if j in names or layout.names[j : j + 1] != [f"column {j + 1}"]:
        return None
    cells = {row.cell(j).lower() for row in rows}
    if len(cells & set(MONTH_NUMBERS)) > 1:
        return "month"
    last = max((int(x.lstrip("qm")) for x in cells if re.fullmatch(r"[qm]?\d+", x)), default=0)
    return "day" if len(columns) > 1 and last == 31 else _PARTS.get(last)


def _is_no_period(row: Row, columns: tuple[int, ...]) -> bool:
    """Whether a row with no time has words, in its place or beside it, that say it is no period."""
    labels = [row.cell(j) for j in columns if not is_missing(row.cell(j))]
    is_worded = bool(labels) and not re.search(r"\d", "".join(labels))
    return is_worded or any(_SUM.search(x) or _SUMMARY.match(x) for x in row.cells)


def _undated(layout: Layout) -> list[Row]:
    """The periods of a table with no time: an empty row is one, and only a label shows a sum."""
    for row in layout.around:
        if _seems_a_value(row, layout):
            raise _neither(row)
    rows = layout.body
    if len(rows) > 4 and not any(any(row.cells) for row in rows[1::2]):  # they are double-spaced
        rows = rows[::2]
    if len(layout.names) > 1:  # there a missing period would have its delimiters
        rows = [row for row in rows if row.cells]
    label = layout.kinds.index("text") if "text" in layout.kinds else 0

    def is_summary(row: Row) -> bool:
        return bool(_SUM.search(row.cell(label)) or _SUMMARY.match(row.cell(label)))

    footer = list(itertools.takewhile(is_summary, reversed(rows)))[::-1]
    inner = list(filter(is_summary, rows[: len(rows) - len(footer)]))
    if len(footer) <= 5 and len(footer) < len(rows) and not inner:
        _report(footer)
        rows = rows[: len(rows) - len(footer)]
    sums = [row for row in inner if _SUM.search(row.cell(label))]
    if sums and len(inner) < len(rows) / 4:  # or else it is one of the column's levels
        raise _neither(sums[0])
    *labels, last = (row.cell(label) for row in rows if row.holds_values)
    if len(labels) > 3 and (layout.kinds[label] == "text" or not is_missing(last)):
        for form in (r"\d", r"."):  # the others are numbered, or at least have a label
            if all(re.search(form, x) for x in labels) and not re.search(form, last):
                raise _neither(rows[-1])
    return rows


def _seems_a_period(row: Row, time: int, width: int) -> bool:
    """Whether a short row of text has a year where the time belongs, and then another number."""
    cells = list(filter(None, row.cells[time:]))
    years = [j for j, cell in enumerate(cells[:2]) if re.match(r"[12]\d{3}", cell) or is_date(cell)]
    later = cells[years[0] + 1 :] if years and len(row.cells) <= width + 3 else []
    return any(is_number(cell) or has_unit(cell) for cell in later)


def _seems_a_value(row: Row, layout: Layout) -> bool:
    """Whether a short row of text has a number with words, such as "about 3", among the values."""
    cells = [row.cell(j) for j, kind in enumerate(layout.kinds) if kind == "number"]
    return any(map(has_unit, cells)) and not any(row.cells[len(layout.names) + 1 :])


def _neither(row: Row) -> ValueError:
    return ValueError(
        f"{row} is unlike the other rows, and may be a period or not; correct it, or leave it out "
        f"with skip={row.line}"
    )


def _report(rows: list[Row]) -> None:
    if rows:
        warn(f"left out {len(rows)} row(s) whose label is no period, from {rows[0]}")


def check_cells(rows: list[Row], width: int) -> None:
    """Each row must have the table's columns, and after them only a word such as "provisional"."""
    for row in rows:
        extra = [cell for cell in row.cells[width:] if cell and not is_remark(cell)]
        if extra or (row.text and len(row.cells) < width):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells and the table has {width} columns; "
                "correct it, set delimiter=, or pass over a word with ignore= or the line with "
                f"skip={row.line}"
            )
