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

from jaxel._core.numerics import (
    as_one_call,
    cast_floats,
    choose,
    fall_and_rise,
    is_wide,
    loop,
    matmul,
    orthonormalize,
    rounding,
    semidefinite_factor,
)

from .careful import careful
from .effort import Effort
from .newton import is_unrolled, newton
from .power import EUCLIDEAN, LIKELIHOOD, power_optimum, ratios
from .status import CONVERGED, FAILED, INVALID, OUTSIDE, Optimum
from .unrolled import dot
from .weights import Weights, mass_of
from .wide import wide_newton

_FLOAT32_STEPS, _FLOAT32_TOLERANCE = 20, 5e-3  # for a start
_DEEPEST_START = 0.97  # how far below 1 a warm start may put any z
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
    points: Array,
    weights: Weights,
    penalty: Array | None,
    effort: Effort,
    index: float = LIKELIHOOD,
) -> Solution:
    """Solve the dual for (k, N) points, under a Cressie-Read index."""
    frozen = lax.stop_gradient((points, weights, penalty))
    search = replace(effort, steps=jnp.asarray(effort.steps, jnp.int32), slope_only=False)
    if index == LIKELIHOOD:
        optimum = _optimum(*frozen, search)
    else:
        optimum = _other_optimum(*frozen, search, index)
        penalty = jnp.zeros((len(points),) * 2, points.dtype) if penalty is None else penalty

    # Where there is no optimum a harmless problem stands in, so derivatives are 0 and not NaN.
    solved = optimum.status == CONVERGED
    mass = mass_of(points, weights)
    points = jnp.where(solved, points, 0)
    penalty = None if penalty is None else jnp.where(solved, penalty, 0)
    dual = jnp.where(solved, optimum.dual, 0)
    if not effort.slope_only:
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
    """The state of the loop that runs the careful phase."""

    optimum: Optimum
    stage: Array  # what the sample still needs


def _optimum(points: Array, weights: Weights, penalty: Array | None, effort: Effort) -> Optimum:
    """The likelihood's optimum, by the schedule that suits the device."""
    is_written_out = is_unrolled(len(points) + (penalty is not None)) and not effort.thorough
    if is_written_out and is_wide():
        start = None if effort.start is None else _dual_for(effort.start, penalty)
        aims = {"tolerance": _tolerance(points, effort), "valued": effort.accuracy != "hull"}
        return wide_newton(points, weights, penalty, effort.steps, start, **aims)
    weights = None if weights is None else mass_of(points, weights)
    if is_written_out and effort.float32_first:
        return as_one_call(_in_precisions, points, weights, penalty, effort)  # a tenth faster
    return _in_precisions(points, weights, penalty, effort)


@jax.jit
def _in_precisions(
    points: Array, weights: Array | None, penalty: Array | None, effort: Effort
) -> Optimum:
    """Any first try in float32 is only a start. Every proof is in the precision of the points."""
    if not effort.float32_first:
        return _in_phases(points, weights, penalty, effort)
    single, mass, matrix = cast_floats((points, weights, penalty), jnp.float32)
    steps = jnp.minimum(effort.steps, _FLOAT32_STEPS)
    first = newton(single, mass, matrix, steps, None, tolerance=_FLOAT32_TOLERANCE, valued=False)
    start = jnp.where(first.status == CONVERGED, first.dual, 0).astype(points.dtype)
    optimum = _in_phases(points, weights, penalty, effort, start)
    return optimum._replace(iterations=optimum.iterations + first.iterations)


def _tolerance(points: Array, effort: Effort) -> float:
    return max(_TOLERANCES[effort.accuracy], 0 if points.dtype == jnp.float64 else 3e-3)


def _in_phases(
    points: Array,
    weights: Array | None,
    penalty: Array | None,
    effort: Effort,
    start: Array | None = None,
) -> Optimum:
    """The quick phase; and then, if the effort is thorough, the careful one for a failure."""
    tolerance = _tolerance(points, effort)
    if effort.start is not None:
        start = _feasible(effort.start, points, penalty)
    steps = jnp.asarray(effort.steps)
    valued = effort.accuracy != "hull"
    quick = newton(points, weights, penalty, steps, start, tolerance=tolerance, valued=valued)
    if not effort.thorough:
        return quick

    def retry(state: _Retry) -> _Retry:
        optimum, stage = state
        # The barrier keeps XLA from hoisting this work out of a loop that seldom runs.
        inputs, _ = lax.optimization_barrier((points, stage))
        again = careful(inputs, mass_of(points, weights), penalty, tolerance, stage == _UNIT_LENGTH)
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


def _dual_for(multiplier: Array, penalty: Array | None) -> Array:
    """The dual variables that go with λ, as a = 1 - λ'Rλ at an optimum."""
    if penalty is None:
        return multiplier
    return jnp.concatenate([-matmul(multiplier, matmul(penalty, multiplier))[None], multiplier])


def _feasible(multiplier: Array, points: Array, penalty: Array | None) -> Array:
    """The dual variables for a nearby problem's λ, drawn back into this one's domain."""
    dual = _dual_for(multiplier, penalty)
    rows = [*[jnp.ones_like(points[0])] * (penalty is not None), *points]
    fall, _ = fall_and_rise(dot(dual, rows))
    shrink = _DEEPEST_START / jnp.maximum(fall, _DEEPEST_START)
    return jnp.where(shrink > 0.5, shrink * dual, 0)  # one far outside is slower than none


@partial(jax.jit, static_argnames="index")
def _other_optimum(
    points: Array, weights: Weights, penalty: Array | None, effort: Effort, index: float
) -> Optimum:
    """The likelihood's solver proves whether the value is finite."""
    mass = mass_of(points, weights)
    double = points.dtype == jnp.float64
    matrix = jnp.zeros((len(points),) * 2, points.dtype) if penalty is None else penalty
    status = jnp.where(jnp.isfinite(jnp.sum(0 * points) + jnp.sum(0 * matrix)), CONVERGED, INVALID)
    if index != EUCLIDEAN:
        # Above -1 the boundary counts as inside, so the origin moves a little towards the mean.
        nudge = (index > LIKELIHOOD) * (1e-10 if double else 1e-4) * matmul(points, mass)
        hull = replace(effort, accuracy="hull", float32_first=False, start=None)
        status = _optimum(points - nudge[:, None], weights, penalty, hull).status
    if effort.accuracy == "hull":
        return Optimum(0 * mass[0], jnp.zeros(len(points) + 1, points.dtype), status, jnp.int32(0))
    tolerance = (1e-11 if effort.accuracy == "full" else 1e-6) if double else 1e-4
    return power_optimum(points, mass, matrix, index, status, tolerance)


def _rows(points: Array, penalty: Array | None) -> Array:
    return points if penalty is None else jnp.concatenate([jnp.ones_like(points[:1]), points])


def _probabilities(
    index: float, dual: Array, points: Array, mass: Array, penalty: Array | None
) -> Array:
    if index != LIKELIHOOD:
        return mass * ratios(-matmul(dual, _rows(points, penalty)), index)[0]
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
        slopes = mass * ratios(-matmul(dual, _rows(points, penalty)), index)[1]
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
