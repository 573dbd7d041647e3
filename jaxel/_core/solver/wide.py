"""Newton's method as scheduled for a wide batch, whose cost is the memory that it reads.

The step and the proofs are those of `newton`. Three things differ:

- A step is tried at full length in the same pass over the points that finds how far it may go. One
  that was too long is tried again, shorter.
- Float64 points are first solved in float32. That only suggests an optimum or a separating
  direction, which one pass in float64 then proves. The few that it does not prove go on in float64.
- Problems that have finished are dropped from the batch.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxel._core.numerics import DroppingLoop, cast_floats, choose, in_one_pass

from . import pseudolog, unrolled
from .newton import is_conditioned, step_length, verdict
from .status import CONVERGED, FAILED, OUTSIDE, RUNNING, Optimum
from .weights import Weights, floor_of, mass_of

NARROWING = 8  # of a batch in which every problem needs some steps
_NARROWING_AFTER_FLOAT32 = 32
_FLOAT32_STEPS = 24
_FLOAT32_TOLERANCE = 0.15  # the next step is at most about its square, and is the proof


class _Dual(NamedTuple):
    points: Array
    weights: Weights
    penalty: Array | None
    least_weight: Array
    steps: Array  # the most passes that it may take


class _Trial(NamedTuple):
    """The state between passes. The next will try ``dual + length * step``."""

    dual: Array
    step: Array
    length: Array
    is_newtons: Array  # whether the step is Newton's, and not only a suggestion
    value: Array
    status: Array
    iterations: Array

    @classmethod
    def at(cls, dual: Array, step: Array, length: Array | float) -> "_Trial":
        length = jnp.asarray(length, dual.dtype)
        flags = jnp.bool_(False), jnp.zeros_like(length), jnp.int32(RUNNING), jnp.int32(0)
        return cls(dual, step, length, *flags)


@partial(jax.jit, static_argnames=("tolerance", "valued"))
def wide_newton(
    points: Array,
    weights: Weights,
    penalty: Array | None,
    steps: Array,
    start: Array | None,
    *,
    tolerance: float,
    valued: bool,
) -> Optimum:
    """As `newton`, but the start need not be feasible."""
    problem = _Dual(points, weights, penalty, jnp.min(floor_of(points, weights)), steps)
    zero = jnp.zeros(len(points) + (penalty is not None), points.dtype)
    trial = _Trial.at(zero, zero if start is None else start, 1)
    narrowing = NARROWING
    if points.dtype == jnp.float64:
        trial = _suggested_by_float32(problem, trial)
        narrowing = _NARROWING_AFTER_FLOAT32
    end = DroppingLoop(_running, partial(_pass, tolerance, valued), narrowing)(problem, trial)
    status = jnp.where(end.status == RUNNING, FAILED, end.status)
    return Optimum(end.value, end.dual + end.step, status, end.iterations)


def _suggested_by_float32(problem: _Dual, first: _Trial) -> _Trial:
    problem = problem._replace(steps=jnp.minimum(problem.steps, _FLOAT32_STEPS))
    passes = DroppingLoop(_running, partial(_pass, _FLOAT32_TOLERANCE, False), NARROWING)
    end = cast_floats(passes(*cast_floats((problem, first), jnp.float32)), jnp.float64)
    is_outside = end.status == OUTSIDE
    dual = jnp.where(end.status == CONVERGED, end.dual + end.step, end.dual)
    dual = jnp.where(is_outside | ~jnp.all(jnp.isfinite(dual)), 0, dual)
    return _Trial.at(dual, jnp.where(is_outside, end.step, 0), 0)._replace(
        iterations=end.iterations
    )


def _running(problem: _Dual, trial: _Trial) -> Array:
    return (trial.status == RUNNING) & (trial.iterations < problem.steps)


def _terms(
    has_lead: bool, valued: bool, weight: Array, point: list, old: list, step: list, new: list
) -> tuple[list[Array], list[Array]]:
    """One point's part of the derivatives and the value at ``new``, and its z's fall and rise."""
    rows = [*[jnp.ones_like(weight)] * has_lead, *point]
    move = unrolled.dot(step, rows) * pseudolog.slopes(1 + unrolled.dot(old, rows), weight)[1]
    excess = unrolled.dot(new, rows)
    slope, root = pseudolog.slopes(1 + excess, weight)
    terms = unrolled.terms([weight * slope * row for row in rows], rows, weight * root * root)
    logarithm = weight * pseudolog.logarithms(excess, weight) if valued else 0 * weight
    return [*terms, logarithm], [-move, move]


def _pass(tolerance: float, valued: bool, problem: _Dual, trial: _Trial) -> _Trial:
    points, weights, penalty = problem[:3]
    tried = trial.dual + trial.length * trial.step
    (*totals, logarithms), (fall, rise) = in_one_pass(
        partial(_terms, penalty is not None, valued),
        mass_of(points, weights),
        *map(list, (points, trial.dual, trial.step, tried)),
    )
    gradient, hessian = unrolled.gradient_and_hessian(totals, len(tried))
    step, pivot = unrolled.newton_step(gradient, hessian, penalty, tried)
    gain = unrolled.dot(gradient, step) / 2
    value = logarithms + gain if valued else trial.value
    if valued and penalty is not None:
        value -= tried[0] + unrolled.form(penalty, tried[1:]) / 2
    # Twice the gain is at least Σ w (change in z / z)², so it bounds the step without a pass.
    is_small = jnp.abs(2 * gain) < tolerance**2 * problem.least_weight
    status = jnp.where(is_small, CONVERGED, RUNNING)
    is_sound = is_conditioned(pivot) & jnp.isfinite(gain)
    judged = verdict(fall, rise, tolerance, is_capped=penalty is None)
    status = jnp.where(trial.is_newtons & (judged == CONVERGED), CONVERGED, status)
    status = jnp.where(is_sound, status, FAILED)

    one = jnp.ones_like(fall)
    accepted = _Trial(tried, step, one, jnp.bool_(True), value, status, trial.iterations)
    allowed = step_length(fall)
    is_settled = (judged == OUTSIDE) | (judged == FAILED)
    refused = trial._replace(length=allowed, status=jnp.where(is_settled, judged, RUNNING))
    after = choose(jnp, (trial.length <= allowed) & ~is_settled, accepted, refused)
    return after._replace(status=after.status.astype(jnp.int32), iterations=trial.iterations + 1)
