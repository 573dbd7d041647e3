"""The tail of χ²(first) + share × χ²(second), without special functions."""

import jax.numpy as jnp
from jax import Array

from jaxel._core.numerics import safe_inverse

_HANDOVER = 0.6, 0.9  # normal scores; that of the mean is at most 0.47
_NEWTON_STEPS = 3


def equivalent_chi2(value: Array, share: Array, first: int, second: int) -> Array:
    """The quantile of χ²(first) whose tail is that of the mixture at this value.

    Wilson and Hilferty's cube root serves in the middle, where a saddlepoint is singular.
    """
    mean = first + share * second
    variance = 2 * (first + share**2 * second) / (9 * mean**2)
    normal = (jnp.cbrt(value / mean) - 1 + variance) / jnp.sqrt(variance)
    wanted = 2 / (9 * first)
    middle = first * jnp.maximum(1 - wanted + normal * wanted**0.5, 0) ** 3

    low, high = _HANDOVER
    weight = jnp.clip((normal - low) / (high - low), 0, 1)
    target = _saddlepoint(jnp.where(weight > 0, value, 3 * mean), share, first, second)
    tail = jnp.where(weight > 0, middle, 3 * first)
    for _ in range(_NEWTON_STEPS):
        root = jnp.sqrt(tail - first - first * jnp.log(tail / first))
        score = _normal_score(root, (tail - first) / (2 * first) ** 0.5)
        tail += (target - score) * 2 * root / (1 - first / tail)
    return jnp.where(weight > 0, middle + weight * (tail - middle), middle)


def _saddlepoint(value: Array, share: Array, first: int, second: int) -> Array:
    """The normal score of a value above the mean. With t the saddlepoint, u is 1 - 2t."""
    rest = 1 - share
    linear = value * rest - share * (first + second)
    radical = jnp.sqrt(linear**2 + 4 * value * share * first * rest)
    u = jnp.where(
        linear > 0,
        2 * first * rest * safe_inverse(linear + radical),
        (radical - linear) * safe_inverse(2 * value * share),
    )
    scaled = rest + share * u
    root = jnp.sqrt((1 - u) * value + first * jnp.log(u) + second * jnp.log(scaled))
    curvature = 2 * first / u**2 + 2 * second * (share / scaled) ** 2
    return _normal_score(root, (1 - u) / 2 * jnp.sqrt(curvature))


def _normal_score(root: Array, standardised: Array) -> Array:
    """Barndorff-Nielsen's r*."""
    return root + jnp.log(standardised / root) / root
