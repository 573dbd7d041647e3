"""Find the confidence set of one parameter: an interval, several, or none."""

import contextlib
import itertools
from typing import NamedTuple

import numpy as np

from .._kernels.search import FAR
from .surface import Surface

# Distances, in standard errors, at which a set of unknown shape is probed on each side.
_SCAN = np.concatenate([np.arange(1, 8, 0.5), np.geomspace(8, 1e3, 22), np.geomspace(2e3, FAR, 8)])
_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 33)[1:-1]
_CAP = 3.0  # on the root's gap, which keeps inf out of Brent's method


class ConfidenceSet(NamedTuple):
    pieces: tuple[tuple[float, float], ...]  # a failed end is NaN
    notes: tuple[str, ...] = ()

    @property
    def status(self) -> str:
        ends = np.array(self.pieces)
        if np.isnan(ends).any():
            return "failed"
        if len(self.pieces) != 1:
            return "pieces" if self.pieces else "empty"
        return "unbounded" if np.isinf(ends).any() else "bounded"


class _FailedError(Exception):
    pass


class _Search:
    """Positions are distances from the centre, in standard errors that ignore dependence."""

    def __init__(self, surface: Surface, index: int, critical: float) -> None:
        self._surface, self._index, self._critical = surface, index, critical
        self._unit = 1 / surface.distance(surface.path([index])[:, 0])
        self._centre = surface.lowest[1][index]
        self._known: dict[float, float] = {}
        self.restarts = False
        self.notes: list[str] = []

    def theta(self, t: float) -> float:
        return float(self._surface.problem.estimate[self._index] + (self._centre + t * self._unit))

    def _measure(self, t: float, restarts: bool) -> float:
        values = np.array([self._centre + t * self._unit])
        value = self._surface.profile([self._index], values, restarts, self._critical)
        if np.isnan(value):
            raise _FailedError
        return min(np.sqrt(value / self._critical) - 1, _CAP)

    def gap(self, t: float) -> float:
        """Negative inside the set."""
        if t not in self._known:
            self._known[t] = self._measure(t, self.restarts)
        return self._known[t]

    def boundary(self, a: float, b: float) -> float:
        from scipy import optimize

        t = optimize.brentq(self.gap, a, b, xtol=1e-11, rtol=1e-11, maxiter=400)
        if abs(self.gap(t)) > 4e-7:
            self.notes.append(
                f"at {self.theta(t):.6g} the statistic jumps past the critical value, as it can at "
                "the edge of the parameter space"
            )
        return float(t)

    def first_exit(self, sign: int) -> float:
        """Walk out from the centre to the end of a set that is known to be one piece."""
        inner, outer = 0.0, 2.0 * sign
        for count in itertools.count():
            if (gap := self.gap(outer)) > 0:
                break
            if abs(outer) > FAR:
                return sign * np.inf
            inner, outer = outer, outer * min(max(1.1 / (1 + gap + 1e-9), 1.1 + count / 4), 16)
        return self.boundary(inner, outer)

    def _probe_positions(self) -> list[float]:
        """Steps out from the centre, and even steps in the angle through which the moments turn.

        With a weak instrument the standard error is huge, and the rejected values lie in a narrow
        stretch where the moments are smallest. Only the angles are sure to land in it.
        """
        surface = self._surface
        centre, step = surface.lowest[1], surface.path([self._index])[:, 0] * self._unit
        moments = surface.moments(centre).ravel()
        change = surface.moments(centre + step).ravel() - moments
        with np.errstate(all="ignore"):
            nearest = -(moments @ change) / (change @ change)
            scale = np.linalg.norm(moments + nearest * change) / np.linalg.norm(change)
            turns = nearest + scale * np.tan(_ANGLES)
        return np.unique([*-_SCAN, 0.0, *_SCAN, *turns[np.abs(turns) < FAR]]).tolist()

    def _near_misses(self, positions: list[float]) -> list[float]:
        """Where the statistic turns back just short of the critical value, look between probes."""
        from scipy import optimize

        found = []
        for a, t, b in zip(positions, positions[1:], positions[2:], strict=False):
            side = np.sign(self.gap(t))
            if side * self.gap(t) < min(side * self.gap(a), side * self.gap(b), 0.3):
                with contextlib.suppress(_FailedError):
                    turn = optimize.minimize_scalar(
                        lambda x, side=side: side * self.gap(x),
                        bounds=(a, b),
                        options={"xatol": (b - a) / 1e3},
                    )
                    found.append(float(turn.x))
        return found

    def scan(self) -> list[float]:
        """Return every boundary that probes along the whole line reveal."""
        positions, skipped = [], []
        for t in self._probe_positions():
            try:
                self.gap(t)
                positions.append(t)
            except _FailedError:
                skipped.append(t)
        probes = [(t, self.gap(t) <= 0) for t in sorted(positions + self._near_misses(positions))]
        if not probes or any(
            probes[side][1] and abs(probes[side][0]) < FAR / 2 for side in (0, -1)
        ):
            raise _FailedError
        if skipped:
            nearest = self.theta(min(skipped, key=abs))
            self.notes.append(
                f"{len(skipped)} probe(s) for further pieces failed, from {nearest:.3g} on"
            )
        ends = [
            self.boundary(a, b) for (a, was), (b, now) in itertools.pairwise(probes) if was != now
        ]
        return [-np.inf] * int(probes[0][1]) + ends + [np.inf] * int(probes[-1][1])

    def ends(self) -> list[float]:
        self._known, self.notes = {}, []
        if not self._surface.setup.model._connected:
            return self.scan()
        return [self._guarded(sign) for sign in (-1, 1)]

    def _guarded(self, sign: int) -> float:
        try:
            return self.first_exit(sign)
        except (_FailedError, ValueError):  # ValueError: the centre itself is rejected
            return np.nan

    def has_lower_minimum(self, t: float) -> bool:
        try:
            return bool(np.isfinite(t)) and self._measure(t, True) < self.gap(t) - 1e-7
        except _FailedError:
            return False


def confidence_set(surface: Surface, index: int, critical: float) -> ConfidenceSet:
    if critical == np.inf:
        note = "the critical value is infinite; use shorter blocks or a penalised method"
        return ConfidenceSet(((-np.inf, np.inf),), (note,))
    failure = "the optimiser failed, so an end is NaN; a penalised method is easier to profile"
    if np.isnan(critical) or np.isnan(surface.lowest[0]):
        return ConfidenceSet(((np.nan, np.nan),), (failure,))
    search = _Search(surface, index, critical)
    try:
        ends = search.ends()
        # One local search at each probe is the rule; an end that a restart beats reopens it.
        if surface.parameters > 1 and any(np.isnan(t) or search.has_lower_minimum(t) for t in ends):
            search.restarts = True
            ends = search.ends()
    except _FailedError:
        ends = [np.nan, np.nan]
    thetas = [search.theta(t) for t in ends]
    found = ConfidenceSet(tuple(zip(thetas[::2], thetas[1::2], strict=True)))
    shape = {
        "failed": [failure],
        "empty": ["the set is empty: the data reject the model at every value"],
        "unbounded": ["the set is unbounded: the data do not pin this parameter down"],
        "pieces": [f"the set is in {len(found.pieces)} pieces; low and high span them all"],
    }
    return found._replace(notes=(*shape.get(found.status, []), *search.notes))
