"""A user's own long-run variance, in every place that takes one."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxel
from jaxel import EWC, PBEL, LagWindow, SelfNormalized, Wald
from jaxel.processes import AR

X = AR(0.4, 2).sample(160) + 0.1


@dataclass(frozen=True)
class Batches(jaxel.LongRunVariance):
    count: int

    def estimate(self, moments):
        means = moments.reshape(self.count, -1, moments.shape[1]).mean(axis=1)
        return len(moments) / self.count * means.T @ means / (self.count - 1)


@dataclass(frozen=True)
class Formula(jaxel.LongRunVariance):
    function: object

    def estimate(self, moments):
        return self.function(moments)


def bartlett(x):
    return jnp.maximum(1 - abs(x), 0)


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.slow_after_first
def test_batch_means_get_students_and_hotellings_law(k):
    critical = jaxel.critical_value(Wald(Batches(8)), k)
    exact = 7 * k / (8 - k) * stats.f.ppf(0.95, k, 8 - k)
    assert abs(critical.value - exact) < 3.3 * critical.stderr < 0.04 * exact


def test_a_fit_with_batch_means_is_the_t_test_of_the_batches():
    fit = jaxel.fit(X[:, 0], method=Wald(Batches(8)), calibration="fixed-b")
    means = X[:, 0].reshape(8, -1).mean(axis=1)
    peer, test = stats.ttest_1samp(means, 0), fit.test(0)
    assert (test.statistic, fit.stderr[0]) == pytest.approx((peer.statistic**2, stats.sem(means)))
    assert abs(test.pvalue - peer.pvalue) < 3.3 * test.pvalue_stderr
    assert fit.summary().facts["Variance"] == "Batches(count=8)"


def test_its_coverage_is_exact_for_normals_and_its_rows_differ():
    methods = [Wald(Batches(4)), Wald(Batches(8))]
    table = jaxel.coverage(methods, AR(0.0), 40, width=False, replications=4000)
    # The critical value's error of 1% moves the coverage by under 0.001.
    assert (abs(table.coverage - 0.95) < 3.3 * np.hypot(table.stderr, 0.001)).all()
    assert table.variance.tolist() == ["Batches(count=4)", "Batches(count=8)"]


@pytest.mark.parametrize("bandwidth", [0.25, 1.0])
@pytest.mark.slow_after_first
def test_a_window_with_bartletts_weights_is_the_built_in_one(bandwidth):
    window = LagWindow(bartlett, bandwidth)
    pairs = [
        (Wald(window), SelfNormalized(bandwidth=bandwidth)),
        (PBEL(b=0.1, kernel=window), PBEL(b=0.1, bandwidth=bandwidth)),
        (PBEL(b=0.1, kernel=bartlett, bandwidth=bandwidth), PBEL(b=0.1, bandwidth=bandwidth)),
    ]
    for pair in pairs:
        np.testing.assert_allclose(*(jaxel.statistic(m, X).value for m in pair), rtol=1e-10)
    table = jaxel.critical_table(pairs[0], grid=32, replications=256)
    assert table.value[0] == pytest.approx(table.value[1], rel=1e-6)


def test_a_window_gives_statsmodels_standard_errors():
    method = Wald(LagWindow(bartlett, 8 / 160))
    fit = jaxel.fit(X, jaxel.models.Regression(), method=method, calibration="chi2")
    peer = sm.OLS(X[:, 0], sm.add_constant(X[:, 1])).fit(cov_type="HAC", cov_kwds={"maxlags": 7})
    np.testing.assert_allclose(fit.stderr, peer.bse, rtol=1e-9)


def test_in_the_penalty_it_is_the_normaliser():
    psi = Batches(8).estimate(X - X.mean(axis=0))
    expected = jaxel.statistic(PBEL(b=0.1), X, normalizer=psi).value
    assert jaxel.statistic(PBEL(b=0.1, kernel=Batches(8)), X).value == pytest.approx(expected)


def test_the_variance_of_ewc_has_its_exact_law_in_any_wald_statistic():
    assert jaxel.critical_value(Wald(EWC(30).variance)).source == "exact"


def test_a_variance_over_fixed_lags_has_no_limit_and_gets_the_law_of_its_length():
    method = Wald(Formula(lambda u: u.T @ u / (len(u) - 1)))
    with pytest.raises(ValueError, match="no fixed-b limit"):
        jaxel.critical_value(method)
    critical, stderr = jaxel.calibrations.FixedB().critical(method, 10, 1, 0.95)
    assert abs(critical - stats.f.ppf(0.95, 1, 9)) < 3.3 * stderr


def test_a_captured_number_is_followed():
    factor = np.ones(1)
    method = Wald(Formula(lambda u: factor[0] * Batches(8).estimate(u)))
    options = {"grid": 32, "replications": 256}
    before = jaxel.critical_value(method, **options).value
    factor[0] = 2
    assert jaxel.critical_value(method, **options).value == pytest.approx(before / 2)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda u: jnp.var(u, axis=0), r"must return a \(k, k\) array"),
        (lambda u: jnp.diag(jnp.var(u, axis=0)), "give A Ψ A'"),
        (lambda u: np.cov(np.asarray(u).T), "with jax.numpy"),
        (lambda u: -u.T @ u, "not positive semi-definite"),
    ],
)
def test_what_is_no_variance_is_refused(function, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxel.fit(X, method=Wald(Formula(function)), calibration="chi2")


def test_a_bandwidth_that_would_be_ignored_is_refused():
    with pytest.raises(ValueError, match="no effect"):
        PBEL(b=0.1, kernel=Batches(8), bandwidth=0.5)
