"""The `objective` that every statistic maximises, and Newton's method for it on every device.

Its unknowns are (a - 1, λ), or λ alone if there is no penalty, since a is then 1. It gives up, with
the status FAILED, as soon as the Hessian is too ill-conditioned to trust, and leaves such problems
to the `robust` solver.
"""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxel._numerics import (
    DroppingLoop,
    as_one_call,
    cast_floats,
    diagonal,
    inner,
    is_wide,
    log1p,
    loop,
    matmul,
    repeat,
)

from . import _passes as passes
from ._problem import CONVERGED, FAILED, OUTSIDE, RUNNING, Optimum, WeightedPoints

Goal = TypeVar("Goal")

_FLOAT32_STEPS = 20
_COLD_STEPS, _WARM_STEPS = 7, 4  # that all of a wide batch takes, which settle most of it
_FLOAT32_TOLERANCE = 0.02  # the finest that float32 is asked for
_DEEPEST_START = 0.95  # how far below 1 a start may put any z
_WRITTEN_OUT = 3  # unknowns, up to which a loop would cost more than the elimination itself
_NARROWING = 8  # of a wide batch, for the problems that are left


def pseudo_log(z: ArrayLike, floor: ArrayLike) -> Array:
    """Return Owen's pseudo-logarithm: log z from the floor up, and its Taylor parabola below.

    It is concave and has two continuous derivatives on the whole line, so Newton's method can
    start anywhere.

    Parameters
    ----------
    z : array
        Any real numbers.
    floor : float or array
        A positive number. In the objective it is the weight of the point.

    Returns
    -------
    jax.Array

    Examples
    --------
    >>> import jaxel
    >>> print(f"{jaxel.dual.pseudo_log(2.0, 0.5):.3f} {jaxel.dual.pseudo_log(-0.5, 0.5):.3f}")
    0.693 -4.693
    """
    z = jnp.asarray(z)
    raised = jnp.where(z > floor, z, floor)
    return jnp.log(raised) + parabola((z - raised) / floor)


def parabola(shortfall: Array) -> Array:
    """What the pseudo-logarithm adds to the log of the floor, for z = floor × (1 + shortfall)."""
    return shortfall * (1 - shortfall / 2)


def objective(unknowns: ArrayLike, points: ArrayLike, penalty: ArrayLike | None = None) -> Array:
    """Return the mean of log*(a + λ'x) over the points x, plus 1 - a - λ'Rλ/2.

    Here log* is `pseudo_log` with the floor 1/N. The function is concave. Its maximum V is the mean
    log likelihood ratio, and BEL, PBEL, EBEL and PEBEL are each a multiple of V for some points.

    Parameters
    ----------
    unknowns : array of shape (k + 1,)
        a, and then the multiplier λ.
    points : array of shape (N, k)
        The points x.
    penalty : array of shape (k, k), optional
        The positive semi-definite matrix R. By default it is zero.

    Returns
    -------
    jax.Array

    Examples
    --------
    >>> import jaxel
    >>> print(f"{jaxel.dual.objective([1.0, 1 / 3], [[-1.0], [3.0]]):.4f}")  # log(4/3)/2
    0.1438
    """
    unknowns = jnp.asarray(unknowns)
    points = jnp.asarray(points)
    a = unknowns[0]
    multiplier = unknowns[1:]
    z = a + matmul(points, multiplier)
    value = jnp.mean(pseudo_log(z, 1 / len(points))) + 1 - a
    if penalty is None:
        return value
    return value - matmul(multiplier, matmul(jnp.asarray(penalty), multiplier)) / 2


class DualProblem(NamedTuple):
    """One objective, and the most steps that may be spent on it."""

    cloud: WeightedPoints
    penalty: Array | None  # R, with a row and a column of zeros for a
    steps: Array


class Iterate(NamedTuple):
    """The state of Newton's method."""

    unknowns: Array  # in a search for a radius, that is the last of them
    status: Array
    iterations: Array

    @classmethod
    def at(cls, unknowns: Array) -> "Iterate":
        return cls(unknowns, jnp.int32(RUNNING), jnp.int32(0))

    def after(self, step: Array, fall: Array, status: Array) -> "Iterate":
        """A step that has failed is not taken."""
        moved = jnp.where(status == FAILED, self.unknowns, self.unknowns + step_length(fall) * step)
        return Iterate(moved, status.astype(jnp.int32), self.iterations + 1)


def step_length(fall: Array) -> Array:
    """Cut a Newton step that would lower some z by the fraction ``fall``.

    The curvature along the step is at most 1/(1 - α fall)² times its starting value, and this
    length keeps the resulting lower bound on the gain positive. So no line search is needed.
    """
    return jnp.where(fall > 0.5, (fall + 0.5) / ((fall + 1.5) * fall), 1.0)


class FirstTry(NamedTuple, Generic[Goal]):
    """Steps in float32, before those in the full precision."""

    goal: Goal
    is_useful: Array | bool = True  # for this problem
    is_final: bool = True  # whether what converges in it needs no further step


