"""The door for tables: pandas, polars, pyarrow and the like all become pandas."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np


def is_pandas(data: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


def as_frame(data: Any, stem: str) -> Any:
    """A DataFrame with text for names; or None, if the data is a plain array or list."""
    structured = getattr(getattr(data, "dtype", None), "names", None)
    library = type(data).__module__.split(".")[0]
    if not (structured or isinstance(data, Mapping)) and library in (
        "builtins",
        "numpy",
        "jaxlib",
        "jax",
    ):
        return None
    import pandas as pd

    if isinstance(data, Mapping) or structured:
        data = pd.DataFrame(data if structured else dict(data))
    elif isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        data = pd.Series(data)
    elif not is_pandas(data) and (data := _by_narwhals(data)) is None:
        return None
    frame = (
        data if data.ndim == 2 else data.to_frame(stem if data.name in (None, "") else data.name)
    )
    return frame.set_axis([str(name) for name in frame.columns], axis=1)


def _by_narwhals(data: object) -> Any:
    """Column by column, as ``to_pandas`` would need pyarrow."""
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
