"""The longest blocks whose coverage bound still exceeds a level."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from jaxel._base.checks import probability
from jaxel._base.defaults import BOUND_REPLICATIONS
from jaxel._base.results import Result
from jaxel._engine.driver import Schedule
from jaxel._engine.runs import Options, within
from jaxel._statistics.laws import MIN_REPLICATIONS
from jaxel._statistics.methods import BEL, EL
from jaxel._statistics.sampling import Processes

from .bounding import Bound, Case, bounds_of, cases_of

_STEPS = 1000  # b is searched to 1/1000 in the limit
_TRIALS = 6


@dataclass(frozen=True, eq=False)
class LargestBlock(Result):
    """The result of `largest_b`: the fraction, the size if n was given, and the `Bound` there.

    Examples
    --------
    >>> import jaxel
    >>> largest = jaxel.largest_b(0.8)
    >>> print(largest.b, f"{largest.bound.value:.4f}")  # longer blocks cannot cover 80%
    0.514 0.8005
    """

    b: float
    block_size: int | None
    bound: Bound

    def to_frame(self) -> Any:
        """Return one row: the blocks, and the fields of their bound."""
        return super().to_frame().drop(columns="bound").join(self.bound.to_frame())

    def __float__(self) -> float:
        return self.b


def largest_b(
    level: float = 0.95,
    k: int | None = None,
    n: int | None = None,
    process: Processes = None,
    *,
    replications: int = BOUND_REPLICATIONS,
    rtol: float | None = None,
    seed: int = 0,
    **options: Unpack[Options],
) -> LargestBlock:
    """Return the largest b at which BEL's coverage bound exceeds ``level``.

    The search is over block sizes if n is given, and otherwise over b in steps of 0.001. The other
    arguments are those of `coverage_bound`.

    Returns
    -------
    LargestBlock

    Examples
    --------
    >>> import jaxel
    >>> jaxel.largest_b(0.8).b
    0.514
    """
    level = probability(level)
    ((_, process, n),) = cases_of([EL()], k, [n], None if process is None else [process])
    schedule = Schedule.of(replications, seed, rtol, MIN_REPLICATIONS)
    steps = n or _STEPS
    # Past this the blocks are too few, on the sample or on the coarsest grid of the limit.
    passing = 0
    failing = steps - process.k + 1 if n else int(steps * (1 - (process.k + 2) / 50))
    best = None
    while failing - passing > 1:
        sizes = np.unique(np.linspace(passing, failing, _TRIALS + 2).round().astype(int))[1:-1]
        cases: list[Case] = [(BEL(b=size / steps), process, n) for size in sizes]
        stage = within(options, f"{passing}-{failing}")
        for size, bound in zip(sizes, bounds_of(cases, "auto", schedule, stage), strict=True):
            if bound.value <= level:
                failing = int(size)
                break
            passing = int(size)
            best = bound
    if best is None:
        raise ValueError(f"no block size has a bound above {level:g}; use a penalised method")
    return LargestBlock(passing / steps, passing if n else None, best)
