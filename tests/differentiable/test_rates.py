"""Smoothed coverage, critical values and power of a user's statistic."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxel
from jaxel import CustomStatistic, differentiable
from jaxel.differentiable import _rates

pytestmark = pytest.mark.usefixtures("x64")
COUNT = 20_000
KEY = jax.random.key(0)
FIRST = CustomStatistic(lambda x: x[0, 0])
LOWEST = CustomStatistic(lambda x: x[0, 0], tail="lower")


def evenly(law):
    """Samples of one value, at the law's own quantiles, so that only the smoothing is in error."""
    return law.ppf((np.arange(COUNT) + 0.5) / COUNT)[:, None, None]


@pytest.mark.parametrize("tested", [FIRST, LOWEST], ids=["upper", "lower"])
def test_the_bias_is_small_at_any_level_sign_and_units(tested):
    laws = [stats.norm(-1e6), stats.norm(0, 1e-9), stats.chi2(1), stats.cauchy(), stats.uniform()]
    for level in (0.9, 0.995):

        @jax.jit
        def both(samples, level=level):
            critical = differentiable.critical_value(tested, samples, level)
            return critical, differentiable.coverage(tested, samples, critical)

        for law in laws:
            critical, covered = map(float, both(evenly(law)))
            size = law.sf(critical) if tested is FIRST else law.cdf(critical)
            assert size == pytest.approx(1 - level, rel=0.01)
            assert covered == pytest.approx(level, abs=1e-8)


def test_power_and_its_slopes_are_those_of_the_z_test():
    null = evenly(stats.norm)

    def power(shift, scale):
        tests = CustomStatistic(
            lambda x, n: {"high": scale * x[n - 1, 0], "low": -scale * x[0, 0]},
            tail={"high": "upper", "low": "lower"},
        )
        found = differentiable.power(tests, null, null + shift)
        return found, found

    slopes, found = jax.jit(jax.jacrev(power, (0, 1), has_aux=True))(2.0, 300.0)
    z = 2 - stats.norm.ppf(0.95)
    for name in ("high", "low"):
        assert float(found[name]) == pytest.approx(stats.norm.cdf(z), rel=2e-3)
        assert float(slopes[name][0]) == pytest.approx(stats.norm.pdf(z), rel=2e-3)
        assert abs(slopes[name][1]) < 1e-12


def test_infinities_atoms_and_failures():
    @jax.jit
    def read(values, at):
        def both(shift):
            samples = (values + shift)[:, None]
            found = differentiable.critical_value(FIRST, samples, 0.9)
            return jnp.stack([found, differentiable.coverage(FIRST, samples, at)])

        return both(0.0), jax.jacrev(both)(0.0)

    steps = np.arange(100.0)
    found, slopes = read(np.where(steps < 85, steps, np.inf), 1e9)
    assert (found.tolist(), slopes.tolist()) == ([np.inf, pytest.approx(0.85)], [0, 0])
    found, slopes = read(np.where(steps < 95, steps, np.inf), -1.0)
    assert found.tolist() == [pytest.approx(89.5, abs=0.2), 0]
    assert slopes.tolist() == [pytest.approx(1), 0]
    assert read(steps // 40, 1.0)[0].tolist() == [2, pytest.approx(0.8)]
    assert read(0 * steps, 0.0)[0].tolist() == [0, 1]
    assert np.isnan(read(np.where(steps == 3, np.nan, steps), 50.0)[0]).all()


def test_a_function_may_ask_for_a_key_and_take_a_dict():
    noisy = CustomStatistic(lambda x, key: x["mean"] + jax.random.normal(key))
    samples = {"mean": np.full(COUNT, 2.0)}
    covered = jax.jit(lambda key: differentiable.coverage(noisy, samples, 3.0, key=key))
    expected = stats.norm.cdf(1)
    stderr = (expected * (1 - expected) / COUNT) ** 0.5
    assert abs(covered(jax.random.key(0)) - expected) < 4 * stderr
    with pytest.raises(TypeError, match="asks for a key"):
        differentiable.coverage(noisy, samples, 3.0)


def test_samples_may_be_drawn_by_a_function(monkeypatch):
    monkeypatch.setattr(_rates, "_AT_ONCE", 100)
    monkeypatch.setattr(_rates, "_IN_A_PIECE", 800)
    options = {"key": jax.random.PRNGKey(0), "replications": COUNT}
    jittered = CustomStatistic(lambda x, key: x[0, 0] + jax.random.normal(key))

    def critical(rho):
        draw = partial(jaxel.processes.AR(rho).sample, 2)
        size = differentiable.power(FIRST, draw, draw, **options)
        return differentiable.critical_value(jittered, draw, **options), size

    (value, size), slope = jax.jit(jax.value_and_grad(critical, has_aux=True))(0.6)
    spread = (1 + 1 / 0.64) ** 0.5  # if the statistic's key is independent of the sample
    z = stats.norm.ppf(0.95)
    assert abs(value / spread - z) < 4 * (0.05 * 0.95 / COUNT) ** 0.5 / stats.norm.pdf(z)
    # The slope is a mean over the 2% of samples in the window, of x × 0.6 / 0.64.
    assert abs(slope - z * 0.6 / 0.64**2 / spread) < 4 / (0.015 * COUNT) ** 0.5
    assert float(size) == pytest.approx(0.05)
    with pytest.raises(TypeError, match="give a key"):
        differentiable.coverage(FIRST, jax.random.normal, 1.0)


@pytest.mark.parametrize(
    ("samples", "critical", "message"),
    [
        (jaxel.processes.AR(0.5), 1.0, "function of a key alone"),
        (lambda key, n: jax.random.normal(key, (n,)), 1.0, "function of a key alone"),
        (lambda key: jnp.ones(3), 1.0, "does not use its key"),
        (jax.random.normal, 1.0, "must have shape"),
        (partial(jax.random.normal, shape=3), np.ones(1000), "critical must be one number"),
    ],
)
def test_bad_arguments(samples, critical, message):
    with warnings.catch_warnings(action="error"), pytest.raises(Exception, match=message):
        differentiable.coverage(FIRST, samples, critical, key=jax.random.key(0))


def test_one_sample_is_not_taken_for_a_batch():
    with pytest.raises(ValueError, match=r"shape \(samples, n, k\)"):
        differentiable.coverage(jaxel.EL(), np.ones((50, 20)), 1.0)


@pytest.mark.parametrize("unused", [{"replications": 5}, {"key": jax.random.key(0)}])
def test_no_argument_is_ignored_in_silence(unused):
    with pytest.warns(jaxel.JaxelWarning, match="is not used"):
        jax.eval_shape(lambda: differentiable.coverage(FIRST, np.ones((5, 1)), 1.0, **unused))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, scale: scale * x[0, 1], "out of bounds"),
        (lambda x, scale: scale * x[0, 0] + np.random.rand(), "Draw with jax.random"),  # noqa: NPY002
        (lambda x, scale: scale * x[:, 0], "must return one number"),
        (lambda x, scale: scale * np.median(x), "write it with jax.numpy"),
    ],
)
def test_code_that_tracing_would_change_is_refused(function, message):
    def covered(scale):
        tested = CustomStatistic(lambda x: function(x, scale))
        return differentiable.coverage(tested, np.ones((5, 3, 1)), 1.0)

    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        jax.make_jaxpr(jax.grad(covered))(1.0)


