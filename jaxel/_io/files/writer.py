"""``jaxel.format_table``: text, CSV, JSON and LaTeX in which a user's words stay words."""

import itertools
import json
import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from jaxel._base.checks import one_of, warn, whole

from .rounding import Style, error_columns, headings_of, rounded, shortfalls

if TYPE_CHECKING:
    import pandas as pd

_GREEK = {
    letter: unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
}
_SYMBOLS = {"≤": "le", "≥": "ge", "×": "times", "±": "pm", "∞": "infty", "√": "surd", "∪": "cup"}
_LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "&%$#_{}"}
    | {mark: "{" + mark + "}" for mark in "[]*"}  # after \\ these would be read as its options
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "−": "$-$"}
    | {x: f"$\\{name.title() if x.isupper() else name.lower()}$" for x, name in _GREEK.items()}
    | {mark: f"$\\{name}$" for mark, name in _SYMBOLS.items()}
)


def _lined_up(
    table: "pd.DataFrame",
    style: Style,
    escaped: Callable[[object, Style], str],
    padding: Callable[[str], str],
) -> dict[int, list[str]]:
    """The cells of each column that is shown, by its position."""
    errors = error_columns(headings_of(table)) if style.brackets else {}

    def column(j: int, form: str = "{}") -> list[str]:
        values = table.iloc[:, j]
        own = style._replace(decimals=None) if j < table.attrs.get("labels", 0) else style
        cells = [escaped(value, own) for value in values.astype(object)]
        gaps = shortfalls(cells) if values.dtype.kind == "f" else [""] * len(cells)
        return [x and form.format(x) + padding(gap) for x, gap in zip(cells, gaps, strict=True)]

    columns = {j: column(j) for j in range(table.shape[1]) if j not in errors.values()}
    for j, error in errors.items():
        columns[j] = [*map(str.__add__, columns[j], column(error, " ({})"))]
    return {j: cells for j, cells in columns.items() if any(cells)}


def _text(table: "pd.DataFrame", style: Style) -> str:
    """Settings that every row shares go under the table, as do the notes."""
    import pandas as pd

    columns = _lined_up(table, style, rounded, lambda gap: " " * len(gap))
    headings = [headings_of(table)[j] for j in columns]
    cells = pd.DataFrame(columns)
    if table.columns.nlevels > 1:
        return (
            cells.set_axis(pd.MultiIndex.from_tuples(headings), axis=1).to_string(index=False)
            + "\n"
        )
    cells.columns = [" ".join(heading) for heading in headings]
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


def _flat(table: "pd.DataFrame") -> "pd.DataFrame":
    if table.columns.nlevels == 1:
        return table
    return table.set_axis([" ".join(filter(None, name)) for name in headings_of(table)], axis=1)


def _csv(table: "pd.DataFrame", style: Style) -> str:
    def inert(value: Any) -> Any:  # a spreadsheet would run such a cell as a formula
        value = value.tolist() if getattr(value, "ndim", 0) else value
        risky = isinstance(value, str) and re.match(r"\s*[-=+@]|[\t\r]", value)
        return "'" + value if risky else value

    return str(
        _flat(table)
        .astype(object)
        .map(inert)
        .rename(columns=inert)
        .to_csv(index=False, lineterminator="\n")
    )


def _json(table: "pd.DataFrame", style: Style) -> str:
    def plain(value: object) -> Any:
        value = value.tolist() if hasattr(value, "shape") else value  # type: ignore[attr-defined]
        if isinstance(value, list | tuple):
            return [plain(part) for part in value]
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(float(value))
        if value is None or isinstance(value, str | int | float):
            return value
        return rounded(value, style) or None  # a date, say

    rows = [
        {name: plain(value) for name, value in row.items()}
        for row in _flat(table).to_dict("records")
    ]
    return json.dumps(rows, indent=1, allow_nan=False) + "\n"


def _escaped(value: object, style: Style) -> str:
    if isinstance(value, float) and math.isinf(value):
        return r"$\infty$" if value > 0 else r"$-\infty$"
    return rounded(value, style).translate(_LATEX)