def iterate(
    advance: Callable[[DualProblem, Goal, Iterate], Iterate],
    problem: DualProblem,
    goal: Goal,
    first: Iterate,
    in_float32: FirstTry[Goal] | None,
    is_warm: bool,
) -> Iterate:
    """The loop of every search.

    A wide batch takes only a few steps together, and then goes on with the problems that are left.
    Float32 never has the last word on a failure, or on an origin outside the hull.
    """

    def running(data: tuple[DualProblem, Goal], state: Iterate) -> Array:
        return (state.status == RUNNING) & (state.iterations < data[0].steps)

    def step(data: tuple[DualProblem, Goal], state: Iterate) -> Iterate:
        return advance(*data, state)

    def until_done(data: tuple[DualProblem, Goal], state: Iterate) -> Iterate:
        return loop(jnp, partial(running, data), partial(step, data), state)

    is_batch = is_wide() and passes.is_small(
        len(problem.cloud.points) + (problem.penalty is not None)
    )
    few = (_WARM_STEPS if is_warm else _COLD_STEPS) if is_batch else _FLOAT32_STEPS
    short = problem._replace(steps=jnp.minimum(problem.steps, few))
    if in_float32 is not None:
        short = short._replace(steps=jnp.where(in_float32.is_useful, short.steps, 0))
        rough = until_done(*cast_floats(((short, in_float32.goal), first), jnp.float32))
        is_done = (rough.status == CONVERGED) & in_float32.is_final
        status = jnp.where(is_done, CONVERGED, RUNNING).astype(jnp.int32)
        first = cast_floats(rough, first.unknowns.dtype)._replace(status=status)
    elif is_batch:
        first = until_done((short, goal), first)
    if is_batch:
        return DroppingLoop(running, step, _NARROWING)((problem, goal), first)
    return until_done((problem, goal), first)


def reciprocal(root: Array, excess: Array) -> Array:
    """1/z, for z = 1 + excess raised to the weight root². It is 0 for padding."""
    z = 1 + excess
    weight = root * root
    return jnp.where(root > 0, 1 / jnp.where(z > weight, z, weight), 0)


def fall_and_rise(problem: DualProblem, dual: Array, step: Array) -> tuple[Array, Array]:
    """The largest shares of any z by which a step lowers it, and raises it."""
    return passes.extremes(reciprocal, problem.cloud, dual, step)


def drawn_back(problem: DualProblem, start: Array) -> Array:
    """The share of a nearby problem's unknowns that leaves every z of this one positive."""
    fall, _ = passes.extremes(lambda root, _: jnp.sign(root), problem.cloud, start, start)
    return _DEEPEST_START / jnp.maximum(fall, _DEEPEST_START)


def pull_of(penalty: Array, dual: Array) -> Array:
    """Rλ, after a zero for a."""
    return inner(dual, penalty) if passes.is_small(len(dual)) else matmul(dual, penalty)


def dot(left: Array, right: Array) -> Array:
    return inner(left, right) if passes.is_small(len(left)) else matmul(left, right)


