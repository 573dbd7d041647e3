"""What the bits of a float give at once: its bin in a histogram, and a power of two near it.

A power of two scales without rounding. A TPU cannot read the bits of a float64, so there it is
found in another way.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .backend import on_cpu

BIN_SHIFT = 16  # 128 bins for each power of 2
INFINITE_BIN = 0x7F800000 >> BIN_SHIFT
BINS = INFINITE_BIN + 2  # NaN has the last


def bits_of(values: Array) -> Array:
    """The bits of each |value| in float32. Shifted by BIN_SHIFT, they are its bin."""
    bits = lax.bitcast_convert_type(jnp.abs(values).astype(jnp.float32), jnp.int32)
    return jnp.where(jnp.isnan(values), (BINS - 1) << BIN_SHIFT, bits)


def counts_in_bins(rows: np.ndarray) -> np.ndarray:
    """The histogram of each row of float32 numbers."""
    bins = np.where(np.isnan(rows), BINS - 1, np.abs(rows).view(np.int32) >> BIN_SHIFT)
    return np.array([np.bincount(row, minlength=BINS) for row in bins])


@functools.cache
def bin_edges() -> np.ndarray:
    """The edges of the finite bins. The last is the largest float32."""
    bits = np.minimum(np.arange(INFINITE_BIN + 1) << BIN_SHIFT, 0x7F7FFFFF)
    return bits.astype(np.int32).view(np.float32).astype(float)


_LOWEST, _HIGHEST = -1074, 1023


def exponent_of(values: Array) -> Array:
    """About the e for which |value| / 2^e is from 1/2 up to 1; zero for 0, inf and NaN."""
    if on_cpu() or values.dtype != jnp.float64:
        return jnp.frexp(values)[1]
    exponents = jnp.floor(jnp.log2(jnp.abs(values))) + 1
    return jnp.where(jnp.isfinite(exponents), exponents, 0).astype(jnp.int32)


def power_of_two(exponents: Array, dtype: DTypeLike) -> Array:
    if on_cpu() or dtype != jnp.float64:
        return jnp.ldexp(jnp.ones_like(exponents, dtype), exponents)
    powers = jnp.asarray(np.ldexp(1.0, np.arange(_LOWEST, _HIGHEST + 1)))
    return powers[jnp.clip(exponents, _LOWEST, _HIGHEST) - _LOWEST]
