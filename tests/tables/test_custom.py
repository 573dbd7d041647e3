"""Any statistic, against exact and published laws."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.adfvalues import mackinnoncrit, mackinnonp

import jaxel
from jaxel import PBEL, CustomStatistic, JaxelWarning, ResponseSurface
from jaxel.processes import AR

SIZES = [20, 30, 50, 100, 200]
PAGE = Path(__file__).parents[2] / "docs" / "own-statistic.md"
MANUAL = {}
exec(PAGE.read_text(encoding="utf-8").split("```python")[1].split("print(")[0], MANUAL)


def student(x):
    return len(x) ** 0.5 * x.mean() / x.std(ddof=1)


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_students_law_at_either_tail(tail):
    statistic, sign = CustomStatistic(student, tail), 1 if tail == "upper" else -1
    table = jaxel.critical_table(statistic, levels=[0.9, 0.99], grid=6)
    assert (abs(table.value - sign * stats.t.ppf(table.level, 5)) < 3.3 * table.stderr).all()
    pvalue = jaxel.pvalue(statistic, sign * 2.0, grid=6)
    assert abs(pvalue.value - stats.t.sf(2, 5)) < 3.3 * pvalue.stderr


def test_under_a_process_and_to_an_accuracy():
    lags = np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    exact = stats.norm.ppf(0.95) * np.sqrt(np.sum(0.5**lags) / 0.75)
    critical = jaxel.critical_value(CustomStatistic(jnp.sum), grid=6, process=AR(0.5), rtol=0.005)
    assert abs(critical.value - exact) < 3.3 * critical.stderr <= 3.3 * 0.005 * critical.value


def test_a_method_under_a_process_tests_its_mean():
    shifted = jaxel.processes.Custom(lambda key, n: 3 + jax.random.normal(key, (n,)), mean=3.0)
    critical = jaxel.critical_value(jaxel.EWC(4), grid=20, process=shifted, replications=20_000)
    assert abs(critical.value - stats.f.ppf(0.95, 1, 4)) < 3.3 * critical.stderr


def test_nan_is_counted_and_never_dropped():
    with pytest.warns(JaxelWarning, match="failed and could have moved"):
        critical = jaxel.critical_value(CustomStatistic(lambda x: jnp.log(x[0, 0])), grid=2)
    assert np.isnan(critical.value)
    assert abs(critical.failures / critical.replications - 0.5) < 3.3 * 0.5 / 50_000**0.5


@pytest.mark.parametrize(
    ("function", "options", "words"),
    [
        (lambda x: np.asarray(x).sum(), {"grid": 9}, "jax.numpy"),
        (lambda x: x[x > 0].sum(), {"grid": 9}, "jnp.where"),
        (lambda x: x[:, 0], {"grid": 9}, "one number"),
        (lambda x: None, {"grid": 9}, "no number"),
        (student, {}, "response_surface"),
        (student, {"grid": 9, "replications": 10**9}, "GiB"),
    ],
)
def test_a_bad_statistic_is_told_what_to_change(function, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxel.critical_table(CustomStatistic(function), **options)


@pytest.fixture(scope="module")
def surfaces():
    """Of the manual's statistics, which share their samples and their programs."""
    tests = [*map(MANUAL["dickey_fuller"], range(3)), CustomStatistic(MANUAL["kpss"])]
    return jaxel.response_surface(tests, SIZES, seed=1)


@pytest.mark.parametrize("name", ["n", "c", "ct"])
def test_dickey_fuller_agrees_with_mackinnon(name, surfaces):
    surface = surfaces[name]
    for n in (25, 100, None):
        published = mackinnoncrit(1, name, n or np.inf)
        for level, value in zip((0.99, 0.95, 0.9), published, strict=True):
            critical = surface.critical_value(n, level)
            assert abs(critical.value - value) < 3.7 * critical.stderr  # 27 comparisons at 1%
    pvalue = surface.pvalue(-2.5)
    assert abs(pvalue.value - mackinnonp(-2.5, name)) < 3.3 * pvalue.stderr + 0.001  # their error


def test_kpss_agrees_with_its_limit_and_warns_outside_the_range(surfaces):
    surface = surfaces["kpss"]
    for level, value in [(0.9, 0.34730), (0.95, 0.46136), (0.975, 0.58061)]:  # Anderson, Darling
        critical = surface.critical_value(level=level)
        assert abs(critical.value - value) < 3.3 * critical.total_error
        assert surface.pvalue(critical.value).value == pytest.approx(1 - level)
    with pytest.warns(JaxelWarning, match="outside the simulated range"):
        assert np.isnan([surface.critical_value(10).value, surface.pvalue(0.4, 10).value]).all()


def test_a_surface_that_does_not_fit_says_so():
    with pytest.warns(JaxelWarning, match="fits badly"):
        surface = jaxel.response_surface(CustomStatistic(jnp.max), [2, 6, 9, 200], 0.5, degree=1)
        assert np.isnan(surface.critical_value(9).value)


def test_a_surface_refuses_atoms_that_move_with_n():
    def floored(x):
        return jnp.maximum(x[0, 0], -1 / len(x))

    with pytest.raises(ValueError, match="atoms that move with n"):
        jaxel.response_surface(CustomStatistic(floored), [2, 3, 4], replications=2000)


def test_the_surface_of_a_hull_statistic_runs_in_root_n():
    method = PBEL(b=0.25, c=0.2)
    surface = jaxel.response_surface(method, [44, 52, 64], 0.9, replications=8192)
    direct = jaxel.critical_value(method, 1, 0.9, grid=48, replications=8192)
    critical = surface.critical_value(48, 0.9)
    assert surface.power == 0.5
    assert abs(critical.value - direct.value) < 3.3 * np.hypot(critical.stderr, direct.stderr)


def test_format_1_of_a_surface_opens_and_damage_is_named(tmp_path):
    stored = Path(__file__).parents[1] / "fixtures" / "surface-1.json"
    critical = ResponseSurface.load(stored).critical_value(10)
    assert abs(critical.value - stats.t.ppf(0.95, 9)) < 3.3 * critical.stderr
    for text, words in [(stored.read_text()[:-9], "damaged"), ('{"format": 9}', "upgrade")]:
        (tmp_path / "file").write_text(text)
        with pytest.raises(ValueError, match=words):
            ResponseSurface.load(tmp_path / "file")


def test_gradients_in_the_bandwidth_and_in_b(rng, x64):
    series = jnp.asarray(rng.normal(size=50) + 0.2)

    def value(**settings):
        return jaxel.statistic(PBEL(**{"b": 0.2, "kernel": "parzen", **settings}), series).value

    def plain(**settings):
        method = PBEL(**{"b": 0.2, "kernel": "parzen", **settings})
        return jaxel.statistic(method, np.asarray(series)).value

    slope = jax.jit(jax.grad(lambda h: value(bandwidth=h)))(0.3)
    difference = (plain(bandwidth=0.3001) - plain(bandwidth=0.2999)) / 0.0002
    assert slope == pytest.approx(difference, rel=1e-4)
    level, slope = jax.jit(jax.value_and_grad(lambda b: value(b=b)))(0.2)
    assert (level, slope) == pytest.approx((plain(), (plain(b=0.22) - plain(b=0.18)) / 0.04))
    for name in ("block_size", "divergence"):
        with pytest.raises(TypeError, match=f"{name} cannot be traced"):
            jax.grad(lambda x, name=name: value(**{"b": None, "block_size": 5, name: x}))(2.0)
