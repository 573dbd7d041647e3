"""Brownian paths with reduced variance, on which the limit laws are simulated.

`brownian` draws one path on one time grid. `bundle` draws several bridges on the coarsest of some
nested grids, and refines them piece by piece. The number of pieces is a run-time number, so one
program serves every grid up to its own. Bridges are in float32, whatever the precision of a solve.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxel._engine import Draw
from jaxel._numerics import (
    Count,
    cast_floats,
    gram,
    inner,
    kept_apart,
    pieces_in,
    repeat,
    running_sums,
    thin_matmul,
    threefry,
)
from jaxel.dual._problem import WeightedPoints

GROUPS = 64  # independent randomisations; replication i belongs to group i mod GROUPS
ROUGHNESS = 0.461  # from scripts/roughness.py
SOBOL_BITS = 16
DIRECTIONS = "sobol_directions.npy"
_TILT, _SPREAD = 0.6, 0.9  # near the best for tail probabilities from 0.1 to 0.005
_TOP_OCTAVES = 3
PIECE = 50  # steps; every coarsest grid has a whole number of these
# A path at the four quarters of a step, from its two ends and three normals: Lévy's construction.
_QUARTERS = np.array(
    [
        [3 / 4, 1 / 2, 1 / 4, 0],
        [1 / 4, 1 / 2, 3 / 4, 1],
        [0.5**0.5, 2**0.5, 0.5**0.5, 0],
        [1, 0, 0, 0],
        [0, 0, 1, 0],
    ],
    np.float32,
)


@dataclass(frozen=True)
class TimeGrid:
    """``size`` even steps on (0, 1]. With ``octaves``, the steps below 1/8 shrink with r."""

    size: int
    octaves: int = 0

    @classmethod
    def graded(cls, per_octave: int, octaves: int) -> "TimeGrid":
        """The grid with this many steps in each of the octaves below 1/8."""
        return cls(per_octave << _TOP_OCTAVES, octaves)

    @functools.cached_property
    def times(self) -> np.ndarray:
        even = np.arange(1, self.size + 1) / self.size
        if not self.octaves:
            return even
        per_octave = self.size >> _TOP_OCTAVES
        steps = np.arange(1, per_octave + 1) / per_octave
        lows = 2.0 ** np.arange(-_TOP_OCTAVES - self.octaves, -_TOP_OCTAVES)
        graded = (lows[:, None] * (1 + steps[None])).ravel()
        return np.concatenate([lows[0] * steps, graded, even[per_octave:]])

    @property
    def count(self) -> int:
        return self.size + self.octaves * (self.size >> _TOP_OCTAVES)

    def even_rows(self) -> np.ndarray:
        return np.searchsorted(self.times, np.arange(1, self.size + 1) / self.size)

    def widths(self, stride: int) -> np.ndarray | None:
        """The weights of every ``stride``-th point, or None if they are equal."""
        if not self.octaves:
            return None
        widths = np.diff(self.times[stride - 1 :: stride], prepend=0)
        # A vanishing weight would push a binding z below rounding. The floor adds a mass that
        # falls like 1/size, and so goes out with the rest of the grid error.
        widths = np.maximum(widths, 0.1 * stride / (self.size * len(widths)))
        return widths / widths.sum()


class Brownian(NamedTuple):
    """One simulated path."""

    values: Array  # (k, points)
    weight: Array  # the likelihood ratio of the importance sampling
    uniform: Array  # independent of the path


class Steps(NamedTuple):
    """The run-time numbers of a grid, padded with zeros."""

    length: Any  # None without padding
    roots: Any  # of the time steps
    basis: Any  # orthonormal rows over the standardised increments; the first gives W(1)
    transposed: Any  # which XLA would otherwise make for each path


@functools.lru_cache(maxsize=16)
def steps_of(grid: TimeGrid, capacity: int | None, cosines: int) -> Steps:
    steps = np.diff(grid.times, prepend=0)
    angles = np.pi * np.outer(grid.times - steps / 2, np.arange(min(cosines, grid.count)))
    basis, triangle = np.linalg.qr(np.cos(angles) * np.sqrt(steps)[:, None])
    extra = (capacity or grid.count) - grid.count
    basis = np.pad(
        (basis * np.sign(np.diag(triangle))).T, ((0, cosines - len(triangle)), (0, extra))
    )
    return Steps(capacity and grid.count, np.pad(np.sqrt(steps), (0, extra)), basis, basis.T.copy())


def brownian(draw: Draw, steps: Steps, k: int) -> Brownian:
    """Draw a path, up to a rotation, whose leading cosine coefficients are Sobol points.

    No statistic changes under a rotation, so W(1) is put on the first axis. Its length, which
    matters most, is then a single stratified coordinate.
    """
    spare, leading, noise = _path_normals(draw, steps, k)
    length, weight = tilted_length(leading[0, 0], k)
    end = length * jnp.eye(k, 1, dtype=draw.dtype)
    # The end and the leading coefficients take the place of those that the noise has.
    leading = jnp.concatenate([end, leading[:, 1:]], axis=1)
    noise += thin_matmul(leading - thin_matmul(noise, steps.transposed), steps.basis)
    values = jnp.cumsum(noise * steps.roots[None], axis=1)
    return Brownian(values, weight, jax.scipy.special.ndtr(spare))


def _path_normals(draw: Draw, steps: Steps, k: int) -> tuple[Array, Array, Array]:
    """A spare normal, the (k, cosines) Sobol coefficients, and (k, points) plain normals."""
    cosines = len(steps.basis)
    # Drawn in float32 whatever the precision, so both precisions see the same paths.
    width = len(steps.roots) + cosines + 1
    noise = jax.random.normal(draw.key, (k, width), jnp.float32)
    if steps.length is not None:  # each row starts where it would without the padding
        starts = jnp.arange(k, dtype=jnp.int32) * (steps.length + cosines + 1)
        noise = jax.vmap(lambda start: lax.dynamic_slice(noise.ravel(), [start], [width]))(starts)
    spare, jitter, noise = jnp.split(noise.astype(draw.dtype), [1, 1 + cosines], axis=1)
    return spare[0, 0], _sobol_normals(draw, jitter), noise


def tilted_length(normal: Array, k: int) -> tuple[Array, Array]:
    """A folded normal that favours the upper tail of χ_k, and their ratio up to a constant."""
    centre = math.sqrt(k) + _TILT
    length = jnp.abs(centre + _SPREAD * normal)
    chi = jax.scipy.special.xlogy(k - 1.0, length / math.sqrt(k)) - (length**2 - k) / 2
    folded = jnp.logaddexp(*(-(((length + s) / _SPREAD) ** 2) / 2 for s in (centre, -centre)))
    return length, jnp.exp(chi - folded)


def roughened(values: Array) -> Array:
    """Overshoot each step, so that the hull of the points is that of the continuous path.

    In every direction a grid misses a Brownian extreme by 0.5826 √step on average, which is the
    n^(-1/2) error of the limit laws. This much overshoot wins it back and leaves an error of 1/n.
    """
    return values + ROUGHNESS * jnp.diff(values, axis=1, prepend=0)


@functools.cache
def _directions() -> np.ndarray:
    """SciPy's, from Joe and Kuo. They are shipped, as importing scipy.stats takes a second."""
    with (resources.files(__package__) / DIRECTIONS).open("rb") as file:
        return np.load(file, allow_pickle=False)


