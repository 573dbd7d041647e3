"""How far the mean of some points must move along a ray for V to reach a given value.

For centred points y at the mean r u, put z = 1 + e + λ'y. Then

    V(r) = max over (e, λ) of  Σ w log z - e - λ'Rλ/2 + r λ'u,

which is 0 at r = 0, convex and rising. Newton's method solves for (e, λ) and r together: each step
takes the r at which its quadratic model has the wanted maximum. That r is always inside the hull.
"""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxel._core.numerics import (
    DroppingLoop,
    as_one_call,
    fall_and_rise,
    folds_for,
    in_one_pass,
    is_wide,
    loop,
    on_cpu,
    sums,
)

from . import pseudolog, unrolled
from .newton import step_length, widened
from .status import CONVERGED, FAILED, RUNNING
from .weights import Weights, first_of, mass_of
from .wide import NARROWING

_DEEPEST_START = 0.95  # how far below 1 a start may put any z
_EDGE = 3e-4  # a radius is found once V doubles within this share of it


class Crossing(NamedTuple):
    """The radius is NaN after a failure."""

    radius: Array
    slope: Array  # of V in r
    dual: Array  # (e, λ)


class _RayProblem(NamedTuple):
    """One problem."""

    points: Array
    weights: Weights
    penalty: Array
    direction: Array
    target: Array
    steps: Array  # the most that it may take

    def derivatives(self, dual: Array, folds: tuple[int, ...]) -> tuple[Sequence[Array], Array]:
        """The sums of `_terms`, and of the logarithms."""
        mass, floor, point = self._arrays()
        if is_wide():
            added, _ = in_one_pass(_all_terms, mass, floor, point, list(dual))
            return added[:-1], added[-1]
        totals = sums(_terms(mass, floor, point, dual), folds)
        return totals, pseudolog.weighted_sum(_excess(dual, point), mass, floor, folds)

    def fall_and_rise(self, dual: Iterable[Array], step: Iterable[Array]) -> Sequence[Array]:
        """The largest shares of any z by which a step lowers it, and raises it."""
        mass, floor, point = self._arrays()
        if is_wide():
            return in_one_pass(_all_moves, mass, floor, point, list(dual), list(step))[1]
        return fall_and_rise(_move(floor, point, dual, step))

    def _arrays(self) -> tuple[Array, Array, list[Array]]:
        """The rows are sliced where they are used, or XLA would copy them."""
        floor = first_of(self.points, self.weights) / 2  # at the optimum no z is below its weight
        return mass_of(self.points, self.weights), floor, list(self.points)


def _excess(dual: Iterable[Array], point: list[Array]) -> Array:
    """z - 1. Like the functions below, it takes one point, or rows with all of them."""
    return unrolled.dot(dual, [jnp.ones_like(point[0]), *point])


def _terms(weight: Array, floor: Array, point: list[Array], dual: Iterable[Array]) -> list[Array]:
    excess = _excess(dual, point)
    slope, root = pseudolog.slopes(1 + excess, floor)
    # Under a strong penalty z is all but 1, so 1/z - 1 is formed without a subtraction.
    first = jnp.where(1 + excess > floor, -excess * root, slope - 1)
    slopes = [weight * first, *(weight * slope * row for row in point)]
    return unrolled.terms(slopes, [jnp.ones_like(weight), *point], weight * root * root)


def _move(floor: Array, point: list[Array], dual: Iterable[Array], step: Iterable[Array]) -> Array:
    return _excess(step, point) * pseudolog.slopes(1 + _excess(dual, point), floor)[1]


def _all_terms(weight: Array, floor: Array, point: list, dual: list) -> tuple[list, list]:
    logarithm = weight * pseudolog.logarithms(_excess(dual, point), floor)
    return [*_terms(weight, floor, point, dual), logarithm], []


def _all_moves(_: Array, floor: Array, point: list, dual: list, step: list) -> tuple[list, list]:
    move = _move(floor, point, dual, step)
    return [], [-move, move]


class _RayIterate(NamedTuple):
    """The state of Newton's method."""

    radius: Array
    dual: Array
    status: Array
    iterations: Array


