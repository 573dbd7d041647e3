"""The law that a calibration gives: known beforehand, or from bootstrap draws."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxel._base.checks import one_of
from jaxel._statistics.laws import CriticalValue, Distribution, Law, PValue, plain_critical
from jaxel._statistics.methods import Method

from .bootstraps import Bootstrap
from .kinds import Calibration

_SIDES = {"two-sided": 0, "less": -1, "greater": 1}


@dataclass(frozen=True)
class KnownLaw(Law):
    """What a calibration's own hooks say, for one method, length and number of restrictions."""

    calibration: Calibration
    method: Method
    n: int
    dimension: int
    check: Callable[[], object] = object  # that the method is still what it was
    bootstrap = None

    def critical(self, level: float) -> CriticalValue:
        self.check()
        value, stderr = self.calibration.critical(self.method, self.n, self.dimension, level)
        return plain_critical(value, stderr, self.calibration.name)

    def pvalue(self, statistic: float) -> PValue:
        self.check()
        value, stderr, *bound = self.calibration.tail(
            self.method, self.n, self.dimension, statistic
        )
        return PValue(value, stderr, any(bound), self.calibration.name)


@dataclass(frozen=True)
class BootstrapLaw(Law):
    """Bootstrap statistics. A failed one counts as inf, which can only widen an interval."""

    signed: np.ndarray
    bootstrap: Bootstrap | None = None  # without its values

    @functools.cached_property
    def _sizes(self) -> Distribution:
        return Distribution.of(np.abs(self.signed))

    def critical(self, level: float) -> CriticalValue:
        count = len(self.signed)
        spread = int(np.ceil(np.sqrt(count * level * (1 - level))))  # of the rank
        ranks = critical_rank(count, level) + 1 + np.array([-spread, 0, spread])
        low, value, high = self._sizes.quantile(ranks).tolist()
        return plain_critical(value, (high - low) / 2 if low < np.inf else np.nan, "bootstrap")

    def pvalue(self, statistic: float) -> PValue:
        return self._sizes.pvalue(statistic, "bootstrap")

    def one_sided(self, statistic: float, sign: int) -> PValue:
        return Distribution.of(sign * self.signed).pvalue(sign * statistic, "bootstrap")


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
