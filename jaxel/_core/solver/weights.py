"""The weights of the points.

They are a vector; or None, if they are equal; or a whole number, if that many of the first points
have equal weights and the others none. An accelerator then has no vector to read at each step.
"""

import jax.numpy as jnp
from jax import Array

Weights = Array | None


def mass_of(points: Array, weights: Weights) -> Array:
    """The weights of (..., N) points, as a vector."""
    size = points.shape[-1]
    if weights is None:
        return jnp.full(size, 1 / size, points.dtype)
    if weights.ndim:
        return weights
    return jnp.where(jnp.arange(size, dtype=weights.dtype) < weights, first_of(points, weights), 0)


def first_of(points: Array, weights: Weights) -> Array:
    """The weight of the first point, which is never padding."""
    if weights is not None and weights.ndim:
        return weights[0]
    return 1 / jnp.asarray(points.shape[-1] if weights is None else weights, points.dtype)


def floor_of(points: Array, weights: Weights) -> Array:
    """No z is below this at an optimum. Padding repeats the first point."""
    first = first_of(points, weights)
    return jnp.where(weights > 0, weights, first) if weights is not None and weights.ndim else first
