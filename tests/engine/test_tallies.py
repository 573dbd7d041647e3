"""Long runs are reduced to histograms where they are made, and lose nothing that matters."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxel
from jaxel import BEL, EL, SelfNormalized
from jaxel._engine import executors as engine
from jaxel._engine import stages, tallied
from jaxel._tables.extrapolation import LawTally, extrapolated, rankings_of
from jaxel.processes import AR

FIXTURES = Path(__file__).parents[1] / "fixtures"
METHODS = [BEL(b=0.1), BEL(b=0.2)]
STUDIES = {
    "table": lambda count, **o: jaxel.critical_table(METHODS, 2, grid=100, replications=count, **o),
    "bounds": lambda count, **o: jaxel.bound_table(
        METHODS, n=100, processes=AR(0.5, 2), replications=count, **o
    ),
    "coverage": lambda count, **o: jaxel.coverage(
        METHODS, AR(0.5, 2), 100, calibration="chi2", replications=count, **o
    ),
}


def stored(version, name, tmp_path):
    """A copy of one study's checkpoint. The table's folder holds the others."""
    folder = FIXTURES / f"checkpoint-{version}"
    return shutil.copytree(folder if name == "table" else folder / name, tmp_path / name)


@pytest.fixture
def tally_early(monkeypatch):
    return lambda: monkeypatch.setattr(stages, "MOST_KEPT", 300)


def binned_and_kept(draws, weights, tails):
    """The tail function of each form, and its number of failures."""
    columns = {"statistic": draws[:, None], "weight": weights[:, None]}
    tally = {"tally": tallied(LawTally(draws.shape[1]), columns, 0)}
    both = map(rankings_of, [tally, {"statistic": draws, "weight": weights}])
    return [(extrapolated(grids, tails), failures) for grids, failures in both]


@pytest.mark.parametrize(("k", "scale"), [(1, 1.0), (1, 1e-12), (200, 1e9)])
def test_binned_quantiles_and_their_errors_are_those_of_the_law(rng, k, scale):
    count, tails, law = 400_000, np.array([0.5, 0.05, 0.01]), stats.chi2(k, scale=scale)
    draws, weights = law.rvs((count, 1), rng).astype(np.float32), np.ones(count, np.float32)
    (binned, _), (kept, _) = binned_and_kept(draws, weights, tails)
    found, exact = binned.inverse(tails), kept.inverse(tails)
    # Inside a bin, the draws scatter about a line by at most half the root of their number.
    in_bin = count * law.pdf(exact) * exact / 128
    assert all(abs(found - exact) < 3.5 * exact / 128 / (2 * np.sqrt(in_bin)))
    errors = binned.errors_at(found)[0]
    stderr = errors * [binned.slope(*pair) for pair in zip(tails, errors, strict=True)]
    expected = np.sqrt(tails * (1 - tails) / count) / law.pdf(law.isf(tails))
    np.testing.assert_allclose(stderr, expected, rtol=3.5 / np.sqrt(2 * 63))  # from 64 groups


def test_infinite_and_failed_draws_are_counted(rng):
    draws, weights = rng.chisquare(1, (6400, 3)).astype(np.float32), rng.random(6400, np.float32)
    draws[:200], draws[200:400, 1] = np.inf, np.nan
    (binned, failures), (kept, also) = binned_and_kept(draws, weights, [0.1])
    assert failures == also == 200
    assert binned.p_infinite == pytest.approx(weights[:200].sum() / weights.sum(), rel=1e-5)
    np.testing.assert_allclose(binned.p_infinite_errors, kept.p_infinite_errors, 1e-5, 1e-12)


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow_after_first
def test_tallies_merge_exactly_and_extend_format_1(
    name, tmp_path, tally_early, computed, monkeypatch
):
    kept = STUDIES[name](5000)
    tally_early()
    whole, folder = STUDIES[name](5000), stored(1, name, tmp_path)
    monkeypatch.setattr(engine, "_CHUNK_WORK", 3e5)
    monkeypatch.setattr(engine, "_BIN_WORK", 0)
    computed.clear()
    STUDIES[name](2000, checkpoint=folder)
    resumed = STUDIES[name](5000, checkpoint=folder)
    assert sum(computed) == 5000 - 256
    pd.testing.assert_frame_equal(resumed, whole, rtol=1e-6)
    pd.testing.assert_frame_equal(
        STUDIES[name](1001, checkpoint=folder), STUDIES[name](1001), rtol=1e-6
    )
    if name == "table":
        assert all(abs(whole.value - kept.value) <= kept.value / 128)  # one bin
    else:
        pd.testing.assert_frame_equal(whole, kept)


def test_tallied_widths(tally_early):
    def run():
        return jaxel.coverage(BEL(b=0.1), AR(0.5), 50, alternatives=[0.5], replications=4000)

    kept, _, found = run(), tally_early(), run()
    medians = ["width_median", "width_median_stderr"]
    pd.testing.assert_frame_equal(
        found.drop(columns=medians), kept.drop(columns=medians), rtol=1e-4
    )
    np.testing.assert_allclose(found[medians], kept[medians], atol=kept.width_median[0] / 128)


def test_a_run_to_an_accuracy_turns_from_draws_to_a_tally(monkeypatch):
    monkeypatch.setattr(stages, "MOST_KEPT", 9000)
    staged = jaxel.critical_table(METHODS[1], 2, grid=100, rtol=0.02)
    assert staged.replications[0] > 9000
    at_once = jaxel.critical_table(METHODS[1], 2, grid=100, replications=staged.replications[0])
    pd.testing.assert_frame_equal(staged, at_once)


@pytest.mark.parametrize("version", [2, 3, 4])
def test_formats_with_tallies_still_open(tmp_path, tally_early, computed, version):
    tally_early()
    found = [STUDIES[name](400, checkpoint=stored(version, name, tmp_path)) for name in STUDIES]
    assert not computed
    for table, study in zip(found, STUDIES.values(), strict=True):
        pd.testing.assert_frame_equal(table, study(400))


@pytest.mark.parametrize(
    "study",
    [
        lambda count: jaxel.critical_table(EL(), grid=20, replications=count, estimator="plain"),
        lambda count: STUDIES["bounds"](count),
        lambda count: STUDIES["coverage"](count),
    ],
)
def test_a_billion_replications_are_not_refused(study, monkeypatch):
    def first_chunk(self, task, ranges, total, receive):
        raise InterruptedError(total, next(ranges))

    monkeypatch.setattr(engine.Threads, "run", first_chunk)
    with pytest.raises(InterruptedError, match=str(10**9)):
        study(10**9)


@pytest.mark.slow
def test_the_standard_errors_of_a_tally_cover(tally_early):
    def run(count, seed):
        return jaxel.critical_table(SelfNormalized(), grid=50, replications=count, seed=seed).iloc[
            0
        ]

    tally_early()
    precise, runs = run(4_000_000, 1000), [run(32_768, seed) for seed in range(200)]
    share = np.mean([abs(one.value - precise.value) <= 2 * one.stderr for one in runs])
    print(share)
    assert abs(share - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 200)
