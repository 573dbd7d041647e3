"""A method's null law as a cell of a study, for each of the estimators."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxel._base.checks import fits_memory
from jaxel._base.fingerprint import fingerprint
from jaxel._engine.driver import Cell, CellSummary, Provenance, Setup, members_of
from jaxel._engine.runs import Cells, Task, study_capacity
from jaxel._statistics.methods import (
    MOVING,
    Definition,
    Divergence,
    LagWindow,
    Method,
    fraction_of,
    identity_of,
    score,
)

from .brownian import steps_of
from .conditional import ConditionalSimulator
from .extrapolation import extrapolated
from .grids import Grid
from .law import TailLaw
from .nulls import NullSimulator, VanishingSimulator
from .rankings import rankings_of
from .ray_laws import Knots, ladder
from .rays import BUNDLE, MOST_THRESHOLDS, Families, RaySimulator, Thresholds
from .tail_function import TailFunction

MOST_RAY_MOMENTS = 10  # for which the steps are written out


def _is_blockwise(simulator: NullSimulator) -> bool:
    definition = simulator.definition
    is_likelihood = definition == Definition(MOVING, definition.variance, Divergence())
    return is_likelihood and type(simulator) is NullSimulator


def has_rays(simulator: NullSimulator) -> bool:
    return _is_blockwise(simulator) and simulator.k <= MOST_RAY_MOMENTS


def with_ends(plain: NullSimulator, everywhere: bool) -> NullSimulator:
    """The simulator that solves at fixed ends: where it is known to gain, or ``everywhere``."""
    is_score = plain.definition.criterion is score
    if type(plain) is not NullSimulator or not (is_score or everywhere or _is_blockwise(plain)):
        return plain
    is_cheap = is_score or (plain.k == 1 and _is_blockwise(plain))
    return ConditionalSimulator(**vars(plain), strata=32 if is_cheap else 4)


@dataclass(frozen=True)
class _Draws(Setup):
    """Its members are methods, which are computed on the same Brownian paths."""

    simulator: NullSimulator
    n: int | None

    def task(self, cells: Sequence[Cell], replications: float) -> Task:
        simulator = self.simulator
        capacity = None
        if self.n and simulator.definition.pads(self.n):
            capacity = study_capacity(self.n, (len(cells) + 1) * (simulator.k + 1) * replications)
        steps = steps_of(simulator.grid, capacity, simulator.cosines)
        simulator = replace(simulator, grid=Grid(capacity)) if capacity else simulator
        numbers = Cells.of([simulator.cell(method, self.n) for method in members_of(cells)])
        work = (len(cells) + 1) * simulator.work
        tally = simulator.tally
        return Task(simulator, (steps, numbers), work, tally, always_tallied=tally.stratified)


@dataclass(frozen=True)
class Rays(Setup):
    """Its members are the `Thresholds` of methods, which are computed on the same bridges."""

    simulator: RaySimulator
    bundle = BUNDLE

    def task(self, cells: Sequence[Cell], replications: float) -> Task:
        simulator = self.simulator
        members = members_of(cells)
        steps = steps_of(simulator.coarsest, None, simulator.cosines)
        work = (sum(member.used for member in members) + 2) * simulator.work
        parameters = steps, (Cells.of(members), Families.of(members))
        return Task(simulator, parameters, work, simulator.tally, always_tallied=True)


@dataclass
class _LawSummary(CellSummary):
    """A tail function, which is accurate when its quantiles at the ``targets`` are."""

    simulator: NullSimulator
    targets: Sequence[float]

    def _estimate(self) -> tuple[TailFunction, int]:
        """With the number of failures."""
        raise NotImplementedError

    def shortfall(self, rtol: float) -> float:
        return self.shortfall_of(self._estimate()[0], rtol)

    def shortfall_of(self, function: TailFunction, rtol: float) -> float:
        """A quantile must be accurate, or else clearly infinite."""
        p_infinite = function.p_infinite
        stderr = function.p_infinite_errors[0]
        if not self.targets:
            return stderr / (rtol * (1 - p_infinite))

        def of_quantile(tail: float) -> float:
            if (value := float(function.inverse(tail))) == np.inf:
                return 3 * stderr / max(p_infinite - tail, 1e-12)
            error = function.errors_at(value)[0]
            return function.slope(tail, error) * error / (rtol * value)

        return max(map(of_quantile, self.targets))

    def result(self, run: Provenance) -> TailLaw:
        return TailLaw.of(*self._estimate(), run, self.simulator.grid.count, "simulation")


@dataclass
class _WeightedDrawSummary(_LawSummary):
    """From weighted draws on each grid, or their histograms."""

    slack: float  # a relative error that the simulator is known to have

    def _estimate(self) -> tuple[TailFunction, int]:
        grids, failures = rankings_of(self.outputs)
        return extrapolated(grids, self.targets).with_error(1, self.slack), failures


@dataclass
class RaySummary(_LawSummary):
    """From the chances of passing some thresholds; and elsewhere from those of a pilot."""

    simulator: RaySimulator
    thresholds: np.ndarray
    has_hull: bool
    pilot: Knots | None = None

    def knots(self) -> Knots:
        knots = Knots.of(self.outputs["tally"][0], self.thresholds, len(self.simulator.strides))
        return knots if self.pilot is None else knots.over(self.pilot)

    def _estimate(self) -> tuple[TailFunction, int]:
        knots = self.knots()
        return knots.tail_function(self.simulator.k, self.has_hull), knots.failures


def thresholds_of(grids: list, values: np.ndarray) -> Thresholds:
    return Thresholds(grids, np.pad(values, (0, MOST_THRESHOLDS - len(values))), len(values))


def _identity(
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


def draw_cell(
    method: Method,
    simple: Method,
    simulator: NullSimulator,
    n: int | None,
    targets: Sequence[float],
    finer: bool,
) -> Cell:
    """``simple`` is the method that is computed, which has the same law."""
    conditional = simulator.tally.stratified
    numbers = simulator.cell(simple, n)
    identity = _identity(method, simulator, numbers, n, conditional=conditional, finer=finer)
    slack = 0.0
    if isinstance(simulator, VanishingSimulator):  # the first-order effect of b is under this
        slack = (simulator.k + 1) * (fraction_of(simple) or 0)
    summary = _WeightedDrawSummary(simulator, targets, slack)
    return Cell(identity, _Draws(simulator, n), simple, summary)


def ray_cell(
    method: Method, simple: Method, plain: NullSimulator, n: int | None, targets: Sequence[float]
) -> Cell:
    """The cell of a pilot, whose thresholds span the whole law."""
    # BEL is PBEL at c = inf, and so shares its paths.
    definition = Definition(MOVING, plain.definition.variance or LagWindow())
    simulator = RaySimulator(**{**vars(plain), "definition": definition})
    grids = simulator.cell(simple, n)
    finest = grids[0][0]
    b = finest.size / simulator.grid.size
    # A rule of one's own may scale the statistic and the penalty in its own way.
    usual = 2 * (1 - b + 1 / simulator.grid.size) / b
    ratio = finest.c * usual / (2 * simulator.grid.size * finest.penalty_factor)
    values = ladder(simulator.k, ratio, usual) * finest.scale / usual
    summary = RaySummary(simulator, targets, values, has_hull=ratio == math.inf)
    identity = _identity(method, simulator, grids, n, rays=True)
    return Cell(identity, Rays(simulator), thresholds_of(grids, values), summary)
