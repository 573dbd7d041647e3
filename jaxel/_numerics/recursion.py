"""Autoregressive recursions."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .backend import interpreted, is_tuned, is_wide
from .fused import as_one_call
from .linalg import matmul

_MAX_UNROLLED = 64
_LARGEST_BLOCK = 512  # numbers; a block's matrix has the square of this


def autoregress(coefficients: Array, start: Array, shocks: Array) -> Array:
    """Run x_t = Σ A_j x_(t-j) + e_t for (n, k) shocks, from the (p, k) latest values, newest first.

    The coefficients are (p, k, k) matrices, or p numbers that act on each component alike.
    """
    if is_wide() and coefficients.ndim == 1:
        alone = partial(_in_blocks, coefficients[:, None, None])
        return jax.vmap(alone, 1, 1)(start[..., None], shocks[..., None])[..., 0]
    if is_wide():
        return _in_blocks(coefficients, start, shocks)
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


@jax.jit
def _in_blocks(coefficients: Array, start: Array, shocks: Array) -> Array:
    """The same recursion as matrix products, in about 3 log₂ n launches where a loop has 3n.

    Each block of periods responds to its own shocks, and to the state at its start. Those states
    follow a recursion of their own, which is summed by doubling.
    """
    order, k = start.shape
    n = len(shocks)
    span = 1 << (max(order, min(math.isqrt(n), _LARGEST_BLOCK // k)) - 1).bit_length()
    product = partial(jnp.einsum, precision=lax.Precision.HIGHEST)

    power = companion(coefficients, order)
    to_state = power[None, :k]  # the response of each period of a block
    while len(to_state) < span:
        to_state = jnp.concatenate([to_state, product("tis,sr->tir", to_state, power)])
        power = matmul(power, power)
    impulses = jnp.concatenate([jnp.eye(k, dtype=power.dtype)[None], to_state[:-1, :, :k]])
    lags = np.subtract.outer(np.arange(span), np.arange(span))
    to_shocks = jnp.where(lags[..., None, None] >= 0, impulses[np.abs(lags)], 0)

    blocks = jnp.pad(shocks, ((0, -n % span), (0, 0))).reshape(-1, span, k)
    own = product("tuij,buj->bti", to_shocks, blocks)
    ends = own[:-1, ::-1][:, :order].reshape(-1, order * k)
    states = jnp.concatenate([start.reshape(1, -1), ends])
    for shift in (1 << i for i in range((len(states) - 1).bit_length())):
        states += matmul(jnp.pad(states[:-shift], ((shift, 0), (0, 0))), power.T)
        power = matmul(power, power)
    return (own + product("tis,bs->bti", to_state, states)).reshape(-1, k)[:n]


def running_sums(values: Array, axis: int) -> Array:
    """A ``cumsum``, which XLA does on a CPU by a tree of windows, in several passes."""
    if not is_tuned() or values.shape[axis] < 32:
        return jnp.cumsum(values, axis)
    return as_one_call(partial(_added_in_place, axis=axis % values.ndim), values)[1]


@partial(jax.jit, static_argnames="axis")
def _added_in_place(values: Array, axis: int) -> tuple[Array, Array]:
    """The total and the running sums. A scan would have the values transposed, there and back."""

    def add(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, sums = state
        total += lax.dynamic_index_in_dim(sums, i, axis, allow_negative_indices=False)
        sums = lax.dynamic_update_index_in_dim(sums, total, i, axis, allow_negative_indices=False)
        return total, sums

    zero = jnp.zeros_like(lax.index_in_dim(values, 0, axis))
    return lax.fori_loop(jnp.int32(0), jnp.int32(values.shape[axis]), add, (zero, values))


def affine_recursion(slopes: Array, intercept: Array, start: Array) -> Array:
    """Run x_(t+1) = slope_t x_t + intercept along the first axis. The first x is the ``start``."""
    if not is_wide():
        return lax.scan(lambda x, slope: (intercept + slope * x, x), start, slopes)[1]

    def composed(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return second[0] * first[0], second[0] * first[1] + second[1]

    slopes = jnp.roll(slopes, 1, axis=0)  # the first acts on nothing
    intercepts = jnp.full_like(slopes, intercept).at[0].set(start)
    return lax.associative_scan(composed, (slopes, intercepts))[1]


def companion(coefficients: Array, used: Array | int) -> Array:
    """The companion matrix of the first ``used`` lags, padded with zeros."""
    order, k, _ = coefficients.shape
    top = coefficients.transpose(1, 0, 2).reshape(k, order * k)
    full = jnp.concatenate([top, jnp.eye((order - 1) * k, order * k, dtype=top.dtype)])
    return jnp.where(jnp.arange(order * k, dtype=jnp.int32)[:, None] < used * k, full, 0)


@partial(jax.jit, static_argnames="squarings")
def spectral_radius(matrix: Array, squarings: int = 11) -> Array:
    """The spectral radius by repeated squaring, as accelerators cannot find general eigenvalues."""

    def square(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, log_radius = state
        size = jnp.maximum(jnp.max(jnp.abs(power)), 1e-30)
        power /= size
        return matmul(power, power), log_radius + jnp.log(size) * jnp.exp2(-i.astype(size.dtype))

    start = (matrix, jnp.zeros((), matrix.dtype))
    return jnp.exp(lax.fori_loop(jnp.int32(0), jnp.int32(squarings), square, start)[1])
