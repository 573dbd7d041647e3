"""Rows in the order of their times, with an empty row for each period that is absent."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .containers import DataPart
from .dates import days_of
from .timeline import Timeline, timeline_of

if TYPE_CHECKING:
    import pandas as pd

_MOST_ABSENT = 1_000_000  # periods, beyond as many as there are rows

_DAYS_IN_MONTH = 365.2425 / 12
_REGULAR = 0.45  # the least share of the steps that are one period long
_REGULAR_MONTHS = 0.25  # dates that keep their day of the month are regular on less evidence
_LONGEST_HOLIDAY = 14  # days
_HOLIDAYS = 0.1  # the most that they take of the working days


class Periods(NamedTuple):
    """Data in time order. A period that is absent is a row of missing values."""

    parts: list[DataPart]
    timeline: Timeline | None
    rows: np.ndarray  # the position of each among those that were given; -1 if it is absent
    remark: str = ""  # on what was done to the rows
    weights: np.ndarray | None = None

    def between(self, start: int, stop: int) -> "Periods":
        parts = [
            x._replace(table=getattr(x.table, "iloc", x.table)[start:stop]) for x in self.parts
        ]
        timeline = self.timeline and self.timeline.taken(np.arange(start, stop))
        weights = None if self.weights is None else self.weights[start:stop]
        return Periods(parts, timeline, self.rows[start:stop], self.remark, weights)

    @property
    def labels(self) -> "pd.Index | None":
        """The labels of the rows in a result: their dates, or else any index."""
        if self.timeline and self.timeline.is_date_column:
            return self.timeline.parts[0]
        return next((part.table.index for part in self.parts if part.is_indexed), None)

    def written(self, row: int) -> str:
        """One row in the user's words. An absent period is named after the next that is present."""
        if self.timeline:
            return self.timeline.written(row + int(np.argmax(self.rows[row:] >= 0)))
        return str(row if self.labels is None else self.labels[row])

    def place(self, row: int) -> str:
        index = next((part.table.index for part in self.parts if part.is_indexed), None)
        if index is not None and index.name == "line" and self.timeline:  # it is from a file
            return f"line {index[row]} ({self.written(row)})"
        names = self.timeline.names if self.timeline else [getattr(index, "name", None)]
        return f"{names[0] if len(names) == 1 and names[0] else 'row'} {self.written(row)}"


def in_time_order(parts: list[DataPart], weights: np.ndarray | None = None) -> Periods:
    """The data as periods, sorted by the first part that has a time. Weights go with their rows."""
    found = [timeline_of(part.table) if part.is_frame else None for part in parts]
    parts = [
        part._replace(dates=timeline.parts[0].name)
        if timeline and timeline.is_date_column
        else part
        for part, timeline in zip(parts, found, strict=True)
    ]
    _check_alignment(parts, found)
    given = np.arange(len(parts[0].table))
    timeline = next((timeline for timeline in found if timeline and timeline.changes), None)
    if timeline is None:
        return Periods(parts, None, given, weights=weights)

    is_empty = np.isnan(timeline.numbers)
    if is_empty.any():
        for part in parts:
            is_empty &= _has_no_values(part)
    rows, remark = order_of(
        timeline, lambda row: f"row {row} ({timeline.written(row)})", "rename or drop it", is_empty
    )
    if np.array_equal(rows, given):
        return Periods(parts, timeline, given, remark, weights)
    parts = [part._replace(table=_taken(part.table, rows)) for part in parts]
    weights = None if weights is None else _taken(weights, rows)
    return Periods(parts, timeline.taken(rows), rows, remark, weights)


def _has_no_values(part: DataPart) -> np.ndarray:
    if part.is_frame:
        return np.asarray(part.table.isna()).all(axis=1)
    return np.isnan(part.table.reshape(len(part.table), -1)).all(axis=1)


def _check_alignment(parts: list[DataPart], timelines: list[Timeline | None]) -> None:
    labels = [
        timeline.parts[0] if timeline and timeline.is_date_column else part.table.index
        for part, timeline in zip(parts, timelines, strict=True)
        if part.is_indexed or (timeline and timeline.is_date_column)
    ]
    if not all(index.equals(labels[0]) for index in labels):
        raise ValueError("the parts of the data have different indexes; align them first")


