"""Composite nulls, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxel
from jaxel import CustomStatistic, JaxelWarning
from jaxel.processes import AR, Custom, grid

N = 4
Z = CustomStatistic(lambda x: x.sum() / len(x) ** 0.5, name="z")


def normal(shift=0.0, scale=1.0):
    """Z has this mean and this spread."""
    return lambda key, n: shift / n**0.5 + scale * jax.random.normal(key, (n,))


# The shifted null has the higher quantile up to the level 0.84, and the wide one beyond.
CROSSING = [*grid(normal, shift=[1.0]), *grid(normal, scale=[2.0, 0.5])]


def critical(test, nulls, levels=0.95, **options):
    options = {"grid": N, "replications": 10_000, **options}
    return jaxel.critical_table(test, levels=levels, process=nulls, composite=True, **options)


def power(test, alternative, nulls, **options):
    return jaxel.power_table(test, alternative, N, null=nulls, composite=True, **options)


def assert_within(found, stderr, expected):
    assert np.all(np.abs(found - expected) < 4 * stderr)


def test_each_tail_length_and_level_has_its_own_least_favourable_null():
    both = CustomStatistic(
        lambda x: dict.fromkeys(["down", "up"], Z.function(x)), {"down": "lower", "up": "upper"}
    )
    table = critical(both, CROSSING, [0.7, 0.99], grid=[N, 9], replications=10**6, rtol=0.02)
    assert table.output.tolist() == ["down"] * 4 + ["up"] * 4
    assert table.grid.tolist() == [N, N, 9, 9] * 2
    z = stats.norm.ppf([0.7, 0.99])
    assert_within(table.value, table.stderr, [*-2 * z, *-2 * z, *[1 + z[0], 2 * z[1]] * 2])
    names = table.least_favourable.str.extract(r"at (.*)")[0].tolist()
    assert names == ["scale=2.0"] * 4 + ["shift=1.0", "scale=2.0"] * 2
    assert (table.stderr <= 0.02 * table.value.abs()).all()


def test_many_equal_nulls_do_not_raise_the_critical_value():
    """The nulls use different columns. The largest of 6 estimates is 1.3 errors too high."""
    total = CustomStatistic(lambda x, place: x[:, place].sum() / N**0.5)
    nulls = grid(lambda place: AR(0.0, k=6), place=range(6))
    rows = pd.concat(critical(total, nulls, seed=seed, replications=2000) for seed in range(16))
    errors = (rows.value - stats.norm.ppf(0.95)) / rows.stderr.mean()
    assert abs(errors.mean()) < 3.3 / len(rows) ** 0.5


def test_a_method_has_one_row_for_each_k():
    nulls = [AR(0.0), AR(0.6), AR(0.6, k=2), AR(0.0, k=2)]
    table = critical(jaxel.SelfNormalized(), nulls, grid=12)
    each = jaxel.critical_table(jaxel.SelfNormalized(), grid=12, process=nulls, replications=10_000)
    assert table.k.tolist() == [1, 2]
    assert table.value.tolist() == each.value[1:3].tolist()
    assert table.least_favourable.tolist() == each.process[1:3].tolist()


def test_the_size_and_the_critical_value_may_come_from_two_nulls():
    row = power(Z, normal(4.0), CROSSING, critical=1.0).iloc[0]
    assert "scale=2.0" in row.least_favourable and row.note.endswith("shift=1.0")
    assert_within(row["size"], row.size_stderr, 0.5)
    exact = stats.norm.sf(2 * stats.norm.ppf(0.95) - 4)
    assert_within(row.size_adjusted_power, row.size_adjusted_power_stderr, exact)


def test_nulls_that_share_an_atom_are_told_apart_by_the_chance_of_rejecting_there():
    signs = CustomStatistic(lambda x: (x < 0).mean(), "lower")
    nulls = grid(normal, shift=[0.0, 0.5, 0.2])  # all four are positive in 6%, 13% and 9%
    row = power(signs, normal(3.0), nulls).iloc[0]
    assert row.least_favourable.endswith("0.5")
    exact = 0.05 * (stats.norm.cdf(1.5) / stats.norm.cdf(0.25)) ** N
    assert_within(row.size_adjusted_power, row.size_adjusted_power_stderr, exact)
    assert critical(signs, nulls).least_favourable[0].endswith("0.5")


def failing(share):
    """A narrow null, whose statistic is NaN this often."""

    def draw(key, n):
        fails = jax.random.uniform(jax.random.fold_in(key, 1)) < share
        return jnp.where(fails, jnp.nan, normal(scale=0.5)(key, n))

    return draw


def test_failures_of_any_null_give_nan_if_they_could_decide():
    exact = stats.norm.ppf(0.95)
    few, many = ([Custom(normal()), *grid(failing, share=[share])] for share in (0.02, 0.1))
    row = critical(Z, few).iloc[0]
    assert_within(row.value, row.stderr, exact)
    with pytest.warns(JaxelWarning, match="failed and could have moved"):
        assert np.isnan(critical(Z, many).value[0])
    with pytest.warns(JaxelWarning, match="were NaN"):
        row = power(Z, normal(exact), many, critical=exact).iloc[0]
    assert np.isnan([row["size"], row.size_adjusted_power]).all()
    row = power(Z, normal(exact), many, critical=exact, failures="drop").iloc[0]
    assert_within(row["size"], row.size_stderr, 0.05)
    assert_within(row.size_adjusted_power, row.size_adjusted_power_stderr, 0.5)


def test_a_checkpoint_resumes_and_lets_the_choice_change_among_nulls_that_look_alike(
    tmp_path, computed
):
    nulls = [normal(1.0), normal(0.0, 2.0)]
    first = critical(Z, nulls, 0.7, checkpoint=tmp_path)
    computed.clear()
    pd.testing.assert_frame_equal(critical(Z, nulls, 0.7, checkpoint=tmp_path), first)
    assert not computed
    other = critical(Z, nulls, 0.99, checkpoint=tmp_path)
    assert sum(computed) == 10_000
    pd.testing.assert_frame_equal(other, critical(Z, nulls, 0.99))


def test_what_has_no_meaning_is_refused():
    with pytest.raises(ValueError, match="needs the processes"):
        critical(Z, None)
    with pytest.raises(TypeError, match="True or False"):
        jaxel.critical_table(Z, grid=N, process=CROSSING, composite="yes")
    with pytest.raises(ValueError, match="another mean"):
        power(jaxel.EL(), AR(0.0), [AR(0.0), Custom(normal(1.0), mean=0.5)])
    varying = CustomStatistic(lambda x, scale: {"a": x.sum(), str(scale): x.max()})
    with pytest.raises(ValueError, match="other outputs under one null"):
        critical(varying, CROSSING[1:])
