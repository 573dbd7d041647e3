"""The slowest noise that "conservative" allows for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxel._core.numerics import Series, autoregress

REVERSION = 5.0  # n(1 - ρ), which puts the half-life at a seventh of the sample


class SlowNoise(NamedTuple):
    """Stationary Gaussian autoregressions, with the shape and the mean square of a series."""

    series: Series

    @property
    def period(self) -> int:
        return 0

    def __call__(self, key: Array) -> Array:
        """Return (capacity, k) values with mean zero."""
        values = self.series.values
        k, capacity = values.shape
        n = self.series.real(self.series.n)
        root = jnp.exp(jnp.full(1, -REVERSION / n, values.dtype))
        normals = jax.random.normal(key, (1 + capacity, k), jnp.float32).astype(values.dtype)
        noise = autoregress(root, normals[:1], normals[1:] * jnp.sqrt(1 - root[0] ** 2))
        return noise * jnp.sqrt(jnp.sum(values**2) / (k * n))
