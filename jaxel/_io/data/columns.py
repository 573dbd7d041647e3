"""What a column holds, however it is stored: numbers, levels or dates."""

import datetime
import decimal
import numbers
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxel._io.times import is_date, parsed_dates

if TYPE_CHECKING:
    import pandas as pd


class Column(NamedTuple):
    """A field that does not apply is None. Each is a Series, with a plain index."""

    labels: Any  # the values as they were meant: whole numbers, truth values, levels or dates
    numbers: Any = None  # float64
    dates: Any = None
    is_factor: bool = False  # by itself in a formula, it makes dummies

    def shifted(self, periods: int) -> "Column":
        labels, numbers, dates = (x if x is None else x.shift(periods) for x in self[:3])
        return Column(labels, numbers, dates, self.is_factor)


def column_of(series: "pd.Series", name: str) -> Column:
    """Read a Series by what it holds, whatever its dtype."""
    import pandas as pd

    series, dtype = series.reset_index(drop=True), series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = (
            column_of(pd.Series(np.asarray(series, object)), name)
            if dtype.categories.dtype.kind in "fiub"
            else Column(None)
        )
        return Column(series, levels.numbers, None, True)
    if isinstance(dtype, pd.PeriodDtype):
        return Column(series, dates=series.dt.to_timestamp())
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        return Column(series, series.astype(float))
    if dtype.kind == "M" and not isinstance(dtype, pd.ArrowDtype):
        return Column(series, dates=series)
    if dtype.kind == "m":
        return Column(series, series.astype("timedelta64[us]") / pd.Timedelta(days=1))
    return _by_values(pd.Series(series.to_numpy(object, na_value=None), dtype=object), name)


def _by_values(series: "pd.Series", name: str) -> Column:
    """For objects, and for nullable and Arrow types, whose dtypes say too little."""
    import pandas as pd

    present = series.dropna()
    kinds = set(map(type, present))
    if all(issubclass(kind, numbers.Real | decimal.Decimal | np.bool_) for kind in kinds):
        values = present.astype(float).reindex(series.index)
        whole = all(issubclass(kind, numbers.Integral | np.bool_) for kind in kinds)
        return Column(series if whole else values, values)
    if all(issubclass(kind, datetime.date | np.datetime64) for kind in kinds):
        dates = pd.to_datetime(series, utc=any(getattr(x, "tzinfo", None) for x in present[:1]))
        return Column(dates, dates=dates)
    if any(issubclass(kind, numbers.Number) for kind in kinds):
        odd = next(x for x in present if not isinstance(x, numbers.Real | decimal.Decimal))
        raise TypeError(
            f"column {name!r} mixes numbers with values such as {odd!r}; make those NaN, or make "
            "the column categorical"
        )
    if all(issubclass(kind, str) for kind in kinds):
        texts = present.unique()
        if (dates := _written_dates(series, texts)) is not None:
            return Column(series, dates=dates, is_factor=2 * len(texts) <= len(present))
        values = pd.to_numeric(pd.Series(texts), errors="coerce")
        if 2 * np.sum(values % 1 > 0) > len(texts) > 10:
            raise TypeError(
                f"column {name!r} holds numbers as text; convert it with pandas.to_numeric"
            )
    return Column(series, is_factor=True)


def _written_dates(series: "pd.Series", texts: Any) -> Any:
    import pandas as pd

    if not all(map(is_date, texts[:: len(texts) // 50 + 1])):
        return None
    dates = pd.Series(parsed_dates(series.dropna().tolist()), series.dropna().index)
    return dates.reindex(series.index) if dates.notna().all() else None


def as_labels(column: Column, rows: Any) -> Any:
    """Some rows, in a type that neither overflows nor has unused levels."""
    import pandas as pd

    labels = column.labels[rows].reset_index(drop=True)
    if isinstance(labels.dtype, pd.CategoricalDtype):
        return labels.cat.remove_unused_categories()
    if column.numbers is None or labels.dtype.kind == "m":
        return labels
    if labels.isna().any():
        return labels.astype(float)
    labels = labels.infer_objects()
    return labels.astype({"i": np.int64, "u": np.int64, "b": bool}.get(labels.dtype.kind, float))
