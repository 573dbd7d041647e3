"""Hansen's J, weights, offsets and predictions agree with statsmodels under the same variance."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.sandbox.regression.gmm import LinearIVGMM

import jaxel
from jaxel import EL, NeweyWest, models
from jaxel.processes import AR

pytestmark = pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")

N = 200
WALD = {"method": NeweyWest(4), "calibration": "chi2"}
HAC = {"cov_type": "HAC", "cov_kwds": {"maxlags": 4, "use_correction": False}}


@pytest.fixture
def frame(rng):
    x, e, v, z1, z2, z3 = AR(0.3, 6).sample(N).T
    days = rng.uniform(1, 4, N)
    columns = {"y": 1 + x + e, "x": x, "z1": z1, "z2": z2, "z3": z3, "d": z1 + z2 + e + v}
    columns |= {"w": rng.uniform(0.5, 3, N), "days": days, "g": rng.choice(list("abc"), N)}
    columns |= {"k": rng.poisson(days * np.exp(x / 3)), "up": 1.0 * (x + e > 0)}
    return pd.DataFrame(columns, pd.date_range("2000", periods=N, freq="MS"))


def test_hansens_j(frame):
    fit = jaxel.fit(frame, "y ~ d | z1 + z2 + z3", **WALD)
    x, z = (sm.add_constant(frame[names].to_numpy()) for names in (["d"], ["z1", "z2", "z3"]))
    first = z * fit.residuals.to_numpy()[:, None]
    variance = sm.stats.sandwich_covariance.S_hac_simple(first - first.mean(0), 4) / N
    peer = LinearIVGMM(frame.y.to_numpy(), x, z).fit(maxiter=0, inv_weights=variance)
    test = fit.overidentification_test()
    assert_allclose([test.statistic, test.pvalue], peer.jtest()[:2], 1e-6)


def test_hansens_j_of_nonlinear_moments(frame):
    def moments(z, theta, xp=jnp):
        gap = z - theta[0]
        return xp.stack([gap, gap**2 - xp.exp(theta[1]), gap**3], -1)

    fit = jaxel.fit(frame.x, models.Moments(moments, [0, 0]), **WALD)
    first = moments(frame.x.to_numpy(), fit.estimate, np)
    variance = sm.stats.sandwich_covariance.S_hac_simple(first - first.mean(0), 4) / N
    root = np.linalg.inv(np.linalg.cholesky(variance))
    least = optimize.least_squares(
        lambda theta: root @ moments(frame.x.to_numpy(), theta, np).mean(0), [0, 0], ftol=1e-14
    )
    assert_allclose(fit.overidentification_test().statistic, 2 * N * least.cost, 1e-6)


def glm(formula, frame, family, **options):
    return smf.glm(formula, frame, family=family(), **options).fit(tol=1e-13, **HAC)


PEERS = {
    "weighted": (
        ("y ~ x + g", {"weights": "w"}),
        lambda d: smf.wls("y ~ x + g", d, weights=d.w).fit(**HAC),
    ),
    "offset": (
        ("k ~ x + offset(np.log(days))", {"family": "poisson"}),
        lambda d: glm("k ~ x", d, sm.families.Poisson, offset=np.log(d.days)),
    ),
    "weighted logit": (
        ("up ~ x", {"family": "binomial", "weights": "w"}),
        lambda d: glm("up ~ x", d, sm.families.Binomial, var_weights=d.w),
    ),
}


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("name", PEERS)
def test_estimates_and_predictions(frame, name):
    (formula, options), peer = PEERS[name]
    fit, peer = jaxel.fit(frame, formula, **WALD, **options), peer(frame)
    order = [0, 3, 1, 2] if name == "weighted" else [0, 1]
    assert_allclose(
        [fit.estimate, fit.stderr], [peer.params.iloc[order], peer.bse.iloc[order]], 1e-6
    )
    pd.testing.assert_series_equal(fit.fitted_values, peer.fittedvalues, check_names=False)
    assert_allclose(fit.residuals, frame[formula.split()[0]] - peer.fittedvalues, atol=1e-8)

    new = frame.iloc[[7, 3]].assign(x=[2.0, -1.0]).drop(columns=["y", "k", "up", "w"]).sort_index()
    offset = {"offset": np.log(new.days.to_numpy())} if name == "offset" else {}
    expected = peer.get_prediction(new, **offset).summary_frame(0.1)
    predicted = fit.predict(new, 0.9)
    assert predicted.index.equals(new.index)
    assert_allclose(predicted, expected[["mean", "mean_ci_lower", "mean_ci_upper"]], 1e-6)


def test_weights_mean_the_same_however_they_are_given(frame):
    named = jaxel.fit(frame, "y ~ x", weights="w", **WALD)
    for other in (
        jaxel.fit(frame[["y", "x", "w"]], "y ~ .", weights="w", **WALD),
        jaxel.fit(frame, "y ~ x", weights=1000 * frame.w, **WALD),
        jaxel.fit((frame.y, frame.x), models.Regression(), weights=list(frame.w), **WALD),
        jaxel.fit(frame[["y", "w", "x"]], models.Regression(), weights="w", **WALD),
    ):
        assert_allclose([other.estimate, other.stderr], [named.estimate, named.stderr])
        assert_allclose(other.predict({"x": [2.0]}), named.predict({"x": [2.0]}))
    windows = jaxel.rolling(frame, "y ~ x", window=150, step=50, weights=frame.w, **WALD)
    last = jaxel.fit(frame[50:], "y ~ x", weights="w", **WALD)
    assert_allclose(windows.iloc[-1].filter(like="estimate").astype(float), last.estimate)


def test_a_linear_offset_is_taken_from_the_response(frame):
    fit = jaxel.fit(frame, "y ~ offset(z1) + x + offset(2 * z2)", **WALD)
    plain = jaxel.fit(frame, "I(y - z1 - 2 * z2) ~ x", **WALD)
    assert_allclose(fit.estimate, plain.estimate)
    assert_allclose(fit.fitted_values, plain.fitted_values + frame.z1 + 2 * frame.z2)


def test_a_prediction_is_calibrated_as_the_fit_is(frame):
    fit = jaxel.fit(frame, "y ~ x")
    interval = fit.transform("Intercept + 2 * x").confidence_interval()
    assert_allclose(fit.predict({"x": [2]}).iloc[0, 1:], np.ravel([interval.low, interval.high]))


@pytest.mark.parametrize("terms", ["lag(y) + center(x)", "trend + C(month)", "bs(x, df=4) + g"])
def test_the_sample_predicts_its_fitted_values(frame, terms):
    fit = jaxel.fit(frame, f"y ~ {terms}", **WALD)
    predicted = fit.predict(frame[100:104]).estimate
    assert predicted.isna().sum() == ("lag" in terms)
    assert_allclose(predicted[1:], fit.fitted_values[predicted.index[1:]])


def test_a_trend_goes_on_with_the_dates(frame):
    for data in (frame, frame.to_period()):
        fit = jaxel.fit(data[:150], "y ~ trend", **WALD)
        assert_allclose(fit.predict(data[198:]).estimate, np.c_[[1, 1], [198, 199]] @ fit.estimate)
        with pytest.raises(ValueError, match="a column named trend"):
            fit.predict({"x": [1.0]})


@pytest.mark.parametrize(
    ("formula", "options", "new", "words"),
    [
        ("y ~ x", {"weights": "x"}, None, "must not be negative"),
        ("y ~ x", {"weights": [1, 2]}, None, "one weight for each"),
        ("y ~ x", {"weights": "absent"}, None, "absent"),
        ("y ~ x * offset(z1)", {}, None, "must be added"),
        ("y ~ g", {}, {"g": ["d"]}, "levels that the sample lacks"),
        ("y ~ x", {}, {"z1": [1]}, "x"),
        ("y ~ I(x - x.mean())", {}, {"x": [1, 2]}, "depends on the whole sample"),
    ],
)
def test_what_is_refused(frame, formula, options, new, words):
    with pytest.raises(ValueError, match=words):
        jaxel.fit(frame, formula, **WALD, **options).predict(new)


def test_a_row_is_read_by_name(frame):
    def moments(z, theta):
        return (z["y"] - theta[0] - theta[1] * z.x) * jnp.array([1, z["x"]])

    model = models.Moments(moments, [0, 0])
    expected = np.polyfit(frame.x, frame.y, 1)[::-1]
    for names in (["y", "x"], ["x", "z1", "y"]):
        assert_allclose(jaxel.fit(frame[names], model, **WALD).estimate, expected, 1e-6)
    with pytest.raises(ValueError, match="the columns are: x, z1"):
        jaxel.fit(frame[["x", "z1"]], model, **WALD)


@dataclasses.dataclass(frozen=True)
class OnItsLag(models.Model):
    def initial(self, columns):
        return [0.0]

    def moments(self, data, theta):
        return (data[1:] - theta[0] * data[:-1]) * data[:-1]


@pytest.mark.parametrize("calibration", ["fixed-b", "sieve"])
def test_moments_that_span_rows_equal_those_of_lagged_columns(frame, calibration):
    options = {"method": jaxel.PBEL(block_size=10), "calibration": calibration}
    spanning = jaxel.fit(frame.x, OnItsLag(), **options)
    lagged = jaxel.fit(frame, "x ~ 0 + lag(x)", **options)
    assert spanning.n == lagged.n == N - 1
    tables = [fit.to_frame()[["estimate", "low", "high", "pvalue"]] for fit in (spanning, lagged)]
    assert_allclose(*tables, 1e-6)


@dataclasses.dataclass(frozen=True)
class Whittle(models.Model):
    """Monti's scores of an AR(1) at each Fourier frequency, with the variance profiled out."""

    def initial(self, columns):
        return [0.0]

    def moments(self, data, theta):
        n = len(data)
        j = np.arange(1, (n + 1) // 2)
        periodogram = jnp.abs(jnp.fft.rfft(data[:, 0])[j]) ** 2
        cosines = np.cos(2 * np.pi * j / n)
        filtered = 1 - 2 * theta[0] * cosines + theta[0] ** 2
        slopes = (cosines - theta[0]) / filtered
        return (periodogram * filtered * (slopes - slopes.mean()))[:, None]


def test_whittles_likelihood():
    series = AR(0.5).sample(N)
    fit = jaxel.fit(series, Whittle(), method=EL(), calibration="chi2")
    j = np.arange(1, N // 2)
    periodogram = np.abs(np.fft.rfft(series[:, 0])[j]) ** 2

    def objective(rho):
        spectrum = np.abs(1 - rho * np.exp(2j * np.pi * j / N)) ** -2
        return np.log(np.mean(periodogram / spectrum)) + np.mean(np.log(spectrum))

    best = optimize.minimize_scalar(objective, bounds=(0, 0.9), options={"xatol": 1e-10}).x
    assert fit.n == len(j)
    assert_allclose(fit.estimate, best, 1e-6)
    interval = fit.confidence_interval()
    assert_allclose(fit.test(interval.high).statistic, stats.chi2.ppf(0.95, 1), 1e-5)
