import warnings

import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import jaxel
from jaxel import BEL, EBEL, EL, PBEL, PEBEL, JaxelWarning, SelfNormalized, models
from jaxel._estimation import profile
from jaxel.processes import AR

OWEN = {"method": EL(), "calibration": "chi2"}
N = 200  # one length throughout, so that compiled code is shared
hull_warning_ignored = pytest.mark.filterwarnings("ignore:.*convex hull caps")


def ends(fit, *arguments):
    interval = fit.confidence_interval(*arguments)
    return np.column_stack([interval.low, interval.high])


def instrumented(n, seed, strength=1.0, instruments=1, leak=0.0):
    e, v, *z = AR(0.3, 2 + instruments).sample(n, seed).T
    x = strength * sum(z) + e + v
    return 2 * x + e + leak * z[-1], x, np.column_stack(z)


@pytest.mark.filterwarnings("ignore:.*non-stationary")
def test_the_mean_matches_statsmodels_on_star98():
    series = sm.datasets.star98.load_pandas().data["LOWINC"]
    fit, peer = jaxel.fit(series, **OWEN), sm.emplike.DescStat(series.to_numpy())
    test = fit.test(40)
    np.testing.assert_allclose([test.statistic, test.pvalue], peer.test_mean(40), rtol=1e-6)
    np.testing.assert_allclose(ends(fit)[0], peer.ci_mean(), rtol=1e-6)
    np.testing.assert_allclose(
        fit.probabilities(40), peer.test_mean(40, return_weights=True)[2], rtol=1e-6
    )
    assert fit.names == ("LOWINC",)


def test_regression_matches_statsmodels_on_stackloss():
    data = sm.datasets.stackloss.load_pandas().data
    fit = jaxel.fit(data, "STACKLOSS ~ AIRFLOW + WATERTEMP + ACIDCONC", **OWEN)
    peer = sm.OLS(data.iloc[:, 0].to_numpy(), sm.add_constant(data.iloc[:, 1:].to_numpy())).fit()
    np.testing.assert_allclose(fit.estimate, peer.params, rtol=1e-10)
    with warnings.catch_warnings(action="ignore"):
        expected = [peer.el_test(np.zeros(1), np.array([j]))[0] for j in range(4)]
        np.testing.assert_allclose(ends(fit)[3], peer.conf_int_el(3), rtol=1e-6)
    np.testing.assert_allclose(fit.summary().table.statistic, expected, rtol=1e-6)


def test_a_series_far_from_zero_gives_the_shifted_interval():
    series = (AR(0.3).sample(N) + 1e9) - 1e9
    np.testing.assert_allclose(
        ends(jaxel.fit(series + 1e9)) - 1e9, ends(jaxel.fit(series)), atol=np.spacing(1e9)
    )


@hull_warning_ignored
@pytest.mark.parametrize(
    "method", [BEL(b=0.1), PBEL(b=0.1, c=0.2), PEBEL(c=0.1), SelfNormalized()], ids=str
)
def test_at_each_end_the_profile_equals_the_critical_value(method):
    y, x = AR(0.3, 2).sample(N).T
    design = np.column_stack([np.ones(N), x])
    fit = jaxel.fit((y, x), models.Regression(), method=method, calibration="fixed-b")
    critical = jaxel.critical_value(method, 1).value
    psi = oracles.normalizer(design * (y - design @ fit.estimate)[:, None])
    options = {} if isinstance(method, BEL) else {"normalizer": psi}

    def statistic(intercept, slope):
        return jaxel.statistic(
            method, design * (y - intercept - slope * x)[:, None], **options
        ).value

    for slope in ends(fit)[1]:
        around = fit.estimate[0] + np.array([0, 0.01])
        least = optimize.minimize_scalar(statistic, around, args=(slope,), tol=1e-10).fun
        assert least == pytest.approx(critical, rel=1e-6)
        assert fit.test({"x": slope}).pvalue == pytest.approx(0.05, rel=1e-5)


