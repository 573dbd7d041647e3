"""Conditional Monte Carlo, against exact laws and against the plain estimator."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from test_critical_values import REFERENCE, bartlett_t_quantile
from users import Tripled

import jaxel
from jaxel import BEL, EWC, PBEL, SelfNormalized
from jaxel._engine import Schedule
from jaxel._engine import executors as engine
from jaxel._tables import Plan, ray_laws
from jaxel.dual._problem import WeightedPoints
from jaxel.dual._radius import Rays, crossings

FIXTURES = Path(__file__).parents[1] / "fixtures"


def table(methods, k=1, levels=0.95, replications=4096, **options):
    options = {"estimator": "conditional", "replications": replications, **options}
    return jaxel.critical_table(methods, k, levels, **options)


def radii_of(samples, penalty, directions, target, tolerance, float32_first=False):
    count, n, k = samples.shape
    aims = np.tile(penalty, (count, 1, 1)), directions, *np.outer([target, tolerance], [1] * count)
    rays = Rays(*map(jnp.asarray, aims), jnp.full(count, 400, jnp.int32))
    batch = WeightedPoints(jnp.asarray(samples.mT), jnp.int32(n))
    return np.asarray(crossings([batch], rays, jnp.zeros((count, k + 1)), float32_first).radius)


@pytest.mark.parametrize(("k", "c"), [(1, np.inf), (3, np.inf), (3, 0.5), (3, 1e-9), (3, 1e4)])
def test_at_the_radius_the_statistic_has_the_value_that_was_asked_for(k, c, rng, x64):
    samples = rng.exponential(size=(6, 40, k))
    centred = samples - samples.mean(axis=1, keepdims=True)
    directions = rng.normal(size=(6, k))
    psi = np.eye(k) + 0.3
    method = PBEL(block_size=1, c=c)
    for target in np.array([0.05, 2.0, 9.0]) * (min(c, 1) if c < 1e3 or c == np.inf else c):
        radii = radii_of(samples, psi / (40 * c), directions, target, tolerance=0.01)
        moved = centred + (radii[:, None] * directions)[:, None]
        values = jaxel.statistic(method, moved, normalizer=psi).value / method.scale(40)
        np.testing.assert_allclose(values, target, rtol=1e-5)


def test_a_value_that_needs_the_edge_of_the_hull_gets_its_radius(rng, x64):
    samples = rng.normal(size=(6, 6, 3))  # so few that z would reach exp(20)
    samples -= samples.mean(axis=1, keepdims=True)
    directions = rng.normal(size=(6, 3))
    radii = radii_of(samples, np.zeros((3, 3)), directions, 10.0, tolerance=0.1)
    for points, direction, radius in zip(samples, directions, radii, strict=True):
        equations = np.block([[points.T, direction[:, None]], [np.ones(6), 0]])
        edge = optimize.linprog(-np.eye(7)[6], A_eq=equations, b_eq=np.eye(4)[3]).x[6]
        assert radius == pytest.approx(edge, rel=1e-4)


ENDS = [BEL(b=0.2), BEL(b=0.3), PBEL(b=0.3, c=0.01), PBEL(b=0.3, c=1000)]


def test_rays_give_the_law_of_a_plain_simulation_in_numpy(rng):
    rows = table(ENDS, 2, [0.3, 0.8], 8192, grid=30)
    samples = rng.normal(size=(60_000, 30, 2))
    for method, pair in zip(ENDS, np.split(np.arange(8), 4), strict=True):
        draws = jaxel.statistic(method, samples).value
        for row in rows.iloc[pair].itertuples():
            tail = 1 - row.level if row.value < np.inf else row.p_infinite
            error = row.level_error if row.value < np.inf else row.p_infinite_stderr
            stderr = np.hypot(error, np.sqrt(tail * (1 - tail) / len(draws)))
            assert abs(np.mean(draws >= row.value) - tail) < 3.5 * stderr


def test_cells_that_share_their_points_have_the_values_that_they_have_alone():
    methods = [PBEL(b=0.3, c=0.01), BEL(b=0.2), BEL(b=0.3), PBEL(b=0.2, c=5), PBEL(b=0.3, c=2)]
    together = table(methods, 2, 0.8, 1024, grid=30).value
    alone = [table(method, 2, 0.8, 1024, grid=30).value[0] for method in methods]
    np.testing.assert_allclose(together, alone, rtol=1e-9)


def test_the_low_quantiles_of_many_moments_are_those_of_chi_square():
    row = table(jaxel.EL(), 6, 0.001, 4096, grid=400).iloc[0]
    # Owen's statistic is χ² times about 1 + (k/2 + 1)/n, by its Bartlett correction for normals.
    assert abs(row.value / (1 + 4 / 400) - stats.chi2.ppf(0.001, 6)) < 3.3 * row.total_error


def test_a_users_multiple_of_pbel_gets_that_multiple_of_its_law():
    rows = table([PBEL(b=0.2), Tripled(b=0.2)], 2, grid=30)
    assert rows.value[1] == pytest.approx(3 * rows.value[0], rel=1e-3)


def test_float32_first_finds_the_radii_of_float64(rng, x64):
    samples, directions = rng.normal(size=(200, 100, 3)), rng.normal(size=(200, 3))
    for target in (0.1, 2.4, 8.0):  # many of the second fail in float32, and the last skips it
        double = radii_of(samples, np.zeros((3, 3)), directions, target, 0.01)
        single = radii_of(samples, np.zeros((3, 3)), directions, target, 0.01, float32_first=True)
        np.testing.assert_allclose(single, double, rtol=1e-4)


@pytest.mark.parametrize("estimator", ["conditional", "plain"])
@pytest.mark.slow_after_first
def test_a_table_is_one_program_for_each_k_and_padding_changes_nothing(estimator, monkeypatch):
    monkeypatch.setenv("JAXEL_COMPILE", "always")
    methods = [BEL(b=0.03), PBEL(b=0.05, c=2), BEL(b=0.2), PBEL(b=0.1, c=0.01)]
    options = {"estimator": estimator, "rtol": 0.004, "replications": 12_288}
    launched, compute = set(), engine.Run.compute

    def spy(self, task, *rest):
        launched.add(
            (task.simulator, task.expected, *map(np.shape, jax.tree.leaves(task.parameters)))
        )
        return compute(self, task, *rest)

    monkeypatch.setattr(engine.Run, "compute", spy)
    together = table(methods, 1, [0.9, 0.99], **options)
    assert len(launched) == 1 and set(together.grid) == {800, 3200}
    short = [
        table(x, estimator=estimator, replications=1024).value.iloc[-1]
        for x in (methods, methods[-1])
    ]
    assert short[0] == pytest.approx(short[1], rel=1e-4)  # float32 sums, in other orders


def test_close_levels_all_reach_rtol():
    levels = [0.94, 0.945, 0.95, 0.955]
    rows = table(BEL(b=0.1), 2, levels, 200_000, grid=30, rtol=0.004)
    assert (rows.stderr <= 0.004 * rows.value).all() and rows.replications[0] < 100_000


@pytest.mark.parametrize("count", [1, 2, 7, 500])
def test_every_wanted_threshold_lies_between_two_that_are_run(count, rng):
    wanted = np.sort(np.exp(rng.uniform(0, count**0.5 / 2, count)))
    kept = ray_laws.thinned(wanted)
    assert (kept[0], kept[-1]) == (wanted[0], wanted[-1]) and len(kept) <= 40


def test_auto_conditions_a_table_that_is_large_enough_however_it_is_asked_for():
    def estimator(count, replications, rtol=None, method=BEL):
        plan = Plan(Schedule(replications, 0, rtol), targets=[0.05], estimator="auto")
        cases = [(method(b=0.1 + i / 200), 2) for i in range(count)]
        return plan.chosen_for(cases).estimator

    assert estimator(1, 50_000) == estimator(10, 4_000_000, 0.02) == "plain"
    assert estimator(1, 10**6) == estimator(20, 50_000) == estimator(1, 10**7, 0.001) == "auto"


def test_auto_knows_that_a_law_near_the_hull_needs_more_paths():
    plan = Plan(Schedule(4_000_000, 0, 0.008), targets=[0.05], estimator="auto")
    assert plan.chosen_for([(PBEL(b=0.1, c=0.01), 5)]).estimator == "plain"
    assert plan.chosen_for([(PBEL(b=0.2, c=2), 5)]).estimator == "auto"


# What 7b2817f read from the checkpoint of format 3.
RELEASED = {
    "value": [2.238519, 5.380677, 2.685269, 11.530785, 0.260490, 0.707859, 2.685269, 11.530785],
    "stderr": [0.049141, 0.178425, 0.084285, 2.176278, 0.005319, 0.023426, 0.083314, 2.535963],
    "p_infinite": [0.003874, 0.028175, 0.035449, 0.174880, 0, 0, 0, 0],
    "p_infinite_stderr": [0.000495, 0.003241, 0.002426, 0.011281, 0, 0, 0, 0],
}


def test_a_released_conditional_table_opens_and_goes_on(tmp_path, computed):
    folder = shutil.copytree(FIXTURES / "checkpoint-3" / "conditional", tmp_path / "copy")
    stored = table(ENDS, [1, 2], 0.8, 256, grid=100, checkpoint=folder)
    assert not computed
    pd.testing.assert_frame_equal(stored[list(RELEASED)], pd.DataFrame(RELEASED), rtol=0, atol=1e-6)
    resumed = table(ENDS, [1, 2], 0.8, 16_384, grid=100, checkpoint=folder)
    assert sum(computed) == 4 * (16_384 - 256)  # for BEL and PBEL, at each k
    assert (resumed.stderr < stored.stderr).all()
    fresh = table(ENDS, [1, 2], 0.8, 16_384, grid=100, estimator="plain", seed=1)
    assert (abs(resumed.value - fresh.value) < 3.5 * np.hypot(resumed.stderr, fresh.stderr)).all()


def test_tables_of_format_4_open_whole_and_go_on(tmp_path, computed):
    """7b2817f made them, and gave these values. It had one threshold for the two levels."""
    folder = shutil.copytree(FIXTURES / "checkpoint-4" / "conditional", tmp_path / "copy")
    methods = [BEL(b=0.1), PBEL(b=0.2), SelfNormalized()]
    options = {"grid": 30, "rtol": 0.012, "checkpoint": folder / "rays"}
    rays = table(methods, 1, [0.95, 0.96], 6144, **options)
    limit = jaxel.critical_table(methods[:2], replications=128, checkpoint=folder / "limit")
    assert not computed
    assert rays.value.round(4).tolist() == [4.746, 5.2885, 5.7039, 6.4957, 22.8809, 26.0539]
    assert rays.stderr.round(5).tolist() == [0.03302, 0.03633, 0.0543, 0.06586, 0.10801, 0.1301]
    assert limit.value.round(4).tolist() == [4.3725, 5.003]
    widening = stats.t(0.05 * 128).std()  # for so few draws beyond the level
    assert (limit.stderr / widening).round(4).tolist() == [0.4206, 0.7957]
    longer = jaxel.critical_table(methods[:2], replications=4096, checkpoint=folder / "limit")
    shipped = [jaxel.critical_value(method).value for method in methods[:2]]
    assert sum(computed) == 4096 - 128
    assert (abs(longer.value - shipped) < 3.5 * longer.total_error).all()


def test_one_moment_agrees_with_separate_code_and_theorem_3_1():
    known = [row for row in REFERENCE if isinstance(row[0], BEL | PBEL) and row[1] == 1]
    rows = table([*(method for method, *_ in known), BEL(b=0.3), BEL(b=0.5)])
    for (*_, value, stderr), row in zip(known, rows.itertuples(), strict=False):
        assert abs(row.value - value) < 3.3 * np.hypot(stderr, row.total_error)
    for row in rows.iloc[-2:].itertuples():
        exact = jaxel.coverage_bound(BEL(b=row.b)).p_outside
        assert abs(row.p_infinite - exact) < 3.5 * row.p_infinite_stderr
    assert rows.value.iloc[-1] == np.inf


def test_two_moments_agree_with_separate_code():
    known = [row for row in REFERENCE if isinstance(row[0], PBEL) and row[1] == 2]
    rows = table([method for method, *_ in known], 2)
    for (*_, value, stderr), row in zip(known, rows.itertuples(), strict=True):
        assert abs(row.value - value) < 3.3 * np.hypot(stderr, row.total_error)


def test_hotellings_law_and_that_of_the_bartlett_t():
    hotelling = table(EWC(8), 3, [0.9, 0.99])
    exact = 4 * stats.f.ppf(hotelling.level, 3, 6)
    assert (abs(hotelling.value - exact) < 3.3 * hotelling.total_error).all()
    bartlett = table(SelfNormalized()).iloc[0]
    assert abs(bartlett.value - bartlett_t_quantile(1)) < 3.3 * bartlett.total_error


def test_chunks_and_a_resumed_run_change_nothing(tmp_path, monkeypatch, computed):
    whole = table(BEL(b=0.1), replications=4096)
    monkeypatch.setattr(engine, "_BIN_WORK", 1)
    monkeypatch.setattr(engine, "_CHUNK_WORK", 1)
    table(BEL(b=0.1), replications=3072, checkpoint=tmp_path)
    computed.clear()
    pd.testing.assert_frame_equal(table(BEL(b=0.1), checkpoint=tmp_path), whole)
    assert sum(computed) == 1024 // 16  # bundles


@pytest.mark.slow
def test_wide_batches_in_float32_give_the_same_table():
    options = {"replications": 1024, "grid": 100}
    double = table([BEL(b=0.1), PBEL(b=0.1)], **options)
    single = table([BEL(b=0.1), PBEL(b=0.1)], precision="float32", batching="wide", **options)
    assert (abs(single.value - double.value) < double.stderr / 10).all()


def test_a_small_rtol_brings_conditioning_and_a_finer_grid():
    row = jaxel.critical_table(BEL(b=0.06), rtol=0.001).iloc[0]
    assert row.grid == 1600 and row.interpolation_error > 0 and row.stderr <= 0.001 * row.value
    errors = row[["stderr", "grid_error", "interpolation_error"]].astype(float)
    assert row.total_error == pytest.approx(np.linalg.norm(errors))
    assert ("above rtol" in row.note) == (np.linalg.norm(errors[1:]) > 0.001 * row.value)


def test_a_released_checkpoint_keeps_the_estimator_that_began_it(tmp_path, computed):
    folder = shutil.copytree(FIXTURES / "checkpoint-1", tmp_path / "copy")
    options = {"replications": 256, "rtol": 1e-4, "estimator": "auto", "grid": 100}
    row = table([BEL(b=0.1), BEL(b=0.2)], 2, checkpoint=folder, **options)
    assert not computed and row.replications[0] == 256


@pytest.mark.slow
@pytest.mark.parametrize(
    ("methods", "k", "levels", "count"),
    [
        (
            [BEL(b=0.02), BEL(b=0.2), BEL(b=0.3), PBEL(b=0.3, c=0.01), PBEL(b=0.3, c=2)],
            1,
            None,
            4096,
        ),
        ([PBEL(b=0.1, c=0.01)], 5, None, 4096),
        ([SelfNormalized()], 2, None, 1024),
        ([BEL(b=0.2)], 3, [0.93, 0.94], 8192),
        ([BEL(b=0.3)], 1, [0.97], 8192),
    ],
    ids=["blocks", "five", "Wald", "near infinity for three", "near infinity for one"],
)
def test_two_standard_errors_cover_a_long_plain_run(methods, k, levels, count):
    levels = levels or [0.95, 0.99]
    long = table(methods, k, levels, 300_000, estimator="plain", seed=1000)
    runs = [table(methods, k, levels, count, seed=seed) for seed in range(200)]
    covers = [abs(x.value - long.value) <= 2 * np.hypot(x.stderr, long.stderr) for x in runs]
    shares = np.mean(covers, axis=0)[np.isfinite(long.value)]
    print(shares)
    assert (abs(shares - 0.95) < 3.3 * np.sqrt(0.95 * 0.05 / 200)).all()


def test_under_rtol_a_cell_stops_where_it_would_alone():
    methods = [BEL(b=0.1), BEL(b=0.15), BEL(b=0.2)]
    options = {"estimator": "plain", "grid": 30, "rtol": 0.006, "replications": 200_000}
    together = table(methods, **options)
    alone = pd.concat([table(method, **options) for method in methods], ignore_index=True)
    assert together.replications.nunique() > 1
    pd.testing.assert_frame_equal(together, alone)


def test_a_hull_that_was_never_left_is_not_known_exactly():
    rows = table([BEL(b=0.02), PBEL(b=0.02)], grid=50, replications=256, estimator="plain")
    assert not rows.p_infinite.any() and (rows.p_infinite_stderr > 0).tolist() == [True, False]
