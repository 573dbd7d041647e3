"""The sieve, times a seasonal factor 1 - Φ L^s where the series shows one beyond its lags."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxel._core.numerics import Series, branch, loop, safe_inverse

from .sieve import FittedSieve, fit_sieve, unexplained

_LONGEST = 400
SEASONS = (4, 7, 12, 24, 52)
# On the squared z of a lag's autocorrelation. Noise passes at some lag 5% to 15% of the time.
_EVIDENCE, _CALENDAR_EVIDENCE = 13.0, 6.0


class _Doubling(NamedTuple):
    values: Array  # with the seasonal terms up to the lag
    lag: Array
    factor: Array  # Φ to the power of lag/period


class SeasonalSieve(NamedTuple):
    """A fitted autoregression, with a seasonal factor if the series shows one."""

    sieve: FittedSieve  # of the series without its season
    period: Array  # 0 if there is none
    coefficient: Array
    stderr: Array
    series: Series  # centred

    def __call__(self, key: Array) -> Array:
        """Return (capacity, k) values with mean zero. Each draw has a Φ of its own."""
        values = self.sieve.draw(key).T
        period = self.period
        time = jnp.arange(values.shape[1], dtype=period.dtype)[None]

        def double(state: _Doubling) -> _Doubling:
            values, lag, factor = state
            return _Doubling(values + factor * _delayed(values, lag), 2 * lag, factor * factor)

        def seasoned(values: Array) -> Array:
            noise = jax.random.normal(jax.random.fold_in(key, 1), (), jnp.float32)
            most = 1 - period.astype(values.dtype) / self.series.real(self.series.n)
            factor = jnp.clip(self.coefficient + self.stderr * noise, -most, most)
            values *= jnp.where(time < period, lax.rsqrt(1 - factor**2), 1)  # a stationary start
            start = _Doubling(values, period, factor)
            return loop(jnp, lambda state: state.lag < self.series.n, double, start).values

        return branch(jnp, period > 0, seasoned, values).T


def fit_seasonal(
    moments: Series, key: Array, absorbed: Callable[[Array], Array] = lambda values: values
) -> SeasonalSieve:
    """One Φ serves all components, so this too commutes with linear maps of white moments."""
    series = moments.centred()
    (left, order) = unexplained(moments)
    (k, capacity) = series.values.shape
    n = series.real(series.n)
    lags = np.arange(min(capacity // 4, _LONGEST) + 1, dtype=np.int32)
    spectrum = jnp.fft.rfft(left.values, 1 << int(capacity + lags[-1]).bit_length())
    products = jnp.fft.irfft(jnp.sum(jnp.abs(spectrum) ** 2, axis=0))[: len(lags)]
    evidence = (products * safe_inverse(products[0]) * n) ** 2 * k / jnp.maximum(n - lags, 1)
    evidence -= np.where(np.isin(lags, SEASONS), _CALENDAR_EVIDENCE, _EVIDENCE).astype(np.float32)
    evidence = jnp.where((lags >= jnp.maximum(order, 4)) & (4 * lags <= n), evidence, 0)
    period = jnp.argmax(evidence).astype(jnp.int32)  # lag 0 wins unless another has evidence

    time = jnp.arange(capacity, dtype=jnp.int32)[None]

    def slope(values: Array, lag: Array | int) -> tuple[Array, Array]:
        earlier = series.masked(_delayed(values, lag))
        return jnp.sum(values * earlier) * safe_inverse(jnp.sum(earlier**2)), earlier

    rho, earlier = slope(series.values, 1)
    factor = slope(jnp.where(time > 0, series.values - rho * earlier, 0), period)[0]
    factor = jnp.where(period > 0, jnp.clip(factor + (1 + 3 * factor) / n, -0.98, 0.98), 0)
    plain = series.values - factor * _delayed(series.values, period)
    plain *= jnp.where(time < period, jnp.sqrt(1 - factor**2), 1)
    stderr = jnp.sqrt((1 - factor**2) / (k * (n - period)))
    return SeasonalSieve(
        fit_sieve(series.like(plain), key, absorbed), period, factor, stderr, series
    )


def _delayed(values: Array, lag: Array | int) -> Array:
    count = values.shape[1]
    return lax.dynamic_slice_in_dim(jnp.pad(values, ((0, 0), (count, 0))), count - lag, count, 1)
