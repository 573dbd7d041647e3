"""The quick phase of the dual solver: Newton's method on the points as they come.

It maximises Σ w log*(a + λ'x) + 1 - a - λ'Rλ/2 over the dual variables (a - 1, λ); without a
penalty R, a is 1. It gives up, with status FAILED, as soon as the Hessian is
too ill-conditioned to trust, and leaves such samples to ``careful``.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxel._core.numerics import (
    as_one_call,
    diagonal,
    fall_and_rise,
    folds_for,
    interpreted,
    loop,
    matmul,
    sums,
)

from . import pseudolog, unrolled
from .status import CONVERGED, FAILED, OUTSIDE, RUNNING, Optimum
from .weights import floor_of


def step_length(fall: Array) -> Array:
    """Cut a Newton step that would lower some z by the fraction ``fall``.

    The curvature along the step is at most 1/(1 - α fall)² times its starting value, and this
    length keeps the resulting lower bound on the gain positive. So no line search is needed.
    """
    return jnp.where(fall > 0.5, (fall + 0.5) / ((fall + 1.5) * fall), 1.0)


def verdict(fall: Array, rise: Array, tolerance: float, is_capped: bool) -> Array:
    """What a Newton step proves, if it changes each z by between -fall and rise of itself.

    A small step proves the maximum finite: it yields positive probabilities that meet the
    constraints. Without a penalty, a step that lowers no z is a separating direction.
    """
    status = jnp.where((fall < tolerance) & (rise < tolerance), CONVERGED, RUNNING)
    if is_capped:
        status = jnp.where((fall == 0) & (rise >= tolerance), OUTSIDE, status)
    return jnp.where(jnp.isfinite(fall + rise), status, FAILED)


def is_conditioned(pivot: Array) -> Array:
    """Whether a Hessian with this least relative pivot gives a step that can be trusted."""
    return pivot > (1e-11 if pivot.dtype == jnp.float64 else 2e-5)


def newton(
    points: Array,
    weights: Array | None,
    penalty: Array | None,
    steps: Array,
    start: Array | None,
    *,
    tolerance: float,
    valued: bool,
) -> Optimum:
    """Take at most ``steps`` steps, until none changes any z by over ``tolerance`` of itself.

    Unless ``valued``, the value is left at 0, which saves the logarithms.
    """
    iterate = partial(_iterate, tolerance=tolerance, valued=valued)
    if not is_unrolled(len(points) + (penalty is not None)):
        return iterate(points, weights, penalty, steps, start, folds=())
    iterate = partial(iterate, folds=folds_for(points.shape[1]))
    return as_one_call(iterate, points, weights, penalty, steps, start)


def is_unrolled(unknowns: int) -> bool:
    """Whether the steps are scalar arithmetic, with no library routine."""
    return unknowns <= 11 and not interpreted.value


class _Iterate(NamedTuple):
    """The state of Newton's method."""

    dual: Array
    status: Array
    iterations: Array


@partial(jax.jit, static_argnames=("tolerance", "valued", "folds"))
def _iterate(
    points: Array,
    weights: Array | None,
    penalty: Array | None,
    steps: Array,
    start: Array | None,
    tolerance: float,
    valued: bool,
    folds: tuple[int, ...],
) -> Optimum:
    (k, count) = points.shape
    lead = int(penalty is not None)
    is_scalar = is_unrolled(k + lead)
    start = jnp.zeros(k + lead, points.dtype) if start is None else start
    ones = jnp.ones_like(points[0])
    if extra := -count % math.prod(folds):  # a point that is all zeros changes nothing
        points, ones, weights = jax.tree.map(lambda x: widened(x, extra), (points, ones, weights))
    mass = 1 / count if weights is None else weights
    floor = mass if weights is None else floor_of(points, weights)

    def rows() -> list[Array]:  # sliced where they are used, or XLA would copy them
        return [*[ones] * lead, *points]

    def project(dual: Array) -> Array:
        return unrolled.dot(list(dual), rows()) if is_scalar else matmul(dual, dense.rows)

    dense = _Dense.of(points, penalty)

    def advance(state: _Iterate) -> _Iterate:
        dual = state.dual
        slope, root = pseudolog.slopes(1 + project(dual), floor)
        terms = mass * slope, mass * root * root
        if is_scalar:
            direction, pivot = _unrolled_direction(rows(), *terms, penalty, dual, folds)
        else:
            direction, pivot = dense.direction(*terms, dual)
        fall, rise = fall_and_rise(project(direction) * root)
        status = jnp.where(is_conditioned(pivot), verdict(fall, rise, tolerance, not lead), FAILED)
        dual += step_length(fall) * direction
        return _Iterate(dual, status.astype(jnp.int32), state.iterations + 1)

    def running(state: _Iterate) -> Array:
        return (state.status == RUNNING) & (state.iterations < steps)

    first = _Iterate(start, jnp.int32(RUNNING), jnp.int32(0))
    dual, status, iterations = loop(jnp, running, advance, first)
    value = jnp.zeros_like(dual[0])
    if valued:
        value = pseudolog.weighted_sum(project(dual), mass, floor, folds)
    if valued and penalty is not None:
        value -= dual[0] + _penalty_form(penalty, dual[1:], is_scalar) / 2
    return Optimum(value, dual, jnp.where(status == RUNNING, FAILED, status), iterations)


def widened(values: Array, extra: int) -> Array:
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, extra)])


def _penalty_form(penalty: Array, multiplier: Array, is_scalar: bool) -> Array:
    if is_scalar:
        return unrolled.form(penalty, multiplier)
    return matmul(multiplier, matmul(penalty, multiplier))


def _unrolled_direction(
    rows: list[Array],
    slope: Array,
    curvature: Array,
    penalty: Array | None,
    dual: Array,
    folds: tuple[int, ...],
) -> tuple[Array, Array]:
    """Return the Newton direction and the least relative pivot, in scalar arithmetic."""
    totals = sums(unrolled.terms([slope * row for row in rows], rows, curvature), folds)
    return unrolled.newton_step(*unrolled.gradient_and_hessian(totals, len(rows)), penalty, dual)


class _Dense(NamedTuple):
    """The same problem for matrix products, which suit many moments."""

    rows: Array
    penalty: Array | None  # with a row and a column of zeros for a

    @classmethod
    def of(cls, points: Array, penalty: Array | None) -> "_Dense":
        if penalty is None:
            return cls(points, None)
        return cls(jnp.concatenate([jnp.ones_like(points[:1]), points]), jnp.pad(penalty, (1, 0)))

    def direction(self, slope: Array, curvature: Array, dual: Array) -> tuple[Array, Array]:
        """As ``_unrolled_direction``."""
        gradient = matmul(self.rows, slope)
        hessian = matmul(self.rows * curvature[None], self.rows.T)
        if self.penalty is not None:
            gradient -= np.eye(len(dual), dtype=dual.dtype)[0] + matmul(self.penalty, dual)
            hessian += self.penalty
        return _solved(hessian, gradient)


def _solved(hessian: Array, gradient: Array) -> tuple[Array, Array]:
    lower = lax.linalg.cholesky(hessian, symmetrize_input=False)
    least = jnp.min(diagonal(lower) ** 2 / diagonal(hessian))
    solve = partial(lax.linalg.triangular_solve, lower, left_side=True, lower=True)
    return solve(solve(gradient[:, None]), transpose_a=True)[:, 0], least
