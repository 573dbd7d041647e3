"""What a statistic is compared with."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from .._checks import one_of
from .._engine.run import Options
from .._methods.base import Method
from .._methods.family import Expanding
from .._studies.critical import chi2_quantile, chi2_tail, critical_value, pvalue
from .._studies.hull import share_stderr
from .._studies.law import Tail, tail_of
from .sieve import critical_rank

CALIBRATIONS = ("fixed-b", "chi2", "sieve")


class Reference(Protocol):
    def critical(self, level: float) -> tuple[float, float]:
        """The critical value and its Monte Carlo standard error."""

    def tail(self, statistic: float) -> Tail:
        """The p-value."""


@dataclass(frozen=True)
class FixedB:
    method: Method
    n: int
    dimension: int
    options: Options = field(default_factory=lambda: Options())

    def critical(self, level: float) -> tuple[float, float]:
        found = critical_value(self.method._at(self.n), self.dimension, level, **self.options)
        return found.value, found.stderr

    def tail(self, statistic: float) -> Tail:
        found = pvalue(self.method._at(self.n), statistic, self.dimension, **self.options)
        return Tail(found.value, found.stderr, found.is_upper_bound)


@dataclass(frozen=True)
class ChiSquare:
    method: Method
    n: int
    dimension: int

    def critical(self, level: float) -> tuple[float, float]:
        return chi2_quantile(self.dimension, tail_of(level)) * self._scale, 0.0

    def tail(self, statistic: float) -> Tail:
        return Tail(chi2_tail(self.dimension, statistic / self._scale), 0.0)

    @property
    def _scale(self) -> float:
        return self.method._count(self.n) / self.n


@dataclass(frozen=True)
class Draws:
    """Sorted bootstrap statistics. A failed one is inf, which can only widen an interval."""

    values: np.ndarray

    def critical(self, level: float) -> tuple[float, float]:
        count = len(self.values)
        rank, reach = (
            critical_rank(count, level),
            int(np.ceil(np.sqrt(count * level * (1 - level)))),
        )
        low, high = self.values[max(rank - reach, 0)], self.values[min(rank + reach, count - 1)]
        return float(self.values[rank]), float(high - low) / 2 if low < np.inf else np.nan

    def tail(self, statistic: float) -> Tail:
        count, draws = int(np.sum(self.values >= statistic)), len(self.values)
        return Tail(float((count + 1) / (draws + 1)), share_stderr(count, draws), not count)


def has_chi2_limit(method: Method) -> bool:
    return not (method._score or isinstance(method._rule(), Expanding))


def checked_calibration(calibration: str) -> str:
    return one_of("calibration", calibration, CALIBRATIONS)


def no_chi2_limit(method: Method) -> str:
    return f'{type(method).__name__} has no χ² limit; use calibration "fixed-b" or "sieve"'
