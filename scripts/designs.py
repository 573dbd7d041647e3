"""The designs of scripts/check_level.py. In each, the last parameter is tested."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy import linalg, stats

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


def long_memory(d: float) -> Any:
    def draw(key: jax.Array, n: int) -> jax.Array:
        lags = np.arange(1, n)
        correlations = np.cumprod(np.r_[1, (lags - 1 + d) / (lags - d)])
        return np.linalg.cholesky(linalg.toeplitz(correlations)) @ jax.random.normal(key, (n,))

    return Custom(draw, name="long memory")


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
    "trend, AR(0.98) errors": Design(Equation(AR(0.98), Trend())),
    "event of 3, five times as volatile": Design(
        Equation(AR(0.0), Event(119, 122), scale=lambda x: 1 + 4 * x[:, 0])
    ),
    "event of 1, skewed errors": Design(Equation(LogNormal(0.0), Event(120, 121))),
    "lagged y at 0.99, with a trend": Design(Equation(AR(0.0), Trend(), lags=0.99)),
    "predictive regression at 0.99": predictive(0.99),
    "lognormal mean, n = 30": Design(LogNormal(0.6), 30),
    "long memory, d = 0.4": Design(long_memory(0.4)),
}


def logit(regressor: Any, latent: Any, intercept: float = 0.0, n: int = 200) -> Design:
    """The latent noise is dependent, and logistic in each period. The slope is 0.5."""

    def draw(key: jax.Array, n: int) -> jax.Array:
        first, second = jax.random.split(key)
        x = regressor.sample(n, first)[:, 0]
        uniform = ndtr(standard(latent, n, second))
        return jnp.column_stack([uniform < jax.nn.sigmoid(intercept + x / 2), x]) * 1.0

    return Design(Custom(draw, name="logit"), n, models.GLM("binomial"), [intercept, 0.5])


def counts(regressor: Any, rho: float, spread: float, mean: float = 3.0, n: int = 200) -> Design:
    """Poisson counts whose rate has a lognormal factor. The slope is 0.3."""

    def draw(key: jax.Array, n: int) -> jax.Array:
        first, second, third = jax.random.split(key, 3)
        x = regressor.sample(n, first)[:, 0]
        rate = mean * jnp.exp(0.3 * x + spread * standard(rho, n, second) - spread**2 / 2)
        return jnp.column_stack([jax.random.poisson(third, rate), x]) * 1.0

    return Design(Custom(draw, name="counts"), n, models.GLM("poisson"), [np.log(mean), 0.3])


def standard(rho: float, n: int, key: jax.Array) -> jax.Array:
    return AR(rho).sample(n, key)[:, 0] * (1 - rho**2) ** 0.5


def quantile(rho: float, q: float, n: int = 200) -> Design:
    return Design(AR(rho), n, models.Quantile(q), stats.norm.ppf(q) / (1 - rho**2) ** 0.5)


def confounded(
    strength: float, instruments: int, rho: float, n: int = 200, scaled: bool = False
) -> Design:
    """The errors of the two stages have correlation 0.9. Only the first instrument is relevant."""

    def draw(key: jax.Array, n: int) -> jax.Array:
        e, v, *z = AR(rho, 2 + instruments).sample(n, key).T
        e *= jnp.abs(z[0]) if scaled else 1
        return jnp.column_stack([e, strength * z[0] + 0.9 * e + 0.44 * v, *z])

    return Design(Custom(draw, name="confounded"), n, models.IV(), 0.0, 39)


def two_regressors(key: jax.Array, n: int) -> jax.Array:
    """Both are endogenous. The instruments of the one that is not tested are weak."""
    e, v, w, *z = AR(0.5, 7).sample(n, key).T
    return jnp.column_stack([e, 0.1 * z[0] + e + v, 0.3 * z[1] + e + w, *z])


def squared_returns(alpha: float, beta: float) -> Design:
    process = GARCH(alpha, beta)
    return Design(Custom(lambda key, n: process.sample(n, key) ** 2), truth=1.0)


def regimes(stay: float, shift: float) -> Any:
    def draw(key: jax.Array, n: int) -> jax.Array:
        first, second = jax.random.split(key)
        switches = jax.random.uniform(first, (n,)) > jnp.full(n, stay).at[0].set(0.5)
        return shift * (1 - 2 * (jnp.cumsum(switches) % 2)) + jax.random.normal(second, (n,))

    return Custom(draw, name="regimes")


PERSISTENT = Custom(lambda key, n: standard(0.9, n, key))

# Beyond least squares. The default was tuned on these,
MODELS = {
    "logit, persistent regressor": logit(PERSISTENT, 0.7),
    "Poisson, late break": counts(Event(-30), 0.5, 0.4),
    "Poisson, short event": counts(Event(117, 124), 0.5, 0.4),
    "median": quantile(0.7, 0.5),
    "0.9 quantile": quantile(0.5, 0.9),
    "four weak instruments": instrumented(0.05, 4),
    "ten instruments": confounded(0.3, 10, 0.5),
}
# and not on these.
OTHER_MODELS = {
    "logit of a rare event, with a trend": logit(Trend(), 0.5, -2.0),
    "logit, n = 80": logit(AR(0.5), 0.5, n=80),
    "Poisson, low counts on a persistent regressor": counts(PERSISTENT, 0.8, 0.6, 0.5),
    "0.05 quantile, n = 400": quantile(0.3, 0.05, 400),
    "0.25 quantile, n = 100": quantile(0.8, 0.25, 100),
    "one irrelevant instrument": confounded(0.0, 1, 0.7),
    "weak instruments, heteroskedastic": confounded(0.15, 3, 0.5, scaled=True),
    "twenty instruments": confounded(0.2, 20, 0.3),
    "two endogenous regressors": Design(Custom(two_regressors), 200, models.IV(2), 0.0, 39),
}
# A slow component under noise.
SLOW = {
    "none: white noise": Design(AR(0.0)),
    "none: an AR(0.5) mean": Design(AR(0.5)),
    "none: a slope on white noise": Design(Equation(AR(0.0), AR(0.0))),
    "long memory, d = 0.2": Design(long_memory(0.2)),
    "long memory, d = 0.3": Design(long_memory(0.3)),
    "squared GARCH(0.1, 0.85)": squared_returns(0.1, 0.85),
    "switching regimes": Design(regimes(0.97, 0.5)),
    "ARMA(0.95, -0.8) mean, n = 100": Design(ARMA(0.95, -0.8), 100),
    "trend, ARMA(0.95, -0.8) errors": Design(Equation(ARMA(0.95, -0.8), Trend())),
}