@pytest.mark.parametrize("method", [EBEL(), EBEL("linear"), PEBEL(c=1)], ids=str)
def test_profiling_a_drift_just_drops_its_coordinate(method):
    # This is why the expansive methods need no law of their own for a profile.
    x = AR(0.0, 2).sample(N)
    x[:4] = [[9, 0], [-18, 9], [0, -18], [9, 9]]
    least = optimize.minimize_scalar(
        lambda d: jaxel.statistic(method, x - [0, d]).value, [0, 0.01], tol=1e-10
    )
    assert least.fun == pytest.approx(jaxel.statistic(method, x[:, 0]).value, rel=1e-7)


def test_a_moment_function_gives_the_built_in_model_in_other_coordinates():
    series = AR(0.3).sample(N) + 5
    model = models.Moments(lambda z, theta: z - jnp.exp(theta), start=0.0)
    plain = jaxel.fit(series)
    logged = jaxel.fit(series, model, method=plain.method)
    np.testing.assert_allclose(np.exp(ends(logged)), ends(plain), rtol=1e-8)


def test_an_over_identified_model_follows_the_papers_remark():
    y, x, z = instrumented(N, 0, instruments=2)
    method, weight = PBEL(b=0.1, c=0.2), np.linalg.inv(z.T @ z)
    fit = jaxel.fit(
        {"y": y, "x": x, "a": z[:, 0], "b": z[:, 1]},
        "y ~ x - 1 | a + b - 1",
        method=method,
        calibration="fixed-b",
    )
    combined = z @ weight @ z.T @ x
    assert fit.estimate[0] == pytest.approx(combined @ y / (combined @ x))
    psi = oracles.normalizer((combined * (y - fit.estimate * x))[:, None])
    expected = jaxel.statistic(method, combined * (y - 2 * x), normalizer=psi).value
    assert (fit.test(2).statistic, fit.test(2).dimension) == (pytest.approx(expected, rel=1e-7), 1)
    least = optimize.minimize_scalar(
        lambda t: jaxel.statistic(BEL(b=0.1), z * (y - t * x)[:, None]).value, [2, 2.01]
    )
    test = fit.overidentification_test()
    assert test.statistic == pytest.approx(least.fun, rel=1e-6)
    assert test.pvalue == pytest.approx(jaxel.pvalue(BEL(b=0.1), least.fun).value, rel=1e-5)


def test_a_rejected_model_gives_an_empty_set():
    data = instrumented(N, 0, instruments=2, leak=3)
    fit = jaxel.fit(data, models.IV(intercept=False), method=BEL(b=0.02), calibration="chi2")
    with pytest.warns(JaxelWarning, match="empty"):
        interval = fit.confidence_interval()
    assert interval.status == ("empty",) and np.isnan(interval.low[0])


def test_a_weak_instrument_gives_two_rays():
    y, x, z = instrumented(N, 0, strength=0)
    y = y + z[:, 0]
    with pytest.warns(JaxelWarning, match="weak instr"), pytest.warns(match="2 pieces"):
        interval = jaxel.fit((y, x, z), models.IV(intercept=False), **OWEN).confidence_interval()
    (((far_low, left), (right, far_high)),) = interval.pieces
    assert (far_low, far_high) == (-np.inf, np.inf)
    for end in (left, right):
        assert 2 * N * oracles.owen(z * (y - end * x)[:, None]) == pytest.approx(
            stats.chi2.ppf(0.95, 1), rel=1e-6
        )


def test_a_failed_optimiser_is_never_an_endpoint(monkeypatch):
    fit = jaxel.fit(
        AR(0.3, 2).sample(N), models.Regression(), method=BEL(b=0.1), calibration="chi2"
    )
    minimum = profile.minimum_from

    def failing(*arguments):
        end = minimum(*arguments)
        return end._replace(success=end.success & False)

    monkeypatch.setattr(profile, "minimum_from", failing)
    with pytest.warns(JaxelWarning, match="optimiser failed"):
        interval = fit.confidence_interval()
    assert interval.status == ("failed", "failed") and np.isnan([interval.low, interval.high]).all()


