"""Ties, atoms and mass at infinity, in sampled laws and in surfaces; and a surface's power."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxel
from jaxel import CustomStatistic, JaxelWarning
from jaxel._tables import Distribution

SIZES = [10, 20, 40, 80]


def z(x):
    return x[:, 0].sum() / len(x) ** 0.5


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(("tail", "heads"), [("upper", 14), ("lower", 6)])
def test_a_sign_test_counts_its_ties(precision, tail, heads):
    def centred(x):
        return jnp.where(x > 0, 0.1, -0.1).sum() + (x > 0).mean() - 0.5

    observed = 0.1 * (2 * heads - 20) + heads / 20 - 0.5
    options = {"grid": 20, "precision": precision}
    p = jaxel.pvalue(CustomStatistic(centred, tail), observed, **options)
    assert p.value == pytest.approx(stats.binom.cdf(6, 20, 0.5), abs=4 * p.stderr)
    critical = jaxel.critical_value(CustomStatistic(centred, tail), **options)
    assert critical.value == pytest.approx(observed, rel=1e-6) and "atom" in critical.note


def test_a_continuous_law_has_no_ties_however_it_crowds(rng):
    draws = np.exp(20 * rng.normal(size=50_000))
    law = Distribution.of(draws)
    assert all(law.mass_with_ties(x) == np.sum(draws >= x) for x in (0, 1e-30, 1e-3, 1.0))


def test_a_surface_keeps_atoms_and_infinity(tmp_path):
    def censored(x):
        return jnp.where(x[0, 0] > stats.norm.isf(0.02), -jnp.inf, jnp.minimum(z(x[1:]), 0))

    surface = jaxel.response_surface(
        CustomStatistic(censored, "lower"), SIZES, 0.9, replications=20_000
    )
    surface.save(tmp_path / "surface.json")
    assert jaxel.ResponseSurface.load(tmp_path / "surface.json") == surface
    assert surface.pvalue(0.0, 20).value == pytest.approx(1)
    assert surface.pvalue(-1e-4, 20).value == pytest.approx(0.51, abs=4 * 0.5 / 20_000**0.5)
    assert surface.critical_value(20, 0.3).value == 0
    critical = surface.critical_value(20)  # at the level that it was built for
    assert critical.value == pytest.approx(stats.norm.ppf(0.08 / 0.98), abs=4 * critical.stderr)
    assert critical.p_infinite == pytest.approx(0.02, abs=4 * critical.p_infinite_stderr)
    assert surface.pvalue(-np.inf, 20).value == critical.p_infinite
    assert surface.critical_value(20, 0.99).value == -np.inf


def test_the_data_choose_the_power_of_each_output():
    def both(x):
        bridge = jnp.cumsum(x[:, 0] - x.mean()) / len(x) ** 0.5
        return {"supremum": bridge.max(), "t": z(x) / x.std(ddof=1)}

    surfaces = jaxel.response_surface(CustomStatistic(both), [8, 12, 20, 50, 200], 0.95)
    assert (surfaces["supremum"].power, surfaces["t"].power) == (0.5, 1)
    for name, exact in {"supremum": (np.log(20) / 2) ** 0.5, "t": stats.norm.ppf(0.95)}.items():
        limit = surfaces[name].critical_value()
        assert limit.value == pytest.approx(exact, abs=4 * limit.total_error)
        assert limit.stderr <= limit.total_error < 0.06
    assert "supremum" in jaxel.format_table(surfaces)


def test_a_surface_uses_or_refuses_each_argument():
    options = {"statistic": CustomStatistic(z), "n": SIZES, "replications": 2000}
    surface = jaxel.response_surface(levels=[0.8, 0.9], power=2, **options)
    assert surface.power == 2 and surface.rival is None
    with pytest.warns(JaxelWarning, match="built for"):
        surface.critical_value()
    with pytest.raises(ValueError, match="k does not match"):
        jaxel.response_surface(k=3, process=jaxel.processes.AR(0.0), **options)


def test_several_statistics_at_several_lengths():
    ends = CustomStatistic(
        lambda x: {"max": x.max(), "min": x.min()}, {"max": "upper", "min": "lower"}
    )
    table = jaxel.critical_table(ends, grid=[5, 30], replications=20_000)
    exact = stats.norm.ppf(0.95 ** (1 / table.grid)) * np.where(table.output == "max", 1, -1)
    assert len(table) == 4 and np.all(np.abs(table.value - exact) < 4 * table.stderr)
    with pytest.raises(ValueError, match="use critical_table"):
        jaxel.critical_value(ends, grid=5)
    with pytest.raises(TypeError, match=r"bare function z; write jaxel\.CustomStatistic"):
        jaxel.critical_table(z, grid=5)
    methods = jaxel.critical_table(jaxel.EL(), grid=[20, 25], replications=64)
    assert methods.value[1] == jaxel.critical_table(jaxel.EL(), grid=25, replications=64).value[0]
