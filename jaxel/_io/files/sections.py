"""Several tables in one file: one below another, or frequencies stacked in one column."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from jaxel._io.times import frequency_of

from .layout import Layout
from .rows import Row
from .words import is_missing, is_number, is_value

_FEWEST = 3  # rows of data in a table


class Section(NamedTuple):
    """One of the tables in a file that holds several."""

    rows: list[Row]  # with its titles and heading
    data: int  # the number of rows that hold values
    label: str


def _holds_values(row: Row) -> bool:
    if row.comment:
        return False
    if not row.text:
        return any(map(is_value, row.cells)) or all(map(is_missing, row.cells))
    # In a whitespace table the words of a title are cells too.
    return 2 * sum(is_value(cell) or is_missing(cell) for cell in row.cells) >= len(row.cells)


def _starts_a_table(
    words: list[Row], before: list[Row], after: list[Row], heading: Row | None
) -> bool:
    """Whether some rows of text part the data ``before`` them from the data ``after``."""
    spaced = before[-1].line - before[0].line >= 1.5 * (len(before) - 1)
    set_off = not spaced and words[0].line > before[-1].line + 1
    if heading and [row.cells for row in words] == [heading.cells]:  # perhaps only a new page
        last = before[-1].cells[0]
        first = after[0].cells[0]
        timed = frequency_of(last) is not None and last[:4].isdecimal()
        return (
            not (frequency_of(last) == frequency_of(first) and last < first) if timed else set_off
        )
    named = 2 * sum(map(bool, words[-1].cells)) > len(after[0].cells)
    if all(row.comment for row in words):
        return set_off and named and len(words[-1].cells) == len(after[0].cells) > 1
    return set_off or (len(words) > 1 and named and len(after[0].cells) > 1)


def _stacked(rows: list[Row]) -> Iterator[list[Row]]:
    """Tables that follow each other."""
    filled = [row for row in rows if any(row.cells)]
    runs = [(values, list(run)) for values, run in itertools.groupby(filled, _holds_values)]
    start, heading = 0, None
    for i, (values, run) in enumerate(runs):
        if values or i + 1 == len(runs) or len(runs[i + 1][1]) < _FEWEST:
            continue
        if i and len(runs[i - 1][1]) >= _FEWEST:
            if not _starts_a_table(run, runs[i - 1][1], runs[i + 1][1], heading):
                continue
            yield [row for row in rows if start <= row.line < run[0].line]
            start = run[0].line
        heading = run[-1]
    yield [row for row in rows if row.line >= start]


def _by_frequency(rows: list[Row]) -> Iterator[Section]:
    data = [row for row in rows if any(row.cells) and _holds_values(row)]
    forms: dict[str | None, list[Row]] = {}
    for row in data:
        forms.setdefault(frequency_of(row.cells[0]) if any(row.cells[1:]) else None, []).append(row)
    others = forms.pop(None, [])
    parts = {form: part for form, part in forms.items() if len(part) > 1}
    # Four digits beside six could be any numbers, unless they count through the same years.
    years = [{row.cells[0][:4] for row in part} for part in parts.values()]
    numeric = all(is_number(part[0].cells[0]) for part in parts.values())
    if (
        len(parts) < 2
        or len(others) > 20 + len(data) / 10
        or (numeric and len(years[0] & years[1]) < 2)
    ):
        yield Section(rows, len(data), f"lines {data[0].line} to {data[-1].line}" if data else "")
        return
    first = min(part[0].line for part in parts.values())
    for form, part in parts.items():
        label = f"{form}, lines {part[0].line} to {part[-1].line}"
        yield Section([row for row in rows if row.line < first] + part, len(part), label)


def sections_of(rows: list[Row]) -> list[Section]:
    return [section for table in _stacked(rows) for section in _by_frequency(table)]


def monthly_with_coverage(rows: list[Row]) -> Layout | None:
    """The Climatic Research Unit's layout, as one row a month; None for any other.

    Each year has a row of 12 months and their mean, and then a row of the percentage of the area
    that was observed. A month with none has not been observed yet.
    """
    rows = [row for row in rows if row.cells]
    pairs = list(zip(rows[::2], rows[1::2], strict=False))
    if (
        len(rows) % 2
        or not pairs
        or not all(
            (len(values.cells), len(shares.cells), values.cells[0]) == (14, 13, shares.cells[0])
            and all(map(str.isdecimal, shares.cells))
            for values, shares in pairs
        )
    ):
        return None
    body = [
        Row(values.line, [f"{values.cells[0]}-{month:02}", value if int(share) else "NA", share])
        for values, shares in pairs
        for month, value, share in zip(
            range(1, 13), values.cells[1:], shares.cells[1:], strict=False
        )
    ]
    return Layout.of(["month", "anomaly", "coverage"], body)
