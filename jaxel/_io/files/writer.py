"""``jaxel.format_table``: text, CSV, JSON and LaTeX in which a user's words stay words."""

import datetime
import json
import math
import re
from typing import TYPE_CHECKING, Any

from jaxel._base.checks import one_of

if TYPE_CHECKING:
    import pandas as pd

_LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "&%$#_{}"}
    | {mark: "{" + mark + "}" for mark in "[]*"}  # after \\ these would be read as its options
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "χ": r"$\chi$",
        "θ": r"$\theta$",
    }
)


def printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def _rounded(value: object, digits: int) -> str:
    if value is None or type(value).__name__ == "NAType" or value != value:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.{digits}g}"
    return printable(str(value))


def _text(table: "pd.DataFrame", digits: int) -> str:
    """Settings that every row shares go under the table, as do the notes."""
    cells = table.astype(object).map(lambda value: _rounded(value, digits))
    cells = cells.loc[:, (cells != "").any()].rename(columns=lambda name: printable(str(name)))
    below = []
    if "note" in cells:
        numbers = {note: f"[{i}]" for i, note in enumerate(filter(None, cells.note.unique()), 1)}
        below = [f"{mark} {note}" for note, mark in numbers.items()]
        cells["note"] = [numbers.get(note, "") for note in cells.note]
    kept = ("method", "k", "b", "c", "n", "value", "coverage", "stderr", "bound", "width", "note")
    shared = [name for name in cells if name not in kept and cells[name].nunique() == 1]
    if len(cells.columns) > 8 and shared and not table.attrs.get("labelled"):
        below.insert(0, "; ".join(f"{name} = {cells[name].iloc[0]}" for name in shared))
        cells = cells.drop(columns=shared)
    return "\n".join([cells.to_string(index=False), *([""] if below else []), *below]) + "\n"


def _csv(table: "pd.DataFrame", digits: int) -> str:
    def inert(value: Any) -> Any:  # a spreadsheet would run such a cell as a formula
        risky = isinstance(value, str) and re.match(r"\s*[-=+@]|[\t\r]", value)
        return "'" + value if risky else value

    return str(
        table.astype(object)
        .map(inert)
        .rename(columns=inert)
        .to_csv(index=False, lineterminator="\n")
    )


def _json(table: "pd.DataFrame", digits: int) -> str:
    def plain(value: object) -> Any:
        if isinstance(value, list | tuple):
            return [plain(part) for part in value]
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(float(value))
        if value is None or isinstance(value, str | int | float):
            return value
        return _rounded(value, digits) or None  # a date, say

    rows = [{name: plain(value) for name, value in row.items()} for row in table.to_dict("records")]
    return json.dumps(rows, indent=1, allow_nan=False) + "\n"


def _latex(table: "pd.DataFrame", digits: int) -> str:
    def cell(value: object) -> str:
        if isinstance(value, float) and math.isinf(value):
            return r"$\infty$" if value > 0 else r"$-\infty$"
        return _rounded(value, digits).translate(_LATEX)

    table = table.dropna(axis=1, how="all")
    head, *body = (
        " & ".join(map(cell, row)) + r" \\"
        for row in [table.columns, *table.itertuples(index=False)]
    )
    alignment = "".join("r" if dtype.kind in "fiu" else "l" for dtype in table.dtypes)
    return "\n".join(
        [
            rf"\begin{{tabular}}{{{alignment}}}",
            r"\hline",
            head,
            r"\hline",
            *body,
            r"\hline",
            "\\end{tabular}\n",
        ]
    )


FORMATS = {"text": _text, "csv": _csv, "json": _json, "latex": _latex}


def format_table(table: "pd.DataFrame", format: str = "text", digits: int = 5) -> str:
    """Write a table as the command line does.

    Parameters
    ----------
    table : pandas.DataFrame
        The index is written only if jaxel made it, as `compare`, `rolling` and ``to_frame`` do.
    format : {"text", "csv", "json", "latex"}
        JSON is a list of rows, with "inf" for infinity and null for NaN. CSV puts an apostrophe
        before text that a spreadsheet would run as a formula.
    digits : int
        Significant digits in text and LaTeX; the other formats keep all.

    Examples
    --------
    >>> import jaxel, pandas as pd
    >>> table = pd.DataFrame({"name": ["=A1"], "value": [float("inf")]})
    >>> print(jaxel.format_table(table, "csv"), end="")
    name,value
    '=A1,inf
    """
    if table.attrs.get("labelled"):
        table = table.reset_index(names=table.index.name or "period")
    return FORMATS[one_of("format", format, FORMATS)](table, digits)
