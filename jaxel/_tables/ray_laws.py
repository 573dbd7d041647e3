"""A law from rays: their thresholds, and the tail function from their tallies.

A pilot spans the whole law. The main run then puts its thresholds where the quantiles are.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxel._engine import Cell, Provenance
from jaxel._methods import fraction_of, score
from jaxel.processes._brownian import GROUPS, TimeGrid

from .extrapolation import limit_of
from .plain import GridSettings, LawCase, LawSummary, law_identity, on_bridges
from .rays import BUNDLE, HULL, MOST_THRESHOLDS, UNIT, RayDraws, RaySimulator, Thresholds
from .tail_function import MONTE_CARLO, TailFunction, straightened, unstraightened

_LOW_POWERS = np.array([-20, -13, -8, -4.4, -2])  # of 2, for k = 1
_RESOLVED = 1e-6  # the least share of the finite part, at either end, that a knot may have
_RARE = 1e-4
_BELOW = np.array([-12.0, -4.0])  # in log value for k = 1: two more knots before the first
_BEYOND = 0.5
_NEAR = 1.15  # the ratio within which thresholds can stand for those between them
_BETWEEN = np.arange(8) / 8  # where the curve is read, from one knot to the next


def ladder(k: int, ratio: float, scale: float) -> np.ndarray:
    """Thresholds that span the law for c/b = ratio. Without a penalty the last stands for inf."""
    typical = k / (1 + 1 / (3 * k * ratio))  # roughly the median
    hull = HULL * scale
    top = hull if ratio == math.inf else max(1000 * typical, 1000 * k * k * ratio)
    rising = typical * 2 ** np.append(_LOW_POWERS / k, np.arange(0, 20, 1 if k < 5 else 0.7))
    rising = rising[rising < min(top, hull) / 1.3][: MOST_THRESHOLDS - 12]
    if ratio == math.inf:
        return np.append(rising, hull)
    count = min(math.ceil(math.log2(top / rising[-1])), MOST_THRESHOLDS - len(rising))
    # The law is flat from the hull to where the penalty begins to count.
    beyond = np.geomspace(max(2 * rising[-1], top / 3.0 ** (count - 1)), top, count)
    return np.append(rising, beyond)


def wald_ladder(k: int) -> np.ndarray:
    """Thresholds that span any law from χ² to the square of Cauchy's."""
    rising = 0.7 * np.arange(MOST_THRESHOLDS - len(_LOW_POWERS))
    return k * 2 ** np.append(_LOW_POWERS / k, rising)


def focus(
    pilot: TailFunction, rungs: np.ndarray, targets: Sequence[float], has_hull: bool
) -> set[float]:
    """The thresholds that pin the quantiles at these tails, which a pilot run has located."""
    chosen = set()
    for tail in targets:
        value = float(pilot.inverse(tail))
        doubt = 4 * float(pilot.errors_at(value)[MONTE_CARLO])
        low, high = pilot.inverse([min(tail + doubt, (1 + tail) / 2), max(tail - doubt, tail / 4)])
        if high < 1.4 * low:
            chosen.add(float(f"{value:.3g}"))
        else:
            chosen.update(rungs[(low / 2 < rungs) & (rungs < 2 * high)].tolist())
        if has_hull and pilot.p_infinite + doubt > tail / 3:
            chosen.add(float(rungs[-1]))
    return chosen or {float(rungs[-1])}


def thinned(thresholds: Iterable[float]) -> list[float]:
    """Drop each threshold that lies closely between two others, or as many as do not fit.

    A quantile between two thresholds rests on their run. One beyond them all would rest on the
    pilot, whose error never falls.
    """
    values = sorted(thresholds)
    near = _NEAR
    while True:
        kept = values[:1]
        for value, following in zip(values[1:], [*values[2:], math.inf], strict=False):
            if following > near * kept[-1]:
                kept.append(value)
        if len(kept) <= MOST_THRESHOLDS:
            return kept
        near *= _NEAR


