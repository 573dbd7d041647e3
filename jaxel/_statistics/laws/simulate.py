"""Simulate null laws, for a fixed number of replications or to a given accuracy."""

import collections
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxel._base.checks import fits_memory
from jaxel._base.fingerprint import fingerprint
from jaxel._engine.driver import (
    Cell,
    CellSummary,
    Provenance,
    Schedule,
    Setup,
    choices_in,
    members_of,
    run_study,
)
from jaxel._engine.programs import COMPILED_NUMBER, is_frozen, repays
from jaxel._engine.runs import Options, Task, identity_of_task, study_capacity
from jaxel._statistics.methods import Method, fraction_of, identity_of, score, simplest

from .brownian import GROUPS, steps_of
from .conditional import conditional_simulator
from .grids import EVEN_SIZES, Grid, fineness_for
from .law import QuantileLaw
from .nulls import NullSimulator, VanishingSimulator, null_simulator
from .quantiles import Quantiles, quantiles
from .rankings import Kept, Tallied

MIN_REPLICATIONS = GROUPS
_PLAIN_SPREAD = 0.7  # a plain 95% quantile's relative error, times the root of the replications
_PATH_COST = 4  # drawing a path takes as long as this many cells
_CONDITIONAL_STEPS = 500  # that a conditional simulator's trace has beyond a plain one's


class Plan(NamedTuple):
    """What to simulate of each law. With rtol, a cell stops once its ``targets`` are accurate."""

    tails: np.ndarray
    schedule: Schedule
    n: int | None = None  # None for the limit
    targets: Sequence[float] = ()
    estimator: str = "plain"
    fineness: float = 1.0  # of the grids
    first_stage: int = 8192

    def chosen_for(self, cells: list[tuple[Method, int]], options: Options) -> "Plan":
        """Choose the grids, and leave "auto" only where conditioning repays its compilation."""
        cap, _, rtol, _ = self.schedule
        fineness = fineness_for(rtol) if self.n is None else 1.0
        paths = min((_PLAIN_SPREAD / rtol) ** 2, cap) if rtol else 0
        points = paths * (self.n or EVEN_SIZES[0]) * fineness
        counts = collections.Counter(k for _, k in cells)
        # With several moments each end needs a solve, so less of the work is saved.
        saved = sum(
            points * (_PATH_COST + count) * (2 if k == 1 else 0.7) for k, count in counts.items()
        )
        estimator = "auto" if repays(saved * COMPILED_NUMBER, _CONDITIONAL_STEPS) else "plain"
        if (begun := choices_in(options)).get("rtol", rtol) == rtol:
            estimator = begun.get("estimator", estimator)
            fineness = begun.get("fineness", fineness)
        estimator = estimator if self.estimator == "auto" else self.estimator
        first_stage = self.first_stage // (1 if estimator == "plain" else 4)
        return self._replace(estimator=estimator, fineness=fineness, first_stage=first_stage)

    @property
    def stages(self) -> Schedule:
        """The first stage has at least 100 draws beyond each target."""
        rarest = min((min(tail, 1 - tail) for tail in self.targets), default=1)
        return self.schedule._replace(least=max(self.first_stage, 100 / rarest))

    def cell(self, method: Method, k: int) -> Cell:
        simple = simplest(method) if self.n is None else method
        simulator = null_simulator(simple, k, self.n, self.fineness)
        if self.estimator != "plain":
            simulator = conditional_simulator(simulator, self.estimator == "conditional")
        fits_memory("one path", 8.0 * simulator.footprint, "use a smaller grid or k")
        numbers = (
            *jax.tree.leaves(simulator.cell(simple, self.n)),
            simulator.definition.criterion is score,
        )
        paths = {"conditional": simulator.tally.stratified, "finer": self.fineness > 1}
        identity = identity_of(method) | {
            "k": k,
            "grid": self.n,
            "paths": paths | {"points": simulator.grid.count},
            "numbers": fingerprint(*numbers, digits=11),
        }
        return Cell(
            identity, _Paths(simulator, self.n), simple, _LawSummary(self, simulator, simple)
        )


@dataclass(frozen=True)
class _Paths(Setup):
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
        parameters = steps, simulator.cells(members_of(cells), self.n)
        work = (len(cells) + 1) * simulator.work
        tally = simulator.tally
        return Task(simulator, parameters, work, tally, always_tallied=tally.stratified)


@dataclass
class _LawSummary(CellSummary):
    """The quantiles of one method's weighted draws."""

    plan: Plan
    simulator: NullSimulator
    method: Method

    def _quantiles(self, tails: Sequence[float] | np.ndarray) -> Quantiles:
        if "tally" in self.outputs:
            return quantiles(Tallied(self.outputs["tally"][0]), np.array(tails))
        return quantiles(Kept(self.outputs["statistic"], self.outputs["weight"]), np.array(tails))

    def shortfall(self, rtol: float) -> float:
        """A quantile must be accurate, or else clearly infinite."""
        if not self.plan.targets:  # the law is wanted for its chance of being finite
            law = self._quantiles(self.plan.tails)
            return law.p_infinite_stderr / max(rtol * (1 - law.p_infinite), 1e-300)
        law = self._quantiles(self.plan.targets)
        doubt = 3 * law.p_infinite_stderr / np.maximum(np.abs(law.p_infinite - law.tails), 1e-12)
        return np.where(np.isfinite(law.value), law.stderr / (rtol * law.value), doubt).max()

    def result(self, run: Provenance) -> QuantileLaw:
        law = self._quantiles(self.plan.tails)
        if isinstance(self.simulator, VanishingSimulator):
            # The first-order effect of b is under (k + 1) b of the value.
            slack = (self.simulator.k + 1) * (fraction_of(self.method) or 0)
            law = law._replace(grid_error=slack * law.value)
        return QuantileLaw.of(law, run, self.simulator.grid.count, "simulation")


def simulate_laws(
    cases: list[tuple[Method, int]], plan: Plan, options: Options
) -> list[QuantileLaw]:
    """Return the law of each (method, k). Cells of one form and one k share their paths."""
    cells = [plan.cell(method, k) for method, k in cases]
    ordered = cells
    if any(cell.identity["paths"]["conditional"] for cell in cells):  # cells of one b share a pass
        ordered = sorted(cells, key=lambda cell: fraction_of(cell.member) or 0)
    choices = {"rtol": plan.schedule.rtol, "estimator": plan.estimator, "fineness": plan.fineness}
    laws = run_study({"study": "critical values"}, ordered, plan.stages, options, choices)
    return list(map(dict(zip(ordered, laws, strict=True)).__getitem__, cells))


def traced_identity(method: Method, k: int, plan: Plan, precision: str) -> list[str]:
    """What a user's rule adds to the name of its law. It is empty for a built-in method."""
    if is_frozen(method):
        return []
    cell = plan.cell(method, k)
    task = cell.setup.task([cell], plan.stages.first_stop)
    return [*identity_of_task(task, precision), cell.identity["numbers"]]
