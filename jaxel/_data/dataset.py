"""From what the user passes to a clean matrix, a model and names."""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

from .._checks import JaxelWarning, fits_memory, float_array, one_of
from .._estimation import checked_model
from ..models import IV, Mean, Model, Regression


class Dataset(NamedTuple):
    values: np.ndarray  # (n, columns), finite
    columns: list[str]
    model: Model


class Rows(NamedTuple):
    """Data that can be cut into windows."""

    data: Any
    labels: Any

    @classmethod
    def of(cls, data: Any) -> "Rows":
        import pandas as pd

        data = pd.DataFrame(data) if isinstance(data, dict) else data
        parts = data if isinstance(data, tuple) and all(np.ndim(part) for part in data) else (data,)
        parts = tuple(part if _is_pandas(part) else np.asanyarray(part) for part in parts)
        if len(lengths := {len(part) for part in parts}) > 1:
            raise ValueError(f"the parts of the data differ in length: {sorted(lengths)}")
        labels = next(
            (part.index for part in parts if _is_pandas(part)), pd.RangeIndex(len(parts[0]))
        )
        return cls(parts, labels)

    def between(self, start: int, stop: int) -> Any:
        parts = tuple(getattr(part, "iloc", part)[start:stop] for part in self.data)
        return parts if len(parts) > 1 else parts[0]


def dataset(data: Any, model: Any, missing: str) -> Dataset:
    one_of("missing", missing, ["raise", "trim", "drop"])
    if isinstance(model, str):
        values, columns, model = _from_formula(data, model)
    else:
        model = Mean() if model is None else checked_model(model)
        if isinstance(data, tuple) and data and all(np.ndim(part) for part in data):
            values, columns = _side_by_side(data, model)
        else:
            values, columns = _matrix(data, "x")
    fits_memory("the data", 128.0 * values.size, "use a shorter series")
    return Dataset(_complete_rows(values, columns, _row_labels(data), missing), columns, model)


def _is_pandas(data: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


def _row_labels(data: Any) -> Any:
    first = data[0] if isinstance(data, tuple) and data else data
    return first.index if _is_pandas(first) else None


def _matrix(data: Any, stem: str) -> tuple[np.ndarray, list[str]]:
    if _is_pandas(data):
        frame = data if data.ndim == 2 else data.to_frame(stem if data.name is None else data.name)
        for name, dtype in frame.dtypes.items():
            if dtype.kind not in "fiub":
                raise TypeError(f"column {name!r} holds {dtype}, not numbers; drop or convert it")
        return frame.to_numpy(float, na_value=np.nan), [str(name) for name in frame.columns]
    values = float_array("data", data)
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"data must have shape (n,) or (n, columns), got {values.shape}")
    if values.ndim == 1:
        return values[:, None], [stem]
    return values, [f"{stem}{i + 1}" for i in range(values.shape[1])]


def _side_by_side(data: tuple, model: Model) -> tuple[np.ndarray, list[str]]:
    stems = ["y", "x", "z"] if isinstance(model, IV | Regression) else []
    stems += [f"x{i + 1}" for i in range(len(stems), len(data))]
    parts = [_matrix(part, stem) for part, stem in zip(data, stems, strict=False)]
    if len(lengths := {len(values) for values, _ in parts}) > 1:
        raise ValueError(f"the parts of the data differ in length: {sorted(lengths)}")
    indexes = [part.index for part in data if _is_pandas(part)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError("the parts of the data have different indexes; align them first")
    widths = [values.shape[1] for values, _ in parts]
    if isinstance(model, IV | Regression) and widths[0] != 1:
        raise ValueError(f"y must be one column, got {widths[0]}")
    if isinstance(model, IV) and widths[1:2] != [model.regressors]:
        raise ValueError(
            f"the data must be (y, X, Z), with IV(regressors={model.regressors}) columns in X"
        )
    columns = [name for _, names in parts for name in names]
    return np.hstack([values for values, _ in parts]), columns


def formula_variables(formula: str) -> list[str]:
    import formulaic

    try:
        return sorted(map(str, formulaic.Formula(formula).required_variables))
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"cannot read the formula {formula!r}: {str(error).splitlines()[0]} Write y ~ x, or "
            "y ~ x | z with instruments, and put a name with spaces in `backticks`"
        ) from None


def _from_formula(data: Any, formula: str) -> tuple[np.ndarray, list[str], Model]:
    import formulaic
    import pandas as pd

    if not isinstance(data, pd.DataFrame | dict):
        raise TypeError(f"a formula needs a DataFrame, got {type(data).__name__}")
    frame = pd.DataFrame(data).reset_index(drop=True)
    used = (
        [name for name in formula_variables(formula) if name in frame]
        if "." not in formula.split()
        else list(frame)
    )
    try:
        with np.errstate(all="ignore"):  # the log of a negative number is reported as a gap
            matrices = formulaic.model_matrix(formula, frame, na_action="ignore", context={})
    except formulaic.errors.FormulaicError as error:
        known = ", ".join(map(str, frame.columns))
        raise ValueError(f"{str(error).splitlines()[0]} The columns are: {known}") from None
    sides = getattr(matrices, "rhs", ())
    sides = sides if isinstance(sides, tuple) else (sides,)
    if len(sides) not in (1, 2) or getattr(matrices.lhs, "shape", (0, 0))[1] != 1:
        raise ValueError(
            f"a formula has the form y ~ x or y ~ x | z, with a numeric y; got {formula!r}"
        )
    parts = [pd.DataFrame(part) for part in (matrices.lhs, *sides)]
    values = np.hstack([part.to_numpy(float, na_value=np.nan) for part in parts])
    columns = [str(name) for part in parts for name in part.columns]
    for name in used:  # a missing category would otherwise pass as a row of zeros
        if frame[name].dtype.kind not in "fiub":
            values[frame[name].isna().to_numpy()] = np.nan
    if len(sides) == 1:
        return values, columns, Regression(intercept=False)
    return values, columns, IV(parts[1].shape[1], intercept=False)


def _complete_rows(values: np.ndarray, columns: list[str], labels: Any, missing: str) -> np.ndarray:
    def place(row: int) -> str:
        if labels is None:
            return f"row {row}"
        return f"{labels.name or 'row'} {labels[row]}"

    def first(bad: np.ndarray) -> str:
        row, column = np.argwhere(bad)[0]
        return f"{columns[column]!r} at {place(row)}"

    if np.isinf(values).any():
        raise ValueError(f"infinite value in {first(np.isinf(values))}; correct or remove it")
    absent = np.isnan(values)
    rows = np.flatnonzero(~absent.any(axis=1))
    if len(rows) == len(values):
        return values
    if not len(rows):
        raise ValueError("every row has a missing value")
    gaps = rows[-1] + 1 - rows[0] - len(rows)
    if gaps and missing != "drop":
        absent[: rows[0]] = False
        raise ValueError(
            f"the series has a gap: {gaps} row(s) inside it are missing (NaN), the first in "
            f"{first(absent)}. Dropping them joins periods that are not adjacent; to do so anyway, "
            'pass --missing drop (in Python, missing="drop")'
        )
    if missing == "raise":
        raise ValueError(f'NaN in {first(absent)}; missing="trim" cuts missing values off the ends')
    notice = (
        f"trimmed {rows[0]} missing row(s) at the start and {len(values) - 1 - rows[-1]} at the end"
    )
    warnings.warn(
        notice + (f", and dropped {gaps} inside" if gaps else ""), JaxelWarning, stacklevel=4
    )
    return values[rows]
