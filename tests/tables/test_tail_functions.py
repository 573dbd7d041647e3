"""Every law is in order and is inverted by its p-values, right up to P(inf)."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pytest

import jaxel
from jaxel import BEL, PBEL, PEBEL, JaxelWarning
from jaxel._engine import stages
from jaxel._tables import shipped

LEVELS = np.array([0.001, 0.01, 0.1, 0.5, 0.8, 0.9, 0.93, 0.945, 0.95, 0.975, 0.99, 0.995, 0.999])

# P(BEL(b=0.2) > value) for k = 3, with its standard error. From separate code, which extrapolated
# the tail on plain grids of 3,200, 800 and 200 points.
NEAR_THE_HULL = [
    (14.2, 0.1010, 0.0014),
    (20.86, 0.0665, 0.0011),
    (27, 0.0560, 0.0006),
    (50, 0.048, 0.0009),
]


def with_midpoints(knots, middle):
    return [*knots, *(middle(a, b) for a, b in itertools.pairwise(knots))]


@pytest.mark.parametrize("table", shipped.TABLES, ids=lambda table: table.name)
def test_every_knot_and_midpoint_is_in_order_and_agrees_with_its_pvalues(table):
    fractions = with_midpoints(table.fractions, lambda a, b: (a + b) / 2)
    penalties = with_midpoints(table.penalties, lambda a, b: (a * b) ** 0.5)
    for method in filter(
        None, itertools.starmap(table.method, itertools.product(fractions, penalties))
    ):
        laws = [shipped.shipped_law(method, k) for k in range(1, table.max_k + 1)]
        if None in laws:
            assert method.c > 10  # beyond the range that the manual promises
            continue
        values = np.array([law.function.inverse(1 - LEVELS) for law in laws])
        assert (values[:, 1:] >= values[:, :-1]).all() and (values[1:] >= values[:-1]).all(), method
        for law, row in zip(laws, values, strict=True):
            tails = np.maximum(1 - LEVELS, law.p_infinite)
            np.testing.assert_allclose(law.function.at(row), tails, rtol=1e-6, err_msg=str(method))
            assert not law.failures


def test_between_small_penalties_interpolation_adds_less_than_the_standard_error():
    ratios = 10 ** np.arange(-2.875, 0, 0.25)
    methods = [PBEL(b=b, c=b * ratio) for b in (0.04, 0.1, 0.3, 0.5) for ratio in ratios]
    for method, k in itertools.product([*methods, *(PEBEL(c=c) for c in ratios)], range(1, 6)):
        critical = jaxel.critical_value(method, k)
        assert critical.interpolation_error < critical.stderr, (method, k)


def test_where_the_law_bends_most_in_c_the_table_agrees_with_a_long_plain_run():
    value, stderr = 6.4596, 0.0066  # from 600,000 paths, with estimator="plain" and seed 777
    critical = jaxel.critical_value(PBEL(b=0.2943, c=0.01939), k=4)
    assert abs(critical.value - value) < 3.3 * np.hypot(critical.stderr, stderr)


def test_the_shipped_table_is_small_and_accurate():
    assert Path(shipped.__file__).with_name(shipped.FILE).stat().st_size < 2e6
    assert shipped.stored()["settings"]["format"] == shipped.FORMAT
    for table in shipped.TABLES:
        for b, c, k in itertools.product(
            table.fractions, table.penalties, range(1, table.max_k + 1)
        ):
            if (method := table.method(b, c)) is None:
                continue
            law = shipped.shipped_law(method, k)
            reading = law.quantile(0.05)
            # A test at 5% has that size to within a twentieth of itself, or is clearly infinite.
            error = np.linalg.norm(law.function.errors_at(reading.value))
            assert error < 0.05 / 20 or law.p_infinite - 0.05 > 5 * error, (method, k)
            # The value itself is as good as the manual says, where the hull does not decide it.
            if law.p_infinite <= 0.01 and getattr(method, "c", 0) <= 10:
                assert reading.stderr < 0.01 * reading.value, (method, k)


@pytest.mark.parametrize(
    "options",
    [{}, *({"replications": 20_000, "estimator": name} for name in ("plain", "conditional"))],
    ids=["shipped", "plain", "conditional"],
)
def test_near_the_hull_values_rise_and_pvalues_go_on(options):
    method = BEL(b=0.2)
    levels = np.arange(0.9, 0.951, 0.005)
    values = [jaxel.critical_value(method, 3, level, **options).value for level in levels]
    assert values == sorted(values)
    for level, value in zip(levels, values, strict=True):
        if value < np.inf:
            assert jaxel.pvalue(method, value, 3, **options).value == pytest.approx(1 - level)
    for value, tail, stderr in NEAR_THE_HULL:
        pvalue = jaxel.pvalue(method, value, 3, **options)
        assert abs(pvalue.value - tail) < 3.5 * np.hypot(stderr, pvalue.stderr)
        assert not pvalue.is_upper_bound
    far, infinite = (jaxel.pvalue(method, value, 3, **options).value for value in (1e4, np.inf))
    assert far == pytest.approx(infinite)


def test_a_value_that_cannot_be_pinned_down_says_so_and_gives_its_level():
    with pytest.warns(JaxelWarning, match="over 5%; a test that uses it has the size 4.75%"):
        critical = jaxel.critical_value(BEL(b=0.2), 3, 0.9525)
    assert 28 < critical.value < np.inf and "over 5%" in critical.note
    assert critical.level_error < 0.001


def test_a_table_warns_once_and_a_quantile_near_zero_is_not_called_inaccurate():
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = jaxel.critical_table(BEL(b=0.1), levels=[0.9, 0.95], grid=40, replications=64)
        jaxel.critical_value(jaxel.CustomStatistic(lambda x: x[0, 0]), level=0.5, grid=2)
    assert len(caught) == 1 and table.note.str.contains("over 5%").all()


def test_ten_moments_have_the_level_that_they_state():
    critical = jaxel.critical_value(BEL(b=0.08), 10, 0.975)
    assert critical.value > jaxel.critical_value(BEL(b=0.08), 10, 0.95).value
    assert jaxel.pvalue(BEL(b=0.08), critical.value, 10).value <= max(0.025001, critical.p_infinite)


def test_a_surface_is_in_order_and_is_inverted_by_its_pvalues():
    surface = jaxel.response_surface(jaxel.EWC(3), [10, 20, 40], replications=1000)
    levels = np.linspace(0.5, 0.99, 50)
    values = [surface.critical_value(level=level).value for level in levels]
    assert values == sorted(values)
    np.testing.assert_allclose([surface.pvalue(value).value for value in values], 1 - levels, 1e-6)


def test_a_long_run_of_a_bound_uses_rays_and_finds_theorem_3_1(computed):
    method = BEL(b=0.4)
    bound = jaxel.coverage_bound(method, how="simulate", replications=400_000)
    exact = jaxel.coverage_bound(method).value
    assert abs(bound.value - exact) < 3.3 * np.hypot(bound.stderr, bound.grid_error)
    assert sum(computed) < bound.replications / 15  # they come in bundles


def near_the_hull(replications):
    return jaxel.response_surface(BEL(b=0.25), [40, 80, 160, 320], 0.9, replications=replications)


def test_a_surface_near_the_hull_goes_by_tails_and_is_saved_whole(tmp_path):
    surface = near_the_hull(20_000)
    surface.save(tmp_path / "surface.json")
    assert jaxel.ResponseSurface.load(tmp_path / "surface.json") == surface
    stored = jaxel.ResponseSurface.load(Path(__file__).parents[1] / "fixtures" / "surface-2.json")
    exact = jaxel.coverage_bound(BEL(b=0.25)).p_outside
    for one in (surface, stored):
        outside, critical = one.pvalue(np.inf), one.critical_value(level=0.9)
        assert abs(outside.value - exact) < 3.3 * outside.stderr
        assert (
            abs(critical.value - jaxel.critical_value(BEL(b=0.25), 1, 0.9).value)
            < 3.3 * critical.stderr
        )
        assert one.pvalue(critical.value).value == pytest.approx(0.1)
        assert one.to_frame().limit[0.9] == critical.value


def small_penalty_limit(b, levels, rng, count=100_000, n=200):
    """(b/c) PBEL as c falls to 0, in NumPy, with its standard errors."""
    size = round(n * b)
    weights = np.convolve(np.ones(size), np.ones(n - size + 1))
    samples = rng.normal(size=(count, n))
    bridges = np.cumsum(samples - samples.mean(axis=1, keepdims=True), axis=1)
    draws = n**2 * (samples @ weights / weights.sum()) ** 2 / (2 * np.mean(bridges**2, axis=1))
    spread = np.sqrt(levels * (1 - levels) / count)
    low, value, high = np.quantile(draws, [levels - 2 * spread, levels, levels + 2 * spread])
    return value, (high - low) / 4


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_penalties_over_24_powers_of_ten_run_from_one_limit_to_the_other(precision, rng):
    b, levels, penalties = 0.3, np.array([0.5, 0.95, 0.99]), 10.0 ** np.arange(-12, 13, 2)
    methods = [*(PBEL(b=b, c=c) for c in penalties), BEL(b=b)]
    options = {"replications": 4096, "estimator": "conditional", "precision": precision}
    table = jaxel.critical_table(methods, 1, levels, **options)
    values, errors = (table[name].to_numpy().reshape(-1, 3) for name in ("value", "stderr"))
    assert not table.failures.any() and (np.diff(values, axis=0) > -errors[:-1] / 10).all()
    limit, stderr = small_penalty_limit(b, levels, rng)
    for c, value, error in zip(penalties[:4], values * b, errors * b, strict=False):
        assert (abs(value / c - limit) < 3.5 * np.hypot(stderr, error / c)).all()
    # Inside the hull a large c gives BEL. The 99% value is outside it, and so grows as c does.
    for row in range(-4, -1):
        assert (abs(values[row, :2] - values[-1, :2]) < errors[-1, :2] / 4).all()
        np.testing.assert_allclose(errors[row, :2], errors[-1, :2], rtol=0.1)
        assert abs(values[row, 2] - values[row - 1, 2] * 100) < errors[row, 2]


def test_the_errors_of_a_histogram_do_not_wrap_around(monkeypatch):
    monkeypatch.setattr(stages, "MOST_KEPT", 0)
    options = {"replications": 4096, "estimator": "plain", "grid": 100}
    table = jaxel.critical_table([PBEL(b=0.3, c=c) for c in (1e3, 1e9)], levels=0.8, **options)
    assert table.stderr[1] == pytest.approx(table.stderr[0], rel=0.02)
