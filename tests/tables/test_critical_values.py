import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxel
from jaxel import BEL, EBEL, EL, PBEL, PEBEL, SelfNormalized
from jaxel._tables import shipped
from jaxel._tables.plain import NullSimulator

slow = pytest.mark.slow

# 95% points from separate code: 250,000 paths, extrapolated over coupled grids, good to 1% more.
REFERENCE = [
    (BEL(b=0.1), 1, 4.309, 0.019),
    (BEL(b=0.1), 2, 7.178, 0.023),
    (BEL(b=0.2), 2, 10.816, 0.100),
    (PBEL(b=0.1, c=0.2), 1, 3.911, 0.015),
    (PBEL(b=0.3, c=0.01), 2, 1.626, 0.005),
    (PBEL(b=0.34, c=0.2), 2, 10.075, 0.066),
    (PEBEL(c=1), 1, 1.279, 0.004),
    (PEBEL(c=2), 2, 1.904, 0.005),
    (EBEL(), 1, 3.224, 0.018),
]


@pytest.mark.parametrize("options", [{}, pytest.param({"replications": 100_000}, marks=slow)])
@pytest.mark.parametrize(("method", "k", "value", "stderr"), REFERENCE, ids=str)
def test_reference_quantiles(method, k, value, stderr, options):
    found = jaxel.critical_value(method, k, **options)
    assert abs(found.value - value) < 3 * np.hypot(stderr, found.stderr) + 0.01 * value


def test_simulation_finds_the_limit_that_a_plain_grid_misses():
    limit, plain = (
        jaxel.critical_table(BEL(b=0.5), grid=n, replications=30_000).iloc[0] for n in (None, 100)
    )
    exact = 0.5 - 1 / np.pi
    assert abs(limit.p_infinite - exact) < 3.5 * limit.p_infinite_stderr
    assert plain.p_infinite - exact > 10 * plain.p_infinite_stderr
    assert limit.value == np.inf
    assert "outside the hull" in limit.note


def test_a_grid_gives_the_law_for_that_many_normals(rng):
    method, count = PBEL(b=0.1, c=0.2), 40_000
    found = jaxel.critical_value(method, grid=100, replications=count)
    plain = jaxel.statistic(method, rng.normal(size=(count, 100, 1))).value
    # Variance reduction leaves the found side with less error than the plain one.
    assert abs(np.mean(plain > found.value) - 0.05) < 3.5 * np.sqrt(2 * 0.05 * 0.95 / count)


def test_rotated_and_reweighted_paths_give_exact_laws():
    few = jaxel.critical_table(EL(), 3, grid=6, replications=8192).iloc[0]
    assert abs(few.p_infinite - 0.5) < 3.5 * few.p_infinite_stderr  # Wendel, for n = 2k
    wide = jaxel.critical_table(BEL(b=1e-9), 30, [0.1, 0.5, 0.99], replications=2048)
    assert all(abs(wide.value - stats.chi2.ppf(wide.level, 30)) < 3.5 * wide.stderr)


@pytest.mark.parametrize("k", [1, 4, 10])
def test_bel_tends_to_chi_square(k):
    found = jaxel.critical_value(BEL(b=0.0002), k)
    assert (
        abs(found.value - stats.chi2.ppf(0.95, k)) < 3.5 * found.stderr + k * 0.0002 * found.value
    )
    assert jaxel.critical_value(EL(), k).value == pytest.approx(stats.chi2.ppf(0.95, k))


@slow
def test_simulated_bel_tends_to_chi_square():
    methods = [BEL(b=0.004), BEL(b=0.008)]
    table = jaxel.critical_table(methods, replications=50_000, estimator="plain")
    extrapolated, stderr = np.dot([2, -1], table.value), np.dot([2, 1], table.stderr)
    assert abs(extrapolated - stats.chi2.ppf(0.95, 1)) < 3 * stderr


@slow
def test_conditional_bel_tends_to_chi_square():
    table = jaxel.critical_table([BEL(b=0.004), BEL(b=0.008)], replications=50_000)
    # The conditional estimator's Monte Carlo error is here a quarter of its grid error.
    extrapolated, error = np.dot([2, -1], table.value), np.dot([2, 1], table.total_error)
    assert abs(extrapolated - stats.chi2.ppf(0.95, 1)) < 3 * error


