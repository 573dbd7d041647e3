"""Find the tables in a file, and their headings, among titles, comments, units and footers."""

import itertools
import re
from collections import Counter
from typing import NamedTuple

from jaxel._data import frequency_of, is_date, role_of

from .options import ReadingOptions
from .rows import Row
from .words import either_number, has_unit, is_missing, is_number, is_value, plain_name, unmarked

_COUNTER = re.compile(r"id|i|n|no\.?|obs|index|row|#", re.IGNORECASE)
_WORD = re.compile(r'"[^"]*"|[^ \t]+')
_YEAR = re.compile(r"[A-Za-z_]{0,2}([12]\d{3})( \[.*\])?")

FEWEST = 3  # rows of data; fewer, above a table, are a part of its preamble
_SAMPLE = 300


class Heading(NamedTuple):
    """A column that it does not name is called "column 3", say."""

    names: list[str]
    line: int | None  # None if the table has no heading
    unplaced: tuple[str, ...] = ()  # the names of a heading that is too short to be matched
    doubt: str = ""  # why the table cannot be read until the user names its heading


class _Fitness(NamedTuple):
    """How well a row would do as the heading. An earlier field outranks all later ones."""

    wanted: int  # of the columns that were asked for
    is_no_comment: bool
    adjacency: int  # minus the blank lines under it
    words: int  # that are not units
    has_time: bool
    place: int  # the last line is best for one column; otherwise the first, as units lie under it


def _heading_of(
    above: list[Row], body: list[Row], sample: list[Row], kinds: list[str], options: ReadingOptions
) -> Heading:
    """The row above the values that names the most columns, unless the user has named one."""
    width = len(kinds)
    if options.heading is not None:
        above = [row for row in above if row.line == options.heading]
    wanted = set(map(plain_name, options.wanted))
    scored: list[tuple[_Fitness, Heading]] = []
    blanks = 0  # between a row and the values; a heading in a comment has none
    for row in reversed(above):
        if not any(row.cells) and (scored or blanks or row.comment):
            blanks += 1
        if row.comment and blanks:
            continue
        names = _names(row, body, kinds)
        if names and any(names[1:] if set(kinds[1:]) - {"text"} else names):
            plain = {plain_name(name) for name in names if name}
            words = sum(not (name.startswith(("(", "[")) or has_unit(name)) for name in plain)
            has_time = any(role_of(name) in ("date", "year") for name in plain)
            place = row.line if width == 1 else -row.line
            fitness = _Fitness(
                len(plain & wanted), not row.comment, -blanks, words, has_time, place
            )
            scored.append((fitness, Heading(_completed(names, width), row.line)))
    if scored:
        _, best = max(scored)
        return best
    verdict = options.heading is None and _is_heading(body[0], sample[1:], kinds)
    if verdict:
        return Heading(_completed(body[0].cells, width), body[0].line)
    last = next((row for row in reversed(above) if any(row.cells) and not row.comment), None)
    is_short = last is not None and min(2, width - 1) <= len(last.cells) < width
    doubt = (
        f"{body[0]} could be a heading or the first values; pass heading={body[0].line}, or "
        "heading=0 if there is none"
    )
    unplaced = tuple(last.cells) if last and is_short else ()
    return Heading(_completed([], width), None, unplaced, doubt if verdict is None else "")


def _completed(names: list[str], width: int) -> list[str]:
    width = max([width, *(j + 1 for j, name in enumerate(names) if name)])
    padded = [*names, *[""] * width][:width]
    return [" ".join(name.split()) or f"column {j + 1}" for j, name in enumerate(padded)]


def _names(row: Row, body: list[Row], kinds: list[str]) -> list[str] | None:
    """The row's cells as names of the columns; None if they cannot be matched."""
    width = len(kinds)
    if len(row.cells) == width or (len(row.cells) > width and not row.text):
        return row.cells
    if len(row.cells) == width - 1 > 0 and _has_row_names(row, body, kinds):
        return ["", *row.cells]
    phrases = re.split(r"\s\s+", row.text.strip())  # a name may hold single spaces
    return _by_position(row, body[0]) or (phrases if len(phrases) == width > 1 else None)


def _has_row_names(heading: Row, body: list[Row], kinds: list[str]) -> bool:
    """Whether the first cells are R's labels of the rows, over which it writes no name."""
    if role_of(heading.cells[0]) or _COUNTER.fullmatch(heading.cells[0]):
        return False
    if heading.text and kinds[0] != "number" and kinds[-1] == "number":
        return True
    return len(body) > 2 and all(row.cell(0) == str(i) for i, row in enumerate(body, 1))


