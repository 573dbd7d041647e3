"""Step 2, time: the period of each row of a frame."""

import contextlib
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxel._io.centuries import with_centuries
from jaxel._io.times import PART_OF_YEAR, TIME_NAME, century_doubt, days_of, order_doubt

from .columns import column_of

if TYPE_CHECKING:
    import pandas as pd


class Timeline(NamedTuple):
    """The column or index that holds the times of a frame."""

    name: str | None  # of its column; None for the index
    labels: Any  # an Index
    dates: Any  # a DatetimeIndex; None if the times are plain numbers, such as years
    has_parts: bool = False  # whether another column divides each of those

    @property
    def _texts(self) -> list[str]:
        is_text = self.dates is not None and self.labels.dtype.kind == "O"
        return self.labels.dropna().tolist() if is_text and isinstance(self.labels[0], str) else []

    @property
    def guesses_century(self) -> bool:
        return with_centuries(self._texts).is_guess

    def doubt(self) -> str:
        times = (
            self.labels.to_numpy(float, na_value=np.nan)
            if self.dates is None
            else days_of(self.dates)
        )
        where = "the index" if self.name is None else repr(self.name)
        return century_doubt(self._texts, where) or order_doubt(
            times, where, lambda row: str(self.labels[row]), self.dates is not None, self.has_parts
        )


def timeline_of(frame: "pd.DataFrame") -> Timeline | None:
    """An index of dates; or else the column of dates; or else numbers under a name such as year."""
    import pandas as pd

    index = frame.index
    levels = [(None, index.get_level_values(i)) for i in range(index.nlevels)]
    columns = [
        (name, pd.Index(values))
        for name, values in frame.items()
        if values.dtype.kind not in "fiub" or TIME_NAME.fullmatch(name)
    ]
    dated = []
    counted = []
    for name, labels in [*levels, *columns]:
        others = (x for x in (*frame.columns, *index.names) if x != labels.name)
        has_parts = any(PART_OF_YEAR.fullmatch(str(other)) for other in others)
        is_named = TIME_NAME.fullmatch(str(labels.name))
        if labels.dtype.kind in "fiu":
            counted += (
                [Timeline(name, labels, None, has_parts)]
                if is_named and labels.name not in ("t", "T", "time")
                else []
            )
        elif _begins_with_a_date(labels):
            with contextlib.suppress(TypeError):
                if (dates := column_of(labels.to_series(), "").dates) is not None:
                    dated.append(
                        (
                            not (is_named or name is None),
                            Timeline(name, labels, pd.DatetimeIndex(dates)),
                        )
                    )
    if dated:
        return min(dated, key=lambda pair: pair[0])[1]
    return counted[0] if counted else None


def labels_of(frame: "pd.DataFrame", timeline: Timeline | None) -> "pd.Index":
    """What the rows are called in messages and results: their dates, or else the index."""
    return timeline.labels if timeline and timeline.dates is not None else frame.index


def _begins_with_a_date(labels: "pd.Index") -> bool:
    """So that a long column of text is not read through."""
    with contextlib.suppress(TypeError):
        return column_of(labels[:20].to_series(), "").dates is not None
    return False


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