def bartlett_t_quantile(bandwidth, size=400):
    """The 95% point of Z²/Σ λ χ², by Imhof's inversion: no simulation at all."""
    from scipy import integrate, optimize

    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    centring = np.eye(size) - 1 / size
    values = (
        np.linalg.eigvalsh(centring @ np.maximum(1 - lags / (size * bandwidth), 0) @ centring)
        / size
    )

    def tail(q):
        weights = np.append(1, -q * values)
        return (
            0.5
            + integrate.quad(
                lambda u: np.prod((1 - 1j * weights * u) ** -0.5).imag / u, 0, np.inf, limit=500
            )[0]
            / np.pi
        )

    return optimize.brentq(lambda q: tail(q) - 0.05, 3, 30)


@pytest.mark.parametrize(
    ("bandwidth", "published"),
    [
        (1, 4.771),
        *[pytest.param(*pair, marks=slow) for pair in [(0.1, 2.235), (0.2, 2.553), (0.5, 3.514)]],
    ],
)
def test_self_normalised_matches_kiefer_and_vogelsang(bandwidth, published):
    found = jaxel.critical_value(SelfNormalized(bandwidth=bandwidth), rtol=0.004)
    assert abs(found.value - bartlett_t_quantile(bandwidth)) < 3.5 * found.stderr
    # Theirs come from 50,000 plain replications, whose standard error is about 1.1% of t².
    assert abs(found.value - published**2) < 3 * np.hypot(found.stderr, 0.011 * published**2)


def test_rtol_runs_each_cell_until_it_is_accurate():
    table = jaxel.critical_table([BEL(b=0.1), BEL(b=0.25)], rtol=0.008)
    assert all(table.stderr <= 0.008 * table.value)
    assert table.replications[0] < table.replications[1]
    np.testing.assert_allclose(table.value_scaled, table.value / (1 - table.b))


def test_a_block_between_grid_points_is_interpolated():
    table = jaxel.critical_table([BEL(b=b) for b in (0.4, 0.4105, 0.42)], replications=20_000)
    expected = 1 - jaxel.coverage_bound(BEL(b=0.4105)).value
    assert abs(table.p_infinite[1] - expected) < 3.5 * table.p_infinite_stderr[1]


@pytest.mark.parametrize("grid", [None, 40])
def test_failures_are_counted_and_never_folded_in(grid, monkeypatch, forget):
    def failing(self, draw, *rest):
        return jnp.where(draw.position < 20, jnp.nan, statistics(self, draw, *rest))

    statistics = NullSimulator._statistics
    monkeypatch.setattr(NullSimulator, "_statistics", failing)
    method, options = PBEL(b=0.1, kernel="parzen"), {"grid": grid, "replications": 640}
    with pytest.warns(jaxel.JaxelWarning, match="20 replication.* could have moved the value"):
        critical = jaxel.critical_value(method, **options)
    assert critical.failures == 20 and np.isnan(critical.value)
    assert np.isnan(jaxel.pvalue(method, 4.0, **options).value)


def test_a_lookup_compiles_nothing_and_inverts_its_pvalue(compilations):
    compilations.clear()
    for method, k in [
        (BEL(b=0.073), 3),
        (PBEL(b=0.13, c=0.07), 2),
        (EBEL("cosine"), 5),
        (PEBEL(c=0.4), 4),
    ]:
        for level in (0.5, 0.93, 0.99):
            found = jaxel.critical_value(method, k, level)
            assert found.source == "shipped table"
            assert jaxel.pvalue(method, found.value, k).value == pytest.approx(1 - level)
    assert not compilations


def test_a_pvalue_is_never_zero():
    found = jaxel.pvalue(BEL(b=0.05), np.inf)
    assert (found.value, found.is_upper_bound) == (pytest.approx(0.001), True)


def test_a_low_quantile_is_never_infinite():
    methods = [BEL(b=b) for b in (0.09, 0.1, 0.18, 0.22)]
    simulated = jaxel.critical_table(methods, levels=[0.001, 0.002], replications=4096)
    assert (simulated.value < 1e-3).all()
    assert all(jaxel.critical_value(method, level=0.001).value < 1e-3 for method in methods)


