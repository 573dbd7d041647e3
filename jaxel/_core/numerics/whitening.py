"""Linear maps after which a series has unit variance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .linalg import matmul, orthonormalize, rounding
from .powers import exponent_of, power_of_two
from .series import Series


class Whitening(NamedTuple):
    """A linear map after which each row has unit variance, if it is ``kept``, or is constant."""

    forward: Array
    kept: Array

    def __call__(self, moments: Array) -> Array:
        """A row that is not kept is still a constraint, unless it is all rounding error."""
        white = matmul(self.forward, moments)
        sizes = (jnp.max(jnp.abs(lax.stop_gradient(x)), axis=1) for x in (moments, white))
        noise = 2 * rounding(moments) * matmul(jnp.abs(self.forward), next(sizes))
        return jnp.where((self.kept | ~(next(sizes) <= noise))[:, None], white, 0)

    def varying(self, moments: Array) -> Array:
        return jnp.where(self.kept[:, None], matmul(self.forward, moments), 0)


def whitening(moments: Series) -> tuple[Whitening, Array]:
    """Also returns the map back, for the rows that are kept."""
    values = lax.stop_gradient(moments.values)
    size = jnp.max(jnp.abs(values), axis=1)
    unit = power_of_two(-exponent_of(size), size.dtype)  # keeps the squares in range
    tamed = Series(values * unit[:, None], moments.length)
    weights = moments.weights
    centred = tamed.centred().centred().values
    noise = rounding(values) / 8 * jnp.sqrt(matmul(tamed.values**2, weights))
    white, forward, kept = orthonormalize(centred, weights, noise)
    backward = jnp.where(kept[None], matmul(centred * weights[None], white.T), 0) / unit[:, None]
    return Whitening(forward * unit[None], kept), backward
