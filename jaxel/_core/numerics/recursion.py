"""Autoregressive recursions."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from .backend import interpreted
from .fused import as_one_call
from .linalg import matmul

_MAX_UNROLLED = 64


def autoregress(coefficients: Array, start: Array, shocks: Array) -> Array:
    """Run x_t = Σ A_j x_(t-j) + e_t for (n, k) shocks, from the (p, k) latest values, newest first.

    The coefficients are (p, k, k) matrices, or p numbers that act on each component alike.
    """
    terms = coefficients.size // (start.shape[1] if coefficients.ndim == 3 else 1)
    unrolled = terms <= _MAX_UNROLLED and not interpreted.value
    run = partial(_run, unrolled=unrolled)
    if unrolled:
        return as_one_call(run, coefficients, start, shocks)[1]
    return run(coefficients, start, shocks)[1]


@partial(jax.jit, static_argnames="unrolled")
def _run(coefficients: Array, start: Array, shocks: Array, unrolled: bool) -> tuple[Array, Array]:
    order, k = start.shape
    lags = start.reshape(-1)
    # One row for each entry of the state, so that a step is a sum of scaled vectors.
    rows = coefficients.transpose(0, 2, 1).reshape(-1, k) if coefficients.ndim == 3 else None

    def step(lags: Array, value: Array) -> tuple[Array, Array]:
        if not unrolled:
            value += (
                matmul(coefficients, lags.reshape(order, k)) if rows is None else matmul(lags, rows)
            )
        elif rows is None:
            for j in reversed(range(order)):
                value += coefficients[j] * lags[j * k : (j + 1) * k]
        else:
            for j in reversed(range(order * k)):
                value += rows[j] * lags[j]
        return jnp.concatenate([value, lags[:-k]]), value

    return lax.scan(step, lags, shocks)


def companion(coefficients: Array, used: Array | int) -> Array:
    """The companion matrix of the first ``used`` lags, padded with zeros."""
    order, k, _ = coefficients.shape
    top = coefficients.transpose(1, 0, 2).reshape(k, order * k)
    full = jnp.concatenate([top, jnp.eye((order - 1) * k, order * k, dtype=top.dtype)])
    return jnp.where(jnp.arange(order * k, dtype=jnp.int32)[:, None] < used * k, full, 0)


@jax.jit
def spectral_radius(matrix: Array) -> Array:
    """By repeated squaring, as accelerators have no general eigenvalue routine."""

    def square(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, log_radius = state
        size = jnp.maximum(jnp.max(jnp.abs(power)), 1e-30)
        power /= size
        return matmul(power, power), log_radius + jnp.log(size) * jnp.exp2(-i.astype(size.dtype))

    start = (matrix, jnp.zeros((), matrix.dtype))
    return jnp.exp(lax.fori_loop(jnp.int32(0), jnp.int32(11), square, start)[1])
