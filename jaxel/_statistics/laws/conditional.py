"""Conditional Monte Carlo: each path is a bridge, over whose end the statistic is integrated.

A normal sample's mean is independent of its deviations. Ψ depends on those alone, and a linear
rule's points move along a line with the mean. The integral is by stratified sampling, so a path
gives several weighted draws, and they are counted as plain ones are.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxel._core.numerics import PyTree, Series, choose
from jaxel._core.solver import Curve, tilted_curve
from jaxel._engine.runs import MAX_CELLS, Cells, Draw
from jaxel._statistics.methods import (
    MOVING,
    Definition,
    Divergence,
    LagWindow,
    Method,
    Setting,
    WeightedPoints,
    score,
)

from .brownian import Brownian, Steps, brownian
from .nulls import NullSimulator
from .rankings import LawTally


class _Ray(NamedTuple):
    """The points of a bridge, and what a unit end adds to the first of their rows."""

    still: WeightedPoints
    line: Array

    def at(self, end: Array) -> WeightedPoints:
        points = self.still.points
        first = jnp.eye(len(points), 1, dtype=points.dtype)
        return self.still._replace(points=points + end * first * self.line[None])


@dataclass(frozen=True)
class ConditionalSimulator(NullSimulator):
    """Solves the statistic at each end."""

    strata: int = 32

    @property
    def cosines(self) -> int:
        """A smooth integrand gains from more of them. There are 1,600 Sobol coordinates."""
        return min(48, 1600 // self.k)

    @property
    def tally(self) -> LawTally:
        return LawTally(len(self.strides), stratified=True)

    @property
    def work(self) -> float:
        return super().work * (1 if self.definition.criterion is score else self.strata / 2)

    def __call__(
        self, draw: Draw, parameters: tuple[Steps, PyTree]
    ) -> tuple[dict[str, Array], Array]:
        steps, cells = parameters
        bridge = brownian(draw, steps, self.k, self.strata)
        path = Series(bridge.values, steps.length)
        drift = Series(jnp.cumsum(steps.roots**2)[None], steps.length)

        def with_drift(stride: int) -> Series:
            """The last row is what a unit end adds to the first."""
            rows = self._series(path, stride, self.rough)
            line = self._series(drift, stride, False)
            values = jnp.concatenate([rows.values, line.values])
            return rows._replace(values=values, sums=jnp.concatenate([rows.sums, line.sums]))

        samples = [with_drift(stride) for stride in self.strides]
        statistics = self._along_ends(draw, samples, self._psi(path), bridge, cells)
        weights = jnp.broadcast_to(bridge.weight, (MAX_CELLS, self.strata))
        outputs = {"statistic": statistics.astype(jnp.float32), "weight": weights}
        return outputs, ~jnp.any(jnp.isnan(statistics))

    def _along_ends(
        self, draw: Draw, samples: list[Series], psi: Array | None, bridge: Brownian, cells: PyTree
    ) -> Array:
        """The (cells, grids, strata) statistics."""
        return cells.map(lambda cell: self._on_grids(draw, samples, psi, bridge, cell))

    def _on_grids(
        self, draw: Draw, samples: list[Series], psi: Array | None, bridge: Brownian, cell: PyTree
    ) -> Array:
        def on_grid(series: Series, grid: PyTree, starts: Array) -> tuple[Array, Array]:
            low, high, chance = grid
            setting = choose(jnp, bridge.uniform < chance, high, low)
            rows, weights = self.definition.weighted_points(series, setting.size)
            ray = _Ray(WeightedPoints(rows[:-1], weights), rows[-1])

            def solved(end_and_start: tuple[Array, Array]) -> tuple[Array, Array]:
                end, start = end_and_start
                effort = dataclasses.replace(draw.effort, start=start)
                solution = self.definition.solve_at(ray.at(end), psi, setting, effort)
                return solution.value, solution.multiplier

            if self.definition.criterion is score:
                return jax.vmap(solved)((bridge.end, starts))
            return lax.map(solved, (bridge.end, starts))

        # From the coarsest up. Four times the periods halve the points, and so double λ.
        multipliers = jnp.zeros((self.strata, self.k), draw.dtype)
        values = []
        for series, grid in zip(samples[::-1], cell[::-1], strict=True):
            value, multipliers = on_grid(series, grid, 2 * multipliers)
            values.append(value)
        return jnp.stack(values[::-1])


@dataclass(frozen=True)
class BlockwiseSimulator(ConditionalSimulator):
    """For several moments in moving blocks, where each end needs Newton's method.

    A draw is only binned, so float32 is tried first. The run's precision takes what that leaves.
    """

    strata: int = 4

    def _on_grids(
        self, draw: Draw, samples: list[Series], psi: Array | None, bridge: Brownian, cell: PyTree
    ) -> Array:
        """Only the solver with no penalty can prove an end to be outside the hull."""
        draw = draw._replace(
            effort=dataclasses.replace(draw.effort, accuracy="binned", float32_first=True)
        )
        on_grids = super()._on_grids
        setting, _, _ = cell[0]
        return lax.cond(
            jnp.isinf(setting.c),
            lambda: on_grids(draw, samples, None, bridge, cell),
            lambda: on_grids(draw, samples, psi, bridge, cell),
        )


class _TiltedCells(NamedTuple):
    """The numbers of a group's cells, arranged so that those of one block size share a curve."""

    blocks: Cells  # one for each block size
    cells: Cells  # their settings by grid, and their place among the blocks


