"""Any table as pandas or NumPy, and what each column holds: numbers, levels or dates."""

import datetime
import decimal
import numbers
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxel._base.checks import fits_memory, float_array

from .dates import is_date, parsed_dates

if TYPE_CHECKING:
    import pandas as pd


class DataPart(NamedTuple):
    """The data, or one piece of a tuple such as (y, X)."""

    table: Any  # a DataFrame, or else an array with one or two axes
    stem: str  # for the names of an array's columns
    is_indexed: bool  # whether the user gave it a pandas index
    dates: str | None = None  # the name of a column that labels the rows, and is no variable

    @property
    def is_frame(self) -> bool:
        return not isinstance(self.table, np.ndarray)


def parts_of(data: Any, stems: Sequence[str] = ()) -> list[DataPart]:
    """The data as one part, or a tuple as several. ``stems`` name the first pieces of a tuple."""
    pieces = data if isinstance(data, tuple) else ()
    if pieces and all(hasattr(piece, "__len__") and getattr(piece, "ndim", 1) for piece in pieces):
        stems = [*stems, *(f"x{i + 1}" for i in range(len(stems), len(pieces)))]
    else:
        pieces = (data,)
        stems = ["x"]
    parts = []
    for piece, stem in zip(pieces, stems, strict=False):
        if (table := as_frame(piece, stem)) is None:
            table = float_array("data", piece)
            if table.ndim not in (1, 2) or not table.size:
                raise ValueError(f"data must have shape (n,) or (n, columns), got {table.shape}")
        fits_memory("the data", 128.0 * len(table), "use a shorter series")
        parts.append(DataPart(table, stem, is_pandas(piece)))
    if len(lengths := {len(part.table) for part in parts}) > 1:
        raise ValueError(f"the parts of the data differ in length: {sorted(lengths)}")
    return parts


def weights_of(given: Any, parts: list[DataPart]) -> np.ndarray:
    """The weight of each row, from a column's name or from a number for each row."""
    table = parts[0].table
    if isinstance(given, str):
        if len(parts) > 1 or list(getattr(table, "columns", ())).count(given) != 1:
            raise ValueError(f"weights={given!r} must name one column of the data")
        if (numbers := column_of(table[given], given).numbers) is None:
            raise TypeError(f"the weights in {given!r} are not numbers")
        given = numbers.to_numpy(float)
    elif is_pandas(given) and parts[0].is_indexed and not given.index.equals(table.index):
        raise ValueError("the weights and the data have different indexes; align them first")
    weights = float_array("weights", given)
    if weights.shape != (len(table),):
        raise ValueError(f"give one weight for each of the {len(table)} rows, got {weights.shape}")
    if (weights < 0).any() or not (weights > 0).any():
        raise ValueError("weights must not be negative, nor all zero")
    return weights


def is_pandas(data: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


def as_frame(data: Any, stem: str) -> Any:
    """A DataFrame with text for names; or None, if the data is a plain array or list."""
    structured = getattr(getattr(data, "dtype", None), "names", None)
    library = type(data).__module__.split(".")[0]
    is_plain = library in ("builtins", "numpy", "jaxlib", "jax")
    if is_plain and not structured and not isinstance(data, Mapping):
        return None
    import pandas as pd

    if isinstance(data, Mapping) or structured:
        data = pd.DataFrame(data if structured else dict(data))
    elif isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        data = pd.Series(data)
    elif not is_pandas(data) and (data := _by_narwhals(data)) is None:
        return None
    if data.ndim == 1:
        data = data.to_frame(stem if data.name in (None, "") else data.name)
    return data.set_axis([str(name) for name in data.columns], axis=1)


def _by_narwhals(data: object) -> "pd.DataFrame":
    """A table of another library, column by column, as ``to_pandas`` would need pyarrow."""
    import narwhals as nw
    import pandas as pd

    if hasattr(data, "to_pylist") and not hasattr(data, "num_columns"):
        return pd.Series(data.to_pylist())  # a lone Arrow array
    if hasattr(data, "num_columns") and hasattr(data, "to_pandas"):
        return data.to_pandas()  # which restores an index that pandas stored there
    wrapped = nw.from_native(data, allow_series=True, pass_through=True)
    wrapped = wrapped.collect() if isinstance(wrapped, nw.LazyFrame) else wrapped

    def column(series: Any) -> Any:
        if series.dtype == nw.Enum:
            return pd.Categorical(series.to_list(), series.cat.get_categories().to_list())
        plain = series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count())
        return np.asarray(series.to_numpy()) if plain else pd.Series(series.to_list())

    if isinstance(wrapped, nw.Series):
        return pd.Series(column(wrapped), name=wrapped.name)
    if isinstance(wrapped, nw.DataFrame):
        return pd.DataFrame({name: column(wrapped[name]) for name in wrapped.columns})
    return None


class Column(NamedTuple):
    """One column, in each form that it can take: a Series with a plain index, or else None."""

    labels: Any  # the values as they were meant: whole numbers, truth values, levels or dates
    numbers: Any = None  # float64
    dates: Any = None
    is_factor: bool = False  # by itself in a formula, it makes dummies

    def shifted(self, periods: int) -> "Column":
        numbers = None if self.numbers is None else self.numbers.shift(periods)
        dates = None if self.dates is None else self.dates.shift(periods)
        return Column(self.labels.shift(periods), numbers, dates, self.is_factor)


def column_of(series: "pd.Series", name: str) -> Column:
    """Read a Series by what it holds, whatever its dtype."""
    import pandas as pd

    series, dtype = series.reset_index(drop=True), series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        if dtype.categories.dtype.kind not in "fiub":
            return Column(series, is_factor=True)
        levels = column_of(pd.Series(np.asarray(series, object)), name)
        return Column(series, levels.numbers, is_factor=True)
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
    """Read objects, and nullable and Arrow types, whose dtypes say too little."""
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


def as_labels(column: Column, rows: np.ndarray) -> Any:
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
