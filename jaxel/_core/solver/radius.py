"""How far the mean of some points must move along a ray for V to reach a given value.

For centred points y at the mean r u, put z = 1 + e + λ'y. Then

    V(r) = max over (e, λ) of  Σ w log z - e - λ'Rλ/2 + r λ'u,

which is 0 at r = 0, convex and rising. Newton's method solves for (e, λ) and r together: each step
takes the r at which its quadratic model has the wanted maximum. That r is always inside the hull.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxel._core.numerics import as_one_call, fall_and_rise, folds_for, loop, on_cpu

from . import pseudolog, unrolled
from .newton import step_length, widened
from .status import CONVERGED, FAILED, RUNNING

_DEEPEST_START = 0.95  # how far below 1 a start may put any z
_EDGE = 3e-4  # a radius is found once V doubles within this share of it


class Crossing(NamedTuple):
    """The radius is NaN after a failure."""

    radius: Array
    slope: Array  # of V in r
    dual: Array  # (e, λ)


class _RayIterate(NamedTuple):
    """The state of Newton's method."""

    radius: Array
    dual: Array
    status: Array
    iterations: Array


def crossings(
    centred: Array,
    weights: Array,
    penalties: Array,
    directions: Array,
    starts: Array,
    target: Array,
    steps: Array,
    tolerance: float,
) -> Crossing:
    """For each of a batch of (k, N) points, the radius along its direction at which V = target.

    ``starts`` are the dual variables of nearby problems, or zero. ``steps`` has a limit for each.
    The last step changes no z by more than ``tolerance`` of itself, and V is off by under its cube.
    """
    run = partial(
        _crossings, tolerance=tolerance, folds=folds_for(centred.shape[-1]), in_turn=on_cpu()
    )
    return as_one_call(run, centred, weights, penalties, directions, starts, target, steps)


@partial(jax.jit, static_argnames=("tolerance", "folds", "in_turn"))
def _crossings(
    centred: Array,
    weights: Array,
    penalties: Array,
    directions: Array,
    starts: Array,
    target: Array,
    steps: Array,
    tolerance: float,
    folds: tuple[int, ...],
    in_turn: bool,
) -> Crossing:
    def one(problem: tuple[Array, ...]) -> Crossing:
        points, penalty, direction, start, limit = problem
        return _crossing(
            points, weights, penalty, direction, start, target, limit, tolerance, folds
        )

    batch = centred, penalties, directions, starts, steps
    return lax.map(one, batch) if in_turn else jax.vmap(one)(batch)


def _crossing(
    points: Array,
    weights: Array,
    penalty: Array,
    direction: Array,
    start: Array,
    target: Array,
    steps: Array,
    tolerance: float,
    folds: tuple[int, ...],
) -> Crossing:
    if extra := -len(weights) % math.prod(folds):
        points, weights = widened(points, extra), widened(weights, extra)
    floor = weights[0] / 2  # at the optimum no z is below its weight
    ray = [jnp.zeros_like(target), *direction]
    rounding = jnp.finfo(points.dtype).eps

    def rows() -> list[Array]:  # sliced where they are used, or XLA would copy them
        return [jnp.ones_like(weights), *points]

    def excess(dual: Array | list[Array]) -> Array:
        return unrolled.dot(list(dual), rows())

    def advance(state: _RayIterate) -> _RayIterate:
        dual = state.dual
        above_one = excess(dual)
        slope, root = pseudolog.slopes(1 + above_one, floor)
        # Under a strong penalty z is all but 1, so 1/z - 1 is formed without a subtraction.
        first = jnp.where(1 + above_one > floor, -above_one * root, slope - 1)
        slopes = [weights * first, *(weights * slope * row for row in rows()[1:])]
        gradient, hessian = unrolled.derivatives(slopes, rows(), weights * root * root, folds)
        unrolled.penalise(gradient, hessian, penalty, dual)
        cost = unrolled.dot(dual[1:], [unrolled.dot(row, dual[1:]) for row in penalty]) / 2
        value = pseudolog.weighted_sum(above_one, weights, floor, folds) - dual[0] - cost

        # The model is expanded about the radius so far, which keeps its terms small.
        pull = unrolled.dot(dual, ray)
        gradient = [
            entry + state.radius * along for entry, along in zip(gradient, ray, strict=True)
        ]
        (newton, per_radius), pivot = unrolled.solutions(hessian, [gradient, ray])
        gap = target - value - state.radius * pull - unrolled.dot(gradient, newton) / 2
        linear = pull + unrolled.dot(ray, newton)
        curvature = unrolled.dot(ray, per_radius)
        square = linear**2 + 2 * gap * curvature
        has_root = square > 0
        move = jnp.where(has_root, (jnp.sqrt(jnp.abs(square)) - linear) / curvature, 0)
        # Otherwise take the radius at which the dual so far gives the target: an upper bound.
        move = jnp.where(has_root | (pull <= 0), move, (target - value) / pull - state.radius)
        step = [a + move * b for a, b in zip(newton, per_radius, strict=True)]

        fall, rise = fall_and_rise(excess(step) * root)
        length = step_length(fall)
        # At the edge of the hull, z would go on rising until the Hessian is singular.
        is_at_edge = (pull * state.radius * _EDGE > target) & (jnp.abs(move) < _EDGE * state.radius)
        is_done = has_root & ((fall < tolerance) & (rise < tolerance) | is_at_edge & (length == 1))
        is_sound = (pivot > 30 * rounding) & (rounding * jnp.abs(dual[0]) < 0.1 * floor)
        status = jnp.where(is_done, CONVERGED, RUNNING)
        status = jnp.where(is_sound & jnp.isfinite(fall + rise), status, FAILED).astype(jnp.int32)
        moved = dual + length * jnp.stack(step)
        return _RayIterate(state.radius + length * move, moved, status, state.iterations + 1)

    def running(state: _RayIterate) -> Array:
        return (state.status == RUNNING) & (state.iterations < steps)

    fall, _ = fall_and_rise(excess(start))
    start = start * (_DEEPEST_START / jnp.maximum(fall, _DEEPEST_START))
    first = _RayIterate(jnp.zeros_like(target), start, jnp.int32(RUNNING), jnp.int32(0))
    end = loop(jnp, running, advance, first)
    radius = jnp.where(end.status == CONVERGED, end.radius, jnp.nan)
    return Crossing(radius, unrolled.dot(end.dual, ray), end.dual)
