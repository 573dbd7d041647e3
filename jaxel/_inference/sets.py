"""Find the confidence set of one value: an interval, several, or none."""

from typing import Any, NamedTuple

import numpy as np

from .._estimation import Restriction, Surface
from .._numerics import FAR, branch, choose, crossing, loop, mapped, repeat, where_true

# Distances, in standard errors, at which a set of unknown shape is probed on each side.
_SCAN = np.concatenate([np.arange(1, 8, 0.5), np.geomspace(8, 1e3, 22), np.geomspace(2e3, FAR, 8)])
_SLOPES = np.tan(np.linspace(-np.pi / 2, np.pi / 2, 33)[1:-1])
_GOLDEN_STEPS = 16


class ConfidenceSet(NamedTuple):
    """The ``ends`` that are ``used`` open and close the pieces in turn. A failed one is NaN."""

    ends: Any  # less the estimate
    used: Any
    gaps: Any  # of the statistic's root from the critical value's, where it jumps past it
    skipped: Any  # the probes that failed, and NaN for the others

    def width(self, xp: Any) -> Any:
        """From the lowest end to the highest; -inf if the set is empty."""
        high, low = (xp.max(xp.where(self.used, x, -xp.inf), -1) for x in (self.ends, -self.ends))
        return high + low


class Line:
    """Positions are distances from the centre, in standard errors that ignore dependence."""

    def __init__(self, surface: Surface, restriction: Restriction, critical: Any, tolerance: float):
        self._surface, self._restriction, self._tolerance = surface, restriction, tolerance
        self._xp, self._dtype = surface.xp, surface.problem.estimate.dtype
        self._bounded = critical != np.inf
        self._critical = self._xp.where(self._bounded, critical, 1)
        self._step = surface.path(restriction)[:, 0]
        # Ends that are observations must not be rounded by a change of units.
        self._unit = 1 if surface.procedure.steps else 1 / surface.distance(self._step)
        self._centre = self._real(restriction.rows[0]) @ surface.centre

    def _real(self, values: Any) -> Any:
        return self._xp.asarray(values, self._dtype)

    def _gap(self, t: Any, restarts: Any = False) -> Any:
        """Negative inside the set."""
        values = (self._centre + t * self._unit)[None]
        value = self._surface.profile(self._restriction, values, restarts, self._critical)
        return self._xp.sqrt(value / self._critical) - 1

    def find(self) -> ConfidenceSet:
        """The whole set."""
        xp = self._xp
        search = self._walk if self._surface.connected else self._scan
        search = self._bisect if self._surface.procedure.steps else search

        def beaten(i: Any, doubt: Any) -> Any:
            t = found.ends[i]
            return doubt | (self._gap(t, True) < found.gaps[i] - 1e-7)

        with np.errstate(all="ignore"):
            found = search(False)
            # One local search at each probe is the rule; an end that a restart beats reopens it.
            if self._restriction.free.size:
                failed = xp.any(found.used & xp.isnan(found.ends))
                doubt = where_true(xp, found.used & xp.isfinite(found.ends), beaten, failed)
                found = branch(xp, doubt, lambda _: search(True), found)
            return self._placed(found)

    def piece(self) -> Any:
        """The ends of the piece around the centre; both are the centre if that is rejected."""
        xp, found = self._xp, self._walk(False)
        if self._surface.problem.jacobian.shape[0] > 1:
            found = found._replace(ends=xp.where(self._gap(self._real(0)) > 0, 0, found.ends))
        return self._placed(found).ends

    def _placed(self, found: ConfidenceSet) -> ConfidenceSet:
        xp, sides = self._xp, self._real(np.r_[-1, np.zeros(len(found.ends) - 2), 1])
        whole = ConfidenceSet(sides * np.inf, sides != 0, 0 * sides, found.skipped * np.nan)
        ends, _, _, skipped = found = choose(xp, self._bounded, found, whole)
        ends, skipped = (self._centre + t * self._unit for t in (ends, skipped))
        return found._replace(ends=ends, skipped=skipped)

    def _walk(self, restarts: Any) -> ConfidenceSet:
        """Go out from the centre to each end of a set that is known to be one piece."""
        xp, signs = self._xp, self._real([-1, 1])

        def out(sign: Any) -> tuple[Any, Any]:
            return crossing(
                xp, lambda t: self._gap(sign * t, restarts), self._dtype, self._tolerance
            )

        reaches, gaps = mapped(xp, out, signs)
        return ConfidenceSet(signs * reaches, signs != 0, gaps, signs * np.nan)

    def _bisect(self, restarts: Any) -> ConfidenceSet:
        """The exact set of a statistic that is a step function, and grows away from its centre.

        It has one value at each observation and one between each two. The closure is returned.
        """
        xp, signs = self._xp, self._real([-1, 1])

        def end(sign: Any) -> Any:
            values = xp.sort(sign * self._surface.problem.frame[0])
            marks = xp.concatenate([values, 2 * abs(values[-1:]) + 1])

            def halve(state: tuple) -> tuple:
                inner, outer, sound = state
                middle = (inner + outer) // 2
                place = (marks[middle // 2] + marks[(middle + 1) // 2]) / 2
                value = sign * self._surface.signed(sign * place[None])
                bounds = choose(xp, value <= self._critical, (middle, outer), (inner, middle))
                return *bounds, sound & ~xp.isnan(value)

            start = xp.int32(-1), xp.int32(2 * len(values)), xp.bool_(True)
            inner, _, sound = loop(xp, lambda state: state[1] - state[0] > 1, halve, start)
            last = xp.where(inner == 2 * len(values) - 1, xp.inf, marks[(inner + 1) // 2])
            return xp.where(sound, sign * last, xp.nan)

        return ConfidenceSet(mapped(xp, end, signs), signs != 0, 0 * signs, signs * np.nan)

    def _probes(self) -> Any:
        """Steps out from the centre, and even steps in the angle through which the moments turn.

        With a weak instrument the standard error is huge, and the rejected values lie in a narrow
        stretch where the moments are smallest. Only the angles are sure to land in it.
        """
        xp, surface = self._xp, self._surface
        moments = surface.moments(surface.centre).ravel()
        change = surface.moments(surface.centre + self._step * self._unit).ravel() - moments
        nearest = -(moments @ change) / (change @ change)
        scale = xp.linalg.norm(moments + nearest * change) / xp.linalg.norm(change)
        turns = nearest + scale * self._real(_SLOPES)
        turns = xp.where(abs(turns) < FAR, turns, 0)
        return xp.sort(xp.concatenate([self._real([*-_SCAN, 0, *_SCAN]), turns]))

    def _scan(self, restarts: Any) -> ConfidenceSet:
        """Find every boundary that probes along the whole line reveal."""
        xp, probes = self._xp, self._probes()
        values = (self._centre + probes * self._unit)[:, None]
        statistics = self._surface.profiles(self._restriction, values, restarts, self._critical)
        gaps = xp.sqrt(statistics / self._critical) - 1
        skipped = xp.where(xp.isnan(gaps), probes, xp.nan)
        known = ~xp.isnan(gaps) & (xp.diff(probes, prepend=-np.inf) > 0)
        index, last = xp.arange(len(probes)), xp.sum(known) - 1
        order = xp.argsort(~known, stable=True)[xp.minimum(index, last)]
        probes, gaps = self._near_misses(probes[order], gaps[order], restarts)
        inside = gaps <= 0

        def boundary(i: Any, found: tuple[Any, Any]) -> tuple[Any, Any]:
            inner, outer = xp.where(inside[i], i, i + 1), xp.where(inside[i], i + 1, i)

            def place(share: Any) -> Any:
                return probes[inner] + (share - 1) * (probes[outer] - probes[inner])

            share, gap = crossing(
                xp,
                lambda share: self._gap(place(share), restarts),
                self._dtype,
                self._tolerance,
                (gaps[inner], gaps[outer]),
            )
            here = xp.arange(len(probes) + 1) == i + 1
            return xp.where(here, place(share), found[0]), xp.where(here, gap, found[1])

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

    def _near_misses(self, probes: Any, gaps: Any, restarts: Any) -> tuple[Any, Any]:
        """Where the statistic turns back just short of the critical value, move the probe there."""
        xp, sides = self._xp, self._xp.sign(gaps)
        nearest = xp.minimum(xp.minimum(sides[1:-1] * gaps[:-2], sides[1:-1] * gaps[2:]), 0.3)

        def refine(i: Any, table: tuple[Any, Any]) -> tuple[Any, Any]:
            def section(_: Any, state: tuple) -> tuple:
                far, t, near, gap = choose(
                    xp,
                    abs(state[0] - state[1]) > abs(state[2] - state[1]),
                    state,
                    (*state[2::-1], state[3]),
                )
                trial = t + 0.382 * (far - t)
                found = self._gap(trial, restarts)
                closer = sides[i + 1] * found < sides[i + 1] * gap
                return choose(xp, closer, (far, trial, t, found), (trial, t, near, gap))

            start = (probes[i], probes[i + 1], probes[i + 2], gaps[i + 1])
            _, t, _, gap = repeat(xp, _GOLDEN_STEPS, section, start)
            here = xp.arange(len(probes)) == i + 1
            return xp.where(here, t, table[0]), xp.where(here, gap, table[1])

        return where_true(xp, abs(gaps[1:-1]) < nearest, refine, (probes, gaps))
