"""``jaxel.format_table``: text, CSV, JSON and LaTeX in which a user's words stay words."""

import datetime
import functools
import itertools
import json
import math
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxel._base.checks import one_of, warn, whole

if TYPE_CHECKING:
    import pandas as pd

_WIDTH = 100  # of the lines under a table of text
_ESTIMATES = ("value", "coverage", "mean", "estimate")  # whose error is the column "stderr"
# In the table of a study, the design comes first, and the results begin at one of these.
_RESULT = re.compile(r"value|coverage|mean|size|replications?|(size_adjusted_)?power|stderr")
_SETTINGS = ("level", "b", "c", "bandwidth", "null", "alternative", "truth")

# After the end of a row, LaTeX would read [ or * as an option of that.
_LATEX = {ord("|"): r"\textbar", ord("["): "{[}", ord("*"): "{*}"}


class Style(NamedTuple):
    """How a table is written. `format_table` describes the fields."""

    digits: int = 5
    decimals: int | None = None
    brackets: bool = False
    escape: bool = True
    booktabs: bool = False
    caption: str | None = None


def printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def _rounded(value: object, style: Style | None) -> str:
    """A cell as text. With no style it is a label, which keeps its digits unless they never end."""
    value = value.tolist() if getattr(value, "ndim", 0) else value  # type: ignore[attr-defined]
    if isinstance(value, list):
        return f"[{', '.join(_rounded(part, style) for part in value)}]"
    if value is None or type(value).__name__ == "NAType" or value != value:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if not isinstance(value, float):
        return printable(str(value))
    if style and style.decimals is not None:
        return f"{value:z.{style.decimals}f}"
    if value.is_integer() and abs(value) < 1e15:
        return f"{value:z.0f}"
    if style:
        return f"{value:.{style.digits}g}"
    return f"{value:.12g}" if f"{value:.12g}" == f"{value:.14g}" else f"{value:.6g}"


def _headings_of(table: "pd.DataFrame") -> list[tuple[str, ...]]:
    """The headings of each column, from the top level down."""
    names = [name if isinstance(name, tuple) else (name,) for name in table.columns]
    return [tuple(_rounded(part, None) for part in name) for name in names]


def _label_columns(table: "pd.DataFrame") -> set[int]:
    """The positions of the columns that say what a row is about: its index, settings and design."""
    names = list(table.columns)
    made = table.attrs.get("columns", ())
    labels = set(itertools.takewhile(lambda name: not _RESULT.fullmatch(str(name)), made))
    if "replication" in made:  # its other columns are a user's outputs, under any name
        settings: tuple[str, ...] = ()
    elif made or {"method", "level", "stderr", *_ESTIMATES} & set(names):
        settings = _SETTINGS
    else:
        settings = ()
    indexed = range(table.attrs.get("labels", 0))
    return {*indexed, *(j for j, name in enumerate(names) if name in labels or name in settings)}


def _error_columns(headings: list[tuple[str, ...]]) -> dict[int, int]:
    """For each column that has a standard error, the position of that."""
    pairs: dict[int, int] = {}
    for j, heading in enumerate(headings):
        for level, word in enumerate(heading):
            stems = _ESTIMATES if word == "stderr" else [word.removesuffix("_stderr")]
            owners = [(*heading[:level], stem, *heading[level + 1 :]) for stem in stems]
            if present := [owner for owner in owners if owner in headings and owner != heading]:
                pairs[headings.index(present[0])] = j
    return pairs


def _shortfalls(numbers: list[str]) -> list[str]:
    """The characters that each lacks on its right, for the decimal points to line up."""
    fractions = [
        re.sub(r"^[^.e]*", "", number) if number[-1:].isdigit() else "" for number in numbers
    ]
    longest = max(fractions, key=len, default="")
    return [re.sub(r"\d", "0", longest[len(fraction) :]) for fraction in fractions]


def _lined_up(
    table: "pd.DataFrame",
    style: Style,
    written: Callable[[object, Style | None], str],
    padding: Callable[[str], str],
    at_most: str,
) -> dict[int, list[str]]:
    """The cells of each column that is shown, by its position."""
    errors = _error_columns(_headings_of(table)) if style.brackets else {}
    labels = _label_columns(table)

    def column(j: int, form: str = "{}") -> list[str]:
        values = table.iloc[:, j]
        bounds = table.attrs.get("upper_bounds", {}).get(values.name, ())
        own = None if j in labels else style
        cells = [
            at_most + written(value, None) if bounds and value in bounds else written(value, own)
            for value in values.astype(object)
        ]
        gaps = _shortfalls(cells) if values.dtype.kind == "f" else [""] * len(cells)
        return [x and form.format(x) + padding(gap) for x, gap in zip(cells, gaps, strict=True)]

    columns = {j: column(j) for j in range(table.shape[1]) if j not in errors.values()}
    for j, error in errors.items():
        columns[j] = [*map(str.__add__, columns[j], column(error, " ({})"))]
    return {j: cells for j, cells in columns.items() if any(cells)}


