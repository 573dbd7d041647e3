"""Conditional Monte Carlo for moving blocks: one radius for each path, and grids as levels.

The mean M of the block means is independent of a bridge, but for a known shift. Given the bridge
and the direction of M, the statistic rises with the length of M, and passes a threshold at one
radius. So each path gives a probability of passing it, in place of a 0 or a 1. Most of the variance
of that probability is there on the coarsest grid, so only a few paths are refined to the others.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._core.numerics import Numbers, PyTree, Series, choose, loop, matmul, repeat
from jaxel._core.solver import Crossing, Weights, crossings
from jaxel._engine.runs import MAX_CELLS, Draw
from jaxel._statistics.methods import Setting

from .brownian import GROUPS, Steps, bridge, refined, roughened
from .grids import Grid
from .nulls import NullSimulator

BUNDLE = 16  # paths that are drawn together
LEVELS = {1: (BUNDLE,), 3: (3, 6, BUNDLE)}  # how many of them reach each grid, the finest first
MOST_THRESHOLDS = 40
UNIT = 2**30  # a probability of 1, in a tally
_NEGLIGIBLE = 1e-7  # a path this unlikely to pass a threshold is not tried on higher ones
# On the last step's relative change in any z. V is then off by about 1e-4 and 1e-3 of itself. The
# coarsest of three grids counts only a ninth in the limit.
_TOLERANCE, _COARSEST_TOLERANCE = 0.1, 0.25
HULL = 10  # a V beyond which BEL's tail is P(inf) plus a multiple of exp(-V)


class Thresholds(NamedTuple):
    """The run-time numbers of one cell."""

    grids: PyTree  # as `NullSimulator.cell` gives them
    values: Numbers  # rising, and padded to MOST_THRESHOLDS
    used: Numbers | int


class Families(NamedTuple):
    """The cells that have the same blocks, and so the same points, whatever their penalties."""

    used: Numbers | int
    sizes: Numbers
    members: Numbers  # a row for each family, with the positions of its cells

    @classmethod
    def of(cls, cells: Sequence[Thresholds]) -> "Families":
        by_blocks: dict[tuple, list[int]] = {}
        for position, cell in enumerate(cells):
            blocks = tuple((low.size, high.size, chance) for low, high, chance in cell.grids)
            by_blocks.setdefault(blocks, []).append(position)
        sizes = np.zeros(MAX_CELLS, int)
        members = np.zeros((MAX_CELLS, MAX_CELLS), int)
        for family, positions in enumerate(by_blocks.values()):
            sizes[family] = len(positions)
            members[family, : len(positions)] = positions
        return cls(len(by_blocks), sizes, members)


class _Paths(NamedTuple):
    """The bridges that reach one grid."""

    series: Series  # with the k rows of each bridge in turn
    psi: Array
    ends: Array  # the length of W(1), which lies on the first axis


class _Problems(NamedTuple):
    """One family's points on one grid, in units in which the shift of M is standard normal."""

    centred: Array
    weights: Weights
    psi: Array
    directions: Array
    offsets: Array  # of the bridge's own mean, along the direction


@dataclass(frozen=True)
class RayTally:
    """For each group, the sums of a bundle's outputs. Last come its sound and failed bundles."""

    means: int  # for each threshold

    @property
    def size(self) -> int:
        return GROUPS * (2 * MOST_THRESHOLDS * self.means + 2)

    def __call__(self, outputs: dict[str, Array], indices: Array) -> tuple[Array, Array]:
        means = outputs["means"].reshape(*outputs["means"].shape[:2], -1)
        failed = jnp.any(jnp.isnan(means), axis=2, keepdims=True)
        amounts = jnp.where(failed, 0, jnp.rint(means * UNIT)).astype(jnp.int64)
        amounts = jnp.concatenate([amounts, ~failed, failed], axis=2)
        starts = (indices % GROUPS).astype(jnp.int32)[:, None, None] * amounts.shape[2]
        return jnp.broadcast_to(
            starts + jnp.arange(amounts.shape[2])[None, None], amounts.shape
        ), amounts