def test_an_end_at_the_edge_of_the_parameter_space_is_flagged():
    series = AR(0.3).sample(N)
    model = models.Moments(lambda z, theta: z - jnp.sqrt(theta), start=0.01)
    with pytest.warns(JaxelWarning, match="jumps"):
        found = ends(jaxel.fit(series - series.mean() + 0.05, model, **OWEN))
    assert found[0, 0] == pytest.approx(0, abs=1e-9)


def test_the_hull_warning_names_the_penalised_method():
    with pytest.warns(JaxelWarning, match="use the penalised method PBEL"):
        jaxel.fit(AR(0.5, 2).sample(N), method=BEL(b=0.3), calibration="chi2")


@pytest.mark.parametrize(
    "shape", [np.cumsum, lambda x: x + np.arange(N) / 50, lambda x: x + 2 * (np.arange(N) > N / 2)]
)
def test_a_series_that_is_not_stationary_draws_a_warning(rng, shape):
    with pytest.warns(JaxelWarning, match="non-stationary"):
        jaxel.fit(shape(rng.normal(size=N)))


def test_a_fit_repeats_and_a_second_of_the_same_shape_compiles_nothing(compilations):
    series = AR(0.3).sample(N)
    first = ends(jaxel.fit(series))
    compilations.clear()
    np.testing.assert_array_equal(ends(jaxel.fit(series)), first)
    jaxel.fit(2 * series[::-1], method=PBEL(b=0.2, c=3)).summary(0.9)
    assert not compilations
    one, other = (ends(jaxel.fit(series, calibration="short-memory", seed=i)) for i in (0, 1))
    assert not np.array_equal(one, other)


def test_the_default_method_follows_the_model_and_the_calibration():
    data, model = AR(0.3, 2).sample(N), models.Regression()
    assert jaxel.fit(data).method == PBEL(block_size=14, c=0.5)
    default, sieve = jaxel.fit(data, model), jaxel.fit(data, model, calibration="sieve")
    assert (default.method, sieve.method) == (jaxel.EWC(factor=0.7), PBEL(block_size=21, c=0.5))
    np.testing.assert_array_equal(default.probabilities(), sieve.probabilities())


def test_auto_takes_longer_blocks_for_more_persistence_and_the_best_c():
    weak, strong = (
        jaxel.fit(AR(rho).sample(N), method=PBEL(b="auto", c="auto")) for rho in (0.1, 0.8)
    )
    assert weak.method.b < strong.method.b
    gaps = abs(strong.tuning.set_index("c").coverage - 0.95)
    assert gaps[strong.method.c] == pytest.approx(gaps.min())


def test_the_sieve_recovers_a_var_and_commutes_with_linear_maps(x64):
    import jax

    from jaxel._calibration.sieve import fit_sieve
    from jaxel._numerics import Series

    lags, mixing, n = np.array([[0.7, 0.3], [-0.2, 0.1]]), np.array([[2.0, 1.0], [0.0, 0.01]]), 5000
    series = jaxel.processes.VAR(lags).sample(n).T
    fitted = jax.jit(lambda x: fit_sieve(Series(x), jax.random.key(0)).coefficients.mean(0))
    found = np.asarray(fitted(series))
    np.testing.assert_allclose(found[0], lags, atol=4 / np.sqrt(n))
    np.testing.assert_allclose(
        np.linalg.inv(mixing) @ np.asarray(fitted(mixing @ series)) @ mixing, found, atol=1e-7
    )


