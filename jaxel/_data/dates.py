"""Dates as people write them, and the century of a year that has only two digits."""

import datetime
import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_MONTH_NAMES = (
    "jan january januar janv janvier ene enero",
    "feb february februar fév févr février febrero",
    "mar march mär mrz märz mars marzo",
    "apr april avr avril abr abril",
    "may mai mayo",
    "jun june juni juin junio",
    "jul july juli juil juillet julio",
    "aug august aoû août ago agosto",
    "sep sept september septembre septiembre",
    "oct october okt oktober octobre octubre",
    "nov november novembre noviembre",
    "dec december dez dezember déc décembre dic diciembre",
)
MONTH_NUMBERS = {name: i for i, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_MONTH = rf"(?:{'|'.join(MONTH_NUMBERS)})(?![^\W\d])\.?"
_DAY = (
    r"([a-z]{3,9}, )?(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}"
    rf"|\d\d?\.?[- ]?{_MONTH}[- ]?(\d\d|\d{{4}})|{_MONTH}[- ]\d\d?,? (\d\d|\d{{4}})"
    r"|\d{4}年\d\d?月(\d\d?日)?)"
    r"([ T]\d\d?:\d\d.*)?"
)
# The first form that fits counts. Years, and months written as one number, are numbers too.
_FORMS = {
    "years": r"[12]\d{3}(?P<number>)|\d{4}[- :]?M13",
    "half-years": r"\d{4}[- ]?[SH][12]",
    "quarters": r"\d{4}[- :]?Q\d\d?|Q\d[- ]\d{4}",
    "weeks": r"\d{4}[- ]?W\d\d?",
    "days": _DAY,
    "months": r"[12]\d{3}(0[1-9]|1[0-2])(?P<number>)|\d{4}[-/]\d\d?|\d\d?/\d{4}"
    rf"|\d{{4}}[- :]?M\d\d?|{_MONTH}[- ](\d\d|\d{{4}})|\d{{4}}[- ]{_MONTH}",
}
_PATTERNS = {name: re.compile(form, re.IGNORECASE) for name, form in _FORMS.items()}
_DATE = re.compile("|".join(_FORMS.values()).replace("(?P<number>)", "(?!)"), re.IGNORECASE)
_MONTHS_IN = {"m": 1, "q": 3, "s": 6, "h": 6}
_PART_OF_YEAR = re.compile(r"(\d{4})[- :]?([mqshw])(\d\d?)|(q)(\d)[- ](\d{4})", re.IGNORECASE)
_MONTH_NAME = re.compile(rf"(?<![^\W\d]){_MONTH}", re.IGNORECASE)

_ANY_MONTH = r"[^\W\d_]{3,9}\.?"
_YEAR_LAST = re.compile(
    rf"(\d\d?[-/.]\d\d?[-/.]|\d\d?\.?[- ]{_ANY_MONTH}[- ]|{_ANY_MONTH}[- ](?:\d\d?,? )?)"
    r"(\d\d)([ T]\d\d?:.*|)"
)
_YEAR_FIRST = re.compile(r"()(\d\d)([-/.]\d\d?[-/.]\d\d(?:[ T].*)?)")
_AHEAD = 5  # years into the future that data may reach


def is_date(text: str) -> bool:
    return _DATE.fullmatch(text) is not None


def frequency_of(text: str) -> str | None:
    return next((name for name, form in _PATTERNS.items() if form.fullmatch(text)), None)


def _for_pandas(cell: str) -> str:
    """A part of a year as its first day, and the name of a month in English."""
    if match := _PART_OF_YEAR.fullmatch(cell):
        year, letter, part = match.group(1, 2, 3) if match[1] else match.group(6, 4, 5)
        if letter in "wW":
            monday = np.busday_offset(f"{year}-01-04", int(part) - 1, "backward", "Mon")
            return str(monday)
        return f"{year}-{(int(part) - 1) * _MONTHS_IN[letter.lower()] + 1:02}-01"

    def english(name: re.Match[str]) -> str:
        return _MONTH_NAMES[MONTH_NUMBERS[name[0].lower().rstrip(".")] - 1][:3].title()

    return _MONTH_NAME.sub(english, re.sub("[年月日]", "-", cell).rstrip("-"))


def parsed_dates(cells: Sequence[str]) -> "pd.DatetimeIndex":
    """The dates in some cells; NaT where there is none.

    They are read day first or month first: whichever reads more, and then leaves shorter gaps.
    """
    import pandas as pd

    if re.search(r"[^\W\dTZ]", "".join(cells)):
        cells = [_for_pandas(cell) for cell in cells]
    # A school or a fiscal year, such as 2019/20, counts as the year in which it begins.
    spans = (re.fullmatch(r"(\d{4})[-/](\d\d)", cell) for cell in cells)
    if len(cells) > 1 and all(x and (int(x[1]) + 1) % 100 == int(x[2]) for x in spans):
        cells = [cell[:4] for cell in cells]
    cells = with_centuries(cells).cells

    def faults(dates: "pd.Index") -> tuple[int, float]:
        steps = np.diff(np.sort(days_of(dates.dropna())))
        return dates.isna().sum(), steps.max(initial=0)

    with warnings.catch_warnings(action="ignore"):  # about guessing the format
        orders = [False] if re.match(r"\d{4}", cells[0]) else [False, True]
        for form in (None, "mixed"):  # the format of the first date, or else each date's own
            options = {"errors": "coerce", "utc": True, "format": form}
            best = min((pd.to_datetime(cells, dayfirst=x, **options) for x in orders), key=faults)
            if best.notna().all():
                break
    return best.tz_localize(None)


def days_of(dates: "pd.Index") -> np.ndarray:
    """Days since 1970, for a DatetimeIndex; NaN where a date is missing."""
    stamps = (dates if dates.tz is None else dates.tz_convert(None)).to_numpy()
    return (stamps - np.zeros((), stamps.dtype)) / np.timedelta64(1, "D")


class Centuries(NamedTuple):
    """Dates with their centuries filled in, and how sure that is."""

    cells: Sequence[str]  # with years of four digits
    is_guess: bool = False  # whether all would be as plausible a century earlier
    is_unordered: bool = False  # whether the order of the rows is of no help


def with_centuries(cells: Sequence[str]) -> Centuries:
    """Write years of two digits with four. The order of the rows settles the century."""
    if not (len(cells) and _YEAR_LAST.fullmatch(cells[0])):
        return Centuries(cells)
    starts_with_year = any(re.match(r"(3[2-9]|[4-9]\d|00)[-/.]\d", cell) for cell in cells)
    matches = [(_YEAR_FIRST if starts_with_year else _YEAR_LAST).fullmatch(x) for x in cells]
    parts = [match.groups() for match in matches if match]
    if not parts or _are_days(parts):
        return Centuries(cells)

    short = np.array([int(year) for _, year, _ in parts])
    latest = datetime.date.today().year + _AHEAD
    steps = (np.diff(short) + 50) % 100 - 50
    is_unordered = bool((steps > 0).any() and (steps < 0).any())
    if is_unordered:
        years = latest - (latest - short) % 100
    else:
        years = short[0] + np.r_[0, np.cumsum(steps)]
        years += (latest - years.max()) // 100 * 100

    written = (
        f"{before}{year}{after}" for (before, _, after), year in zip(parts, years, strict=True)
    )
    full = [next(written) if match else cell for match, cell in zip(matches, cells, strict=True)]
    return Centuries(full, bool(years.min() >= 2000), is_unordered)


def _are_days(parts: list[tuple[str, ...]]) -> bool:
    """Whether the numbers count days and not years, as in Jan-01, Jan-02, ..., Feb-01."""
    months = [before for before, _, _ in parts]
    if not re.fullmatch(rf"{_ANY_MONTH}[- ]", months[0]) or len(set(months)) == 1:
        return False
    return 2 * sum(map(str.__eq__, months, months[1:])) > len(months)
