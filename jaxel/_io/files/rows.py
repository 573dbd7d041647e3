"""From text to rows of cells."""

import csv
import re
from typing import NamedTuple

WHITESPACE, SINGLE = " ", "\x1f"

COMMENT = re.compile(r'\s*"?(#(?!N/A|VALUE!|DIV/0!|NUM!|REF!)|//|%(?=\s))')
_WORD = re.compile(r'"[^"]*"|[^ \t]+')


class Row(NamedTuple):
    """The cells of one line of a file."""

    line: int
    cells: list[str]
    comment: bool = False
    text: str = ""  # kept for whitespace tables, whose headings go by position


def split_lines(text: str) -> tuple[list[str], str | None]:
    """Return the lines, and the delimiter if the first line declares one, as Excel's does."""
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        return ["", *lines[1:]], declared[1]
    return lines, None


def likely_delimiters(lines: list[str]) -> list[str]:
    """A tab, semicolon or bar on most lines is decisive. A comma or a space can be in a number."""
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


def word_spans(text: str) -> list[tuple[int, int]]:
    return [match.span() for match in _WORD.finditer(text)]


def text_rows(lines: list[str], delimiter: str) -> list[Row]:
    rows = []
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        if comment := COMMENT.match(line):
            line = " " * comment.end() + line[comment.end() :]
        if delimiter == WHITESPACE:
            rows.append(
                Row(number, [word.strip('"') for word in _WORD.findall(line)], bool(comment), line)
            )
            continue
        if '"' not in line:
            cells = line.split(delimiter)
        else:
            # A quoted cell may run over a few lines; an unclosed quote must not swallow the file.
            for _ in range(5):
                if (
                    comment
                    or line.count('"') % 2 == 0
                    or not re.search(rf'(^|{re.escape(delimiter)})\s*"', line)
                ):
                    break
                line += " " + next(numbered, (0, '"'))[1]
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise ValueError(f"line {number} cannot be split into cells: {error}") from None
            cells = ["NA"] if cells == [""] else cells  # how a lone missing value is written
        rows.append(Row(number, [cell.strip() for cell in cells], bool(comment)))
    return rows
