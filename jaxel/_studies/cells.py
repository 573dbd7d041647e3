"""Evaluate many (m, c) cells of one family on a shared sample."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from .._engine.task import Draw
from .._kernels.backend import first_rows
from .._kernels.dual import Effort

MAX_CELLS = 16  # enough to spread the cost of a sample, few enough to bound the stored results

Key = TypeVar("Key", bound=Hashable)


class Cells(NamedTuple):
    """Arrays padded to MAX_CELLS rows, so that the number of cells compiles nothing."""

    used: Any
    rows: dict[str, Any]

    @classmethod
    def of(cls, **columns: Sequence[Any]) -> "Cells":
        arrays = {name: np.asarray(values) for name, values in columns.items()}
        used = len(next(iter(arrays.values())))
        padding = np.minimum(np.arange(MAX_CELLS), used - 1)
        return cls(np.int32(used), {name: array[padding] for name, array in arrays.items()})

    def map(self, function: Callable[[dict[str, Array]], Any]) -> Any:
        """Apply a function to each row in use; the other rows of the result are zero."""
        return first_rows(function, self.rows, self.used)


def grouped(keys: Sequence[Key]) -> Iterator[tuple[Key, list[int]]]:
    """Yield each key with the positions that have it, at most MAX_CELLS at a time."""
    positions: dict[Key, list[int]] = {}
    for position, key in enumerate(keys):
        positions.setdefault(key, []).append(position)
    for key, members in positions.items():
        for start in range(0, len(members), MAX_CELLS):
            yield key, members[start : start + MAX_CELLS]


def effort_of(draw: Draw, accuracy: str = "draw") -> Effort:
    return Effort(draw.budget, draw.last_resort, accuracy)
