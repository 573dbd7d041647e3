"""Find the table in a file: its sheet or its delimiter, and which of several it is."""

import contextlib
from typing import NamedTuple

from jaxel._base.checks import warn
from jaxel._data import frequency_of, role_of

from .layout import FEWEST, Layout, check_is_not_wide, tables_in
from .options import ReadingOptions
from .rows import (
    SINGLE,
    WHITESPACE,
    Row,
    decoded,
    likely_delimiters,
    rows_to_read,
    split_lines,
    text_rows,
    typed_table,
    workbook_sheets,
)
from .words import is_number, plain_name

_DELIMITERS = {
    "tab": "\t",
    "\\t": "\t",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
    "none": SINGLE,
}
_TRIAL_LINES = 2000
_NO_NUMBERS = "found no column of numbers in the file; if there is one, set delimiter= or ignore="


class Located(NamedTuple):
    """A table, and where it was found."""

    layout: Layout
    source: str  # the sheet, the format or the encoding
    delimiter: str = ""


def locate_table(content: bytes, options: ReadingOptions) -> Located:
    if (sheets := workbook_sheets(content)) is not None:
        _warn_unused("a workbook", options, ["delimiter", "encoding"])
        title = _sheet_with_data(sheets, options)
        return Located(_chosen(rows_to_read(sheets[title], options), options), f"sheet {title!r}")
    if options.sheet is not None:
        raise ValueError("sheet= is for workbooks, and this file is not one")
    if typed := typed_table(content):
        unused = ["delimiter", "encoding", "table", "heading"]
        _warn_unused(f"a {typed.format} file", options, unused)
        body = rows_to_read(typed.body, options._replace(heading=None))
        return Located(Layout.of(typed.names, body), typed.format)

    text, encoding = decoded(content, options.encoding)
    lines, declared = split_lines(text)
    delimiter = _DELIMITERS.get(options.delimiter or "", options.delimiter) or declared
    if delimiter is None:
        delimiter = _best_delimiter(lines[: (options.heading or 0) + _TRIAL_LINES], options)
    elif len(delimiter) != 1:
        raise ValueError(
            f"the delimiter must be one character, tab, space or none; got {delimiter!r}"
        )
    rows = rows_to_read(text_rows(lines, delimiter), options)
    return Located(_chosen(rows, options), encoding, delimiter)


def _warn_unused(kind: str, options: ReadingOptions, names: list[str]) -> None:
    if given := [name for name in names if getattr(options, name) is not None]:
        warn(f"{given[0]} does not apply to {kind}, and is not used")


def _likely(tables: list[Layout], wanted: list[str]) -> list[Layout]:
    """The tables that have the columns, and are more than a few lines of a preamble."""
    tables = [table for table in tables if table.has(wanted)] or tables
    headings = [table.names for table in tables if len(table.body) >= FEWEST]
    return [table for table in tables if table.names in headings] or tables


def _chosen(rows: list[Row], options: ReadingOptions) -> Layout:
    """By default the first table that has the columns, if no later one is longer."""
    if not options.table and (layout := _monthly_with_coverage(rows)):
        return layout
    if options.heading is None:
        check_is_not_wide(rows)
    if not (found := _likely(tables_in(rows, options), [])):
        raise ValueError(_NO_NUMBERS)
    tables = {label: part for table in found for label, part in _by_frequency(table).items()}
    parts = list(tables.values())
    listed = "; ".join(
        f"{i}: {label} ({', '.join(x.names)})" for i, (label, x) in enumerate(tables.items(), 1)
    )
    if options.table is not None:
        if options.table > len(parts):
            raise ValueError(f"there is no table {options.table}; the tables are {listed}")
        return parts[options.table - 1]
    likely = _likely(parts, options.wanted)
    longest = max(likely, key=lambda table: len(table.body))
    # Other words over the same columns may be no heading, but a remark inside the table.
    after = [x for x in found if x.heading.line and x.heading.line > longest.body[-1].line][:1]
    may_go_on = any(
        len(x.names) == len(longest.names)
        and not {*x.names} & {*longest.names}
        and not any(map(role_of, x.names))
        for x in after
    )
    if (may_go_on or longest.heading is not likely[0].heading) and longest.has(options.wanted):
        raise ValueError(
            f"the file holds {len(parts)} tables; choose one with table= or "
            f"leave out a line that parts them with skip=. {listed}"
        )
    if len(parts) > 1:
        number = parts.index(longest) + 1
        warn(
            f"the file holds {len(parts)} tables, and table {number} was read; choose with "
            f"table=. {listed}"
        )
    return longest


def _sheet_with_data(sheets: dict[str, list[Row]], options: ReadingOptions) -> str:
    name = options.sheet
    titles = [title for title in sheets if name is None or plain_name(title) == plain_name(name)]
    if not titles:
        raise ValueError(f"no sheet {name!r}; the sheets are: {', '.join(sheets)}")
    if len(titles) == 1:
        return titles[0]
    tables = {x: tables_in(rows_to_read(sheets[x], options), options) for x in titles}
    likely = _likely([table for found in tables.values() for table in found], options.wanted)
    holding = {title: x for title, found in tables.items() for x in found if x in likely}
    if len(holding) > 1:
        listed = "; ".join(f"{title} ({', '.join(x.names)})" for title, x in holding.items())
        raise ValueError(f"several sheets hold data: {listed}. Choose one with sheet=")
    return next(iter(holding), titles[0])


def _best_delimiter(lines: list[str], options: ReadingOptions) -> str:
    marks = likely_delimiters(lines)
    trials = {}
    for mark in marks:
        rows: list[Row] = []
        with contextlib.suppress(ValueError):  # the last line may fall inside a quoted cell
            rows.extend(text_rows(lines, mark))
        if tables := tables_in(rows_to_read(rows, options), options):
            trials[mark] = max(_likely(tables, options.wanted), key=lambda table: len(table.body))
    scores = {mark: (x.has(options.wanted), *x.tidiness) for mark, x in trials.items()}
    best = max(scores, key=scores.__getitem__, default=marks[0])
    if best == "," and SINGLE in scores and scores[SINGLE] == scores[","]:
        row = trials[SINGLE].body[0]
        if trials[","].heading.line is None:
            raise ValueError(
                f"line {row.line}: {row.cells[0]!r} could be one number or several; pass "
                'delimiter="none" for one, or delimiter="," for several'
            )
    return best


def _by_frequency(table: Layout) -> dict[str, Layout]:
    """The years, quarters and months of one column as tables of their own, by their labels."""
    forms: dict[str | None, list[Row]] = {}
    for row in table.body:
        if row.holds_values:
            form = frequency_of(row.cells[0]) if any(row.cells[1:]) else None
            forms.setdefault(form, []).append(row)
    others = forms.pop(None, [])
    # Four digits beside six could be any numbers, unless they count through the same years.
    years = [{row.cells[0][:4] for row in rows} for rows in forms.values()]
    are_numbers = all(is_number(rows[0].cells[0]) for rows in forms.values())
    if (
        sum(len(rows) > 1 for rows in forms.values()) < 2
        or len(others) > 20 + len(table.body) / 10
        or (are_numbers and len(years[0] & years[1]) < 2)
    ):
        return {f"lines {table.body[0].line} to {table.body[-1].line}": table}
    return {
        f"{form}, lines {rows[0].line} to {rows[-1].line}": table._replace(
            body=sorted(rows + others),
            kinds=["number" if is_number(rows[0].cells[0]) else "date", *table.kinds[1:]],
        )
        for form, rows in forms.items()
    }


def _monthly_with_coverage(rows: list[Row]) -> Layout | None:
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
