"""``jaxel.read_table``: the columns that were asked for, from cells to numbers."""

import os
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxel._base.checks import several, warn
from jaxel._data import Order, Timeline, next_present

from .layout import Layout
from .locate import Located, locate_table
from .observations import check_cells, observations_of
from .options import ReadingOptions
from .rows import Row, content_of
from .words import either_number, is_missing, is_number, number, plain_name, unmarked

if TYPE_CHECKING:
    import pandas as pd

Marks = str | float | Sequence[str | float] | None

_DASHES = ("-", "–", "—")
_CODE = re.compile(
    r"-?(9{2,}(\.9+)?|9\.9+|1e\+(20|30|36)|9\.96921e\+36|3276[78])"
    r"|-(9|(6{3,}|7{3,}|8{3,})(\.[678]+)?)"
)


class FileContents(NamedTuple):
    """The columns that were asked for, one row a period, and the times of those rows."""

    frame: "pd.DataFrame"
    timeline: Timeline | None
    order: Order


def read_table(
    file: str | os.PathLike,
    columns: str | Sequence[str] | None = None,
    *,
    na: Marks = (),
    zero: Marks = (),
    ignore: Marks = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    table: int | None = None,
    member: str | None = None,
    heading: int | None = None,
    skip: int | str | Sequence[int] = (),
    time: str | None = None,
) -> "pd.DataFrame":
    """Read columns of a text table, a workbook, a Stata or a Parquet file, as people save them.

    Titles, comments, units and footers are passed over, and rows with dates are put in order. What
    is ambiguous, such as a code of -99.99, is an error that names the option to settle it.

    Parameters
    ----------
    file : path
        Or "-" for standard input. It may be packed by gzip, bzip2, xz or zip. At most 256 MiB,
        unpacked.
    columns : str or sequence of str, optional
        Names, in any letter case, or positions from 1. By default, the only column of numbers that
        is not a time; "*" stands for all but the time.
    na : value or sequence
        Further marks of a missing value. With "none" among them, no other number is a code.
    zero : value or sequence
        Marks that stand for 0, such as "-".
    ignore : str or sequence of str
        Words beside a value that leave it as it is, such as "mm".
    decimal : {".", ","}, optional
        The decimal mark. By default it is inferred from the file.
    delimiter : str, optional
        One character, "tab", "space" or "none".
    encoding, sheet : str, optional
        The encoding of a text file, and the name of a workbook's sheet.
    table : int, optional
        Which of several tables, from 1. A warning lists them.
    member : str, optional
        Which file of a zip archive.
    heading : int, optional
        The line of the heading, from 1; or 0 if there is none.
    skip : int, sequence of int, or text such as "3,60-62"
        Lines to leave out.
    time : str, optional
        The column that holds the time; or "none", to take the rows as they stand.

    Returns
    -------
    pandas.DataFrame
        The columns under the names asked for (a position takes its heading), indexed by line.
        Missing numbers are NaN, and a column of text stays text. A period that the dates skip is a
        row of NaN, under the line of the next. ``attrs["source"]`` says what was read.

    Examples
    --------
    >>> import jaxel, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "prices.csv")
    ...     _ = file.write_text("Prices\\nYear;Price\\n2001;1.250,5\\n2002;1.310,0\\n")
    ...     jaxel.read_table(file, "price")["price"].tolist()
    [1250.5, 1310.0]
    """
    frame, _, order = contents_of(file, member, columns, ReadingOptions.of(locals()))
    if (is_absent := order.rows < 0).any():
        warn(
            f"the dates skip {is_absent.sum()} period(s), the first before line "
            f"{frame.index[is_absent][0]}; each is a row of NaN"
        )
    return frame


