"""The pilot run of `RaySimulator`, which says where the main run should put its thresholds."""

import collections
from collections.abc import Callable
from dataclasses import replace

from jaxel._engine.driver import Cell, Provenance, Schedule, Setup
from jaxel._engine.programs import COMPILED_NUMBER, repays

from .law_cells import Rays, RaySummary, thresholds_of
from .ray_laws import Knots, focus
from .rays import BUNDLE

_FLOAT32_V = 2.5  # up to which float32 nearly always finds the radius
_RAY_STEPS = 6000  # in the trace of a `RaySimulator`


class _PilotSummary(RaySummary):
    """Its result is the knots themselves, for a longer run to build on."""

    def result(self, run: Provenance) -> Knots:  # type: ignore[override]
        return self.knots()


def focused(
    cells: list[Cell], schedule: Schedule, pilot: int, run: Callable[[list[Cell]], list[Knots]]
) -> list[Cell]:
    """``run`` a pilot for each cell that has rays, and replace it by one that pins its targets."""
    summaries = {cell: cell.summary for cell in cells if isinstance(cell.summary, RaySummary)}
    if not summaries:
        return cells
    results = run(
        [replace(cell, summary=_PilotSummary(**vars(x))) for cell, x in summaries.items()]
    )
    replaced = {}
    in_float32: dict[Cell, Setup] = {}
    saved: dict[Setup, float] = collections.defaultdict(float)
    for (cell, summary), knots in zip(summaries.items(), results, strict=True):
        function = knots.tail_function(summary.simulator.k, summary.has_hull)
        values = focus(function, summary.thresholds, summary.targets, summary.has_hull)
        identity = cell.identity | {"thresholds": values.tolist()}
        member = thresholds_of(cell.member.grids, values)
        new = Cell(identity, cell.setup, member, replace(summary, thresholds=values, pilot=knots))
        replaced[cell] = new
        if values[-1] < _FLOAT32_V * member.grids[0][0].scale:
            paths: float = schedule.replications
            if schedule.rtol:
                paths = min(paths, pilot * summary.shortfall_of(function, schedule.rtol) ** 2)
            in_float32[new] = Rays(replace(summary.simulator, float32_first=True))
            saved[in_float32[new]] += paths / BUNDLE * len(values) * summary.simulator.work
    for cell, setup in in_float32.items():  # float32 needs a compilation of its own
        if repays(saved[setup] * COMPILED_NUMBER, _RAY_STEPS):
            cell.setup = setup
    return [replaced.get(cell, cell) for cell in cells]
