"""From a file to rows of cells: text, a workbook, Stata or Parquet, packed or not."""

import contextlib
import csv
import datetime
import io
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple

from .options import ReadingOptions
from .words import plain_name

WHITESPACE, SINGLE = " ", "\x1f"
COMMENT = re.compile(r'\s*"?(#(?!N/A|VALUE!|DIV/0!|NUM!|REF!|NAME\?|NULL!|##+\s*$)|//|%(?=\s))')

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]

MAX_FILE_BYTES = 2**28
ZIP = b"PK\x03\x04"
_NOT_DATA = re.compile(r"(^|/)(__MACOSX/|\.|read_?me|licen[cs]e)|/$|\.(pdf|html?|md|docx?)$", re.I)

_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


class Row(NamedTuple):
    """The cells of one line of a file. A blank line has none."""

    line: int
    cells: list[str]
    comment: bool = False
    text: str = ""  # kept for whitespace tables, whose headings go by position
    holds_values: bool = True

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def __str__(self) -> str:
        return f"line {self.line} ({' '.join(filter(None, self.cells))[:60]!r})"


def decoded(content: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and its encoding."""
    from charset_normalizer import from_bytes

    if content.startswith(b"%PDF") or content[257:262] == b"ustar":
        raise ValueError("the file is a PDF or a tar archive; give its table as CSV")
    allowed = [encoding] if encoding else _ENCODINGS
    match = from_bytes(content, cp_isolation=allowed, threshold=float("inf")).best()
    if match is None or "\0" in (text := str(match).replace("\ufeff", "").rstrip("\x1a\0")):
        raise ValueError(
            f"the file is not text in {encoding or 'a usual encoding'}, or holds a NUL; give CSV, "
            "TSV or xlsx, or set encoding="
        )
    return text, match.encoding.replace("_", "-")


def split_lines(text: str) -> tuple[list[str], str | None]:
    """Return the lines, and the delimiter if the first line declares one, as Excel's does."""
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        return ["", *lines[1:]], declared[1]
    return lines, None


def likely_delimiters(lines: list[str]) -> list[str]:
    """The delimiters to try.

    A tab, semicolon or bar on most lines is decisive. A comma or a space can be inside a number.
    """
    numeric = [
        re.sub(r'"[^"]*"', "", line)
        for line in lines
        if re.search(r"\d", line) and not COMMENT.match(line)
    ]
    common = [
        mark
        for mark in ";|\t,"
        if 2 * sum(mark in line.strip(" ") for line in numeric) > len(numeric)
    ]
    if common and common[0] != ",":
        return [common[0], WHITESPACE] if common[0] == "\t" else common[:1]
    return [*common, SINGLE, WHITESPACE]


def text_rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    def uncommented(line: str) -> str:
        """The line with spaces for its comment mark, and for any quotes inside a comment."""
        if comment := COMMENT.match(line):
            line = " " * comment.end() + line[comment.end() :].replace('"', " ")
        return line.replace("\t", " ").rstrip() if delimiter == WHITESPACE else line.rstrip(" ")

    texts = list(map(uncommented, lines))
    reader = csv.reader((x + "\n" for x in texts), delimiter=delimiter, skipinitialspace=True)
    start = 0
    try:
        for cells in reader:
            if "\n" in "".join(cells) and "".join(texts[start : reader.line_num]).count('"') % 2:
                raise csv.Error("a quote is never closed")
            is_comment = bool(COMMENT.match(lines[start]))
            text = texts[start] if delimiter == WHITESPACE else ""
            yield Row(start + 1, [cell.strip() for cell in cells], is_comment, text)
            start = reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {start + 1} cannot be split into cells: {error}") from None


def rows_to_read(rows: Iterable[Row], options: ReadingOptions) -> list[Row]:
    """The rows but for those that the user skips, and without the words that they ignore."""
    kept = [row for row in rows if options.reads(row.line)]
    if not options.ignore:
        return kept
    words = "|".join(map(re.escape, options.ignore))
    beside = re.compile(rf"(?<=\d)\s*({words})$|^({words})\s*(?=[-+]?[\d.])")
    return [
        row._replace(
            cells=[beside.sub("", x) for x in row.cells if not (row.text and x in options.ignore)]
        )
        for row in kept
    ]


def _check_size(size: float, limit: int = MAX_FILE_BYTES) -> None:
    if size > limit:
        raise ValueError(
            f"the file is, or unpacks to, over the limit of {limit >> 20} MiB; keep only the "
            "columns in use"
        )


def content_of(file: str | os.PathLike, member: str | None) -> bytes:
    """The bytes of a file, unpacked. It may be a pipe, or "-" for standard input."""
    from xopen import xopen

    try:
        if file == "-":
            content = sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
        else:
            _check_size(os.stat(file).st_size)
            with open(file, "rb") as stream:
                content = stream.read(os.stat(file).st_size or MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {file}: {error.strerror}; check the path") from None
    _check_size(len(content))
    try:
        content = _whole(xopen(io.BytesIO(_from_zip(content, member)), "rb", threads=0))
    except ValueError:
        raise
    except Exception as error:  # each format has errors of its own
        raise ValueError(
            f"the file is not a readable archive or workbook ({error}); download it again"
        ) from None
    if not content.strip():
        raise ValueError("the file is empty")
    return content


def _whole(stream: IO[bytes]) -> bytes:
    """All of a packed stream. It states no size, so it is measured before any of it is kept."""
    with stream:
        stream.seek(MAX_FILE_BYTES)
        _check_size(MAX_FILE_BYTES + len(stream.read(1)))
        stream.seek(0)
        return stream.read()


def _from_zip(content: bytes, member: str | None) -> bytes:
    if not content.startswith(ZIP):
        if member is not None:
            raise ValueError("member= is for zip archives, and this file is not one")
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        if {"[Content_Types].xml", "mimetype"} & set(names):  # a workbook
            return content
        if member is None:
            chosen = [name for name in names if not _NOT_DATA.search(name)]
        else:
            chosen = [
                n for n in names if plain_name(member) in map(plain_name, (n, n.split("/")[-1]))
            ]
        if len(chosen) != 1:
            raise ValueError(
                f"choose a file in the archive with member= from: {', '.join(chosen or names)}"
            )
        _check_size(archive.getinfo(chosen[0]).file_size)
        with archive.open(chosen[0]) as stream:
            return stream.read(MAX_FILE_BYTES)


@contextlib.contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about labels, which are not read
            yield
    except ImportError as error:
        raise ValueError(f"to read {kind}, pip install {error.name}") from None
    except Exception as error:  # a damaged file fails in many ways
        raise ValueError(f"the file cannot be read as {kind} ({error}); save it as CSV") from None


def workbook_sheets(content: bytes) -> dict[str, list[Row]] | None:
    """The rows of each sheet; None if the file is no workbook."""
    if not content.startswith((ZIP, _OLD_EXCEL)):
        return None
    from python_calamine import CalamineWorkbook

    sheets = {}
    cells = 0
    with _reading("a workbook"):
        if content.startswith(ZIP):
            members = zipfile.ZipFile(io.BytesIO(content)).infolist()
            _check_size(sum(member.file_size for member in members), 2 * MAX_FILE_BYTES)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for title in book.sheet_names:
            sheet = book.get_sheet_by_name(title)
            bottom, right = sheet.end or (0, 0)
            cells += (bottom + 1) * (right + 1)  # empty cells count too
            _check_size(8 * cells)
            texts = ([_text(x) for x in row] for row in sheet.to_python(skip_empty_area=False))
            sheets[title] = [
                Row(i, row, bool(COMMENT.match(row[0]))) for i, row in enumerate(texts, 1)
            ]
    return sheets


class TypedTable(NamedTuple):
    """The table of a format that states its own columns."""

    format: str
    names: list[str]
    body: list[Row]


def typed_table(content: bytes) -> TypedTable | None:
    """The table of a Parquet or a Stata file; None for any other."""
    import pandas as pd

    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        with _reading(kind := "Parquet"):
            from pyarrow import parquet

            facts = parquet.read_metadata(io.BytesIO(content))
            stated = sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
            _check_size(max(stated, 8 * facts.num_rows * facts.num_columns))
            frame = pd.read_parquet(io.BytesIO(content))
    elif _STATA.match(content):
        with _reading(kind := "Stata"):
            frame = pd.read_stata(io.BytesIO(content))
    else:
        return None
    frame = frame.reset_index(drop=frame.index.dtype.kind in "iu" and not frame.index.name)
    values = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    body = [Row(i, [_text(cell) for cell in row]) for i, row in enumerate(values, 1)]
    return TypedTable(kind, [str(name) for name in frame.columns], body)


def _text(cell: object) -> str:
    if isinstance(cell, bool) or (isinstance(cell, float) and cell.is_integer()):
        return str(int(cell))
    if isinstance(cell, float):  # 1.234 gains a zero, so that it cannot be taken for thousands
        return re.sub(r"(\.\d{3})$", r"\g<1>0", str(float(cell)))
    if isinstance(cell, datetime.date):
        return cell.isoformat().removesuffix("T00:00:00")
    return "" if cell is None else str(cell).strip()
