import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import stats
from users import Given

import jaxel
from jaxel import BEL, EBEL, EL, PBEL, PEBEL, models
from jaxel.processes import AR, MA, BlockBootstrap, Regression


def test_coverage_agrees_with_a_loop_over_statistic(rng):
    count, method = 20_000, BEL(b=0.1)
    table = jaxel.coverage(
        [method, EBEL()], AR(0.5, 2), 100, [0.9, 0.95], ["fixed-b", "chi2"], replications=count
    )
    x = rng.normal(size=(count, 100, 2))
    x[:, 0] /= np.sqrt(0.75)
    for t in range(1, 100):
        x[:, t] += 0.5 * x[:, t - 1]
    values = jaxel.statistic(method, x).value
    for row in table[table.method == "BEL"].itertuples():
        critical = jaxel.critical_value(method, 2, row.level).value
        if row.calibration == "chi2":
            critical = stats.chi2.ppf(row.level, 2) * 91 / 100
        assert abs(row.coverage - np.mean(values <= critical)) < 3.5 * np.sqrt(2) * row.stderr
        assert abs(row.bound - np.mean(values < np.inf)) < 3.5 * np.sqrt(2) * row.bound_stderr
    without_law = table[(table.method == "EBEL") & (table.calibration == "chi2")]
    assert without_law.coverage.isna().all() and without_law.note.str.contains("no χ² limit").all()


def test_width_and_power_are_those_of_fit_on_the_same_series():
    series, method = AR(0.3).sample(100), PBEL(b=0.1, c=0.2)
    interval = jaxel.fit(series, method=method, calibration="fixed-b").confidence_interval()
    (low,), (high,) = interval.low, interval.high
    fixed = Given(series)
    table = jaxel.coverage(
        method, fixed, 100, alternatives=[high - 0.01, high + 0.01], replications=2
    )
    np.testing.assert_allclose(table[["width", "width_median"]], high - low, rtol=2e-3)
    assert list(table.power) == [0, 1]


def test_an_infinite_critical_value_gives_unbounded_intervals():
    row = jaxel.coverage(BEL(b=0.5), AR(0.0), 50, replications=100).iloc[0]
    assert (row.coverage, row.unbounded, row.width_median) == (1, 1, np.inf)
    assert row.bound < 1 and "infinite" in row.note


def test_failed_samples_are_counted_and_leave_no_estimate():
    def spoiled(key, n):
        x = jax.random.normal(key, (n, 2))
        return jnp.where(x[0, 0] > 0, x, jnp.nan)

    with pytest.warns(jaxel.JaxelWarning, match="failed"):
        row = jaxel.coverage(EL(), spoiled, 20, calibration="chi2", replications=400).iloc[0]
    assert abs(row.failures - 200) < 3.5 * 10
    assert np.isnan([row.coverage, row.bound]).all() and "the process gives NaN" in row.note


def test_a_bootstrap_supplies_the_truth_of_any_model(rng):
    data = rng.normal(size=(400, 2)) @ [[1, 0], [2, 1]]
    model = models.Regression(intercept=False)
    row = jaxel.coverage(
        EL(), BlockBootstrap(data, 1), 400, model=model, width=False, replications=2000
    ).iloc[0]
    assert abs(row.coverage - 0.95) < 3.5 * row.stderr
    with pytest.raises(ValueError, match="give truth"):
        jaxel.coverage(EL(), AR(0.0, 2), 100, model=model)


def test_the_sieve_mends_what_fixed_b_leaves():
    table = jaxel.coverage(
        PBEL(b=0.1, c=0.01),
        AR(0.8, 5),
        100,
        calibration=["fixed-b", "sieve"],
        draws=19,
        replications=1000,
    )
    assert table.coverage[0] < 0.7
    assert abs(table.coverage[1] - 0.95) < 3.5 * table.stderr[1]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("rho", [0.5, 0.8])
def test_the_chosen_c_covers_as_well_as_the_best_fixed_one(rho):
    # The paper's 98% and 90% are beyond every fixed c: see docs/differences.md.
    methods = [PEBEL(c=c) for c in ("auto", 0.001, 0.01, 0.05, 0.1, 0.2, 0.4)]
    table = jaxel.coverage(methods, AR(rho, 5), 100, replications=500)
    assert abs(table.coverage[0] - table.coverage[1:].max()) < 3 * table.stderr[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "n"),
    [
        (AR(0.8, 5), 100),
        (MA(0.95, 5), 100),
        (Regression(0.8, 1), 100),
        (Regression(0.8, 4), 100),
        (Regression(0.8, 4), 400),
    ],
    ids=str,
)
def test_the_default_holds_its_level_on_the_hardest_designs(process, n):
    method = jaxel.fit(AR(0.0, process.k).sample(n), process.default_model()).method
    table = jaxel.coverage(
        method, process, n, calibration="short-memory", draws=39, replications=6000
    )
    oracles.assert_covers(table.iloc[0])
