"""A root finder that steps back from infinite values."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from numpy.typing import DTypeLike

from .flow import Numbers, choose, loop

FAR = 1e8  # a set that reaches this many standard errors counts as unbounded
_NEAR = 1e-12


class _Bracket(NamedTuple):
    """Two points with the root between them, while they are brought together."""

    low: Any
    low_gap: Any
    high: Any
    high_gap: Any

    def secant(self, xp: ModuleType) -> Any:
        share = self.low_gap / (self.low_gap - self.high_gap)
        return self.low + xp.where(xp.isfinite(self.high_gap), share, 0.5) * (self.high - self.low)


class _Search(NamedTuple):
    """The state of the search for a bracket."""

    place: Numbers  # to try next; or the answer, once it is done
    gap: Numbers  # at the last place
    bracket: _Bracket
    side: Numbers  # -1 if the last place was inside, and 1 if outside
    done: Numbers
    trials: Numbers


def crossing(
    xp: ModuleType,
    gap: Callable[[Any], Any],
    dtype: DTypeLike,
    tolerance: float,
    known: tuple[Numbers, Numbers] | None = None,
) -> tuple[Any, Any]:
    """Find where a gap that grows about like t - 1 passes 0; return the place and the gap there.

    The place is inf if there is none, and NaN if the gap is or the search does not end. With
    ``known``, the gaps at 1 and 2, the search is between those.
    """

    def probe(state: _Search) -> _Search:
        t, _, old, side, _, count = state
        new_gap = gap(t)
        inside = new_gap <= 0
        # The Illinois rule: an end that stays put twice has its pull halved.
        new = choose(
            xp,
            inside,
            _Bracket(t, new_gap, old.high, xp.where(side < 0, old.high_gap / 2, old.high_gap)),
            _Bracket(old.low, xp.where(side > 0, old.low_gap / 2, old.low_gap), t, new_gap),
        )
        outward = new.low * xp.minimum(xp.maximum(1.05 / (1 + new_gap), 1.1 + count / 4), 16)
        following = xp.where(xp.isfinite(new.high), new.secant(xp), outward)
        close = (abs(new_gap) <= tolerance) | (new.high - new.low <= tolerance * new.low)
        answer = xp.where(close, t, xp.where(new.high < _NEAR, 0, xp.inf))
        done = close | xp.isnan(new_gap) | (new.low > FAR) | (new.high < _NEAR)
        t = xp.where(done, xp.where(xp.isnan(new_gap), xp.nan, answer), following)
        return _Search(t, new_gap, new, xp.where(inside, -1, 1), done, count + 1)

    ends = (0, -1, xp.inf, xp.inf) if known is None else (1, known[0], 2, known[1])
    bracket = _Bracket(*(xp.asarray(end, dtype) for end in ends))
    zero = xp.zeros((), dtype)
    first = zero + 2 if known is None else bracket.secant(xp)
    start = _Search(first, zero, bracket, zero, xp.bool_(False), zero)
    end = loop(xp, lambda state: ~state.done & (state.trials < 200), probe, start)
    return xp.where(end.done, end.place, xp.nan), end.gap
