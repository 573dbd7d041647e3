"""The one solver behind every statistic, with its implicit derivatives.

V = max over (a, λ) of Σ w log*(a + λ'x) + 1 - a - λ'Rλ/2

Another divergence puts its own concave function in place of the logarithm.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxel._numerics import (
    choose,
    is_wide,
    loop,
    matmul,
    orthonormalize,
    rounding,
    semidefinite_factor,
)

from ._newton import newton
from ._problem import CONVERGED, FAILED, INVALID, OUTSIDE, RUNNING, Effort, Optimum, WeightedPoints
from ._robust import EUCLIDEAN, LIKELIHOOD, Likelihood, Power, robust

_DONE, _CAREFUL, _UNIT_LENGTH = range(3)  # what a sample still needs
# On the last step's relative change in any z. The value is off by about its square times the
# last gain, and any tolerance below 1 proves the value finite.
_TOLERANCES = {"full": 1e-4, "draw": 0.03, "hull": 0.9}


class Solution(NamedTuple):
    """The value is inf outside the hull and NaN on failure; λ, μ* and π are then zero."""

    value: Array
    multiplier: Array
    shift: Array
    probabilities: Array
    status: Array
    iterations: Array


def solve(
    cloud: WeightedPoints,
    penalty: Array | None,
    effort: Effort,
    index: float = LIKELIHOOD,
    start: Array | None = None,
) -> Solution:
    """Solve the dual under a Cressie-Read index.

    A step of a search gives the λ of a problem nearby as its ``start``. It then gets only the first
    derivative of the value, which is traced in under half the time of the others.
    """
    points = cloud.points.astype(cloud.precision(penalty))
    frozen = lax.stop_gradient((cloud, penalty))
    search = replace(effort, steps=jnp.asarray(effort.steps, jnp.int32))
    if index == LIKELIHOOD:
        optimum = _optimum(*frozen, search, start)
    else:
        optimum = _other_optimum(*frozen, search, index)
        penalty = jnp.zeros((len(points),) * 2, points.dtype) if penalty is None else penalty

    # Where there is no optimum a harmless problem stands in, so derivatives are 0 and not NaN.
    solved = optimum.status == CONVERGED
    mass = cloud.mass(points.dtype)
    points = jnp.where(solved, points, 0)
    penalty = None if penalty is None else jnp.where(solved, penalty, 0)
    dual = jnp.where(solved, optimum.dual, 0)
    if start is None:
        dual = _implicit(index, dual, points, mass, penalty)
    multiplier = dual[-points.shape[0] :]
    value = jnp.maximum(optimum.value, 0)
    if penalty is not None:  # with λ = 0, all that is left is the rounding in the weights' sum
        value = jnp.where(jnp.any(multiplier != 0), value, 0)
    value = _envelope(index, value, dual, points, mass, penalty)
    return Solution(
        with_status(value, optimum.status),
        multiplier,
        jnp.zeros_like(multiplier) if penalty is None else matmul(penalty, multiplier),
        jnp.where(solved, _probabilities(index, dual, points, mass, penalty), 0),
        optimum.status,
        optimum.iterations,
    )


def with_status(value: Array, status: Array) -> Array:
    """The value where it converged, inf outside the hull, and NaN otherwise."""
    missing = jnp.where(status == OUTSIDE, jnp.inf, jnp.nan).astype(value.dtype)
    return jnp.where(status == CONVERGED, value, missing)


class _Retry(NamedTuple):
    """The state of the loop that runs the robust solver."""

    optimum: Optimum
    stage: Array  # what the sample still needs


@jax.jit
def _optimum(
    cloud: WeightedPoints, penalty: Array | None, effort: Effort, start: Array | None = None
) -> Optimum:
    """Newton's method; and then, if the effort is thorough, the robust solver for a failure."""
    dtype = cloud.precision(penalty)
    tolerance = max(_TOLERANCES[effort.accuracy], 0 if dtype == jnp.float64 else 3e-3)
    # A wide batch would have to gather every problem again, for the digits that float32 lacks.
    is_rough = effort.accuracy != "full" and not effort.thorough
    float32_first = is_rough if is_wide() else effort.float32_first
    quick = newton(
        cloud,
        penalty,
        jnp.asarray(effort.steps),
        start,
        tolerance=tolerance,
        valued=effort.accuracy != "hull",
        float32_first=float32_first,
    )
    if not effort.thorough:
        return quick

    def retry(state: _Retry) -> _Retry:
        optimum, stage = state
        # The barrier keeps XLA from hoisting this work out of a loop that seldom runs.
        points, _ = lax.optimization_barrier((cloud.points, stage))
        problem = cloud._replace(points=points).filled().astype(dtype), cloud.mass(dtype), penalty
        again = robust(*problem, Likelihood(), tolerance, unit_length=stage == _UNIT_LENGTH)
        # Many steps mean a face is near, and points of unlike sizes can hide that it is reached.
        doubt = (stage == _CAREFUL) & (again.status == CONVERGED) & (again.iterations > 30)
        doubt &= penalty is None and effort.final
        if not effort.final:
            again = again._replace(status=jnp.where(again.status == OUTSIDE, FAILED, again.status))
        kept = choose(jnp, (stage == _CAREFUL) | (again.status == OUTSIDE), again, optimum)
        kept = kept._replace(iterations=optimum.iterations + again.iterations)
        return _Retry(kept, jnp.where(doubt, _UNIT_LENGTH, _DONE))

    first = jnp.where(quick.status == FAILED, _CAREFUL, _DONE).astype(jnp.int32)
    # A loop, not a cond: under vmap it is still skipped unless some sample needs it.
    return loop(jnp, lambda state: state.stage != _DONE, retry, _Retry(quick, first)).optimum