@dataclass(frozen=True)
class RaySimulator(NullSimulator):
    """Its output "means" has, for each threshold, the tail and its fall in the log of the value.

    Each is averaged on every grid over the paths that reach it, and over those that reach each
    finer grid.
    """

    float32_first: bool = False  # and the run's precision only for a bundle that fails in it

    @property
    def levels(self) -> tuple[int, ...]:
        return LEVELS[len(self.strides)]

    @property
    def coarsest(self) -> Grid:
        return Grid(self.grid.size // self.strides[-1])

    @property
    def cosines(self) -> int:
        return 24

    @property
    def tally(self) -> RayTally:  # type: ignore[override]
        return RayTally(math.comb(len(self.levels) + 1, 2))

    @property
    def work(self) -> float:
        pairs = zip(self.levels, self.strides, strict=True)
        return (self.k + 1) * sum(count * self.grid.size / stride for count, stride in pairs)

    @property
    def footprint(self) -> int:
        return int(16 * self.work) + 4 * MAX_CELLS * self.tally.size // GROUPS

    def __call__(
        self, draw: Draw, parameters: tuple[Steps, PyTree]
    ) -> tuple[dict[str, Array], Array]:
        steps, (cells, families) = parameters
        steps = jax.tree.map(lambda part: part.astype(jnp.float32), steps)
        if self.float32_first and not draw.effort.thorough:
            draw = draw._replace(dtype=jnp.dtype("float32"))
        paths, uniform = self._paths(draw, steps)

        def cell_at(position: Array) -> tuple[Thresholds, list[Setting]]:
            cell = jax.tree.map(lambda leaf: leaf[position], cells.rows)
            grids = cell.grids
            return cell, [choose(jnp, uniform < chance, high, low) for low, high, chance in grids]

        def with_family(family: Array, outputs: Array) -> Array:
            members = families.members[family]
            _, settings = cell_at(members[0])
            rays = list(map(self._rays, paths, settings))

            def with_cell(i: Array, outputs: Array) -> Array:
                means = self._climb(rays, *cell_at(members[i]), jnp.asarray(draw.effort.steps))
                return outputs.at[members[i]].set(means)

            return repeat(jnp, families.sizes[family], with_cell, outputs)

        outputs = jnp.zeros((MAX_CELLS, MOST_THRESHOLDS, 2, self.tally.means), jnp.float32)
        outputs = repeat(jnp, families.used, with_family, outputs)
        return {"means": outputs}, ~jnp.any(jnp.isnan(outputs))

    def _paths(self, draw: Draw, steps: Steps) -> tuple[list[_Paths], Array]:
        """On each grid, the finest first. Also a uniform number, which rounds the block sizes."""
        # The paths that stop at each grid have a Sobol sequence of their own.
        stopping = [a - b for a, b in zip(self.levels, (0, *self.levels), strict=False)]
        places = [(level, count, i) for level, count in enumerate(stopping) for i in range(count)]

        def drawn(key: Array, place: Array) -> tuple[Array, Array, Array]:
            level, count, i = place
            position = (draw.position // GROUPS * count + i) * GROUPS + draw.position % GROUPS
            shared_key = jax.random.fold_in(draw.shared_key, level)
            own = Draw(key, shared_key, position, jnp.dtype("float32"), draw.effort)
            return bridge(own, steps, self.k)

        keys = jax.random.split(draw.key, BUNDLE + len(self.levels))
        values, ends, uniforms = jax.vmap(drawn)(keys[:BUNDLE], jnp.array(places, jnp.uint32))
        values = values.reshape(BUNDLE * self.k, -1).astype(draw.dtype)
        paths = [self._on_grid(values, ends)]
        for level in reversed(range(len(self.levels) - 1)):
            values = refined(keys[BUNDLE + level], values[: self.levels[level] * self.k])
            paths.insert(0, self._on_grid(values, ends[: self.levels[level]]))
        return paths, uniforms[0]

    def _on_grid(self, values: Array, ends: Array) -> _Paths:
        n = values.shape[1]

        def series(sums: Array) -> Series:
            return Series(jnp.diff(sums, axis=1, prepend=0), None, sums)

        variance: Any = self.definition.variance
        # A bridge's increments are centred already.
        psi = jax.vmap(lambda sums: variance(series(sums)))(n * values.reshape(len(ends), -1, n))
        seen = roughened(values) if self.rough else values
        return _Paths(series(n * seen), psi, ends.astype(values.dtype))

    def _rays(self, paths: _Paths, setting: Setting) -> _Problems:
        points = self.definition.weighted_points(paths.series, setting.size)
        weights = points.mass()
        means = matmul(points.points, weights)
        centred = jnp.where(weights[None] > 0, points.points - means[:, None], 0)
        means = means.reshape(-1, self.k)
        whole = means + paths.ends[:, None] * jnp.eye(1, self.k, dtype=means.dtype)
        directions = whole / jnp.linalg.norm(whole, axis=1, keepdims=True)
        offsets = jnp.sum(means * directions, axis=1)
        centred = centred.reshape(len(means), self.k, -1)
        return _Problems(centred, points.weights, paths.psi, directions, offsets)

    def _climb(
        self, rays: list[_Problems], cell: Thresholds, settings: list[Setting], steps: Array
    ) -> Array:
        """Go up the thresholds. A solve starts from the coarser grid's, or from the one below."""
        offsets = jnp.concatenate([ray.offsets for ray in rays])
        total = _radial_tail(jnp.zeros_like(offsets), offsets, self.k)[0]
        edges = [sum(self.levels[:level]) for level in range(len(rays) + 1)]

        def advance(state: _Climb) -> _Climb:
            solved: list[Crossing] = []
            starts = state.duals
            for level, ray in reversed(list(enumerate(rays))):
                low, high = edges[level : level + 2]
                _, scale, factor, c = (x.astype(ray.psi.dtype) for x in settings[level])
                penalties = ray.psi * (factor / c)
                target = cell.values[state.threshold].astype(scale.dtype) / scale
                excess = _excess(target, penalties)
                limits = jnp.where(state.alive[low:high], steps, 0)
                problem = ray.centred, ray.weights, penalties * excess, ray.directions
                tolerance = _COARSEST_TOLERANCE if low and not solved else _TOLERANCE
                crossing = crossings(
                    *problem, starts[: high - low], target / excess, limits, tolerance
                )
                solved.append(crossing._replace(slope=crossing.slope * excess / target))
                starts = crossing.dual
            radius, log_slope, _ = map(jnp.concatenate, zip(*solved[::-1], strict=True))
            tail, density = _radial_tail(radius, offsets, self.k)
            both = jnp.where(
                state.alive[None], jnp.stack([tail, density / log_slope]) / total[None], 0
            )
            means = [
                both[:, low : low + count].mean(axis=1)
                for level, low in enumerate(edges[:-1])
                for count in self.levels[: level + 1]
            ]
            table = state.means.at[state.threshold].set(jnp.stack(means, 1).astype(jnp.float32))
            return _Climb(state.threshold + 1, solved[0].dual, both[0] > _NEGLIGIBLE, table)

        first = _Climb(
            jnp.int32(0),
            jnp.zeros((BUNDLE, self.k + 1), offsets.dtype),
            jnp.ones(len(offsets), bool),
            jnp.zeros((MOST_THRESHOLDS, 2, self.tally.means), jnp.float32),
        )
        return loop(jnp, lambda x: (x.threshold < cell.used) & x.alive.any(), advance, first).means


class _Climb(NamedTuple):
    """The state of the loop over a cell's thresholds."""

    threshold: Array  # the position of the next
    duals: Array  # of each path on the coarsest grid, at the last one
    alive: Array  # whether each path, on each grid, may still pass the next
    means: Array


def _excess(target: Array, penalties: Array) -> Array:
    """What to divide a huge V by, and to multiply R by, so that z keeps its digits.

    Such a V is nearly all penalty, so the radius stays the same to 3e-4, and to 1e-5 once it is
    well outside the hull.
    """
    distance = jnp.sqrt(2 * target * jnp.mean(penalties[:, 0, 0]))  # from the hull, roughly
    largest = jnp.clip(distance * (1.5e4 + 5e5 * distance), HULL, 1e6)
    return jnp.maximum(target / largest, 1)


def _radial_tail(radius: Array, offset: Array, k: int) -> tuple[Array, Array]:
    """The integral of t^(k-1) exp(-(t - offset)²/2) from the radius up, and the integrand there."""
    bell = jnp.exp(-((radius - offset) ** 2) / 2)
    before = jnp.zeros_like(radius)
    integral = math.sqrt(math.pi / 2) * jax.lax.erfc((radius - offset) / math.sqrt(2))
    for power in range(k - 1):
        before, integral = integral, radius**power * bell + offset * integral + power * before
    return integral, radius ** (k - 1) * bell
