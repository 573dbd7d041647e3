"""Simulate null laws, for a fixed number of replications or to a given accuracy."""

import collections
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from jaxel._base.checks import warn
from jaxel._engine.driver import Cell, Schedule, choices_in, run_study
from jaxel._engine.programs import COMPILED_NUMBER, is_frozen, repays
from jaxel._engine.runs import Options, identity_of_task
from jaxel._statistics.methods import Method, simplest

from .brownian import GROUPS
from .grids import fineness_for, grid_for_rays
from .law import TailLaw
from .law_cells import draw_cell, has_rays, ray_cell, with_ends
from .nulls import NullSimulator, null_simulator
from .pilots import focused
from .rays import BUNDLE

MIN_REPLICATIONS = GROUPS
_PLAIN_SPREAD = 0.7  # a plain 95% quantile's relative error, times the root of the replications
_PATH_COST = 4  # drawing a path takes as long as this many cells
_PASSES_SAVED = 2.5  # over each point of a plain simulator, by conditioning
_STEPS_FOR_A_MOMENT = 1000  # that a conditional simulator's trace has beyond a plain one's


class Plan(NamedTuple):
    """How to simulate laws. With rtol, a cell stops once its quantiles at the ``targets`` have it.

    The estimator is "plain"; "conditional"; "auto", which conditions only the rules that are known
    to gain; or "ends everywhere" and "ends", which are those two without `RaySimulator`.
    """

    schedule: Schedule
    n: int | None = None  # None for the limit
    targets: Sequence[float] = ()  # tail probabilities; without any, the aim is P(inf)
    estimator: str = "plain"
    fineness: float = 1.0  # of the grids
    asked: str = "plain"  # the estimator, before `chosen_for`
    pilot: int = 2 * GROUPS * BUNDLE  # paths, which find where a law's quantiles are

    def chosen_for(self, cases: list[tuple[Method, int]], options: Options) -> "Plan":
        """Choose the grids, and leave "auto" only where conditioning repays its compilation."""
        cap, _, rtol, _ = self.schedule
        fineness = fineness_for(rtol) if self.n is None else 1.0
        paths = min((_PLAIN_SPREAD / rtol) ** 2, cap) if rtol else cap
        estimator = self.estimator
        if estimator == "auto":
            plain = self._replace(estimator="plain", fineness=fineness)
            estimator = "auto" if plain.repays_conditioning(cases, paths) else "plain"
        if estimator == "conditional" and any(
            type(self._simulator(*case)[1]) is not NullSimulator for case in cases
        ):
            warn('blocks this short have no conditional estimator, so "plain" is used for them')
        begun = choices_in(options, {"rtol": rtol, "asked": self.estimator})
        estimator = begun.get("estimator", estimator)
        fineness = begun.get("fineness", fineness)
        return self._replace(estimator=estimator, fineness=fineness, asked=self.estimator)

    def repays_conditioning(self, cases: list[tuple[Method, int]], paths: float) -> bool:
        """Each kind of simulator saves most of its work, but takes longer to compile."""
        counts = collections.Counter(self._simulator(*case)[1] for case in cases)
        gaining = [plain for plain in counts if with_ends(plain, everywhere=False) is not plain]
        work = sum(plain.work * (_PATH_COST + counts[plain]) for plain in gaining)
        saved = _PASSES_SAVED * work * (paths - self.pilot) * COMPILED_NUMBER
        steps = max((_STEPS_FOR_A_MOMENT * (plain.k + 2) for plain in gaining), default=0)
        return repays(saved / max(len(gaining), 1), steps)

    def _simulator(self, method: Method, k: int) -> tuple[Method, NullSimulator]:
        """The simplest method with the same law, and its plain simulator."""
        simple = simplest(method) if self.n is None else method
        return simple, null_simulator(simple, k, self.n, self.fineness)

    @property
    def stages(self) -> Schedule:
        """The first stage has at least 100 draws beyond each target."""
        rarest = min((min(tail, 1 - tail) for tail in self.targets), default=1)
        least = 8192 if self.estimator == "plain" else 2048
        return self.schedule._replace(least=max(least, 100 / rarest))

    def cell(self, method: Method, k: int) -> Cell:
        """For moving blocks this is the cell of a pilot, which covers the whole law."""
        simple, simulator = self._simulator(method, k)
        has_bundles = self.schedule.replications >= GROUPS * BUNDLE
        if self.estimator in ("auto", "conditional") and has_bundles and has_rays(simulator):
            simulator = replace(simulator, grid=grid_for_rays(simulator.grid, self.fineness))
            return ray_cell(method, simple, simulator, self.n, self.targets)
        if self.estimator != "plain":
            simulator = with_ends(simulator, self.estimator in ("conditional", "ends everywhere"))
        return draw_cell(method, simple, simulator, self.n, self.targets, self.fineness > 1)


def simulate_laws(cases: list[tuple[Method, int]], plan: Plan, options: Options) -> list[TailLaw]:
    """Return the law of each (method, k). Cells of one form and one k share their paths."""
    settings = {"study": "critical values"}
    cells = [plan.cell(method, k) for method, k in cases]
    choices = {"estimator": plan.estimator, "fineness": plan.fineness}
    choices |= {"given": {"rtol": plan.schedule.rtol, "asked": plan.asked}}
    if plan.schedule.replications > plan.pilot:
        short = Schedule(plan.pilot, plan.schedule.seed)
        run = functools.partial(
            run_study, settings, schedule=short, options=options, choices=choices
        )
        cells = focused(cells, plan.schedule, plan.pilot, run)
    return run_study(settings, cells, plan.stages, options, choices)


def traced_identity(method: Method, k: int, plan: Plan, precision: str) -> list[str]:
    """What a user's rule adds to the name of its law. It is empty for a built-in method."""
    if is_frozen(method):
        return []
    cell = plan.cell(method, k)
    task = cell.setup.task([cell], plan.stages.first_stop)
    return [*identity_of_task(task, precision), cell.identity["numbers"]]
