"""Conditional Monte Carlo: one radius for each path, and grids as levels.

The mean M of the block means is independent of a bridge, but for a known shift. Given the bridge
and the direction of M, the statistic rises with the length of M, and passes a threshold at one
radius. So each path gives a probability of passing it, in place of a 0 or a 1. Most of the variance
of that probability is there on the coarsest grid, so only a few paths are refined to the others.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._engine import MAX_CELLS, Cell, Draw, PaddedRows, Setup, Task, members_of
from jaxel._methods import LagWindow, MethodNumbers, score
from jaxel._numerics import Numbers, PyTree, Series, cast_floats, inverse_form, loop, repeat
from jaxel.dual._problem import Effort, WeightedPoints
from jaxel.dual._radius import Rays, crossings
from jaxel.processes._brownian import GROUPS, PIECE, ROUGHNESS, Bridges, Steps, TimeGrid, bundle

from .plain import BridgeSimulator, GridSettings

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

    grids: GridSettings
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
            blocks = (*cell.grids.low.size, *cell.grids.high.size, *np.ravel(cell.grids.chance))
            by_blocks.setdefault(blocks, []).append(position)
        sizes = np.zeros(MAX_CELLS, int)
        members = np.zeros((MAX_CELLS, MAX_CELLS), int)
        for family, positions in enumerate(by_blocks.values()):
            sizes[family] = len(positions)
            members[family, : len(positions)] = positions
        return cls(len(by_blocks), sizes, members)


class _Problems(NamedTuple):
    """One family's points, in units in which the shift of M is standard normal.

    There is a problem for each path on each grid that it reaches, from the coarsest grid up.
    """

    clouds: list[WeightedPoints]  # for each grid
    psi: Array
    directions: Array
    offsets: Array  # of the bridge's own mean, along the direction


@dataclass(frozen=True)
class RayTally:
    """A tally of each group's outputs. Last come its numbers of sound and failed bundles."""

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
class RaySimulator(BridgeSimulator):
    """Simulates "means": at each threshold, the tail and its fall in the log of the value.

    Each is averaged on every grid over the paths that reach it, and over those that reach each
    finer grid.
    """

    @property
    def levels(self) -> tuple[int, ...]:
        return LEVELS[len(self.strides)]

    @property
    def grid_of_problem(self) -> np.ndarray:
        """Counted from the coarsest."""
        return np.repeat(np.arange(len(self.levels)), self.levels[::-1])

    @property
    def path_of_problem(self) -> np.ndarray:
        return np.concatenate([np.arange(paths) for paths in self.levels[::-1]])

    @property
    def tally(self) -> RayTally:  # type: ignore[override]
        return RayTally(math.comb(len(self.levels) + 1, 2))

    @property
    def work(self) -> float:
        pairs = zip(self.levels, self.strides, strict=True)
        return (self.k + 1) * sum(count * self.grid.size / stride for count, stride in pairs)

    @property
    def outputs(self) -> int:
        return MAX_CELLS * MOST_THRESHOLDS * 2 * self.tally.means

    @property
    def footprint(self) -> int:
        return int(4 * self.work) + 2 * self.outputs

    def __call__(
        self, draw: Draw, parameters: tuple[Steps, PyTree]
    ) -> tuple[dict[str, Array], Array]:
        steps, (cells, families) = parameters
        grids, ends, uniform = bundle(draw, steps, self.k, self.levels)
        psi = jnp.concatenate([self._psis(bridges) for bridges in grids[::-1]]).astype(draw.dtype)
        # No statistic changes under a rotation, so W(1) is put on the first axis.
        lengths = jnp.linalg.norm(ends, axis=1)[self.path_of_problem]
        ends = lengths[:, None] * np.eye(1, self.k, dtype=lengths.dtype)

        def with_family(family: Array, state: tuple[Array, list]) -> tuple[Array, list]:
            outputs, rooms = state
            members = families.members[family]
            sizes = cells.row(members[0]).grids.rounded(uniform).size
            problems = self._problems(grids[::-1], sizes, psi, ends, rooms)

            def with_cell(i: Array, outputs: Array) -> Array:
                cell = cells.row(members[i])
                means = self._means(problems, cell, cell.grids.rounded(uniform), draw.effort)
                return outputs.at[members[i]].set(means, mode="promise_in_bounds")

            outputs = repeat(jnp, families.sizes[family], with_cell, outputs)
            return outputs, [cloud.points for cloud in problems.clouds]

        outputs = jnp.zeros((MAX_CELLS, MOST_THRESHOLDS, 2, self.tally.means), jnp.float32)
        rooms = [  # for the points, which each family writes over those of the last
            jnp.zeros((paths, self.k, self.grid.size // stride), jnp.float32)
            for paths, stride in zip(self.levels[::-1], self.strides[::-1], strict=True)
        ]
        outputs, _ = repeat(jnp, families.used, with_family, (outputs, rooms))
        return {"means": outputs}, ~jnp.any(jnp.isnan(outputs))

    def _psis(self, bridges: Bridges) -> Array:
        """Ψ for each bridge. Any but the usual one needs the whole grid, without padding."""
        variance = self.definition.variance
        if variance == LagWindow():
            return bridges.bartlett()
        assert variance is not None
        n = self.grid.size // self.strides[self.levels.index(len(bridges.values))]

        def psi_of(sums: Array) -> Array:  # a bridge's increments are centred already
            return variance(Series(jnp.diff(sums, axis=1, prepend=0), None, sums))

        return jax.vmap(psi_of)(n * bridges.values[..., 2 : 2 + n].astype(float))

    def _problems(
        self, rising: list[Bridges], sizes: Array, psi: Array, ends: Array, rooms: list[Array]
    ) -> _Problems:
        piece = PIECE if len(rising) > 1 else self.grid.size
        roughness = ROUGHNESS if self.rough else 0.0
        blocks = [
            bridges.block_means(sizes[i], piece * 4**i, roughness, rooms[i])
            for i, bridges in enumerate(rising)
        ]
        means = jnp.concatenate([mean for _, mean in blocks]).astype(psi.dtype)
        whole = means + ends
        directions = whole / jnp.linalg.norm(whole, axis=1, keepdims=True)
        offsets = jnp.sum(means * directions, axis=1)
        return _Problems([cloud for cloud, _ in blocks], psi, directions, offsets)

    def _means(
        self, problems: _Problems, cell: Thresholds, setting: MethodNumbers, effort: Effort
    ) -> Array:
        """The output for one cell. Its thresholds are taken from the lowest up.

        A solve starts from the coarser grid's, or on the coarsest from the threshold before.
        """
        psi, offsets = problems.psi, problems.offsets
        setting = cast_floats(setting, psi.dtype)
        scales = setting.scale[self.grid_of_problem]
        penalties = psi * (setting.penalty_factor / setting.c)[self.grid_of_problem][:, None, None]
        is_coarsest = (self.grid_of_problem == 0) & (len(self.levels) > 1)
        tolerances = np.where(is_coarsest, _COARSEST_TOLERANCE, _TOLERANCE).astype(psi.dtype)
        total = _radial_tail(jnp.zeros_like(offsets), offsets, self.k)[0]

        def advance(state: _Climb) -> _Climb:
            targets = cell.values[state.threshold].astype(psi.dtype) / scales
            if self.definition.criterion is score:
                radius, log_slope, duals = *_wald_radii(problems, targets), state.duals
            else:
                excess = _excess(targets, penalties)
                steps = jnp.where(state.alive, effort.steps, 0)
                aims = problems.directions, targets / excess, jnp.asarray(tolerances), steps
                rays = Rays(penalties * excess[:, None, None], *aims)
                found = crossings(problems.clouds, rays, state.duals, not effort.thorough)
                radius, duals = found.radius, found.dual[:BUNDLE]
                log_slope = found.slope * excess / targets
            tail, density = _radial_tail(radius, offsets, self.k)
            both = jnp.stack([tail, density / log_slope]) / total[None]
            both = jnp.where(state.alive[None], both, 0)
            means = jnp.sum(both[:, None] * self._averages().astype(both.dtype)[None], axis=2)
            table = state.means.at[state.threshold].set(means.astype(jnp.float32))
            return _Climb(state.threshold + 1, duals, both[0] > _NEGLIGIBLE, table)

        first = _Climb(
            jnp.int32(0),
            jnp.zeros((BUNDLE, self.k + 1), psi.dtype),
            jnp.ones(len(offsets), bool),
            jnp.zeros((MOST_THRESHOLDS, 2, self.tally.means), jnp.float32),
        )
        return loop(jnp, lambda x: (x.threshold < cell.used) & x.alive.any(), advance, first).means

    def _averages(self) -> np.ndarray:
        """The weights of the problems in each of the "means", which begin with the finest grid."""
        level = len(self.levels) - 1 - self.grid_of_problem
        return np.array(
            [
                ((level == own) & (self.path_of_problem < paths)) / paths
                for own in range(len(self.levels))
                for paths in self.levels[: own + 1]
            ]
        )


class _Climb(NamedTuple):
    """The state of the loop over a cell's thresholds."""

    threshold: Array  # the position of the next
    duals: Array  # of each path on the coarsest grid, at the last one
    alive: Array  # whether each problem may still pass the next
    means: Array


def _wald_radii(problems: _Problems, targets: Array) -> tuple[Array, Array]:
    """V is r² u'Ψ⁻¹u/2, so the radius and the slope of log V there have closed forms."""
    squares, _, is_finite = jax.vmap(inverse_form)(problems.psi, problems.directions)
    radii = jnp.where(is_finite, jnp.sqrt(2 * targets / squares), jnp.nan)
    return radii, 2 / radii


def _excess(target: Array, penalties: Array) -> Array:
    """What to divide a huge V by, and to multiply R by, so that z keeps its digits.

    Such a V is nearly all penalty, so the radius stays the same to 3e-4, and to 1e-5 once it is
    well outside the hull.
    """
    distance = jnp.sqrt(2 * target * penalties[:, 0, 0])  # from the hull, roughly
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


@dataclass(frozen=True)
class RayDraws(Setup):
    """The `Thresholds` of methods that are computed on the same bridges."""

    simulator: RaySimulator
    largest: TimeGrid  # whose program is used
    bundle = BUNDLE

    def task(self, cells: Sequence[Cell], replications: float) -> Task:
        own = self.simulator
        shared = replace(own, grid=self.largest)
        members = members_of(cells)
        work = (sum(member.used for member in members) + 2) * own.work
        parameters = shared.steps(own.grid), (PaddedRows.of(members), Families.of(members))
        return Task(shared, parameters, work, own.tally, always_tallied=True, outputs=own.outputs)