def solutions(curvature: Array, sides: Array) -> tuple[Array, Array]:
    """Solve for each row of ``sides``. Also returns the least pivot over its diagonal entry."""
    size = len(curvature)
    if not passes.is_small(size):
        lower = lax.linalg.cholesky(curvature, symmetrize_input=False)
        solve = partial(lax.linalg.triangular_solve, lower, left_side=True, lower=True)
        least = jnp.min(diagonal(lower) ** 2 / diagonal(curvature))
        return solve(solve(sides.T), transpose_a=True).T, least

    def eliminate(j: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Gauss and Jordan's step on whole columns, so that the code does not grow with k."""
        rows, least = state
        pick = partial(lax.dynamic_index_in_dim, index=j, allow_negative_indices=False)
        own_row = pick(rows, axis=0)
        pivot = pick(own_row, axis=1)
        column = pick(rows, axis=1) / pivot
        is_own = jnp.arange(size, dtype=jnp.int32)[None] == j
        share = pivot / pick(pick(curvature, axis=0), axis=1)
        return jnp.where(is_own, column, rows - column * own_row), jnp.minimum(least, share[0, 0])

    state = jnp.concatenate([curvature, sides]), jnp.ones((), curvature.dtype)
    if size > _WRITTEN_OUT:
        state = repeat(jnp, size, eliminate, state)
    else:
        for j in range(size):
            state = eliminate(j, state)
    rows, least = state
    return rows[size:], least


def _factors(root: Array, excess: Array) -> tuple[Array, list[Array]]:
    """log* z has the slope (2 - z r) r and the curvature -r², where r is the `reciprocal`."""
    inverse = reciprocal(root, excess)
    return root * inverse, [root * (2 - (1 + excess) * inverse)]


def derivatives(problem: DualProblem, dual: Array) -> tuple[Array, Array]:
    """The gradient of the objective, and minus its Hessian."""
    sums = passes.products(_factors, problem.cloud, dual, extras=1)
    gradient = sums[-1]
    curvature = sums[:-1]
    if problem.penalty is None:
        return gradient, curvature
    gradient -= np.eye(len(dual), dtype=dual.dtype)[0] + pull_of(problem.penalty, dual)
    return gradient, curvature + problem.penalty


class _MaximumGoal(NamedTuple):
    """The goal of a search for the maximum."""

    tolerance: Array
    is_capped: Array | None  # whether the penalty is zero, if there is one


def _advance(problem: DualProblem, goal: _MaximumGoal, state: Iterate) -> Iterate:
    """One step towards the maximum, and what it proves.

    A small step proves the maximum finite: it yields positive probabilities that meet the
    constraints. Without a penalty, a step that lowers no z is a separating direction.
    """
    tolerance, is_capped = goal
    gradient, curvature = derivatives(problem, state.unknowns)
    if is_capped is not None:  # where the penalty is zero a stays at 1, so BEL shares PBEL's code
        is_free = (jnp.arange(len(gradient)) > 0) | ~is_capped
        gradient = jnp.where(is_free, gradient, 0)
        unit = np.eye(len(gradient), dtype=gradient.dtype)
        curvature = jnp.where(is_free[:, None] & is_free[None], curvature, unit)
    (step,), pivot = solutions(curvature, gradient[None])
    fall, rise = fall_and_rise(problem, state.unknowns, step)
    status = jnp.where((fall < tolerance) & (rise < tolerance), CONVERGED, RUNNING)
    separates = (fall == 0) & (rise >= tolerance)
    status = jnp.where(separates if is_capped is None else separates & is_capped, OUTSIDE, status)
    is_conditioned = pivot > (1e-11 if pivot.dtype == jnp.float64 else 2e-5)
    status = jnp.where(is_conditioned & jnp.isfinite(fall + rise), status, FAILED)
    return state.after(step, fall, status)


def newton(
    cloud: WeightedPoints,
    penalty: Array | None,
    steps: Array,
    start: Array | None,
    *,
    tolerance: float,
    valued: bool,
    float32_first: bool,
) -> Optimum:
    """Take at most ``steps`` steps, until none changes any z by over ``tolerance`` of itself.

    ``start`` is the λ of a problem nearby. Unless ``valued``, the value is left at 0, which saves
    the logarithms. After ``float32_first``, the value is still computed in the full precision.
    """
    k = len(cloud.points)
    dtype = cloud.precision(penalty)
    dual = jnp.zeros(k + (penalty is not None), dtype) if start is None else start
    is_capped = None
    if penalty is not None:
        is_capped = jnp.all(penalty == 0)
        if start is not None:  # at an optimum a is 1 - λ'Rλ
            dual = jnp.concatenate([-dot(start, pull_of(penalty, start))[None], start])
        penalty = jnp.pad(penalty, (1, 0))
    problem = DualProblem(passes.prepared(cloud, dual), penalty, steps)
    is_small = passes.is_small(len(dual))
    run = partial(
        _maximum,
        tolerance=tolerance,
        valued=valued,
        is_warm=start is not None,
        float32_first=float32_first and is_small and dtype == jnp.float64,
    )
    return as_one_call(run, problem, is_capped, dual) if is_small else run(problem, is_capped, dual)


@partial(jax.jit, static_argnames=("tolerance", "valued", "is_warm", "float32_first"))
def _maximum(
    problem: DualProblem,
    is_capped: Array | None,
    start: Array,
    tolerance: float,
    valued: bool,
    is_warm: bool,
    float32_first: bool,
) -> Optimum:
    if is_warm:
        share = drawn_back(problem, start)
        start = jnp.where(share > 0.5, share * start, 0)  # one far outside is slower than none
    goal = _MaximumGoal(jnp.asarray(tolerance, start.dtype), is_capped)
    in_float32 = None
    if float32_first:
        rough = goal._replace(tolerance=jnp.maximum(goal.tolerance, _FLOAT32_TOLERANCE))
        in_float32 = FirstTry(rough, is_final=tolerance >= _FLOAT32_TOLERANCE)
    first = Iterate.at(start)
    dual, status, iterations = iterate(_advance, problem, goal, first, in_float32, is_warm)
    value = jnp.zeros_like(dual[0])
    if valued:
        value = passes.total(_weighted_log, problem.cloud, dual)
    if valued and problem.penalty is not None:
        value -= dual[0] + dot(dual, pull_of(problem.penalty, dual)) / 2
    return Optimum(value, dual, jnp.where(status == RUNNING, FAILED, status), iterations)


def _weighted_log(root: Array, excess: Array) -> Array:
    """At an optimum no z is below its weight, but for rounding. So log* is the logarithm."""
    weight = root * root
    is_above = 1 + excess > weight
    log = log1p(jnp.where(is_above, excess, weight - 1), jnp.where(is_above, 1 + excess, weight))
    return jnp.where(root > 0, weight * log, 0)
