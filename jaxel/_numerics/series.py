"""A series that carries its length beside its padded values, with its block sums and whitening."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .floats import exponent_of, power_of_two
from .flow import Count, Numbers, choose, namespace
from .linalg import matmul, orthonormalize, rounding, typical_size

_CAPACITIES = (64, 100, 160, 256, 400)  # times powers of 10: each is about 1.6 times the last


def capacity_for(n: int) -> int:
    """The size that a length is padded to, so that few sizes are ever compiled."""
    sizes = (size * 10**power for power in itertools.count() for size in _CAPACITIES)
    return next(size for size in itertools.chain((25, 40), sizes) if size >= n)


def padded(data: np.ndarray, capacity: int) -> np.ndarray:
    """Repeat the last of the (n, columns) rows, as any function of a row is defined there."""
    return np.concatenate([data, np.repeat(data[-1:], capacity - len(data), axis=0)])


def autocorrelation(centred: Numbers) -> Numbers:
    """The autocorrelation of each row at lag 1; zero for a row of zeros."""
    xp = namespace(centred)
    squares = xp.sum(centred**2, axis=1)
    return xp.sum(centred[:, 1:] * centred[:, :-1], axis=1) / xp.where(squares > 0, squares, 1)


class Series(NamedTuple):
    """(k, capacity) values, of which the first ``length`` are real and the others zero."""

    values: Any
    length: Any = None  # None without padding
    sums: Any = None  # partial sums, from which blocks of many sizes are cheap
    noise: Any = None  # their rounding, at no length and for each term; None if nothing can tie
    uneven: Any = None  # the times of a Brownian grid that is not even, and their widths

    @property
    def n(self) -> Any:
        """The length: a Python integer without padding, and otherwise traced."""
        return self.values.shape[1] if self.length is None else self.length

    @property
    def weights(self) -> Array:
        return self.masked(jnp.ones_like(self.values[:1]))[0] / self.real(self.n)

    @property
    def times(self) -> Any:
        """t/n, in NumPy unless the length is traced."""
        if self.uneven is not None:
            return self.uneven[0]
        steps = np.arange(1, self.values.shape[1] + 1)
        return steps / self.n if self.length is None else self.real(steps) / self.real(self.n)

    def real(self, number: Any) -> Any:
        """A whole number, in the dtype of the values."""
        return float(number) if isinstance(number, int) else jnp.asarray(number, self.values.dtype)

    def masked(self, values: Array) -> Array:
        if self.length is None:
            return values
        return jnp.where(jnp.arange(values.shape[1], dtype=jnp.int32)[None] < self.n, values, 0)

    def like(self, values: Array) -> "Series":
        """Other values with the same length."""
        return Series(self.masked(values), self.length)

    def mean(self) -> Array:
        return jnp.sum(self.values, axis=1) / self.real(self.n)

    def centred(self) -> "Series":
        return self.like(self.values - self.mean()[:, None])

    def shared(self, offset: Numbers | float = 0.0) -> "Series":
        """Add the partial sums. ``offset`` is what was subtracted from each row, with rounding."""
        sums = jnp.cumsum(self.values, axis=1)
        values, heads = lax.stop_gradient((self.values, sums))
        term = self._replace(values=jnp.abs(values)).mean() + jnp.abs(offset) / 4
        return self._replace(sums=sums, noise=(4 * jnp.max(jnp.abs(heads), axis=1), term))

    def partial_sums(self) -> Array:
        """Column t is the sum of the values up to t."""
        if self.sums is None:
            return _without_residue(
                *(jnp.cumsum(x, axis=1) for x in (self.values, jnp.abs(self.values)))
            )
        return self._tied(self.sums, jnp.arange(1, self.sums.shape[1] + 1)[None])

    def moving_sums(self, size: Count) -> Array:
        """Column t is the sum of ``size`` values from t on. The size may be traced."""
        if isinstance(size, int) and size == 1:
            return self.values
        if self.sums is None:
            both = self.values, jnp.abs(self.values)
            return _without_residue(*(_doubled(x, size, self.length is None) for x in both))
        heads = jnp.pad(self.sums, ((0, 0), (1, 0)))
        return self._tied(_shifted(heads, size)[:, :-1] - heads[:, :-1], size)

    def without_residue(self, points: Array) -> Array:
        """Zero what is only rounding in sums of these values that were formed elsewhere."""
        if self.sums is not None and self.noise is None:
            return points
        values, sizes = lax.stop_gradient((self.values, jnp.mean(jnp.abs(points), axis=1)))
        # An outlier must not pass the other points off as rounding.
        sizes *= jnp.minimum(typical_size(values) / jnp.mean(jnp.abs(values), axis=1), 1)
        return _without_residue(
            points, sizes[:, None] * (rounding(points) / jnp.finfo(sizes.dtype).eps)
        )

    def _tied(self, sums: Array, terms: Count) -> Array:
        if self.noise is None:
            return sums
        fixed, per_term = self.noise
        return _without_residue(sums, fixed[:, None] + per_term[:, None] * self.real(terms))


def _shifted(values: Array, by: Count) -> Array:
    count = values.shape[1]
    return lax.dynamic_slice_in_dim(jnp.pad(values, ((0, 0), (0, count))), by, count, axis=1)


def _doubled(values: Array, size: Count, is_unpadded: bool) -> Array:
    """Moving sums by doubling, so that an outlier rounds only its own blocks.

    A size that is compiled in gives only the sums that exist; a traced one keeps the shape.
    """
    fixed = isinstance(size, int)

    def plus(left: Array, right: Array, by: Count) -> Array:
        if not fixed:
            return left + _shifted(right, by)
        count = max(min(left.shape[1], right.shape[1] - by), 0)
        return left[:, :count] + right[:, by : by + count]

    def double(bit: Count, state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, spans = state
        more = plus(total, spans, size & ((1 << bit) - 1))
        total = choose(np if fixed else jnp, (size >> bit) & 1, more, total)
        # Without the barrier XLA fuses the doublings, at a cost that grows with the size.
        return total, lax.optimization_barrier(plus(spans, spans, 1 << bit))

    state = jnp.zeros_like(values), values
    if not isinstance(size, int):
        if is_unpadded:  # it may be differentiated, and grad needs a fixed number of turns
            bits = np.arange(values.shape[1].bit_length(), dtype=np.int32)
            return lax.scan(lambda state, bit: (double(bit, state), None), state, bits)[0][0]
        return lax.fori_loop(jnp.int32(0), 32 - lax.clz(size), double, state)[0]
    for bit in range(size.bit_length()):
        state = double(bit, state)
    return state[0]


def _without_residue(sums: Array, magnitudes: Array) -> Array:
    """Zero each sum that is only the rounding error of terms whose sizes add to ``magnitudes``.

    Ties must stay on a face of the hull: ten values of 0/1 data less 0.1 can sum to ±1e-17.
    """
    residue = jnp.abs(sums) <= 4 * jnp.finfo(sums.dtype).eps * magnitudes
    return sums - lax.stop_gradient(jnp.where(residue, sums, 0))


class Whitening(NamedTuple):
    """A linear map after which each row has unit variance, if it is ``kept``, or is constant."""

    forward: Array
    kept: Array

    def __call__(self, moments: Array) -> Array:
        """A row that is not kept is still a constraint, unless it is all rounding error."""
        white = matmul(self.forward, moments)
        sizes = (jnp.max(jnp.abs(lax.stop_gradient(x)), axis=1) for x in (moments, white))
        noise = 2 * rounding(moments) * matmul(jnp.abs(self.forward), next(sizes))
        return jnp.where((self.kept | ~(next(sizes) <= noise))[:, None], white, 0)

    def varying(self, moments: Array) -> Array:
        return jnp.where(self.kept[:, None], matmul(self.forward, moments), 0)


def whitening(moments: Series) -> tuple[Whitening, Array]:
    """The map that whitens a series, and the map back for the rows that are kept."""
    values = lax.stop_gradient(moments.values)
    size = jnp.max(jnp.abs(values), axis=1)
    unit = power_of_two(-exponent_of(size), size.dtype)  # keeps the squares in range
    tamed = Series(values * unit[:, None], moments.length)
    weights = moments.weights
    centred = tamed.centred().centred().values
    noise = rounding(values) / 8 * jnp.sqrt(matmul(tamed.values**2, weights))
    white, forward, kept = orthonormalize(centred, weights, noise)
    backward = jnp.where(kept[None], matmul(centred * weights[None], white.T), 0) / unit[:, None]
    return Whitening(forward * unit[None], kept), backward
