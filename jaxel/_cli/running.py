"""What every command shares: messages, exit statuses and where results go."""

import contextlib
import functools
import os
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

import jaxel
from jaxel._base.checks import JaxelWarning, one_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SUFFIXES = {".csv": "csv", ".json": "json", ".tex": "latex"}
# An argument as the library's messages name it: skip=3, decimal=",", na=[-9, -99], or just sheet=.
_ARGUMENT = re.compile(
    r"(?<!\S)(calibration|columns|decimal|delimiter|encoding|heading|ignore|member|missing|na"
    r'|north|sheet|skip|south|table|time|zero)=(?:"([^"]*)"|\[([^\]]*)\]|(\d+))?'
)


def say(message: str) -> None:
    from jaxel._files import printable

    print(printable(message), file=sys.stderr)


def _with_flags(message: str) -> str:
    """A message of the library, with the command line's flags in place of Python's arguments."""

    def flags(match: re.Match[str]) -> str:
        name, text, several, number = match.groups()
        flag = "--column" if name == "columns" else f"--{name}"
        values = several.split(", ") if several else [text or number]
        return " ".join(with_value(flag, value) for value in values)

    def with_value(flag: str, value: str | None) -> str:
        if value is None:
            return flag
        return f"{flag}={value}" if value.startswith("-") else f"{flag} {value}"

    return _ARGUMENT.sub(flags, message)


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Turn warnings into plain lines, and bad input into one message and exit status 2."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        if arguments.get("no_cache"):
            os.environ["JAXEL_NO_CACHE"] = "1"
        seen = set()

        def show(message: object, *_: object, **__: object) -> None:
            if str(message) not in seen:
                seen.add(str(message))
                say(_with_flags(f"warning: {message}"))

        with warnings.catch_warnings():
            warnings.simplefilter("always", JaxelWarning)
            warnings.showwarning = show
            try:
                command(**arguments)
            except KeyboardInterrupt as error:
                say(" ".join(["interrupted.", *getattr(error, "__notes__", [])]))
                raise typer.Exit(130) from None
            except BrokenPipeError:
                raise
            except (ValueError, TypeError, OSError, MemoryError) as error:
                say(_with_flags(". ".join([f"error: {error}", *getattr(error, "__notes__", [])])))
                raise typer.Exit(2) from None

    return run


class Destination:
    """Where a command's results go. It is checked before the work, so that none is lost."""

    def __init__(self, format: str | None, output: Path | None, plot: Path | None = None) -> None:
        from jaxel._files import FORMATS

        guess = _SUFFIXES.get(output.suffix.lower(), "text") if output else "text"
        self.format = one_of("--format", format or guess, FORMATS)
        self._output = output
        self._plot = plot
        if plot:
            one_of("the ending of --plot", plot.suffix.lower(), [".png", ".pdf", ".svg"])
        for path in filter(None, (output, plot)):
            if path.is_dir() or not path.parent.is_dir():
                raise ValueError(f"cannot write {path}: name a file in a folder that exists")
            if not os.access(path if path.exists() else path.parent, os.W_OK):
                raise ValueError(f"cannot write {path}: permission denied; name another file")

    def spare(self, file: str) -> None:
        """Refuse to write over the data, whether they come by name or by standard input."""
        with contextlib.suppress(OSError):  # then there is no such file to lose
            data = os.fstat(sys.stdin.fileno()) if file == "-" else os.stat(file)
            for path in filter(None, (self._output, self._plot)):
                if path.is_file() and os.path.samestat(data, path.stat()):
                    raise ValueError("the output would overwrite the data; name another file")

    def write(
        self,
        table: "pd.DataFrame",
        figure: Callable[[], "Figure"] | None = None,
        text: str = "",
        digits: int = 5,
    ) -> None:
        if not (text and self.format == "text"):
            text = jaxel.format_table(table, self.format, digits)
        if self._output is None:
            encoding = sys.stdout.encoding or "utf-8"
            sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
        else:
            try:
                _write(self._output, text.encode())
            except OSError as error:
                sys.stdout.write(text)
                error.add_note("The results went to standard output instead.")
                raise
        if self._plot and figure:
            figure().savefig(self._plot, dpi=150)


def _write(path: Path, content: bytes) -> None:
    """In place, so that a file keeps its mode, owner and links. A full disk leaves it as it was."""
    if not path.is_file():
        path.write_bytes(content)
        return
    with path.open("r+b", buffering=0) as file:
        size = file.seek(0, os.SEEK_END)
        try:
            while file.tell() < len(content):  # claim the room before anything is overwritten
                file.write(content[file.tell() :])
        except OSError:
            file.truncate(size)
            raise
    with path.open("r+b") as file:
        file.write(content)
        file.truncate()