def sobol_cells(position: Array, shift: Array) -> Array:
    """A point of Sobol's sequence under a digital shift, as whole numbers of SOBOL_BITS bits."""
    bits = (position >> jnp.arange(SOBOL_BITS, dtype=jnp.uint32)) & 1
    terms = jnp.asarray(_directions()[:, : len(shift)], jnp.uint32) * bits[:, None]
    return functools.reduce(jnp.bitwise_xor, terms, shift)


def _sobol_normals(draw: Draw, jitter: Array) -> Array:
    """A digitally shifted Sobol point, placed at random within its cell, as normals."""
    group = draw.position % GROUPS
    position = draw.position // GROUPS
    # A group that has used all its points starts again under a new shift.
    key = jax.random.fold_in(draw.shared_key, group + GROUPS * (position >> SOBOL_BITS))
    shift = jax.random.bits(key, (jitter.size,), jnp.uint32) >> (32 - SOBOL_BITS)
    cell = sobol_cells(position, shift).reshape(jitter.shape)
    # Counted from the nearer end, as float32 cannot hold a probability close to 1.
    upper = cell >= 2 ** (SOBOL_BITS - 1)
    inward = jnp.where(upper, 2**SOBOL_BITS - 1 - cell, cell).astype(jitter.dtype)
    normal = jax.scipy.special.ndtri((inward + jax.scipy.special.ndtr(jitter)) / 2**SOBOL_BITS)
    return jnp.where(upper, -normal, normal)


