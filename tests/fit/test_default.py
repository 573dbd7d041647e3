"""The default test holds its level, or says why it cannot."""

import functools
import warnings

import designs
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import fft, linalg, optimize

import jaxel
from jaxel import BEL, EWC, PBEL, JaxelWarning, models
from jaxel.processes import AR, Custom, Equation, Event, Seasonal, Trend

N = 200
short_memory = functools.partial(jaxel.fit, calibration="short-memory")


def assert_level(pvalues):
    assert abs(np.mean(np.array(pvalues) <= 0.05) - 0.05) < 3.3 * (0.0475 / len(pvalues)) ** 0.5


def frame_of(process, seed=0, n=N):
    return pd.DataFrame(process.sample(n, seed), columns=["y", "x"])


@pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")
@pytest.mark.parametrize(
    "process",
    [
        Equation(AR(0.5), Event(117, 124)),
        Equation(AR(0.0), Event(120, 121)),
        Equation(AR(0.5), Event(-30)),
        Equation(AR(0.8), Trend()),
        Equation(AR(0.7), AR(0.7), scale=lambda x: jnp.abs(x[:, 0])),
        Equation(AR(0.0), lags=0.8),
    ],
    ids=repr,
)
@pytest.mark.slow_after_first
def test_the_level_of_a_slope(process):
    model, truth = models.Regression(), process.truth(models.Regression(), N)[1]
    fits = (short_memory(process.sample(N, seed), model, seed=seed) for seed in range(400))
    assert_level([fit.test({1: truth}).pvalue for fit in fits])


@pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")
@pytest.mark.slow
def test_the_level_of_a_seasonal_mean():
    process = Seasonal(0.6, 12)
    assert_level([short_memory(process.sample(240, i), seed=i).test(0).pvalue for i in range(400)])


@pytest.mark.slow
def test_profile_intervals_cover_in_an_experiment_as_they_do_in_fits():
    process, method = Equation(AR(0.5), Event(-30)), EWC(factor=0.7)
    options = {"parameters": "x2", "draws": 99, "replications": 1000}
    row = jaxel.coverage(method, process, N, calibration="short-memory", **options).iloc[0]
    assert abs(row.coverage - 0.95) < 3.3 * row.stderr and not row.failures
    with warnings.catch_warnings(action="ignore", category=JaxelWarning):
        found = [short_memory(frame_of(process, i), "y ~ x", seed=i) for i in range(150)]
    widths = np.ravel([(one := fit.confidence_interval(0.95, "x")).high - one.low for fit in found])
    assert found[0].method == method
    assert abs(widths.mean() - row.width) < 3.5 * np.hypot(
        row.width_stderr, widths.std() / 150**0.5
    )


def test_profile_intervals_of_the_likelihood_cover():
    process = Equation(AR(0.3), AR(0.3))
    options = {"parameters": 1, "width": False, "replications": 1000}
    row = jaxel.coverage(PBEL(b=0.05), process, 400, **options).iloc[0]
    assert abs(row.coverage - 0.95) < 3.3 * row.stderr and not row.failures


def test_units_change_nothing():
    frame = frame_of(Equation(AR(0.5), AR(0.5), scale=lambda x: 1 + jnp.abs(x[:, 0])))
    moved = pd.DataFrame({"y": 1e6 * frame.y + 1e9, "x": 1e-4 * frame.x + 2000})
    plain, other = (jaxel.fit(x, "y ~ x").confidence_interval(0.95, "x") for x in (frame, moved))
    np.testing.assert_allclose(
        [other.low, other.high], 1e10 * np.array([plain.low, plain.high]), 1e-5
    )


@pytest.mark.parametrize(
    ("process", "words"),
    [
        (Equation(AR(0.0), lags=0.5), "effect of past errors on x"),
        (Equation(Seasonal(0.6, 12), AR(0.5)), "seasonal lag of 12; regressors held fixed"),
        (Equation(AR(0.0), AR(0.0), scale=lambda x: x[:, 0]), "scale that follows the regressors"),
    ],
)
def test_the_summary_says_what_was_resampled(process, words):
    assert words in jaxel.fit(frame_of(process), "y ~ x").summary().facts["Resampled"]


@pytest.mark.parametrize(
    ("process", "words"),
    [
        (Equation(AR(0.0), Event(50, 54)), r"too few periods lie behind 'x' \(about 4\)"),
        (Equation(AR(0.999), AR(0.0)), "too near 1 for n = 200"),
        (Equation(AR(0.0), lags=0.999), "too near 1 for n = 200"),
    ],
)
def test_a_sample_that_no_test_suits_draws_a_warning(process, words):
    with pytest.warns(JaxelWarning, match=words):
        jaxel.fit(frame_of(process), "y ~ x")


