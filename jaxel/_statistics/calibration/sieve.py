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
from jax import Array, lax

from jaxel._core.numerics import (
    Series,
    autoregress,
    companion,
    each,
    matmul,
    semidefinite_factor,
    spectral_radius,
)

_REFITS = 32
_MAX_ORDER = 12
_MAX_BURN_IN = 50
_MAX_STATE = 120  # order × k, whose cube is the cost of keeping a version stationary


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
    """Refits of simulated series give the fit's bias and its uncertainty.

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


def unexplained(moments: Series) -> tuple[Series, Any]:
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