def contents_of(
    file: str | os.PathLike,
    member: str | None,
    columns: str | Sequence[str] | None,
    options: ReadingOptions,
    optional: Sequence[str] = (),
) -> FileContents:
    """What `read_table` reads, with its times. The file need not have the ``optional`` columns."""
    import pandas as pd

    asked = [] if columns is None else several("columns", columns)
    named = [str(name) for name in asked if name not in ("*", *optional)]
    table = locate_table(content_of(file, member), options._replace(wanted=named))
    layout = table.layout
    if layout.heading.doubt:
        raise ValueError(layout.heading.doubt)
    present = set(map(plain_name, layout.names))
    named += [str(x) for x in asked if x in optional and plain_name(x) in present]
    positions = {name: _position(table, name) for name in named}
    time = None if options.time in (None, "none") else _position(table, str(options.time))
    rows, order, timeline, time_columns = observations_of(layout, time, options)
    check_cells(rows, len(layout.names))
    if "*" in asked:
        taken = {*time_columns[:1], *positions.values()}
        for j, name in enumerate(layout.names):
            if j not in taken and any(row.cell(j) for row in rows):
                positions[name] = _position(table, name)
    positions = positions or _only_series(layout, time_columns)

    data: dict[str, np.ndarray | list[str | None]] = {}
    for name, column in positions.items():
        heading = layout.names[column]
        if name == str(column + 1) and layout.names.count(heading) == 1:
            name = heading
        cells = [row.cell(column) for row in rows]
        kind = layout.kinds[column]
        if kind == "date" or (kind == "text" and not any(map(is_number, cells))):
            data[name] = [None if is_missing(x) or x in options.na else unmarked(x) for x in cells]
            continue
        data[name] = values = _column_numbers(table, rows, column, options)
        if column not in time_columns and "none" not in options.na:
            _check_codes(heading, values, rows)
        if timeline is None:
            _check_sums(heading, values, rows)

    lines = np.array([row.line for row in rows])[next_present(order.rows)]
    frame = pd.DataFrame(data).reindex(order.rows).set_axis(pd.Index(lines, name="line"))
    shown = ", ".join(repr(layout.names[j]) for j in positions.values())
    frame.attrs["source"] = f"{shown} ({'; '.join(filter(None, [table.source, order.remark]))})"
    return FileContents(frame, timeline and timeline.taken(order.rows), order)