@dataclass(frozen=True)
class TiltedSimulator(ConditionalSimulator):
    """The fast path for one moment in moving blocks, where a curve serves every end and c.

    After the grids comes the finest again with half the nodes, which shows the curve's error.
    """

    @property
    def tally(self) -> LawTally:
        return LawTally(len(self.strides) + 1, stratified=True)

    @property
    def work(self) -> float:
        return 2 * self.grid.count

    @property
    def footprint(self) -> int:
        return 64 * self.grid.count + 256 * MAX_CELLS * self.strata

    def cells(self, methods: Sequence[Method], length: int | None) -> _TiltedCells:
        cells = [self.cell(method, length) for method in methods]
        sizes = [tuple((low.size, high.size, chance) for low, high, chance in x) for x in cells]
        distinct = list(dict.fromkeys(sizes))
        rows = [
            (*jax.tree.map(lambda *parts: np.array(parts), *cell, cell[0]), distinct.index(size))
            for cell, size in zip(cells, sizes, strict=True)
        ]
        return _TiltedCells(Cells.of(distinct), Cells.of(rows))

    def _along_ends(
        self, draw: Draw, samples: list[Series], psi: Array | None, bridge: Brownian, cells: PyTree
    ) -> Array:
        def curve(series: Series, sizes: PyTree) -> tuple[Curve, Array]:
            low, high, chance = sizes
            size = jnp.where(bridge.uniform < chance, high, low)
            points = self.definition.weighted_points(series, size)
            mean, slope = points.mean()
            centred = jnp.where(points.mass() > 0, points.points[0] - mean, 0)
            return tilted_curve(centred, MOVING.count(series.n, size)), mean + slope * bridge.end

        def curves(sizes: PyTree) -> tuple[Curve, Array]:
            nested = [*map(curve, samples, sizes)]
            finest, means = nested[0]
            return jax.tree.map(lambda *parts: jnp.stack(parts), *nested, (finest.halved(), means))

        def statistics(cell: tuple[Setting, Setting, Array, Array]) -> Array:
            assert psi is not None
            low, high, chance, place = cell
            _, scale, factor, c = choose(jnp, bridge.uniform < chance, high, low)
            curve, means = jax.tree.map(lambda parts: parts[place], by_size)
            return scale[:, None] * jax.vmap(Curve.at)(curve, means, psi[0, 0] * factor / c)

        by_size = cells.blocks.map(curves)
        return cells.cells.map(statistics)


def conditional_simulator(plain: NullSimulator, everywhere: bool) -> NullSimulator:
    """The simulator that integrates the mean out: where it is known to gain, or ``everywhere``."""
    if type(plain) is not NullSimulator:
        return plain
    definition = plain.definition
    is_blockwise = definition == Definition(MOVING, definition.variance, Divergence())
    if is_blockwise:
        # BEL is PBEL at c = inf, and so shares its paths.
        shared = {
            **vars(plain),
            "definition": Definition(MOVING, definition.variance or LagWindow()),
        }
        return TiltedSimulator(**shared) if plain.k == 1 else BlockwiseSimulator(**shared)
    if definition.criterion is score:
        return ConditionalSimulator(**vars(plain))
    return ConditionalSimulator(**vars(plain), strata=4) if everywhere else plain
