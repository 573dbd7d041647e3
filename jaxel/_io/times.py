"""Dates as people write them, and what can be wrong with their order, in a file or a frame."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .centuries import MONTH, with_centuries

if TYPE_CHECKING:
    import pandas as pd

TIME_NAME = re.compile(
    r"year|yr|dates?|time|period|t|jahr|datum|zeit|année|año|decimal date|datetime|timestamp"
    r"|observation_date|time_period",
    re.IGNORECASE,
)
# Beside such a column, a year may repeat.
PART_OF_YEAR = re.compile(
    r"q|qtr|quarter|m|mo|mon|month|mm|monat|mois|mes|week|wk|day|doy|season|half|period",
    re.IGNORECASE,
)
_DAY = (
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4})([ T]\d\d?:\d\d.*)?"
    rf"|\d\d?\.?[- ]{MONTH}[- ](\d\d|\d{{4}})|{MONTH}[- ]\d\d?,? (\d\d|\d{{4}})"
)
# The first form that fits counts. Years, and months written as one number, are numbers too.
_FORMS = {
    "years": r"[12]\d{3}(?P<number>)|\d{4}[- :]?M13",
    "quarters": r"\d{4}[- :]?[Qq]\d\d?|Q\d[- ]\d{4}",
    "days": _DAY,
    "months": r"[12]\d{3}(0[1-9]|1[0-2])(?P<number>)|\d{4}[-/]\d\d?|\d\d?/\d{4}"
    r"|\d{4}[- :]?[Mm]\d\d?"
    rf"|{MONTH}[- ](\d\d|\d{{4}})|\d{{4}}[- ]{MONTH}",
}
_DAYS_IN_MONTH = 365.25 / 12
_HOLIDAYS = 0.1  # the most that they take of the working days
_PATTERNS = {name: re.compile(form) for name, form in _FORMS.items()}
_DATE = re.compile("|".join(_FORMS.values()).replace("(?P<number>)", "(?!)"))


def is_date(text: str) -> bool:
    return _DATE.fullmatch(text) is not None


def frequency_of(text: str) -> str | None:
    return next((name for name, form in _PATTERNS.items() if form.fullmatch(text)), None)


def parsed_dates(cells: Sequence[str]) -> Any:
    """A DatetimeIndex, read day first or month first, whichever leaves it in better order."""
    import pandas as pd

    def month(quarter: str) -> str:
        return f"{3 * int(quarter) - 2:02}"

    if any("q" in cell.lower() or "m" in cell.lower() for cell in cells[:: len(cells) // 20 + 1]):
        cells = [re.sub(r"(?<=\d{4})[- :]?[Mm](?=\d)", "-", cell) for cell in cells]
        cells = [re.sub(r"^Q(\d)[- ](\d{4})$", r"\2Q\1", cell) for cell in cells]
        cells = [
            re.sub(r"(?<=\d{4})[- :]?[Qq]0?([1-4])$", lambda q: f"-{month(q[1])}", c) for c in cells
        ]

    cells = with_centuries(cells).cells

    def disorder(dates: "pd.Index") -> tuple[int, float]:
        steps = np.diff(days_of(dates.dropna()))
        faults = dates.isna().sum() + min(np.sum(steps < 0), np.sum(steps > 0))
        return faults, np.abs(steps).max(initial=0)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about guessing the format
        firsts = [False] if re.match(r"\d{4}", cells[0]) else [False, True]
        readings = [pd.to_datetime(cells, errors="coerce", dayfirst=d, utc=True) for d in firsts]
        best = min(readings, key=disorder)
        if best.isna().any():  # the first date's format is not that of all
            best = min(
                best, pd.to_datetime(cells, errors="coerce", format="mixed", utc=True), key=disorder
            )
    return best.tz_localize(None)


def days_of(dates: "pd.Index") -> np.ndarray:
    """Days since 1970, for a DatetimeIndex; NaN where a date is missing."""
    stamps = (dates if dates.tz is None else dates.tz_convert(None)).to_numpy()
    return (stamps - np.zeros((), stamps.dtype)) / np.timedelta64(1, "D")


def century_doubt(cells: Sequence[str], name: str) -> str:
    if not with_centuries(cells).is_unordered:
        return ""
    return (
        f"the years in {name} have two digits and are out of order, so their century cannot be "
        "settled; write four digits, and sort the rows by date"
    )


def order_doubt(
    times: np.ndarray, name: str, place: Callable[[int], str], dated: bool, repeats: bool = False
) -> str:
    """What is wrong with a sequence of times, if anything. If ``dated``, they are `days_of`.

    Plain numbers are allowed ``repeats`` where another column tells their rows apart.
    """
    rows = np.flatnonzero(~np.isnan(times))[1:]
    times = times[~np.isnan(times)]
    steps = np.diff(times)
    subject = f"the dates in {name}"
    if np.all(steps <= 0) and steps.any():
        return f"{subject} are out of order: the newest is first. Reverse the rows"
    if (steps < 0).any():
        where = place(rows[steps < 0][0])
        return f"{subject} are out of order or repeated at {where}; sort the rows by date"
    if not len(steps):
        return ""
    if not (steps.all() or (repeats and not dated)):
        where = place(rows[steps == 0][0])
        return f"{subject} are repeated at {where}; keep one row a period, and one series at a time"
    if dated and (change := _change_of_frequency(steps)) is not None:
        return (
            f"{subject} are of mixed frequency, from {place(rows[change])} on; keep one frequency"
        )
    if (jumps := _jumps(times, steps) if dated else _skipped_numbers(times)).any():
        where = place(rows[jumps][0])
        return f"{subject} skip a period before {where}, so rows may be missing; restore them"
    return ""


def _change_of_frequency(steps: np.ndarray) -> int | None:
    """Where even runs of steps first differ in their length by more than a calendar explains."""
    if len(steps) < 8:
        return None
    runs = np.lib.stride_tricks.sliding_window_view(steps, 4)
    even = np.flatnonzero(runs.max(axis=1) < 1.2 * runs.min(axis=1))
    if len(even) < 0.15 * len(runs):  # trading days make one even run a week
        return None
    changed = np.abs(np.log(steps[even] / steps[even[0]])) > np.log(1.7)
    return int(even[changed][0]) if changed.any() else None


def _jumps(days: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Weekends, holidays and the nights between trading hours are no gap."""
    usual = np.median(steps)
    weekend = np.mean((np.floor(days + 0.5) + 3) % 7 >= 5)
    if usual < 0.9:
        return (steps > 14) | _jumps_within_days(days, steps, usual)
    if steps.min() < 1.1 and weekend < 0.1:
        dates = np.floor(days + 0.5).astype("datetime64[D]")
        absent = np.maximum(np.busday_count(dates[:-1], dates[1:]) - 1, 0)
        is_sparse = absent.sum() > _HOLIDAYS * len(days) + 5
        return (steps > 14) | (is_sparse & (absent > 0))
    if usual < 1.1 and weekend < 0.24:
        return steps > 14
    # However many are absent, the steps are whole numbers of the period.
    unit = np.quantile(steps, 0.1)
    unit = _DAYS_IN_MONTH * round(unit / _DAYS_IN_MONTH) if unit > 27 else unit
    periods = steps / unit
    regular = np.mean(np.abs(periods - np.round(periods)) < 0.15) > 0.8
    return regular & (periods > 1.5)


