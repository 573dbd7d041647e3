"""Signs of life on standard error: a progress bar, and a notice of compilation."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

_QUIET_SECONDS = 1.0
_LOG_SECONDS = 15.0
_NOTICE = "jaxel is compiling; it does so once for each kind of problem"

_burst = [0.0, -_LOG_SECONDS]  # the start and the end of the latest run of compilations


@contextlib.contextmanager
def compiling_notice() -> Iterator[None]:
    """On a terminal, show a line while compiling, once a run of compilations has proved slow."""
    if (now := time.monotonic()) - _burst[1] > _QUIET_SECONDS:
        _burst[0] = now
    shown = threading.Event()

    def show() -> None:
        shown.set()
        print(_NOTICE, end="\r", file=sys.stderr, flush=True)

    timer = threading.Timer(max(_burst[0] + _QUIET_SECONDS - now, 0), show)
    if watched := bool(sys.stderr and sys.stderr.isatty()):
        timer.start()
    try:
        yield
    finally:
        _burst[1] = time.monotonic()
        if watched:
            timer.cancel()
            timer.join()
        if shown.is_set():
            print(" " * len(_NOTICE), end="\r", file=sys.stderr, flush=True)


class Progress:
    """By default it appears once a run proves slow: a bar on a terminal, lines in a log."""

    def __init__(self, title: str, shown: bool | None) -> None:
        self._title, self._shown = title, shown
        self._total = self._done = 0
        self._bar: Any = None
        self._live = sys.stderr.isatty() or "ipykernel" in sys.modules
        delay = _QUIET_SECONDS if self._live else _LOG_SECONDS
        self._due = time.monotonic() + (0 if shown else delay)

    def expect(self, count: int) -> None:
        self._total += count

    def advance(self, count: int) -> None:
        self._done += count
        if self._shown is False or time.monotonic() < self._due:
            return
        if not self._live:
            self._due = time.monotonic() + _LOG_SECONDS
            print(f"{self._title}: {self._done / self._total:.0%}", file=sys.stderr, flush=True)
            return
        if self._bar is None:
            from rich import console, progress

            screen = console.Console(stderr=True, force_jupyter=False, force_terminal=True)
            self._bar = progress.Progress(console=screen, transient=True, redirect_stdout=False)
            self._bar.add_task(self._title)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], total=self._total, completed=self._done)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
