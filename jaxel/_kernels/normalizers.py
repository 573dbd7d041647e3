"""The kernel estimate Ψ = (1/n) Σ Σ Q((t - j)/(n h)) u_t u_j', without the n × n matrix."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from .linalg import matmul


def _bartlett(x: Array) -> Array:
    return jnp.maximum(1 - x, 0)


def _parzen(x: Array) -> Array:
    return jnp.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * jnp.maximum(1 - x, 0) ** 3)


def _quadratic_spectral(x: Array) -> Array:
    angle = 1.2 * jnp.pi * x
    near = angle < (0.1 if x.dtype == jnp.float64 else 0.7)  # where the closed form cancels
    far, square = jnp.where(near, 1, angle), angle**2
    series = 1 - square / 10 * (1 - square / 28 * (1 - square / 54 * (1 - square / 88)))
    return jnp.where(near, series, 3 * (jnp.sin(far) / far - jnp.cos(far)) / far**2)


KERNELS = {"bartlett": _bartlett, "parzen": _parzen, "quadratic-spectral": _quadratic_spectral}


@dataclass(frozen=True)
class Normalizer:
    """A kernel and its bandwidth, as a fraction of n."""

    kernel: str = "bartlett"
    bandwidth: float = 1.0

    def __call__(self, residuals: Array) -> Array:
        """Return Ψ for (k, n) residuals."""
        n = residuals.shape[1]
        if self.kernel == "bartlett" and self.bandwidth == 1:
            # Each window of length n that overlaps the series is a head or a tail of it.
            heads = jnp.cumsum(residuals, axis=1)
            tails = heads[:, -1:] - heads
            return (matmul(heads, heads.T) + matmul(tails, tails.T)) / float(n * n)
        size = 1 << (2 * n - 1).bit_length()
        lags = jnp.arange(size, dtype=residuals.dtype)
        lags = jnp.minimum(lags, size - lags)
        window = jnp.where(lags < n, KERNELS[self.kernel](lags / (n * self.bandwidth)), 0)
        spectrum = jnp.fft.rfft(residuals, size) * jnp.fft.rfft(window)[None]
        product = matmul(jnp.fft.irfft(spectrum, size)[:, :n], residuals.T) / n
        return (product + product.T) / 2

    def centred(self, moments: Array) -> Array:
        """Return Ψ for moments less their mean."""
        return self(moments - jnp.mean(moments, axis=1, keepdims=True))
