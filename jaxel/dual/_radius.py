"""How far the mean of some points must move along a ray for V to reach a given value.

Move the points x so that their mean is r u, and put z = 1 + e + λ'x. Then the `objective` gives

    V(r) = max over (e, λ) of  Σ w (log z - (z - 1)) - λ'Rλ/2 + r λ'u,

which is 0 at r = 0, convex and rising. Newton's method solves for (e, λ) and r together: each step
takes the r at which its quadratic model has the wanted maximum. That r is always inside the hull.
"""

import operator
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxel._numerics import as_one_call, is_tuned, log1p

from . import _passes as passes
from ._newton import (
    DualProblem,
    FirstTry,
    Iterate,
    dot,
    drawn_back,
    fall_and_rise,
    iterate,
    parabola,
    pull_of,
    reciprocal,
    solutions,
)
from ._problem import CONVERGED, FAILED, RUNNING, WeightedPoints

_EDGE = 3e-4  # a radius is found once V doubles within this share of it
_FLOAT32_V = 2.5  # up to which float32 nearly always finds the radius


class Crossing(NamedTuple):
    """The radius is NaN after a failure."""

    radius: Array
    slope: Array  # of V in r
    dual: Array  # (e, λ)


class Rays(NamedTuple):
    """What some searches for a radius aim at. Each field has an entry for each search."""

    penalty: Array
    direction: Array
    target: Array
    tolerance: Array  # on the last step's relative change in any z; V is off by under its cube
    steps: Array  # the most that it may take


class _RadiusGoal(NamedTuple):
    """One search, beside its `DualProblem`."""

    direction: Array  # u, after a zero for e
    target: Array
    tolerance: Array


def crossings(
    batches: Sequence[WeightedPoints], rays: Rays, starts: Array, float32_first: bool = False
) -> Crossing:
    """For each problem of each batch in turn, the radius along its direction at which V = target.

    A batch has points of shape (problems, k, N), and one count as their weights. The first batch
    begins from the ``starts``, which are the unknowns of nearby problems or zero. Each later one is
    no longer, and begins from the solutions of the one before. With ``float32_first``, the
    precision of the targets is used only for what float32 does not settle.
    """
    rays = rays._replace(
        penalty=jnp.pad(rays.penalty, ((0, 0), (1, 0), (1, 0))),
        direction=jnp.pad(rays.direction, ((0, 0), (1, 0))),
    )
    float32_first &= rays.target.dtype == jnp.float64
    if is_tuned():
        places = np.concatenate([np.arange(len(batch.points), dtype=np.int32) for batch in batches])
        clouds = passes.end_to_end(batches)._replace(extent=None)
        in_turn = partial(_in_turn, float32_first=float32_first)
        return as_one_call(in_turn, clouds, rays, starts, jnp.asarray(places))
    found: list[Crossing] = []
    begin = 0
    for batch in batches:
        count = len(batch.points)
        own = jax.tree.map(operator.itemgetter(slice(begin, begin + count)), rays)
        search = partial(_crossing, float32_first, bool(found))
        axes: Any = WeightedPoints(0, None), 0, 0  # type: ignore[arg-type]
        found.append(jax.vmap(search, axes)(batch, own, starts[:count]))
        starts = found[-1].dual
        begin += count
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)


@partial(jax.jit, static_argnames="float32_first")
def _in_turn(
    clouds: WeightedPoints, rays: Rays, starts: Array, places: Array, float32_first: bool
) -> Crossing:
    """A CPU takes one problem at a time, so all the batches share one copy of the search."""

    def search(starts: Array, own: tuple[Array, Array, Rays, Array]) -> tuple[Array, Crossing]:
        count, origin, ray, place = own
        cloud = WeightedPoints(clouds.points, count, origin=origin)
        start = lax.dynamic_index_in_dim(starts, place, 0, False, allow_negative_indices=False)
        found = _crossing(float32_first, True, cloud, ray, start)
        store = partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
        return store(starts, found.dual, place, 0), found

    assert clouds.weights is not None and clouds.origin is not None
    return lax.scan(search, starts, (clouds.weights, clouds.origin, rays, places))[1]


