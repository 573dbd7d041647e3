"""The default allows for a slow component, at the price that the manual states."""

import warnings
from importlib import resources

import designs
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import fft, optimize, special, stats

import jaxel
from jaxel import EWC, PBEL, models
from jaxel.processes import AR, MA, Custom, Fractional, Trend

N = 200
LONG = Fractional(0.3)
BOTH = ["auto", "short-memory"]
MEAN, SLOPE = PBEL(block_size=14), EWC(factor=0.7)


def beside(*processes):
    def draw(key, n):
        keys = jax.random.split(key, len(processes))
        return jnp.hstack([one.sample(n, key) for one, key in zip(processes, keys, strict=True)])

    return Custom(draw)


def width(data, model=None, level=0.95, **options):
    with warnings.catch_warnings(action="ignore", category=jaxel.JaxelWarning):
        interval = jaxel.fit(data, model, **options).confidence_interval(level)
    return interval.high - interval.low


def mixture_half_width(series, cosines, level):
    """From the shipped prior, with SciPy's transform and Student's own law."""
    with np.load(resources.files("jaxel._calibration") / "slow_prior.npz") as prior:
        row = prior["cosines"].tolist().index(cosines)
        variances, log_prior = prior["variances"][row, :, : cosines + 1], prior["log_priors"][row]
    squares = fft.dct(series, norm="ortho")[1 : cosines + 1] ** 2
    scales = np.mean(squares / variances[:, 1:], axis=1)
    densities = stats.norm.logpdf(squares**0.5, scale=np.sqrt(scales[:, None] * variances[:, 1:]))
    weights = special.softmax(log_prior + densities.sum(axis=1))
    errors = np.sqrt(scales * variances[:, 0] / len(series))
    return optimize.brentq(
        lambda x: weights @ (2 * stats.t.sf(x / errors, cosines)) - (1 - level), 0, 100
    )


@pytest.mark.parametrize(("n", "cosines"), [(200, 96), (180, 64), (5000, 96)])
def test_the_interval_is_that_of_the_mixture_of_spectra(n, cosines):
    series = AR(0.0).sample(n)[:, 0] + np.cos(np.linspace(0, 9, n)) * 6 / n**0.5
    for level in (0.9, 0.95, 0.99):
        expected = 2 * mixture_half_width(series, cosines, level)
        # With 999 draws these levels are knots; the distances between which it looks are 14% apart.
        found = width(series, method=EWC(40), level=level, draws=999)
        assert found == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("model", [None, models.Regression(), models.IV(), models.Quantile(0.75)])
def test_an_interval_is_never_shorter_than_under_short_memory(model):
    e, v, z = AR(0.3, 3).sample(N).T
    data = {models.Regression(): (e, z), models.IV(): (e, z + v, z)}.get(model, e)
    for level in (0.6, 0.95):
        auto, short = (width(data, model, level, calibration=name) for name in BOTH)
        assert (auto >= short * (1 - 1e-9)).all()


def test_a_test_rejects_just_outside_the_interval():
    fit = jaxel.fit(LONG.sample(N))
    reach = fit.confidence_interval().high - fit.estimate
    inside, outside = (fit.test(fit.estimate + share * reach).pvalue for share in (0.99, 1.01))
    assert outside <= 0.05 < inside


def under_a_dip(key, n):
    return beside(MA(-0.7), LONG).sample(n, key) @ jnp.array([1, 0.5])


CASES = {
    "a mean": (MEAN, LONG, {}),
    "under a dip": (MEAN, Custom(under_a_dip), {}),
    "one side": (MEAN, LONG, {"alternative": "greater"}),
    "two means": (MEAN, beside(LONG, AR(0.0)), {}),
    "a median": (MEAN, LONG, {"model": models.Quantile(0.5)}),
    "a trend": (SLOPE, beside(LONG, Trend()), {"model": models.Regression(), "parameters": 1}),
    "a whole regression": (SLOPE, beside(LONG, AR(0.0)), {"model": models.Regression()}),
    "one's own moments": (
        PBEL(block_size=21),
        LONG,
        {"model": models.Moments(lambda x, theta: jnp.tanh(x - theta[0]), [0.0])},
    ),
    "a logit": (
        SLOPE,
        Custom(lambda key, n: jnp.hstack([LONG.sample(n, key) > 0, Trend().sample(n, key)])),
        {"model": models.GLM("binomial"), "parameters": 1},
    ),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", CASES)
def test_the_size_under_long_memory(name):
    method, process, options = CASES[name]
    options = options | {"truth": 0.0, "width": False, "draws": 39, "replications": 2000}
    row = jaxel.coverage(method, process, N, calibration="auto", **options).iloc[0]
    assert row.coverage > 0.9 - 3 * row.stderr and not row.failures


@pytest.mark.slow
def test_the_price():
    options = {"draws": 199, "replications": 1000}
    table = jaxel.coverage(MEAN, [AR(0.0), AR(0.5)], N, calibration="auto", **options)
    limits = 2 * 1.96 / N**0.5 * np.array([1.35, 1.65 / (1 - 0.5)])
    assert (table.width_median < limits + 3 * table.width_median_stderr).all()

    process = designs.SLOW["none: a slope on white noise"].process
    auto, short = jaxel.coverage(
        SLOPE, process, N, 0.95, BOTH, parameters=1, **options
    ).itertuples()
    assert auto.width_median < 1.05 * short.width_median + 3 * auto.width_median_stderr


def test_white_noise_with_a_small_mean_draws_no_warning(rng):
    warned = 0
    for series in rng.normal(0.15, size=(100, N)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            jaxel.fit(series).test(0)
        warned += bool(caught)
    assert warned <= stats.binom.isf(0.001, 100, 0.02)


def test_the_summary_says_which_is_in_use():
    auto, short = (jaxel.fit(AR(0.0).sample(N), calibration=x).summary().facts for x in BOTH)
    assert "may be long" in auto["Memory"] and "taken to be short" in short["Memory"]


def test_a_checkpoint_keeps_the_two_apart(tmp_path):
    options = {"truth": 0.0, "width": False, "draws": 39, "replications": 200}
    short, auto = (
        jaxel.coverage(MEAN, LONG, N, calibration=name, checkpoint=tmp_path, **options).coverage[0]
        for name in reversed(BOTH)
    )
    assert short < 0.8 < auto


def test_padding_changes_no_critical_value(monkeypatch):
    data = beside(LONG, AR(0.8)).sample(150)
    found = []
    for capacity in (150, 256):
        monkeypatch.setattr("jaxel._fit.sample.capacity_for", lambda n, size=capacity: size)
        fit = jaxel.fit(data, models.Regression())
        joint = fit.confidence_region().critical_value
        found.append([*fit.confidence_interval().critical_value, joint])
    np.testing.assert_allclose(*found, rtol=1e-6)
