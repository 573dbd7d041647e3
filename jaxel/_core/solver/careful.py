"""The careful phase of the dual solver: the same Newton steps, in a basis that moves with them.

The points are carried divided by their z and orthonormalised anew at each step, so the Hessian is
always the identity. That settles what the quick phase cannot: dependent or wildly scaled columns,
and an origin on, or barely inside, a face of the hull.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxel._core.numerics import (
    choose,
    inverse_form,
    loop,
    matmul,
    orthonormalize,
    rounding,
    safe_inverse,
    semidefinite_factor,
    typical_size,
)

from .newton import step_length
from .status import CONVERGED, FAILED, INVALID, OUTSIDE, RUNNING, Optimum

MAX_STEPS = 1000


class _State(NamedTuple):
    """The state of the careful phase."""

    columns: Array  # the points over z, then the penalty's factor C, in the current basis
    basis: Array  # the current basis, in the scaled coordinates
    dual: Array
    log_z: Array
    pull: Array  # C' times the dual variables
    status: Array
    iterations: Array


def careful(
    points: Array, weights: Array, penalty: Array | None, tolerance: float, unit_length: Array
) -> Optimum:
    """Solve the problem of ``newton`` from the start, whatever its conditioning.

    With ``unit_length`` each point is scaled to length 1, which keeps the status but not the value.
    """
    count = points.shape[1]
    scale = typical_size(points)
    columns = points / scale[:, None]
    columns *= jnp.where(unit_length, safe_inverse(jnp.linalg.norm(columns, axis=0)), 1)[None]
    mass = weights
    linear = jnp.zeros_like(scale)
    if penalty is not None:
        factor = semidefinite_factor(penalty / scale[:, None] / scale[None])[0]
        top = jnp.concatenate([jnp.ones_like(weights), jnp.zeros_like(scale)])
        columns = jnp.concatenate([top[None], jnp.concatenate([columns, factor], axis=1)])
        mass = jnp.concatenate([weights, jnp.ones_like(scale)])
        scale = jnp.concatenate([jnp.ones(1, scale.dtype), scale])
        linear = (jnp.arange(scale.size) == 0).astype(scale.dtype)

    noise = rounding(points)
    lengths = jnp.linalg.norm(columns, axis=0)
    # Rank is judged on directions alone, so that one huge point cannot hide the others.
    unit = safe_inverse(lengths) ** 2
    row_noise = noise * jnp.sqrt(matmul(columns**2, unit))
    reduced, basis, kept = orthonormalize(columns, unit, row_noise)
    # A direction that moves no z and no penalty, yet moves a, raises the objective for ever.
    drift = jnp.abs(basis[:, 0]) * linear[0] * row_noise[0]
    unbounded = jnp.any(~kept & (drift > 1e3 * noise * matmul(jnp.abs(basis), row_noise)))

    def advance(state: _State) -> _State:
        columns, change, _ = orthonormalize(state.columns, mass)
        basis = matmul(change, state.basis)
        gradient = matmul(columns, jnp.concatenate([weights, -state.pull])) - matmul(basis, linear)
        moves = matmul(gradient, columns)
        direction = matmul(gradient, basis)
        relative = moves[:count]
        pull = moves[count:]
        fall = jnp.max(-relative)
        rise = jnp.max(relative)

        # The direction separates if moving each point by its rounding error would make it so.
        slack = noise * jnp.linalg.norm(direction)
        separates = (
            (rise > 0.5)
            & jnp.all(relative * jnp.exp(state.log_z) >= -slack * lengths[:count])
            & jnp.all(jnp.abs(pull) <= slack * lengths[count:])
            & (jnp.sum(direction * linear) <= slack)
        )
        status = jnp.where(jnp.maximum(fall, rise) < tolerance, CONVERGED, RUNNING)
        status = jnp.where(separates, OUTSIDE, status)
        status = jnp.where(jnp.isfinite(fall + rise), status, FAILED)

        length = step_length(fall)
        growth = jnp.concatenate([1 + length * relative, jnp.ones_like(pull)])
        return _State(
            columns / growth[None],
            basis,
            state.dual + length * direction,
            state.log_z + jnp.log1p(length * relative),
            state.pull + length * pull,
            status.astype(jnp.int32),
            state.iterations + 1,
        )

    valid = jnp.all(jnp.isfinite(points))
    if penalty is not None:
        valid &= jnp.all(jnp.isfinite(penalty))
    start = _State(
        jnp.where(kept[:, None], reduced, 0),
        jnp.where(kept[:, None], basis, 0),
        jnp.zeros_like(scale),
        jnp.zeros_like(weights),
        jnp.zeros_like(mass[count:]),
        jnp.where(valid, jnp.where(unbounded, OUTSIDE, RUNNING), INVALID).astype(jnp.int32),
        jnp.int32(0),
    )
    end = loop(
        jnp,
        lambda state: (state.status == RUNNING) & (state.iterations < MAX_STEPS),
        advance,
        start,
    )
    value = jnp.sum(weights * end.log_z) - jnp.sum(end.dual * linear) - jnp.sum(end.pull**2) / 2
    # The value at the start is 0, so an optimum well below that is the work of rounding.
    spoiled = (end.status == RUNNING) | ((end.status == CONVERGED) & ~(value > -tolerance))
    optimum = Optimum(
        value, end.dual / scale, jnp.where(spoiled, FAILED, end.status), end.iterations
    )
    return optimum if penalty is None else unless_distant(optimum, points, weights, penalty, valid)


def unless_distant(
    optimum: Optimum, points: Array, weights: Array, penalty: Array, valid: Array
) -> Optimum:
    """Far from the points z is all cancellation, but there the penalty alone gives the value.

    For their mean x̄ and λ = R⁻¹x̄, the value lies between min λ'x - λ'x̄/2 and λ'x̄/2.
    """
    mean = matmul(points, weights)
    size = jnp.max(jnp.abs(mean))
    square, multiplier, inside = inverse_form(penalty, mean / size)
    shortfall = square - jnp.min(matmul(multiplier, points / size))
    distant = (
        valid
        & inside
        & (square > 0)
        & (shortfall <= (1e-9 if points.dtype == jnp.float64 else 1e-5) * square)
    )
    square *= size * size
    dual = jnp.concatenate([-square[None], multiplier * size])
    known = Optimum(square / 2, dual, jnp.int32(CONVERGED), optimum.iterations)
    return choose(jnp, distant, known, optimum)
