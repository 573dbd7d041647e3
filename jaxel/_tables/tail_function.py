"""A law as its tail function P(statistic ≥ value), from which quantiles and p-values both come."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxel._engine import Provenance

from .laws import LEAST_PVALUE, PValue, Reading, SimulatedLaw

MONTE_CARLO, GRID, INTERPOLATION = range(3)  # the rows of the errors
_HEAVIEST = 3  # about the most that one draw can weigh, beside an average one
_FAR = 700.0  # in log value, where the tail function is taken to have ended


def straightened(tails: ArrayLike, p_infinite: ArrayLike) -> np.ndarray:
    """log(-log S), for the tail S of the law's finite part.

    It rises with the log of the value, and is nearly a straight line in it at both ends.
    """
    p_infinite = np.asarray(p_infinite)
    share = (np.asarray(tails) - p_infinite) / np.maximum(1 - p_infinite, 1e-300)
    return np.log(-np.log(np.clip(share, 1e-300, 1 - 1e-15)))


def unstraightened(heights: ArrayLike, p_infinite: np.ndarray | float) -> np.ndarray:
    return p_infinite + np.subtract(1, p_infinite) * np.exp(-np.exp(np.minimum(heights, 7)))


def fall_for_height(heights: ArrayLike, p_infinite: np.ndarray | float) -> np.ndarray:
    """How fast the tail falls as its `straightened` height rises."""
    heights = np.minimum(heights, 7)
    return np.subtract(1, p_infinite) * np.exp(heights - np.exp(heights))


def window(tails: ArrayLike, stderr: ArrayLike, p_infinite: float) -> np.ndarray:
    """Half the range of tails over which the slope of the quantile is measured."""
    tails, stderr = np.asarray(tails), np.asarray(stderr)
    nearer = np.minimum(tails, 1 - tails)
    half = np.clip(2.5 * stderr, 0.15 * nearer, 0.7 * nearer)
    # The slope is steep just short of P(inf), so the window must not straddle it by much.
    room = np.maximum(np.abs(tails - p_infinite) / 2, 2 * stderr)
    return np.minimum(half, room)


class TailFunction(NamedTuple):
    """Tails at rising values. Between those, the `straightened` tail is linear in log value."""

    values: np.ndarray
    tails: np.ndarray
    errors: np.ndarray  # of the tails, in three rows
    p_infinite: float
    p_infinite_errors: np.ndarray  # the same three

    @classmethod
    def in_order(
        cls,
        values: np.ndarray,
        tails: np.ndarray,
        errors: np.ndarray,
        p_infinite: float,
        p_infinite_errors: np.ndarray,
    ) -> "TailFunction":
        """The function through estimates, which noise may have put out of order or of range."""
        p_infinite = float(np.clip(p_infinite, 0, 1 - 1e-12))
        ends = np.abs(p_infinite_errors)
        falling = (np.minimum.accumulate(tails) + np.maximum.accumulate(tails[::-1])[::-1]) / 2
        kept = (p_infinite < falling) & (falling < 1) & (values > 0) & (values < np.inf)
        if not kept.any():  # no draw was finite
            return cls(
                np.ones(1), np.array([(1 + p_infinite) / 2]), ends[:, None], p_infinite, ends
            )
        return cls(values[kept], falling[kept], np.abs(errors[:, kept]), p_infinite, ends)

    def _line(self) -> tuple[np.ndarray, np.ndarray]:
        """The knots, continued like the tails of χ² with one degree of freedom."""
        logs = np.log(self.values)
        heights = straightened(self.tails, self.p_infinite)
        return (
            np.concatenate([logs[:1] - _FAR, logs, logs[-1:] + _FAR]),
            np.concatenate([heights[:1] - _FAR / 2, heights, heights[-1:] + _FAR]),
        )

    def heights(self, values: ArrayLike) -> np.ndarray:
        """The `straightened` tails."""
        return np.interp(np.log(np.maximum(values, 1e-300)), *self._line())

    def at(self, values: ArrayLike) -> np.ndarray:
        return unstraightened(self.heights(values), self.p_infinite)

    def errors_at(self, values: ArrayLike) -> np.ndarray:
        if np.ndim(values) == 0 and values == np.inf:
            return self.p_infinite_errors
        logs = np.log(np.clip(values, self.values[0], self.values[-1]))
        return np.array([np.interp(logs, np.log(self.values), row) for row in self.errors])

    def inverse(self, tails: ArrayLike) -> np.ndarray:
        logs, heights = self._line()
        values = np.exp(np.interp(straightened(tails, self.p_infinite), heights, logs))
        return np.where(np.asarray(tails) > self.p_infinite, values, np.inf)

    def slope(self, tail: float, stderr: float) -> float:
        """How fast the quantile rises as the tail falls. Its reciprocal is smooth through inf."""
        half = window(tail, stderr, self.p_infinite)
        higher, value, lower = self.inverse(tail + half * np.array([-1, 0, 1]))
        return float(value**2 * (1 / lower - 1 / higher) / (2 * half))

    def with_error(self, row: int, relative: float) -> "TailFunction":
        """Add a relative error of the values to one row of the errors."""
        errors = self.errors.copy()
        errors[row] += self.at(self.values / (1 + relative)) - self.at(self.values)
        return self._replace(errors=errors)


@dataclass(frozen=True)
class TailLaw(SimulatedLaw):
    """A law that is held as its tail function, so that `pvalue` is the inverse of `critical`."""

    function: TailFunction

    @classmethod
    def of(
        cls, function: TailFunction, failures: int, run: Provenance, grid: int | None, source: str
    ) -> "TailLaw":
        stderr = float(function.p_infinite_errors[MONTE_CARLO])
        return cls(
            function,
            run=run,
            grid=grid,
            failures=failures,
            source=source,
            p_infinite=function.p_infinite,
            p_infinite_stderr=stderr,
        )

    def _is_decided(self, stderr: float) -> bool:
        """Whether the failures, wherever they lie, move a tail by less than its error."""
        return _HEAVIEST * self.failures <= stderr * self.run.replications

    def quantile(self, tail: float) -> Reading:
        value = float(self.function.inverse(tail))
        if value == np.inf:
            return Reading(value, np.nan, np.nan, np.nan, np.nan)
        errors = self.function.errors_at(value)
        if not self._is_decided(errors[MONTE_CARLO]):
            return Reading(np.nan, np.nan, np.nan, np.nan, np.nan)
        stderr, grid_error, interpolation = (
            self.function.slope(tail, errors[MONTE_CARLO]) * errors
        ).tolist()
        return Reading(value, stderr, grid_error, interpolation, math.hypot(*errors))

    def tail(self, value: float) -> tuple[float, float]:
        errors = self.function.errors_at(value)
        return float(self.function.at(value)), float(errors[MONTE_CARLO])

    def pvalue(self, statistic: float) -> PValue:
        value = float(self.function.at(statistic)) if statistic > 0 else 1.0
        is_bound = value < LEAST_PVALUE * (1 - 1e-9)
        at = float(self.function.inverse(LEAST_PVALUE)) if is_bound else statistic
        errors = self.function.errors_at(at)
        if not self._is_decided(errors[MONTE_CARLO]):
            return PValue(np.nan, np.nan, False, self.source)
        stderr = math.hypot(errors[MONTE_CARLO], errors[INTERPOLATION])
        return PValue(max(value, LEAST_PVALUE), stderr, is_bound, self.source)