def _crossing(
    float32_first: bool, is_warm: bool, cloud: WeightedPoints, ray: Rays, start: Array
) -> Crossing:
    problem = DualProblem(cloud, ray.penalty, ray.steps)
    goal = _RadiusGoal(ray.direction, ray.target, ray.tolerance)
    # A nearby problem's ray can point the other way, and its solution then leads astray.
    share = jnp.where(dot(start, ray.direction) > 0, drawn_back(problem, start), 0)
    first = Iterate.at(jnp.pad(share * start, (0, 1)))
    in_float32 = FirstTry(goal, is_useful=ray.target < _FLOAT32_V) if float32_first else None
    end = iterate(_advance, problem, goal, first, in_float32, is_warm)
    dual, radius = end.unknowns[:-1], end.unknowns[-1]
    radius = jnp.where(end.status == CONVERGED, radius, jnp.nan)
    return Crossing(radius, dot(dual, ray.direction), dual)


def _factors(root: Array, excess: Array) -> tuple[Array, list[Array]]:
    """Beside the root of the curvature: the slope of log z - (z - 1), and its value."""
    z = 1 + excess
    floor = root * root
    is_above = z > floor
    raised = jnp.where(is_above, z, floor)
    inverse = reciprocal(root, excess)
    # Under a strong penalty z is all but 1, so 1/z - 1 is formed without a subtraction.
    slope = jnp.where(is_above, -excess, 2 - z * inverse - floor)
    log = log1p(jnp.where(is_above, excess, floor - 1), raised) + parabola((z - raised) * inverse)
    value = jnp.where(root > 0, raised * (log - excess), 0)
    return root * inverse, [root * slope, root * value]


def _advance(problem: DualProblem, goal: _RadiusGoal, state: Iterate) -> Iterate:
    assert problem.penalty is not None
    along, target, tolerance = goal
    dual, radius = state.unknowns[:-1], state.unknowns[-1]
    sums = passes.products(_factors, problem.cloud, dual, extras=2)
    shift = pull_of(problem.penalty, dual)
    value = sums[-1, 0] - dot(dual, shift) / 2

    # The model is expanded about the radius so far, which keeps its terms small.
    pull = dot(dual, along)
    gradient = sums[-2] - shift + radius * along
    sides = jnp.stack([gradient, along])
    (newton, per_radius), pivot = solutions(sums[:-2] + problem.penalty, sides)
    gap = target - value - radius * pull - dot(gradient, newton) / 2
    linear = pull + dot(along, newton)
    curvature = dot(along, per_radius)
    square = linear**2 + 2 * gap * curvature
    has_root = square > 0
    move = jnp.where(has_root, (jnp.sqrt(jnp.abs(square)) - linear) / curvature, 0)
    # Otherwise take the radius at which the unknowns so far give the target: an upper bound.
    move = jnp.where(has_root | (pull <= 0), move, (target - value) / pull - radius)
    step = newton + move * per_radius

    fall, rise = fall_and_rise(problem, dual, step)
    # At the edge of the hull, z would go on rising until the Hessian is singular.
    is_at_edge = (pull * radius * _EDGE > target) & (jnp.abs(move) < _EDGE * radius)
    is_done = has_root & ((fall < tolerance) & (rise < tolerance) | is_at_edge & (fall <= 0.5))
    rounding = jnp.finfo(dual.dtype).eps
    count = jnp.asarray(problem.cloud.weights, dual.dtype)
    is_sound = (pivot > 30 * rounding) & (rounding * jnp.abs(dual[0]) * count < 0.05)
    status = jnp.where(is_done, CONVERGED, RUNNING)
    status = jnp.where(is_sound & jnp.isfinite(fall + rise), status, FAILED)
    return state.after(jnp.append(step, move), fall, status)
