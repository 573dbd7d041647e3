"""Powers of two, which scale without rounding.

JAX finds them from a number's bits, and a TPU cannot read those of a float64.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .backend import on_cpu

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
