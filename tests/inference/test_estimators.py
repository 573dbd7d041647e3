"""Efficient estimates, standard errors, GLMs and quantiles."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize
from typer.testing import CliRunner

import jaxel
from jaxel import BEL, EL, PBEL, JaxelWarning, NeweyWest, models
from jaxel._cli import app
from jaxel.processes import AR

NORMALS = np.random.RandomState(0).normal(1, 2, 400)  # a stream that NumPy has frozen
# From R's gmm, with x = NORMALS and ctl = list(reltol = 1e-15, maxit = 5000):
#   g <- function(t, x) cbind(t[1] - x, t[2]^2 - (x - t[1])^2, x^3 - t[1] * (t[1]^2 + 3 * t[2]^2))
#   gel(g, x, c(1, 2), type = "EL", control = ctl, tol_lam = 1e-12, tol_obj = 1e-14), "ET" and "CUE"
#   gmm(g, x, c(1, 2), vcov = "iid", control = ctl), and with wmatrix = "ident"
GEL = {
    "likelihood": [0.9537081197, 1.9831491732],
    "exponential": [0.9554788638, 1.9805750077],
    "euclidean": [0.9565354073, 1.9781458077],
}
TWO_STEP, ONE_STEP = [0.9552246616, 1.9778288719], [0.9864170867, 1.9789328274]


def normal_moments(z, theta):
    mean, sd, x, unit = *theta, *z
    return jnp.array(
        [mean - x, sd**2 - (x - mean) ** 2, unit * (x**3 - mean * (mean**2 + 3 * sd**2))]
    )


def normal_fit(unit=1.0, **options):
    data, model = (
        np.column_stack([NORMALS, np.full(400, unit)]),
        models.Moments(normal_moments, [1, 2]),
    )
    return jaxel.fit(data, model, calibration="chi2", **options)


@pytest.mark.parametrize(
    "divergence", ["likelihood", *(pytest.param(x, marks=pytest.mark.slow) for x in list(GEL)[1:])]
)
def test_likelihood_estimates_match_gel_in_any_units(divergence):
    for unit in (1, 1e6, 1e-6):
        fit = normal_fit(unit, method=EL(divergence=divergence), estimator="likelihood")
        np.testing.assert_allclose(fit.estimate, GEL[divergence], atol=1e-5)


def test_the_two_step_estimate_matches_gmm_and_the_one_step_one_warns_of_units():
    efficient = normal_fit(method=EL(), estimator="two-step")
    np.testing.assert_allclose(efficient.estimate, TWO_STEP, atol=1e-5)
    with pytest.warns(JaxelWarning, match="depends on the units"):
        np.testing.assert_allclose(
            normal_fit(method=EL(), estimator="one-step").estimate, ONE_STEP, atol=1e-5
        )


def test_the_default_estimate_is_iterated_gmm_in_any_units():
    def moments(theta):
        mean, sd = theta
        x = NORMALS
        return np.array([mean - x, sd**2 - (x - mean) ** 2, x**3 - mean * (mean**2 + 3 * sd**2)])

    theta = [1, 2]
    for _ in range(30):
        root = np.linalg.inv(np.linalg.cholesky(np.cov(moments(theta))))
        theta = optimize.least_squares(
            lambda x, root=root: root @ moments(x).mean(axis=1), theta, xtol=1e-14, ftol=1e-14
        ).x
    fits = [normal_fit(unit, method=NeweyWest()) for unit in (1, 1e6, 1e-6)]
    for fit in fits:
        np.testing.assert_allclose(fit.estimate, theta, atol=1e-6)
        np.testing.assert_allclose(fit.confidence_interval().low, fits[0].confidence_interval().low)


def test_with_instruments_the_weights_are_those_of_the_blocks_and_the_errors_a_sandwich():
    e, v, *z = AR(0.3, 4).sample(200).T
    x, z = sum(z) + e + v, np.column_stack(z)
    y, model = 2 * x + e * (1 + abs(z[:, 0])), models.IV(intercept=False)
    first = jaxel.fit((y, x, z), model, method=BEL(block_size=5), calibration="chi2").estimate
    moments = z * (y - first * x)[:, None]
    means = np.lib.stride_tricks.sliding_window_view(moments - moments.mean(0), 5, 0).mean(axis=2)
    best = z @ np.linalg.solve(means.T @ means, z.T @ x)
    for method in (BEL(block_size=5), PBEL(block_size=5)):
        fit = jaxel.fit((y, x, z), model, method=method, calibration="chi2", estimator="two-step")
        assert fit.estimate[0] == pytest.approx(best @ y / (best @ x), rel=1e-9)
        influence = best * (y - fit.estimate * x) / np.mean(best * x)
        wald = jaxel.statistic(jaxel.EWC(), influence + 1).value
        assert fit.stderr[0] == pytest.approx(wald**-0.5, rel=1e-7)


def test_the_likelihood_estimate_of_a_mean_is_the_mean_of_its_blocks():
    fit = jaxel.fit(NORMALS, method=PBEL(block_size=20), calibration="chi2", estimator="likelihood")
    assert fit.estimate[0] == pytest.approx(np.convolve(NORMALS, np.ones(20) / 20, "valid").mean())


def responses(rng):
    x = AR(0.5).sample(200)[:, 0]
    return pd.DataFrame(
        {
            "x": 1990 + 10 * x,
            "binomial": rng.logistic(size=200) < x,
            "poisson": rng.poisson(np.exp(8 + x)),
        }
    )


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_glm_estimates_and_errors_equal_those_of_statsmodels(family, rng):
    frame, kind = responses(rng), getattr(sm.families, family.title())()
    fit = jaxel.fit(frame, f"{family} ~ x", family=family, method=NeweyWest(4), calibration="chi2")
    peer = sm.GLM(frame[family].astype(float), sm.add_constant(frame.x), kind)
    peer = peer.fit(tol=1e-13, cov_type="HAC", cov_kwds={"maxlags": 4, "use_correction": False})
    np.testing.assert_allclose(fit.estimate, peer.params, rtol=1e-9)
    np.testing.assert_allclose(fit.covariance, peer.cov_params(), rtol=1e-6)


def test_a_logit_interval_ends_where_the_profile_meets_the_critical_value(rng):
    frame, method = responses(rng), BEL(b=0.05)
    fit = jaxel.fit(frame, "binomial ~ x", family="binomial", method=method, calibration="chi2")
    interval, x = (
        fit.confidence_interval(parameters="x"),
        sm.add_constant(frame.x - 1990).to_numpy(),
    )

    def statistic(intercept):
        errors = frame.binomial.to_numpy() - 1 / (1 + np.exp(-x @ [intercept, interval.high[0]]))
        return jaxel.statistic(method, x * errors[:, None]).value

    least = optimize.minimize_scalar(statistic, [0, 0.01], tol=1e-10).fun
    assert least == pytest.approx(interval.critical_value[0], rel=1e-6)


@pytest.mark.parametrize("q", [0.5, 0.9])
@pytest.mark.parametrize("digits", [9, 0], ids=["distinct", "tied"])
def test_a_quantiles_interval_is_what_trying_every_value_gives(q, digits):
    series, method = (3 * AR(0.5).sample(200)[:, 0]).round(digits), BEL(b=0.05)
    fit = jaxel.fit(series, models.Quantile(q), method=method, calibration="chi2")
    interval, values = fit.confidence_interval(), np.unique(series)
    assert fit.estimate[0] == np.quantile(series, q, method="averaged_inverted_cdf")
    below, upto = (side(series[None], values[:, None]) for side in (np.less, np.less_equal))
    share = np.clip((q - below.mean(1)) / (upto ^ below).mean(1), 0, 1)
    at, after = (
        jaxel.statistic(method, x[:, :, None] - q).value <= interval.critical_value
        for x in (below + share[:, None] * (upto ^ below), 1.0 * upto)
    )
    accepted = values[at | after | np.roll(after, 1)]
    assert (interval.low[0], interval.high[0]) == (accepted[0], accepted[-1])


def test_a_quantile_beyond_the_data_has_no_upper_end():
    with pytest.warns(JaxelWarning) as caught:
        fit = jaxel.fit(AR(0.0).sample(200), models.Quantile(0.995))
        assert fit.confidence_interval().high[0] == np.inf
    assert "too few periods" in str(caught[0].message)


def indicator(z, theta):
    return (z < theta) - 0.5


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: jaxel.fit(x, models.Moments(indicator, 0.1)), "no derivative"),
        (
            lambda x: jaxel.fit(x, models.Moments(lambda z, t: (z - t, indicator(z, t)), 0.0)),
            "no derivative",
        ),
        (lambda x: jaxel.fit({"y": x > 0, "x": x}, "y ~ x", family="binomial"), "perfectly"),
        (lambda x: jaxel.fit({"y": x, "x": x**2}, "y ~ x", family="poisson"), "at least 0"),
        (lambda x: jaxel.fit(x, family="poisson"), "needs a regression"),
        (lambda x: jaxel.fit(x, method=jaxel.EWC(), estimator="likelihood"), "no likelihood"),
        (lambda x: jaxel.fit(np.column_stack([x, x]), models.Quantile()), "of one series"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(NORMALS[:200])


def test_the_command_line(rng):
    frame = responses(rng).astype(float)

    def run(options):
        command = f"fit - --calibration chi2 --format json {options}".split()
        return json.loads(CliRunner().invoke(app, command, input=frame.to_csv(index=False)).stdout)

    (median,) = run("--column x --quantile 0.5 --method bel --b 0.05")
    assert median["estimate"] == pytest.approx(frame.x.median())
    options = "--formula binomial~x --family binomial --method nw --lags 4"
    (one,), (_, two) = (
        run(f"{options} --test x=0.1 --alternative less"),
        run(f"{options} --null 0.1"),
    )
    assert min(one["pvalue"], 1 - one["pvalue"]) == pytest.approx(two["pvalue"] / 2)
    (tilted,) = run("--column x --method el --divergence exponential --adjust")
    assert tilted["method"] == "EL(divergence='exponential', adjust=True)"
