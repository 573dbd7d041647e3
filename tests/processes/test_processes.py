import jax
import numpy as np
import pytest
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.vector_ar.var_model import VARProcess

import jaxel
from jaxel.processes import AR, ARMA, GARCH, MA, VAR, BlockBootstrap, Custom, Regression

LAGS = np.array([[[0.5, 0.3], [-0.2, 0.4]], [[0.1, 0.0], [0.2, 0.3]]])
COVARIANCE = np.array([[1.0, 0.5], [0.5, 2.0]])


def independent(ar, ma, k=1):
    return arma_acovf(np.append(1, np.negative(ar)), np.append(1, ma), 4)[:, None, None] * np.eye(k)


def samples(process, n, count=40_000):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.jit(jax.vmap(lambda key: process.sample(n, key)))(keys), float)


def assert_mean(draws, expected):
    stderr = draws.std(axis=0) / np.sqrt(len(draws))
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - expected), 4.5 * stderr)


@pytest.mark.parametrize(
    ("process", "autocovariances"),
    [
        (AR(0.8, k=2), independent([0.8], [], 2)),
        (AR([0.5, 0.3], innovations="skewed"), independent([0.5, 0.3], [])),
        (MA([0.95, -0.4], innovations="t", df=9), independent([], [0.95, -0.4])),
        (ARMA(0.7, 0.5), independent([0.7], [0.5])),
        (VAR(LAGS, COVARIANCE), VARProcess(LAGS, None, COVARIANCE).acf(3)),
        (GARCH(0.1, 0.8, omega=0.3), 3 * independent([], [])),
        (Regression(0.5, regressors=2), independent([0.5], [], 3)),
    ],
    ids=lambda value: repr(value)[:12],
)
def test_autocovariances_hold_from_the_first_observation(process, autocovariances):
    x = samples(process, 4)
    assert_mean(x, 0)
    for start, stop in [(0, 0), (0, 1), (0, 2), (0, 3), (1, 1), (3, 3)]:
        assert_mean(x[:, stop, :, None] * x[:, start, None, :], autocovariances[stop - start])


def test_higher_moments_are_stationary_from_the_start_too():
    assert_mean(samples(AR(0.8, innovations="skewed"), 1) ** 3, 2 / (1 - 0.8**3))
    assert_mean(samples(GARCH(0.1, 0.8), 1) ** 4, 3 * (1 - 0.81) / (1 - 0.81 - 0.02))


@pytest.mark.parametrize("scheme", ["nonoverlapping", "moving", "circular"])
def test_a_bootstrap_knows_its_own_mean(scheme):
    process = BlockBootstrap(np.arange(11.0) ** 2, 3, scheme)
    x = samples(process, 10)
    assert_mean(x.mean(axis=1), process.expectation(10))
    assert np.all(np.diff(np.sqrt(x[:, :3, 0])) % 11 == 1)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: AR(1.0), "unit root"),
        (lambda: AR([0.6, 0.6]), "explosive"),
        (lambda: VAR([[0.5, 1], [1, 0.5]]), "explosive"),
        (lambda: VAR(np.eye(2) / 2, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: GARCH(0.3, 0.7), "stationary"),
        (lambda: AR(0.5, innovations="t", df=2), "above 2"),
        (lambda: BlockBootstrap([1, 2, 3], 3), "too long"),
        (lambda: Custom(lambda key, n: jax.random.normal(key, (n + 1,))).sample(5), "shape"),
        (
            lambda: jaxel.coverage(jaxel.EL(), lambda key, n: jax.random.normal(key, (2, n)), 9),
            "shape",
        ),
    ],
)
def test_bad_processes_are_refused(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
