"""The sieve bootstrap: fit a VAR to the moments, and simulate the same statistic under it.

A full VAR is too noisy when k is large for n. So one scalar autoregression is fitted to all
components, and the matrices that depart from it are shrunk by the James-Stein rule. Both parts
commute with linear maps of the moments, as the statistics do.
"""

import bisect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxel._numerics import (
    Series,
    autoregress,
    branch,
    companion,
    each,
    loop,
    matmul,
    safe_inverse,
    semidefinite_factor,
    spectral_radius,
)

_REFITS = 32
_MAX_ORDER = 12
_MAX_BURN_IN = 50
_MAX_STATE = 120  # order × k, whose cube is the cost of keeping a version stationary

_REVERSION = 5.0  # n(1 - ρ), which puts the half-life at a seventh of the sample
_LONGEST = 400
_SEASONS = (4, 7, 12, 24, 52)
# On the squared z of a lag's autocorrelation. Noise passes at some lag 5% to 15% of the time.
_EVIDENCE, _CALENDAR_EVIDENCE = 13.0, 6.0


class FittedSieve(NamedTuple):
    """An autoregression that was fitted to the moments, from which others can be drawn."""

    coefficients: Array  # (versions, lags, k, k); each draw takes one version at random
    residuals: Array  # (capacity, k); those from the order up to n are real
    series: Series  # centred

    def draw(self, key: Array) -> Array:
        """Return (capacity, k) moments with mean zero. They start from a stretch of the data."""
        (versions, lags) = self.coefficients.shape[:2]
        capacity = len(self.residuals)
        n = self.series.n
        order = _order(self.series)
        bits = jax.random.bits(key, (2 + min(capacity // 4, _MAX_BURN_IN) + capacity,), jnp.uint32)
        rows = order + (bits % jnp.uint32(n - order)).astype(jnp.int32)
        start = self.series.values.T[
            jnp.maximum(rows[1] - 1 - jnp.arange(lags, dtype=rows.dtype), 0)
        ]
        shocks = self.residuals.at[rows[2:]].get(mode="promise_in_bounds")
        drawn = autoregress(self.coefficients[bits[0] % versions], start, shocks)
        return lax.dynamic_slice_in_dim(drawn, jnp.minimum(n // 4, _MAX_BURN_IN), capacity)


class _Orders(NamedTuple):
    taper: Array  # the weight of each lag's partial coefficient in the scalar part
    matrix: Array  # the order of the matrix part
    kept: Array  # the share of the matrix part that survives shrinkage


def _max_order(k: int, n: int) -> int:
    return max(min(int((n * k) ** (1 / 3)) + 1, n // 8, _MAX_ORDER, _MAX_STATE // k), 1)


def _order(series: Series) -> Any:
    """The largest order for the real length. Lags beyond it, up to the capacity's, stay zero."""
    k, capacity = series.values.shape
    firsts = [
        bisect.bisect_left(range(capacity + 1), order, key=lambda n: _max_order(k, n))
        for order in range(1, _max_order(k, capacity) + 1)
    ]
    if series.length is None:
        return len(firsts)
    return jnp.sum(series.n >= jnp.array(firsts, jnp.int32), dtype=jnp.int32)


def fit_sieve(
    moments: Series, key: Array, absorbed: Callable[[Array], Array] = lambda values: values
) -> FittedSieve:
    """Fit the autoregression. Refits of simulated series give its bias and its uncertainty.

    Each version is the fit less one refit's error. On average that corrects the bias, and the
    scatter widens the simulated law, as Student's t widens the normal. If the moments are what an
    estimate has left of a series, ``absorbed`` does the same to a simulated one.
    """
    series = moments.centred()
    identity = jnp.eye(len(series.values), dtype=series.values.dtype)[None]
    scalar, matrix, orders = _least_squares(series, None)
    matrix *= orders.kept
    fitted = _stationary(scalar[:, None, None] * identity + matrix, series)
    first = FittedSieve(fitted[None], _residuals(fitted, series), series)

    def version(key: Array) -> Array:
        simulated = series.like(absorbed(series.masked(first.draw(key).T)))
        new_scalar, new_matrix, _ = _least_squares(simulated, orders)
        error = (new_scalar - scalar)[:, None, None] * identity + orders.kept * (
            new_matrix - matrix
        )
        return _stationary(fitted - error, series)

    versions = each(version, jax.random.split(key, _REFITS), series.values.size * len(scalar))
    return FittedSieve(versions, _residuals(jnp.mean(versions, axis=0), series), series)


def _unexplained(moments: Series) -> tuple[Series, Any]:
    """What the scalar autoregression leaves, and the largest order that it could use."""
    series = moments.centred()
    scalar = _least_squares(series, None)[0]
    lagged = _lagged(series)
    left = lagged[0] - jnp.sum(scalar[:, None, None] * lagged[1:], axis=0)
    return series.like(left), _order(series)


def _lagged(series: Series) -> Array:
    """Row j holds the moments at lag j, centred, in the periods that have every lag; else zero."""
    (k, capacity) = series.values.shape
    order = _order(series)
    lags = range(_max_order(k, capacity) + 1)
    values = jnp.pad(series.values, ((0, 0), (lags[-1], 0)))
    lagged = jnp.stack([values[:, lags[-1] - lag :][:, :capacity] for lag in lags])
    time = jnp.arange(capacity, dtype=jnp.int32)[None, None]
    real = (
        (time >= order) & (time < series.n) & (jnp.array(lags, jnp.int32)[:, None, None] <= order)
    )
    mean = jnp.sum(jnp.where(real, lagged, 0), axis=2, keepdims=True) / series.real(
        series.n - order
    )
    return jnp.where(real, lagged - mean, 0)


def _stationary(coefficients: Array, series: Series) -> Array:
    """Pull all roots in alike, until the largest is at most 1 - 2/n."""
    radius = spectral_radius(companion(coefficients, _order(series)))
    shrink = jnp.minimum(jnp.maximum(1 - 2 / series.real(series.n), 0.5) / radius, 1)
    lags = jnp.arange(1, len(coefficients) + 1, dtype=coefficients.dtype)
    return coefficients * (shrink**lags)[:, None, None]


def _residuals(coefficients: Array, series: Series) -> Array:
    (lags, k, _) = coefficients.shape
    lagged = _lagged(series)
    return (lagged[0] - matmul(companion(coefficients, 1)[:k], lagged[1:].reshape(lags * k, -1))).T


def _inverse_root(gram: Array) -> Array:
    """Lower triangular, so the fits of all orders are read from one factorisation."""
    _, transform, kept = semidefinite_factor(gram)
    return jnp.where(kept[:, None], transform, 0)


def _least_squares(series: Series, orders: _Orders | None) -> tuple[Array, Array, _Orders]:
    """Return the scalar and the unshrunk matrix coefficients, choosing the orders if not given."""
    lagged = _lagged(series)
    order = _order(series)
    size, k, capacity = len(lagged) - 1, *lagged.shape[1:]
    flat = lagged.reshape(-1, capacity)
    rows = series.real(series.n - order)
    gram = (matmul(flat, flat.T) / rows).reshape(size + 1, k, size + 1, k)
    lags = jnp.arange(1, size + 1, dtype=flat.dtype)

    whitener = _inverse_root(gram[0, :, 0])
    pooled = jnp.sum(gram * matmul(whitener.T, whitener)[None, :, None, :], axis=(1, 3))
    root = _inverse_root(pooled[1:, 1:])
    shares = matmul(root, pooled[1:, 0])
    left = jnp.maximum(pooled[0, 0] - jnp.cumsum(shares**2), 1e-12)
    # Truncating a moving average errs up and down by turns, so the fits are averaged by their
    # Akaike weights, and each shares its weight with the next order.
    akaike = -(rows * k * jnp.log(left) + 2 * lags) / 2
    akaike = jnp.where(lags <= jnp.maximum(series.real(order) - 1, 1), akaike, -jnp.inf)
    reached = jnp.pad(jnp.cumsum(jax.nn.softmax(akaike)[::-1])[::-1], (1, 0), constant_values=1)
    taper = (reached[:-1] + reached[1:]) / 2 if orders is None else orders.taper
    scalar = matmul(taper * shares, root)

    matrix = jnp.zeros((size, k, k), flat.dtype)
    none = jnp.zeros_like(lags[0])
    most = min(size, capacity // (5 * k))
    if k == 1 or most == 0:
        return scalar, matrix, _Orders(taper, none, none)

    # Regress what the scalar fit leaves on the first lags.
    taps = jnp.concatenate([jnp.ones_like(scalar[:1]), -scalar])
    cross = jnp.sum(gram * taps[None, None, :, None], axis=2)
    root = _inverse_root(gram[1 : most + 1, :, 1 : most + 1].reshape(most * k, -1))
    shares = matmul(root, cross[1 : most + 1].reshape(most * k, k))
    if orders is None:
        noise = _inverse_root(jnp.sum(cross * taps[:, None, None], axis=0))
        wald = rows * jnp.cumsum(jnp.sum(matmul(shares, noise.T).reshape(most, -1) ** 2, axis=1))
        freedom = k * k * lags[:most]
        # Five rows for each coefficient of an equation.
        allowed = (5 * k * lags[:most] <= rows) & (lags[:most] <= series.real(order))
        best = jnp.argmax(jnp.where(allowed, wald - 2 * freedom, -jnp.inf))
        kept = jnp.maximum(1 - freedom[best] / jnp.maximum(wald[best], 1e-12), 0)
        orders = _Orders(taper, lags[best], jnp.where(allowed[0], kept, 0))
    used = jnp.repeat(lags[:most] <= orders.matrix, k)
    slopes = matmul(root.T, jnp.where(used[:, None], shares, 0)).reshape(most, k, k)
    return scalar, jnp.pad(slopes.transpose(0, 2, 1), ((0, size - most), (0, 0), (0, 0))), orders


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
    """Fit the sieve, times a factor 1 - Φ L^s where the series shows a season beyond its lags.

    One Φ serves all components, so this too commutes with linear maps of white moments.
    """
    series = moments.centred()
    (left, order) = _unexplained(moments)
    (k, capacity) = series.values.shape
    n = series.real(series.n)
    lags = np.arange(min(capacity // 4, _LONGEST) + 1, dtype=np.int32)
    spectrum = jnp.fft.rfft(left.values, 1 << int(capacity + lags[-1]).bit_length())
    products = jnp.fft.irfft(jnp.sum(jnp.abs(spectrum) ** 2, axis=0))[: len(lags)]
    evidence = (products * safe_inverse(products[0]) * n) ** 2 * k / jnp.maximum(n - lags, 1)
    evidence -= np.where(np.isin(lags, _SEASONS), _CALENDAR_EVIDENCE, _EVIDENCE).astype(np.float32)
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
        root = jnp.exp(jnp.full(1, -_REVERSION / n, values.dtype))
        normals = jax.random.normal(key, (1 + capacity, k), jnp.float32).astype(values.dtype)
        noise = autoregress(root, normals[:1], normals[1:] * jnp.sqrt(1 - root[0] ** 2))
        return noise * jnp.sqrt(jnp.sum(values**2) / (k * n))
