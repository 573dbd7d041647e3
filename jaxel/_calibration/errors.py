"""New samples of a linear model: new errors, and the regressors as they are but for their response.

The errors are a scale that follows the instruments, times a series from the seasonal sieve. In the
new samples the true θ is zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxel._estimation import Linear
from jaxel._numerics import (
    Series,
    autocorrelation,
    autoregress,
    branch,
    loop,
    matmul,
    orthonormal_basis,
    rounding,
    safe_inverse,
    spectral_radius,
)

from .sieve import SeasonalSieve, SlowNoise, fit_seasonal

_SIGNIFICANT = 4.0  # in standard errors, as many coefficients are looked at
_LEAST_SCALE = 0.6


class Feedback(NamedTuple):
    """How the other columns change when the errors do. The rest of them is held fixed."""

    now: Array  # with the same period's error: an instrumented regressor
    later: Array  # with the last period's error: a lagged y, or a predictor that shares its news
    carried: Array  # with the last period's change in each column
    reached: Array  # the columns that the last two move

    def __call__(self, change: Array) -> Array:
        def respond(moves: Array) -> Array:
            shocks = jnp.outer(jnp.pad(change[:-1], (1, 0)), self.later)
            return moves + autoregress(self.carried[None], 0 * shocks[:1], shocks)

        return branch(jnp, self.reached.any(), respond, jnp.outer(change, self.now))


class Rebuilder(NamedTuple):
    """Draws samples like the user's: the same regressors, with new errors."""

    frame: Array  # the residuals, then the other columns
    scale: Array
    errors: SeasonalSieve | SlowNoise
    feedback: Feedback
    fitted: Array  # an orthonormal basis of what the instruments explain of the regressors

    def __call__(self, key: Array) -> Array:
        """Return (capacity, columns) data."""
        errors = self.errors(key)[:, 0] * self.scale
        others = self.frame[1:].T + self.feedback(errors - self.frame[0])
        return jnp.concatenate([errors[:, None], others], axis=1)

    def slowed(self) -> "Rebuilder":
        """No regressor answers to slow errors, or it would be correlated with the next one."""
        feedback = self.feedback._replace(reached=jnp.zeros_like(self.feedback.reached))
        return self._replace(errors=SlowNoise(self.errors.series), feedback=feedback)


def fit_errors(model: Linear, frame: Series, key: Array) -> Rebuilder:
    """Fit a model of a regression's errors, from which samples can be drawn."""
    residuals = frame.like(frame.values[:1])
    weights = frame.weights
    x, z = model.sides(frame.values.T)
    instruments = orthonormal_basis(z, weights)[0]

    def explained(rows: Array, basis: Array) -> Array:
        return matmul(matmul(rows * weights[None], basis.T), basis)

    fitted = orthonormal_basis(explained(x, instruments), weights)[0]
    scale = _scale(residuals, z, jnp.sum(fitted**2, axis=0) * weights)
    standard = residuals.like(residuals.values / scale[None])
    errors = fit_seasonal(
        standard, key, lambda v: v - explained(v * scale[None], fitted) / scale[None]
    )
    others = frame.values[1:]
    feedback = _feedback(residuals, others, others - explained(others, instruments), errors.period)
    # A column can answer to past errors, and be unrelated to today's, only if they are white.
    white = feedback.reached.any()
    sieve = errors.sieve
    sieve = sieve._replace(
        coefficients=jnp.where(white, 0, sieve.coefficients),
        residuals=jnp.where(white, sieve.series.values.T, sieve.residuals),
    )
    return Rebuilder(frame.values, scale, errors._replace(sieve=sieve), feedback, fitted)


def _scale(residuals: Series, z: Array, leverage: Array) -> Array:
    """The size of the residuals, regressed on each instrument and its distance from its mean.

    The fit is shrunk by the James-Stein rule. Periods of high leverage say little about their own
    scale, so there it may rise above the average but not fall below.
    """
    weights = residuals.weights
    n = residuals.real(residuals.n)
    sizes = jnp.abs(residuals.values[0]) / jnp.sqrt(jnp.maximum(1 - leverage, 0.1))
    centred = z - matmul(z, weights)[:, None]
    features = jnp.concatenate([jnp.ones_like(z[:1]), z, jnp.abs(centred)])
    basis, _, kept = orthonormal_basis(features, weights)
    slopes = matmul(basis, sizes * weights)
    left = residuals.masked((sizes - matmul(slopes, basis))[None])
    noise = jnp.sum(left**2) / n * (1 + 2 * jnp.clip(autocorrelation(left)[0], 0, 0.9))
    freedom = jnp.sum(kept[1:].astype(z.dtype))
    signal = (n - freedom - 1) * jnp.sum(slopes[1:] ** 2)
    share = jnp.maximum(signal - freedom * noise, 0) * safe_inverse(signal)
    scale = 1 + share * matmul(slopes[1:], basis[1:]) * safe_inverse(slopes[0])
    return jnp.maximum(scale, jnp.minimum(_LEAST_SCALE + 4 * leverage, 1))


def _feedback(residuals: Series, others: Array, unexplained: Array, period: Array) -> Feedback:
    """Regress each column on the last period's columns and residual; keep what is significant."""
    (errors,) = residuals.values
    weights = residuals.weights
    n = residuals.real(residuals.n)
    now = matmul(unexplained, errors) * safe_inverse(jnp.sum(errors**2))
    targets = (others - jnp.outer(now, errors))[:, 1:]
    later = weights[1:]
    earlier = jnp.concatenate([jnp.ones_like(errors)[None], others, errors[None]])[:, :-1]
    basis, change, kept = orthonormal_basis(earlier, later)
    slopes = matmul(targets * later[None], basis.T)
    # A column that the last period fixes, such as a trend, leaves only rounding.
    left = matmul((targets - matmul(slopes, basis)) ** 2 + rounding(errors) * targets**2, later)
    freedom = n - 1 - jnp.sum(kept.astype(errors.dtype))
    coefficients = matmul(slopes, change)[:, 1:]
    variances = jnp.outer(left, jnp.sum(change**2, axis=0)[1:])
    links = coefficients**2 * freedom > _SIGNIFICANT**2 * variances
    white = (autocorrelation(residuals.values)[0] ** 2 * n < _SIGNIFICANT**2) & (period == 0)

    def further(reached: Array) -> Array:
        return reached | jnp.any(links[:, :-1] & reached[None], axis=1)

    reached = loop(
        jnp, lambda known: jnp.any(further(known) != known), further, links[:, -1] & white
    )
    carried = jnp.where(reached[:, None] & reached[None], coefficients[:, :-1], 0)
    carried /= jnp.maximum(spectral_radius(carried), 1)
    return Feedback(now, jnp.where(reached, coefficients[:, -1], 0), carried, reached)
