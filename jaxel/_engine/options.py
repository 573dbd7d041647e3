"""What a user asks of a run: its options, and how many replications it has, in which stages."""

import difflib
import inspect
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

from jaxel._base.checks import probability, whole
from jaxel._base.defaults import DefaultCount

from .devices import Placement
from .task import checked_seed

MAX_REPLICATIONS = 2**31 - 1  # an index is folded into its key as 32 bits
_USUAL_SPREAD = 0.5  # an estimate's relative error, times the root of the replications
DEFAULT_CAP = 4_000_000  # under rtol


class Options(TypedDict, total=False):
    """How a study runs; docs/scaling.md describes each."""

    checkpoint: str | os.PathLike | None
    assume_unchanged: bool
    client: Any
    precision: str | None
    batching: str
    device: str
    progress: bool | None


def checked_options(options: Options, study: Callable[..., object] | None = None) -> Options:
    """``study`` is the function that was given them, as one may be its own argument misspelt."""
    known = list(Options.__annotations__)
    if unknown := min(set(options) - set(known), default=None):
        own = list(inspect.signature(study).parameters) if study else []  # "options" is the last
        if close := difflib.get_close_matches(unknown, [*own[:-1], *known], n=1):
            raise TypeError(f"unexpected argument {unknown!r}; did you mean {close[0]!r}?")
        raise TypeError(f"unexpected argument {unknown!r}; the run options are {', '.join(known)}")
    if not isinstance(vouched := options.get("assume_unchanged", False), bool):
        raise TypeError(f"assume_unchanged must be True or False, got {vouched!r}")
    Placement.asked(options)
    return options


def within(options: Options, part: str) -> Options:
    """The options for one of several runs, which checkpoints into a subfolder of its own."""
    folder = options.get("checkpoint")
    return options if folder is None else {**options, "checkpoint": Path(folder) / part}


def _rounded_up(replications: float) -> int:
    return math.ceil(replications / 1024) * 1024


class Schedule(NamedTuple):
    """Without ``rtol`` every cell gets all the replications. With it, they are a cap."""

    replications: int
    seed: int
    rtol: float | None = None
    least: float = 2048  # under rtol, the replications before any cell may stop
    leads_to: int = 0  # for a pilot, the `expected` replications of the run that follows

    @classmethod
    def of(cls, replications: object, seed: object, rtol: object, low: int = 1) -> "Schedule":
        """From a user's arguments."""
        if rtol is not None and isinstance(replications, DefaultCount):
            replications = DEFAULT_CAP
        count = int(whole("replications", replications, low, MAX_REPLICATIONS))
        return cls(count, checked_seed(seed), None if rtol is None else probability(rtol, "rtol"))

    @property
    def expected(self) -> int:
        """A guess at the replications of a cell, before any has run."""
        if self.rtol is None:
            return self.replications
        return min(
            max(_rounded_up((_USUAL_SPREAD / self.rtol) ** 2), self.first_stop), self.replications
        )

    @property
    def first_stop(self) -> int:
        if self.rtol is None:
            return self.replications
        return min(self.replications, _rounded_up(self.least))


def next_stop(done: int, shortfall: float) -> int:
    """Where to look again, if the error is now ``shortfall`` times what was asked for.

    An error falls as the root of the replications. The estimate of it is noisy, so a stage at most
    triples them.
    """
    if not shortfall > 1:
        return done
    needed = math.ceil(done * min(shortfall, 100) ** 2)
    return _rounded_up(min(max(1.05 * needed, 1.25 * done), 3 * done))
