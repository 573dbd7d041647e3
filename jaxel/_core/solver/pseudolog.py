"""Owen's pseudo-logarithm: log z above a floor, its second-order Taylor polynomial below."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxel._core.numerics import integer_type, is_tuned, sums


def slopes(z: Array, floor: Array | float) -> tuple[Array, Array]:
    """Return the first derivative, and the root of minus the second."""
    root = 1 / jnp.where(z > floor, z, floor)
    return root * (2 - z * root), root


def _below(z: Array, floor: Array | float) -> Array:
    """What log* adds to the logarithm of the floor, where z is under it."""
    shortfall = (z - jnp.where(z > floor, z, floor)) * (1 / floor)
    return shortfall * (1 - shortfall / 2)


def logarithms(excess: Array, floor: Array | float) -> Array:
    """log*(1 + excess), accurate also where the excess is tiny."""
    z = 1 + excess
    return jnp.where(z > floor, jnp.log1p(excess), jnp.log(floor)) + _below(z, floor)


def weighted_sum(
    excess: Array, weights: Array | float, floor: Array | float, folds: tuple[int, ...]
) -> Array:
    """Return Σ w log*(1 + excess)."""
    if not is_tuned():
        return jnp.sum(weights * logarithms(excess, floor))

    z = 1 + excess
    clamped = jnp.where(z > floor, z, floor)
    below = _below(z, floor)
    exponent, mantissa = _split(clamped)
    # XLA calls a scalar routine for each float64 logarithm; this series vectorises.
    rest = jnp.where((exponent == 0) & (z > floor), excess, mantissa - 1)
    ratio = rest / (2 + rest)
    series = jnp.zeros_like(z)
    for power in range(19 if z.dtype == jnp.float64 else 9, 0, -2):
        series = series * ratio * ratio + 2 / power
    whole, fraction = sums([weights * exponent, weights * (series * ratio + below)], folds)
    return whole * math.log(2) + fraction


def _split(positive: Array) -> tuple[Array, Array]:
    """Write each value as 2^e m with m in [1/√2, √2)."""
    integer = integer_type(positive)
    digits = jnp.finfo(positive.dtype).nmant
    bits = lax.bitcast_convert_type(positive, integer)
    origin = lax.bitcast_convert_type(jnp.asarray(math.sqrt(0.5), positive.dtype), integer)
    exponent = (bits - origin) >> digits
    mantissa = lax.bitcast_convert_type(bits - (exponent << digits), positive.dtype)
    return exponent.astype(positive.dtype), mantissa
