"""Searches for a minimum or a root that step back from infinite values."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from .flow import Numbers, choose, loop
from .linalg import matmul, orthonormalize, rounding


def least_squares_step(jacobian: Array, residual: Array) -> tuple[Array, Array, Array]:
    """Return the Gauss-Newton step, the norm it removes, and whether the (k, p) rank is full."""
    noise = 16 * rounding(jacobian) * jnp.linalg.norm(jacobian, axis=0)
    rows, basis, kept = orthonormalize(jacobian.T, jnp.ones_like(residual), noise)
    shares = jnp.where(kept, matmul(rows, residual), 0)
    return -matmul(shares, basis), jnp.linalg.norm(shares), jnp.all(kept)


class _GaussNewton(NamedTuple):
    """The state of the loop in `gauss_newton`."""

    point: Array
    norm: Array  # of the residual there
    step: Array
    removable: Array  # what the whole step would take off the norm, to first order
    length: Array  # of the next trial, along the step
    trials: Array


def gauss_newton(residual: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Minimise a norm until rounding stops it. Returns the point, and the norm still removable."""

    def attempt(state: _GaussNewton) -> _GaussNewton:
        point = state.point + state.length * state.step
        jacobian, values = jax.jacfwd(lambda x: (residual(x),) * 2, has_aux=True)(point)
        step, removable, _ = least_squares_step(jacobian, values)
        norm = jnp.linalg.norm(values)

        # Close to a non-zero minimum the norm no longer moves, but what is removable still does.
        level = (norm <= state.norm * (1 + rounding(values))) & (removable < 0.9 * state.removable)
        better = ((norm < state.norm) | level) & jnp.isfinite(removable)
        moved = _GaussNewton(point, norm, step, removable, one, state.trials)
        state = choose(jnp, better, moved, state._replace(length=state.length / 4))
        return state._replace(trials=state.trials + 1)

    def running(state: _GaussNewton) -> Array:
        moves = jnp.any(state.point + state.length * state.step != state.point)
        return (state.trials == 0) | (moves & (state.length > 1e-9) & (state.trials < 500))

    one = jnp.ones((), start.dtype)
    worst = jnp.full((), jnp.inf, start.dtype)
    first = _GaussNewton(start, worst, jnp.zeros_like(start), worst, one, jnp.int32(0))
    end = loop(jnp, running, attempt, first)
    return end.point, end.removable


class _Restart(NamedTuple):
    """The state of the loop that starts a search again."""

    best: Array
    converged: Array
    last: Array  # where the latest search ended
    # 0 is the first search; 2j + 1 holds coordinate j at its start, and 2j + 2 frees it.
    stage: Array


