"""Evaluate many cells of a table on a shared sample."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxel._core.numerics import PyTree, first_rows, mapped

MAX_CELLS = 16  # enough to spread the cost of a sample, few enough to bound the stored results

Key = TypeVar("Key", bound=Hashable)


class Cells(NamedTuple):
    """Arrays padded to MAX_CELLS rows, so that the number of cells compiles nothing."""

    used: Any
    rows: Any

    @classmethod
    def of(cls, rows: Sequence[Any]) -> "Cells":
        """Each row is a pytree of numbers."""
        padded = [*rows, *[rows[-1]] * (MAX_CELLS - len(rows))]
        return cls(np.int32(len(rows)), jax.tree.map(lambda *leaves: np.array(leaves), *padded))

    @classmethod
    def one(cls, row: PyTree) -> "Cells":
        """Without padding, for work that is done in Python."""
        return cls(np.int32(1), jax.tree.map(lambda leaf: np.asarray(leaf)[None], row))

    def map(self, function: Callable[[Any], Any]) -> Any:
        """Apply a function to each row in use; the other rows of the result are zero."""
        if not isinstance(self.used, jax.Array):
            return mapped(np, function, self.rows)
        return first_rows(function, self.rows, self.used)


def grouped(keys: Sequence[Key]) -> Iterator[tuple[Key, list[int]]]:
    """Yield each key with the positions that have it, at most MAX_CELLS at a time."""
    positions: dict[Key, list[int]] = {}
    for position, key in enumerate(keys):
        positions.setdefault(key, []).append(position)
    for key, members in positions.items():
        for start in range(0, len(members), MAX_CELLS):
            yield key, members[start : start + MAX_CELLS]
