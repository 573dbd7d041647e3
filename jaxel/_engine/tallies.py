"""Reduce outputs where they are made."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device, lax

from jaxel._compile import at_once
from jaxel._numerics import Numbers, PyTree, host_device

from .task import Outputs, Tally

_ROWS = 2**13
_IN_CACHE = 256  # replications that a CPU counts at a time


@functools.lru_cache(maxsize=16)
def _adder(tally: Tally, size: int) -> Any:
    """Counts ``size`` replications at a time.

    It takes one column, so that a table compiles nothing when its accurate cells drop out.
    """

    def add(
        total: Array, outputs: PyTree, column: Array, indices: Array, wanted: Array, count: Array
    ) -> Array:
        def add_part(i: Array, total: Array) -> Array:
            start = jnp.minimum(i * size, indices.size - size)

            def rows(values: Array) -> Array:
                values = values.reshape(indices.size, *values.shape[indices.ndim :])
                values = lax.dynamic_slice_in_dim(values, start, size)
                return (
                    values if values.ndim == 1 else lax.dynamic_slice_in_dim(values, column, 1, 1)
                )

            bins, amounts = tally(jax.tree.map(rows, outputs), rows(indices))
            places = start + jnp.arange(size)
            used = (rows(wanted) & (places >= i * size) & (places < count))[:, None, None]
            return total.at[bins].add(jnp.where(used, amounts, 0).astype(jnp.int64))

        return lax.fori_loop(0, -(-count // size), add_part, total)

    return jax.jit(add, donate_argnums=0)


class Counts:
    """A tally that stays on its device until it is complete."""

    def __init__(self, tally: Tally, columns: Sequence[int]) -> None:
        self._tally = tally
        self._columns = columns
        self._totals: dict[Device, list[Numbers]] = {}

    def add(
        self, outputs: PyTree, indices: np.ndarray, wanted: Numbers, count: int, device: Device
    ) -> None:
        """Count those of the first ``count`` replications that are ``wanted``."""
        with at_once(device):
            if device not in self._totals:
                self._totals[device] = list(
                    np.zeros((len(self._columns), self._tally.size), np.int64)
                )
            size = min(indices.size, _IN_CACHE) if device.platform == "cpu" else indices.size
            add = _adder(self._tally, size)
            self._totals[device] = [
                add(total, outputs, column, indices, wanted, count)
                for column, total in zip(self._columns, self._totals[device], strict=True)
            ]

    def fetch(self) -> np.ndarray:
        return functools.reduce(np.add, map(np.stack, jax.device_get([*self._totals.values()])))


def tallied(tally: Tally, outputs: Outputs, start: int) -> np.ndarray:
    """The tally of outputs that were kept, from replication ``start`` on."""
    total, columns = next(iter(outputs.values())).shape[:2]
    counts = Counts(tally, range(columns))
    for first in range(0, total, _ROWS):
        rows = np.minimum(np.arange(first, first + _ROWS), total - 1)
        part = {name: values[rows] for name, values in outputs.items()}
        indices = (start + rows).astype(np.uint32)
        counts.add(part, indices, rows >= 0, total - first, host_device())
    return counts.fetch()
