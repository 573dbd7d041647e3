"""How a method's null law is simulated: by which estimator, and on which time grids."""

import collections
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxel._compile import COMPILED_NUMBER, is_worth_compiling
from jaxel._engine import Cell, Schedule
from jaxel._methods import (
    MOVING,
    Definition,
    Expanding,
    Method,
    check_rule,
    check_sample,
    fraction_of,
    has_built_in_rule,
    measured_fraction,
    penalty_of,
    simplest,
    variance_span,
)
from jaxel.processes._brownian import GROUPS, TimeGrid

from .plain import (
    STRIDES,
    LawCase,
    NullSimulator,
    VanishingSimulator,
    draw_cell,
    has_rays,
    takes_any_grid,
)
from .ray_laws import ray_cell, thinned
from .rays import BUNDLE
from .shipped import shipped_law
from .tail_function import TailLaw

MIN_REPLICATIONS = GROUPS
LEAST_FOR_RAYS = GROUPS * BUNDLE  # replications
_RULES = 2  # by which the cells of a checkpoint were made
_USUAL_SPREAD = 0.7  # a plain 95% quantile's relative error, times the root of the paths
_SOBOL_GAIN = 0.6  # a plain quantile's error, beside that from independent paths
_PATH_COST = 1  # drawing a path takes as long as this many cells
_MOST_PADDING = 8  # the ratio of two grids that may share a program
_SMALLEST_BLOCK = 48  # grid points in a block, on the finest grid
_EVEN_SIZES = (800, 3200, 12800, 51200)  # each is a whole number of pieces on its coarsest grid
_USUAL_ERROR = 0.004  # of a quantile, at the smallest block
_PER_OCTAVE = 32  # steps of a graded grid
_SMALLEST_FRACTION = _SMALLEST_BLOCK / _EVEN_SIZES[-1]


@dataclass(frozen=True)
class Plan:
    """How to simulate laws. With rtol, a cell stops once its quantiles at the ``targets`` have it.

    The estimator is "plain", "conditional", or "auto". The last two take rays wherever a law has
    them; `chosen_for` turns "auto" into "plain" if they would not repay their pilot.
    """

    schedule: Schedule
    n: int | None = None  # None for the limit
    targets: Sequence[float] = ()  # tail probabilities; without any, the aim is P(inf)
    estimator: str = "plain"
    fineness: float = 1.0  # of the grids
    asked: str = "plain"  # the estimator, before `chosen_for`
    pilot: int = 2 * GROUPS * BUNDLE  # paths, which find where a law's quantiles are
    first_stage: int = 8192  # paths, before any cell may stop

    @property
    def given(self) -> dict[str, Any]:
        """The arguments of the user on which `chosen_for` rests."""
        return {"rtol": self.schedule.rtol, "asked": self.asked}

    @property
    def choices(self) -> dict[str, Any]:
        """What a checkpoint records, so that a study that grows can use its finished cells."""
        chosen = {"estimator": self.estimator, "fineness": self.fineness}
        return chosen | {"given": self.given, "rules": _RULES}

    def chosen_for(self, pairs: list[tuple[Method, int]]) -> "Plan":
        """The plan with the time grids and the estimator that suit these (method, k)."""
        fineness = _fineness_for(self.schedule.rtol) if self.n is None else 1.0
        plan = replace(self, fineness=fineness, asked=self.estimator)
        cases = [plan.case(*pair) for pair in pairs]
        if self.estimator == "auto" and not plan.rays_are_worth_compiling(cases):
            return replace(plan, estimator="plain")
        return plan

    def rays_are_worth_compiling(self, cases: list[LawCase]) -> bool:
        """Whether rays save more work on the paths beyond their pilot than they take to compile."""
        needs = collections.defaultdict(list)
        for case in filter(self.takes_rays, cases):
            needs[case.plain].append(max(self._paths_needed(case) - 2 * self.pilot, 0))
        work = sum(x.work * (_PATH_COST * max(paths) + sum(paths)) for x, paths in needs.items())
        programs = len({plain.k for plain in needs})
        return is_worth_compiling(work * COMPILED_NUMBER / max(programs, 1))

    def _paths_needed(self, case: LawCase) -> float:
        """The paths that the plain estimator needs. Any shipped law shows how steep it is."""
        cap, rtol = self.schedule.replications, self.schedule.rtol
        if rtol is None:
            return cap
        spreads = [_USUAL_SPREAD]
        if self.targets and (law := shipped_law(case.simple, case.plain.k)):
            spreads = [_spread(law, tail) for tail in self.targets]
        return min(max((max(spreads) / rtol) ** 2, self.first_stage), cap)

    def case(self, method: Method, k: int) -> LawCase:
        simple = simplest(method) if self.n is None else method
        plain = _null_simulator(simple, k, self.n, self.fineness)
        return LawCase(method, simple, plain, self.n, self.targets)

    def takes_rays(self, case: LawCase) -> bool:
        has_bundles = self.schedule.replications >= LEAST_FOR_RAYS
        return self.estimator != "plain" and has_bundles and has_rays(case.plain)

    def thinned(self, thresholds: Iterable[float]) -> list[float]:
        """The thresholds that are run, of those that a pilot asks for."""
        return thinned(thresholds)

    @property
    def stages(self) -> Schedule:
        """The schedule, whose first stage has at least 100 draws beyond each target."""
        rarest = min((min(tail, 1 - tail) for tail in self.targets), default=1)
        return self.schedule._replace(least=max(self.first_stage, 100 / rarest))

    def cells(self, pairs: list[tuple[Method, int]]) -> list[Cell]:
        """The cell of each (method, k). For rays it is that of a pilot."""
        cases = [self._with_grid(self.case(*pair)) for pair in pairs]
        shared = {(x.plain.k, x.plain.grid.size) for x in cases if takes_any_grid(x.plain)}
        cells = []
        for case in cases:
            largest = case.plain.grid
            if takes_any_grid(case.plain):
                largest = _shared_grid(largest, [size for k, size in shared if k == case.plain.k])
            cells.append(self.cell(case, largest))
        return cells

    def cell(self, case: LawCase, largest: TimeGrid) -> Cell:
        """The cell of one law, which uses the program for the ``largest`` grid."""
        if self.takes_rays(case):
            return ray_cell(case, largest)
        return draw_cell(case, largest, finer=self.fineness > 1)

    def _with_grid(self, case: LawCase) -> LawCase:
        """The case on a finer grid if it has accurate rays, of which few reach the finest."""
        if not (self.takes_rays(case) and self.fineness >= 2):
            return case
        grid = TimeGrid(max(case.plain.grid.size, 2 * _EVEN_SIZES[0]))
        return case._replace(plain=replace(case.plain, grid=grid))


