"""From bytes to text."""

import codecs
from collections.abc import Sequence

from .words import plain_name

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def decode(content: bytes, encoding: str | None, wanted: Sequence[str]) -> tuple[str, str]:
    """Return the text and its encoding."""
    if content.startswith(b"%PDF"):
        raise ValueError("the file is a PDF; save its table as CSV")
    encoding = encoding or _marked(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try utf-8, cp1252 or utf-16") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"the file is not valid {encoding} at byte {error.start}; set --encoding"
            ) from None
        text, encoding = _legacy(content, wanted)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("the file is not text; give CSV, TSV or xlsx, or set --encoding")
    return text, encoding or "utf-8"


def _marked(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    if head.count(0) > len(head) / 4:  # UTF-16 without its mark
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _legacy(content: bytes, wanted: Sequence[str]) -> tuple[str, str]:
    """Code pages agree on digits, so the right one is the one that spells the wanted names."""
    from charset_normalizer import from_bytes

    detected = [match.encoding for match in from_bytes(content[:65536])]
    readings: list[tuple[str, str]] = []
    for encoding in [
        "cp1252",
        "utf-8",
        *detected,
        "mac_roman",
        "cp850",
        "cp1250",
        "cp1251",
        "latin-1",
    ]:
        try:
            # UTF-8 with a stray byte: a number that it spoils is reported later, by line.
            text = content.decode(encoding, "replace" if encoding == "utf-8" else "strict")
        except UnicodeDecodeError:
            continue
        if all(plain_name(name) in plain_name(text[:65536]) for name in wanted):
            return text, encoding
        readings = readings or [(text, encoding)]
    return readings[0]
