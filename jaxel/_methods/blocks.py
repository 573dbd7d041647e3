"""Blocking rules whose block size, and the length of whose series, are given at run time."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._base.checks import one_of
from jaxel._compile import UserCode, fresh_tracing, hook, is_built_in
from jaxel._numerics import Count, Numbers, Series, namespace

Weight = str | Callable[[Any], Any]

WEIGHTS: dict[str, Callable[[Any, Any], Any]] = {
    "constant": lambda xp, r: xp.ones_like(r),
    "linear": lambda xp, r: r,
    # (1 - cos 2πr)/2, written so that it keeps its digits at both ends and is 0 at r = 1.
    "cosine": lambda xp, r: xp.sin(np.pi * xp.minimum(r, 1 - r)) ** 2,
}
PROBE = np.arange(1, 65) / 64


class Blocks:
    """A faster form of a `Method`'s rule, which is compiled once for all block sizes and lengths.

    Subclass it as a frozen dataclass. Its methods get a padded ``series``, which holds ``values``,
    of shape (k, capacity) and zero after the first ``n``. It offers ``moving_sums(size)`` and
    ``partial_sums()``, which are computed once for all the methods of a table. ``n`` and ``size``
    may be traced.

    Examples
    --------
    >>> import jaxel
    >>> jaxel.BEL(b=0.1).run_time_blocks().count(100, 10)
    91
    """

    @property
    def any_length(self) -> bool:
        """Whether the series may be padded."""
        return True

    def points(self, series: Series, size: Count) -> Array:
        """Return k rows, whose first ``count`` columns are the points."""
        raise NotImplementedError

    def count(self, n: Count, size: Count) -> Any:
        """The number of points."""
        return n - size + 1


@dataclass(frozen=True)
class Moving(Blocks):
    """Means of overlapping blocks, for BEL and PBEL."""

    def points(self, series: Series, size: Count) -> Array:
        return series.moving_sums(size) * (1 / series.real(size))


MOVING = Moving()


@dataclass(frozen=True)
class Expanding(Blocks):
    """Weighted partial sums, for EBEL and PEBEL."""

    weight: str | UserCode

    @classmethod
    def of(cls, weight: Weight) -> "Expanding":
        return cls(UserCode(weight_values, weight) if callable(weight) else weight)

    @property
    def any_length(self) -> bool:
        return not callable(self.weight)  # a user's function may need concrete times

    def omega(self, times: np.ndarray) -> Any:
        return self.weight(times) if callable(self.weight) else weight_values(self.weight, times)

    def points(self, series: Series, size: Count) -> Array:
        omega = jnp.asarray(self.omega(series.times), series.values.dtype)
        return series.partial_sums() * (omega[None] / series.real(series.n))

    def count(self, n: Count, size: Count) -> Any:
        return n


@dataclass(frozen=True)
class TracedBlocks(Blocks):
    """A user's subclass."""

    code: UserCode
    pads: bool

    @classmethod
    def of(cls, blocks: Blocks) -> Blocks:
        return blocks if is_built_in(blocks) else cls(UserCode(hook, blocks), blocks.any_length)

    @property
    def any_length(self) -> bool:
        return self.pads

    def points(self, series: Series, size: Count) -> Array:
        return self.code("points", series, size)

    def count(self, n: Count, size: Count) -> Any:
        return self.code("count", n, size)


def weight_values(weight: Weight, times: np.ndarray) -> Numbers:
    """Evaluate ω."""
    with fresh_tracing() if callable(weight) else contextlib.nullcontext():
        values = weight(times) if callable(weight) else WEIGHTS[weight](namespace(times), times)
    if np.shape(values) not in ((), times.shape):
        raise ValueError("weight must map an array of times to an array of the same shape")
    if isinstance(values, jax.core.Tracer):
        return jnp.broadcast_to(values, times.shape)
    values = np.broadcast_to(np.asarray(values, float), times.shape)
    if not (np.all(np.isfinite(values)) and np.all(values >= 0) and values.any()):
        raise ValueError("weight must be finite, non-negative and not all zero on (0, 1]")
    return values


def checked_weight(weight: Weight) -> Weight:
    if callable(weight):
        weight_values(weight, PROBE)
        return weight
    aliases = {"cosine-bell": "cosine", "cosine_bell": "cosine", "cosine bell": "cosine"}
    return one_of("weight", aliases.get(str(weight), weight), WEIGHTS)
