"""The quick phase of the dual solver: Newton's method on the points as they come.

It maximises Σ w log*(1 + θ'y) - θ₀ - λ'Rλ/2, where y is a point (after a leading 1 if there is
a penalty R; without one θ₀ is absent). It gives up, with status FAILED, as soon as the Hessian is
too ill-conditioned to trust, and leaves such samples to ``careful``.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import as_one_kernel, matmul, reach, sums
from . import pseudolog
from .status import CONVERGED, FAILED, OUTSIDE, RUNNING, Optimum

MAX_UNROLLED = 11


def step_length(fall: Array) -> Array:
    """Cut a Newton step that would lower some z by the fraction ``fall``.

    The curvature along the step is at most 1/(1 - α fall)² times its starting value, and this
    length keeps the resulting lower bound on the gain positive. So no line search is needed.
    """
    return jnp.where(fall > 0.5, (fall + 0.5) / ((fall + 1.5) * fall), 1.0)


def newton(
    points: Array, weights: Array | None, penalty: Array | None, steps: Array, tolerance: float
) -> Optimum:
    """Take at most ``steps`` steps, until none changes any z by over ``tolerance`` of itself."""
    unrolled = points.shape[0] + (penalty is not None) <= MAX_UNROLLED
    iterate = partial(_iterate, tolerance=tolerance, unrolled=unrolled)
    if unrolled:
        return as_one_kernel(iterate, points, weights, penalty, steps)
    return iterate(points, weights, penalty, steps)


@partial(jax.jit, static_argnames=("tolerance", "unrolled"))
def _iterate(
    points: Array,
    weights: Array | None,
    penalty: Array | None,
    steps: Array,
    tolerance: float,
    unrolled: bool,
) -> Optimum:
    k, count = points.shape
    lead = int(penalty is not None)
    mass = 1 / count if weights is None else weights
    # Padding repeats the first point with no weight.
    floor = mass if weights is None else jnp.where(weights > 0, weights, weights[0])
    least_pivot = 1e-11 if points.dtype == jnp.float64 else 2e-5

    def project(theta: Array) -> Array:
        if unrolled:
            total = _dot([theta[lead + i] for i in range(k)], [points[i] for i in range(k)])
        else:
            total = matmul(theta[lead:], points)
        return total + theta[0] if lead else total

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        theta, _, iteration = state
        slope, root = pseudolog.slopes(1 + project(theta), floor)
        find_direction = _unrolled_direction if unrolled else _dense_direction
        direction, pivot = find_direction(points, mass * slope, mass * root * root, penalty, theta)
        fall, rise = reach(project(direction) * root)
        # A small step proves the maximum finite: it yields positive probabilities that meet
        # the constraints. A step that lowers no z is a separating direction.
        status = jnp.where((fall < tolerance) & (rise < tolerance), CONVERGED, RUNNING)
        if not lead:
            status = jnp.where((fall == 0) & (rise >= tolerance), OUTSIDE, status)
        status = jnp.where((pivot > least_pivot) & jnp.isfinite(fall + rise), status, FAILED)
        return theta + step_length(fall) * direction, status.astype(jnp.int32), iteration + 1

    theta, status, iterations = lax.while_loop(
        lambda state: (state[1] == RUNNING) & (state[2] < steps),
        advance,
        (jnp.zeros(k + lead, points.dtype), jnp.int32(RUNNING), jnp.int32(0)),
    )
    value = pseudolog.weighted_sum(project(theta), mass, floor)
    if penalty is not None:
        value -= theta[0] + _penalty_form(penalty, theta[1:], unrolled) / 2
    return Optimum(value, theta, jnp.where(status == RUNNING, FAILED, status), iterations)


def _dot(left: Sequence[Array], right: Sequence[Array]) -> Array:
    products = [a * b for a, b in zip(left, right, strict=True)]
    return sum(products[1:], products[0])


def _penalty_form(penalty: Array, multiplier: Array, unrolled: bool) -> Array:
    if unrolled:
        entries = list(multiplier)
        return _dot(entries, [_dot(list(row), entries) for row in penalty])
    return matmul(multiplier, matmul(penalty, multiplier))


def _unrolled_direction(
    points: Array, slope: Array, curvature: Array, penalty: Array | None, theta: Array
) -> tuple[Array, Array]:
    """Return the Newton direction and the least relative pivot, in scalar arithmetic."""
    rows = ([] if penalty is None else [jnp.ones_like(slope)]) + list(points)
    size = len(rows)
    pairs = [(i, j) for i in range(size) for j in range(i + 1)]
    totals = sums([slope * row for row in rows] + [curvature * rows[i] * rows[j] for i, j in pairs])
    gradient, hessian = list(totals[:size]), dict(zip(pairs, totals[size:], strict=True))
    if penalty is not None:
        gradient[0] -= 1
        for i in range(1, size):
            gradient[i] -= _dot(list(penalty[i - 1]), list(theta[1:]))
            for j in range(1, i + 1):
                hessian[i, j] += penalty[i - 1, j - 1]

    diagonal = [hessian[i, i] for i in range(size)]
    least = jnp.ones_like(diagonal[0])
    factor = {}
    for j in range(size):
        least = jnp.minimum(least, hessian[j, j] / diagonal[j])
        for i in range(j + 1, size):
            factor[i, j] = hessian[i, j] / hessian[j, j]
            gradient[i] -= factor[i, j] * gradient[j]
            for column in range(j + 1, i + 1):
                hessian[i, column] -= factor[i, j] * hessian[column, j]
    direction = [gradient[i] / hessian[i, i] for i in range(size)]
    for i, j in sorted(factor, reverse=True):
        direction[j] -= factor[i, j] * direction[i]
    return jnp.stack(direction), least


def _dense_direction(
    points: Array, slope: Array, curvature: Array, penalty: Array | None, theta: Array
) -> tuple[Array, Array]:
    """The same as ``_unrolled_direction``, by matrix products, for many moments."""
    rows = points if penalty is None else jnp.concatenate([jnp.ones_like(points[:1]), points])
    gradient, hessian = matmul(rows, slope), matmul(rows * curvature[None], rows.T)
    if penalty is not None:
        gradient -= jnp.concatenate([jnp.ones(1, theta.dtype), matmul(penalty, theta[1:])])
        hessian += jnp.pad(penalty, (1, 0))
    lower = jnp.linalg.cholesky(hessian)
    least = jnp.min(jnp.diag(lower) ** 2 / jnp.diag(hessian))
    return jax.scipy.linalg.cho_solve((lower, True), gradient), least