class Bridges(NamedTuple):
    """The bridges that reach one grid."""

    values: Array  # (paths, k, room): two zeros, the n values, and then zeros
    n: Array
    squares: Array  # (paths, k, k): the sum of the outer products of the values
    origin: Array | int = 0  # where they begin, if several grids share one array

    def bartlett(self) -> Array:
        """Ψ for Bartlett's kernel at bandwidth 1, on the scale of `block_means`."""
        return 2 * self.squares

    def block_means(
        self, size: Count, piece: int, roughness: float, into: Array, end: Array | float = 0.0
    ) -> tuple[WeightedPoints, Array]:
        """The rises of paths with this ``end`` over each block, divided by b; and their mean.

        They are written ``into`` the first pieces of an array. Each step is overshot by its
        ``roughness``, as in `roughened`. There must be room for one piece beyond the n values.
        """
        count = self.n - size + 1
        scale = self.n.astype(jnp.float32) / jnp.asarray(size, jnp.float32)

        def with_piece(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            points, total = state
            start = i * piece
            rises = _window(self.values, self.origin + start + size, piece + 1)
            rises -= _window(self.values, self.origin + start, piece + 1)
            rises = kept_apart(rises)
            new = scale * (rises[..., 1:] + roughness * jnp.diff(rises)) + end
            is_block = jnp.arange(piece, dtype=jnp.int32)[None, None] < count - start
            new = kept_apart(jnp.where(is_block, new, 0))
            return _with_window(points, new, start), total + jnp.sum(new, axis=2)

        empty = into, jnp.zeros(into.shape[:2], jnp.float32)
        points, total = repeat(jnp, pieces_in(self.n, piece), with_piece, empty)
        return WeightedPoints(points, count, self.n), total / count.astype(jnp.float32)


class Bundle(NamedTuple):
    """Paths that are drawn together. The first few reach the finer grids."""

    grids: list[Bridges]  # the finest first
    ends: Array  # (paths, k): W(1), which is independent of the bridges
    uniform: Array  # independent of both


def _window(values: Array, start: Count, size: int) -> Array:
    return lax.dynamic_slice_in_dim(values, start, size, axis=2, allow_negative_indices=False)


def _with_window(values: Array, new: Array, start: Count) -> Array:
    return lax.dynamic_update_slice_in_dim(values, new, start, 2, allow_negative_indices=False)


def bundle(draw: Draw, steps: Steps, k: int, levels: Sequence[int]) -> Bundle:
    """``levels`` has the number of paths that reach each grid. ``steps`` are the coarsest's."""
    paths = levels[-1]
    cosines, capacity = steps.basis.shape
    steps = cast_floats(steps, jnp.float32)
    key = jax.random.key_data(draw.key)
    # Time is the first axis, so padding only adds draws after the others.
    bits = kept_apart(_bits(key, 0, (1 + cosines + capacity, paths, k)))
    cells = _sobol_cells(draw, levels, (cosines, k))
    within = cells << (32 - SOBOL_BITS) | bits[1 : 1 + cosines] >> SOBOL_BITS
    bits = kept_apart(jnp.concatenate([bits[:1], kept_apart(within), bits[1 + cosines :]]))
    _, leading, noise = jnp.split(_normals(bits).reshape(-1, paths * k), [1, 1 + cosines])
    # The Sobol coefficients take the place of the noise's own, and that of W(1) is set to zero.
    change = leading.at[0].set(0) - thin_matmul(steps.basis, noise)
    increments = (noise + thin_matmul(steps.transposed, change)) * steps.roots[:, None]
    sums = running_sums(increments, axis=0)
    values = sums.T.reshape(paths, k, capacity)

    piece = PIECE if len(levels) > 1 else capacity
    grids = [Bridges(jnp.pad(values, ((0, 0), (0, 0), (2, piece))), steps.length, gram(values))]
    for count in levels[-2::-1]:
        grids.insert(0, _refined(key, len(grids), grids[0], count, piece))
        piece *= 4
    uniform = (bits[0, 0, 0] >> 8).astype(jnp.float32) / 2**24
    return Bundle(grids, leading[0].reshape(paths, k), uniform)


def _refined(key: Array, stream: int, coarse: Bridges, paths: int, piece: int) -> Bridges:
    """The first of the bridges on a grid that is four times finer."""
    _, k, room = coarse.values.shape
    spread = lax.rsqrt(8 * coarse.n.astype(jnp.float32))
    shape = 3, paths, k, piece

    def with_piece(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, squares = state
        known = _window(coarse.values[:paths], 1 + i * piece, piece + 1)
        noise = _normals(_bits(key, stream, shape, i.astype(jnp.uint32) * math.prod(shape)))
        parts = [known[..., :-1], known[..., 1:], *(spread * noise)]
        quarters = kept_apart(
            inner((part[None] for part in parts), _QUARTERS[..., None, None, None])
        )
        new = kept_apart(jnp.moveaxis(quarters, 0, 3).reshape(paths, k, 4 * piece))
        return _with_window(values, new, 2 + 4 * i * piece), squares + gram(new)

    finer = jnp.zeros((paths, k, 2 + 4 * (room - 2)), jnp.float32)
    empty = finer, jnp.zeros((paths, k, k), jnp.float32)
    values, squares = repeat(jnp, pieces_in(coarse.n, piece), with_piece, empty)
    return Bridges(values, 4 * coarse.n, squares)


def _bits(key: Array, stream: int, shape: tuple[int, ...], first: Array | int = 0) -> Array:
    """Random words from a position on. Each stream of a key is independent of the others."""
    counts = lax.iota(np.uint32, math.prod(shape)) + first
    return threefry([key[0] + np.uint32(stream), key[1]], counts)[0].reshape(shape)


def _normals(bits: Array) -> Array:
    odd = (bits >> 7 | 1).astype(jnp.int32) - 2**24
    normals = math.sqrt(2) * lax.erf_inv(odd.astype(jnp.float32) / 2**24)
    return kept_apart(lax.optimization_barrier(normals))  # or they are drawn again for each use


def _sobol_cells(draw: Draw, levels: Sequence[int], shape: tuple[int, int]) -> Array:
    """(cosines, paths, k) digitally shifted Sobol points, as whole numbers.

    The paths that stop at each grid have a sequence of their own.
    """
    stopping = np.diff(levels, prepend=0)
    level = np.repeat(np.arange(len(levels)), stopping).astype(np.uint32)
    place = np.concatenate([np.arange(count) for count in stopping]).astype(np.uint32)
    positions = draw.position // GROUPS * stopping[level].astype(np.uint32) + place
    # A group that has used all its points starts again under a new shift.
    turn = draw.position % GROUPS + GROUPS * (positions >> SOBOL_BITS)
    shared = jax.random.key_data(draw.shared_key)
    keys = [(shared[0] + level)[:, None], (shared[1] + turn)[:, None]]
    shifts = threefry(keys, lax.iota(np.uint32, math.prod(shape))[None])[0] >> (32 - SOBOL_BITS)
    return jax.vmap(sobol_cells)(positions, shifts).reshape(-1, *shape).swapaxes(0, 1)
