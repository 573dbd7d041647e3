"""Critical values and p-values from a law that is known beforehand, or from bootstrap draws."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxel._base.checks import one_of
from jaxel._statistics.laws import Tail, share_stderr
from jaxel._statistics.methods import Method

from .bootstraps import Bootstrap
from .kinds import Calibration

_SIDES = {"two-sided": 0, "less": -1, "greater": 1}


@dataclass(frozen=True)
class Tabulated:
    calibration: Calibration
    method: Method
    n: int
    dimension: int
    check: Callable[[], object] = object  # that the method is still what it was
    bootstrap = None

    def critical(self, level: float) -> tuple[float, float]:
        self.check()
        return self.calibration.critical(self.method, self.n, self.dimension, level)

    def one_sided(self, statistic: float, sign: int) -> Tail:
        """For a signed statistic, against values above (1) or below (-1). The law is symmetric."""
        value, stderr, is_bound = self.tail(abs(statistic))
        agrees = sign * statistic > 0
        return Tail(value / 2 if agrees else 1 - value / 2, stderr / 2, bool(is_bound and agrees))

    def tail(self, statistic: float) -> Tail:
        self.check()
        return Tail(*self.calibration.tail(self.method, self.n, self.dimension, statistic))


@dataclass(frozen=True)
class Draws:
    """Bootstrap statistics. A failed one counts as inf, which can only widen an interval."""

    signed: np.ndarray
    bootstrap: Bootstrap | None = None  # without its values

    @functools.cached_property
    def values(self) -> np.ndarray:
        return np.sort(np.where(np.isnan(self.signed), np.inf, np.abs(self.signed)))

    def one_sided(self, statistic: float, sign: int) -> Tail:
        return _share_beyond(sign * self.signed, sign * statistic)

    def critical(self, level: float) -> tuple[float, float]:
        count = len(self.values)
        rank = critical_rank(count, level)
        reach = int(np.ceil(np.sqrt(count * level * (1 - level))))
        low = self.values[max(rank - reach, 0)]
        high = self.values[min(rank + reach, count - 1)]
        return float(self.values[rank]), float(high - low) / 2 if low < np.inf else np.nan

    def tail(self, statistic: float) -> Tail:
        return _share_beyond(self.values, statistic)


def _share_beyond(values: np.ndarray, statistic: float) -> Tail:
    count = int(np.sum(~(values < statistic)))
    draws = len(values)
    return Tail(float((count + 1) / (draws + 1)), share_stderr(count, draws), not count)


def critical_rank(draws: int, level: float) -> int:
    """The order statistic, from 0, beyond which (count + 1)/(draws + 1) is at most 1 - level."""
    rank = int(-(-round((draws + 1) * level, 9) // 1)) - 1
    if rank >= draws:
        needed = int(-(-round(level / (1 - level), 6) // 1))
        raise ValueError(f"level {level:g} needs at least {needed} bootstrap draws; raise draws")
    return rank


def sign_of(side: str) -> int:
    return _SIDES[one_of("the alternative", side, _SIDES)]


def check_one_sided(dimension: int) -> None:
    if dimension != 1:
        raise ValueError(
            "a one-sided test needs one restriction; with more moments than parameters it also "
            "needs a penalised or a Wald method"
        )
