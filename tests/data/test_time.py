"""Rows are put in time order, and no lag reaches across a period that is absent."""

import numpy as np
import pandas as pd
import pytest

import jaxel
from jaxel import JaxelWarning
from jaxel._fit.dataset import dataset

N = 96
WALD = {"method": jaxel.NeweyWest(lags=2), "calibration": "chi2"}
LEVELS = np.cumsum(np.random.default_rng(4).normal(1, 1, N))
MONTHS = pd.date_range("2001-01-01", periods=N, freq="MS")
QUARTERS = pd.period_range("1990Q1", periods=N, freq="Q")
DAYS = pd.date_range("2019-12-01", periods=N)
WEEKS = pd.date_range("2019-12-02", periods=N, freq="7D")  # 2020 has 53
HOURS = pd.date_range("2021-03-26", periods=N, freq="h")
YEARS = np.arange(1900, 1900 + N)
GERMAN = ["Jan", "Feb", "Mär", "Apr", "Mai", "Jun", "Jul", "Aug", "Sep", "Okt", "Nov", "Dez"]
TIMES = {
    "dates": {"when": MONTHS},
    "last working days": {"date": pd.date_range("2001-01-31", periods=N, freq="BME")},
    "summer time": {"date": pd.date_range("2020-03-01", periods=N, tz="Europe/Berlin")},
    "periods": {"date": QUARTERS},
    "day first": {"date": MONTHS.strftime("%d/%m/%Y")},
    "month first": {"date": MONTHS.strftime("%m/%d/%Y")},
    "German months": {"Monat": [f"{GERMAN[x.month - 1]} {x.year}" for x in MONTHS]},
    "weeks": {"TIME_PERIOD": WEEKS.strftime("%G-W%V")},
    "half-years": {"period": [f"{1950 + i // 2}-S{i % 2 + 1}" for i in range(N)]},
    "school years": {"year": [f"{year}/{(year + 1) % 100:02}" for year in YEARS]},
    "fiscal years": {"year": [f"FY{year}" for year in YEARS]},
    "years": {"Year": YEARS},
    "decades": {"year": np.arange(1000, 1000 + 10 * N, 10)},
    "t": {"t": np.arange(N)},
    "time": {"time": 5 * np.arange(N)},
    "200101": {"date": MONTHS.strftime("%Y%m").astype(int)},
    "2001.01": {"Date": MONTHS.year + MONTHS.month / 100},
    "decimal years": {"year": (2001 + (np.arange(N) + 0.5) / 12).round(3)},
    "20191201": {"date": DAYS.strftime("%Y%m%d").astype(int)},
    "a spreadsheet's days": {"date": (MONTHS - pd.Timestamp("1899-12-30")).days},
    "Unix time": {"timestamp": (HOURS - pd.Timestamp(0)).total_seconds()},
    "year, quarter": {"year": QUARTERS.year, "quarter": QUARTERS.strftime("Q%q")},
    "year, month": {"month": MONTHS.month_name(), "year": MONTHS.year},
    "year, period": {"year": MONTHS.year, "period": MONTHS.strftime("M%m")},
    "year, week": {x: WEEKS.isocalendar()[x].to_numpy(int) for x in ("year", "week")},
    "year, day": {"year": DAYS.year, "doy": DAYS.day_of_year},
    "year, month, day": {"year": DAYS.year, "month": DAYS.month, "day": DAYS.day},
    "date, hour": {"date": HOURS.normalize(), "hour": HOURS.hour},
    "date, time": {"date": HOURS.strftime("%Y-%m-%d"), "time": HOURS.strftime("%H:%M")},
    "beside a stamp": {"updated": "2024-03-14", "TIME_PERIOD": MONTHS.strftime("%Y-%m")},
    "years beside a stamp": {"date": "2024-03-14", "year": YEARS},
}


def series(times):
    return pd.DataFrame({**times, "p": LEVELS[: max(map(np.size, times.values()))]})


