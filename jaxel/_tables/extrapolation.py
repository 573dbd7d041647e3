"""The tail function of the limit, from weighted draws on nested time grids.

The draws on each grid are kept, or tallied in bins. Their tails at fixed values are extrapolated,
as those are smooth in the grid everywhere. A quantile is not: it may be infinite on a coarse grid
and finite in the limit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxel._numerics import BIN_SHIFT, BINS, INFINITE_BIN, bin_edges, bits_of
from jaxel.processes._brownian import GROUPS

from .distribution import Distribution
from .tail_function import TailFunction, fall_for_height, straightened, unstraightened, window

# Standard errors need a histogram for each group. Those have 4 bins for each power of 2, over all
# of float32. Their last two bins are inf and NaN.
_WIDER, _GROUP_BINS = 5, 1026
_PER_GRID = BINS + _GROUP_BINS * GROUPS
_UNIT = 2**24  # a weight of 1
# Richardson's weights for grids that are each four times coarser. They cancel errors of 1/n and
# log(n)/n. What is left is put at a third of what the coarsest grid contributes, which
# scripts/check_limits.py compares with grids 16 times finer.
LIMIT = {1: np.array([1.0]), 3: np.array([16, -8, 1]) / 9}
RESIDUE = {1: np.array([0.0]), 3: np.array([4, -5, 1]) / 27}
_SHARES = 1 / (1 + np.exp(np.r_[-9:-3:0.75, -3:1:0.3, 1:6:0.125, 6:12:0.4]))  # of the finite part
_USUAL_TAILS = (0.5, 0.2, 0.15, 0.1, 0.05, 0.025, 0.01)
_BAND = np.linspace(-0.25, 0.25, 9)  # around such a share, as a part of the nearer end


class Ranking:
    """The weighted draws on one grid. One that failed is taken as 0 here."""

    distribution: Distribution

    def quantiles(self, tails: ArrayLike) -> np.ndarray:
        return self.distribution.quantile((1 - np.asarray(tails)) * self.distribution.total)

    def above(self, values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The share at or above each value, and on a last axis each group's part of its error."""
        tails = self.distribution.mass_from(values) / self.distribution.total
        return tails, self._errors(np.asarray(values), tails)

    def _errors(self, values: np.ndarray, tails: np.ndarray) -> np.ndarray:
        raise NotImplementedError


def _group_errors(above: np.ndarray, masses: np.ndarray) -> np.ndarray:
    return (above - above.sum(-1, keepdims=True) * (masses / masses.sum())) / masses.sum()


class _Sorted(Ranking):
    """A ranking of the draws themselves, which it holds from the largest down."""

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        order = np.argsort(-values)
        self._weights = weights[order]
        self._groups = (order % GROUPS).astype(np.uint8)
        cumulative = np.append(0.0, np.cumsum(self._weights[::-1], dtype=float))
        self.distribution = Distribution(values[order[::-1]].astype(float), cumulative)
        self._group_mass = np.bincount(self._groups, self._weights, GROUPS)

    def _errors(self, values: np.ndarray, tails: np.ndarray) -> np.ndarray:
        ranks = len(self._weights) - np.searchsorted(self.distribution.values, values)
        edges, positions = np.unique(ranks, return_inverse=True)
        stretch = np.repeat(np.arange(len(edges)), np.diff(edges, prepend=0))
        bins = stretch * GROUPS + self._groups[: edges[-1]]
        weights = self._weights[: edges[-1]]
        above = np.bincount(bins, weights, len(edges) * GROUPS).reshape(-1, GROUPS).cumsum(axis=0)
        return _group_errors(above, self._group_mass)[positions.reshape(values.shape)]


class _Binned(Ranking):
    """A ranking of the part of a `LawTally` that belongs to one grid."""

    def __init__(self, counts: np.ndarray) -> None:
        masses = counts[: BINS - 1].astype(float)
        masses[0] += counts[BINS - 1]
        self.distribution = Distribution.binned(masses)
        groups = counts[BINS:].reshape(-1, GROUPS).astype(float)
        above = groups[-2::-1].cumsum(axis=0)[::-1]  # at each lower edge, with inf last
        self._edge_errors = _group_errors(above, groups.sum(axis=0))
        self._edge_tails = above.sum(axis=1) / groups.sum()

    def _errors(self, values: np.ndarray, tails: np.ndarray) -> np.ndarray:
        """The errors at the edge with the nearest tail, scaled as a binomial error is."""
        lower = np.searchsorted(bin_edges()[:: 2**_WIDER], values, side="right") - 1
        is_nearer = self._edge_tails[lower] - tails <= tails - self._edge_tails[lower + 1]
        edges = np.where(is_nearer, lower, lower + 1)
        variance = np.maximum(self._edge_tails[edges] * (1 - self._edge_tails[edges]), 1e-300)
        scale = np.sqrt(np.maximum(tails * (1 - tails), 0) / variance)
        return self._edge_errors[edges] * scale[..., None]


def rankings_of(outputs: Mapping[str, np.ndarray]) -> tuple[list[Ranking], int]:
    """Each grid's ranking of one cell's draws or their `LawTally`; and the number that failed."""
    if "tally" in outputs:
        bins = outputs["tally"][0]
        return [_Binned(grid) for grid in bins[:-2].reshape(-1, _PER_GRID)], int(bins[-1])
    failed = np.isnan(outputs["statistic"])
    draws = np.where(failed, 0, outputs["statistic"])
    return [_Sorted(grid, outputs["weight"]) for grid in draws.T], int(failed.any(axis=1).sum())


