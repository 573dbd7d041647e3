"""The dual of a Cressie-Read divergence with index γ, other than the likelihood's -1.

It maximises 1 - a - Σ w φ*(s) - λ'Rλ/2, for s = 1 - a - λ'x.
The ratio of a probability to its weight is u = (1 + γ s)^(1/γ), or exp(s), and never negative
unless γ = 1. Only the logarithm is self-concordant, so here a step is searched for, and a duality
gap proves the end.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxel._core.numerics import (
    loop,
    matmul,
    orthonormal_basis,
    orthonormalize,
    rounding,
    semidefinite_factor,
    typical_size,
)

from .careful import unless_distant
from .status import CONVERGED, FAILED, OUTSIDE, RUNNING, Optimum

LIKELIHOOD, EUCLIDEAN = -1.0, 1.0
_MAX_STEPS, _MAX_CUTS = 400, 60


def _log_ratio(s: Array, index: float) -> tuple[Array, Array]:
    """log u where u is positive, and where that is."""
    positive = index * s > -1
    return s if index == 0 else jnp.log1p(index * jnp.where(positive, s, 0)) / index, positive


def ratios(s: Array, index: float) -> tuple[Array, Array]:
    """u, and its derivative."""
    if index == EUCLIDEAN:
        return 1 + s, jnp.ones_like(s)
    log, positive = _log_ratio(s, index)
    return jnp.where(positive, jnp.exp(log), 0), jnp.where(positive, jnp.exp((1 - index) * log), 0)


def _conjugate(s: Array, index: float) -> Array:
    if index == EUCLIDEAN:
        return s + s * s / 2
    log, positive = _log_ratio(s, index)
    beyond = jnp.inf if index < 0 else -1 / (index + 1)
    return jnp.where(positive, jnp.expm1((index + 1) * log) / (index + 1), beyond)


def _ceiling(weights: Array, penalty: Array, index: float) -> Array | float:
    """The divergence of all mass on the lightest point. Only the outside has a higher dual."""
    if index < LIKELIHOOD or index == EUCLIDEAN:
        return jnp.inf
    log = -jnp.log(jnp.min(jnp.where(weights > 0, weights, 1)))
    most = jnp.expm1(index * log) / (index * (index + 1)) if index else log
    return jnp.where(jnp.any(penalty != 0), jnp.inf, 1.001 * most)


class _Ascent(NamedTuple):
    """The state of Newton's method for another divergence."""

    dual: Array
    s: Array
    pull: Array  # C'λ, for R = C C'
    status: Array
    iterations: Array