def changes(frame, missing="raise"):
    return dataset(frame, "diff(p) ~ 1", missing).values[:, 0]


@pytest.mark.parametrize("form", TIMES)
def test_any_way_to_write_the_time_orders_the_rows_and_shows_gaps_and_repeats(form, rng):
    frame = series(TIMES[form])
    for rows in (np.arange(N), np.arange(N)[::-1], rng.permutation(N)):
        np.testing.assert_array_equal(changes(frame.iloc[rows]), np.diff(LEVELS))
    gapped = frame.drop([30, 31, 32, 70])[::-1]
    for missing in ("raise", "trim"):
        with pytest.raises(ValueError, match=r"gap.* absent"):
            changes(gapped, missing)
    with pytest.warns(JaxelWarning, match="dropped 6 inside"):
        found = changes(gapped, "drop")
    np.testing.assert_array_equal(found, np.delete(np.diff(LEVELS), [29, 30, 31, 32, 69, 70]))
    for repeated in (pd.concat([frame, frame]), frame.iloc[np.r_[:50, 49:N]]):
        with pytest.raises(ValueError, match="repeated"):
            changes(repeated)


def test_seasons_and_years_that_are_written_once_keep_their_order():
    seasons = series({"year": QUARTERS.year, "season": ["spring", "summer", "fall", "winter"] * 24})
    sparse = series({"year": MONTHS.year.where(MONTHS.month == 1), "month": MONTHS.month})
    for frame in (seasons, seasons[::-1], sparse):
        np.testing.assert_array_equal(changes(frame), np.diff(LEVELS))


HOLIDAYS = pd.bdate_range("2020-01-01", periods=N + 7).delete([0, 13, 33, 50, 51, 52, 72])
RANDOM_STEPS = np.random.default_rng(1).integers(1, 30, N).cumsum()
NO_GAPS = {
    "holidays": HOLIDAYS,
    "holidays in London": HOLIDAYS.tz_localize("Europe/London"),
    "holidays as numbers": HOLIDAYS.strftime("%Y%m%d").astype(int),
    "Sunday to Thursday": HOLIDAYS - pd.Timedelta(days=1),
    "three days a week": pd.bdate_range("2020", periods=N, freq="C", weekmask="Mon Wed Fri"),
    "weeks moved by holidays": WEEKS.where(np.arange(N) % 11 != 5, WEEKS + pd.Timedelta(days=1)),
    "office hours": pd.date_range("2020-01-01 09:00", periods=N, freq="bh"),
    "twice a month": pd.date_range("2020", periods=N, freq="SMS"),
    "random days": pd.Timestamp("2020") + pd.to_timedelta(RANDOM_STEPS, "D"),
    "random seconds": pd.Timestamp("2020") + pd.to_timedelta(RANDOM_STEPS, "s"),
    "random numbers": RANDOM_STEPS,
}


@pytest.mark.parametrize("calendar", NO_GAPS)
def test_closing_days_and_uneven_times_are_no_gaps(calendar):
    frame = series({"time": NO_GAPS[calendar]})
    np.testing.assert_array_equal(changes(frame[::-1]), np.diff(LEVELS))


@pytest.mark.parametrize("hours", [range(24), range(9, 16), [9, 10, 11, 13, 14]])
@pytest.mark.parametrize("step", ["5min", "h"])
def test_a_gap_is_judged_by_the_series_own_hours(hours, step):
    times = pd.date_range("2021-03-01", "2021-03-20", freq=step)
    times = times[times.hour.isin(hours) & (times.day_of_week < 5)]
    frame = pd.DataFrame({"p": np.arange(len(times))}, times)
    assert len(changes(frame)) == len(times) - 1
    with pytest.raises(ValueError, match=r"absent before .*2021-03-10 11:00"):
        changes(frame[(times.day != 10) | (times.hour != 10)])


