"""A study gives the right number, or none: failures, too few draws, scales and labels."""

import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxel
from jaxel import CustomStatistic
from jaxel.processes import AR, Fractional, Integrated, grid

pytestmark = pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")
NORMAL = AR(0.0)
FIRST = CustomStatistic(lambda x: x[0, 0])


def around(mean):
    return lambda key, n: mean + jax.random.normal(key, (n,))


def failing_above(limit):
    """It fails by the second value of the sample, which is independent of the first."""
    return lambda x: jnp.where(x[1, 0] > limit, jnp.nan, x[0, 0])


def assert_within(row, name, expected, stderr=None):
    assert abs(row[name] - expected) < 4 * row[stderr or f"{name}_stderr"]


def test_many_failures_leave_no_figure_unless_they_are_dropped():
    def truncated(x):
        return {"all": x[0, 0], "some": jnp.where(x[0, 0] > 1, jnp.nan, x[0, 0])}

    table = jaxel.simulate(truncated, NORMAL, 2, truth=0)
    figures = table[["mean", "stderr", "sd", "bias", "bias_stderr", "rmse", "rmse_stderr"]]
    assert figures.iloc[0].notna().all() and figures.iloc[1].isna().all()
    assert table.note[0] == "" and 'failures="drop"' in table.note[1]
    row = jaxel.simulate(truncated, NORMAL, 2, truth=0, failures="drop").iloc[1]
    assert_within(row, "bias", stats.truncnorm.mean(-np.inf, 1))
    assert_within(row, "rmse", stats.truncnorm.moment(2, -np.inf, 1) ** 0.5)


def test_a_few_failures_in_a_long_run_are_only_counted():
    function, many = failing_above(3.8), {"replications": 100_000}
    row = jaxel.simulate(function, NORMAL, 2, truth=0, **many).iloc[0]
    assert row.failures > 0 and row.note == ""
    assert_within(row, "bias", 0)
    assert_within(row, "rmse", 1)
    test = CustomStatistic(function)
    critical = jaxel.critical_value(test, grid=2, **many)
    assert abs(critical.value - stats.norm.ppf(0.95)) < 4 * critical.stderr
    row = jaxel.power_table(test, AR(0.0), 2, null=NORMAL, critical=1.0, **many).iloc[0]
    assert_within(row, "size", stats.norm.sf(1))
    assert_within(row, "power", stats.norm.sf(1))


def test_rates_and_p_values_that_failures_could_decide_are_nan():
    test = CustomStatistic(failing_above(1.0))
    study = {"tests": test, "alternatives": around(1.0), "n": 2, "null": NORMAL, "critical": 1.5}
    row = jaxel.power_table(**study).iloc[0]
    assert row[["size", "power", "size_adjusted_power"]].isna().all() and "failed" in row.note
    row = jaxel.power_table(**study, failures="drop").iloc[0]
    assert_within(row, "size", stats.norm.sf(1.5))
    assert_within(row, "power", stats.norm.sf(0.5))
    assert_within(row, "size_adjusted_power", stats.norm.sf(stats.norm.ppf(0.95) - 1))
    assert np.isnan(jaxel.pvalue(test, 1.0, grid=2).value)


def test_a_function_that_always_fails_has_no_figures():
    never = failing_above(-np.inf)
    for failures in ("nan", "drop"):
        options = {"failures": failures, "replications": 100}
        row = jaxel.simulate(never, NORMAL, 2, truth=0, rtol=0.1, **options).iloc[0]
        assert row[["mean", "rmse", "rmse_stderr"]].isna().all() and row.note
        test = CustomStatistic(never)
        row = jaxel.power_table(test, NORMAL, 2, null=NORMAL, critical=1, **options).iloc[0]
        assert row[["size", "power", "size_adjusted_power"]].isna().all() and row.note


def test_a_bound_is_not_that_of_the_samples_that_are_finite():
    def logs(key, n):
        return jnp.log(2 + jax.random.normal(key, (n,)))

    assert np.isnan(jaxel.coverage_bound(jaxel.EL(), n=4, process=logs, replications=2000).value)