def _taken(table: "pd.DataFrame | np.ndarray", rows: np.ndarray) -> "pd.DataFrame | np.ndarray":
    if isinstance(table, np.ndarray):
        return np.where(rows >= 0, table[rows].T, np.nan).T
    if rows.min() >= 0:
        return table.iloc[rows]
    # Whole numbers and truth values must stay so beside the empty rows, to keep their names.
    exact = {name: object for name, kind in table.dtypes.items() if kind.kind in "iub"}
    spread = table.astype(exact).reset_index(drop=True).reindex(rows)
    return spread.set_axis(table.index.take(next_present(rows)))


def years_since_first(dates: "pd.Index", sample: "pd.Index | None" = None) -> np.ndarray:
    """Dates as a trend. Where they are a month or more apart, all months count alike.

    With a ``sample``, its dates set the origin and the way of counting.
    """
    import pandas as pd

    def months(times: "pd.DatetimeIndex") -> np.ndarray:
        return np.asarray(12 * times.year + times.month, float)

    dates = pd.DatetimeIndex(dates)
    sample = dates if sample is None else pd.DatetimeIndex(sample)
    steps = np.abs(np.diff(days_of(sample)))
    is_monthly = np.all(np.diff(months(sample)) != 0) and not np.any(steps < 28)
    count, in_a_year = (months, 12) if is_monthly else (days_of, 365.25)
    return count(dates) / in_a_year - np.nanmin(count(sample) / in_a_year)


class Order(NamedTuple):
    """Where each period lies among the rows that were given."""

    rows: np.ndarray  # -1 for a period that is absent
    remark: str = ""  # for a summary


def order_of(
    timeline: Timeline, place: Callable[[int], str], cure: str, is_empty: np.ndarray | bool = False
) -> Order:
    """The order of the rows in time. Repeated times and mixed frequencies are refused.

    ``place`` names a row in a message, and ``cure`` says what to do if the time is not the time.
    A row with no time is left out if it ``is_empty``.
    """
    subject = f"the times in {timeline.name}"

    def refusal(fault: str) -> ValueError:
        return ValueError(f"{fault}. If {timeline.name} is not the time, {cure}")

    is_timeless = np.isnan(timeline.numbers)
    if (lost := np.flatnonzero(is_timeless & np.logical_not(is_empty))).size:
        raise refusal(
            f"{place(int(lost[0]))} has values but no time that can be read; correct or remove it"
        )
    if timeline.centuries.is_unordered:
        raise refusal(
            f"{subject} have years of two digits and are out of order, so their century cannot be "
            "settled; write four digits, or sort the rows"
        )
    rows = np.argsort(timeline.numbers, kind="stable")[: np.sum(~is_timeless)]
    times = timeline.numbers[rows]
    if (repeats := rows[1:][np.diff(times) == 0]).size:
        raise refusal(
            f"{subject} are repeated at {place(repeats[0])}; keep one row a period and one series "
            "at a time, or add the column that tells the periods apart, such as month"
        )
    remarks = [f"put in the order of {timeline.name}"] if (np.diff(rows) < 0).any() else []
    periods = _periods_of_numbers(times) if timeline.dates is None else _periods_of_dates(times)
    if periods is None:
        return Order(rows, "; ".join([*remarks, "not evenly spaced"]))
    if not periods.all():
        where = place(rows[periods.argmin() + 1])
        raise refusal(f"{subject} are of mixed frequency at {where}; keep one frequency")
    if periods.sum() > 2 * len(rows) + _MOST_ABSENT:
        where = place(rows[periods.argmax() + 1])
        raise refusal(f"{subject} have a gap of {periods.max() - 1:,} periods before {where}")
    spread = np.full(periods.sum() + 1, -1)
    spread[np.r_[0, periods.cumsum()]] = rows
    return Order(spread, "; ".join(remarks))


def next_present(rows: np.ndarray) -> np.ndarray:
    """For each period of an `Order`: its row, or else that of the next period that has one."""
    present = np.flatnonzero(rows >= 0)
    return rows[present[np.searchsorted(present, np.arange(len(rows)))]]


