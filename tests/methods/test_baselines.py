import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import fft, integrate, linalg, optimize, stats
from typer.testing import CliRunner

import jaxel
from jaxel import EWC, NeweyWest, models
from jaxel._cli import app
from jaxel.processes import AR, Equation

FRAME = pd.DataFrame(AR(0.5, 3).sample(200), columns=["y", "a", "b"])


@pytest.mark.parametrize(("lags", "used"), [(None, 18), (4, 4)])
def test_newey_west_equals_statsmodels(lags, used):
    fit = jaxel.fit(FRAME, "y ~ a + b", method=NeweyWest(lags), calibration="chi2")
    peer = sm.OLS.from_formula("y ~ a + b", FRAME).fit(cov_type="HAC", cov_kwds={"maxlags": used})
    table, joint = fit.summary().table, peer.wald_test("a = 0.1, b = 0", scalar=True)
    np.testing.assert_allclose(table[["statistic", "pvalue"]].T, [peer.tvalues**2, peer.pvalues])
    np.testing.assert_allclose(table[["low", "high"]], peer.conf_int())
    assert fit.test({"a": 0.1, "b": 0}).statistic == pytest.approx(joint.statistic)


def test_newey_wests_fixed_b_value_is_that_of_imhofs_formula():
    # The statistic passes u where Z² - u Σ λ Z² is positive, for the centred kernel's eigenvalues.
    kernel = linalg.toeplitz(np.maximum(1 - np.arange(1000) / 100, 0)) / 1000
    centring = np.eye(1000) - 1 / 1000
    eigenvalues = np.linalg.eigvalsh(centring @ kernel @ centring)

    def tail(u):
        weights = np.append(1, -u * eigenvalues)

        def integrand(t):
            return np.prod((1 - 2j * t * weights) ** -0.5).imag / t

        return 0.5 + integrate.quad(integrand, 0, 50, limit=200)[0] / np.pi

    value, stderr = jaxel.calibrations.FixedB().critical(NeweyWest(19), 200, 1, 0.95)
    assert abs(value - optimize.brentq(lambda u: tail(u) - 0.05, 4, 6)) < 3.5 * stderr


@pytest.mark.parametrize(("n", "terms"), [(200, 13), (1000, 40), (3375, 90)])
def test_ewc_is_its_definition_with_the_f_law(n, terms):
    x = AR(0.5, 2).sample(n)
    cosines = fft.dct(x, norm="ortho", axis=0)[1 : terms + 1]
    wald = n * x.mean(0) @ np.linalg.solve(cosines.T @ cosines / terms, x.mean(0))
    assert jaxel.statistic(EWC(), x).value == pytest.approx(wald)
    found = jaxel.pvalue(EWC(), wald, 2, grid=n).value
    assert found == pytest.approx(stats.f.sf(wald / 2 * (terms - 1) / terms, 2, terms - 1))


def test_a_wald_interval_of_a_nonlinear_model_is_the_delta_methods():
    series, options = FRAME.y + 5, {"method": EWC(), "calibration": "fixed-b"}
    model = models.Moments(lambda z, theta: z - theta**2, 1.0)
    root, mean = (jaxel.fit(series, m, **options).confidence_interval() for m in (model, None))
    slope = 2 * series.mean() ** 0.5
    np.testing.assert_allclose((root.high - root.low) * slope, mean.high - mean.low, rtol=1e-7)


@pytest.mark.parametrize(("rho", "published"), [(0.3, 0.062), (0.5, 0.071), (0.7, 0.097)])
def test_ewc_has_the_sizes_of_lazarus_lewis_stock_and_watson(rho, published):
    process, count = Equation(AR(rho**0.5), AR(rho**0.5)), 5000
    row = jaxel.coverage(EWC(14), process, 200, parameters="x2", width=False, replications=count)
    # Their own error is taken to be no larger than ours.
    assert abs(1 - row.coverage[0] - published) < 3 * np.sqrt(2) * row.stderr[0]


@pytest.mark.parametrize("count", [20_000, 270_000], ids=["kept", "tallied"])
def test_size_adjusted_power_is_that_of_the_exact_test(count):
    # Against normal critical values the test rejects too often; adjusted, it is Student's.
    options = {"alternatives": [0.5], "width": False, "replications": count}
    row = jaxel.coverage(EWC(5), AR(0.0), 25, calibration="chi2", **options).iloc[0]
    exact = stats.ncf.sf(stats.f.isf(0.05, 1, 5), 1, 5, 25 * 0.5**2)
    assert abs(row.size_adjusted_power - exact) < 3.5 * row.size_adjusted_power_stderr
    assert row.power > exact + 0.1


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jaxel.critical_value(EWC()), "give a sample size"),
        (lambda: jaxel.critical_value(EWC(2), 3), "at least 3 terms"),
        (lambda: jaxel.fit(FRAME, method=EWC(200)), "terms from 1 to 199"),
        (lambda: jaxel.fit(FRAME, method=NeweyWest(200)), "fewer lags"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_the_command_line_offers_them():
    command = "fit - --formula y~a+b --method newey-west --lags 4 --calibration chi2 --format json"
    rows = json.loads(
        CliRunner().invoke(app, command.split(), input=FRAME.to_csv(index=False)).stdout
    )
    peer = sm.OLS.from_formula("y ~ a + b", FRAME).fit(cov_type="HAC", cov_kwds={"maxlags": 4})
    np.testing.assert_allclose([row["pvalue"] for row in rows], peer.pvalues)