def _jumps_within_days(days: np.ndarray, steps: np.ndarray, usual: float) -> np.ndarray:
    """A long step is a gap unless it passes a time at which the series is nearly always shut."""
    if np.mean(np.abs(steps / usual - 1) < 0.15) < 0.5:  # the times are irregular, as of trades
        return np.zeros(len(steps), bool)
    slots = min(int(1 / usual + 1e-3), 1440)  # of a day
    places = np.floor(days * slots + 1e-3).astype(int)
    seen = np.bincount(np.unique(places) % slots, minlength=slots)
    is_shut = (seen < 0.25 * seen.max()) & (days[-1] - days[0] > 0.9)
    shut_so_far = places // slots * is_shut.sum() + np.cumsum(is_shut)[places % slots]
    saturdays = np.floor((days - 2.5) / 7)  # their noons so far; 3 January 1970 was one
    works_saturdays = np.mean(np.floor(days) % 7 == 2) > 0.1
    is_weekend = (np.diff(saturdays) > 0) & ~works_saturdays
    return (steps > 1.5 * usual) & (np.diff(shut_so_far) == 0) & ~is_weekend


def _skipped_numbers(times: np.ndarray) -> np.ndarray:
    """Of whole years, or of months written as 200112. Other numbers may count in any way."""
    if 100_000 < times.min() <= times.max() < 300_000 and np.isin(times % 100, range(1, 13)).all():
        times = times // 100 * 12 + times % 100
    elif times.max() > 3000:
        return np.zeros(len(times) - 1, bool)
    steps = np.diff(times)
    return (steps > steps[steps > 0].min(initial=np.inf)) & (times % 1 == 0).all()
