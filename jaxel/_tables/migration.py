"""What earlier versions of jaxel stored, in today's terms: checkpoints of laws, and surfaces.

Up to jaxel 0.3, some laws were simulated at several stratified ends for each path. Their tallies
are weighted draws like any others, so plain draws are added to them.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxel._engine import Cell, Setup, Task
from jaxel._methods import score
from jaxel.processes._brownian import TimeGrid

from .plain import LawCase, VanishingSimulator, is_blockwise
from .plan import Plan


def resumed(plan: Plan, choices: Mapping[str, Any]) -> Plan:
    """The plan that goes on from a checkpoint which began with these choices."""
    fineness = choices.get("fineness", plan.fineness)
    plan = replace(plan, estimator=choices["estimator"], fineness=fineness)
    if "rules" in choices:
        return plan
    if plan.estimator != "plain":
        plan = replace(plan, first_stage=2048)
    return _ReleasedPlan(**vars(plan), had_rays=choices.get("rays", True))


@dataclass(frozen=True)
class _ReleasedPlan(Plan):
    """The plan of jaxel 0.3 or earlier, which makes the cells that its checkpoint holds."""

    had_rays: bool = True  # format 3 had none

    def _was_stratified(self, case: LawCase) -> bool:
        if self.estimator == "plain" or isinstance(case.plain, VanishingSimulator):
            return False
        if is_blockwise(case.plain):
            return not (self.had_rays and super().takes_rays(case))
        return case.plain.definition.criterion is score or self.estimator == "conditional"

    def takes_rays(self, case: LawCase) -> bool:
        return super().takes_rays(case) and not self._was_stratified(case)

    def cell(self, case: LawCase, largest: TimeGrid) -> Cell:
        cell = super().cell(case, largest)
        if not self._was_stratified(case):
            return cell
        paths = cell.identity["paths"] | {"conditional": True}
        return replace(cell, identity=cell.identity | {"paths": paths}, setup=_Tallied(cell.setup))

    def thinned(self, thresholds: Iterable[float]) -> list[float]:
        kept: list[float] = []
        for value in sorted(thresholds, reverse=True):
            if not kept or value < kept[-1] / 1.15:
                kept.append(value)
        return kept[:40][::-1]


@dataclass(frozen=True)
class _Tallied(Setup):
    """A setup whose draws are tallied however few they are, as the stored ones were."""

    plain: Setup

    def task(self, cells: Sequence[Cell], replications: float) -> Task:
        return replace(self.plain.task(cells, replications), always_tallied=True)


def upgraded_surface(stored: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a saved surface, with any that its format lacks.

    Format 1 recorded no masses, but dropped the levels that they held. So if it has its last level,
    the statistic was never infinite, and otherwise that chance is unknown.
    """
    if stored.get("masses") is not None:
        return stored
    terms = np.shape(stored["coefficients"])[-1]
    chance = 0.0 if min(stored["tails"]) < 0.001 else np.nan
    return stored | {"masses": [[np.inf, *np.full(terms + terms**2, chance)]]}