def test_shipped_probabilities_of_infinity_match_theorem_3_1():
    for b in (0.2, 0.27, 1 / 3, 0.41, 0.5):
        found = jaxel.pvalue(BEL(b=b), np.inf)
        assert abs(found.value - jaxel.coverage_bound(BEL(b=b)).p_outside) < 3.5 * found.stderr


@pytest.mark.parametrize(
    ("method", "k"),
    [
        (BEL(b=0.51), 1),
        (BEL(b=0.1), 11),
        (PEBEL(c=11), 1),
        (PBEL(b=0.1, c=1e-5), 1),
        (PBEL(b=0.1, kernel="parzen"), 1),
        (PEBEL(weight="linear"), 1),
    ],
    ids=str,
)
def test_tables_are_never_extrapolated(method, k):
    assert shipped.shipped_law(method, k) is None


def test_other_laws_are_cached_and_a_damaged_entry_is_redone(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXEL_CACHE_DIR", str(tmp_path))
    first, second = (
        jaxel.critical_value(BEL(b=0.1), 2, grid=100, replications=256) for _ in range(2)
    )
    assert (first.source, second.source, second.value) == ("simulation", "cache", first.value)
    (entry,) = tmp_path.glob("laws/*")
    entry.write_text(entry.read_text().replace(str(first.value)[:6], "1.2345"))
    assert jaxel.critical_value(BEL(b=0.1), 2, grid=100, replications=256) == first


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"levels": 95}, "write 0.95"),
        ({"k": 0}, "at least 1"),
        ({"k": 10**6}, "limited"),
        ({"replications": 10**10}, "limited"),
        ({"grid": 10**10}, "GiB"),
        ({"grid": 5}, "empty blocks"),
        ({"seed": -1}, "seed"),
        ({"precision": "half"}, "float32"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        jaxel.critical_table(BEL(b=0.1), **arguments)


@slow
@pytest.mark.parametrize(
    ("method", "k"),
    [
        (EL(), 2),
        (BEL(b=0.2), 2),
        (PBEL(b=0.1, c=0.2), 1),
        (EBEL(), 1),
        (PEBEL(c=1), 1),
        (SelfNormalized(), 1),
    ],
    ids=str,
)
def test_standard_errors_cover(method, k):
    precise = jaxel.critical_table(method, k, replications=400_000, seed=1000).iloc[0]
    runs = [
        jaxel.critical_table(method, k, replications=4096, seed=seed).iloc[0] for seed in range(200)
    ]
    share = np.mean([abs(run.value - precise.value) <= 2 * run.stderr for run in runs])
    print(method, share)
    assert abs(share - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 200)
    assert precise.failures + sum(run.failures for run in runs) == 0


def score_of_shipped_value(method, k, replications, seed):
    """How many errors its tail in a fresh plain run is from 5%, or from P(inf) if it is infinite.

    A tail has a useful error even where the hull makes that of the value huge.
    """
    law = shipped.shipped_law(method, k)
    value = law.quantile(0.05).value
    error = np.linalg.norm(law.function.errors_at(value))
    fresh = jaxel.pvalue(method, value, k, replications=replications, seed=seed, estimator="plain")
    return (fresh.value - max(0.05, law.p_infinite)) / np.hypot(error, fresh.stderr)


@pytest.mark.parametrize("method", [PBEL(b=0.16, c=9), BEL(b=0.145), BEL(b=0.21)], ids=str)
def test_the_shipped_values_with_the_largest_errors_agree_with_fresh_simulation(method):
    """The first has the largest error of interpolation. The others are nearly and truly inf."""
    assert abs(score_of_shipped_value(method, 5, 8192, seed=0)) < 3.3


@slow
def test_shipped_values_agree_with_fresh_simulation_between_the_knots(rng):
    scores = []
    for seed in range(30):
        b, c, k = rng.uniform(0.02, 0.5), 10 ** rng.uniform(-3, 1), int(rng.integers(1, 6))
        method = [BEL(b=b), PBEL(b=b, c=c), PBEL(b=b, c=c), PEBEL(c=c)][seed % 4]
        scores.append(score_of_shipped_value(method, k, 20_000, seed))
    print(np.round(scores, 1))
    assert np.max(np.abs(scores)) < stats.norm.isf(0.01 / 60)