class Knots(NamedTuple):
    """Estimates at some thresholds. The first row uses all groups; each other leaves one out."""

    values: np.ndarray
    tails: np.ndarray  # (1 + GROUPS, thresholds)
    falls: np.ndarray  # of the tail, in the log of the value
    grid_errors: np.ndarray
    failures: int
    paths: int

    @classmethod
    def of(cls, tally: np.ndarray, values: np.ndarray, grids: int) -> "Knots":
        by_group = tally.reshape(GROUPS, -1).astype(float)
        sums = by_group.sum(axis=0) - np.vstack([0 * by_group[0], by_group])
        means = sums[:, :-2] / (UNIT * np.maximum(sums[:, -2:-1], 1))
        means = means.reshape(len(sums), MOST_THRESHOLDS, 2, -1)[:, : len(values)]
        by_grid = [means[..., -1]]
        for level in reversed(range(grids - 1)):
            # The paths that reach a grid give its ratio to the next coarser one.
            own = means[..., math.comb(level + 2, 2) - 1]
            coarser = means[..., math.comb(level + 2, 2) + level]
            by_grid.insert(
                0, by_grid[0] * np.where(coarser > 0, own, 0) / np.maximum(coarser, 1e-300)
            )
        tails, falls = np.moveaxis(np.array(by_grid), 3, 0)
        # A rare tail is too noisy on the finer grids for its logarithm to be extrapolated.
        is_inside = ((tails > _RARE) & (tails < 1 - _RESOLVED)).all(axis=(0, 1))
        limit = limit_of(tails, is_inside, np.zeros(grids))
        falls = np.sum(limit.gradients * falls, axis=0)
        sound, failed = sums[0, -2:]
        return cls(
            values, limit.tails, falls, limit.residue[0], BUNDLE * int(failed), BUNDLE * int(sound)
        )

    def over(self, pilot: "Knots") -> "Knots":
        """These knots, and those of the pilot that are not among or near them."""
        gaps = np.abs(np.log(pilot.values[:, None] / self.values)).min(axis=1)
        is_among = (self.values[0] < pilot.values) & (pilot.values < self.values[-1])
        is_far = gaps > np.log(np.where(is_among, 1.6, 1.2))
        is_far[-1] = gaps[-1] > 0  # it may stand for infinity
        order = np.argsort(np.append(self.values, pilot.values[is_far]))

        def merged(own: np.ndarray, other: np.ndarray) -> np.ndarray:
            return np.concatenate([own, other[..., is_far]], axis=-1)[..., order]

        return Knots(
            values=merged(self.values, pilot.values),
            tails=merged(self.tails, pilot.tails),
            falls=merged(self.falls, pilot.falls),
            grid_errors=merged(self.grid_errors, pilot.grid_errors),
            failures=max(self.failures, pilot.failures),
            paths=self.paths,
        )

    def tail_function(self, k: int, has_hull: bool) -> TailFunction:
        """A cubic through the `straightened` tails and their slopes, with jackknife errors."""
        last = self.tails[:, -1:] - self.falls[:, -1:] / HULL
        infinite = np.clip(last, 0, 1 - 1e-12) * has_hull
        ends = np.array([_jackknife(last[:, 0]), self.grid_errors[-1], 0]) * has_hull
        shares = (self.tails - infinite) / (1 - infinite)
        is_resolved = ((shares > _RESOLVED) & (shares < 1 - _RESOLVED)).all(axis=0)
        is_resolved &= (self.falls >= 0).all(axis=0)
        logs = np.log(self.values[is_resolved])
        if len(logs) < 2:
            errors = np.array([_jackknife(self.tails), self.grid_errors, 0 * self.values])
            return TailFunction.in_order(self.values, self.tails[0], errors, infinite[0, 0], ends)
        shares = shares[:, is_resolved]
        heights = straightened(shares, 0)
        slopes = self.falls[:, is_resolved] / (1 - infinite) / (-shares * np.log(shares))
        grid_errors = self.grid_errors[is_resolved]
        # Below the first knot, the chance of a smaller value tends to a multiple of value^(k/2).
        below = _BELOW / k
        lag = np.maximum(k / 2 - slopes[:, :1], 0)
        lower = heights[:, :1] + k / 2 * below - lag * np.expm1(below)
        # Beyond the last one, the curve goes straight on.
        logs = np.concatenate([logs[0] + below, logs, logs[-1:] + _BEYOND])
        heights = np.hstack([lower, heights, heights[:, -1:] + _BEYOND * slopes[:, -1:]])
        slopes = np.hstack([k / 2 - lag * np.exp(below), slopes, slopes[:, -1:]])
        ends_of_grid = grid_errors[0] * np.exp(k / 2 * below), grid_errors, grid_errors[-1:]
        grid_errors = np.concatenate(ends_of_grid)
        places = np.append((logs[:-1, None] + np.diff(logs)[:, None] * _BETWEEN).ravel(), logs[-1])
        tails = unstraightened(_cubic(logs, heights, slopes, places), infinite)
        # The same cubic in another coordinate shows how far either can be trusted; but near 0
        # only the first is right.
        roots = np.exp(logs / 4)
        other = _cubic(roots, heights[:1], 4 * slopes[:1] / roots, np.exp(places / 4))
        errors = np.array(
            [
                _jackknife(tails),
                np.interp(places, logs, grid_errors),
                (unstraightened(other, infinite[:1])[0] - tails[0])
                * np.minimum(20 * (1 - tails[0]), 1),
            ]
        )
        return TailFunction.in_order(np.exp(places), tails[0], errors, infinite[0, 0], ends)


