"""Quantiles of weighted draws on nested grids, with their Monte Carlo and grid errors."""

from typing import NamedTuple

import numpy as np

from .rankings import Kept, Ranking, Tallied, spread

# Richardson's weights for grids that are each four times coarser. They cancel errors of 1/n and
# log(n)/n. What is left is put at a third of what the coarsest grid contributes, which
# scripts/check_limits.py compares with grids 16 times finer.
_LIMIT = {1: np.array([1.0]), 3: np.array([16, -8, 1]) / 9}
_RESIDUE = {1: np.array([0.0]), 3: np.array([4, -5, 1]) / 27}
_HALVING = 4  # twice the nodes cut a curve's error at least this many times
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
    interpolation_error: np.ndarray | float = 0.0


def quantiles(draws: Kept | Tallied, tails: np.ndarray) -> Quantiles:
    """A failed draw could lie anywhere, so it is tried at both ends."""
    replications, failures = draws.counts()
    low = _extrapolated(draws.rankings(0), tails, replications)
    if not failures:
        return low
    high = _extrapolated(draws.rankings(np.inf), tails, replications)
    with np.errstate(invalid="ignore"):
        harmless = (high.value == low.value) | (np.abs(high.value - low.value) < 0.1 * low.stderr)
    return low._replace(value=np.where(harmless, low.value, np.nan), failures=failures)


def _extrapolated(samples: list[Ranking], tails: np.ndarray, replications: int) -> Quantiles:
    """The quantiles of the limit, from those of the nested grids."""
    # One more than the grids is the finest again, interpolated from half the nodes.
    cruder = None if len(samples) in _LIMIT else samples.pop()
    limit = _LIMIT[len(samples)]
    residue = _RESIDUE[len(samples)]
    shares = np.array([sample.p_infinite for sample in samples])
    share_errors = np.array([sample.infinite_errors for sample in samples])
    p_infinite = float(np.clip(limit @ shares, 0, 1))

    # The gap between grids is smooth in the tail probability but noisy at any one, so it is
    # averaged over a band, which keeps clear of each grid's P(inf).
    room = np.abs(tails[:, None] - shares).min(axis=1) / 4
    half = np.minimum(_BAND * np.minimum(tails, 1 - tails), room)
    band = tails[:, None] + half[:, None] * np.linspace(-1, 1, _BAND_POINTS)
    reciprocals = np.array([sample.reciprocal(band) for sample in samples])
    errors = np.array([sample.reciprocal_errors(band) for sample in samples])

    def corrected(by_grid: np.ndarray) -> np.ndarray:
        means = by_grid.mean(axis=2)
        return by_grid[0, :, _BAND_POINTS // 2] + (np.tensordot(limit, means, 1) - means[0])

    # Near zero a quantile's reciprocal is so noisy that a correction could change its sign.
    finest = reciprocals[0, :, _BAND_POINTS // 2]
    is_low = (tails > 0.9) & (shares.max() < 0.5)
    reciprocal = np.maximum(corrected(reciprocals), np.where(is_low, finest / 2, -np.inf))
    finite = (p_infinite < tails) & (reciprocal > 0)
    value = np.where(finite, 1 / np.where(finite, reciprocal, 1), np.inf)
    slope = np.where(finite, value, np.nan) ** 2
    gap = 0 if cruder is None else (cruder.reciprocal(band) - reciprocals[0]).mean(axis=1)

    # Where a grid's quantile is infinite the correction has no support, so it is all in doubt.
    left = np.abs(residue @ reciprocals.mean(axis=2))
    is_unsupported = (reciprocals <= 0).any(axis=(0, 2))
    left = np.where(is_unsupported, np.maximum(left, np.abs(reciprocal - finest)), left)
    return Quantiles(
        tails,
        value,
        slope * spread(corrected(errors)),
        slope * left,
        p_infinite,
        float(spread(limit @ share_errors)),
        float(abs(residue @ shares)),
        0,
        replications,
        slope * np.abs(gap) / _HALVING,
    )