def test_conservative_has_the_critical_value_of_its_slowest_autoregression(rng):
    rho = np.exp(-5 / N)
    root = np.linalg.cholesky(linalg.toeplitz(rho ** np.arange(N)))
    cosines = fft.dct(rng.normal(size=(40_000, N)) @ root.T, norm="ortho")
    statistics = cosines[:, 0] ** 2 / np.mean(cosines[:, 1:5] ** 2, axis=1)
    fit = jaxel.fit(AR(0.0).sample(N), calibration="conservative", draws=3999)
    assert fit.method == EWC(4)
    beyond = np.mean(statistics > fit.confidence_interval().critical_value[0])
    assert abs(beyond - 0.05) < 3.3 * (0.0475 * (1 / 4000 + 1 / 40_000)) ** 0.5


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", [name for name in designs.SLOW if "0.3" not in name])
def test_conservative_covers_under_a_slow_component(name):
    process, n, _, truth, _ = designs.SLOW[name]
    options = {"truth": truth, "parameters": process.k - 1, "width": False, "draws": 99}
    method = EWC(3 + process.k)
    row = jaxel.coverage(method, process, n, 0.95, "conservative", **options, replications=2000)
    assert row.coverage[0] > 0.95 - 3.3 * row.stderr[0] and not row.failures[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")
@pytest.mark.parametrize("name", ["Poisson, short event", "four weak instruments"])
def test_the_level_beyond_least_squares(name):
    process, n, model, truth, _ = designs.MODELS[name]
    fits = (short_memory(process.sample(n, i), model, draws=99, seed=i) for i in range(400))
    assert_level([fit.test({1: np.ravel(truth)[-1]}).pvalue for fit in fits])


def test_weak_instruments_draw_a_warning_and_an_unbounded_set():
    e, v, z = AR(0.3, 3).sample(N).T
    z -= np.polyval(np.polyfit(e + v, z, 1), e + v) * 0.9  # all but irrelevant in this sample
    with pytest.warns(JaxelWarning) as caught:
        fit = jaxel.fit((e, e + v, z), models.IV(intercept=False))
        interval = fit.confidence_interval()
    assert "weak instruments for 'x'" in str(caught[0].message)
    assert (interval.low[0], interval.high[0]) == (-np.inf, np.inf)


def test_check_shows_what_fails_on_data_like_these():
    with pytest.warns(JaxelWarning, match="too few periods"):
        fit = short_memory(frame_of(Equation(AR(0.5), Event(117, 124))), "y ~ x")
    table = fit.check("x", replications=400)
    assert abs(table["size"][0] - 0.05) < 3.3 * table.size_stderr[0]
    assert (table["size"][1:] > 0.3).all() and not table.failures.any()
    jaxel.plots.size_power(table).draw_without_rendering()


@pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")
@pytest.mark.parametrize(("name", "value"), [("AIRFLOW", 0.2651), ("WATERTEMP", 0.3)])
def test_a_profile_is_as_low_as_a_global_search_finds(name, value):
    data = sm.datasets.stackloss.load_pandas().data
    formula, method = "STACKLOSS ~ AIRFLOW + WATERTEMP + ACIDCONC", BEL(block_size=4)
    fit, j = jaxel.fit(data, formula, method=method, calibration="chi2"), list(data).index(name)
    x = np.column_stack([np.ones(21), data.iloc[:, 1:] - data.iloc[:, 1:].mean()])

    def statistics(others):
        residuals = data.STACKLOSS.to_numpy() - np.insert(others, j, value, axis=0).T @ x.T
        return np.minimum(jaxel.statistic(method, residuals[:, :, None] * x[None]).value, 1e3)

    box = np.delete([(12, 22), (-1, 2), (-1, 4), (-1, 1)], j, axis=0)
    options = {"vectorized": True, "updating": "deferred", "polish": False, "popsize": 170}
    peer = optimize.differential_evolution(statistics, box, rng=0, maxiter=80, **options)
    assert fit.test({name: value}).statistic <= peer.fun * (1 + 1e-6) < 1e3


@pytest.mark.slow
@pytest.mark.parametrize("strength", [1.0, 0.05])
def test_the_level_with_instruments(strength):
    def draw(key, n):
        e, v, z = AR(0.5, 3).sample(n, key).T
        return jnp.column_stack([e, strength * z + e + v, z])

    options = {"model": models.IV(), "truth": 0, "parameters": 1, "width": False, "draws": 39}
    with warnings.catch_warnings(action="ignore", category=JaxelWarning):
        table = jaxel.coverage(
            PBEL(block_size=21), Custom(draw), N, 0.95, "short-memory", replications=2000, **options
        )
    oracles.assert_covers(table.iloc[0])
    assert table.coverage[0] <= 0.97