@pytest.mark.parametrize("tested", [FIRST, jaxel.PBEL(b=0.2)], ids=["custom", "method"])
@pytest.mark.slow_after_first
def test_many_samples_are_taken_in_pieces_with_the_same_result(tested, rng, monkeypatch):
    samples = rng.normal(size=(210, 20, 1))

    def found():
        return jax.jit(jax.value_and_grad(lambda x: differentiable.coverage(tested, x, 1.0)))(
            samples
        )

    whole = found()
    monkeypatch.setattr(_rates, "_AT_ONCE", 100)
    monkeypatch.setattr(_rates, "_IN_A_PIECE", 800)
    for piecewise, expected in zip(found(), whole, strict=True):
        np.testing.assert_allclose(piecewise, expected, rtol=1e-8, atol=1e-14)


def test_several_critical_values_are_not_averaged(rng):
    samples = rng.normal(size=(60, 20, 1))
    with pytest.raises(ValueError, match="one for each sample"):
        differentiable.coverage(jaxel.EL(), samples, [[2.7], [6.6]])
    each = np.where(np.arange(60) < 15, np.inf, 0.0)[:, None]
    assert differentiable.coverage(jaxel.EL(), samples, each) == pytest.approx(0.25)


@pytest.mark.parametrize("tested", [jaxel.EL(), FIRST])
def test_a_level_beyond_the_samples_gives_nan(tested, rng):
    samples = rng.normal(size=(60, 20, 1))
    assert np.isfinite(differentiable.critical_value(tested, samples, 0.95))
    with pytest.warns(jaxel.JaxelWarning, match="too few of 60"):
        assert np.isnan(differentiable.power(tested, samples, samples, 0.99))


def test_the_slope_in_b_counts_the_samples_that_leave_the_hull(rng):
    samples = rng.normal(size=(1500, 30, 2))

    def covered(b):
        return differentiable.coverage(jaxel.BEL(b=b), samples, 12.0, smoothing=0.02)

    def accepted(size):
        values = jaxel.statistic(jaxel.BEL(block_size=size), samples).value
        return special.expit(np.log(12 / np.minimum(values, 1e300)) / 0.02).mean()

    value, slope = jax.jit(jax.value_and_grad(covered))(7 / 30)
    assert float(value) == pytest.approx(accepted(7))
    assert float(slope) == pytest.approx((accepted(8) - accepted(6)) * 15)


def test_with_a_traced_b_a_statistic_has_its_slopes_or_nan():
    def statistic(mean, b):
        return jaxel.statistic(jaxel.BEL(b=b), jnp.sin(jnp.arange(20.0) / 2) - mean).value

    def plain(mean):
        return jaxel.statistic(jaxel.BEL(b=0.2), np.sin(np.arange(20.0) / 2) - mean).value

    slopes = jax.jit(jax.grad(statistic, (0, 1)))
    by_mean, by_b = slopes(0.3, 0.2)
    assert float(by_mean) == pytest.approx((plain(0.3001) - plain(0.2999)) / 0.0002, rel=1e-5)
    assert np.isfinite(by_b)
    by_mean, by_b = slopes(0.8, 0.2)  # inside the hull of blocks of 4, and outside that of 6
    assert float(by_mean) == pytest.approx((plain(0.80001) - plain(0.79999)) / 2e-5, rel=1e-5)
    assert np.isnan(by_b)


def test_a_moving_index_out_of_bounds_is_refused(rng):
    lagged = CustomStatistic(lambda x: (x[jnp.arange(5) + 1] * x).sum())
    for samples in (rng.normal(size=(9, 5)), partial(jax.random.normal, shape=5)):
        with pytest.raises(ValueError, match="out of bounds"):
            differentiable.coverage(lagged, samples, 1.0, key=KEY if callable(samples) else None)
