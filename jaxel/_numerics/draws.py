"""Random keys and bits, and the rows that a block bootstrap draws.

The keys are JAX's Threefry. JAX lowers each use of one to a loop of its own. Here a use is written
out as one function, which XLA's newer CPU emitters compile sooner.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .backend import compiles_loops_slowly, interpreted

# A key; its two words; or a pair of those and a purpose.
Seed = Array | np.ndarray | tuple[Array | np.ndarray, int]

_once = lax.optimization_barrier  # or XLA repeats the rounds for each use of their result
_ROTATIONS = np.array([[13, 15, 26, 6], [17, 29, 16, 24]], np.uint32)


def threefry(key: Array | Sequence[Array], counts: Array | np.ndarray) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011)."""
    words = [key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)]
    left = words[0]
    right = counts + words[1]
    for stage in range(1, 6):
        for bits in _ROTATIONS[(stage - 1) % 2]:
            left = left + right
            right = ((right << bits) | (right >> (np.uint32(32) - bits))) ^ left
        left = left + words[stage % 3]
        right = right + words[(stage + 1) % 3] + np.uint32(stage)
    return left, right


def _counts(shape: tuple[int, ...]) -> Array:
    return lax.iota(np.uint32, math.prod(shape)).reshape(shape)


@jax.jit
def _fold_in(key: Array, counts: Array) -> Array:
    twice = jnp.broadcast_to(counts[..., None], (*counts.shape, 2))
    return _once(jnp.where(_counts(twice.shape) % 2 == 0, *threefry(key, twice)))


@jax.jit(static_argnums=(1, 2))
def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    if width == 64:
        high, low = (x.astype(np.uint64) for x in threefry(key, _counts((math.prod(shape),))))
        return _once(high << np.uint64(32) | low).reshape(shape)
    if width != 32:
        return jax.random.bits(
            jax.random.wrap_key_data(key, impl="threefry2x32"), shape, f"uint{width}"
        )
    return _once(jnp.bitwise_xor(*threefry(key, _counts((math.prod(shape),))))).reshape(shape)


try:
    from jax.extend.random import define_prng_impl

    _WRITTEN_OUT: Any = define_prng_impl(
        key_shape=(2,),
        seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
        split=lambda key, shape: _fold_in(key, _counts(shape)),
        random_bits=_bits,
        fold_in=_fold_in,
        name="jaxel_threefry",
        tag="jfry",
    )
except (ImportError, TypeError):
    _WRITTEN_OUT = "threefry2x32"


def key_of(seed: Seed) -> Array:
    """The key for two words, or for a pair of those and a purpose. A key is left as it is."""
    if isinstance(seed, tuple):
        return jax.random.fold_in(key_of(seed[0]), seed[1])
    impl = _WRITTEN_OUT if interpreted.value or compiles_loops_slowly() else "threefry2x32"
    words = jnp.asarray(seed)
    return jax.random.wrap_key_data(words, impl=impl) if words.shape else words


def is_own_key(dtype: object) -> bool:
    """Whether its bits are those of `threefry`, whatever JAX may do with its own keys."""
    return str(dtype) == "key<jfry>"


def key_kind() -> jax.ShapeDtypeStruct:
    """The shape and dtype of a `standard_key`."""
    return jax.ShapeDtypeStruct((), jax.random.key_dtype("threefry2x32"))


def standard_key(key: Array) -> Array:
    """The same key for a user's code, as some of JAX's samplers take no other kind."""
    return jax.random.wrap_key_data(jax.random.key_data(key), impl="threefry2x32")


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
