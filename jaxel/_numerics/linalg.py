"""Small dense linear algebra that copes with dependent rows."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .backend import is_wide
from .floats import exponent_of, power_of_two

_SHORT = 11  # rows or columns


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision; accelerators otherwise round float32 operands."""
    if is_wide() and left.ndim <= 2 and right.ndim <= 2 and left.size and right.size:
        sides = sorted([*left.shape, *right.shape[1:], 1, 1], reverse=True)
        if sides[1] <= _SHORT:
            return _summed(left, right)
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def thin_matmul(left: Array, right: Array) -> Array:
    """`matmul`, for two matrices that have only one short side between them."""
    return _summed(left, right) if is_wide() else matmul(left, right)


def _summed(left: Array, right: Array) -> Array:
    """A product as a sum, which joins the kernels around it on an accelerator.

    A matrix product is there a kernel of its own, which the compiler must tune by trial.
    """
    rows = jnp.reshape(left, (-1, left.shape[-1], 1))
    columns = jnp.reshape(right, (1, len(right), -1))
    return jnp.sum(rows * columns, axis=1).reshape((*left.shape[:-1], *right.shape[1:]))


def gram(rows: Array) -> Array:
    """The products of a few long rows with each other, for each matrix of a batch."""
    if rows.shape[-2] <= (_SHORT if is_wide() else 2):
        return jnp.sum(rows[..., :, None, :] * rows[..., None, :, :], axis=-1)
    return matmul(rows, rows.mT)


def diagonal(matrix: Array) -> Array:
    """The diagonal as a plain slice, which is traced and run sooner than JAX's own."""
    return lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])


def triangular_inverse(upper: Array) -> Array:
    if not isinstance(upper, Array):
        return np.linalg.inv(upper)
    return lax.linalg.triangular_solve(upper, np.eye(len(upper), dtype=upper.dtype), left_side=True)


def rounding(values: Array) -> float:
    """The relative size below which a computed quantity is taken for rounding error."""
    return float(jnp.finfo(values.dtype).eps) * (256 if values.dtype == jnp.float64 else 16)


def safe_inverse(values: Array) -> Array:
    """1/x where x is positive and 0 elsewhere, with finite derivatives."""
    return jnp.where(values > 0, 1 / jnp.where(values > 0, values, 1), 0)


@jax.jit
def orthonormalize(
    rows: Array, weights: Array, noise: Array | None = None
) -> tuple[Array, Array, Array]:
    """Gram-Schmidt in the inner product Σ w u v, where some weights may be zero.

    ``noise`` is the rounding error of each row, as a norm. A row that is a combination of earlier
    ones up to that noise is left unscaled and marked. Returns the new rows, the matrix that maps
    the old rows to them, and which rows are independent.
    """
    size, length = rows.shape
    noise = jnp.zeros(size, rows.dtype) if noise is None else noise
    index = jnp.arange(size)

    def eliminate(state: Array, i: Array) -> tuple[Array, Array]:
        row = state[i]
        products = matmul(state[:, :length], row[:length] * weights)
        kept = products[i] > jnp.sum(jnp.abs(row[length:]) * noise) ** 2
        square = jnp.where(kept, products[i], 1)
        shares = jnp.where(kept & (index > i), products / square, 0)
        state = state - shares[:, None] * row[None]
        return jnp.where((index == i)[:, None], row[None] * lax.rsqrt(square), state), kept

    start = jnp.concatenate([rows, jnp.eye(size, dtype=rows.dtype)], axis=1)
    state, kept = lax.scan(eliminate, start, index)
    return state[:, :length], state[:, length:], kept


def orthonormal_basis(rows: Array, weights: Array) -> tuple[Array, Array, Array]:
    """`orthonormalize`, with zeros for each row that depends on earlier ones up to rounding."""
    noise = rounding(rows) * jnp.sqrt(matmul(rows**2, weights))
    basis, change, kept = orthonormalize(rows, weights, noise)
    return jnp.where(kept[:, None], basis, 0), jnp.where(kept[:, None], change, 0), kept


def pseudo_inverse(matrix: Array) -> Array:
    """The pseudo-inverse of a matrix whose columns are independent."""
    basis, change, _ = orthonormalize(matrix.T, jnp.ones_like(matrix[:, 0]))
    return matmul(change.T, basis)


@jax.jit
def semidefinite_factor(matrix: Array) -> tuple[Array, Array, Array]:
    """Factor a positive semi-definite A as C C'.

    Returns C, a matrix T with T A T' diagonal, and which entries of that diagonal are 1. The
    others are 0: their rows of T span the null space, and their columns of C vanish.
    """
    size = matrix.shape[0]
    index = jnp.arange(size)
    scale = jnp.sqrt(lax.stop_gradient(jnp.abs(diagonal(matrix))))

    def eliminate(state: Array, i: Array) -> tuple[Array, tuple[Array, Array]]:
        row = state[i]
        kept = row[i] > rounding(matrix) * jnp.sum((row[size:] * scale) ** 2)
        inverse_root = lax.rsqrt(jnp.where(kept, row[i], 1))
        column = jnp.where(kept & (index >= i), state[:, i] * inverse_root, 0)
        row = row[None] * inverse_root
        state = jnp.where((index == i)[:, None], row, state - column[:, None] * row)
        return state, (column, kept)

    start = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    state, columns = lax.scan(eliminate, start, index)
    return columns[0].T, state[:, size:], columns[1]


def is_semidefinite(matrix: Array) -> Array:
    """Whether it is symmetric and positive semi-definite, but for rounding."""
    matrix = lax.stop_gradient(matrix)
    factor = semidefinite_factor(matrix)[0]
    misfit = jnp.max(jnp.abs(matrix - matmul(factor, factor.T)))
    return misfit <= rounding(matrix) ** 0.5 * jnp.max(jnp.abs(matrix))


def inverse_form(matrix: Array, vector: Array) -> tuple[Array, Array, Array]:
    """Return v'A⁻¹v, A⁻¹v, and whether v lies in the range of the semi-definite A."""
    _, transform, kept = semidefinite_factor(matrix)
    mapped = matmul(transform, vector)
    noise = rounding(matrix) ** 0.5 * matmul(jnp.abs(transform), jnp.abs(vector))
    inside = jnp.all(kept | (jnp.abs(mapped) <= noise))
    mapped = jnp.where(kept, mapped, 0)
    return jnp.sum(mapped * mapped), matmul(mapped, transform), inside


def typical_size(points: Array) -> Array:
    """A power of two near each row's geometric mean: it resists outliers and scales exactly."""
    present = points != 0
    exponents = jnp.where(present, exponent_of(points), 0).astype(points.dtype)
    counts = jnp.maximum(jnp.sum(present.astype(points.dtype), axis=1), 1)
    typical = jnp.round(jnp.sum(exponents, axis=1) / counts).astype(jnp.int32)
    return power_of_two(typical - 1, points.dtype)
