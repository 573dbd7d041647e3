"""The loop under every study: its summaries, its stages, and checkpoints that grow."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import jaxel
from jaxel import BEL, EBEL, EL, EWC, PBEL, CustomStatistic
from jaxel._cli import app
from jaxel._engine import CellSummary, Schedule, run_study, stages
from jaxel._studies.simulation import designs_of
from jaxel.processes import AR, Custom, grid


class Median(CellSummary):
    """All that a new summary needs. It gets stages, checkpoints and clusters from the driver."""

    def _median(self):
        draws = self.outputs["values"]
        low, median, high = np.quantile(draws, 0.5 + np.array([-1, 0, 1]) / len(draws) ** 0.5)
        return median, (high - low) / 4

    def shortfall(self, rtol):
        median, stderr = self._median()
        return stderr / (rtol * median)

    def result(self, run):
        return *self._median(), run.replications


def test_a_new_summary_is_one_class(tmp_path, computed):
    def run():
        (design,) = designs_of(lambda x: (x**2).sum(), AR(0.0), 3, lambda *_: [Median()])
        cells = list(design.cells.values())
        schedule = Schedule(10**6, seed=0, rtol=0.005)
        return run_study({"study": "medians"}, cells, schedule, {"checkpoint": tmp_path})[0]

    median, stderr, replications = first = run()
    assert abs(median - stats.chi2.median(3)) < 3.3 * stderr <= 3.3 * 0.005 * median
    assert sum(computed) == replications > 2048
    assert run() == first and sum(computed) == replications


def spread(x):
    return jnp.ptp(x)


def shifted(mean):
    return lambda key, n: mean + jax.random.normal(key, (n,))


# Each study takes the number of values of something that it has several of.
GROWING = {
    "methods of a table": lambda count, **options: jaxel.critical_table(
        [BEL(b=0.3), BEL(b=0.1), BEL(b=0.2)][-count:], grid=40, **options
    ),
    "statistics": lambda count, **options: jaxel.critical_table(
        [*map(CustomStatistic, [spread, jnp.max, lambda x: x[0, 0]])][-count:], grid=9, **options
    ),
    "designs": lambda count, **options: jaxel.simulate(
        spread, grid(shifted, mean=[2.0, 0.0, 1.0][-count:]), 9, **options
    ),
    "lengths": lambda count, **options: jaxel.bound_table(
        BEL(b=0.4), n=[30, 20, 25][-count:], **options
    ),
    "methods of an experiment": lambda count, **options: jaxel.coverage(
        [BEL(b=0.3), BEL(b=0.1), BEL(b=0.2)][-count:], AR(0.5), 40, [0.8, 0.9], **options
    ),
}


@pytest.fixture
def columns(monkeypatch):
    """The number of cells in each task that is computed."""
    counts, compute = [], stages.Run.compute

    def spy(self, task, *rest):
        counts.append(len(task.columns))
        compute(self, task, *rest)

    monkeypatch.setattr(stages.Run, "compute", spy)
    return counts


@pytest.mark.parametrize("name", GROWING)
def test_a_study_that_grows_runs_only_its_new_cells(name, tmp_path, columns):
    def run(count, **options):
        return GROWING[name](count, replications=256, **options)

    run(2, checkpoint=tmp_path)
    columns.clear()
    grown = run(3, checkpoint=tmp_path)
    assert sum(columns) == len(grown) // 3
    columns.clear()
    fewer = run(1, checkpoint=tmp_path)
    assert not columns
    pd.testing.assert_frame_equal(grown, run(3), rtol=1e-6)
    pd.testing.assert_frame_equal(fewer, run(1), rtol=1e-6)
    with pytest.raises(ValueError, match="seed: 0 there, 1 here"):
        run(3, checkpoint=tmp_path, seed=1)


def test_cells_that_ran_to_an_accuracy_stay_finished(tmp_path, columns, monkeypatch):
    def run(*fractions):
        methods = [BEL(b=b) for b in fractions]
        return jaxel.critical_table(methods, grid=40, rtol=0.012, checkpoint=tmp_path)

    monkeypatch.setattr(stages, "MOST_KEPT", 9000)  # as a tally cannot be split
    first = run(0.1, 0.25)
    columns.clear()
    grown = run(0.1, 0.25, 0.2)
    assert set(columns) == {1} and first.replications[1] > 9000
    pd.testing.assert_frame_equal(grown[:2], first)


def test_a_changed_function_is_refused_even_in_a_study_that_grows(tmp_path):
    def run(power, lengths):
        jaxel.simulate(lambda x: x[0, 0] ** power, AR(0.0), lengths, replications=8, **stored)

    stored = {"checkpoint": tmp_path}
    run(2, [5])
    with pytest.raises(ValueError, match=r"has changed for value, AR\(0\)"):
        run(4, [5, 6])


def test_statistics_that_look_alike_keep_their_own_draws(tmp_path, columns):
    low, high = (CustomStatistic(lambda x, shift=shift: x[0, 0] + shift) for shift in (0.0, 9.0))
    options = {"grid": 2, "replications": 256, "checkpoint": tmp_path}
    jaxel.critical_table(high, **options)
    table = jaxel.critical_table([low, high], **options)
    assert columns == [1, 1] and table.value[1] - table.value[0] == pytest.approx(9)


def test_a_damaged_description_costs_only_its_own_chunks(tmp_path, columns):
    expected = GROWING["designs"](2, replications=64, checkpoint=tmp_path)
    next(tmp_path.glob("*/cells.json")).write_text("{")
    with pytest.warns(jaxel.JaxelWarning, match="1 damaged"):
        table = GROWING["designs"](2, replications=64, checkpoint=tmp_path)
    assert table.equals(expected) and len(columns) == 3


def test_cells_of_one_process_share_a_task_in_any_order(columns):
    statistics = [CustomStatistic(spread), BEL(b=0.1), CustomStatistic(jnp.max), BEL(b=0.2)]
    jaxel.critical_table(statistics, grid=40, process=[AR(0.0), AR(0.5)], replications=256)
    assert columns == [2, 2, 2, 2]


def test_a_mean_runs_to_its_accuracy_or_says_that_it_could_not():
    def outputs(x):
        return {"noisy": x[0, 0] ** 2, "steady": 9 + x[0, 0], "zero": x[0, 0]}

    table = jaxel.simulate(outputs, AR(0.0), 1, rtol=0.005, replications=200_000)
    noisy, steady, zero = table.itertuples()
    assert abs(noisy.mean - 1) < 3.3 * noisy.stderr <= 3.3 * 0.005 * noisy.mean
    assert steady.replications == 2048 < noisy.replications < zero.replications == 200_000
    assert table.note.tolist() == ["", "", "rtol was not reached within 200,000 replications"]


def test_coverage_runs_each_row_to_its_accuracy():
    table = jaxel.coverage(EWC(5), AR(0.0), 20, [0.5, 0.95], width=False, rtol=0.005)
    assert (abs(table.coverage - table.level) < 3.3 * table.stderr).all()  # Student's t is exact
    assert (table.stderr <= 0.005 * table.coverage).all()
    assert table.replications[1] < 10_000 < table.replications[0]


@pytest.mark.parametrize(("method", "n"), [(EBEL(), 10), (BEL(b=0.5), None)], ids=str)
def test_a_bound_runs_to_its_accuracy(method, n):
    bound = jaxel.coverage_bound(method, n=n, how="simulate", rtol=0.003)
    exact = jaxel.coverage_bound(method, n=n).value
    assert abs(bound.value - exact) < 3.3 * np.hypot(bound.stderr, bound.grid_error)
    assert bound.stderr <= 0.003 * bound.value
    with pytest.warns(jaxel.JaxelWarning, match="rtol was not reached within 256"):
        jaxel.coverage_bound(method, n=n, how="simulate", rtol=0.003, replications=256)


@pytest.mark.parametrize(("flags", "is_capped"), [("", False), ("--replications 20000", True)])
def test_the_default_count_is_no_cap_on_the_command_line(flags, is_capped):
    command = f"bound --method el --n 3 --how simulate --rtol 0.003 --format json {flags}"
    (row,) = json.loads(CliRunner().invoke(app, command.split()).stdout)
    assert (row["replications"] == 20_000) == is_capped == (row["stderr"] > 0.003 * row["value"])


def test_a_table_under_a_process_says_what_it_did():
    options = {"grid": 50, "process": AR(0.0), "replications": 1000}
    with pytest.warns(jaxel.JaxelWarning, match='"plain" is used'):
        table = jaxel.critical_table(BEL(b=0.5), estimator="conditional", **options)
    assert table.value[0] == np.inf and "outside the hull" in table.note[0]
    unbounded = CustomStatistic(lambda x: -1 / (x[0, 0] > 0), "lower")
    critical = jaxel.critical_value(unbounded, **options)
    assert critical.value == -np.inf and "infinite" in critical.note


def test_a_method_under_a_process_gets_float64_where_float32_fails():
    def draw(key, n):
        return jnp.exp(3 * jax.random.normal(key, (n, 2), "float32")) - 90

    options = {"grid": 30, "process": Custom(draw), "replications": 1000, "levels": 0.5}
    single, double = (
        jaxel.critical_table(PBEL(b=0.4, c=1e12), precision=precision, **options).iloc[0]
        for precision in ("float32", "float64")
    )
    assert not single.failures and abs(single.value - double.value) < double.stderr


@dataclasses.dataclass(frozen=True)
class Doubled(jaxel.calibrations.ChiSquare):
    def critical(self, method, n, k, level):
        return 2 * super().critical(method, n, k, level)[0], 0.0


def test_a_checkpoint_gains_a_calibration(tmp_path, columns):
    def run(*calibrations, **options):
        return jaxel.coverage(EL(), AR(0.0), 20, 0.8, calibrations, replications=256, **options)

    run("chi2", checkpoint=tmp_path)
    grown = run(Doubled(), "chi2", checkpoint=tmp_path)
    assert columns == [1, 1]
    pd.testing.assert_frame_equal(grown, run(Doubled(), "chi2"))
