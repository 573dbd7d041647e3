"""Which columns of a frame are its time: dates, numbers such as years, or a year and its parts."""

import datetime
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .dates import MONTH_NUMBERS, Centuries, days_of, is_date, parsed_dates, with_centuries

if TYPE_CHECKING:
    import pandas as pd

_NAMES = {
    "year": r"years?|yr|yyyy|jahr|ann[ée]e|año|anno",
    "date": r"dates?|datum|fecha|datetime|timestamp|(decimal|observation)[ _]date|time[ _]period"
    r"|yyyymm(dd)?",
    "time": r"t|time|zeit|period",
    "quarter": r"q|qtr|quarter|quartal|trimestre",
    "month": r"m|mo|mon|month|mm|monat|mois|mes",
    "week": r"week|wk|woche",
    "season": r"season|half|semester",
    "day": r"day|dd|dy|doy|tag|jour|d[ií]a",
    "hour": r"hour|hr|hh|stunde|heure|hora",
    "minute": r"minute|min|mn",
    "second": r"second|sec",
}
_ROLES = re.compile("|".join(f"(?P<{role}>{form})" for role, form in _NAMES.items()), re.IGNORECASE)
_SECONDS_IN = {"hour": 3600, "minute": 60, "second": 1}


def role_of(name: object) -> str | None:
    """What the name of a column says that it holds: "date", "year", "month" and so on."""
    match = _ROLES.fullmatch(str(name).strip())
    return match and match.lastgroup


class Timeline(NamedTuple):
    """The time of each row. It is NaN or NaT where a row has none."""

    parts: "list[pd.Index]"  # the columns or levels of the index, as they are written
    numbers: np.ndarray  # days since 1970 if there are dates
    dates: "pd.DatetimeIndex | None" = None
    is_date_column: bool = False  # the first part is no variable, but the label of each row

    @property
    def names(self) -> list[str]:
        return [part.name for part in self.parts if part.name is not None]

    @property
    def name(self) -> str:
        return " and ".join(map(repr, self.names)) or "the index"

    @property
    def repeats(self) -> bool:
        return bool((np.diff(np.sort(self.numbers)) == 0).any())

    @property
    def changes(self) -> bool:
        known = self.numbers[~np.isnan(self.numbers)]
        return bool((known != known[:1]).any())

    @property
    def centuries(self) -> Centuries:
        texts = self.parts[0].dropna()
        is_text = self.is_date_column and len(texts) and isinstance(texts[0], str)
        return with_centuries(texts.tolist() if is_text else [])

    def written(self, row: int) -> str:
        """The time of one row, in the user's words."""
        return " ".join(re.sub(r"(\.0| 00:00:00)$", "", str(part[row])) for part in self.parts)

    def taken(self, rows: np.ndarray) -> "Timeline":
        """Some rows, of which -1 stands for one with no time."""
        dates = None if self.dates is None else self.dates.take(rows).where(rows >= 0)
        numbers = np.where(rows >= 0, self.numbers[rows], np.nan)
        return Timeline([x.take(rows) for x in self.parts], numbers, dates, self.is_date_column)


class _Candidate(NamedTuple):
    """Columns that could be the time. The lowest rank is the likeliest."""

    rank: int  # 0 named dates, 1 other dates, 2 years, 3 a count, 4 dates that repeat
    timeline: Timeline


def timeline_of(frame: "pd.DataFrame") -> Timeline | None:
    """The likeliest time that changes. Failing that, one that does not, as new data may have."""
    import pandas as pd

    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    columns = [
        pd.Index(values, name=name)
        for name, values in frame.items()
        if values.dtype.kind not in "fiub" or role_of(name)
    ]

    def unlikeliness(candidate: _Candidate) -> tuple[bool, int, bool]:
        return not candidate.timeline.changes, candidate.rank, candidate.timeline.repeats

    best = min(_candidates(levels, columns), key=unlikeliness, default=None)
    return None if best is None else best.timeline


def _candidates(levels: "list[pd.Index]", columns: "list[pd.Index]") -> Iterator[_Candidate]:
    parts = {role_of(labels.name): labels for labels in reversed([*levels, *columns])}
    for i, labels in enumerate([*levels, *columns]):
        role = role_of(labels.name)
        if (dates := _dates_in(labels)) is not None:
            timeline = _divided(Timeline([labels], days_of(dates), dates, True), parts)
            if role or i < len(levels):
                yield _Candidate(0, timeline)
            elif dates.notna().mean() >= 0.9:
                yield _Candidate(4 if timeline.repeats else 1, timeline)
        elif role and (numbered := _numbered(labels) or _labelled_years(labels)):
            is_dated = numbered.dates is not None and role in ("quarter", "month", "day")
            if role in ("year", "date") or is_dated or (role == "time" and counts_time(numbered)):
                timeline = _divided(numbered, parts)
                yield _Candidate(3 if role == "time" or timeline.repeats else 2, timeline)


