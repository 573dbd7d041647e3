"""`power_table`, `replicate` and the errors of an estimator, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxel
from jaxel import CustomStatistic, JaxelWarning
from jaxel.processes import AR, Custom, grid

NORMAL = AR(0.0)
Z = CustomStatistic(lambda x: x.sum() / len(x) ** 0.5, name="z")


def shifted(shift, scale=1.0):
    return lambda key, n: shift / n**0.5 + scale * jax.random.normal(key, (n,))


def assert_within(table, name, expected):
    assert np.all(np.abs(table[name] - expected) < 4 * table[f"{name}_stderr"])


def test_each_alternative_meets_the_null_with_its_nuisance_parameter():
    designs = grid(shifted, shift=[1.0, 2.0], scale=[1.0, 2.0])
    nulls = grid(lambda scale: shifted(0.0, scale), scale=[1.0, 2.0])
    table = jaxel.power_table(Z, designs, 9, null=nulls, critical={"z": 1.5})
    assert_within(table, "size", stats.norm.sf(1.5 / table.scale))
    assert_within(table, "power", stats.norm.sf((1.5 - table["shift"]) / table.scale))
    adjusted = stats.norm.sf(stats.norm.isf(0.05) - table["shift"] / table.scale)
    assert_within(table, "size_adjusted_power", adjusted)
    first, second = jaxel.plots.power(table, "shift", adjusted=True).axes
    assert (first.get_title(), second.get_title()) == ("scale = 1", "scale = 2")
    assert second.lines[0].get_ydata().tolist() == table.size_adjusted_power[1::2].tolist()


def test_a_method_tests_the_mean_of_the_null():
    alternative = Custom(shifted(2.0), mean=2 / 30**0.5)
    table = jaxel.power_table(jaxel.EWC(8), alternative, 30, null=NORMAL, critical="fixed-b")
    assert_within(table, "size", 0.05)
    assert_within(table, "power", stats.ncf.sf(stats.f.isf(0.05, 1, 8), 1, 8, 4))


def test_a_discrete_test_is_randomised_to_its_exact_size():
    signs = CustomStatistic(lambda x: (x < 0).mean(), "lower")
    table = jaxel.power_table(signs, shifted(2.0), 10, null=NORMAL, critical=0.2)
    null, other = stats.binom(10, 0.5), stats.binom(10, stats.norm.sf(2 / 10**0.5))
    assert_within(table, "size", null.cdf(1))
    share = (0.05 - null.cdf(1)) / null.pmf(2)
    assert_within(table, "size_adjusted_power", other.cdf(1) + share * other.pmf(2))


def test_bias_and_rmse_with_a_truth_for_each_output():
    def estimates(x):
        return {"mean": x.mean(), "pair": x[:2, 0], "other": x.max()}

    designs = grid(lambda mu: lambda key, n: mu + jax.random.normal(key, (n,)), mu=[1.0, 3.0])
    table = jaxel.simulate(estimates, designs, 4, truth={"mean": "mu", "pair": [0, 1]})
    assert table[table.output == "other"][["bias", "rmse", "rmse_stderr"]].isna().all(axis=None)
    table = table[table.output != "other"]
    bias = np.array([0, 1, 0, 0, 3, 2])
    assert_within(table, "bias", bias)
    assert_within(table, "rmse", np.sqrt(bias**2 + np.tile([0.25, 1, 1], 2)))
    with pytest.raises(ValueError, match="truth names 'rho'"):
        jaxel.simulate(estimates, designs, 4, truth="rho")


def test_infinite_outputs_are_counted():
    with pytest.warns(JaxelWarning, match="infinite"):
        row = jaxel.simulate(lambda x: 1 / (x > 0).sum(), NORMAL, 2).iloc[0]
    assert row["mean"] == np.inf and row.infinite == pytest.approx(2500, abs=4 * 43.3)


def test_the_draws_share_a_checkpoint_with_their_means(tmp_path, computed):
    def outputs(x):
        return {"n": x.min(), "top": x.max()}

    study = outputs, grid(AR, rho=[0.1, 0.5]), [3, 6]
    table = jaxel.simulate(*study, replications=100, checkpoint=tmp_path)
    computed.clear()
    draws = jaxel.replicate(*study, replications=100, checkpoint=tmp_path)
    assert not computed and draws.replication.tolist() == [*range(100)] * 4
    means = draws.groupby(["rho", "n"])[["output_n", "top"]].mean().to_numpy().ravel()
    assert means == pytest.approx(table["mean"].tolist())


def test_any_plot_takes_a_parameter_of_the_grid():
    designs = grid(AR, rho=[0.2, 0.6])
    options = {"n": 20, "replications": 64}
    covered = jaxel.coverage(jaxel.EL(), designs, calibration="chi2", width=False, **options)
    bounds = jaxel.bound_table(jaxel.EL(), processes=designs, **options)
    for figure in (jaxel.plots.coverage(covered, "rho"), jaxel.plots.bounds(bounds, against="rho")):
        assert figure.axes[0].lines[0].get_xdata().tolist() == [0.2, 0.6]


@pytest.mark.slow
def test_two_standard_errors_cover_over_200_seeds():
    """One alternative shares its draws with the null, and the other mirrors them."""
    designs = grid(shifted, shift=[0.5, 2.0], scale=[1.0, -1.0])
    null = Custom(shifted(0.0))
    options = {"replications": 2000}
    tables = pd.concat(
        jaxel.power_table(Z, designs, 4, null=null, seed=s, **options) for s in range(200)
    )
    gaps = tables.size_adjusted_power - stats.norm.sf(stats.norm.isf(0.05) - tables["shift"])
    shares = (gaps.abs() < 2 * tables.size_adjusted_power_stderr).groupby(level=0).mean().tolist()
    rows = pd.concat(
        jaxel.simulate(jnp.var, NORMAL, 10, truth=1, seed=s, **options) for s in range(200)
    )
    shares.append(np.mean((rows.rmse - 0.19**0.5).abs() < 2 * rows.rmse_stderr))
    print(shares)
    assert shares == pytest.approx([0.9545] * 5, abs=3 * (0.0455 * 0.9545 / 200) ** 0.5)
