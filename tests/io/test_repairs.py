"""Predictions, dummies, gaps, agencies' files and written tables, each with its right value."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxel
from jaxel import JaxelWarning
from jaxel._io.times import days_of, order_doubt

NW = {"method": jaxel.NeweyWest(lags=2), "calibration": "chi2"}


@pytest.mark.parametrize("term", ["I(x / x.max())", "I(x - x.min())", "I(1 * (x > x.median()))"])
def test_a_term_that_both_halves_share_is_still_not_recomputed(rng, term):
    frame = pd.DataFrame({"x": np.tile([1.0, 2, 3, 4, 5], 12), "y": rng.normal(size=60)})
    with pytest.raises(ValueError, match="depends on the whole sample"):
        jaxel.fit(frame, f"y ~ {term}", **NW).predict(pd.DataFrame({"x": [2.0, 3.0]}))


def test_the_trend_follows_a_column_of_dates_and_never_restarts(rng):
    dates = pd.date_range("2000", periods=80, freq="QS")
    past = pd.DataFrame({"date": dates[:40], "y": rng.normal(size=40) + np.arange(40)})
    found = jaxel.fit(past, "y ~ trend", **NW).predict(pd.DataFrame({"date": dates[40:]}))
    line = np.polyfit(np.arange(40), past.y, 1)
    assert found.estimate.tolist() == pytest.approx(np.polyval(line, np.arange(40, 80)).tolist())
    with pytest.raises(ValueError, match="column named trend"):
        jaxel.fit(past[["y"]], "y ~ trend", **NW).predict(pd.DataFrame({"z": np.ones(40)}))


@pytest.mark.parametrize(
    ("formula", "family"), [("y ~ x + strike | z + strike", None), ("y ~ x + strike", "poisson")]
)
def test_a_dummy_for_one_period_is_named(rng, formula, family):
    z = rng.normal(size=60)
    frame = pd.DataFrame({"y": 1.0 + rng.poisson(3, 60), "x": z + rng.normal(size=60), "z": z})
    with pytest.raises(ValueError, match=r"'strike' is a dummy for a single period \(row 7 "):
        jaxel.fit(frame.assign(strike=1.0 * (frame.index == 7)), formula, family=family, **NW)


@pytest.mark.parametrize("hours", [range(24), range(9, 16), [9, 10, 11, 13, 14]])
@pytest.mark.parametrize("step", ["5min", "h"])
def test_a_gap_is_judged_by_the_series_own_hours(hours, step):
    times = pd.date_range("2021-03-01", "2021-03-20", freq=step)
    times = times[times.hour.isin(hours) & (times.day_of_week < 5)]
    lost = times[(times.day != 10) | (times.hour != 10)]
    assert not order_doubt(days_of(times), "t", str, dated=True)
    assert "skip a period" in order_doubt(days_of(lost), "t", str, dated=True)


def test_marks_and_remarks_in_a_table_of_spaces_are_reported(tmp_path):
    lines = [f" {2000 + i}  {i / 2:4.1f}{'*' if i == 2 else ' '}  {i:3}" for i in range(9)]
    (tmp_path / "t.txt").write_text("\n".join([" year  rain   sun", *lines]) + "  not final\n")
    with pytest.warns(JaxelWarning) as caught:
        table = jaxel.read_table(tmp_path / "t.txt", "rain")
    assert table.rain.tolist() == [i / 2 for i in range(9)]
    assert ["1.0*" in str(caught[0].message), "not final" in str(caught[1].message)] == [True] * 2


def test_unnamed_quarters_beside_years_are_no_repeats_but_a_panel_is(tmp_path):
    def read(parts):
        rows = (f"{1990 + i // parts};{i % parts + 1};{i / 7:.2f}\n" for i in range(48))
        (tmp_path / "t.csv").write_text("".join(rows))
        return jaxel.read_table(tmp_path / "t.csv", "3")

    assert len(read(4)) == 48
    with pytest.warns(JaxelWarning, match="repeated"):
        read(3)


def test_results_series_arrays_and_indexes_are_written():
    def rows(table):
        return json.loads(jaxel.format_table(table, "json"))

    assert rows(jaxel.coverage_bound(jaxel.EL(), n=3))[0]["value"] == 0.75
    assert rows(pd.Series([0.5], [200], name="size")) == [{"": 200, "size": 0.5}]
    matrices = pd.DataFrame({"a": [np.eye(2), np.eye(2) / 2]})
    assert rows(matrices)[1] == {"a": [[0.5, 0], [0, 0.5]]}
    assert "[[0.5, 0], [0, 0.5]]" in jaxel.format_table(matrices)
    table = jaxel.bound_table(jaxel.EL(), n=[3, 4, 5])
    assert rows(table[table.n > 4][["value"]]) == [{"value": 0.9375}]
