"""The draws of a law, ready for quantiles: each one kept, or all of them tallied in bins."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._core.numerics import BIN_SHIFT, BINS, INFINITE_BIN, bits_of

from .brownian import GROUPS
from .distribution import Distribution

# Standard errors need a histogram for each group. Those have bins 4 times as wide, and wrap around
# after 32 powers of 2, more than a law spans. Then come inf and NaN.
_WIDER, _WRAP = 2, 1024
_PER_GRID = BINS + (_WRAP + 2) * GROUPS
_UNIT = 2**24  # a weight of 1


def spread(errors: np.ndarray) -> np.ndarray:
    """The standard error of a sum of independent group errors."""
    return np.sqrt(np.sum(errors**2, axis=-1) * GROUPS / (GROUPS - 1))


class Ranking:
    """The weighted draws on one grid, and how their independent groups differ."""

    distribution: Distribution
    infinite_errors: np.ndarray

    @property
    def p_infinite(self) -> float:
        return self.distribution.mass_from(np.inf) / self.distribution.total

    def tail_errors(self, tails: np.ndarray) -> np.ndarray:
        """What each group adds to the error of the mass above each quantile; (*tails, GROUPS)."""
        raise NotImplementedError

    def reciprocal(self, tails: np.ndarray) -> np.ndarray:
        """1/quantile: it passes to 0 without a jump where the quantile turns infinite."""
        quantiles = self.distribution.quantile((1 - tails) * self.distribution.total)
        return 1 / np.maximum(quantiles, 1e-300)

    def reciprocal_errors(self, tails: np.ndarray) -> np.ndarray:
        errors = self.tail_errors(tails)
        nearer = np.minimum(tails, 1 - tails)
        half = np.clip(2.5 * spread(errors), 0.15 * nearer, 0.7 * nearer)
        # The slope is steep just short of P(inf), so the window must not straddle it by much.
        room = np.maximum(np.abs(tails - self.p_infinite) / 2, 2 * spread(errors))
        half = np.minimum(half, room)
        slope = (self.reciprocal(tails + half) - self.reciprocal(tails - half)) / (2 * half)
        return errors * slope[..., None]


def _group_errors(above: np.ndarray, masses: np.ndarray) -> np.ndarray:
    return (above - above.sum(-1, keepdims=True) * (masses / masses.sum())) / masses.sum()


class _Sorted(Ranking):
    """From the draws themselves, which it holds from the largest down."""

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        order = np.argsort(-values)
        self._weights = weights[order]
        self._groups = (order % GROUPS).astype(np.uint8)
        self._group_mass = np.bincount(self._groups, self._weights, GROUPS)
        cumulative = np.append(0.0, np.cumsum(self._weights[::-1], dtype=float))
        self.distribution = Distribution(values[order[::-1]], cumulative)
        self.infinite_errors = self._errors(np.array(np.count_nonzero(values == np.inf)))

    def tail_errors(self, tails: np.ndarray) -> np.ndarray:
        places = self.distribution.place_of((1 - tails) * self.distribution.total)
        return self._errors(len(self._weights) - places)

    def _errors(self, ranks: np.ndarray) -> np.ndarray:
        edges, positions = np.unique(ranks, return_inverse=True)
        stretch = np.repeat(np.arange(len(edges)), np.diff(edges, prepend=0))
        bins = stretch * GROUPS + self._groups[: edges[-1]]
        weights = self._weights[: edges[-1]]
        above = np.bincount(bins, weights, len(edges) * GROUPS).reshape(-1, GROUPS).cumsum(axis=0)
        return _group_errors(above, self._group_mass)[positions.reshape(ranks.shape)]


class _Binned(Ranking):
    """From the part of a `LawTally` that belongs to one grid."""

    def __init__(self, counts: np.ndarray, failed_as: float) -> None:
        masses = counts[: BINS - 1].astype(float)
        groups = counts[BINS:].reshape(-1, GROUPS)
        masses[-1 if failed_as else 0] += counts[BINS - 1]
        self.distribution = Distribution.binned(masses)
        # The groups' bins, from the one that holds the largest finite draw downwards.
        top = np.flatnonzero(np.append(1, masses[1:INFINITE_BIN]))[-1] >> _WIDER
        first = groups[_WRAP] + groups[-1] * bool(failed_as)
        above = np.vstack([first, groups[(top - np.arange(_WRAP)) % _WRAP]]).cumsum(0, dtype=float)
        self._errors = _group_errors(above, groups.sum(axis=0, dtype=float))
        self._mass = above.sum(axis=1) / groups.sum()
        self.infinite_errors = self._errors[0]

    def tail_errors(self, tails: np.ndarray) -> np.ndarray:
        """Those of the nearest edge, scaled as a binomial error is."""
        edges = np.rint(np.interp(tails, self._mass, np.arange(len(self._mass)))).astype(int)
        variance = np.maximum(self._mass[edges] * (1 - self._mass[edges]), 1e-300)
        return self._errors[edges] * np.sqrt(tails * (1 - tails) / variance)[..., None]


class Kept(NamedTuple):
    """(replications, grids) statistics, and their weights. A failed one is NaN."""

    statistics: np.ndarray
    weights: np.ndarray

    def counts(self) -> tuple[int, int]:
        """The replications, and those that failed."""
        return len(self.weights), int(np.isnan(self.statistics).any(axis=1).sum())

    def rankings(self, failed_as: float) -> list[Ranking]:
        return [
            _Sorted(np.where(np.isnan(x), failed_as, x), self.weights) for x in self.statistics.T
        ]


class Tallied(NamedTuple):
    """The same, as one column of a `LawTally`."""

    bins: np.ndarray

    def counts(self) -> tuple[int, int]:
        return int(self.bins[-2:].sum()), int(self.bins[-1])

    def rankings(self, failed_as: float) -> list[Ranking]:
        return [_Binned(grid, failed_as) for grid in self.bins[:-2].reshape(-1, _PER_GRID)]


@dataclass(frozen=True)
class LawTally:
    """For each grid the weights by bin, then by bin and group; last, the sound and failed draws."""

    grids: int
    stratified: bool = False  # whether a path has several draws, on a last axis

    @property
    def size(self) -> int:
        return self.grids * _PER_GRID + 2

    def __call__(self, outputs: dict[str, Array], indices: Array) -> tuple[Array, Array]:
        statistics = outputs["statistic"]
        weights = outputs["weight"]
        if not self.stratified:
            statistics = statistics[..., None]
            weights = weights[..., None]
        fine = bits_of(statistics) >> BIN_SHIFT
        wide = jnp.where(fine < INFINITE_BIN, (fine >> _WIDER) % _WRAP, fine - INFINITE_BIN + _WRAP)
        grouped = BINS + wide * GROUPS + (indices % GROUPS).astype(jnp.int32)[:, None, None, None]
        offsets = _PER_GRID * jnp.arange(self.grids)[None, None, :, None]
        bins = jnp.concatenate([fine + offsets, grouped + offsets], axis=2)
        amounts = jnp.rint(weights * _UNIT).astype(jnp.int64)[:, :, None]

        def entries(values: Array, last: Array) -> Array:
            values = jnp.broadcast_to(values, bins.shape).reshape(*bins.shape[:2], -1)
            return jnp.concatenate([values, last[:, :, None]], axis=2)

        failed = jnp.any(fine == BINS - 1, axis=(2, 3)).astype(bins.dtype)
        return entries(bins, self.size - 2 + failed), entries(amounts, jnp.ones_like(failed))
