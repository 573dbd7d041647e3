"""Histograms of float32 numbers that are not negative, whose bins are their leading bits."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

BIN_SHIFT = 16  # 128 bins for each power of 2
INFINITE_BIN = 0x7F800000 >> BIN_SHIFT
BINS = INFINITE_BIN + 2  # NaN has the last


def bits_of(values: Array) -> Array:
    bits = lax.bitcast_convert_type(jnp.abs(values).astype(jnp.float32), jnp.int32)
    return jnp.where(jnp.isnan(values), (BINS - 1) << BIN_SHIFT, bits)


def counts_in_bins(rows: np.ndarray) -> np.ndarray:
    """The histogram of each row of float32 numbers."""
    bins = np.where(np.isnan(rows), BINS - 1, np.abs(rows).view(np.int32) >> BIN_SHIFT)
    return np.array([np.bincount(row, minlength=BINS) for row in bins])


@functools.cache
def bin_edges() -> np.ndarray:
    """Of the finite bins; the last is the largest float32."""
    bits = np.minimum(np.arange(INFINITE_BIN + 1) << BIN_SHIFT, 0x7F7FFFFF)
    return bits.astype(np.int32).view(np.float32).astype(float)