def test_a_rare_event_is_run_until_it_has_been_seen_and_a_constant_is_exact():
    def outputs(x, n):
        return {"event": 100.0 * (x[0, 0] > 3.9), "fixed": 0.1 * n, "never": x[0, 0] > 9}

    table = jaxel.simulate(outputs, NORMAL, 3, rtol=0.25, replications=600_000)
    event, fixed, never = (table.iloc[i] for i in range(3))
    assert_within(event, "mean", 100 * stats.norm.sf(3.9), "stderr")
    assert event.stderr <= 0.25 * event["mean"]
    assert (fixed["mean"], fixed.stderr, fixed.replications, fixed.note) == (0.1 * 3, 0, 2048, "")
    assert never.stderr > 0 and "rtol was not reached" in never.note


def test_a_level_beyond_the_draws_is_nan():
    few = {"replications": 200}
    table = jaxel.critical_table(FIRST, levels=[0.001, 0.9, 0.999], grid=2, **few)
    assert table.value.isna().tolist() == [True, False, True] and "10,000" in table.note[2]
    assert np.isnan(jaxel.critical_table(jaxel.EL(), levels=0.999, grid=20, **few).value[0])
    table = jaxel.power_table(FIRST, around(1.0), 2, null=NORMAL, level=[0.9, 0.999], **few)
    assert table.size_adjusted_power.isna().tolist() == [False, True]
    row = jaxel.coverage(jaxel.EL(), NORMAL, 20, 0.999, "chi2", alternatives=[1.0], **few).iloc[0]
    assert np.isnan(row.size_adjusted_power) and row.power > 0
    with pytest.raises(ValueError, match="too few of 1,000"):
        jaxel.response_surface(FIRST, [2, 3, 4], 0.9999, replications=1000)


def test_errors_follow_the_scale_and_the_shift_of_an_output():
    scales = np.array([1, 1e-200, 1e200, 1])
    shifts = np.array([0, 0, 0, 1e11])
    table = jaxel.simulate(lambda x: x[0, 0] * scales + shifts, NORMAL, 2, truth=shifts)
    for name in ("stderr", "sd", "rmse", "rmse_stderr"):
        assert (table[name] / scales).tolist() == pytest.approx([table[name][0]] * 4, rel=1e-4)
    assert_within(table.iloc[0], "rmse", 1)


@pytest.mark.parametrize(("scale", "shift"), [(1, 1e5), (1, -123456789.0), (0.1, 1e9), (1e-40, 0)])
def test_so_do_ties(scale, shift):
    def moved(count):
        return scale * count + shift

    signs = CustomStatistic(lambda x: moved(jnp.sum(x > 0, dtype=float)))
    assert (jaxel.critical_value(signs, grid=20).value - shift) / scale == pytest.approx(14, 1e-5)
    p = jaxel.pvalue(signs, moved(14), grid=20)
    assert abs(p.value - stats.binom.sf(13, 20, 0.5)) < 4 * p.stderr
    row = jaxel.power_table(signs, around(0.5), 20, null=NORMAL, critical=moved(14)).iloc[0]
    null, other = stats.binom(20, 0.5), stats.binom(20, stats.norm.cdf(0.5))
    assert_within(row, "size", null.sf(14))
    share = (0.05 - null.sf(14)) / null.pmf(14)
    assert_within(row, "size_adjusted_power", other.sf(14) + share * other.pmf(14))
    assert "often equals the critical value" in row.note


Pair = collections.namedtuple("Pair", ["scale", "centre"])


def truths(function, truth, process=NORMAL):
    table = jaxel.simulate(function, process, 6, truth=truth, replications=2)
    return dict(zip(table.output, table.truth.fillna(-1), strict=True))


