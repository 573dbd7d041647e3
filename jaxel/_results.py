"""Results are plain data."""

from typing import Any

import numpy as np


class Result:
    """Equal if all fields are, where arrays and tables compare as wholes and NaN equals NaN."""

    def _compared(self) -> Any:
        return list(vars(self).values())

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and _frozen(self._compared()) == _frozen(other._compared())

    def __hash__(self) -> int:
        return hash(_frozen(self._compared()))


def _frozen(value: Any) -> Any:
    if hasattr(value, "to_dict"):
        value = value.to_dict("split")
    elif hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, dict | list | tuple):
        return tuple(map(_frozen, value.items() if isinstance(value, dict) else value))
    return value if value == value else "NaN"
