"""Conditional Monte Carlo: each path is a bridge, over whose end the statistic is integrated.

A normal sample's mean is independent of its deviations. Ψ depends on those alone, and a linear
rule's points move along a line with the mean. The integral is by stratified sampling, so a path
gives several weighted draws, and they are counted as plain ones are.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxel._core.numerics import PyTree, Series, choose
from jaxel._engine.runs import MAX_CELLS, Draw
from jaxel._statistics.methods import (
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
    """Solves the statistic at each end. It serves any rule; moving blocks have `RaySimulator`."""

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
        psi = self._psi(path)
        statistics = cells.map(lambda cell: self._on_grids(draw, samples, psi, bridge, cell))
        weights = jnp.broadcast_to(bridge.weight, (MAX_CELLS, self.strata))
        outputs = {"statistic": statistics.astype(jnp.float32), "weight": weights}
        return outputs, ~jnp.any(jnp.isnan(statistics))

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
