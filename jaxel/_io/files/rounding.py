"""The cells of a table as text: rounded, with standard errors beside them, and lined up."""

import datetime
import re
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

_ESTIMATES = ("value", "coverage", "mean", "estimate")  # whose error is the column "stderr"


class Style(NamedTuple):
    """How the numbers of a table are written."""

    digits: int = 5
    decimals: int | None = None
    brackets: bool = False


def printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def rounded(value: object, style: Style) -> str:
    value = value.tolist() if getattr(value, "ndim", 0) else value  # type: ignore[attr-defined]
    if isinstance(value, list):
        return f"[{', '.join(rounded(part, style) for part in value)}]"
    if value is None or type(value).__name__ == "NAType" or value != value:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if not isinstance(value, float):
        return printable(str(value))
    if style.decimals is not None:
        return f"{value:.{style.decimals}f}"
    is_whole = value.is_integer() and abs(value) < 1e15
    return f"{value:.0f}" if is_whole else f"{value:.{style.digits}g}"


def headings_of(table: "pd.DataFrame") -> list[tuple[str, ...]]:
    """Of each column, from the top level down."""
    names = [name if isinstance(name, tuple) else (name,) for name in table.columns]
    return [tuple(rounded(part, Style(12)) for part in name) for name in names]


def error_columns(headings: list[tuple[str, ...]]) -> dict[int, int]:
    """For each column that has a standard error, the position of that."""
    pairs: dict[int, int] = {}
    for j, heading in enumerate(headings):
        for level, word in enumerate(heading):
            stems = _ESTIMATES if word == "stderr" else [word.removesuffix("_stderr")]
            owners = [(*heading[:level], stem, *heading[level + 1 :]) for stem in stems]
            if present := [owner for owner in owners if owner in headings and owner != heading]:
                pairs[headings.index(present[0])] = j
    return pairs


def shortfalls(numbers: list[str]) -> list[str]:
    """The characters that each lacks on its right, for the decimal points to line up."""
    fractions = [
        re.sub(r"^[^.e]*", "", number) if number[-1:].isdigit() else "" for number in numbers
    ]
    longest = max(fractions, key=len, default="")
    return [re.sub(r"\d", "0", longest[len(fraction) :]) for fraction in fractions]
