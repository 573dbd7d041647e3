"""One program serves many lengths, and the padding changes nothing."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxel
from jaxel import BEL, EBEL, EL, PBEL, PEBEL, SelfNormalized, models
from jaxel._cli import app
from jaxel._compile import calls
from jaxel._engine import task
from jaxel._fit import sample as fitted_sample
from jaxel.processes import AR, BlockBootstrap

pytestmark = pytest.mark.filterwarnings("ignore:.*(hull caps|non-stationary|unbounded)")
slow = pytest.mark.slow

METHODS = [
    *(None, EL(), BEL(b=0.07), PBEL(b=0.1, kernel="parzen"), EBEL("cosine"), PEBEL("auto")),
    *(SelfNormalized(), PBEL(b="auto", c="auto")),
]


@pytest.mark.filterwarnings("ignore:.*(critical value is infinite|jumps past)")
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 16))])
def test_a_fit_is_the_same_whatever_it_is_padded_to(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    method, model = METHODS[seed % 8], [None, models.Regression()][(seed + seed // 8) % 2]
    for n in rng.integers(30, 101, 4):
        data, tables = AR(rng.uniform(0, 0.95), 2).sample(n, seed), []
        for capacity in (100, 256, *([None] if seed else [])):
            monkeypatch.setattr(
                fitted_sample, "capacity_for", lambda n, capacity=capacity: capacity
            )
            tables.append(jaxel.fit(data, model, method=method, draws=499).summary().table)
        for table in tables[1:]:
            pd.testing.assert_frame_equal(table, tables[0], rtol=1e-6)


STUDIES = {
    "law": lambda n: jaxel.critical_table(PBEL(b=0.1), 2, grid=n, replications=256),
    "bound": lambda n: jaxel.bound_table(BEL(b=0.3), n=n, processes=AR(0.5, 2), replications=256),
    "coverage": lambda n: jaxel.coverage(
        BEL(b=0.1), BlockBootstrap(np.sin(np.arange(50.0) ** 2), 3), n, replications=256
    ),
}


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_is_the_same_without_padding_and_another_length_compiles_nothing(
    study, monkeypatch, compilations
):
    STUDIES[study](90)
    compilations.clear()
    padded = STUDIES[study](70)
    assert not compilations
    monkeypatch.setattr(task, "is_worth_compiling", lambda saved: True)
    pd.testing.assert_frame_equal(STUDIES[study](70), padded, rtol=1e-5)


@pytest.mark.parametrize("model", [None, models.Regression()], ids=["mean", "regression"])
def test_other_lengths_and_blocks_need_no_new_program(model, forget):
    data = AR(0.3, 2).sample(256)

    def run(n):
        jaxel.fit(data[:n], model, method=PBEL(block_size=n // 8), calibration="sieve").summary()
        jaxel.fit(data[:n], model).summary()
        jaxel.statistic(BEL(b=0.1), data[:n])

    run(200)
    programs = set(calls._programs)
    for n in (161, 256):
        run(n)
    assert set(calls._programs) == programs


def test_a_regions_plot_compiles_nothing_more(compilations):
    fit = jaxel.fit(AR(0.3, 2).sample(200), models.Regression())
    region, _ = fit.confidence_region(), (fit.summary(), fit.test([0, 0]))
    compilations.clear()
    region.plot()
    assert not compilations


@pytest.mark.parametrize("expanding", [False, True])
def test_each_row_of_rolling_is_the_fit_of_its_window(expanding):
    months = pd.period_range("2001-01", periods=230, freq="M")
    frame = pd.DataFrame(AR(0.3, 2).sample(230), months, ["y", "x"])
    table = jaxel.rolling(frame, "y ~ x", window=190, step=20, expanding=expanding, level=0.9)
    assert list(table.index) == list(months[[189, 209, 229]])
    for stop, (_, row) in zip((190, 210, 230), table.iterrows(), strict=True):
        fit = jaxel.fit(frame.iloc[0 if expanding else stop - 190 : stop], "y ~ x", level=0.9)
        interval = fit.confidence_interval()
        assert (row.x_estimate, row.x_low, row.n) == (fit.estimate[1], interval.low[1], fit.n)
        assert row.Intercept_high == interval.high[0]
    jaxel.plots.rolling(table).draw_without_rendering()


def test_a_window_that_fails_says_why_and_a_bad_call_raises():
    series = AR(0.3).sample(400)[:, 0]
    series[350] = np.nan
    with pytest.warns(jaxel.JaxelWarning, match="1 of 2 windows failed"):
        table = jaxel.rolling(series, window=200, step=200)
    assert list(table.status) == ["bounded", "failed"] and "gap" in table.note[399]
    with pytest.raises(ValueError, match=r"write 0\.95"):
        jaxel.rolling(series, window=200, level=95)


def test_windows_on_the_command_line():
    series = pd.Series(
        AR(0.3).sample(210)[:, 0], pd.date_range("2020-01-01", periods=210), name="x"
    )
    command = ["fit", "-", "--window=200", "--step=10", "--format=json"]
    rows = json.loads(
        CliRunner().invoke(app, command, input=series.rename_axis("date").to_csv()).stdout
    )
    assert [row["period"] for row in rows] == ["2020-07-18", "2020-07-28"]
    assert rows[1]["low"] == pytest.approx(jaxel.fit(series[10:]).confidence_interval().low[0])