def power_optimum(
    points: Array, weights: Array, penalty: Array, index: float, status: Array, tolerance: float
) -> Optimum:
    """``status`` is CONVERGED if some probabilities have a finite divergence, and is else kept."""
    count = points.shape[1]
    scale = typical_size(points)
    factor = semidefinite_factor(penalty / scale[:, None] / scale[None])[0]
    top = jnp.concatenate([jnp.ones_like(weights), jnp.zeros_like(scale)])
    columns = jnp.concatenate(
        [top[None], jnp.concatenate([points / scale[:, None], factor], axis=1)]
    )
    mass = jnp.concatenate([weights, jnp.ones_like(scale)])
    rows, basis, kept = orthonormal_basis(columns, mass)
    if index == EUCLIDEAN:
        status = jnp.where(_misses_the_span(columns, mass, kept), OUTSIDE, status)
    tiny = float(jnp.finfo(points.dtype).eps)
    ceiling = _ceiling(weights, penalty, index)

    def value(dual: Array, s: Array, pull: Array) -> Array:
        terms = jnp.where(weights > 0, weights * _conjugate(s, index), 0)
        return -dual[0] - jnp.sum(terms) - jnp.sum(pull**2) / 2

    def advance(state: _Ascent) -> _Ascent:
        u, slope = ratios(state.s, index)
        # Above index 1 the slope is infinite where u reaches zero, which would pin a point there.
        slope = jnp.clip(slope, tiny**2 if index <= 0 else tiny**0.5, 1e3 if index > 1 else jnp.inf)
        moved, change, _ = orthonormalize(rows, mass.at[:count].multiply(slope))
        change = matmul(change, basis)
        gradient = matmul(moved, jnp.concatenate([weights * u, -state.pull])) - change[:, 0]
        moves = matmul(gradient, moved)
        gain = jnp.sum(gradient**2)
        now = value(*state[:3])
        step = matmul(gradient, change), -moves[:count], moves[count:]

        def taken(length: Array) -> tuple[Array, ...]:
            return tuple(old + length * new for old, new in zip(state[:3], step, strict=True))

        def too_long(cut: tuple[Array, Array]) -> Array:
            wanted = now + cut[0] * gain / 4 - 64 * tiny * (jnp.abs(now) + jnp.abs(state.dual[0]))
            return ~(value(*taken(cut[0])) >= wanted) & (cut[1] < _MAX_CUTS)

        first = jnp.ones_like(now), jnp.int32(0)
        length, cuts = loop(jnp, too_long, lambda cut: (cut[0] / 2, cut[1] + 1), first)
        # The ratios u + slope × step meet the constraints. Those that change by under a half add
        # about their share of the gain to the duality gap, and the others at most their own terms.
        jump = jnp.abs(slope * step[1])
        wild = (jump > u / 2) & (weights > 0) & (index != EUCLIDEAN)
        gap = gain + jnp.sum(jnp.where(wild, weights * (u + jump) ** min(index + 1, 1), 0))
        # On the boundary λ grows without end, and rounding allows only six digits.
        allowed = jnp.where(state.iterations < 30, tolerance, max(tolerance, 1e-6))
        close = (gap <= allowed * now + (1e3 * tiny) ** 2) & (now <= ceiling)
        outside = (now > ceiling) & _separates(state.dual[1:], columns[1:, :count], weights)
        new_status = jnp.where(close, CONVERGED, jnp.where(outside, OUTSIDE, RUNNING))
        new_status = jnp.where((new_status == RUNNING) & (cuts == _MAX_CUTS), FAILED, new_status)
        dual, s, pull = taken(jnp.where(cuts == _MAX_CUTS, 0, length))
        return _Ascent(dual, s, pull, new_status.astype(jnp.int32), state.iterations + 1)

    start = _Ascent(
        jnp.zeros_like(basis[0]),
        jnp.zeros_like(weights),
        jnp.zeros_like(scale),
        jnp.where(status == CONVERGED, RUNNING, status).astype(jnp.int32),
        jnp.int32(0),
    )
    end = loop(
        jnp, lambda at: (at.status == RUNNING) & (at.iterations < _MAX_STEPS), advance, start
    )
    dual = end.dual / jnp.pad(scale, (1, 0), constant_values=1)
    status = jnp.where(end.status == RUNNING, FAILED, end.status)
    optimum = Optimum(value(*end[:3]), dual, status, end.iterations)
    return unless_distant(
        optimum, points, weights, penalty, (status == FAILED) & (index != EUCLIDEAN)
    )


def _separates(direction: Array, points: Array, weights: Array) -> Array:
    noise = rounding(points) * matmul(jnp.abs(direction), jnp.abs(points))
    return jnp.all((matmul(direction, points) > noise) | (weights == 0))


def _misses_the_span(columns: Array, mass: Array, kept: Array) -> Array:
    """Whether a combination of the moments is a constant other than zero, and has no penalty."""
    noise = rounding(columns) * jnp.sqrt(matmul(columns**2, mass))
    change = orthonormalize(columns, mass, noise)[1]
    return jnp.any(~kept & (jnp.abs(change[:, 0]) > 1e3 * matmul(jnp.abs(change), noise)))