def _by_position(heading: Row, example: Row) -> list[str] | None:
    """Give each word of a heading to the column that it stands over."""
    if "  " not in heading.text or "  " not in example.text:  # nothing is lined up
        return None
    columns = [word.span() for word in _WORD.finditer(example.text)]
    names = [""] * len(columns)
    for word in _WORD.finditer(heading.text):
        under = [j for j, (x, y) in enumerate(columns) if word.start() < y and x < word.end()]
        if len(under) != 1:
            return None
        names[under[0]] += " " + word[0].strip('"')
    return [name.strip() for name in names]


def _is_heading(row: Row, later: list[Row], kinds: list[str]) -> bool | None:
    """Whether a first row's numbers are names, like maturities or pandas' 0, 1; None if unsure."""
    typed = [row.cell(j) for j, kind in enumerate(kinds) if kind != "text"]
    if any(not (is_missing(cell) or re.search(r"\d", cell)) for cell in typed):
        return True
    columns = [j for j, kind in enumerate(kinds) if kind == "number" and (j or row.cell(0))]
    cells = [row.cell(j) for j in columns]
    if not (later and cells and all(cell.isdecimal() for cell in cells)):
        return False
    counts = cells == [str(i) for i in range(len(cells))]
    if counts and not row.cell(0):  # over an index
        return True
    below = [[x for r in later if (x := either_number(r.cell(j))) is not None] for j in columns]
    if any(2 * sum(x % 1 == 0 for x in values) >= len(values) for values in below):
        return None if counts and len(cells) > 1 else False
    if counts:
        return True if len(cells) > 1 else None
    is_near = (
        2 * min(values) - max(values) <= int(cell) <= 2 * max(values) - min(values)
        for cell, values in zip(cells, below, strict=True)
    )
    return False if len(later) < 5 or any(is_near) else None


def check_is_not_wide(rows: list[Row]) -> None:
    """Refuse a table that has a column for each period, and a row for each series."""

    def names_periods(row: Row) -> bool:
        years = [int(match[1]) for cell in row.cells if (match := _YEAR.fullmatch(cell))]
        steps = {abs(after - before) for before, after in itertools.pairwise(years)}
        count = len(years) if steps <= {1, 5, 10} else 0
        count += len(set(filter(is_date, row.cells)))
        return count > 3 and 2 * count > sum(map(bool, row.cells))

    top = list(itertools.islice((row for row in rows if any(row.cells) and not row.comment), 50))
    for row, following in itertools.pairwise(top):
        if names_periods(row):
            if names_periods(following) or frequency_of(following.cells[0]):
                return
            raise ValueError(
                f"{row} has periods across the columns, and jaxel needs one row a period; "
                f"transpose the table. If its rows are the periods, pass heading={row.line}"
            )


class Layout(NamedTuple):
    """One table."""

    heading: Heading
    kinds: list[str]  # "number", "date" or "text"
    body: list[Row]  # from the first row of values to the last
    around: list[Row]  # the rows of text under the heading, and under the body

    @classmethod
    def of(cls, names: list[str], body: list[Row]) -> "Layout":
        """For a table whose heading and body are known."""
        if "number" not in (kinds := _kinds(_sample(body), len(names))):
            raise ValueError("found no column of numbers in the file")
        return cls(Heading(names, 0), kinds, body, [])

    @property
    def names(self) -> list[str]:
        return self.heading.names

    def has(self, wanted: list[str]) -> bool:
        names = {plain_name(name) for name in (*self.names, *self.heading.unplaced)}
        return all(plain_name(name) in names or name.isdigit() for name in wanted)

    @property
    def tidiness(self) -> tuple[bool, float]:
        """For comparing delimiters: a heading that fits, then the share of cells that parse."""
        cells = [cell for row in _sample(self.body) for cell in row.cells]
        share = sum(is_value(cell) or is_missing(cell) for cell in cells) / len(cells)
        return self.heading.line is not None, share


class _Block(NamedTuple):
    """Rows of values, and the text above them."""

    above: list[Row]
    body: list[Row]


