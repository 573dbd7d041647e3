"""Find the table in a file: its sheet or its delimiter, and which of several it is."""

import re

from jaxel._base.checks import warn

from .binary import typed_table, workbook_sheets
from .decode import decode
from .layout import Layout, find_layout
from .rows import SINGLE, WHITESPACE, Row, likely_delimiters, split_lines, text_rows
from .sections import monthly_with_coverage, sections_of
from .words import is_missing, is_value, plain_name, unmarked

_DELIMITERS = {
    "tab": "\t",
    "\\t": "\t",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
    "none": SINGLE,
}
_TRIAL_LINES = 2000


def locate_table(
    content: bytes,
    wanted: list[str],
    delimiter: str | None,
    encoding: str | None,
    sheet: str | None,
    table: int | None,
) -> tuple[Layout, str, str]:
    """Return the table, its delimiter, and the sheet, format or encoding that it was found in."""
    if (sheets := workbook_sheets(content)) is not None:
        _warn_unused("a workbook", delimiter=delimiter, encoding=encoding)
        layout, source = _from_workbook(sheets, wanted, sheet, table)
        return layout, "", source
    if sheet is not None:
        raise ValueError("--sheet is for workbooks, and this file is not one")
    if typed := typed_table(content):
        _warn_unused(f"a {typed[1]} file", delimiter=delimiter, encoding=encoding, table=table)
        return typed[0], "", typed[1]
    text, source = decode(content, encoding, wanted)
    return *_from_text(text, wanted, delimiter, table), source


def _warn_unused(kind: str, **options: object) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        warn(f"--{given[0]} does not apply to {kind}, and is not used")


def _chosen(rows: list[Row], wanted: list[str], table: int | None) -> Layout | None:
    """The table asked for. By default the first that has the columns, at its finest frequency."""
    if not table and (layout := monthly_with_coverage(rows)):
        return layout
    candidates = [(x, part) for part in sections_of(rows) if (x := find_layout(part.rows, wanted))]
    listed = "; ".join(
        f"{i}: {part.label} ({', '.join(x.names)})" for i, (x, part) in enumerate(candidates, 1)
    )
    if table is not None and candidates:
        if table > len(candidates):
            raise ValueError(f"there is no table {table}; the tables are {listed}")
        return candidates[table - 1][0]
    if len(candidates) < 2:
        return candidates[0][0] if candidates else None
    places = [i for i, (layout, _) in enumerate(candidates) if _has(layout, wanted)] or range(
        len(candidates)
    )
    first = candidates[places[0]][1]
    # A few lines at the top are a preamble, and frequencies share their heading.
    rivals = [i for i in places if first.data < 10 or candidates[i][1].rows[0] == first.rows[0]]
    best = max(rivals, key=lambda i: candidates[i][1].data)
    note = f"the file holds {len(candidates)} tables, and table {best + 1} was read; "
    note += f"choose with --table. {listed}"
    return candidates[best][0]._replace(notes=[note, *candidates[best][0].notes])


def _has(layout: Layout, wanted: list[str]) -> bool:
    names = {plain_name(name) for name in (*layout.names, *layout.unplaced)}
    return all(plain_name(name) in names or name.isdigit() for name in wanted)


def _from_workbook(
    sheets: dict[str, list[Row]], wanted: list[str], sheet: str | None, table: int | None
) -> tuple[Layout, str]:
    titles = [title for title in sheets if sheet is None or plain_name(title) == plain_name(sheet)]
    if not titles:
        raise ValueError(f"no sheet {sheet!r}; the sheets are: {', '.join(sheets)}")
    layouts = {
        title: layout for title in titles if (layout := _chosen(sheets[title], wanted, None))
    }
    layouts = {
        title: layout for title, layout in layouts.items() if len(layout.body) > 2
    } or layouts
    layouts = {
        title: layout for title, layout in layouts.items() if _has(layout, wanted)
    } or layouts
    if not layouts:
        raise ValueError(f"found no column of numbers in the sheet(s) {', '.join(titles)}")
    if len(layouts) > 1:
        listed = "; ".join(
            f"{title} ({', '.join(layout.names)})" for title, layout in layouts.items()
        )
        raise ValueError(f"several sheets hold data: {listed}. Choose one with --sheet")
    title, layout = layouts.popitem()
    return (table and _chosen(sheets[title], wanted, table)) or layout, f"sheet {title!r}"


def _from_text(
    text: str, wanted: list[str], delimiter: str | None, table: int | None
) -> tuple[Layout, str]:
    lines, declared = split_lines(text)
    delimiter = _DELIMITERS.get(delimiter or "", delimiter) or declared
    if delimiter is None:
        delimiter = _best_delimiter(lines[:_TRIAL_LINES], wanted)
    elif len(delimiter) != 1:
        raise ValueError(
            f"the delimiter must be one character, tab, space or none; got {delimiter!r}"
        )
    if (layout := _chosen(text_rows(lines, delimiter), wanted, table)) is None:
        raise ValueError("found no column of numbers in the file; if there is one, set --delimiter")
    layout = _without_remarks(layout) if delimiter == WHITESPACE else layout
    width = len(layout.names)
    for row in layout.body:
        if any(row.cells[width:]) or (delimiter == WHITESPACE and len(row.cells) < width):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells and the table has {width} columns; "
                "correct the line, or set --delimiter"
            )
    return layout, delimiter


def _without_remarks(layout: Layout) -> Layout:
    """Cut off words such as "Provisional" that follow a row which is full of values."""
    width = len(layout.names)
    typed = [j for j, kind in enumerate(layout.kinds) if kind != "text"]

    def has_remark(row: Row) -> bool:
        if len(row.cells) <= width or typed[-1] != width - 1:
            return False
        is_worded = all(re.fullmatch(r"\D*[^\W\d]\D*", cell) for cell in row.cells[width:])
        is_full = all(is_value(x := unmarked(row.cells[j])) or is_missing(x) for j in typed)
        return is_worded and is_full and not any(map(is_missing, row.cells[width:]))

    if not (remarked := list(filter(has_remark, layout.body))):
        return layout
    first = remarked[0]
    note = (
        f"ignored the words after the values on {len(remarked)} line(s), from line {first.line}: "
        f"{' '.join(first.cells[width:])[:60]!r}"
    )
    body = [
        row._replace(cells=row.cells[:width]) if has_remark(row) else row for row in layout.body
    ]
    return layout._replace(body=body, notes=[*layout.notes, note])


def _best_delimiter(lines: list[str], wanted: list[str]) -> str:
    trials = {
        mark: layout
        for mark in likely_delimiters(lines)
        if (layout := find_layout(text_rows(lines, mark), wanted))
    }
    scores = {mark: (_has(layout, wanted), *layout.tidiness) for mark, layout in trials.items()}
    best = max(scores, key=scores.__getitem__, default=",")
    if (
        best == ","
        and "," in scores
        and scores.get(SINGLE) == scores[","]
        and not trials[","].headed
    ):
        row = trials[SINGLE].body[0]
        raise ValueError(
            f"line {row.line}: {row.cells[0]!r} could be one number or several; pass --delimiter "
            "none for one, or --delimiter , for several"
        )
    return best
