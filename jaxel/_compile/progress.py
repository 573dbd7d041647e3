"""Signs of life on standard error: a progress bar, and a notice of compilation."""

import contextlib
import datetime
import sys
import threading
import time
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    import rich.console
    import rich.progress

Run = TypeVar("Run")

_QUIET_SECONDS = 1.0  # before a bar appears
_LOG_SECONDS = 15.0  # between the lines of a log
_NOTICE = "jaxel is compiling; it does so once for each kind of problem"

_open: list["Progress"] = []
_studies = threading.local()  # the bar of the study that this thread is in


def _is_terminal() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())


def _console() -> "rich.console.Console":
    from rich.console import Console

    return Console(stderr=True, force_jupyter=False, force_terminal=True)


def compiling_notice() -> contextlib.AbstractContextManager[object]:
    """A context that says that jaxel is compiling: on the open bar, or else on a terminal."""
    if _open:
        return _open[-1].compiling()
    if not _is_terminal():
        return contextlib.nullcontext()
    from rich.live import Live

    return Live(
        _NOTICE,
        console=_console(),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )


class Progress:
    """A bar on a terminal, or lines in a log. By default it appears once a run proves slow.

    It counts work in any unit. What is left of each part may be foreseen anew at any time, and the
    time left follows from the pace so far, without the waits for the compiler.
    """

    def __init__(self, title: str, shown: bool | None) -> None:
        self._title = title
        self._shown = shown
        self._later = 0.0  # the work of the runs to come, as a multiple of that which is known
        self._left: dict[Hashable, float] = {}
        self._done = 0.0
        self._computed = 0.0  # the part of that which no checkpoint held
        self._share = 0.0
        self._running = 0.0  # seconds in which no thread waited for the compiler
        self._counted_until = time.monotonic()
        self._waits = 0  # threads that now wait for the compiler
        self._bar: rich.progress.Progress | None = None
        self._is_live = _is_terminal() or "ipykernel" in sys.modules
        delay = _QUIET_SECONDS if self._is_live else _LOG_SECONDS
        self._due = time.monotonic() + (0 if shown else delay)
        self._lock = threading.RLock()
        _open.append(self)

    def expect(self, work: float, part: Hashable = None) -> None:
        """Set the work that is left of one part."""
        with self._lock:
            self._left[part] = work

    def advance(self, work: float, part: Hashable = None, was_stored: bool = False) -> None:
        """Count some work of one part as done."""
        if not work:
            return
        with self._lock:
            self._left[part] = max(self._left.get(part, 0) - work, 0)
            self._done += work
            if not was_stored:
                self._computed += work
            self._count_time()
            state = self._state()
            if time.monotonic() >= self._due:
                self._show(state)
                if not self._is_live:
                    self._due = time.monotonic() + _LOG_SECONDS

    def over(self, runs: Sequence[Run]) -> Iterator[Run]:
        """Go through the runs of a study. Each is taken to be as long as those before it."""
        for begun, run in enumerate(runs, 1):
            self._later = (len(runs) - begun) / begun
            yield run

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """A wait for the compiler. It takes about a second or more, so a bar shows it at once."""
        with self._lock:
            self._count_time()
            self._waits += 1
            if self._is_live or self._shown or time.monotonic() >= self._due:
                self._show("compiling")
        try:
            yield
        finally:
            with self._lock:
                self._count_time()
                self._waits -= 1
                if self._is_live and not self._waits:
                    self._show("")

    def close(self) -> None:
        with self._lock:
            _open.remove(self)
            self._shown = False  # for a thread that an interrupt has left behind
            if self._bar is not None:
                self._bar.stop()

    def _count_time(self) -> None:
        now = time.monotonic()
        if not self._waits:
            self._running += now - self._counted_until
        self._counted_until = now

    def _state(self) -> str:
        """The share that is done and the time left. The share never falls, and stops at 99%."""
        left = sum(self._left.values())
        left += (self._done + left) * self._later
        self._share = min(max(self._share, self._done / (self._done + left)), 0.99)
        if not self._computed:
            return f"{self._share:.0%}"
        seconds = round(left * self._running / self._computed)
        return f"{self._share:.0%}, about {datetime.timedelta(seconds=seconds)} left"

    def _show(self, state: str) -> None:
        if self._shown is False:
            return
        if not self._is_live:
            print(f"{self._title}: {state}", file=sys.stderr, flush=True)
            return
        if self._bar is None:
            self._bar = self._new_bar()
        self._bar.update(self._bar.task_ids[0], completed=self._share, state=state)
        self._bar.start()  # unless it has started

    def _new_bar(self) -> "rich.progress.Progress":
        from rich import progress

        columns = "{task.description}", progress.BarColumn(), "{task.fields[state]}"
        bar = progress.Progress(*columns, console=_console(), transient=True, redirect_stdout=False)
        bar.add_task(self._title, total=1)
        return bar


@contextlib.contextmanager
def progress_of(title: str, shown: bool | None) -> Iterator[Progress]:
    """One bar for a whole study. The runs that begin inside it share it."""
    if (outer := getattr(_studies, "bar", None)) is not None:
        yield outer
        return
    with contextlib.closing(Progress(title, shown)) as bar:
        _studies.bar = bar
        try:
            yield bar
        finally:
            _studies.bar = None