def nearest_minimum(
    residual: Callable[[Array], Array], start: Array, tolerance: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The point that `gauss_newton` finds, and whether it leaves at most the tolerance to remove.

    A long first step can carry a coordinate past zero to a mirror image of the root, or against
    a region of NaN. Then that coordinate is held at its start until the others have settled.
    """
    size = len(start)
    places = jnp.arange(size, dtype=jnp.int32)

    def search(state: _Restart) -> _Restart:
        holds = state.stage % 2 == 1
        held = holds & (places == state.stage // 2)
        origin = jnp.where(held, start, jnp.where(holds, state.best, state.last))
        point, left = gauss_newton(lambda x: residual(jnp.where(held, start, x)), origin)

        allowed = tolerance(point)
        converged = ~holds & (left <= allowed)
        as_low = jnp.linalg.norm(residual(point)) <= jnp.linalg.norm(residual(state.best)) + allowed
        nearer = jnp.linalg.norm(point - start) < jnp.linalg.norm(state.best - start)
        is_better = (state.stage == 0) | (converged & (~state.converged | (as_low & nearer)))
        best, converged = choose(jnp, is_better, (point, converged), (state.best, state.converged))

        doubtful = (~converged | (best * start < 0)) & (places >= state.stage // 2)
        following = 2 * jnp.min(jnp.where(doubtful, places, size)) + 1
        return _Restart(best, converged, point, jnp.where(holds, state.stage + 1, following))

    first = _Restart(start, jnp.bool_(False), start, jnp.int32(0))
    end = loop(jnp, lambda state: state.stage <= 2 * size, search, first)
    return end.best, end.converged


class _Descent(NamedTuple):
    """The state of the loop in `bfgs`."""

    point: Array
    value: Array
    gradient: Array
    direction: Array
    inverse_hessian: Array  # zero until a step has shown some curvature
    length: Array  # of the next trial, along the direction
    steps: Array
    hint: Array

    @property
    def gain(self) -> Array:
        return -jnp.sum(self.gradient * self.direction)


def bfgs(
    objective: Callable[[Array, Array], tuple[Array, Array]],
    start: Array,
    hint: Array,
    rough: bool,
    enough: Array,
) -> tuple[Array, Array, Array]:
    """Minimise a non-negative function on a unit scale; return the point, value and success.

    The libraries' line searches cannot recover from inf. Each evaluation takes a hint, and gives
    one for the next. A ``rough`` objective has only some six digits, and no more are sought of a
    minimum that lies far above ``enough``.
    """
    wanted, accepted, shortest = (1e-5, 1e-3, 1e-5) if rough else (1e-12, 1e-8, 1e-12)

    def attempt(state: _Descent) -> _Descent:
        point = state.point + state.length * state.direction
        (value, hint), gradient = jax.value_and_grad(objective, has_aux=True)(point, state.hint)
        inverse = _updated(state.inverse_hessian, point - state.point, gradient - state.gradient)
        scaled = matmul(inverse, gradient)

        # With no curvature known, or a negative one, go downhill by the scale of the value.
        steepest = gradient / jnp.maximum(jnp.maximum(2 * value, jnp.linalg.norm(gradient)), 1e-300)
        direction = -jnp.where(jnp.sum(scaled * gradient) > 0, scaled, steepest)

        better = (state.steps == 0) | (value < state.value - 1e-4 * state.length * state.gain)
        moved = _Descent(
            point, value, gradient, direction, inverse, jnp.ones_like(value), state.steps, hint
        )
        state = choose(jnp, better, moved, state._replace(length=state.length / 3))
        return state._replace(steps=state.steps + 1)

    def settled(state: _Descent, least_tolerance: float) -> Array:
        excess = jnp.maximum(1 - enough / state.value, 0)
        tolerance = jnp.maximum(least_tolerance, 1e-5 * excess**2)
        flat = jnp.linalg.norm(state.gradient) <= tolerance**0.5 * 100 * state.value
        least = state.value < (1e-6 if rough else 1e-18)
        return least | (flat & (state.gain <= tolerance * state.value))

    def running(state: _Descent) -> Array:
        alive = jnp.isfinite(state.value) & (state.length > shortest) & (state.steps < 600)
        return (state.steps == 0) | (alive & ~settled(state, wanted))

    zero = np.zeros((), start.dtype)
    nothing = np.zeros(start.shape, start.dtype)
    unknown = np.zeros(start.shape * 2, start.dtype)
    first = _Descent._make([start, zero, nothing, nothing, unknown, zero, np.int32(0), hint])
    end = loop(jnp, running, attempt, first)
    return end.point, end.value, jnp.isfinite(end.value) & settled(end, accepted)


def _updated(inverse: Array, move: Array, change: Array) -> Array:
    """The BFGS update for a move and its change in the gradient; zero if they curve downwards."""
    curvature = jnp.sum(move * change)
    identity = np.eye(len(move), dtype=move.dtype)
    inverse = jnp.where(jnp.any(inverse != 0), inverse, identity * curvature / jnp.sum(change**2))
    projection = identity - jnp.outer(move, change) / curvature
    inverse = matmul(matmul(projection, inverse), projection.T) + jnp.outer(move, move) / curvature
    return jnp.where(curvature > 0, inverse, 0)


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
