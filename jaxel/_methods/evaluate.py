"""A method's statistic on one sample, as a pure function."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._kernels.dual import Effort, Solution, solve, with_status
from .._kernels.linalg import matmul, orthonormalize, rounding, safe_inverse
from .._kernels.status import INVALID, OUTSIDE
from .base import Method
from .family import scaled, score_solution


class Whitening(NamedTuple):
    """A linear map that gives the centred moments unit variance."""

    forward: Array
    backward: Array
    consistent: Array  # False if some combination of the moments is a constant other than zero


def whitening(moments: Array) -> Whitening:
    moments = lax.stop_gradient(moments)
    n = moments.shape[1]
    size = jnp.max(jnp.abs(moments), axis=1)
    unit = jnp.ldexp(jnp.ones_like(size), -jnp.frexp(size)[1])  # keeps the squares in range
    tamed = moments * unit[:, None]
    mean = jnp.mean(tamed, axis=1)
    mean += jnp.mean(tamed - mean[:, None], axis=1)
    centred = tamed - mean[:, None]
    noise = rounding(moments) / 8 * jnp.sqrt(jnp.mean(tamed**2, axis=1))
    white, forward, kept = orthonormalize(centred, jnp.full(n, 1 / n, moments.dtype), noise)
    offset = jnp.abs(matmul(forward, mean)) > 16 * matmul(jnp.abs(forward), noise)
    backward = jnp.where(kept[None], matmul(centred, white.T) / n, 0) / unit[:, None]
    forward = jnp.where(kept[:, None], forward, 0) * unit[None]
    return Whitening(forward, backward, ~jnp.any(offset & ~kept))


def evaluate(
    method: Method, c: Array, moments: Array, psi: Array | None, effort: Effort
) -> Solution:
    """Return the solution for (k, n) moments, with its value on the scale of the statistic."""
    normalizer = method._normalizer
    if normalizer is None and not effort.thorough:
        return _solve(method, c, moments, None, effort)  # non-finite input ends as FAILED
    valid = jnp.all(jnp.isfinite(moments))
    if method._penalized:
        valid &= c > 0
    if psi is not None:
        valid &= jnp.all(jnp.isfinite(psi))
        psi = jnp.where(valid, psi, 0)
    moments, c = jnp.where(valid, moments, 0), jnp.where(valid, c, 1)

    if normalizer is None or psi is not None:
        found = _solve(method, c, moments, psi if normalizer else None, effort)
        status = found.status
    else:
        # Forming Ψ squares the condition number, so whiten first. The statistic is invariant.
        white = whitening(moments)
        moments = matmul(white.forward, moments)
        found = _solve(method, c, moments, normalizer.centred(moments), effort)
        found = found._replace(
            multiplier=jnp.where(white.consistent, matmul(found.multiplier, white.forward), 0),
            shift=jnp.where(white.consistent, matmul(white.backward, found.shift), 0),
        )
        status = jnp.where(white.consistent, found.status, OUTSIDE)
    status = jnp.where(valid, status, INVALID)
    return found._replace(value=with_status(found.value, status), status=status)


def _solve(method: Method, c: Array, moments: Array, psi: Array | None, effort: Effort) -> Solution:
    n = moments.shape[1]
    points = method._points(moments)
    if method._score:
        assert psi is not None
        even = jnp.full_like(points[0], 1 / points.shape[1])
        return scaled(score_solution(jnp.mean(points, axis=1), even, psi), n)
    penalty = None if psi is None else psi * (method._penalty(n) * safe_inverse(c))
    return scaled(solve(points, None, penalty, effort), method.scale(n))