@partial(jax.jit, static_argnames="index")
def _other_optimum(
    cloud: WeightedPoints, penalty: Array | None, effort: Effort, index: float
) -> Optimum:
    """The optimum of another divergence. The likelihood's solver proves whether it is finite."""
    points = cloud.points
    mass = cloud.mass()
    double = points.dtype == jnp.float64
    matrix = jnp.zeros((len(points),) * 2, points.dtype) if penalty is None else penalty
    status = jnp.where(jnp.isfinite(jnp.sum(0 * points) + jnp.sum(0 * matrix)), CONVERGED, INVALID)
    if index != EUCLIDEAN:
        # Above -1 the boundary counts as inside, so the origin moves a little towards the mean.
        nudge = (index > LIKELIHOOD) * (1e-10 if double else 1e-4) * matmul(points, mass)
        hull = replace(effort, accuracy="hull", float32_first=False)
        status = _optimum(cloud._replace(points=points - nudge[:, None]), penalty, hull).status
    if effort.accuracy == "hull":
        return Optimum(0 * mass[0], jnp.zeros(len(points) + 1, points.dtype), status, jnp.int32(0))
    tolerance = (1e-11 if effort.accuracy == "full" else 1e-6) if double else 1e-4
    status = jnp.where(status == CONVERGED, RUNNING, status)
    return robust(points, mass, matrix, Power(index), tolerance, status)


def _rows(points: Array, penalty: Array | None) -> Array:
    return points if penalty is None else jnp.concatenate([jnp.ones_like(points[:1]), points])


def _probabilities(
    index: float, dual: Array, points: Array, mass: Array, penalty: Array | None
) -> Array:
    if index != LIKELIHOOD:
        return mass * Power(index).ratios(-matmul(dual, _rows(points, penalty)))[0]
    # At the optimum z ≥ w; the floor only guards against rounding.
    z = 1 + matmul(dual, _rows(points, penalty))
    return mass / jnp.maximum(z, jnp.where(mass > 0, mass / 2, 1))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(
    index: float, dual: Array, points: Array, mass: Array, penalty: Array | None
) -> Array:
    """The optimal dual variables, differentiated by the implicit function theorem."""
    return dual


@_implicit.defjvp
def _implicit_jvp(index: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, points, mass, penalty = primals
    dual = _implicit(index, *primals)

    def gradient(points: Array, penalty: Array | None) -> Array:
        total = matmul(_rows(points, penalty), _probabilities(index, dual, points, mass, penalty))
        return total if penalty is None else total - jnp.pad(matmul(penalty, dual[1:]), (1, 0))

    _, push = jax.jvp(gradient, (points, penalty), (tangents[1], tangents[3]))
    # The Hessian is the Gram matrix of these columns; it is never formed, to keep its digits.
    roots = _probabilities(index, dual, points, mass, penalty) * lax.rsqrt(
        jnp.where(mass > 0, mass, 1)
    )
    if index != LIKELIHOOD:
        slopes = mass * Power(index).ratios(-matmul(dual, _rows(points, penalty)))[1]
        roots = slopes * lax.rsqrt(jnp.where(slopes > 0, slopes, 1))
    columns = _rows(points, penalty) * roots[None]
    if penalty is not None:
        factor = jnp.pad(semidefinite_factor(penalty)[0], ((1, 0), (0, 0)))
        columns = jnp.concatenate([columns, factor], axis=1)
    noise = rounding(points) * jnp.linalg.norm(lax.stop_gradient(columns), axis=1)
    _, whitener, kept = orthonormalize(columns, jnp.ones_like(columns[0]), noise)
    whitener = jnp.where(kept[:, None], whitener, 0)
    return dual, matmul(matmul(whitener, push), whitener)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _envelope(
    index: float, value: Array, dual: Array, points: Array, mass: Array, penalty: Array | None
) -> Array:
    """The maximum, differentiated by the envelope theorem."""
    return value


@_envelope.defjvp
def _envelope_jvp(index: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, dual, points, mass, penalty = primals
    multiplier = dual[-points.shape[0] :]
    probabilities = _probabilities(index, dual, points, mass, penalty)
    change = matmul(multiplier, matmul(tangents[2], probabilities))
    if penalty is not None:
        change -= matmul(multiplier, matmul(tangents[4], multiplier)) / 2
    return _envelope(index, *primals), change