def _text(table: "pd.DataFrame", style: Style) -> str:
    """A table of text. Settings that every row shares go under it, as do the notes."""
    import pandas as pd

    columns = _lined_up(table, style, _rounded, lambda gap: " " * len(gap), "<= ")
    headings = [_headings_of(table)[j] for j in columns]
    cells = pd.DataFrame(columns)
    if table.columns.nlevels > 1:
        cells.columns = pd.MultiIndex.from_tuples(headings)
        return cells.to_string(index=False) + "\n"
    cells.columns = [" ".join(heading) for heading in headings]
    below = []
    if "note" in cells:
        numbers = {note: f"[{i}]" for i, note in enumerate(filter(None, cells.note.unique()), 1)}
        for note, mark in numbers.items():
            below += textwrap.wrap(
                f"{mark} {note}", _WIDTH, subsequent_indent="    ", break_on_hyphens=False
            )
        cells["note"] = [numbers.get(note, "") for note in cells.note]
    kept = ("method", "k", "b", "c", "n", "value", "coverage", "stderr", "bound", "width", "note")
    shared = [name for name in cells if name not in kept and cells[name].nunique() == 1]
    if len(cells.columns) > 8 and shared and not table.attrs.get("labelled"):
        below = _filled([f"{name} = {cells[name].iloc[0]}" for name in shared]) + below
        cells = cells.drop(columns=shared)
    text = cells.to_string(index=False) + "\n"
    if below:
        text += "\n" + "\n".join(below) + "\n"
    return text


def _filled(settings: list[str]) -> list[str]:
    """Settings as lines of text, with as many on each as will fit."""
    lines = settings[:1]
    for setting in settings[1:]:
        if len(joined := f"{lines[-1]}; {setting}") <= _WIDTH:
            lines[-1] = joined
        else:
            lines.append(setting)
    return lines


def _flat(table: "pd.DataFrame") -> "pd.DataFrame":
    if table.columns.nlevels == 1:
        return table
    return table.set_axis([" ".join(filter(None, name)) for name in _headings_of(table)], axis=1)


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
    def finite(value: Any) -> object:
        value = value.tolist() if hasattr(value, "shape") else value
        if isinstance(value, list | tuple):
            return [finite(part) for part in value]
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(float(value))
        return value

    rows = [{name: finite(x) for name, x in row.items()} for row in _flat(table).to_dict("records")]
    return json.dumps(rows, indent=1, default=lambda other: _rounded(other, None) or None) + "\n"


@functools.cache
def _latex_encoder() -> Callable[[str], str]:
    from pylatexenc import latexencode

    return latexencode.UnicodeToLatexEncoder(
        conversion_rules=[
            latexencode.UnicodeToLatexConversionRule(latexencode.RULE_DICT, _LATEX),
            "defaults",
        ],
        replacement_latex_protection="braces-after-macro",
        unknown_char_warning=False,
    ).unicode_to_latex


def _latex(table: "pd.DataFrame", style: Style) -> str:
    import pandas as pd

    escaped = _latex_encoder() if style.escape else str

    def written(value: object, own: Style | None) -> str:
        if isinstance(value, float) and math.isinf(value):
            return r"$\infty$" if value > 0 else r"$-\infty$"
        return escaped(_rounded(value, own))

    columns = _lined_up(table, style, written, lambda x: x and rf"\phantom{{{x}}}", r"$\le$ ")
    headings = [tuple(map(escaped, _headings_of(table)[j])) for j in columns]
    cells = pd.DataFrame(columns)
    cells.columns = pd.MultiIndex.from_tuples(headings, names=[None] * table.columns.nlevels)
    rules = [
        {"selector": rule, "props": f":{rule if style.booktabs else 'hline'};"}
        for rule in ("toprule", "midrule", "bottomrule")
    ]
    if table.columns.nlevels == 1:
        cells.columns = cells.columns.get_level_values(0)
    return str(
        cells.style.hide()
        .set_table_styles(rules)
        .to_latex(
            column_format="".join(
                "r" if table.dtypes.iloc[j].kind in "fiu" else "l" for j in columns
            ),
            multicol_align="c",
            caption=style.caption and escaped(_rounded(style.caption, None)),
        )
    )


FORMATS = {"text": _text, "csv": _csv, "json": _json, "latex": _latex}


def format_table(
    table: Any,
    format: str = "text",
    digits: int = 5,
    *,
    decimals: int | None = None,
    brackets: bool = False,
    escape: bool = True,
    booktabs: bool = False,
    caption: str | None = None,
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
        Significant digits in text and LaTeX; the other formats keep all. Labels, such as a level
        or a parameter of a grid, are never rounded. Nor is a p-value that is only a bound, which is
        written as one.
    decimals : int, optional
        A fixed number of decimals in their place. Decimal points line up either way.
    brackets : bool
        In text and LaTeX, put each standard error in brackets beside its estimate.
    escape : bool
        In LaTeX, text stays text. With False it is LaTeX itself, as a heading ``$\\rho$`` is.
    booktabs : bool
        In LaTeX, draw the rules of that package.
    caption : str, optional
        In LaTeX, put the table in a ``table`` environment with this caption.

    Examples
    --------
    >>> import jaxel, pandas as pd
    >>> table = pd.DataFrame({"name": ["=A1"], "value": [float("inf")]})
    >>> print(jaxel.format_table(table, "csv"), end="")
    name,value
    '=A1,inf
    """
    decimals = None if decimals is None else whole("decimals", decimals, 0, 20)
    style = Style(digits, decimals, brackets, escape, booktabs, caption)
    if format != "latex" and (booktabs or caption or not escape):
        warn("escape, booktabs and caption are for LaTeX, and are not used")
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
    labelled.attrs = table.attrs | {"labelled": True, "labels": len(names)}
    return labelled