def _dates_in(labels: "pd.Index") -> "pd.DatetimeIndex | None":
    import pandas as pd

    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        return labels
    present = labels.dropna()
    sample = present[:: len(present) // 50 + 1].tolist()
    if 2 * sum(isinstance(x, datetime.date | np.datetime64) for x in sample) > len(sample):
        dates = pd.to_datetime(labels.astype(object), errors="coerce", utc=True)
        return dates.tz_localize(None)
    if sample and all(isinstance(x, pd.Period) for x in sample):
        return pd.PeriodIndex(labels.tolist()).to_timestamp()
    if 2 * sum(isinstance(x, str) and is_date(x.strip()) for x in sample) <= len(sample):
        return None
    texts = pd.Series(labels.astype(object)).map(str, na_action="ignore").str.strip()
    texts = texts[texts.map(is_date, na_action="ignore").eq(True)]
    dates = pd.Series(parsed_dates(texts.tolist()), texts.index).reindex(range(len(labels)))
    return pd.DatetimeIndex(dates) if 2 * dates.count() > len(present) else None


def _numbers_in(labels: "pd.Index") -> np.ndarray:
    import pandas as pd

    if labels.dtype.kind not in "fiu":
        labels = pd.to_numeric(labels.astype(object), errors="coerce")
    return np.array(labels.to_numpy(float, na_value=np.nan))


def _numbered(labels: "pd.Index") -> Timeline | None:
    """Numbers as times. Those that spell dates, as 202401 or 2024.01 do, are read as dates."""
    import pandas as pd

    numbers = _numbers_in(labels)
    numbers[np.isinf(numbers)] = np.nan
    known = numbers[~np.isnan(numbers)]
    if 2 * len(known) <= len(labels.dropna()):
        return None

    def all_within(low: float, high: float) -> bool:
        return bool(low <= known.min() and known.max() <= high)

    def ends_in(scale: float, base: int, last: int) -> bool:
        return bool(np.isin(np.round(known * scale, 6) % base, range(1, last + 1)).all())

    dates = None
    if all_within(1000e4, 3000e4) and ends_in(1, 100, 31):
        dates = _calendar(numbers // 10_000, numbers // 100 % 100, numbers % 100)
    elif all_within(1000e2, 3000e2) and ends_in(1, 100, 12):
        dates = _calendar(numbers // 100, numbers % 100)
    elif all_within(1000, 3000) and ends_in(100, 100, 12):
        dates = _calendar(numbers // 1, np.round(100 * numbers) % 100)
    elif all_within(1000e1, 3000e1) and ends_in(1, 10, 4):
        dates = _calendar(numbers // 10, numbers % 10 * 3 - 2)
    elif all_within(1000, 3000) and ends_in(10, 10, 4):
        dates = _calendar(numbers // 1, np.round(10 * numbers) % 10 * 3 - 2)
    elif all_within(3000, 80_000) and role_of(labels.name) == "date":  # a spreadsheet's days
        dates = pd.to_datetime(numbers, unit="D", origin="1899-12-30").round("s")
    elif all_within(1e8, 4e9) or all_within(3e11, 4e12):  # Unix time
        dates = pd.to_datetime(numbers, unit="s" if known[0] < 1e10 else "ms")
    return Timeline([labels], numbers if dates is None else days_of(dates), dates)


def _labelled_years(labels: "pd.Index") -> Timeline | None:
    """The years in text such as "FY2019" or "Winter 2019"."""
    year = r"(?<!\d)([12]\d{3})(?!\d)"
    texts = labels.astype(str)
    if texts.str.count(year).to_series().eq(1).mean() <= 0.5:
        return None
    timeline = Timeline([labels], _numbers_in(texts.str.extract(year, expand=False)))
    divided = _within_years(timeline, {"season": texts.str.replace(year, "", regex=True)})
    return divided._replace(parts=[labels])


def counts_time(timeline: Timeline) -> bool:
    """Whether a column such as t runs as time does, and is no treatment or temperature."""
    known = timeline.numbers[~np.isnan(timeline.numbers)]
    distinct = np.unique(known)
    is_calendar = timeline.dates is not None or 1000 <= distinct[0] <= distinct[-1] <= 3000
    if len(distinct) < 2 or not (is_calendar or not np.any(known % 1)):
        return False
    signs = np.sign(np.diff(known))
    if abs(signs.sum()) > 0.75 * np.abs(signs).sum():  # it mostly moves one way
        return is_calendar or len(distinct) ** 2 > len(known)
    steps = np.diff(distinct)  # or else it is a count that has been shuffled
    return len(distinct) > 0.9 * len(known) and bool(np.mean(steps == steps.min()) > 0.9)


def _calendar(
    years: np.ndarray, months: np.ndarray, days: np.ndarray | int = 1
) -> "pd.DatetimeIndex":
    """The dates with these parts; NaT where there is no such date."""
    import pandas as pd

    firsts = ((years - 1970) * 12 + months - 1).astype("datetime64[M]")
    dates = firsts + (np.zeros(len(years)) + days - 1).astype("timedelta64[D]")
    exists = (months >= 1) & (months <= 12) & (dates.astype("datetime64[M]") == firsts)
    return pd.DatetimeIndex(dates.astype("datetime64[s]")).where(exists)


def _ordinals(labels: "pd.Index") -> np.ndarray:
    """The numbers in a part of a date, which may be written as 3, M03, Q3 or March."""
    import pandas as pd

    if labels.dtype.kind in "fiu":
        return _numbers_in(labels)
    texts = labels.astype(str).str.strip(" .").str.lower()
    months = _numbers_in(texts.map(MONTH_NUMBERS))
    numbers = pd.to_numeric(texts.str.replace(r"^[mqwsh]", "", regex=True), errors="coerce")
    return np.where(np.isnan(months), _numbers_in(numbers), months)


def _divided(timeline: Timeline, parts: "dict[str | None, pd.Index]") -> Timeline:
    """While times repeat, tell them apart by the next finer column: a month, a day, an hour."""
    import pandas as pd

    parts = {role: x for role, x in parts.items() if role and x is not timeline.parts[0]}
    if timeline.dates is None:
        timeline = _within_years(timeline, parts)
    for role in ("day", "time", *_SECONDS_IN):
        if role not in parts or timeline.dates is None or not timeline.repeats:
            continue
        if role in ("minute", "second") and len(timeline.parts) == 1:
            continue  # with no hour beside it, "min" is a minimum
        if role == "time":
            seconds = _seconds_of_day(parts[role])
        elif role == "day":
            seconds = 86_400 * (_ordinals(parts[role]) - 1)
        else:
            seconds = _SECONDS_IN[role] * _ordinals(parts[role])
        if 2 * np.isnan(seconds).sum() < len(seconds):
            dates = timeline.dates + pd.to_timedelta(np.round(seconds), "s").as_unit("s")
            written = [*timeline.parts, parts[role]]
            timeline = Timeline(written, days_of(dates), dates, timeline.is_date_column)
    return timeline


def _seconds_of_day(labels: "pd.Index") -> np.ndarray:
    """The seconds since midnight, for times such as 09:30, 930 or 9."""
    import pandas as pd

    numbers = _numbers_in(labels)
    if np.isnan(numbers).all():
        stamps = "1970-01-01 " + labels.astype(str)
        return 86_400 * days_of(pd.to_datetime(stamps, errors="coerce", format="mixed", utc=True))
    return 3600 * numbers if np.nanmax(numbers) <= 24 else 60 * (numbers - 40 * (numbers // 100))


def _within_years(timeline: Timeline, parts: "dict[str | None, pd.Index]") -> Timeline:
    import pandas as pd

    # A table may write each year only beside its first month.
    years = pd.Series(timeline.numbers)
    years = years.fillna(years.ffill().where(timeline.parts[0].isna())).to_numpy()
    roles: list[str] = [
        role for role in ("month", "quarter", "week", "season", "time", "day") if role in parts
    ]
    is_needed = timeline._replace(numbers=years).repeats or len(years) <= 3
    if not (roles and is_needed) or np.nanmax(years % 1):
        return timeline
    part = parts[role := roles[0]]
    if role == "time" and part.is_unique:  # it counts through the years, and so needs none
        return timeline
    role = {"M0": "month", "Q0": "quarter"}.get(str(part.dropna().astype(str).min())[:2], role)
    written = [*timeline.parts, part]
    places = _ordinals(part)
    if part[np.isnan(places)].nunique() > 1:
        places = _places_of_names(years, part)
    if 2 * np.isnan(places).sum() > len(places):
        return timeline
    count = np.nanmax(places, initial=1)
    if role == "day":
        dates = _calendar(years, np.ones(len(years)))
    elif role == "month" or count == 12:
        dates = _calendar(years, places)
    elif role == "quarter" or count == 4:
        dates = _calendar(years, 3 * places - 2)
    else:
        # Weeks, say: a year has the usual number of parts, or more if the data show them.
        lengths = pd.Series(places).groupby(years).max()
        usual = 52 if role == "week" else count
        lengths = lengths.reindex(np.arange(lengths.index[0], lengths.index[-1] + 1))
        lengths = lengths.fillna(usual).clip(lower=usual) + (np.nanmin(places, initial=1) == 0)
        starts = (lengths.cumsum() - lengths).reindex(years).to_numpy()
        return Timeline(written, starts + places)
    return Timeline(timeline.parts if role == "day" else written, days_of(dates), dates)


def _places_of_names(years: np.ndarray, part: "pd.Index") -> np.ndarray:
    """Names such as those of seasons take the order that they have in the fullest year."""
    import pandas as pd

    names = part[years == pd.Series(years).mode()[0]].dropna().unique()
    is_newest_first = np.nansum(np.sign(np.diff(years))) < 0
    places = (names[::-1] if is_newest_first else names).get_indexer(part) + 1.0
    return np.where(places > 0, places, np.nan)
