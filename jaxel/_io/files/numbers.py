"""From a column of cells to numbers."""

from collections.abc import Sequence

import numpy as np

from jaxel._base.checks import warn

from .layout import Layout
from .words import is_missing, number, unmarked


def _proven_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        if "." in cell or "," in cell:
            readable = [mark for mark in ".," if number(cell, mark) is not None]
            if len(readable) == 1:
                return readable[0]
    return None


def _decimal_mark(layout: Layout, column: int, cells: list[str], delimiter: str) -> str:
    if proven := _proven_mark(cells):
        return proven
    doubtful = next((cell for cell in cells if number(cell, ".") != number(cell, ",")), None)
    if doubtful is None:
        return "."
    others = {
        mark
        for j, kind in enumerate(layout.kinds)
        if kind == "number" and (mark := _proven_mark(layout.cells(j)))
    }
    if len(others) == 1:
        return others.pop()
    if not others and "." in doubtful and delimiter != ";":
        return "."
    raise ValueError(
        f"{doubtful!r} in column {layout.names[column]!r} could hold decimals or thousands; say "
        "which mark is the decimal one with --decimal . or --decimal ,"
    )


def column_numbers(
    layout: Layout, column: int, delimiter: str, decimal: str | None, na: Sequence[str]
) -> np.ndarray:
    cells = ["" if cell in na else cell for cell in layout.cells(column)]
    marked = [i for i, cell in enumerate(cells) if cell[-1:] in "*#†" and unmarked(cell) != cell]
    if marked:
        warn(
            f"{len(marked)} value(s) in column {layout.names[column]!r} have a mark, as "
            f"{cells[marked[0]]!r} on line {layout.body[marked[0]].line} does, and are read as "
            "plain numbers; see the file for what the mark means"
        )
        cells = list(map(unmarked, cells))
    decimal = decimal or _decimal_mark(layout, column, cells, delimiter)
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if (value := number(cell, decimal)) is not None:
            values[i] = value
        elif not is_missing(cell):
            raise ValueError(
                f"line {layout.body[i].line}: {cell[:60]!r} in column {layout.names[column]!r} is "
                f"not a number with decimal mark {decimal!r}; correct it, or mark it missing "
                "with --na"
            )
    nonzero = np.flatnonzero(np.abs(values) > 0)
    if len({cells[i].endswith("%") for i in nonzero}) > 1:
        raise ValueError(
            f"column {layout.names[column]!r} mixes percentages with plain numbers; use one form"
        )
    codes = [
        code
        for word in na
        if (code := number(word, ".")) is not None or (code := number(word, ",")) is not None
    ]
    values[np.isin(values, codes)] = np.nan
    return values
