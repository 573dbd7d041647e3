"""What the user has said about a file. `read_table` describes each option."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxel._base.checks import one_of, several, whole


class ReadingOptions(NamedTuple):
    """An option that was not given is None or empty."""

    wanted: list[str]  # the names of columns that the table must have
    na: list[str]
    zero: list[str]
    ignore: list[str]
    skip: list[range]
    decimal: str | None
    delimiter: str | None
    encoding: str | None
    sheet: str | None
    table: int | None
    heading: int | None
    time: str | None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "ReadingOptions":
        """From the arguments of `read_table`, or the options of ``jaxel fit``, by their names."""
        decimal, table, heading = given["decimal"], given["table"], given["heading"]
        return cls(
            wanted=[],
            na=_words("na", given["na"]),
            zero=_words("zero", given["zero"]),
            ignore=_words("ignore", given["ignore"]),
            skip=_lines(given["skip"]),
            decimal=None if decimal is None else one_of("decimal", decimal, [".", ","]),
            delimiter=given["delimiter"],
            encoding=given["encoding"],
            sheet=given["sheet"],
            table=None if table is None else whole("table", table),
            heading=None if heading is None else whole("heading", heading, 0),
            time=given["time"],
        )

    def reads(self, line: int) -> bool:
        return line >= (self.heading or 0) and not any(line in lines for lines in self.skip)


def _words(name: str, given: object) -> list[str]:
    is_empty = isinstance(given, list | tuple) and not given
    return [] if is_empty or given is None else [str(x).strip() for x in several(name, given)]


def _lines(given: object) -> list[range]:
    lines = []
    for word in ",".join(_words("skip", given)).replace(",", " ").split():
        if not (match := re.fullmatch(r"(\d+)(?:-(\d+))?", word)):
            raise ValueError(f"skip takes numbers of lines, such as 3,60-62; got {word!r}")
        lines.append(range(int(match[1]), int(match[2] or match[1]) + 1))
    return lines
