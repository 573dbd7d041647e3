"""Find the headings and the body among titles, comments, units and footers."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jaxel._io.times import TIME_NAME, is_date

from .rows import Row, word_spans
from .words import is_missing, is_number, is_value, number, plain_name

_SAMPLE = 300
_COUNTER = re.compile(r"id|i|n|no\.?|obs|index|row|#", re.IGNORECASE)
_TOTAL = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt|mean|average|count|source|notes?)\b.*", re.IGNORECASE
)


class Layout(NamedTuple):
    """Where the heading and the data lie among the rows of a file."""

    names: list[str]
    kinds: list[str]  # "number", "date" or "text"
    body: list[Row]
    headed: bool  # a heading was found with one cell a column
    notes: list[str]
    unplaced: tuple[str, ...] = ()  # the names of a heading that is too short to be matched

    @classmethod
    def of(cls, names: list[str], body: list[Row]) -> "Layout":
        """For a table whose heading and body are known."""
        if not body or "number" not in (kinds := _kinds(_sample(body))):
            raise ValueError("found no column of numbers in the file")
        return cls(names, kinds, body, True, [])

    def cells(self, column: int) -> list[str]:
        return [_cell(row, column) for row in self.body]

    @property
    def tidiness(self) -> tuple[bool, float]:
        """For comparing delimiters: a heading that fits, then the share of cells that parse."""
        cells = [cell for row in _sample(self.body) for cell in row.cells]
        return self.headed, sum(is_value(cell) or is_missing(cell) for cell in cells) / len(cells)


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _sample(rows: list[Row]) -> list[Row]:
    return rows[:: max(len(rows) // _SAMPLE, 1)]


def _width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _kinds(rows: list[Row]) -> list[str]:
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    if not rows[0].text:  # cells keep their place, so short rows just lack their last values
        width = max(width, sorted(_width(row.cells) for row in rows)[len(rows) * 9 // 10])
    kinds = []
    for column in range(width):
        cells = [cell for row in rows if not is_missing(cell := _cell(row, column))]
        numbers = sum(map(is_number, cells))
        dates = sum(map(is_date, cells))
        kinds.append(
            "number" if 2 * numbers > len(cells) else "date" if 2 * dates > len(cells) else "text"
        )
    return kinds


def find_layout(rows: list[Row], wanted: Sequence[str]) -> Layout | None:
    """Tell the heading and the data from titles, units and footers."""
    filled = [row for row in rows if any(row.cells) and not row.comment]
    numeric = [row for row in _sample(filled) if any(map(is_number, row.cells))]
    kinds = _kinds(numeric) if numeric else []
    if "number" not in kinds:
        return None
    typed = [column for column, kind in enumerate(kinds) if kind != "text"]

    def is_data(row: Row) -> bool:
        key, *others = (_cell(row, column) for column in typed)
        if kinds[0] == "text" and _TOTAL.fullmatch(row.cells[0]):
            return False
        if is_missing(key):
            marked = bool(key) and not re.fullmatch(r"[-_*]{4,}", key)  # and not a ruled line
            return any(map(is_value, others)) or (marked and all(map(is_missing, others)))
        if kinds[typed[0]] == "date":
            return is_date(key) and (key[0].isdigit() or any(others))
        # A number with a stray mark is a bad value, to be reported, and not a line of text.
        return is_number(key) or re.fullmatch(r"[-+<>~]?[\d.,]+ ?\S{0,3}", key) is not None

    def is_heading(row: Row) -> bool:
        names = {plain_name(cell) for cell in row.cells}
        return any(plain_name(name) in names for name in wanted if not is_number(name))

    # A row that holds a wanted name is the heading, even below a title that looks like data.
    anchors = [
        i
        for i, row in enumerate(filled[:200])
        if is_heading(row) and _width(row.cells) >= min(typed[-1], 2)
    ]
    anchors = [
        i for i in anchors if not any(is_number(_cell(filled[i], j)) for j in typed)
    ] or anchors
    after = anchors[0] + 1 if anchors else 0
    first = next((i for i in range(after, len(filled)) if is_data(filled[i])), None)
    if first is None:
        return None
    last = next(i for i in reversed(range(len(filled))) if is_data(filled[i]))
    notes = []
    if anchors:
        heading: Row | None = filled[max(i for i in anchors if i < first)]
    else:
        heading = _heading([row for row in rows if row.line < filled[first].line], kinds)
    if not anchors and (heading is None or _width(heading.cells) <= typed[-1]) and first < last:
        line = filled[first].line
        later = filled[first + 1 : last + 1]
        if (verdict := _is_numbered_heading(filled[first], _sample(later), kinds)) is None:
            notes.append(f"took line {line} for data; if it is a heading, put a name in its place")
        elif verdict:
            notes.append(
                f"took the numbers on line {line} for a heading; if they are data, add one"
            )
            heading = filled[first]
            first = first + 1

    repeated = heading.cells if heading else None
    again = None if heading and is_data(heading) else repeated  # as at the top of each page
    body = [row for row in filled[first : last + 1] if row.cells != again]
    usual = Counter(len(row.cells) for row in numeric).most_common(1)[0][0]
    kinds = kinds[: max(usual, len(repeated or ()))]  # an odd long row makes no new column
    names, headed, unplaced = _names(heading, body, len(kinds))
    kinds += ["text"] * (len(names) - len(kinds))
    between = [row for row in filled[:first] if heading and row.line > heading.line]
    if suspect := [row for row in between if any(re.search(r"\d", _cell(row, j)) for j in typed)]:
        notes.append(
            f"took line {suspect[0].line} for units, not data: {' '.join(suspect[0].cells)[:60]!r}"
        )
    if footer := filled[last + 1 :]:
        notes.append(
            f"ignored {len(footer)} line(s) of text after the data, from line {footer[0].line}"
        )
    if len(typed) == 1 and (skipped := body[-1].line - body[0].line + 1 - len(body)):
        notes.append(
            f"skipped {skipped} empty or comment line(s) inside the data; write NA for a missing "
            "value"
        )
    return Layout(names, kinds, body, headed, notes, unplaced)


def _is_numbered_heading(row: Row, later: list[Row], kinds: list[str]) -> bool | None:
    """Whether whole numbers name the columns, as years or pandas' 0, 1, ... do; None if unsure."""
    columns = [j for j, kind in enumerate(kinds) if kind == "number" and (j or _cell(row, 0))]
    cells = [_cell(row, j) for j in columns]
    if not (cells and all(cell.isdecimal() for cell in cells)):
        return False
    counted = cells == [str(i) for i in range(len(cells))]
    if counted and kinds[0] != "text" and not _cell(row, 0):  # over an index
        return True
    below = [[_cell(other, j) for other in later] for j in columns]
    if any(sum(cell.lstrip("-").isdecimal() for cell in part) > len(part) / 2 for part in below):
        return None if counted and len(cells) > 1 else False

    def is_far(cell: str, part: list[str]) -> bool:
        values = [x for text in part if (x := number(text, ".") or number(text, ",")) is not None]
        low, high = min(values, default=0), max(values, default=0)
        return len(values) > 4 and not 2 * low - high <= int(cell) <= 2 * high - low

    return counted or all(map(is_far, cells, below))