def crossings(
    centred: Array,
    weights: Weights,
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
    if on_cpu():
        weights = mass_of(centred, weights)
    run = partial(
        _crossings, tolerance=tolerance, folds=folds_for(centred.shape[-1]), in_turn=on_cpu()
    )
    return as_one_call(run, centred, weights, penalties, directions, starts, target, steps)


@partial(jax.jit, static_argnames=("tolerance", "folds", "in_turn"))
def _crossings(
    centred: Array,
    weights: Weights,
    penalties: Array,
    directions: Array,
    starts: Array,
    target: Array,
    steps: Array,
    tolerance: float,
    folds: tuple[int, ...],
    in_turn: bool,
) -> Crossing:
    advance = partial(_advance, tolerance, folds)

    def one(own: tuple[Array, ...]) -> Crossing:
        points, penalty, direction, start, limit = own
        ray = _RayProblem(points, weights, penalty, direction, target, limit)
        if extra := -points.shape[1] % math.prod(folds):
            mass = widened(mass_of(points, weights), extra)
            ray = ray._replace(points=widened(points, extra), weights=mass)
        fall, _ = ray.fall_and_rise(jnp.zeros_like(start), start)
        start = start * (_DEEPEST_START / jnp.maximum(fall, _DEEPEST_START))
        first = _RayIterate(jnp.zeros_like(target), start, jnp.int32(RUNNING), jnp.int32(0))
        if in_turn:
            end = loop(jnp, partial(_running, ray), partial(advance, ray), first)
        else:
            end = DroppingLoop(_running, advance, NARROWING)(ray, first)
        radius = jnp.where(end.status == CONVERGED, end.radius, jnp.nan)
        return Crossing(radius, unrolled.dot(end.dual[1:], direction), end.dual)

    batch = centred, penalties, directions, starts, steps
    return lax.map(one, batch) if in_turn else jax.vmap(one)(batch)


def _running(ray: _RayProblem, state: _RayIterate) -> Array:
    return (state.status == RUNNING) & (state.iterations < ray.steps)


def _advance(
    tolerance: float, folds: tuple[int, ...], ray: _RayProblem, state: _RayIterate
) -> _RayIterate:
    target = ray.target
    along = [jnp.zeros_like(target), *ray.direction]
    rounding = jnp.finfo(target.dtype).eps
    dual = state.dual

    totals, logarithms = ray.derivatives(dual, folds)
    gradient, hessian = unrolled.gradient_and_hessian(totals, len(dual))
    unrolled.penalise(gradient, hessian, ray.penalty, dual)
    cost = unrolled.form(ray.penalty, dual[1:]) / 2
    value = logarithms - dual[0] - cost

    # The model is expanded about the radius so far, which keeps its terms small.
    pull = unrolled.dot(dual, along)
    gradient = [entry + state.radius * unit for entry, unit in zip(gradient, along, strict=True)]
    (newton, per_radius), pivot = unrolled.solutions(hessian, [gradient, along])
    gap = target - value - state.radius * pull - unrolled.dot(gradient, newton) / 2
    linear = pull + unrolled.dot(along, newton)
    curvature = unrolled.dot(along, per_radius)
    square = linear**2 + 2 * gap * curvature
    has_root = square > 0
    move = jnp.where(has_root, (jnp.sqrt(jnp.abs(square)) - linear) / curvature, 0)
    # Otherwise take the radius at which the dual so far gives the target: an upper bound.
    move = jnp.where(has_root | (pull <= 0), move, (target - value) / pull - state.radius)
    step = [a + move * b for a, b in zip(newton, per_radius, strict=True)]

    fall, rise = ray.fall_and_rise(dual, step)
    length = step_length(fall)
    # At the edge of the hull, z would go on rising until the Hessian is singular.
    is_at_edge = (pull * state.radius * _EDGE > target) & (jnp.abs(move) < _EDGE * state.radius)
    is_done = has_root & ((fall < tolerance) & (rise < tolerance) | is_at_edge & (length == 1))
    has_digits = rounding * jnp.abs(dual[0]) < 0.05 * first_of(ray.points, ray.weights)
    is_sound = (pivot > 30 * rounding) & has_digits
    status = jnp.where(is_done, CONVERGED, RUNNING)
    status = jnp.where(is_sound & jnp.isfinite(fall + rise), status, FAILED).astype(jnp.int32)
    moved = dual + length * jnp.stack(step)
    return _RayIterate(state.radius + length * move, moved, status, state.iterations + 1)
