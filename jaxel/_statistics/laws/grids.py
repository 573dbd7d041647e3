"""Time grids for Brownian paths, and the choice of one for a method's limit law."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from jaxel._statistics.methods import Definition, Expanding, Method, penalty_of, variance_span

STRIDES = (1, 4, 16)  # the nested grids that are solved on every path
SMALLEST_BLOCK = 48  # grid points in a block, on the finest grid
EVEN_SIZES = (800, 3200, 12800, 51200)
_USUAL_ERROR = 0.004  # of a quantile, at the smallest block
_TOP_OCTAVES = 3
_PER_OCTAVE = 32


@dataclass(frozen=True)
class Grid:
    """``size`` even steps on (0, 1]. With ``octaves``, the steps below 1/8 shrink with r."""

    size: int
    octaves: int = 0

    @functools.cached_property
    def times(self) -> np.ndarray:
        even = np.arange(1, self.size + 1) / self.size
        if not self.octaves:
            return even
        per_octave = self.size >> _TOP_OCTAVES
        steps = np.arange(1, per_octave + 1) / per_octave
        lows = 2.0 ** np.arange(-_TOP_OCTAVES - self.octaves, -_TOP_OCTAVES)
        graded = (lows[:, None] * (1 + steps[None])).ravel()
        return np.concatenate([lows[0] * steps, graded, even[per_octave:]])

    @property
    def count(self) -> int:
        return self.size + self.octaves * (self.size >> _TOP_OCTAVES)

    def even_rows(self) -> np.ndarray:
        return np.searchsorted(self.times, np.arange(1, self.size + 1) / self.size)

    def widths(self, stride: int) -> np.ndarray | None:
        """The weights of every ``stride``-th point, or None if they are equal."""
        if not self.octaves:
            return None
        widths = np.diff(self.times[stride - 1 :: stride], prepend=0)
        # A vanishing weight would push a binding z below rounding. The floor adds a mass that
        # falls like 1/size, and so goes out with the rest of the grid error.
        widths = np.maximum(widths, 0.1 * stride / (self.size * len(widths)))
        return widths / widths.sum()


def fineness_for(rtol: float | None) -> float:
    """How many times more points a block needs, for the grid's error to stay below ``rtol``."""
    return max((_USUAL_ERROR / rtol) ** 0.5, 1) if rtol else 1


def grid_for_rays(grid: Grid, fineness: float) -> Grid:
    """Few of their paths reach the finest grid, so an accurate table can afford a finer one."""
    return Grid(max(grid.size, 2 * EVEN_SIZES[0])) if fineness >= 2 else grid


def limit_grid(method: Method, b: float, k: int, fineness: float = 1) -> Grid:
    """The finest of the nested grids on which the limit law of a method is simulated."""
    definition = Definition.of(method)
    bandwidth = variance_span(method)
    if (
        isinstance(definition.blocks, Expanding)
        and definition.stays_in_hull
        and not method.score_statistic
    ):
        # A path leaves every half-space only after about 2k units of log-time. Under a moderate
        # penalty λ stays moderate, and the earliest times cannot bind.
        octaves = 8 if penalty_of(method) <= 10 else 24 + 8 * k
        size = _PER_OCTAVE << _TOP_OCTAVES + min(math.ceil(math.log2(fineness)), 4)
        return Grid(
            size * 4 ** max(math.ceil(math.log(SMALLEST_BLOCK / size / bandwidth, 4)), 0), octaves
        )
    needed = max(
        fineness * SMALLEST_BLOCK / min(b or 1, bandwidth), 2 * STRIDES[-1] * (k + 1) / (1 - b)
    )
    sizes = sorted({*EVEN_SIZES, *(2 * n for n in EVEN_SIZES[:-1] if fineness > 1)})
    return Grid(next((n for n in sizes if n >= needed * (1 - 1e-9)), sizes[-1]))