def _sample(rows: list[Row]) -> list[Row]:
    return [row for row in rows[:: max(len(rows) // _SAMPLE, 1)] if row.holds_values] or rows[:1]


def _width(rows: list[Row]) -> int:
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    if rows[0].text:
        return usual
    # Cells keep their places, so a short row just lacks its last values.
    used = sorted(max((j + 1 for j, x in enumerate(row.cells) if x), default=1) for row in rows)
    return max(min(usual, used[-1]), used[(len(rows) - 1) * 9 // 10])


def _kinds(rows: list[Row], width: int) -> list[str]:
    kinds = []
    for column in range(width):
        cells = [unmarked(cell) for row in rows if not is_missing(cell := row.cell(column))]
        measured = set(filter(has_unit, cells))  # unlike "1st" or "2 rooms", which are levels
        has_units = len(measured) > 10 or any(re.search(r"\d[.,]\d", cell) for cell in measured)
        numbers = sum(is_number(cell) or (has_units and cell in measured) for cell in cells)
        if 2 * sum(map(is_date, cells)) > len(cells):
            kinds.append("date")
        else:
            kinds.append("number" if 2 * numbers > len(cells) else "text")
    return kinds


def _holds_values(row: Row, kinds: list[str], typed: list[int]) -> bool:
    if row.comment:
        return False
    cells = [row.cell(j) for j in typed]
    values = (
        bool((is_number if kinds[j] == "number" else frequency_of)(unmarked(row.cell(j))))
        for j in typed
    )
    if row.text:  # the words of a title are cells too
        marks = sum(bool(cell) and is_missing(cell) for cell in cells)
        return 2 * (sum(values) + marks) > len(typed)
    return any(values) or (any(cells) and all(map(is_missing, cells)))


def _is_ruled(row: Row, shortest: int) -> bool:
    cells = list(filter(None, row.cells))
    return bool(cells) and all(len(x) >= shortest and not x.strip("-_=+: ") for x in cells)


def tables_in(rows: list[Row], options: ReadingOptions) -> list[Layout]:
    """Every table of numbers. Rows of text part two tables only if a heading is among them."""
    numeric = [
        row
        for row in _sample([row for row in rows if any(row.cells) and not row.comment])
        if any(is_value(unmarked(cell)) for cell in row.cells)
    ]
    kinds = _kinds(numeric, _width(numeric)) if numeric else []
    if "number" not in kinds:
        return []
    typed = [j for j, kind in enumerate(kinds) if kind != "text"]
    blocks: list[_Block] = []
    text: list[Row] = []
    for row in rows:
        if _is_ruled(row, 5 if blocks else 3):  # among the values, "---" is a missing one
            row = row._replace(comment=True)
        if row.line == options.heading or not _holds_values(row, kinds, typed):
            text.append(row._replace(holds_values=False))
            continue
        if not blocks or (text and _starts_a_table(text, blocks[-1], row, typed, options.wanted)):
            blocks.append(_Block(text, [row]))
        else:
            blocks[-1].body.extend([*text, row])
        text = []

    tables = []
    for i, (above, body) in enumerate(blocks):
        if i and len(blocks[i - 1].body) < FEWEST:
            above = blocks[i - 1].above + above
        footer = text if i + 1 == len(blocks) else []
        tables.append(_table(above, body, footer, options._replace(heading=None) if i else options))
    return [table for table in tables if "number" in table.kinds]


def _starts_a_table(
    text: list[Row], block: _Block, first: Row, typed: list[int], wanted: list[str]
) -> bool:
    def headings(rows: list[Row]) -> list[Row]:
        return [row for row in rows if not is_missing(row.cell(typed[-1]))]

    top = block.body[0]
    is_double_spaced = len(block.body) > 1 and not any(block.body[1].cells)
    is_set_off = not is_double_spaced and not any(text[0].cells) and not text[0].comment
    filled = [row for row in text if any(row.cells)]
    found = [x for x in headings(text) if not x.comment or len(x.cells) == len(first.cells) > 1]
    if not found:
        return False
    earlier = headings(block.above)
    if len(filled) == 1 and any(filled[0].cells == row.cells for row in earlier):  # a new page?
        if (frequency := frequency_of(top.cells[0])) is None:
            return is_set_off
        return first.cells[0] == top.cells[0] or frequency_of(first.cells[0]) != frequency
    known = {plain_name(x) for row in earlier for x in row.cells if x} | {*map(plain_name, wanted)}
    cells = [cell for row in found if not row.comment for cell in row.cells]
    is_named = any(plain_name(cell) in known or role_of(cell) == "date" for cell in cells)
    return is_set_off or is_named or (len(block.body) < FEWEST and not earlier)


def _table(above: list[Row], body: list[Row], footer: list[Row], options: ReadingOptions) -> Layout:
    sample = _sample(body)
    width = _width(sample)
    kinds = _kinds(sample, width)
    heading = _heading_of(above, body, sample, kinds, options)
    line = heading.line or 0
    written = next((row.cells for row in above if row.line == line), None)  # again on each page
    body = [row for row in body if row.line > line and not row.comment and row.cells != written]
    around = [row for row in above + footer if row.line > line and not row.comment]
    if len(heading.names) > width:  # its last columns are nearly empty
        filled = [row for row in body if any(row.cells[width:])]
        kinds += _kinds(_sample(filled), len(heading.names))[width:]
    return Layout(heading, kinds if body else [], body, around if heading.line else footer)
