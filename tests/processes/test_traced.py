"""A process's numbers may be traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special, stats

import jaxel
from jaxel import models
from jaxel.processes import (
    AR,
    ARMA,
    GARCH,
    MA,
    VAR,
    BlockBootstrap,
    Custom,
    Equation,
    Fractional,
    Instrumented,
    Integrated,
    LogNormal,
    Regression,
    Seasonal,
    Trend,
    _regressions,
)

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(3)


def two_lags(a):
    return [[[a, 0.2], [0.1, 0.3]], [[0.1, 0.0], [-a / 2, 0.1]]]


# A process of one number; a value at which it is valid; and one at which it is refused.
QUICK = {
    "ARMA": (lambda a: ARMA([a, -0.2], [2 * a, 0.3], 2), 0.6, 1.3),
    "skewed AR": (lambda a: AR(a, innovations="skewed"), 0.999, 0.99999),
    "GARCH": (lambda a: GARCH(a, 0.85, df=6), 0.14, -0.01),
    "VAR": (lambda a: VAR(two_lags(a), [[1, a], [a, 2]]), 0.4, 1.2),
    "lags": (lambda a: Equation(AR(a), Trend(), coefficients=[1, a], lags=[a, 0.1]), 0.7, 0.95),
}
SLOW = {
    "AR": (AR, 0.9, 1.0),
    "a unit root": (lambda a: AR([a, 0.5]), 0.2, 0.5),
    "a double unit root": (lambda a: AR([2 * a, -(a**2)]), 0.8, 1.0),
    "MA": (MA, 0.5, np.inf),
    "t ARMA": (lambda a: ARMA([a, 0.1], a, 2, df=4), 0.8, np.nan),
    "Seasonal": (lambda a: Seasonal(a, 4), 0.5, -1.0),
    "t Seasonal": (lambda a: Seasonal(a, 20, df=5), 0.5, 1.0),
    "LogNormal": (LogNormal, 0.5, 1.0),
    "omega": (lambda a: GARCH(omega=a), 0.5, 0.0),
    "beta": (lambda a: GARCH(0.1, a, 2), 0.8, 0.9),
    "covariance": (lambda a: VAR(np.eye(2) / 2, [[1, a], [a, 1]]), 0.0, 1.1),
    "skewed VAR": (lambda a: VAR(two_lags(a), [[1, a], [a, 2]], innovations="skewed"), 0.4, 1.2),
    "units": (lambda a: VAR([[a, 1e4], [0, 0.3]], [[1e4, 0], [0, a * 1e-4]]), 0.4, -0.4),
    "Regression": (lambda a: Regression(a, 2, [a, 1, 2 * a]), 0.5, 1.5),
    "slopes": (lambda a: Regression(0.5, coefficients=a), 0.5, np.inf),
    "Instrumented": (lambda a: Instrumented(a, a, a / 2, coefficients=[1, a]), 0.5, 1.5),
    "Integrated": (lambda a: Integrated(AR(a), local=-5 * a), 0.5, 1.5),
    "local": (lambda a: Integrated(local=a), 0.0, np.inf),
    "Fractional": (Fractional, 0.0, 0.5),
    "long memory": (Fractional, 0.3, -0.7),
    "a regressor": (lambda a: Equation(AR(0.2), Trend(), AR(a), coefficients=1), 0.5, 1.5),
    "BlockBootstrap": (lambda a: BlockBootstrap([a, 1, a**2, 3, 4, 2 * a], 2), 0.5, np.nan),
    "Custom": (lambda a: Custom(lambda key, n: a + jax.random.normal(key, n), a), 0.5, np.inf),
}
CASES = [pytest.param(*case, id=name) for name, case in QUICK.items()]
CASES += [pytest.param(*case, id=name, marks=pytest.mark.slow) for name, case in SLOW.items()]


@pytest.mark.parametrize(("build", "valid", "refused"), CASES)
def test_traced_numbers_give_the_plain_sample_and_its_slope_or_else_nan(
    monkeypatch, build, valid, refused
):
    def summary(number):
        process = build(number)
        sample = process.sample(6, KEY)
        weights = np.cos(np.arange(sample.size)).reshape(sample.shape)
        return jnp.sum(weights * sample), (sample, process.expectation(6))

    traced = jax.jit(jax.vmap(jax.value_and_grad(summary, has_aux=True)))
    (_, (samples, means)), slopes = traced(jnp.array([valid, refused]))
    with monkeypatch.context() as patch:
        # Traced lags always get the longest burn-in, so the plain ones are given it too.
        patch.setattr(_regressions, "burn_in", lambda *_: _regressions._TRACED_BURN_IN)
        sample, mean = summary(valid)[1]
        difference = (summary(valid + 1e-7)[0] - summary(valid - 1e-7)[0]) / 2e-7
    np.testing.assert_allclose(samples[0], sample, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(means[0], mean, rtol=1e-9)
    assert slopes[0] == pytest.approx(float(difference), rel=1e-4)
    with pytest.raises(ValueError, match=r"."):
        build(refused)
    assert np.isnan(samples[1]).all()


@pytest.mark.parametrize("build", [lambda df: AR(0.0, df=df), lambda df: GARCH(df / 50, df=df)])
@pytest.mark.slow_after_first
def test_degrees_of_freedom(build):
    def size(df):
        return jnp.abs(build(df).sample(20_000, KEY)).mean()

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(size)))(jnp.array([5.0, 2.0]))
    assert value[0] == pytest.approx(float(size(5.0)), rel=1e-5)
    assert slope[0] == pytest.approx(float(size(5.02) - size(4.98)) / 0.04, rel=2e-3)
    assert np.isnan([value[1], slope[1]]).all()


@pytest.mark.slow
def test_the_slope_in_the_degrees_of_freedom_is_that_of_the_closed_form():
    def exact(df):
        return 2 * (df - 2) ** 0.5 / (df - 1) / special.beta(df / 2, 0.5)  # E|x|

    slopes = np.array(jax.jacfwd(lambda df: jnp.abs(AR(0.0, df=df).sample(400_000)))(6.0))
    expected = (exact(6.001) - exact(5.999)) / 0.002
    assert slopes.mean() == pytest.approx(expected, abs=4 * slopes.std() / 400_000**0.5)


@pytest.mark.slow
def test_two_derivatives_of_a_start_whose_eigenvalues_are_equal():
    def coefficients(spill):
        return [[0.5, spill], [0.0, 0.5]]

    def exact(spill):
        return linalg.sqrtm(linalg.solve_discrete_lyapunov(coefficients(spill), np.eye(2)))

    def root(spill):
        return VAR(coefficients(spill)).parameters["start"]

    h = 1e-4
    np.testing.assert_allclose(jax.jacrev(root)(0.0), (exact(h) - exact(-h)) / (2 * h), atol=1e-6)
    curvature = (exact(h) - 2 * exact(0) + exact(-h)) / h**2
    np.testing.assert_allclose(jax.hessian(root)(0.0), curvature, atol=1e-5)


def test_an_integer_seed_and_a_true_quantile():
    np.testing.assert_allclose(jax.jit(lambda a: AR(a).sample(5, 7))(0.5), AR(0.5).sample(5, 7))
    quantile = jax.jit(lambda a: AR(a).truth(models.Quantile(0.9), 5))(0.6)
    assert quantile == pytest.approx(stats.norm.ppf(0.9) / 0.8)


def test_a_process_may_cross_a_transform():
    processes = jax.vmap(lambda a: AR(a, df=4 + a))(jnp.array([0.5, 1.5]))
    samples = jax.jit(jax.vmap(lambda process: process.sample(4, KEY)))(processes)
    np.testing.assert_allclose(samples[0], AR(0.5, df=4.5).sample(4, KEY), rtol=1e-4)
    assert np.isnan(samples[1]).all()


def test_what_cannot_be_traced_is_named():
    with pytest.raises(TypeError, match="a study needs a process with plain numbers"):
        jax.grad(lambda rho: jaxel.coverage(jaxel.EL(), AR(rho), n=20))(0.5)
    with pytest.raises(TypeError, match="period cannot be traced"):
        jax.jit(lambda period: Seasonal(0.5, period))(4)
    with pytest.raises(TypeError, match="d must be one number"):
        jax.jit(Fractional)(jnp.zeros(2))
