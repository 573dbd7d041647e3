"""Find the confidence set of one value: an interval, several, or none."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxel._estimation import Profile, Restriction
from jaxel._numerics import (
    FAR,
    Condition,
    Numbers,
    branch,
    choose,
    crossing,
    loop,
    mapped,
    repeat,
    where_true,
)

# Distances, in standard errors, at which a set of unknown shape is probed on each side.
_SCAN = np.concatenate([np.arange(1, 8, 0.5), np.geomspace(8, 1e3, 22), np.geomspace(2e3, FAR, 8)])
_SLOPES = np.tan(np.linspace(-np.pi / 2, np.pi / 2, 33)[1:-1])
_GOLDEN_STEPS = 16


class ConfidenceSet(NamedTuple):
    """The values that a test does not reject.

    The ``ends`` that are ``used`` open and close the pieces in turn. A failed one is NaN.
    """

    ends: Any  # less the estimate
    used: Any
    gaps: Any  # of the statistic's root from the critical value's, where it jumps past it
    skipped: Any  # the probes that failed, and NaN for the others

    def width(self, xp: ModuleType) -> Numbers:
        """From the lowest end to the highest; -inf if the set is empty."""
        high, low = (xp.max(xp.where(self.used, x, -xp.inf), -1) for x in (self.ends, -self.ends))
        return high + low


class _Bisection(NamedTuple):
    inner: Numbers  # the last mark that is known to be inside
    outer: Numbers
    sound: Numbers  # whether no solve has failed


class _GoldenSection(NamedTuple):
    one_end: Numbers
    best: Numbers
    other_end: Numbers
    gap: Numbers  # at the best place


class Inversion:
    """The search for a confidence set.

    Positions are distances from the centre, in standard errors that ignore dependence.
    """

    def __init__(
        self, profile: Profile, restriction: Restriction, critical: Numbers, tolerance: float
    ):
        self._profile = profile
        self._restriction = restriction
        self._tolerance = tolerance
        self._xp = profile.xp
        self._dtype = profile.fitted_model.estimate.dtype
        self._bounded = critical != np.inf
        self._critical = self._xp.where(self._bounded, critical, 1)
        self._step = profile.path(restriction)[:, 0]
        # Ends that are observations must not be rounded by a change of units.
        self._unit = 1 if profile.procedure.steps else 1 / profile.distance(self._step)
        self._centre = self._real(restriction.rows[0]) @ profile.centre

    def _real(self, values: Numbers | list | float) -> Numbers:
        return self._xp.asarray(values, self._dtype)

    def _gap(self, t: Numbers, restarts: Condition = False) -> Numbers:
        """Negative inside the set."""
        values = (self._centre + t * self._unit)[None]
        value = self._profile.at(self._restriction, values, restarts, self._critical)
        return self._xp.sqrt(value / self._critical) - 1

    def find(self) -> ConfidenceSet:
        """The whole set."""
        xp = self._xp
        search = self._walk if self._profile.connected else self._scan
        search = self._bisect if self._profile.procedure.steps else search

        def beaten(i: Numbers, doubt: Numbers) -> Numbers:
            t = confidence_set.ends[i]
            return doubt | (self._gap(t, True) < confidence_set.gaps[i] - 1e-7)

        with np.errstate(all="ignore"):
            confidence_set = search(False)
            # One local search at each probe is the rule; an end that a restart beats reopens it.
            if self._restriction.free.size:
                failed = xp.any(confidence_set.used & xp.isnan(confidence_set.ends))
                doubt = where_true(
                    xp, confidence_set.used & xp.isfinite(confidence_set.ends), beaten, failed
                )
                confidence_set = branch(xp, doubt, lambda _: search(True), confidence_set)
            return self._placed(confidence_set)

    def piece(self) -> Numbers:
        """The ends of the piece around the centre; both are the centre if that is rejected."""
        xp = self._xp
        piece = self._walk(False)
        if self._profile.fitted_model.jacobian.shape[0] > 1:
            piece = piece._replace(ends=xp.where(self._gap(self._real(0)) > 0, 0, piece.ends))
        return self._placed(piece).ends

    def _placed(self, located: ConfidenceSet) -> ConfidenceSet:
        xp = self._xp
        sides = self._real(np.r_[-1, np.zeros(len(located.ends) - 2), 1])
        whole = ConfidenceSet(sides * np.inf, sides != 0, 0 * sides, located.skipped * np.nan)
        ends, _, _, skipped = located = choose(xp, self._bounded, located, whole)
        ends, skipped = (self._centre + t * self._unit for t in (ends, skipped))
        return located._replace(ends=ends, skipped=skipped)

    def _walk(self, restarts: Condition) -> ConfidenceSet:
        """Go out from the centre to each end of a set that is known to be one piece."""
        xp = self._xp
        signs = self._real([-1, 1])

        def out(sign: Numbers) -> tuple[Numbers, Numbers]:
            return crossing(
                xp, lambda t: self._gap(sign * t, restarts), self._dtype, self._tolerance
            )

        reaches, gaps = mapped(xp, out, signs)
        return ConfidenceSet(signs * reaches, signs != 0, gaps, signs * np.nan)

    def _bisect(self, restarts: Condition) -> ConfidenceSet:
        """The exact set of a statistic that is a step function, and grows away from its centre.

        It has one value at each observation and one between each two. The closure is returned.
        """
        xp = self._xp
        signs = self._real([-1, 1])

        def end(sign: Numbers) -> Numbers:
            values = xp.sort(sign * self._profile.fitted_model.frame[0])
            marks = xp.concatenate([values, 2 * abs(values[-1:]) + 1])

            def halve(state: _Bisection) -> _Bisection:
                middle = (state.inner + state.outer) // 2
                place = (marks[middle // 2] + marks[(middle + 1) // 2]) / 2
                value = sign * self._profile.signed(sign * place[None])
                state = state._replace(sound=state.sound & ~xp.isnan(value))
                inside = value <= self._critical
                return choose(
                    xp, inside, state._replace(inner=middle), state._replace(outer=middle)
                )

            start = _Bisection(xp.int32(-1), xp.int32(2 * len(values)), xp.bool_(True))
            inner, _, sound = loop(xp, lambda state: state.outer - state.inner > 1, halve, start)
            last = xp.where(inner == 2 * len(values) - 1, xp.inf, marks[(inner + 1) // 2])
            return xp.where(sound, sign * last, xp.nan)

        return ConfidenceSet(mapped(xp, end, signs), signs != 0, 0 * signs, signs * np.nan)

    def _probes(self) -> Numbers:
        """Steps out from the centre, and even steps in the angle through which the moments turn.

        With a weak instrument the standard error is huge, and the rejected values lie in a narrow
        stretch where the moments are smallest. Only the angles are sure to land in it.
        """
        xp = self._xp
        profile = self._profile
        moments = profile.moments(profile.centre).ravel()
        change = profile.moments(profile.centre + self._step * self._unit).ravel() - moments
        nearest = -(moments @ change) / (change @ change)
        scale = xp.linalg.norm(moments + nearest * change) / xp.linalg.norm(change)
        turns = nearest + scale * self._real(_SLOPES)
        turns = xp.where(abs(turns) < FAR, turns, 0)
        return xp.sort(xp.concatenate([self._real([*-_SCAN, 0, *_SCAN]), turns]))

    def _scan(self, restarts: Condition) -> ConfidenceSet:
        """Find every boundary that probes along the whole line reveal."""
        xp = self._xp
        probes = self._probes()
        values = (self._centre + probes * self._unit)[:, None]
        statistics = self._profile.at_each(self._restriction, values, restarts, self._critical)
        gaps = xp.sqrt(statistics / self._critical) - 1
        skipped = xp.where(xp.isnan(gaps), probes, xp.nan)
        known = ~xp.isnan(gaps) & (xp.diff(probes, prepend=-np.inf) > 0)
        index = xp.arange(len(probes))
        last = xp.sum(known) - 1
        order = xp.argsort(~known, stable=True)[xp.minimum(index, last)]
        probes, gaps = self._near_misses(probes[order], gaps[order], restarts)
        inside = gaps <= 0

        def boundary(i: Numbers, so_far: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
            inner = xp.where(inside[i], i, i + 1)
            outer = xp.where(inside[i], i + 1, i)

            def place(share: Numbers) -> Numbers:
                return probes[inner] + (share - 1) * (probes[outer] - probes[inner])

            share, gap = crossing(
                xp,
                lambda share: self._gap(place(share), restarts),
                self._dtype,
                self._tolerance,
                (gaps[inner], gaps[outer]),
            )
            here = xp.arange(len(probes) + 1) == i + 1
            return xp.where(here, place(share), so_far[0]), xp.where(here, gap, so_far[1])

        changes = inside[1:] != inside[:-1]
        sides = self._real(np.r_[-np.inf, np.zeros(len(changes)), np.inf])
        ends, gaps = where_true(xp, changes, boundary, (sides, xp.zeros_like(sides)))
        used = xp.concatenate([inside[:1], changes, inside[-1:]])
        # A side on which every far probe failed may or may not be bounded.
        failed = (
            (last < 0)
            | (inside[0] & (probes[0] > -FAR / 2))
            | (inside[-1] & (probes[-1] < FAR / 2))
        )
        unknown = ConfidenceSet(sides * np.nan, sides != 0, gaps, skipped * np.nan)
        return choose(xp, failed, unknown, ConfidenceSet(ends, used, gaps, skipped))

    def _near_misses(
        self, probes: Numbers, gaps: Numbers, restarts: Condition
    ) -> tuple[Numbers, Numbers]:
        """Where the statistic turns back just short of the critical value, move the probe there."""
        xp = self._xp
        sides = self._xp.sign(gaps)
        nearest = xp.minimum(xp.minimum(sides[1:-1] * gaps[:-2], sides[1:-1] * gaps[2:]), 0.3)

        def refine(i: Numbers, table: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
            def section(_: Numbers, state: _GoldenSection) -> _GoldenSection:
                turned = state._replace(one_end=state.other_end, other_end=state.one_end)
                is_longer = xp.abs(state.one_end - state.best) > xp.abs(
                    state.other_end - state.best
                )
                far, best, near, gap = choose(xp, is_longer, state, turned)
                trial = best + 0.382 * (far - best)
                trial_gap = self._gap(trial, restarts)
                closer = sides[i + 1] * trial_gap < sides[i + 1] * gap
                moved = _GoldenSection(far, trial, best, trial_gap)
                return choose(xp, closer, moved, _GoldenSection(trial, best, near, gap))

            start = _GoldenSection(probes[i], probes[i + 1], probes[i + 2], gaps[i + 1])
            _, t, _, gap = repeat(xp, _GOLDEN_STEPS, section, start)
            here = xp.arange(len(probes)) == i + 1
            return xp.where(here, t, table[0]), xp.where(here, gap, table[1])

        return where_true(xp, abs(gaps[1:-1]) < nearest, refine, (probes, gaps))
