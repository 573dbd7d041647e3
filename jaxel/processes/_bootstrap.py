"""Block bootstraps of a user's data."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import dimension, finite_array, one_of, whole
from ._base import Process


@dataclass(frozen=True)
class BlockSampler:
    block_size: int
    scheme: str

    def starts(self, rows: int) -> range:
        if self.scheme == "circular":
            return range(rows)
        step = self.block_size if self.scheme == "nonoverlapping" else 1
        return range(0, rows - self.block_size + 1, step)

    def indices(self, key: Array, rows: int, n: int) -> Array:
        starts = self.starts(rows)
        blocks = jax.random.randint(key, (-(-n // self.block_size), 1), 0, len(starts), jnp.int32)
        offsets = jnp.arange(self.block_size, dtype=jnp.int32)[None]
        return (blocks * starts.step + offsets).reshape(-1)[:n] % rows

    def shares(self, rows: int, n: int) -> np.ndarray:
        """The expected share of each row in a sample of n. Edge rows can have less than others."""
        starts, shares = np.array(self.starts(rows)), np.zeros(rows)
        for offset, uses in enumerate(np.bincount(np.arange(n) % self.block_size)):
            shares[(starts + offset) % rows] += uses
        return shares / shares.sum()

    def __call__(self, parameters: Any, key: Array, n: int, dtype: Any, precision: str) -> Array:
        return jnp.asarray(parameters)[self.indices(key, len(parameters), n)]


class BlockBootstrap(Process):
    """Resample blocks of your own data.

    In `coverage`, the true parameter is the one that holds under the resampling itself.

    Parameters
    ----------
    data : array of shape (n,) or (n, k)
    block_size : int
    scheme : {"nonoverlapping", "moving", "circular"}

    Examples
    --------
    >>> from jaxel import processes
    >>> sample = processes.BlockBootstrap(range(12), block_size=3).sample(6)
    >>> sample[:, 0] % 3
    array([0., 1., 2., 0., 1., 2.])
    """

    _sampler: BlockSampler

    def __init__(self, data: Any, block_size: int, scheme: str = "nonoverlapping") -> None:
        data = np.array(finite_array("data", data))
        if data.ndim not in (1, 2) or not data.size:
            raise ValueError(f"data must have shape (n,) or (n, k), got {data.shape}")
        scheme = one_of(
            "scheme", str(scheme).replace("-", ""), ["nonoverlapping", "moving", "circular"]
        )
        self._sampler = BlockSampler(whole("block_size", block_size), scheme)
        if block_size > len(data) or len(self._sampler.starts(len(data))) < 2:
            raise ValueError(f"blocks of {block_size} are too long to resample {len(data)} rows")
        self._parameters = data.reshape(len(data), -1)
        self.k = dimension(self._parameters.shape[1])
        self._label = f"BlockBootstrap({block_size}, {scheme})"

    def _shares(self, n: int) -> np.ndarray:
        return self._sampler.shares(len(self._parameters), n)

    def _mean(self, n: int) -> np.ndarray:
        return self._shares(n) @ self._parameters