def test_a_truth_goes_to_the_output_that_it_names():
    def nested(x):
        return {"a": x[:2, 0], "a.se": x.std(), 3 * "b": {1: x.min(), 2: x.max()}}

    found = truths(nested, {"a[1]": 7, "bbb": {2: 5}, "a": 0})
    assert found == {"a[0]": 0, "a[1]": 7, "a.se": -1, "bbb.1": -1, "bbb.2": 5}
    by_name = {"scale": 1, "centre": 0}
    for truth in (pd.Series(by_name), Pair(1, 0)):
        assert truths(lambda x: {"scale": x.std(), "centre": x.mean()}, truth) == by_name
    assert truths(lambda x: Pair(x.std(), x.mean()), [1, 0]) == by_name
    assert truths(lambda x: {"a": x[:2, 0]}, ["rho", 1], grid(AR, rho=0.5))["a[0]"] == 0.5


@pytest.mark.parametrize(
    ("function", "truth", "words"),
    [
        (jax.jit(lambda x: {"sd": x.std(), "mean": x.mean()}), [1, 0], "as a dict"),
        (lambda x: {"a": {"z": x.std(), "y": x.mean()}}, {"a": [1, 0]}, "as a dict"),
        (lambda x: x.reshape(2, 3), np.arange(6).reshape(3, 2), "shape"),
        (lambda x: {"a.b": x.min(), "a": {"b": x.max()}}, None, "two outputs"),
    ],
)
def test_an_ambiguous_label_is_refused(function, truth, words):
    with pytest.raises(ValueError, match=words):
        truths(function, truth)


@dataclasses.dataclass(frozen=True)
class Tagged(jaxel.EL):
    tag: float = 0.5


FEW = {"replications": 64}
STUDIES = {
    "simulate": lambda x: jaxel.simulate(jnp.mean, x, 9, truth=0, **FEW),
    "replicate": lambda x: jaxel.replicate(jnp.mean, x, 9, **FEW),
    "power": lambda x: jaxel.power_table(Tagged(), x, 9, null=NORMAL, critical=3.0, **FEW),
    "critical": lambda x: jaxel.critical_table(Tagged(), grid=9, process=x, **FEW),
    "bound": lambda x: jaxel.bound_table(Tagged(), n=9, processes=x),
    "coverage": lambda x: jaxel.coverage(Tagged(), x, 9, 0.9, "chi2", alternatives=[1], **FEW),
}


@pytest.mark.parametrize("name", STUDIES)
def test_no_result_overwrites_a_parameter_whatever_it_is_called(name):
    plain = STUDIES[name](NORMAL)
    names = [*plain, "process_n"]
    values = {column: 100 + i for i, column in enumerate(names)}
    table = STUDIES[name](grid(lambda **_: NORMAL, **values))
    row = table.iloc[0].tolist()
    assert all(value in row for value in values.values())
    assert table.columns.is_unique and len(row) >= len(names) + plain.shape[1]


def test_designs_that_differ_in_k_have_a_column_for_it():
    table = jaxel.simulate(lambda x: jnp.sum(x**2), [AR(0.0, 3), NORMAL], 4)
    assert (
        table.k.tolist() == [3, 1] and (abs(table["mean"] - 4 * table.k) < 4 * table.stderr).all()
    )


def test_a_few_replications_of_a_large_output():
    table = jaxel.simulate(lambda x: x * x.T, NORMAL, 190, replications=3)
    draws = jaxel.replicate(lambda x: x[0, 0] * x[1, 0], NORMAL, 190, replications=3)
    assert table["mean"][1] == pytest.approx(draws.value.mean())
    with pytest.raises(ValueError, match="return fewer numbers"):
        jaxel.simulate(lambda x: x * x.T, NORMAL, 5000)


def test_a_memory_of_one_half_is_an_integrated_series():
    with pytest.raises(ValueError, match=r"Integrated\(Fractional\(d - 1\)\)"):
        Fractional(0.5)
    steps = jaxel.simulate(lambda x: (x[2, 0] - x[1, 0]) ** 2, Integrated(Fractional(-0.5)), 8)
    assert_within(steps.iloc[0], "mean", 4 / np.pi, "stderr")  # Γ(2)/Γ(3/2)²
