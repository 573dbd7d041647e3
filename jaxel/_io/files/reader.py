"""``jaxel.read_table``."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxel._base.checks import one_of, several, warn, whole
from jaxel._io.times import TIME_NAME, frequency_of

from .archives import content_of
from .caveats import sentinel_doubt, time_doubt
from .layout import Layout
from .locate import locate_table
from .numbers import column_numbers
from .words import is_missing, is_number, plain_name

if TYPE_CHECKING:
    import pandas as pd


class IfPresent(str):
    """The name of a column that the file need not have."""


def read_table(
    file: str | os.PathLike,
    columns: str | Sequence[str] | None = None,
    *,
    na: Any = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    table: int | None = None,
    member: str | None = None,
) -> "pd.DataFrame":
    """Read columns of a text table, a workbook, a Stata or a Parquet file, as people save them.

    Titles, comments, units and footers are passed over. What is ambiguous is an error that names
    the option to settle it. Codes such as -99.99 and dates out of order draw a warning.

    Parameters
    ----------
    file : path
        Or "-" for standard input. It may be packed by gzip, bzip2, xz or zip. At most 256 MiB,
        unpacked.
    columns : str or sequence of str, optional
        Names, in any letter case, or positions from 1. By default, the only column of numbers that
        is not a time; "*" stands for all but the time.
    na : value or sequence
        Further marks of a missing value.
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

    Returns
    -------
    pandas.DataFrame
        The columns under the names asked for (a position takes its heading), indexed by line.
        Missing numbers are NaN, and a column of text stays text. ``attrs["source"]`` says what was
        read.

    Examples
    --------
    >>> import jaxel, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "prices.csv")
    ...     _ = file.write_text("Prices\\nYear;Price\\n2001;1.250,5\\n2002;1.310,0\\n")
    ...     jaxel.read_table(file, "price")["price"].tolist()
    [1250.5, 1310.0]
    """
    import pandas as pd

    wanted = [] if columns is None else several("columns", columns)
    na = [str(word).strip() for word in np.atleast_1d(np.asarray(na, object))]
    if decimal is not None:
        one_of("decimal", decimal, [".", ","])
    named = [str(name) for name in wanted if name != "*" and not isinstance(name, IfPresent)]
    where = delimiter, encoding, sheet, None if table is None else whole("table", table)
    layout, delimiter, source = locate_table(content_of(file, member), named, *where)
    time = _time_column(layout)
    present = set(map(plain_name, layout.names))
    named += [str(x) for x in wanted if isinstance(x, IfPresent) and plain_name(x) in present]
    positions = {name: _position(layout, name) for name in named}
    if "*" in wanted:
        others = [j for j in range(len(layout.names)) if j not in (time, *positions.values())]
        positions |= {
            layout.names[j]: _position(layout, layout.names[j])
            for j in others
            if any(layout.cells(j))
        }
    positions = positions or _only_series(layout, time)
    data: dict[str, Any] = {}
    caveats = [*layout.notes, None if time is None else time_doubt(layout, time)]
    for name, column in positions.items():
        cells = layout.cells(column)
        if name == str(column + 1) and layout.names.count(layout.names[column]) == 1:
            name = layout.names[column]
        if layout.kinds[column] == "number" or (
            layout.kinds[column] == "text" and any(map(is_number, cells))
        ):
            data[name] = column_numbers(layout, column, delimiter, decimal, na)
            caveats.append(sentinel_doubt(layout.names[column], data[name]))
            if "-" in cells and "-" not in na:
                caveats.append(
                    f"'-' in column {layout.names[column]!r} is read as missing; some agencies "
                    "mean 0 by it, and then you must replace it"
                )
        else:
            data[name] = [None if is_missing(cell) or cell in na else cell for cell in cells]
    for doubt in filter(None, caveats):
        warn(doubt)

    frame = pd.DataFrame(data, pd.Index([row.line for row in layout.body], name="line"))
    frame.attrs["source"] = (
        f"{', '.join(repr(layout.names[j]) for j in positions.values())} ({source})"
    )
    if time is not None:  # so that a message can name a row by its date
        frame.attrs["times"] = _Times(layout.cells(time))
    return frame


class _Times(tuple):
    """pandas copies ``attrs`` deeply at every step, which a million dates cannot afford."""

    def __deepcopy__(self, memo: Any) -> "_Times":
        return self


def _time_column(layout: Layout) -> int | None:
    dated = [j for j, kind in enumerate(layout.kinds) if kind == "date"]
    named = [
        j
        for j, name in enumerate(layout.names)
        if TIME_NAME.fullmatch(plain_name(name)) and layout.kinds[j] == "number"
    ]
    unnamed = (
        layout.names[0] == "column 1" and len(layout.names) > 1 and layout.kinds[0] == "number"
    )
    if (
        unnamed
        and len({frequency_of(cell) or i for i, cell in enumerate(layout.cells(0)[:50])}) == 1
    ):
        named.append(0)  # years or months, as an index
    return next(iter(dated + named), None)


def _position(layout: Layout, name: str) -> int:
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
    if layout.unplaced:
        raise ValueError(
            f"the heading has {len(layout.unplaced)} name(s) and the rows have {len(layout.names)} "
            f"fields, so it is not clear which is {name!r}; give its position, "
            "or complete the heading"
        )
    raise ValueError(f"no column {name!r}; the columns are: {', '.join(layout.names)}")


def _only_series(layout: Layout, time: int | None) -> dict[str, int]:
    numeric = [j for j, kind in enumerate(layout.kinds) if kind == "number"]
    if len(series := [j for j in numeric if j != time] or numeric) > 1:
        raise ValueError(
            f"choose a column with --column: {', '.join(layout.names[j] for j in series)}"
        )
    return {layout.names[series[0]]: series[0]}