def _position(table: Located, name: str) -> int:
    layout = table.layout
    for same in (str.strip, plain_name):
        matches = [j for j, other in enumerate(layout.names) if same(other) == same(name)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            places = " and ".join(str(j + 1) for j in matches)
            raise ValueError(
                f"columns {places} are all named {name!r}; give the position in place of the name"
            )
    if name.isdecimal() and 1 <= int(name) <= len(layout.names):
        return int(name) - 1
    _check_names_are_placed(layout)
    message = f"no column {name!r}; the columns are: {', '.join(layout.names)}"
    if table.source in ("cp1252", "latin-1"):
        message += ". If their letters are wrong, set encoding="
    raise ValueError(message)


def _check_names_are_placed(layout: Layout) -> None:
    if names := layout.heading.unplaced:
        raise ValueError(
            f"the heading has {len(names)} name(s) and line {layout.body[0].line} has "
            f"{len(layout.names)} fields, so it is not clear which column is which; give a "
            "position with columns= or name a word beside the values with ignore="
        )


def _only_series(layout: Layout, time_columns: tuple[int, ...]) -> dict[str, int]:
    _check_names_are_placed(layout)
    series = [j for j, x in enumerate(layout.kinds) if x == "number" and j not in time_columns]
    if len(series) != 1:
        names = [layout.names[j] for j in series] or layout.names
        raise ValueError(f"choose a column with columns= from: {', '.join(names)}")
    return {layout.names[series[0]]: series[0]}


def _column_numbers(
    table: Located, rows: list[Row], column: int, options: ReadingOptions
) -> np.ndarray:
    name = table.layout.names[column]
    meanings = dict.fromkeys(options.na, "") | dict.fromkeys(options.zero, "0")
    written = [meanings.get(cell := row.cell(column), cell) for row in rows]
    cells = list(map(unmarked, written))
    if marked := [i for i, cell in enumerate(cells) if cell != written[i]]:
        warn(
            f"{len(marked)} value(s) in column {name!r} have a mark, as {written[marked[0]]!r} on "
            f"line {rows[marked[0]].line} does; see the file for what it means"
        )
    decimal = options.decimal or _decimal_mark(table, rows, column, cells)
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if (value := number(cell, decimal)) is not None:
            values[i] = value
        elif cell in _DASHES:
            raise ValueError(
                f"line {rows[i].line}: {cell!r} in column {name!r} could be zero or missing; pass "
                f'zero="{cell}" or na="{cell}"'
            )
        elif not is_missing(cell):
            raise ValueError(
                f"line {rows[i].line}: {cell[:60]!r} in column {name!r} is not a number with "
                f"decimal mark {decimal!r}; correct it, mark it missing with na= or name a word "
                "beside the number with ignore="
            )
    if len({cells[i].endswith("%") for i in np.flatnonzero(np.abs(values) > 0)}) > 1:
        raise ValueError(f"column {name!r} mixes percentages with plain numbers; use one form")
    values[np.isin(values, [x for x in map(either_number, options.na) if x is not None])] = np.nan
    return values


def _proven_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        if "." in cell or "," in cell:
            readable = [mark for mark in ".," if number(cell, mark) is not None]
            if len(readable) == 1:
                return readable[0]
    return None


def _decimal_mark(table: Located, rows: list[Row], column: int, cells: list[str]) -> str:
    if proven := _proven_mark(cells):
        return proven
    doubtful = next((i for i, x in enumerate(cells) if number(x, ".") != number(x, ",")), None)
    if doubtful is None:
        return "."
    others = {
        mark
        for j, kind in enumerate(table.layout.kinds)
        if kind == "number" and (mark := _proven_mark([row.cell(j) for row in rows]))
    }
    if len(others) == 1:
        return others.pop()
    # Whoever writes three decimals writes them for whole numbers too.
    has_whole = any(re.fullmatch(r"[-+]?[1-9]\d*", cell) for cell in cells)
    if "." in cells[doubtful] and not (others or has_whole or table.delimiter == ";"):
        return "."
    raise ValueError(
        f"line {rows[doubtful].line}: {cells[doubtful]!r} in column "
        f"{table.layout.names[column]!r} could hold decimals or thousands; say which mark is the "
        'decimal one with decimal="." or decimal=","'
    )


def _check_codes(name: str, values: np.ndarray, rows: list[Row]) -> None:
    """Refuse a number such as -99.99 that stands apart from the others."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    is_code = np.array([bool(_CODE.fullmatch(f"{x:.8g}")) for x in distinct], bool)
    if len(rest := distinct[~is_code]) < 2 or counts.sum() < 5:
        return
    reach = np.ptp(np.quantile(rest, [0.1, 0.9])) / 2
    is_far = (distinct < rest[0] - reach) | (distinct > rest[-1] + reach)
    # No negative measurement is commoner than every other by chance, and exactly a run of nines.
    is_piled = (distinct <= -9.9) & (counts > 2 * counts[~is_code].max())
    is_beyond = (distinct <= -99) & (distinct < rest[0])
    is_suspect = is_code & (is_far | is_piled | is_beyond)
    if len(distinct) > 4 and distinct[0] in (-1, -9) and distinct[1] >= 0:  # beside counts, say
        is_suspect[0] |= counts[0] > max(counts[(distinct >= 0) & (distinct <= 1)].sum(), 1)
    if is_suspect.any():
        codes = distinct[is_suspect]
        listed = ", ".join(f"{code:.15g}" for code in codes)
        raise ValueError(
            f"line {rows[np.argmax(values == codes[0])].line}: {codes[0]:.8g} in column {name!r} "
            f'looks like a code for missing values; pass na=[{listed}] if it is, or else na="none"'
        )


def _check_sums(name: str, values: np.ndarray, rows: list[Row]) -> None:
    """Refuse a value at the top that is the sum of the rest, or at the foot of those above it."""
    count = len(values)
    parts = {0: values[1:]} | {i: values[:i] for i in range(max(count - 3, 1), count)}
    for i, part in parts.items():
        terms = part[np.isfinite(part)]
        if np.count_nonzero(terms) < 4 or not np.isfinite(size := abs(values[i])):
            continue
        # It must be far larger than its terms, or else agree to more digits than chance allows.
        error = abs(terms.sum() - values[i])
        is_large = size > 2 * np.abs(terms).max() and error <= 2e-3 * size
        digits = len(f"{size:.12g}".replace(".", "").strip("0"))
        if is_large or (i == count - 1 and digits > 2 and error <= 1e-9 * size):
            raise ValueError(
                f"line {rows[i].line}: {values[i]:.12g} in column {name!r} is the sum of the other "
                f"values; leave it out with skip={rows[i].line}"
            )
