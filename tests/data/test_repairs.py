"""Predictions, dummies and written tables, each with its right value."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxel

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
