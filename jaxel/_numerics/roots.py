"""A root finder that steps back from infinite values."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .flow import choose, loop

FAR = 1e8  # a set that reaches this many standard errors counts as unbounded
_NEAR = 1e-12


class _Bracket(NamedTuple):
    low: Any
    low_gap: Any
    high: Any
    high_gap: Any

    def secant(self, xp: Any) -> Any:
        share = self.low_gap / (self.low_gap - self.high_gap)
        return self.low + xp.where(xp.isfinite(self.high_gap), share, 0.5) * (self.high - self.low)


def crossing(
    xp: Any, gap: Callable[[Any], Any], dtype: Any, tolerance: float, known: Any = None
) -> tuple[Any, Any]:
    """Find where a gap that grows about like t - 1 passes 0; return the place and the gap there.

    The place is inf if there is none, and NaN if the gap is or the search does not end. With
    ``known``, the gaps at 1 and 2, the search is between those.
    """

    def probe(state: tuple) -> tuple:
        t, _, old, side, _, count = state
        found = gap(t)
        inside = found <= 0
        # The Illinois rule: an end that stays put twice has its pull halved.
        new = choose(
            xp,
            inside,
            _Bracket(t, found, old.high, xp.where(side < 0, old.high_gap / 2, old.high_gap)),
            _Bracket(old.low, xp.where(side > 0, old.low_gap / 2, old.low_gap), t, found),
        )
        outward = new.low * xp.minimum(xp.maximum(1.05 / (1 + found), 1.1 + count / 4), 16)
        following = xp.where(xp.isfinite(new.high), new.secant(xp), outward)
        close = (abs(found) <= tolerance) | (new.high - new.low <= tolerance * new.low)
        answer = xp.where(close, t, xp.where(new.high < _NEAR, 0, xp.inf))
        done = close | xp.isnan(found) | (new.low > FAR) | (new.high < _NEAR)
        t = xp.where(done, xp.where(xp.isnan(found), xp.nan, answer), following)
        return t, found, new, xp.where(inside, -1, 1), done, count + 1

    ends = (0, -1, xp.inf, xp.inf) if known is None else (1, known[0], 2, known[1])
    bracket, zero = _Bracket(*(xp.asarray(end, dtype) for end in ends)), xp.zeros((), dtype)
    first = zero + 2 if known is None else bracket.secant(xp)
    start = (first, zero, bracket, zero, xp.bool_(False), zero)
    t, found, _, _, done, _ = loop(xp, lambda state: ~state[4] & (state[5] < 200), probe, start)
    return xp.where(done, t, xp.nan), found
