"""Conditional Monte Carlo, against exact laws and against the plain estimator."""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import stats
from test_critical_values import REFERENCE, bartlett_t_quantile

import jaxel
from jaxel import BEL, EWC, PBEL, PEBEL, SelfNormalized
from jaxel._core.solver import tilted_curve
from jaxel._engine.runs import run as engine
from jaxel._statistics.laws import simulate
from jaxel._statistics.laws.conditional import ConditionalSimulator

FIXTURES = Path(__file__).parents[2] / "fixtures"


def table(methods, k=1, levels=0.95, replications=4096, **options):
    options = {"estimator": "conditional", "replications": replications, **options}
    return jaxel.critical_table(methods, k, levels, **options)


def test_the_curve_holds_owens_statistic_at_its_nodes_and_between_them(rng, x64):
    points = rng.exponential(size=50)
    points -= points.mean()
    curve = tilted_curve(jnp.asarray(points), len(points))
    means = np.r_[curve.mean[14:20], curve.mean[21:27], -2.0, -0.3, 0.05, 0.4]
    expected = [oracles.owen((points + mean)[:, None]) for mean in means]
    values = curve.at(jnp.asarray(means), 0.0)
    np.testing.assert_allclose(values[:12], expected[:12], rtol=1e-4)  # the sums are in float32
    cruder = curve.halved().at(jnp.asarray(means), 0.0)
    assert np.abs(values / np.array(expected) - 1).max() < np.abs(cruder / values - 1).max()
    assert curve.at(jnp.array([-1.001 * points.min()]), 0.0) == np.inf


def test_the_closed_form_is_the_solvers_answer_within_its_reported_error(monkeypatch):
    methods = [PBEL(b=b, c=c) for b, c in [(0.1, 0.01), (0.1, 2), (0.3, 2), (0.3, 100)]]
    fast = table(methods, replications=256, grid=100)
    monkeypatch.setattr(
        simulate, "conditional_simulator", lambda plain, _: ConditionalSimulator(**vars(plain))
    )
    solved = table(methods, replications=256, grid=100)
    # One draw that moves to the next bin moves a quantile by up to the bin's width of 1/128.
    assert (abs(fast.value - solved.value) <= fast.interpolation_error + fast.value / 128).all()
    assert (fast.interpolation_error > 0).all() and not solved.interpolation_error.any()


ENDS = [BEL(b=0.2), BEL(b=0.3), PBEL(b=0.3, c=0.01), PBEL(b=0.3, c=1000)]


def test_float32_ends_give_the_table_of_float64_ones(monkeypatch):
    """At c = 1000 float32 gives up outside the hull, so the run's precision must take over."""
    fast = table(ENDS, 2, [0.5, 0.8], 256, grid=100)
    monkeypatch.setattr(
        simulate,
        "conditional_simulator",
        lambda plain, _: ConditionalSimulator(**vars(plain), strata=4),
    )
    solved = table(ENDS, 2, [0.5, 0.8], 256, grid=100)
    assert not fast.failures.any() and fast.p_infinite.max() > 0.05
    np.testing.assert_allclose(fast.p_infinite, solved.p_infinite, rtol=1e-5)
    np.testing.assert_allclose(fast.value, solved.value, rtol=1 / 128)  # the width of a bin


def test_a_stored_conditional_table_opens_and_is_what_the_code_draws(tmp_path, computed):
    folder = shutil.copytree(FIXTURES / "checkpoint-3" / "conditional", tmp_path / "copy")
    stored = table(ENDS, [1, 2], 0.8, 256, grid=100, checkpoint=folder)
    assert not computed
    fresh = table(ENDS, [1, 2], 0.8, 256, grid=100)
    np.testing.assert_allclose(stored.value, fresh.value, rtol=1 / 128)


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
    whole = table(BEL(b=0.1), replications=640)
    monkeypatch.setattr(engine, "_BIN_WORK", 1)
    monkeypatch.setattr(engine, "_CHUNK_WORK", 1)
    table(BEL(b=0.1), replications=256, checkpoint=tmp_path)
    computed.clear()
    pd.testing.assert_frame_equal(table(BEL(b=0.1), replications=640, checkpoint=tmp_path), whole)
    assert sum(computed) == 384


def test_wide_batches_in_float32_give_the_same_table():
    options = {"replications": 256, "grid": 100}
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
    ("methods", "k"),
    [
        ([BEL(b=0.02), BEL(b=0.2), BEL(b=0.3), PBEL(b=0.3, c=0.01), PBEL(b=0.3, c=2)], 1),
        ([PBEL(b=0.1, c=0.01)], 5),
        ([PEBEL(c=1)], 1),
    ],
    ids=["blocks", "five", "expansive"],
)
def test_two_standard_errors_cover_a_long_plain_run(methods, k):
    levels = [0.95, 0.99]
    long = table(methods, k, levels, 300_000, estimator="plain", seed=1000)
    runs = [table(methods, k, levels, 512, seed=seed) for seed in range(200)]
    covers = [abs(x.value - long.value) <= 2 * np.hypot(x.stderr, long.stderr) for x in runs]
    shares = np.mean(covers, axis=0)[np.isfinite(long.value)]
    print(shares)
    assert (abs(shares - 0.95) < 3.3 * np.sqrt(0.95 * 0.05 / 200)).all()
