"""Second moments of a series: its whitening, and the kernel estimate Ψ."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .linalg import matmul, orthonormalize, rounding
from .series import Series

COSINES_PADDED = 2560  # beyond this length the transform is an FFT, which needs the real length
_SLACK = 1 + 1e-6  # 0.4 × 1000^(2/3) is 39.999...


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

    def width(self, n: Any) -> Any:
        """The bandwidth in periods."""
        return n * self.bandwidth

    def __call__(self, residuals: Series) -> Array:
        """Ψ = (1/n) Σ Σ Q((t - j)/(n h)) u_t u_j', without the n × n matrix."""
        values, n = residuals.values, residuals.real(residuals.n)
        if self.kernel == "bartlett" and self.bandwidth == 1:
            # Each window of length n that overlaps the series is a head or a tail of it.
            sums = jnp.cumsum(values, axis=1)
            heads, tails = residuals.masked(sums), residuals.masked(sums[:, -1:] - sums)
            return (matmul(heads, heads.T) + matmul(tails, tails.T)) / (n * n)
        size = 1 << (2 * values.shape[1] - 1).bit_length()
        lags = jnp.arange(size, dtype=values.dtype)
        lags = jnp.minimum(lags, size - lags)
        window = jnp.where(lags < n, KERNELS[self.kernel](lags / self.width(n)), 0)
        spectrum = jnp.fft.rfft(values, size) * jnp.fft.rfft(window)[None]
        product = matmul(jnp.fft.irfft(spectrum, size)[:, : values.shape[1]], values.T) / n
        return (product + product.T) / 2


@dataclass(frozen=True)
class NeweyWestKernel(Normalizer):
    """Bartlett's kernel over a number of lags, by default ceil(1.3 √n) - 1."""

    bandwidth: float = 0.0  # its limit
    lags: int | None = None

    def width(self, n: Any) -> Any:
        return -(-1.3 * n**0.5 / _SLACK // 1) if self.lags is None else self.lags + 1


@dataclass(frozen=True)
class Cosines:
    """The mean outer product of the first type II cosine transforms."""

    terms: int | None
    factor: float

    @property
    def bandwidth(self) -> float:
        """A grid that resolves a kernel this wide has two points for each term."""
        return min(24 / (self.terms or 1), 1)

    def count(self, n: Any) -> Any:
        return self.terms or self.factor * n ** (2 / 3) * _SLACK // 1

    def __call__(self, residuals: Series) -> Array:
        values, n = residuals.values, residuals.real(residuals.n)
        size, dtype = values.shape[1], values.dtype
        orders = jnp.arange(1, min(int(self.count(size)), size - 1) + 1, dtype=dtype)
        if residuals.length is None and size > COSINES_PADDED:
            sums = jax.scipy.fft.dct(values)[:, 1 : len(orders) + 1] / 2
        else:
            angles = jnp.outer(jnp.arange(size, dtype=dtype) + 0.5, orders * (jnp.pi / n))
            sums = matmul(values, jnp.where(orders[None] <= self.count(n), jnp.cos(angles), 0))
        return matmul(sums, sums.T) * (2 / (n * self.count(n)))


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
    unit = jnp.ldexp(jnp.ones_like(size), -jnp.frexp(size)[1])  # keeps the squares in range
    tamed, shares = Series(values * unit[:, None], moments.length), moments.shares
    centred = tamed.centred().centred().values
    noise = rounding(values) / 8 * jnp.sqrt(matmul(tamed.values**2, shares))
    white, forward, kept = orthonormalize(centred, shares, noise)
    backward = jnp.where(kept[None], matmul(centred * shares[None], white.T), 0) / unit[:, None]
    return Whitening(forward * unit[None], kept), backward
