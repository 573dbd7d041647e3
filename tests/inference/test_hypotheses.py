"""Restrictions, one-sided tests and functions of θ."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxel
from jaxel import BEL, EWC, PBEL, NeweyWest, models
from jaxel._estimation import linear_hypothesis
from jaxel.processes import AR, Custom, Equation

FRAME = pd.DataFrame(AR(0.5, 3).sample(200), columns=["y", "a", "b"])
BLOCKS = {"method": BEL(b=0.1), "calibration": "fixed-b"}
NAMES = ["a", "lag(a, 1)", "C(g)[T.b]", "e"]


def ends(result):
    interval = result.confidence_interval()
    return np.array([interval.low[0], interval.high[0]])


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a + lag(a,1) = 1, e=-2e-1", [[1, 1, 0, 0, 1], [0, 0, 0, 1, -0.2]]),
        ("a = e = C(g)[T.b]", [[1, 0, 0, -1, 0], [0, 0, -1, 1, 0]]),
        ("-`lag(a, 1)` / 2 == 3 * (e - 1e1)", [[0, -0.5, 0, -3, -30]]),
        ("e", [[0, 0, 0, 1, 0]]),
    ],
)
def test_a_hypothesis_is_read_as_it_is_meant(text, rows):
    np.testing.assert_array_equal(np.column_stack(linear_hypothesis(text, NAMES)), rows)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a * e = 1", "fit.transform"),
        ("a^2 = 1", "fit.transform"),
        ("a =", "cannot read"),
        ("", "cannot read"),
        ("z = 1", "no parameter 'z'"),
        ("a >= 0", "alternative="),
        ("a = 1, 2 * a = 3", "at odds"),
        ("1 = 1", "empty"),
    ],
)
def test_a_bad_hypothesis_names_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        linear_hypothesis(text, NAMES)


def test_restrictions_equal_those_of_statsmodels():
    fit = jaxel.fit(FRAME, "y ~ a + b", method=NeweyWest(4), calibration="chi2")
    peer = sm.OLS.from_formula("y ~ a + b", FRAME).fit(cov_type="HAC", cov_kwds={"maxlags": 4})
    text = "b - 2 * a = 0.1, Intercept = 0"
    assert fit.test(text).pvalue == pytest.approx(peer.wald_test(text, scalar=True).pvalue)
    np.testing.assert_allclose(fit.stderr, peer.bse)


@pytest.mark.parametrize("options", [{}, BLOCKS], ids=["default", "blocks"])
def test_a_sum_of_slopes_is_a_slope_of_the_rewritten_regression(options):
    fit, other = (jaxel.fit(FRAME, x, **options) for x in ("y ~ a + b", "y ~ a + I(b - a)"))
    found, expected = fit.test("a + b = 0.2"), other.test({"a": 0.2})
    assert found.statistic == pytest.approx(expected.statistic, rel=1e-6)
    assert fit.test("b = 0.2").pvalue == fit.test({"b": 0.2}).pvalue


@pytest.mark.parametrize(
    "function",
    [pytest.param(lambda theta: theta[0] - theta[1], marks=pytest.mark.slow), "a - b"],
    ids=["code", "text"],
)
def test_a_difference_of_means_has_the_interval_of_the_mean_difference(function):
    found = jaxel.fit(FRAME[["a", "b"]], **BLOCKS).transform(function)
    expected = jaxel.fit(FRAME.a - FRAME.b, **BLOCKS)
    np.testing.assert_allclose(ends(found), ends(expected), rtol=1e-6)
    np.testing.assert_allclose([found.estimate, found.stderr], [expected.estimate, expected.stderr])


def ratio(theta):
    return theta[0] / theta[1]


@pytest.mark.parametrize(("shift", "status"), [(2, "bounded"), (0.1, "pieces")])
@pytest.mark.slow_after_first
def test_a_ratio_has_fiellers_set(shift, status):
    means = FRAME[["a", "b"]] - FRAME[["a", "b"]].mean() + [1, shift]
    with warnings.catch_warnings(record=True, action="always"):
        interval = jaxel.fit(means, **BLOCKS).transform(ratio).confidence_interval()
    assert interval.status == (status,)
    finite = np.ravel(interval.pieces)[np.isfinite(np.ravel(interval.pieces))]
    found = [jaxel.statistic(BEL(b=0.1), means.a - end * means.b).value for end in finite]
    np.testing.assert_allclose(found, [interval.critical_value[0]] * 2, rtol=1e-6)


def test_a_monotone_function_of_one_parameter_moves_the_ends():
    fit = jaxel.fit(FRAME.y)
    np.testing.assert_allclose(ends(fit.transform(jnp.exp)), np.exp(ends(fit)), rtol=1e-6)
    assert fit.transform(jnp.exp).test(-1).statistic == np.inf


@pytest.mark.parametrize("formula", [None, "y ~ a"])
@pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")
def test_one_sided_tests_split_the_draws_and_follow_a_skewed_error(formula):
    frame = pd.DataFrame(Equation(AR(0.0), lags=0.9).sample(200), columns=["y", "a"])
    fit = jaxel.fit(frame if formula else frame.a, formula)
    less, greater = (
        fit.test({"a": fit.estimate[-1] - 1e-9}, alternative=x) for x in ("less", "greater")
    )
    assert less.pvalue + greater.pvalue == pytest.approx(501 / 500)
    if formula:  # least squares underestimates an autoregression more often than not
        assert greater.pvalue < 0.5 - 3 * greater.pvalue_stderr
    assert fit.test({"a": -9}, alternative="greater").pvalue == 0.002


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda fit: fit.test([0, 0], alternative="less"), "one restriction"),
        (lambda fit: fit.test("a = 0", alternative="lower"), "two-sided, less, greater"),
        (lambda fit: fit.transform(lambda theta: theta), "one number"),
        (lambda fit: fit.transform(lambda theta: np.log(theta[0])), "jax.numpy"),
        (lambda fit: fit.transform(lambda theta: jnp.floor(theta[0])), "not flat"),
        (lambda fit: fit.transform(lambda theta: theta[1] / theta[2]), "past the end of theta"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(jaxel.fit(FRAME[["a", "b"]], **BLOCKS))


@pytest.mark.parametrize(
    ("moment", "name"),
    [(lambda z, theta: z[0] - theta[1], "theta"), (lambda z, theta: z[3] - theta[0], "z")],
)
def test_moments_that_index_past_the_end_are_refused(moment, name):
    model = models.Moments(moment, [0.0])
    with pytest.raises(ValueError, match=f"past the end of {name}"):
        jaxel.fit(FRAME, model)
    with pytest.raises(ValueError, match=f"past the end of {name}"):
        jaxel.coverage(BEL(b=0.1), AR(0.5, 3), 50, model=model, truth=0)


def test_a_one_sided_experiment_has_students_level():
    options = {"alternative": "greater", "transform": "x1 - x2", "alternatives": [-1, 1]}
    table = jaxel.coverage(EWC(5), AR(0.0, 2), 25, **options)
    assert abs(table.coverage[0] - 0.95) < 3.5 * table.stderr[0]
    assert table.power[0] > 0.8 and table.power[1] < 0.001


def logit(key, n):
    x, latent = AR(0.5, 2).sample(n, key).T
    chance = jax.scipy.special.ndtr(latent * 0.75**0.5)
    return jnp.column_stack([chance < jax.nn.sigmoid(x), x])


REGRESSION = Equation(AR(0.5), AR(0.5, 2), coefficients=[0, 2, 1])
SHORT, LONG, COSINES = PBEL(block_size=14), PBEL(block_size=21), EWC(factor=0.7)
DESIGNS = {
    "restriction": (COSINES, REGRESSION, {"transform": "x2 + x3"}),
    "one-sided mean": (SHORT, AR(0.5), {"alternative": "greater"}),
    "one-sided slope": (COSINES, REGRESSION, {"alternative": "less", "parameters": 1}),
    "ratio of slopes": (COSINES, REGRESSION, {"transform": lambda theta: theta[1] / theta[2]}),
    "ratio of means": (
        SHORT,
        Custom(lambda key, n: AR(0.5, 2).sample(n, key) + 1, 1),
        {"transform": ratio},
    ),
    "logit slope": (
        LONG,
        logit,
        {"model": models.GLM("binomial"), "truth": [0, 1], "parameters": 1},
    ),
    "median": (SHORT, AR(0.5), {"model": models.Quantile(0.5)}),
    "0.9 quantile": (SHORT, AR(0.5), {"model": models.Quantile(0.9)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_the_default_covers(name):
    method, process, options = DESIGNS[name]
    row = jaxel.coverage(
        method, process, 200, 0.95, "short-memory", width=False, replications=2000, **options
    )
    print(name, row.coverage[0], row.stderr[0], row.failures[0])
    oracles.assert_covers(row.iloc[0])
