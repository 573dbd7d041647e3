"""What the text of one cell can mean."""

import re
import unicodedata

from jaxel._io.times import is_date

_MISSING = re.compile(
    r"|[.…*?:_/\-–—]+|#?n[/.]?a\.?|nan|null|none|missing|#(value|div/0|num|ref)!", re.IGNORECASE
)
_UNIT = re.compile(r"\A[$€£¥]\s*|\s*[$€£¥%]\Z|(?<=\A[-+])[$€£¥]")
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


def unmarked(cell: str) -> str:
    """Without the star or the like that follows a number which is an estimate."""
    return re.sub(r"(?<=\d)[*#†]\Z", "", cell)


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)
