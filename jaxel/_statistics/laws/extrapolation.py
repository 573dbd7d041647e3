"""The tail function of the limit, from those of nested grids at the same values.

A tail at a fixed value is smooth in the grid everywhere. A quantile is not: it may be infinite on
a coarse grid and finite in the limit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .brownian import GROUPS
from .rankings import Ranking
from .tail_function import TailFunction, fall_for_height, straightened, unstraightened, window

# Richardson's weights for grids that are each four times coarser. They cancel errors of 1/n and
# log(n)/n. What is left is put at a third of what the coarsest grid contributes, which
# scripts/check_limits.py compares with grids 16 times finer.
LIMIT = {1: np.array([1.0]), 3: np.array([16, -8, 1]) / 9}
RESIDUE = {1: np.array([0.0]), 3: np.array([4, -5, 1]) / 27}
_SHARES = 1 / (1 + np.exp(np.r_[-9:-3:0.75, -3:1:0.3, 1:6:0.125, 6:12:0.4]))  # of the finite part
_USUAL_TAILS = (0.5, 0.2, 0.15, 0.1, 0.05, 0.025, 0.01)
_BAND = np.linspace(-0.25, 0.25, 9)  # around such a share, as a part of the nearer end


def spread(errors: np.ndarray) -> np.ndarray:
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
    """From draws on each grid, the finest first. On a lone grid the ``wanted`` tails are knots."""
    finest = grids[0]
    limit = LIMIT[len(grids)]
    residue = RESIDUE[len(grids)]
    infinite, infinite_errors = map(np.array, zip(*(x.above(np.inf) for x in grids), strict=True))
    tails = infinite[0] + (1 - infinite[0]) * _SHARES
    if len(grids) == 1:
        wanted = [*wanted, *_USUAL_TAILS]
        half = window(wanted, spread(finest.above(finest.quantiles(wanted))[1]), infinite[0])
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
        np.array([spread(errors), left, 0 * left]),
        limit @ infinite,
        np.array([spread(limit @ infinite_errors), residue @ infinite, 0]),
    )