def test_summary_and_plots_keep_a_users_names_as_text():
    frame = pd.DataFrame(AR(0.3, 2).sample(N), columns=["<b>$\\oops$</b>", "rate"])
    fit = jaxel.fit(frame)
    summary = fit.summary()
    assert all(word in str(summary) for word in ["rate = 0", "PBEL", "auto", "Block size:  14"])
    assert "<b>$" not in summary._repr_html_() and "&lt;b&gt;" in summary._repr_html_()
    for figure in (fit.plot(), fit.confidence_region().plot()):
        figure.draw_without_rendering()


def test_missing_values():
    series = AR(0.3).sample(N)[:, 0]
    padded = np.concatenate([[np.nan], series, [np.nan]])
    with pytest.raises(ValueError, match="NaN"):
        jaxel.fit(padded)
    with pytest.warns(JaxelWarning, match="trimmed 1"):
        assert jaxel.fit(padded, missing="trim").estimate == pytest.approx(series.mean())
    with pytest.raises(ValueError, match=r"gap.*row 50"):
        jaxel.fit(np.insert(padded, 50, np.nan), missing="trim")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: jaxel.fit(np.ones(N)), "degenerate"),
        (lambda x: jaxel.fit(np.column_stack([x, 2 * x])), "degenerate"),
        (lambda x: jaxel.fit((3 * x + 1, x), models.Regression()), "degenerate"),
        (lambda x: jaxel.fit(x, method=EBEL(), calibration="chi2"), "no χ² limit"),
        (lambda x: jaxel.fit(x).confidence_interval(95), "write 0.95"),
        (lambda x: jaxel.fit(x).confidence_interval(0.9999), "raise draws"),
        (lambda x: jaxel.fit(x).test([0, 1]), "a value for each"),
        (lambda x: jaxel.fit(x).overidentification_test(), "nothing to test"),
        (lambda x: jaxel.fit(pd.DataFrame({"y": x}), "y ~ w"), "columns are: y"),
        (
            lambda x: jaxel.fit(x, models.Moments(lambda z, t: z**2 + t**2 + 1, 1.0)),
            "without converging",
        ),
        (lambda x: jaxel.fit(x[:1]), "too few"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(AR(0.3).sample(N)[:, 0])


@pytest.mark.slow
@hull_warning_ignored
@pytest.mark.parametrize(
    "method",
    [EL(), BEL(b=0.1), PBEL(b=0.1, c=0.2), EBEL(), PEBEL(c=0.1), SelfNormalized()],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*non-stationary")
def test_profile_and_over_identification_tests_hold_their_level(rng, method):
    count, n, pvalues = 1000, 2000, []
    for _ in range(count):
        e, v, *z = rng.normal(size=(4, n))
        x = z[0] + z[1] + e + v
        regression = jaxel.fit(
            (1 + e, v), models.Regression(), method=method, calibration="fixed-b"
        )
        iv = jaxel.fit(
            (2 * x + e, x, np.column_stack(z)), models.IV(), method=method, calibration="fixed-b"
        )
        tests = [regression.test({"x": 0}), iv.test({"x": 2})]
        tests += [] if isinstance(method, SelfNormalized) else [iv.overidentification_test()]
        pvalues.append([test.pvalue for test in tests])
    sizes = np.mean(np.array(pvalues) <= 0.05, axis=0)
    print(method, sizes)
    assert not np.isnan(pvalues).any()
    expected = np.full(len(sizes), 0.05)
    if isinstance(method, EBEL):
        # Its hull misses the origin 2.5% of the time at this n, and 12% in two dimensions, so it
        # cannot have the limit's size. It has that of n plain normals in the reduced dimension.
        dimensions = [test.dimension for test in tests]
        criticals = [jaxel.critical_value(method, k).value for k in dimensions]
        expected = np.array(
            [
                jaxel.pvalue(method, u, k, grid=n, replications=10_000).value
                for u, k in zip(criticals, dimensions, strict=True)
            ]
        )
    np.testing.assert_array_less(
        np.abs(sizes - expected), 3.3 * np.sqrt(expected * (1 - expected) / count)
    )
