"""Quantiles of weighted draws on nested grids, with their Monte Carlo and grid errors."""

from typing import NamedTuple

import numpy as np

from .brownian import GROUPS

# Richardson's weights for grids that are each four times coarser. They cancel errors of 1/n and
# log(n)/n. What is left is put at a third of what the coarsest grid contributes, which
# scripts/check_limits.py compares with grids 16 times finer.
_LIMIT = {1: np.array([1.0]), 3: np.array([16, -8, 1]) / 9}
_RESIDUE = {1: np.array([0.0]), 3: np.array([4, -5, 1]) / 27}
_BAND, _BAND_POINTS = 0.25, 17  # half its width, as a share of the tail probability


class Quantiles(NamedTuple):
    """Upper quantiles of one law, at the tail probabilities ``tails``."""

    tails: np.ndarray
    value: np.ndarray
    stderr: np.ndarray
    grid_error: np.ndarray
    p_infinite: float
    p_infinite_stderr: float
    p_infinite_grid_error: float
    failures: int
    replications: int


class _Ranking:
    """The draws on one grid, sorted from the largest down."""

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        order = np.argsort(-values)
        self._values, self._weights = values[order], weights[order]
        self._groups = (order % GROUPS).astype(np.uint8)
        self._group_mass = np.bincount(self._groups, self._weights, GROUPS)
        self._mass = np.cumsum(self._weights, dtype=float) / self._group_mass.sum()
        self.infinite = np.count_nonzero(values == np.inf)
        self.p_infinite = min(float(self._mass[self.infinite - 1]), 1.0) if self.infinite else 0.0

    def _rank(self, tails: np.ndarray) -> np.ndarray:
        return np.minimum(np.searchsorted(self._mass, tails), len(self._mass) - 1)

    def reciprocal(self, tails: np.ndarray) -> np.ndarray:
        """1/quantile: it passes to 0 without a jump where the quantile turns infinite."""
        return 1 / np.maximum(self._values[self._rank(tails)].astype(float), 1e-300)

    def tail_errors(self, ranks: np.ndarray) -> np.ndarray:
        """What each group adds to the error of the mass above each rank; (*ranks, GROUPS)."""
        edges, positions = np.unique(ranks, return_inverse=True)
        stretch = np.repeat(np.arange(len(edges)), np.diff(edges, prepend=0))
        bins, weights = stretch * GROUPS + self._groups[: edges[-1]], self._weights[: edges[-1]]
        above = np.bincount(bins, weights, len(edges) * GROUPS).reshape(-1, GROUPS).cumsum(axis=0)
        total = self._group_mass.sum()
        errors = (above - above.sum(1, keepdims=True) * self._group_mass / total) / total
        return errors[positions.reshape(ranks.shape)]

    def reciprocal_errors(self, tails: np.ndarray) -> np.ndarray:
        errors = self.tail_errors(self._rank(tails) + 1)
        nearer = np.minimum(tails, 1 - tails)
        half = np.clip(2.5 * _spread(errors), 0.15 * nearer, 0.7 * nearer)
        # The slope is steep just short of P(inf), so the window must not straddle it by much.
        room = np.maximum(np.abs(tails - self.p_infinite) / 2, 2 * _spread(errors))
        half = np.minimum(half, room)
        slope = (self.reciprocal(tails + half) - self.reciprocal(tails - half)) / (2 * half)
        return errors * slope[..., None]


def _spread(errors: np.ndarray) -> np.ndarray:
    """The standard error of a sum of independent group errors."""
    return np.sqrt(np.sum(errors**2, axis=-1) * GROUPS / (GROUPS - 1))


def quantiles(statistics: np.ndarray, weights: np.ndarray, tails: np.ndarray) -> Quantiles:
    """Summarise (replications, grids) draws. A failed draw is NaN, and could lie anywhere."""
    failed = np.isnan(statistics)
    if not failed.any():
        return _extrapolated(statistics, weights, tails)
    low, high = (
        _extrapolated(np.where(failed, end, statistics), weights, tails) for end in (0, np.inf)
    )
    with np.errstate(invalid="ignore"):
        harmless = (high.value == low.value) | (np.abs(high.value - low.value) < 0.1 * low.stderr)
    return low._replace(
        value=np.where(harmless, low.value, np.nan), failures=int(failed.any(axis=1).sum())
    )


def _extrapolated(statistics: np.ndarray, weights: np.ndarray, tails: np.ndarray) -> Quantiles:
    limit, residue = _LIMIT[statistics.shape[1]], _RESIDUE[statistics.shape[1]]
    samples = [_Ranking(column, weights) for column in statistics.T]
    shares = np.array([sample.p_infinite for sample in samples])
    share_errors = np.array([sample.tail_errors(np.array(sample.infinite)) for sample in samples])
    p_infinite = float(np.clip(limit @ shares, 0, 1))

    # The gap between grids is smooth in the tail probability but noisy at any one, so it is
    # averaged over a band, which keeps clear of each grid's P(inf).
    room = np.abs(tails[:, None] - shares).min(axis=1) / 4
    half = np.minimum(_BAND * np.minimum(tails, 1 - tails), room)
    band = tails[:, None] + half[:, None] * np.linspace(-1, 1, _BAND_POINTS)
    reciprocals = np.array([sample.reciprocal(band) for sample in samples])
    errors = np.array([sample.reciprocal_errors(band) for sample in samples])

    def corrected(found: np.ndarray) -> np.ndarray:
        means = found.mean(axis=2)
        return found[0, :, _BAND_POINTS // 2] + (np.tensordot(limit, means, 1) - means[0])

    reciprocal = corrected(reciprocals)
    finite = (p_infinite < tails) & (reciprocal > 0)
    value = np.where(finite, 1 / np.where(finite, reciprocal, 1), np.inf)
    slope = np.where(finite, value, np.nan) ** 2
    return Quantiles(
        tails,
        value,
        slope * _spread(corrected(errors)),
        slope * np.abs(residue @ reciprocals.mean(axis=2)),
        p_infinite,
        float(_spread(limit @ share_errors)),
        float(abs(residue @ shares)),
        0,
        len(statistics),
    )
