"""The designs of scripts/check_level.py. In each, the last parameter is tested."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxel import models
from jaxel.processes import (
    AR,
    ARMA,
    GARCH,
    MA,
    Custom,
    Equation,
    Event,
    LogNormal,
    Seasonal,
    Trend,
)


class Design(NamedTuple):
    process: Any
    n: int = 200
    model: Any = None
    truth: Any = None
    draws: int = 199


def size_of(x: jax.Array) -> jax.Array:
    return jnp.abs(x[:, 0])


def predictive(rho: float) -> Design:
    """A return on last period's persistent predictor, whose news has correlation -0.9 with it."""

    def draw(key: jax.Array, n: int) -> jax.Array:
        first, second = jax.random.split(key)
        x = AR(rho).sample(n + 1, first)[:, 0]
        y = -0.9 * (x[1:] - rho * x[:-1]) + 0.19**0.5 * jax.random.normal(second, (n,))
        return jnp.column_stack([y, x[:-1]])

    return Design(Custom(draw, name="predictive"), 200, models.Regression(), 0.0)


def on_its_past(process: Any, lag: int, slope: float, n: int) -> Design:
    def draw(key: jax.Array, n: int) -> jax.Array:
        y = process.sample(n + lag, key)[:, 0]
        return jnp.column_stack([y[lag:], y[:n]])

    return Design(Custom(draw, name="on its past"), n, models.Regression(), [0, slope])


def local_projection(key: jax.Array, n: int) -> jax.Array:
    """An AR(0.9) eight periods ahead, on its last value and on one of its two shocks."""
    x, u = jax.random.normal(key, (2, 108 + n))
    y = jax.lax.scan(lambda last, news: (0.9 * last + news,) * 2, 0 * x[0], x + u)[1]
    return jnp.column_stack([y[108:], y[99 : 99 + n], x[100 : 100 + n]])


def scaled_break(factor: float) -> Design:
    return Design(Equation(AR(0.3), Event(-30), scale=lambda x: 1 + (factor - 1) * x[:, 0]))


def instrumented(strength: float, instruments: int) -> Design:
    def draw(key: jax.Array, n: int) -> jax.Array:
        e, v, *z = AR(0.5, 2 + instruments).sample(n, key).T
        return jnp.column_stack([e, strength * sum(z) + e + v, *z])

    return Design(Custom(draw, name="instrumented"), 200, models.IV(), 0.0, 39)


def mean_and_variance(z: jax.Array, theta: jax.Array) -> jax.Array:
    return jnp.array([z - theta[0], (z - theta[0]) ** 2 - theta[1]])


def turning_volatile(key: jax.Array, n: int) -> jax.Array:
    return AR(0.5).sample(n, key)[:, 0] * jnp.where(jnp.arange(n) < 0.8 * n, 1, 4)


QUARTERS = Custom(lambda key, n: jnp.eye(4)[np.arange(n) % 4, 1:], 0.25, "quarters")

# Those of Lazarus, Lewis, Stock and Watson, and others that the default was tuned on.
FIELD = {
    **{f"LLSW {r}": Design(Equation(AR(r**0.5), AR(r**0.5))) for r in (0.3, 0.5, 0.7)},
    "heteroskedastic": Design(Equation(AR(0.7), AR(0.7), scale=size_of)),
    "late break": Design(Equation(AR(0.5), Event(-30))),
    "short event": Design(Equation(AR(0.5), Event(117, 124))),
    "trend": Design(Equation(AR(0.7), Trend())),
    "lagged y": Design(Equation(AR(0.0), lags=0.8)),
    "seasonal mean": Design(Seasonal(0.6, 12), 240),
    "skewed mean": Design(LogNormal(0.6)),
    "persistent mean": Design(AR(0.95)),
}
# Written down before the default was run on them.
HELD_OUT = {
    "overlapping returns": Design(Equation(MA([1.0] * 5), AR(0.9))),
    "GARCH errors, lagged y": Design(Equation(GARCH(0.15, 0.8), lags=0.5)),
    "two lags and a regressor": Design(Equation(AR(0.0), AR(0.7), coefficients=1, lags=[0.5, 0.3])),
    "predictive regression": predictive(0.95),
    "t(3) errors and regressor": Design(Equation(*[AR(0.5, innovations="t", df=3)] * 2)),
    "six regressors, n = 80": Design(Equation(AR(0.6), AR(0.6, 6)), 80),
    "trend with quarterly dummies": Design(Equation(Seasonal(0.5, 4), QUARTERS, Trend()), 120),
    "cyclical errors, break": Design(Equation(AR([1.2, -0.5]), Event(100))),
    "weekly mean, n = 364": Design(Seasonal(0.5, 7), 364),
    "mean, late variance break": Design(Custom(turning_volatile)),
    "strong instruments": instrumented(1.0, 2),
    "a variance, by moments": Design(
        AR(0.5), 200, models.Moments(mean_and_variance, [0, 1]), [0, 4 / 3]
    ),
}
# So were these, once the results above were known.
FURTHER = {
    "y on its fourth lag alone": on_its_past(Seasonal(0.8, 4), 4, 0.8, 120),
    "forecast 8 periods ahead": on_its_past(AR(0.9), 8, 0.9**8, 200),
    "local projection": Design(
        Custom(local_projection), 200, models.Regression(), [0, 0.9**9, 0.9**8]
    ),
    "seasonal errors and regressor": Design(Equation(*[Seasonal(0.7, 12)] * 2), 240),
    "break, three times as volatile": scaled_break(3),
    "break, a third as volatile": scaled_break(1 / 3),
    "errors scaled by a skewed regressor": Design(
        Equation(AR(0.3), LogNormal(0.5), scale=size_of), 100
    ),
    "break beside a trend": Design(Equation(AR(0.7), Trend(), Event(120))),
    "regression, n = 40": Design(Equation(AR(0.6), AR(0.6)), 40),
    "trend, MA(-0.8) errors": Design(Equation(MA(-0.8), Trend())),
}
# A search for the worst.
HOSTILE = {
    "AR(0.99) mean, n = 100": Design(AR(0.99), 100),
    "ARMA(0.95, -0.8) mean, n = 100": Design(ARMA(0.95, -0.8), 100),
    "trend, AR(0.98) errors": Design(Equation(AR(0.98), Trend())),
    "trend, ARMA(0.95, -0.8) errors": Design(Equation(ARMA(0.95, -0.8), Trend())),
    "event of 3, five times as volatile": Design(
        Equation(AR(0.0), Event(119, 122), scale=lambda x: 1 + 4 * x[:, 0])
    ),
    "event of 1, skewed errors": Design(Equation(LogNormal(0.0), Event(120, 121))),
    "lagged y at 0.99, with a trend": Design(Equation(AR(0.0), Trend(), lags=0.99)),
    "predictive regression at 0.99": predictive(0.99),
    "lognormal mean, n = 30": Design(LogNormal(0.6), 30),
    "weak instruments": instrumented(0.05, 4),
}