def _heading(above: list[Row], kinds: list[str]) -> Row | None:
    """The top one of the last rows that have text over the last column; those below hold units."""
    while above and not any(above[-1].cells):
        above = above[:-1]
    above = [row for row in above if not row.comment and any(row.cells)] or above
    last = max(column for column, kind in enumerate(kinds) if kind != "text")
    best = None
    for row in reversed(above):
        if not any(row.cells) or (best and last == 0):
            break
        if row.text and row.comment:  # a heading of several lines, in a whitespace table
            is_long = len(row.cells) > len(kinds) != len(_phrases(row))
            if is_long or (best and len(row.cells) < len(best.cells)):
                break
            best = row
        elif len(row.cells) == len(kinds) if row.text else last < _width(row.cells) <= len(kinds):
            best = row
        elif best:
            break
    return best or (above[-1] if above and not above[-1].comment else None)


def _phrases(row: Row) -> list[str]:
    """In a table that is lined up by spaces, a name may hold single ones."""
    return re.split(r"\s\s+|\t", row.text.strip())


def _has_row_names(names: list[str], body: list[Row]) -> bool:
    """Whether the first cells are certain to be R's row numbers, over which it writes no name."""
    firsts = [_cell(row, 0) for row in body]
    counts = firsts == [str(i + 1) for i in range(len(body))] and len(body) > 2
    return counts and not (TIME_NAME.fullmatch(names[0]) or _COUNTER.fullmatch(names[0]))


def _names(
    heading: Row | None, body: list[Row], width: int
) -> tuple[list[str], bool, tuple[str, ...]]:
    """Also returns whether the heading fits; and its names, if they cannot be given to columns."""
    cells = list(heading.cells) if heading else []
    headed = heading is not None and width in (len(cells), _width(cells))
    unplaced: tuple[str, ...] = ()
    is_short = min(2, width - 1) <= len(cells) < width == _width(body[0].cells)
    if heading and not headed and heading.text:
        phrases = _phrases(heading) if len(_phrases(heading)) == width else None
        # R writes no name over the row labels.
        labelled = ["", *cells] if len(cells) == width - 1 else []
        cells = _by_position(heading, body[0]) or phrases or labelled
    elif is_short and cells and len(cells) == width - 1 and _has_row_names(cells, body):
        cells = ["", *cells]
        headed = True
    elif is_short:  # a name is missing, and there is no telling which
        unplaced = tuple(cells)
        cells = []
    cells = cells[: max(_width(cells), width)] + [""] * (width - len(cells))
    names = [" ".join(name.split()) or f"column {i + 1}" for i, name in enumerate(cells)]
    return names, headed, unplaced


def _by_position(heading: Row, example: Row) -> list[str] | None:
    """Give each word of a heading to the column that it stands over."""
    if "  " not in heading.text or "  " not in example.text:  # nothing is lined up
        return None
    columns = word_spans(example.text)
    names = [""] * len(example.cells)
    for word, (start, stop) in zip(heading.cells, word_spans(heading.text), strict=True):
        under = [i for i, (left, right) in enumerate(columns) if start < right and left < stop]
        if len(under) != 1:
            return None
        names[under[0]] += " " + word
    return names