def _latex(table: "pd.DataFrame", style: Style) -> str:
    columns = _lined_up(table, style, _escaped, lambda gap: gap and rf"\phantom{{{gap}}}")
    headings = [headings_of(table)[j] for j in columns]

    def heading(level: int) -> list[str]:
        """A name that several columns share is set once, across them."""
        is_last = level == table.columns.nlevels - 1
        cells = []
        for path, run in itertools.groupby(name[: level + 1] for name in headings):
            width = len(list(run))
            text = path[-1].translate(_LATEX)
            spans = width > 1 and not is_last
            cells += [rf"\multicolumn{{{width}}}{{c}}{{{text}}}"] if spans else [text] * width
        return cells

    def lines(rows: Any) -> list[str]:
        return [" & ".join(row) + r" \\" for row in rows]

    alignment = "".join("r" if table.dtypes.iloc[j].kind in "fiu" else "l" for j in columns)
    return "\n".join(
        [
            rf"\begin{{tabular}}{{{alignment}}}",
            r"\hline",
            *lines(map(heading, range(table.columns.nlevels))),
            r"\hline",
            *lines(zip(*columns.values(), strict=True)),
            r"\hline",
            "\\end{tabular}\n",
        ]
    )


FORMATS = {"text": _text, "csv": _csv, "json": _json, "latex": _latex}


def format_table(
    table: Any,
    format: str = "text",
    digits: int = 5,
    *,
    decimals: int | None = None,
    brackets: bool = False,
) -> str:
    """Write a table as the command line does.

    Parameters
    ----------
    table : pandas.DataFrame, Series, or any result of jaxel
        Its index is written unless that only counts rows. Headings may have several levels.
    format : {"text", "csv", "json", "latex"}
        JSON is a list of rows, with "inf" for infinity and null for NaN. CSV puts an apostrophe
        before text that a spreadsheet would run as a formula.
    digits : int
        Significant digits in text and LaTeX; the other formats keep all.
    decimals : int, optional
        A fixed number of decimals in their place. Decimal points line up either way.
    brackets : bool
        In text and LaTeX, put each standard error in brackets beside its estimate.

    Examples
    --------
    >>> import jaxel, pandas as pd
    >>> table = pd.DataFrame({"name": ["=A1"], "value": [float("inf")]})
    >>> print(jaxel.format_table(table, "csv"), end="")
    name,value
    '=A1,inf
    """
    style = Style(
        digits, None if decimals is None else whole("decimals", decimals, 0, 20), brackets
    )
    if one_of("format", format, FORMATS) in ("csv", "json") and (brackets or decimals is not None):
        warn(f"{format} keeps every digit and column; decimals and brackets are for text and LaTeX")
    elif decimals is not None and digits != Style().digits:
        warn("decimals takes the place of digits; give one of them")
    return FORMATS[format](_with_labels(_as_frame(table)), style)


def _as_frame(table: Any) -> "pd.DataFrame":
    import pandas as pd

    if isinstance(table, pd.Series):
        frame = table.to_frame("value" if table.name is None else table.name)
        frame.attrs = dict(table.attrs)
        return frame
    if isinstance(table, Mapping) and table and all(hasattr(x, "to_frame") for x in table.values()):
        return pd.concat({name: _as_frame(x) for name, x in table.items()}, names=["name"])
    frame = table.to_frame() if hasattr(type(table), "to_frame") else table
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"give a pandas DataFrame or a result of jaxel, got {type(table).__name__}")
    return frame


def _counts_rows(table: "pd.DataFrame") -> bool:
    """Whether the index holds only row numbers: of this table, or of the result that it is from."""
    index = table.index
    if index.dtype.kind not in "iu" or index.name not in (None, "line"):
        return False
    rows = table.attrs.get("rows", index.nunique())
    return index.name == "line" or bool(((index >= 0) & (index < rows)).all())


def _with_labels(table: "pd.DataFrame") -> "pd.DataFrame":
    """The index as the first columns, if it means something."""
    index = table.index
    is_own = bool(table.attrs.get("labelled"))
    if _counts_rows(table) and not is_own:
        return table
    names = [name or ("period" if is_own else "") for name in index.names]
    labelled = table.reset_index(names=names, allow_duplicates=True)
    labelled.attrs = {"labelled": True, "labels": len(names)}
    return labelled
