"""Block sums along the last axis."""

import jax.numpy as jnp
from jax import Array, lax


def moving_sums(values: Array, size: int) -> Array:
    """Sums of ``size`` neighbours, by doubling, so that an outlier rounds only its own blocks."""
    count = values.shape[1] - size + 1
    total, offset = jnp.zeros_like(values[:, :count]), 0
    for bit in range(size.bit_length()):
        span = 1 << bit
        if size & span:
            total += values[:, offset : offset + count]
            offset += span
        if 2 * span <= size:
            # Without the barrier XLA fuses the doublings, at a cost that grows with the size.
            values = lax.optimization_barrier(values[:, :-span] + values[:, span:])
    return total


def snap_to_zero(sums: Array, magnitudes: Array) -> Array:
    """Zero each sum that is only the rounding error of terms whose sizes add to ``magnitudes``.

    Ties must stay on a face of the hull: ten values of 0/1 data less 0.1 can sum to ±1e-17.
    """
    residue = jnp.abs(sums) <= 4 * jnp.finfo(sums.dtype).eps * magnitudes
    return sums - lax.stop_gradient(jnp.where(residue, sums, 0))