def _spread(law: TailLaw, tail: float) -> float:
    """The relative error of a plain quantile, times the root of the paths."""
    value = float(law.function.inverse(tail))
    if value == math.inf:
        return 0.0
    return _SOBOL_GAIN * law.function.slope(tail, 0) * math.sqrt(tail * (1 - tail)) / value


def _shared_grid(own: TimeGrid, sizes: list[int]) -> TimeGrid:
    """The grid whose program serves this one: the largest, unless that is many times larger."""
    while max(sizes) > _MOST_PADDING * own.size:
        sizes = [size for size in sizes if _MOST_PADDING * size < max(sizes)]
    return TimeGrid(max(sizes))


def _null_simulator(method: Method, k: int, n: int | None, fineness: float = 1) -> NullSimulator:
    """The simulator for n normal observations, or for the limit if n is None."""
    definition = Definition.of(method)
    b = fraction_of(method) or 0.0
    if n is not None:
        check_sample(method, n, k)
        return NullSimulator(definition, k, TimeGrid(n))
    if getattr(method, "block_size", None) is not None:
        raise ValueError(
            f"the limit law of {method} depends on b = block_size/n: give b, or a sample size"
        )
    if definition.blocks == MOVING and b < _SMALLEST_FRACTION and not method.score_statistic:
        if b and not has_built_in_rule(method):
            raise ValueError(
                f"b = {b:g} is too small for its limit law to be simulated; give a sample size as "
                "grid"
            )
        return VanishingSimulator(definition, k, _limit_grid(method, 0, k))
    grid = _limit_grid(
        method, b or (0 if method.run_time_blocks() else measured_fraction(method)), k, fineness
    )
    check_rule(method, grid.size, k)
    if b and grid.size * (1 - b) < STRIDES[-1] * (k + 1):
        raise ValueError(f"b = {b:g} leaves too few blocks for k = {k}; lower b")
    return NullSimulator(
        definition, k, grid, STRIDES, rough=definition.stays_in_hull and not method.score_statistic
    )


def _fineness_for(rtol: float | None) -> float:
    """How many times more points a block needs, for the grid's error to stay below ``rtol``."""
    return max((_USUAL_ERROR / rtol) ** 0.5, 1) if rtol else 1


def _limit_grid(method: Method, b: float, k: int, fineness: float = 1) -> TimeGrid:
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
        per_octave = _PER_OCTAVE << min(math.ceil(math.log2(fineness)), 4)
        # A narrow variance needs as many steps as a block of its width.
        lack = _SMALLEST_BLOCK / (bandwidth * TimeGrid.graded(per_octave, octaves).size)
        return TimeGrid.graded(per_octave * 4 ** max(math.ceil(math.log(lack, 4)), 0), octaves)
    needed = max(
        fineness * _SMALLEST_BLOCK / min(b or 1, bandwidth), 2 * STRIDES[-1] * (k + 1) / (1 - b)
    )
    sizes = sorted({*_EVEN_SIZES, *(2 * n for n in _EVEN_SIZES[:-1] if fineness > 1)})
    return TimeGrid(next((n for n in sizes if n >= needed * (1 - 1e-9)), sizes[-1]))