@dataclass(frozen=True)
class LawTally:
    """A tally of each grid's weights by bin, then by bin and group; and of the failures."""

    grids: int

    @property
    def size(self) -> int:
        return self.grids * _PER_GRID + 2

    def __call__(self, outputs: dict[str, Array], indices: Array) -> tuple[Array, Array]:
        fine = bits_of(outputs["statistic"]) >> BIN_SHIFT
        wide = jnp.where(fine < INFINITE_BIN, fine >> _WIDER, fine - BINS + _GROUP_BINS)
        grouped = BINS + wide * GROUPS + (indices % GROUPS).astype(jnp.int32)[:, None, None]
        offsets = _PER_GRID * jnp.arange(self.grids)[None, None]
        failed = jnp.any(fine == BINS - 1, axis=2, keepdims=True)
        bins = jnp.concatenate([fine + offsets, grouped + offsets, self.size - 2 + failed], axis=2)
        amounts = jnp.rint(outputs["weight"] * _UNIT).astype(jnp.int64)[:, :, None]
        is_last = jnp.arange(bins.shape[2])[None, None] == 2 * self.grids
        return bins, jnp.where(is_last, 1, amounts)


def _stderr_of(errors: np.ndarray) -> np.ndarray:
    """The standard error of a sum of independent group errors."""
    return np.sqrt(np.sum(errors**2, axis=-1) * GROUPS / (GROUPS - 1))


class Limit(NamedTuple):
    """Tails in the limit of fine grids."""

    tails: np.ndarray
    residue: np.ndarray  # the error that may be left
    gradients: np.ndarray  # of the tails, in those of each grid


def limit_of(by_grid: np.ndarray, is_inside: np.ndarray, infinite: np.ndarray) -> Limit:
    """Extrapolate tails of shape (grids, ..., values). ``infinite`` is each grid's P(inf).

    A coarse grid stretches a whole law, which shifts its `straightened` tail but bends the tail
    itself. So the first is extrapolated, wherever it exists on all grids (``is_inside``).
    """
    weights = LIMIT[len(by_grid)]
    p_infinite = np.clip(weights @ infinite, 0, 1)
    infinite = infinite.reshape(-1, *[1] * (by_grid.ndim - 1))
    heights = straightened(by_grid, infinite)
    height = np.tensordot(weights, heights, 1)
    rate = fall_for_height(height, p_infinite)
    bent = Limit(
        unstraightened(height, p_infinite),
        np.tensordot(RESIDUE[len(by_grid)], infinite, 1) * np.exp(-np.exp(np.minimum(height, 7)))
        - rate * np.tensordot(RESIDUE[len(by_grid)], heights, 1),
        rate / np.maximum(fall_for_height(heights, infinite), 1e-300),
    )
    plain = Limit(
        np.tensordot(weights, by_grid, 1),
        np.tensordot(RESIDUE[len(by_grid)], by_grid, 1),
        np.ones_like(by_grid),
    )
    tails, residue, gradients = (np.where(is_inside, *x) for x in zip(bent, plain, strict=True))
    return Limit(tails, residue, weights.reshape(infinite.shape) * gradients)


def extrapolated(grids: list[Ranking], wanted: Sequence[float]) -> TailFunction:
    """The limit's tail function, from the finest grid on. A lone grid has the ``wanted`` knots."""
    finest = grids[0]
    limit = LIMIT[len(grids)]
    residue = RESIDUE[len(grids)]
    infinite, infinite_errors = map(np.array, zip(*(x.above(np.inf) for x in grids), strict=True))
    tails = infinite[0] + (1 - infinite[0]) * _SHARES
    if len(grids) == 1:
        wanted = [*wanted, *_USUAL_TAILS]
        half = window(wanted, _stderr_of(finest.above(finest.quantiles(wanted))[1]), infinite[0])
        tails = np.unique([*tails, *wanted, *(wanted - half), *(wanted + half)])[::-1]
    values = finest.quantiles(tails)
    errors = finest.above(values)[1]
    left = np.zeros_like(tails)
    if len(grids) > 1:
        # The gap between grids is smooth in the tail but noisy at any one, so it is averaged.
        nearer = np.minimum(tails - infinite[0], 1 - tails)
        band = finest.quantiles(tails[:, None] + nearer[:, None] * _BAND)
        means = [[part.mean(axis=1) for part in grid.above(band)] for grid in grids]
        by_grid, group_errors = map(np.array, zip(*means, strict=True))
        errors = errors + np.tensordot(limit, group_errors, 1) - group_errors[0]
        has_draws = ((infinite[:, None] + 1e-9 < by_grid) & (by_grid < 1 - 1e-9)).all(axis=0)
        heights = straightened(by_grid, infinite[:, None])
        heights += straightened(tails, infinite[0]) - heights[0]
        by_grid = np.where(
            has_draws, unstraightened(heights, infinite[:, None]), by_grid + tails - by_grid[0]
        )
        tails, left, _ = limit_of(by_grid, has_draws, infinite)
    return TailFunction.in_order(
        values,
        tails,
        np.array([_stderr_of(errors), left, 0 * left]),
        limit @ infinite,
        np.array([_stderr_of(limit @ infinite_errors), residue @ infinite, 0]),
    )
