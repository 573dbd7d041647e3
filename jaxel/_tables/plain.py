"""The plain estimator of a method's null law: its statistic on each of many Brownian paths.

`NullSimulator` serves every method. `BlockwiseSimulator` is its fast form for the limits of BEL and
PBEL, and `VanishingSimulator` serves blocks that are too short for any time grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxel._base.checks import fits_memory
from jaxel._base.fingerprint import fingerprint
from jaxel._engine import (
    Cell,
    CellSummary,
    Draw,
    PaddedRows,
    Provenance,
    Setup,
    Task,
    members_of,
    study_capacity,
)
from jaxel._methods import (
    MOVING,
    Definition,
    Divergence,
    LagWindow,
    Method,
    MethodNumbers,
    fraction_of,
    identity_of,
    penalty_of,
    score,
    with_fields,
)
from jaxel._numerics import Numbers, PyTree, Series, choose, inverse_form
from jaxel.dual._passes import end_to_end, is_small
from jaxel.dual._problem import WeightedPoints
from jaxel.processes._brownian import (
    PIECE,
    ROUGHNESS,
    Steps,
    TimeGrid,
    brownian,
    bundle,
    roughened,
    steps_of,
    tilted_length,
)

from .extrapolation import LawTally, extrapolated, rankings_of
from .laws import share_stderr
from .tail_function import GRID, MONTE_CARLO, TailFunction, TailLaw

STRIDES = (1, 4, 16)  # the nested grids that are solved on every path
_MOST_MOMENTS = 10  # for which the solver's passes skip padding
Kind = TypeVar("Kind", bound="NullSimulator")


class GridSettings(NamedTuple):
    """A method's numbers at the two block sizes nearest to n b, and the larger one's chance."""

    low: MethodNumbers
    high: MethodNumbers
    chance: Numbers | float

    @classmethod
    def of(cls, grids: list["GridSettings"]) -> "GridSettings":
        """The numbers of `NullSimulator.cell` as arrays, from the coarsest grid up."""
        return cls(*jax.tree.map(lambda *leaves: np.array(leaves), *grids[::-1]))

    def rounded(self, uniform: Array) -> MethodNumbers:
        return choose(jnp, uniform < self.chance, self.high, self.low)


@dataclass(frozen=True)
class NullSimulator:
    """Simulates each cell's statistic on one path, on each nested grid."""

    definition: Definition
    k: int
    grid: TimeGrid
    strides: tuple[int, ...] = (1,)
    rough: bool = False

    @property
    def cosines(self) -> int:
        """The number of cosines in each component whose coefficients are Sobol points."""
        return 8

    @property
    def tally(self) -> LawTally:
        return LawTally(len(self.strides))

    @property
    def work(self) -> float:
        """The numbers that are processed for each cell and path."""
        return (self.k + 1) * self.grid.count

    @property
    def footprint(self) -> int:
        return 16 * self.k * self.grid.count

    def cell(self, method: Method, length: int | None = None) -> PyTree:
        """The run-time numbers of a method, as `GridSettings` for each grid from the finest down.

        Rounding the block size at random interpolates the law between grid points.
        """
        b = fraction_of(method)
        grids = []
        for n in ((length or self.grid.size) // stride for stride in self.strides):
            exact = 0.0
            pair = [method, method]
            if b and len(self.strides) > 1 and method.run_time_blocks():
                exact = round(n * b, 9)
                sizes = np.clip([math.floor(exact), math.ceil(exact)], 1, n).tolist()
                pair = [with_fields(method, b=size / n) for size in sizes]
            low, high = (MethodNumbers.of(one, n) for one in pair)
            grids.append(GridSettings(low, high, exact % 1))
        return grids

    def __call__(
        self, draw: Draw, parameters: tuple[Steps, PaddedRows]
    ) -> tuple[dict[str, Array], Array]:
        steps, cells = parameters
        values, weight, dither = brownian(draw, steps, self.k)
        path = Series(values, steps.length)
        psi = self._psi(path)
        statistics = cells.map(lambda cell: self._statistics(draw, path, psi, dither, cell))
        outputs = {
            "statistic": statistics.astype(jnp.float32),
            "weight": jnp.full(len(statistics), weight, jnp.float32),
        }
        return outputs, ~jnp.any(jnp.isnan(statistics))

    def _psi(self, path: Series) -> Array | None:
        if self.grid.octaves:
            path = path._replace(values=path.values[:, self.grid.even_rows()])
        normals = jnp.diff(path.values, axis=1, prepend=0) * path.real(path.n) ** 0.5
        return self.definition.normalize(path.like(normals))

    def _series(self, path: Series, stride: int) -> Series:
        """The path on one of the nested grids, as a sample."""
        seen = path.values[:, stride - 1 :: stride]
        widths = self.grid.widths(stride)
        # In the units of n unit normals. A graded grid has more points than its n.
        unit = seen.shape[1] / math.sqrt(self.grid.size // stride)
        unit = unit if path.length is None else path.real(path.n) ** 0.5
        sums = (roughened(seen) if self.rough else seen) * unit
        uneven = None if widths is None else (self.grid.times[stride - 1 :: stride], widths)
        return Series(jnp.diff(sums, axis=1, prepend=0), path.length, sums, uneven=uneven)

    def _statistics(
        self, draw: Draw, path: Series, psi: Array | None, dither: Array, cell: PyTree
    ) -> Array:
        definition = self.definition
        settings = [numbers.rounded(dither) for numbers in cell]
        clouds = [
            definition.weighted_points(self._series(path, stride), setting.size)
            for stride, setting in zip(self.strides, settings, strict=True)
        ]

        def value(cloud: WeightedPoints, setting: MethodNumbers) -> Array:
            return definition.solve_at(cloud, psi, setting, draw.effort).value

        is_newtons = definition.criterion == Divergence() and not draw.effort.thorough
        if len(clouds) == 1 or not (is_newtons and is_small(self.k + 1)):
            return jnp.stack(list(map(value, clouds, settings)))
        # The grids take turns in one copy of Newton's method.
        joined = end_to_end([cloud._replace(points=cloud.points[None]) for cloud in clouds])
        counts = None if self.grid.octaves else joined.weights

        def in_turn(own: tuple[Array | None, Array, Array, MethodNumbers]) -> Array:
            count, extent, origin, setting = own
            weights = joined.weights if count is None else count
            return value(WeightedPoints(joined.points, weights, extent, origin), setting)

        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *settings)
        return lax.map(in_turn, (counts, joined.extent, joined.origin, stacked))


@dataclass(frozen=True)
class VanishingSimulator(NullSimulator):
    """Simulates blocks too short for any grid, by the limit W(1)'(I + Ψ b/c)⁻¹ W(1) as b → 0."""

    def cell(self, method: Method, length: int | None = None) -> Any:
        return (fraction_of(method) or 0) / penalty_of(method)

    def _statistics(
        self, draw: Draw, path: Series, psi: Array | None, dither: Array, cell: PyTree
    ) -> Array:
        spread = jnp.eye(self.k, dtype=draw.dtype) + (0 if psi is None else psi * cell)
        return inverse_form(spread, path.values[:, -1])[0][None]


@dataclass(frozen=True)
class BridgeSimulator(NullSimulator):
    """A simulator whose paths are `Bridges`. It can take the steps of a grid below its own."""

    @property
    def cosines(self) -> int:
        return min(24, 1600 // self.k)  # there are 1,600 Sobol coordinates

    def steps(self, grid: TimeGrid) -> Steps:
        """The steps of the coarsest of the nested grids, padded to this simulator's."""
        stride = self.strides[-1]
        return steps_of(TimeGrid(grid.size // stride), self.grid.size // stride, self.cosines)


@dataclass(frozen=True)
class BlockwiseSimulator(BridgeSimulator):
    """Simulates BEL and PBEL with the usual variance. The grids share one copy of the solver."""

    @property
    def footprint(self) -> int:
        return 4 * self.k * self.grid.size

    def __call__(
        self, draw: Draw, parameters: tuple[Steps, PaddedRows]
    ) -> tuple[dict[str, Array], Array]:
        steps, cells = parameters
        grids, ends, uniform = bundle(draw, steps, self.k, [1] * len(self.strides))
        # No statistic changes under a rotation, so W(1) is put on the first axis.
        length, weight = tilted_length(ends[0, 0], self.k)
        end = length * jnp.eye(self.k, 1, dtype=length.dtype)
        rising = grids[::-1]
        values = jnp.concatenate([grid.values for grid in rising], axis=2)
        rooms = [grid.values.shape[2] for grid in rising]
        origins = jnp.asarray(np.cumsum([0, *rooms[:-1]]), jnp.int32)
        lengths = jnp.stack([grid.n for grid in rising])
        finest = grids[0]
        unit_psi = (finest.bartlett()[0] / finest.n.astype(jnp.float32)).astype(draw.dtype)

        def on_grid(
            before: _Solved, own: tuple[Array, Array, MethodNumbers]
        ) -> tuple[_Solved, Array]:
            n, origin, setting = own
            bridges = finest._replace(values=values, n=n, origin=origin)
            cloud, _ = bridges.block_means(
                setting.size, 4 * PIECE, ROUGHNESS, before.points, end[None]
            )
            effort = replace(draw.effort, float32_first=not draw.effort.thorough)
            psi = unit_psi * n.astype(draw.dtype)
            own_points = cloud._replace(points=cloud.points[0])
            solution = self.definition.solve_at(own_points, psi, setting, effort, before.multiplier)
            return _Solved(cloud.points, solution.multiplier), solution.value

        def statistics_of(cell: GridSettings) -> Array:
            room = jnp.zeros((1, self.k, self.grid.size), jnp.float32)
            cold = _Solved(room, jnp.zeros(self.k, draw.dtype))
            return lax.scan(on_grid, cold, (lengths, origins, cell.rounded(uniform)))[1][::-1]

        statistics = cells.map(statistics_of)
        outputs = {
            "statistic": statistics.astype(jnp.float32),
            "weight": jnp.full(len(statistics), weight, jnp.float32),
        }
        return outputs, ~jnp.any(jnp.isnan(statistics))


class _Solved(NamedTuple):
    """What the solve on one grid leaves to that on the next."""

    points: Array  # whose room is used again
    multiplier: Array  # from which it starts


def is_blockwise(plain: NullSimulator) -> bool:
    """Whether it is for BEL or PBEL, or a rule with their points."""
    definition = plain.definition
    is_likelihood = definition == Definition(MOVING, definition.variance, Divergence())
    return is_likelihood and type(plain) is NullSimulator


def has_rays(plain: NullSimulator) -> bool:
    definition = plain.definition
    is_wald = definition.blocks == MOVING and definition.criterion is score
    return (is_blockwise(plain) or is_wald) and plain.k <= _MOST_MOMENTS


def takes_any_grid(plain: NullSimulator) -> bool:
    """Whether a program for a finer grid can simulate this limit too."""
    is_usual = plain.definition.variance in (None, LagWindow())
    return is_blockwise(plain) and has_rays(plain) and is_usual and plain.strides == STRIDES


def on_bridges(kind: type[Kind], plain: NullSimulator) -> Kind:
    """The same law on bridges. BEL is there PBEL at c = inf, so shares its code."""
    definition = replace(plain.definition, variance=plain.definition.variance or LagWindow())
    return kind(definition, plain.k, plain.grid, plain.strides, plain.rough)


@dataclass(frozen=True)
class _Draws(Setup):
    """Methods that are computed on the same Brownian paths."""

    simulator: NullSimulator
    n: int | None

    def task(self, cells: Sequence[Cell], replications: float) -> Task:
        simulator = self.simulator
        capacity = None
        if self.n and simulator.definition.pads(self.n):
            capacity = study_capacity(self.n, (len(cells) + 1) * (simulator.k + 1) * replications)
        steps = steps_of(simulator.grid, capacity, simulator.cosines)
        simulator = replace(simulator, grid=TimeGrid(capacity)) if capacity else simulator
        numbers = PaddedRows.of([simulator.cell(method, self.n) for method in members_of(cells)])
        work = (len(cells) + 1) * simulator.work
        return Task(simulator, (steps, numbers), work, simulator.tally)


@dataclass(frozen=True)
class _BlockwiseDraws(Setup):
    """Limits of BEL and PBEL on the same bridges, by the program for the ``largest`` grid."""

    simulator: BlockwiseSimulator
    largest: TimeGrid

    def task(self, cells: Sequence[Cell], replications: float) -> Task:
        own = self.simulator
        shared = replace(own, grid=self.largest)
        numbers = PaddedRows.of([GridSettings.of(own.cell(method)) for method in members_of(cells)])
        parameters = shared.steps(own.grid), numbers
        work = (len(cells) + 1) * own.work
        return Task(shared, parameters, work, own.tally)


@dataclass
class LawSummary(CellSummary):
    """A tail function, which is accurate when its quantiles at the ``targets`` are."""

    simulator: NullSimulator
    targets: Sequence[float]

    def _estimate(self) -> tuple[TailFunction, int]:
        """The tail function so far, and the number of failures."""
        raise NotImplementedError

    def shortfall(self, rtol: float) -> float:
        return self.shortfall_of(self._estimate()[0], rtol)

    def shortfall_of(self, function: TailFunction, rtol: float) -> float:
        """A quantile must be accurate, or else clearly infinite."""
        p_infinite = function.p_infinite
        stderr = function.p_infinite_errors[MONTE_CARLO]
        if not self.targets:
            return stderr / (rtol * (1 - p_infinite))

        def of_quantile(tail: float) -> float:
            if (value := float(function.inverse(tail))) == np.inf:
                return 3 * stderr / max(p_infinite - tail, 1e-12)
            error = function.errors_at(value)[MONTE_CARLO]
            return function.slope(tail, error) * error / (rtol * value)

        return max(map(of_quantile, self.targets))

    def result(self, run: Provenance) -> TailLaw:
        function, failures = self._estimate()
        if self._may_be_infinite() and not function.p_infinite_errors[MONTE_CARLO]:  # but never was
            errors = function.p_infinite_errors.copy()
            errors[MONTE_CARLO] = share_stderr(0, run.replications)
            function = function._replace(p_infinite_errors=errors)
        return TailLaw.of(function, failures, run, self.simulator.grid.count, "simulation")

    def _may_be_infinite(self) -> bool:
        raise NotImplementedError


@dataclass
class _WeightedDrawSummary(LawSummary):
    """The law from weighted draws on each grid, or from their histograms."""

    slack: float  # a relative error that the simulator is known to have

    def _may_be_infinite(self) -> bool:
        is_vanishing = isinstance(self.simulator, VanishingSimulator)
        return self.simulator.definition.is_capped and not is_vanishing

    def _estimate(self) -> tuple[TailFunction, int]:
        grids, failures = rankings_of(self.outputs)
        return extrapolated(grids, self.targets).with_error(GRID, self.slack), failures


def law_identity(
    method: Method, simulator: NullSimulator, numbers: list, n: int | None, **paths: bool
) -> dict[str, Any]:
    fits_memory("one path", 8.0 * simulator.footprint, "use a smaller grid or k")
    is_score = simulator.definition.criterion is score
    return identity_of(method) | {
        "k": simulator.k,
        "grid": n,
        "paths": paths | {"points": simulator.grid.count},
        "numbers": fingerprint(*jax.tree.leaves(numbers), is_score, digits=11),
    }


class LawCase(NamedTuple):
    """A law that is wanted, and what simulates it."""

    method: Method
    simple: Method  # the method that is computed, which has the same law
    plain: NullSimulator
    n: int | None
    targets: Sequence[float]


def draw_cell(case: LawCase, largest: TimeGrid, finer: bool) -> Cell:
    """The plain estimator's cell."""
    simulator = case.plain
    numbers = simulator.cell(case.simple, case.n)
    identity = law_identity(case.method, simulator, numbers, case.n, conditional=False, finer=finer)
    slack = 0.0
    if isinstance(simulator, VanishingSimulator):  # the first-order effect of b is under this
        slack = (simulator.k + 1) * (fraction_of(case.simple) or 0)
    setup: Setup = _Draws(simulator, case.n)
    if takes_any_grid(simulator):
        setup = _BlockwiseDraws(on_bridges(BlockwiseSimulator, simulator), largest)
    return Cell(identity, setup, case.simple, _WeightedDrawSummary(simulator, case.targets, slack))
