"""Open a file and find its table: the sheet of a workbook, or the delimiter of a text."""

import os
import sys

from .decode import decode
from .layout import Layout, find_layout
from .rows import (
    MAX_FILE_BYTES,
    SINGLE,
    WHITESPACE,
    likely_delimiters,
    split_lines,
    text_rows,
    workbook_sheets,
)
from .words import plain_name

_DELIMITERS = {
    "tab": "\t",
    "\\t": "\t",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
    "none": SINGLE,
}
_TRIAL_LINES = 2000


def locate_table(
    file: str | os.PathLike,
    wanted: list[str],
    delimiter: str | None,
    encoding: str | None,
    sheet: str | None,
) -> tuple[Layout, str, str]:
    """Return the table, its delimiter, and the sheet or encoding that it was found in."""
    content = _content(file)
    if content.startswith(b"PK\x03\x04"):
        layout, source = _from_workbook(content, wanted, sheet)
        return layout, "", source
    if sheet is not None:
        raise ValueError("--sheet is for xlsx workbooks, and this file is not one")
    text, source = decode(content, encoding, wanted)
    return *_from_text(text, wanted, delimiter), source


def _content(file: str | os.PathLike) -> bytes:
    try:
        if file == "-":
            content = sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
        else:
            with open(os.fspath(file), "rb") as stream:
                content = stream.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {file}: {error.strerror}; check the path") from None
    if len(content) > MAX_FILE_BYTES:
        raise ValueError(
            f"the file is over the limit of {MAX_FILE_BYTES >> 20} MiB; keep only the "
            "columns in use"
        )
    if not content.strip():
        raise ValueError("the file is empty")
    return content


def _has(layout: Layout, wanted: list[str]) -> bool:
    names = {plain_name(name) for name in layout.names}
    return all(plain_name(name) in names or name.isdigit() for name in wanted)


def _from_workbook(content: bytes, wanted: list[str], sheet: str | None) -> tuple[Layout, str]:
    sheets = dict(workbook_sheets(content))
    titles = [title for title in sheets if sheet is None or plain_name(title) == plain_name(sheet)]
    if not titles:
        raise ValueError(f"no sheet {sheet!r}; the sheets are: {', '.join(sheets)}")
    layouts = {title: layout for title in titles if (layout := find_layout(sheets[title], wanted))}
    layouts = {
        title: layout for title, layout in layouts.items() if len(layout.body) > 2
    } or layouts
    layouts = {
        title: layout for title, layout in layouts.items() if _has(layout, wanted)
    } or layouts
    if not layouts:
        raise ValueError(f"found no column of numbers in the sheet(s) {', '.join(titles)}")
    if len(layouts) > 1:
        found = "; ".join(
            f"{title} ({', '.join(layout.names)})" for title, layout in layouts.items()
        )
        raise ValueError(f"several sheets hold data: {found}. Choose one with --sheet")
    title, layout = layouts.popitem()
    return layout, f"sheet {title!r}"


def _from_text(text: str, wanted: list[str], delimiter: str | None) -> tuple[Layout, str]:
    lines, declared = split_lines(text)
    delimiter = _DELIMITERS.get(delimiter or "", delimiter) or declared
    if delimiter is None:
        delimiter = _best_delimiter(lines[:_TRIAL_LINES], wanted)
    elif len(delimiter) != 1:
        raise ValueError(
            f"the delimiter must be one character, tab, space or none; got {delimiter!r}"
        )
    if (layout := find_layout(text_rows(lines, delimiter), wanted)) is None:
        raise ValueError("found no column of numbers in the file; if there is one, set --delimiter")
    width = len(layout.names)
    for row in layout.body:
        if any(row.cells[width:]) or (delimiter == WHITESPACE and len(row.cells) < width):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells and the table has {width} columns; "
                "correct the line, or set --delimiter"
            )
    return layout, delimiter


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
