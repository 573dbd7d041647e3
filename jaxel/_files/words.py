"""What the text of one cell can mean."""

import re
import unicodedata

from jaxel._data import is_date

_MISSING = re.compile(
    r"|[.…*?:_/\-–—]+|#?n[/.]?a\.?|nan|null|none|missing|#(value|div/0|num|ref|null)!",
    re.IGNORECASE,
)
_UNIT = re.compile(r"\A[$€£¥]\s*|\s*[$€£¥%]\Z|(?<=\A[-+])[$€£¥]")
_MARK = re.compile(
    r"(?<=\d)([*#†]| ?\([per]\)| ?\(?(prov(\.|isional)|prelim(\.|inary)|estimated|revised)\)?)\Z",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(
    r"([<>~≈] ?|(ca?\.?|about) |[^\W\d]{1,9}\.? ?(?=-?\d+[.,]\d))?"  # "Site 12" is a label
    r"[-+]?\d[\d.,]*( ?([^\W\d]|[°(\[])\S{0,11})?"
)
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '’](?=\d{3}(\D|\Z))")


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(
        rf"[-+]?(?:(?:{grouped}|\d+)(?:{decimal}\d*)?|{decimal}\d+)(?:[eEdD][-+]?\d+)?", re.ASCII
    )


_GRAMMARS = {".": _grammar(r"\.", ","), ",": _grammar(",", r"\.")}


def plain_name(name: str) -> str:
    """A name without the differences that people do not mean: case, spacing, composed accents."""
    # In an ASCII locale, the accents of a command-line argument arrive as escaped bytes.
    name = name.encode(errors="surrogateescape").decode(errors="replace")
    return " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").casefold().split())


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def number(cell: str, decimal: str) -> float | None:
    """Read a cell with the given decimal mark, or return None."""
    if not _GRAMMARS[decimal].fullmatch(cell):
        cell = (
            unicodedata.normalize("NFKC", cell)
            .replace("−", "-")
            .replace("–", "-")
            .removeprefix("'")
        )
        if cell.lower().lstrip("+-") in ("inf", "infinity"):
            return float(cell)
        if cell[:1] + cell[-1:] == "()" or cell.endswith("-"):  # an accountant's minus
            cell = "-" + cell.strip("()").removesuffix("-")
        cell = _SPACED_THOUSANDS.sub("", _UNIT.sub("", cell))
        if not _GRAMMARS[decimal].fullmatch(cell):
            return None
    cell = cell.replace(",", "") if decimal == "." else cell.replace(".", "").replace(",", ".")
    return float(cell.lower().replace("d", "e"))


def either_number(cell: str) -> float | None:
    """With a point for the decimal mark if it can be so read, and else with a comma."""
    value = number(cell, ".")
    return number(cell, ",") if value is None else value


def unmarked(cell: str) -> str:
    """Without a star or a remark that says that the value is provisional."""
    return cell if cell[-1:].isdigit() else _MARK.sub("", cell)


def is_remark(cell: str) -> bool:
    return not unmarked("0" + cell).strip("0")


def has_unit(cell: str) -> bool:
    """Whether it is a number with a short word before or after it."""
    return _WITH_UNIT.fullmatch(cell) is not None and not is_value(cell)


def is_number(cell: str) -> bool:
    return either_number(cell) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)