def _jackknife(estimates: np.ndarray) -> np.ndarray:
    return np.sqrt((GROUPS - 1) * np.var(estimates[1:], axis=0))


def _cubic(
    knots: np.ndarray, heights: np.ndarray, slopes: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """Hermite's cubic for each row. It stays between the heights of the two nearest knots."""
    left = np.clip(np.searchsorted(knots, at, side="right") - 1, 0, len(knots) - 2)
    width = np.diff(knots)[left]
    t = (at - knots[left]) / width
    low = heights[:, left]
    rise = heights[:, left + 1] - low
    bend = (1 - t) * (width * slopes[:, left] - rise) - t * (width * slopes[:, left + 1] - rise)
    return low + np.clip(t * rise + t * (1 - t) * bend, np.minimum(rise, 0), np.maximum(rise, 0))


@dataclass
class RaySummary(LawSummary):
    """The law from the chances of passing some thresholds, and elsewhere from a pilot."""

    simulator: RaySimulator
    thresholds: np.ndarray
    has_hull: bool
    pilot: Knots | None = None

    def _may_be_infinite(self) -> bool:
        return self.has_hull

    def foreseen(self, rtol: float) -> float | None:
        if self.outputs or self.pilot is None:
            return super().foreseen(rtol)
        function = self.pilot.tail_function(self.simulator.k, self.has_hull)
        return self.pilot.paths * self.shortfall_of(function, rtol) ** 2

    def knots(self) -> Knots:
        knots = Knots.of(self.outputs["tally"][0], self.thresholds, len(self.simulator.strides))
        return knots if self.pilot is None else knots.over(self.pilot)

    def _estimate(self) -> tuple[TailFunction, int]:
        knots = self.knots()
        return knots.tail_function(self.simulator.k, self.has_hull), knots.failures


def thresholds_of(grids: GridSettings, values: np.ndarray) -> Thresholds:
    return Thresholds(grids, np.pad(values, (0, MOST_THRESHOLDS - len(values))), len(values))


def ray_cell(case: LawCase, largest: TimeGrid) -> Cell:
    """The cell of a pilot, whose thresholds span the whole law."""
    simulator = on_bridges(RaySimulator, case.plain)
    is_wald = case.plain.definition.criterion is score
    if is_wald and not fraction_of(case.simple):  # without blocks, a coarser grid only spoils Ψ
        simulator = replace(simulator, strides=(1,))
    grids = simulator.cell(case.simple, case.n)
    finest = grids[0].low
    size = simulator.grid.size
    # A rule of one's own may scale the statistic and the penalty in its own way.
    usual = 2 * (1 - finest.size / size + 1 / size) / (finest.size / size)
    ratio = finest.c * usual / (2 * size * finest.penalty_factor)
    if is_wald:
        values = wald_ladder(simulator.k) * finest.scale / (2 * size)
    else:
        values = ladder(simulator.k, ratio, usual) * finest.scale / usual
    summary = RaySummary(
        simulator, case.targets, values, has_hull=ratio == math.inf and not is_wald
    )
    identity = law_identity(case.method, simulator, grids, case.n, rays=True)
    return Cell(
        identity,
        RayDraws(simulator, largest),
        thresholds_of(GridSettings.of(grids), values),
        summary,
    )


class _PilotSummary(RaySummary):
    """The summary of a pilot. Its result is the knots, for a longer run to build on."""

    def result(self, run: Provenance) -> Knots:  # type: ignore[override]
        return self.knots()


def focused(
    cells: list[Cell],
    run: Callable[[list[Cell]], list[Knots]],
    thinned: Callable[[Iterable[float]], list[float]],
) -> list[Cell]:
    """``run`` a pilot for each cell that has rays, and replace it by one that pins its targets."""
    summaries = {cell: cell.summary for cell in cells if isinstance(cell.summary, RaySummary)}
    if not summaries:
        return cells
    results = run(
        [replace(cell, summary=_PilotSummary(**vars(x))) for cell, x in summaries.items()]
    )
    replaced = {}
    for (cell, summary), knots in zip(summaries.items(), results, strict=True):
        function = knots.tail_function(summary.simulator.k, summary.has_hull)
        values = thinned(focus(function, summary.thresholds, summary.targets, summary.has_hull))
        replaced[cell] = replace(
            cell,
            identity=cell.identity | {"thresholds": values},
            member=thresholds_of(cell.member.grids, np.array(values)),
            summary=replace(summary, thresholds=np.array(values), pilot=knots),
        )
    return [replaced.get(cell, cell) for cell in cells]