def _periods_of_numbers(times: np.ndarray, share: float = _REGULAR) -> np.ndarray | None:
    """The periods in each step between rising times; None if they have no regular spacing.

    That is 1 if the rows are adjacent, more across a gap, and 0 for a step that is too short for
    the series' frequency.
    """
    steps = np.diff(times)
    usual = np.quantile(steps[steps > 0], 0.2, method="lower") if steps.any() else 1
    periods = steps / usual
    is_whole = np.abs(periods - np.round(periods)) < 0.2
    if np.mean(np.abs(periods - 1) < 0.2) >= share and is_whole.mean() >= 0.8:
        return np.round(periods).astype(int)
    return _change_of_frequency(steps)


def _periods_of_dates(days: np.ndarray) -> np.ndarray | None:
    """The same for dates. Weekends, holidays and the nights between trading hours are no gap."""
    usual = np.median(np.diff(days))
    if usual < 0.9:
        return _within_days(days, usual)
    months, is_near = _rounded(days / _DAYS_IN_MONTH, 0.17)
    if usual > 27 and is_near.mean() >= 0.9:
        return _periods_of_numbers(months, _REGULAR_MONTHS)
    whole_days, is_near = _rounded(days, 0.25)  # summer time moves a date by an hour
    if usual < 4 and is_near.mean() >= 0.9:
        return _by_weekdays(whole_days)
    return _periods_of_numbers(days)


def _rounded(times: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers near the times, less their usual fraction; and whether each is that near."""
    shifted = times - np.angle(np.exp(2j * np.pi * times).mean()) / (2 * np.pi)
    return np.round(shifted), np.abs(shifted - np.round(shifted)) < tolerance


def _change_of_frequency(steps: np.ndarray) -> np.ndarray | None:
    """Steps that are regular only in stretches have a 0 where their length changes."""
    if len(steps) < 8:
        return None
    runs = np.lib.stride_tricks.sliding_window_view(steps, 4)
    even = np.flatnonzero(runs.max(axis=1) < 1.2 * runs.min(axis=1))
    if len(even) < max(0.3 * len(runs), 4):
        return None
    changed = even[np.abs(np.log(steps[even] / steps[even[0]])) > np.log(1.7)]
    return (np.arange(len(steps)) != changed[0]).astype(int) if len(changed) else None


def _by_weekdays(days: np.ndarray) -> np.ndarray | None:
    """Count only the days of the week on which the series is usually open."""
    seen = np.bincount((days.astype(int) + 3) % 7, minlength=7)  # 1 January 1970 was a Thursday
    is_open = seen >= 0.25 * seen.max()
    if is_open.all():
        return _periods_of_numbers(days)
    dates = days.astype(int).astype("datetime64[D]")
    periods = np.maximum(np.busday_count(dates[:-1], dates[1:], is_open.tolist()), 1)
    if np.mean(periods == 1) < _REGULAR:
        return None
    is_short = np.diff(days) <= _LONGEST_HOLIDAY
    if np.sum(periods[is_short] - 1) <= _HOLIDAYS * len(days) + 5:
        periods[is_short] = 1
    return np.where(np.diff(days) == 0, 0, periods)


def _within_days(days: np.ndarray, usual: float) -> np.ndarray | None:
    """A long step is a gap unless it passes a time at which the series is nearly always shut."""
    steps = np.diff(days)
    if np.mean(np.abs(steps / usual - 1) < 0.15) < 0.5:  # the times are irregular, as of trades
        return None
    slots = min(int(1 / usual + 1e-3), 1440)  # of a day
    places = np.floor(days * slots + 1e-3).astype(int)
    seen = np.bincount(np.unique(places) % slots, minlength=slots)
    is_shut = (seen < 0.25 * seen.max()) & (days[-1] - days[0] > 0.9)
    shut_so_far = places // slots * is_shut.sum() + np.cumsum(is_shut)[places % slots]
    saturdays = np.floor((days - 2.5) / 7)  # their noons so far; 3 January 1970 was one
    works_saturdays = np.mean(np.floor(days) % 7 == 2) > 0.1
    is_weekend = (np.diff(saturdays) > 0) & ~works_saturdays
    is_break = ((np.diff(shut_so_far) > 0) | is_weekend) & (steps <= _LONGEST_HOLIDAY)
    return np.where(is_break, 1, np.maximum(np.round(steps / usual), 1)).astype(int)
