"""The rows that a block bootstrap draws."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Resampling(NamedTuple):
    """Blocks of ``size`` start at the first ``starts`` multiples of ``step``, and wrap around."""

    rows: Any
    size: Any
    step: Any
    starts: Any

    def indices(self, key: Array, n: int) -> Array:
        """The first rows drawn do not depend on n."""
        count = -(-n // self.size) if isinstance(self.size, int) else n
        blocks = jax.random.randint(key, (count,), 0, self.starts, jnp.int32)
        block, offset = jnp.divmod(jnp.arange(n, dtype=jnp.int32), self.size)
        return (blocks[block] * self.step + offset) % self.rows

    def weights(self, n: int) -> np.ndarray:
        """The expected share of each row in a sample of n. Edge rows can have less than others."""
        starts = np.arange(self.starts) * self.step
        shares = np.zeros(self.rows)
        for offset, uses in enumerate(np.bincount(np.arange(n) % self.size)):
            shares[(starts + offset) % self.rows] += uses
        return shares / shares.sum()
