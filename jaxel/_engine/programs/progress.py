"""Signs of life on standard error: a progress bar, and a notice of compilation."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich import progress

_QUIET_SECONDS = 1.0
_LOG_SECONDS = 15.0
_NOTICE = "jaxel is compiling; it does so once for each kind of problem"

_burst = [0.0, -_LOG_SECONDS]  # the start and the end of the latest run of compilations
_open: list["Progress"] = []


@contextlib.contextmanager
def compiling_notice() -> Iterator[None]:
    """Say so while compiling, once a run of compilations has proved slow."""
    if (now := time.monotonic()) - _burst[1] > _QUIET_SECONDS:
        _burst[0] = now
    display = _open[-1].compiling if _open else _plain_notice
    shown = threading.Event()

    def show() -> None:
        shown.set()
        display(True)

    timer = threading.Timer(max(_burst[0] + _QUIET_SECONDS - now, 0), show)
    if _open and _open[-1].was_asked_for:
        show()
    else:
        timer.start()
    try:
        yield
    finally:
        _burst[1] = time.monotonic()
        timer.cancel()
        if timer.is_alive():
            timer.join()
        if shown.is_set():
            display(False)


def _plain_notice(compiling: bool) -> None:
    if sys.stderr and sys.stderr.isatty():
        print(_NOTICE if compiling else " " * len(_NOTICE), end="\r", file=sys.stderr, flush=True)


class Progress:
    """By default it appears once a run proves slow: a bar on a terminal, lines in a log."""

    def __init__(self, title: str, shown: bool | None) -> None:
        self._title = title
        self._shown = shown
        self.was_asked_for = bool(shown)
        self._total = self._done = 0
        self._bar: progress.Progress | None = None
        self._live = bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
        delay = _QUIET_SECONDS if self._live else _LOG_SECONDS
        self._due = time.monotonic() + (0 if shown else delay)
        self._drawing = threading.Lock()
        _open.append(self)

    def expect(self, count: int) -> None:
        self._total += count

    def advance(self, count: int) -> None:
        if not count:
            return
        self._done += count
        self._show(f"{self._done / self._total:.0%}" if self._total else "")

    def compiling(self, now: bool) -> None:
        if self._live:
            self._show("", f"{self._title} (compiling)" if now else self._title)
        elif now:
            self._show("compiling")

    def _show(self, line: str, title: str | None = None) -> None:
        if self._shown is False or time.monotonic() < self._due:
            return
        if not self._live:
            self._due = time.monotonic() + _LOG_SECONDS * (line != "compiling" or not self._shown)
            print(f"{self._title}: {line}", file=sys.stderr, flush=True)
            return
        with self._drawing:
            self._bar = bar = self._bar or self._started_bar()
            task = bar.task_ids[0]
            done = self._done
            bar.update(task, total=self._total, completed=done, description=title, refresh=not line)

    def _started_bar(self) -> "progress.Progress":
        from rich import console, progress

        screen = console.Console(stderr=True, force_jupyter=False, force_terminal=True)
        bar = progress.Progress(console=screen, transient=True, redirect_stdout=False)
        bar.add_task(self._title)
        bar.start()
        return bar

    def close(self) -> None:
        _open.remove(self)
        if self._bar is not None:
            self._bar.stop()
