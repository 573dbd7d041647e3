"""The sieve bootstrap: fit a VAR to the moments, and simulate the same statistic under it.

A full VAR is too noisy when k is large for n. So one scalar autoregression is fitted to all
components, and the matrices that depart from it are shrunk by the James-Stein rule. Both parts
commute with linear maps of the moments, as the statistics do.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernels.backend import each
from .._kernels.linalg import matmul, semidefinite_factor
from .._kernels.recursion import autoregress, companion, spectral_radius

_REFITS = 32
_MAX_ORDER = 12
_MAX_STATE = 120  # order × k, whose cube is the cost of keeping a version stationary


class Sieve(NamedTuple):
    coefficients: Array  # (versions, order, k, k); each draw takes one version at random
    residuals: Array  # (rows, k)
    series: Array  # (n, k), centred

    def draw(self, key: Array) -> Array:
        """Return (k, n) moments with mean zero. They start from a stretch of the data."""
        n, (versions, order) = len(self.series), self.coefficients.shape[:2]
        burn_in = min(n // 4, 50)
        bits = jax.random.bits(key, (2 + burn_in + n,), jnp.uint32)
        rows = (bits % len(self.residuals)).astype(jnp.int32)
        start = lax.dynamic_slice_in_dim(self.series, rows[1], order)[::-1]
        shocks = self.residuals.at[rows[2:]].get(mode="promise_in_bounds")
        return autoregress(self.coefficients[bits[0] % versions], start, shocks)[burn_in:].T

    def replicate(self, function: Callable[[Array], Any], key: Array, draws: int) -> Any:
        return each(lambda key: function(self.draw(key)), jax.random.split(key, draws))


class _Orders(NamedTuple):
    taper: Array  # the weight of each lag's partial coefficient in the scalar part
    matrix: Array  # the order of the matrix part
    kept: Array  # the share of the matrix part that survives shrinkage


def _max_order(k: int, n: int) -> int:
    return max(min(int((n * k) ** (1 / 3)) + 1, n // 8, _MAX_ORDER, _MAX_STATE // k), 1)


def fit_sieve(moments: Array, key: Array) -> Sieve:
    """Fit (k, n) moments. Refits of simulated series give the fit's bias and its uncertainty.

    Each version is the fit less one refit's error. On average that corrects the bias, and the
    scatter widens the simulated law, as Student's t widens the normal.
    """
    series = (moments - jnp.mean(moments, axis=1, keepdims=True)).T
    identity = jnp.eye(len(moments), dtype=moments.dtype)[None]
    scalar, matrix, orders = _least_squares(series.T, None)
    matrix *= orders.kept
    fitted = _stationary(scalar[:, None, None] * identity + matrix, len(series))

    def error(draw: Array) -> Array:
        new_scalar, new_matrix, _ = _least_squares(draw, orders)
        return (new_scalar - scalar)[:, None, None] * identity + orders.kept * (new_matrix - matrix)

    errors = Sieve(fitted[None], _residuals(fitted, series), series).replicate(error, key, _REFITS)
    versions = each(lambda error: _stationary(fitted - error, len(series)), errors)
    return Sieve(versions, _residuals(jnp.mean(versions, axis=0), series), series)


def _lagged(moments: Array) -> Array:
    """Row j holds the (k, rows) moments at lag j."""
    n = moments.shape[1]
    order = _max_order(*moments.shape)
    return jnp.stack([moments[:, order - lag : n - lag] for lag in range(order + 1)])


def _stationary(coefficients: Array, n: int) -> Array:
    """Pull all roots in alike, until the largest is at most 1 - 2/n."""
    shrink = jnp.minimum(max(1 - 2 / n, 0.5) / spectral_radius(companion(coefficients)), 1)
    lags = jnp.arange(1, len(coefficients) + 1, dtype=coefficients.dtype)
    return coefficients * (shrink**lags)[:, None, None]


def _residuals(coefficients: Array, series: Array) -> Array:
    order, k, _ = coefficients.shape
    lagged = _lagged(series.T)
    residuals = lagged[0] - matmul(companion(coefficients)[:k], lagged[1:].reshape(order * k, -1))
    return (residuals - jnp.mean(residuals, axis=1, keepdims=True)).T


def _inverse_root(gram: Array) -> Array:
    """Lower triangular, so the fits of all orders are read from one factorisation."""
    _, transform, kept = semidefinite_factor(gram)
    return jnp.where(kept[:, None], transform, 0)


def _least_squares(moments: Array, orders: _Orders | None) -> tuple[Array, Array, _Orders]:
    """Return the scalar and the unshrunk matrix coefficients, choosing the orders if not given."""
    lagged = _lagged(moments)
    order, k, rows = len(lagged) - 1, *lagged.shape[1:]
    flat = lagged.reshape(-1, rows)
    flat -= jnp.mean(flat, axis=1, keepdims=True)
    gram = (matmul(flat, flat.T) / rows).reshape(order + 1, k, order + 1, k)
    lags = jnp.arange(1, order + 1, dtype=moments.dtype)

    whitener = _inverse_root(gram[0, :, 0])
    pooled = jnp.sum(gram * matmul(whitener.T, whitener)[None, :, None, :], axis=(1, 3))
    root = _inverse_root(pooled[1:, 1:])
    shares = matmul(root, pooled[1:, 0])
    left = jnp.maximum(pooled[0, 0] - jnp.cumsum(shares**2), 1e-12)
    # Truncating a moving average errs up and down by turns, so the fits are averaged by their
    # Akaike weights, and each shares its weight with the next order.
    akaike = -(rows * k * jnp.log(left) + 2 * lags) / 2
    reached = jnp.cumsum(jax.nn.softmax(akaike[: max(order - 1, 1)])[::-1])[::-1]
    reached = jnp.pad(reached, (1, order - len(reached)), constant_values=(1, 0))
    taper = (reached[:-1] + reached[1:]) / 2 if orders is None else orders.taper
    scalar = matmul(taper * shares, root)

    matrix, none = jnp.zeros((order, k, k), moments.dtype), jnp.zeros_like(lags[0])
    most = min(order, rows // (5 * k))  # five rows for each coefficient of an equation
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
        best = jnp.argmax(wald - 2 * freedom)
        kept = jnp.maximum(1 - freedom[best] / jnp.maximum(wald[best], 1e-12), 0)
        orders = _Orders(taper, lags[best], kept)
    used = jnp.repeat(lags[:most] <= orders.matrix, k)
    found = matmul(root.T, jnp.where(used[:, None], shares, 0)).reshape(most, k, k)
    return scalar, jnp.pad(found.transpose(0, 2, 1), ((0, order - most), (0, 0), (0, 0))), orders


def critical_rank(draws: int, level: float) -> int:
    """The order statistic, from 0, beyond which (count + 1)/(draws + 1) is at most 1 - level."""
    rank = int(-(-round((draws + 1) * level, 9) // 1)) - 1
    if rank >= draws:
        needed = int(-(-round(level / (1 - level), 6) // 1))
        raise ValueError(f"level {level:g} needs at least {needed} sieve draws; raise draws")
    return rank