FAULTS = {
    "mixed frequency": MONTHS[:66].append(pd.bdate_range("2006-07-01", periods=30)),
    "absent before date 1991-04": pd.date_range("1991", periods=40, freq="QS").append(MONTHS[:56]),
    "gap: ": pd.bdate_range("2020", periods=N + 15).delete(range(40, 55)),
    "absent": pd.date_range("1990", periods=2 * N, freq="MS")[np.arange(2 * N) % 4 < 2],
    "century": np.random.default_rng(0).permutation(MONTHS.strftime("%b-%y")),
    "row 95 .*no time": [*MONTHS.strftime("%Y-%m-%d")[:-1], "Total"],
    "row 9 .*no time": MONTHS.where(np.arange(N) != 9),
    "gap of [0-9,]+ periods": np.r_[: N - 1, 10**15],
}


@pytest.mark.parametrize("cause", FAULTS)
def test_times_that_cannot_be_mended_are_refused(cause):
    with pytest.raises(ValueError, match=cause):
        changes(series({"date": FAULTS[cause]}))


def test_a_column_that_only_has_the_name_of_a_time_is_left_alone(rng):
    for column in (rng.integers(0, 2, N), np.arange(N) // 40, rng.integers(5, 30, N), LEVELS[::-1]):
        np.testing.assert_array_equal(changes(series({"t": column})), np.diff(LEVELS))


def test_weights_arrays_residuals_and_the_summary_follow_the_order(rng):
    frame = pd.DataFrame({"y": rng.normal(size=N), "x": rng.normal(size=N)}, MONTHS)
    weights = rng.uniform(1, 2, N)
    model = jaxel.models.Regression()
    forward = jaxel.fit((frame.y, frame.x.to_numpy()), model, weights=weights, **WALD)
    data = frame.y[::-1], frame.x.to_numpy()[::-1]
    backward = jaxel.fit(data, model, weights=weights[::-1], **WALD)
    assert backward.estimate.tolist() == forward.estimate.tolist()
    pd.testing.assert_series_equal(backward.residuals, forward.residuals, check_freq=False)
    assert "2001-01-01 to 2008-12-01; put in the order of the index" in str(backward.summary())
    assert "order" not in str(forward.summary())


def test_an_absent_period_is_what_a_row_of_missing_values_is(rng):
    frame = series({"date": MONTHS}).assign(k=rng.integers(0, 2, N), on=rng.random(N) < 0.5)
    formula = "p ~ lag(p, 2) + C(k) + on + trend + quarter + p.shift().fillna(0)"
    with pytest.warns(JaxelWarning, match="dropped 2 inside"):
        found = dataset(frame.drop(40)[::-1], formula, "drop")
    kept = np.delete(np.arange(N), [0, 1, 40, 42])
    columns = dict(zip(found.columns, found.values.T, strict=True))
    assert columns["trend"].tolist() == kept.tolist()
    assert columns["lag(p, 2)"].tolist() == LEVELS[kept - 2].tolist()
    assert columns["C(k)[T.1]"].tolist() == frame.k[kept].tolist()


def test_windows_and_predictions_go_forward_in_time():
    frame = series({"date": MONTHS})
    with pytest.warns(JaxelWarning, match="1 of 3 windows failed"):
        table = jaxel.rolling(frame.drop(40)[::-1], "diff(p) ~ 1", window=32, step=32, **WALD)
    assert table.index.tolist() == MONTHS[31::32].tolist() and "gap" in table.note.iloc[1]
    assert table.estimate.iloc[2] == pytest.approx(np.diff(LEVELS[64:]).mean())

    frame["y"] = np.random.default_rng(2).normal(size=N)
    fit = jaxel.fit(frame, "y ~ diff(p)", **WALD)
    expected = fit.estimate[0] + fit.estimate[1] * frame.p.where(frame.index != 40).diff()
    found = fit.predict(frame.drop(40)[::-1]).estimate
    pd.testing.assert_series_equal(found, expected.drop(40)[::-1], check_names=False)
