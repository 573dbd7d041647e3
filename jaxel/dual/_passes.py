"""The passes over the points that Newton's method makes. Only these differ between devices.

A point x enters as the row x̃ = (1, x), or as x alone if there are only k unknowns. A pass reads the
points in tiles and stops at the last that has any weight, so padding costs little, and one program
serves every length. It computes in the precision of the unknowns.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxel._numerics import (
    fall_and_rise,
    in_one_pass,
    inner,
    interpreted,
    is_tuned,
    is_wide,
    matmul,
    pieces_in,
    repeat,
)

from ._problem import WeightedPoints

State = TypeVar("State")
Entries = Array | list[Array]  # of a vector, which a GPU's reduction takes one by one
# From the root of a point's weight and its θ'x̃: a factor for its row, and some further entries.
Factors = Callable[[Array, Array], tuple[Array, Sequence[Array]]]

_LANES = 16  # of a CPU's vectors
_SHORT_TILE, _LONG_TILE = 64, 128  # points, whose rows stay in a CPU's first cache
_WIDE_TILE, _MOST_WIDE_TILES = 200, 8  # a GPU's tile grows, where there would be more of them


def is_small(unknowns: int) -> bool:
    """Whether a step is plain arithmetic, where a larger one calls library routines."""
    return unknowns <= 11 and not interpreted.value


def _is_vectorised(unknowns: Array) -> bool:
    return is_tuned() and is_small(len(unknowns))


def _tile_size(cloud: WeightedPoints) -> int:
    is_long = cloud.origin is None and cloud.points.shape[1] > 4 * _SHORT_TILE
    return _LONG_TILE if is_long else _SHORT_TILE


def prepared(cloud: WeightedPoints, unknowns: Array) -> WeightedPoints:
    """The points as the passes want them: with the roots of a vector of weights in its place.

    A CPU needs one whole tile, and no extent where a count tells it more.
    """
    if not is_small(len(unknowns)):  # the passes are then matrix products over all the points
        return WeightedPoints(cloud.points, jnp.sqrt(cloud.mass(unknowns.dtype)))
    points, weights, extent, origin = cloud
    has_vector = weights is not None and weights.ndim > 0
    if weights is not None and has_vector:
        weights = jnp.sqrt(weights)
    if not _is_vectorised(unknowns):
        return cloud._replace(weights=weights)
    if (extra := _SHORT_TILE - points.shape[1]) > 0:
        weights = jnp.int32(points.shape[1]) if weights is None else weights
        weights = jnp.pad(weights, (0, extra)) if has_vector else weights
        points = jnp.pad(points, ((0, 0), (0, extra)))
    return WeightedPoints(points, weights, extent if has_vector else None, origin)


def end_to_end(batches: Sequence[WeightedPoints]) -> WeightedPoints:
    """The problems of several batches in one array, so that one copy of the code can solve them.

    Each batch has points of shape (problems, k, N), which share their weights. The result has an
    origin and an extent for each problem; and a count for each, or else one vector of weights.
    """
    sizes = [batch.points.shape[2] for batch in batches for _ in range(len(batch.points))]
    origins = jnp.asarray(np.cumsum([0, *sizes[:-1]]), jnp.int32)
    rows = [batch.points.swapaxes(0, 1).reshape(batch.points.shape[1], -1) for batch in batches]
    room = 0, _WIDE_TILE if is_wide() else _SHORT_TILE  # for the last tile
    points = jnp.pad(jnp.concatenate(rows, axis=1), [(0, 0), room])
    parts = []
    for batch in batches:
        problems, _, size = batch.points.shape
        parts.append(
            jnp.tile(jnp.int32(size) if batch.weights is None else batch.weights, problems)
        )
    weights = jnp.concatenate(parts)
    if jnp.issubdtype(weights.dtype, jnp.floating):
        weights = jnp.pad(weights, room)
    return WeightedPoints(points, weights, jnp.asarray(sizes, jnp.int32), origins)


def _over_tiles(
    add: Callable[[State, Array, Array], State],
    cloud: WeightedPoints,
    unknowns: Array,
    state: State,
) -> State:
    """Apply ``add(state, points, roots of their weights)`` to each tile in turn."""
    capacity = cloud.points.shape[1]
    size = capacity
    end = capacity if cloud.extent is None else cloud.extent
    if _is_vectorised(unknowns):
        size = _tile_size(cloud)
        if cloud.weights is not None and not cloud.weights.ndim:
            end = cloud.weights
    elif cloud.origin is not None:
        size = _WIDE_TILE
    elif cloud.extent is not None and is_wide():
        size = max(capacity // _MOST_WIDE_TILES, min(capacity, _WIDE_TILE))
    if size == capacity:
        return add(state, *_whole(cloud, unknowns.dtype))

    def step(i: Array, state: State) -> State:
        return add(state, *_tile(cloud, i * size, size, unknowns.dtype))

    return repeat(jnp, pieces_in(end, size), step, state)


def _whole(cloud: WeightedPoints, dtype: DTypeLike) -> tuple[Array, Array]:
    points = cloud.points.astype(dtype)
    size = points.shape[1]
    if cloud.weights is None:
        return points, jnp.full(size, size**-0.5, dtype)
    if cloud.weights.ndim:
        return points, cloud.weights.astype(dtype)
    is_counted = jnp.arange(size, dtype=jnp.int32) < cloud.weights
    return points, jnp.where(is_counted, 1 / jnp.sqrt(cloud.weights.astype(dtype)), 0)


def _tile(cloud: WeightedPoints, first: Array, size: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """A last tile that would overrun begins earlier, and gives no weight to what came before."""
    points, weights, extent, origin = cloud
    capacity = points.shape[1]
    start = jnp.minimum(first, capacity - size)
    column = start if origin is None else origin + start

    def part(values: Array) -> Array:
        own = lax.dynamic_slice_in_dim(values, column, size, -1, allow_negative_indices=False)
        return own.astype(dtype)

    places = start + jnp.arange(size, dtype=start.dtype)
    is_counted = places >= first
    if weights is None:
        roots = jnp.asarray(capacity**-0.5, dtype)
    elif weights.ndim:
        roots = part(weights)
        is_counted &= True if extent is None else places < extent
    else:
        roots = 1 / jnp.sqrt(weights.astype(dtype))
        is_counted &= places < weights
    return part(points), jnp.where(is_counted, roots, 0)


def _projected(unknowns: Entries, point: Entries) -> Array:
    """θ'x̃, for one point or for rows that hold many."""
    has_lead = len(unknowns) > len(point)
    slopes = unknowns[1:] if has_lead else unknowns
    if isinstance(slopes, list) or isinstance(point, list) or is_small(len(unknowns)):
        total = inner(slopes, point)
    else:
        total = matmul(slopes, point)
    return unknowns[0] + total if has_lead else total


def _listed(cloud: WeightedPoints, vector: Array) -> list[Array]:
    """Its entries for a GPU's reduction, taken apart once and not for each tile."""
    if not is_wide():
        return []
    return list(vector) if cloud.extent is None else lax.optimization_barrier(list(vector))


def _vectors(values: Array) -> Sequence[Array]:
    """Adding these to each other is vector code in any version of XLA, where a sum is not."""
    return jnp.split(values, values.shape[-1] // _LANES, axis=-1)


def _across_lanes(values: Array) -> Array:
    while values.shape[-1] > 1:
        left, right = jnp.split(values, 2, axis=-1)
        values = left + right
    return values[..., 0]


def products(factors: Factors, cloud: WeightedPoints, unknowns: Array, extras: int) -> Array:
    """Σ (y, e) y' over the points, where ``factors`` gives f and the ``extras`` e, and y = f x̃."""
    size = len(unknowns)

    def entries(points: Array, roots: Array) -> Array:
        factor, others = factors(roots, _projected(unknowns, points))
        lead = [factor[None]] if size > len(points) else []
        return jnp.concatenate([*lead, factor[None] * points, *(one[None] for one in others)])

    def by_vectors(total: Array, points: Array, roots: Array) -> Array:
        rows = lax.optimization_barrier(entries(points, roots))
        for vector in _vectors(rows):
            total += vector[:, None] * vector[None, :size]
        return total

    def by_reduction(total: Array, points: Array, roots: Array) -> Array:
        pairs = np.array([(i, j) for i in range(size + extras) for j in range(min(i + 1, size))])
        sums = in_one_pass(partial(_terms, factors, pairs), roots, list(points), listed)
        places = np.zeros((size + extras,) * 2, np.int32)
        places[pairs[:, 1], pairs[:, 0]] = places[pairs[:, 0], pairs[:, 1]] = range(len(pairs))
        return total + jnp.stack(sums)[places[:, :size]]

    if not is_small(size):
        rows = entries(*_whole(cloud, unknowns.dtype))
        return matmul(rows, rows[:size].T)
    listed = _listed(cloud, unknowns)
    shape = size + extras, size
    if _is_vectorised(unknowns):
        lanes = jnp.zeros((*shape, _LANES), unknowns.dtype)
        return _across_lanes(_over_tiles(by_vectors, cloud, unknowns, lanes))
    return _over_tiles(by_reduction, cloud, unknowns, jnp.zeros(shape, unknowns.dtype))


def _terms(
    factors: Factors, pairs: np.ndarray, root: Array, point: list[Array], unknowns: list[Array]
) -> list[Array]:
    """One point's part of `products`."""
    factor, others = factors(root, _projected(unknowns, point))
    lead = [factor] if len(unknowns) > len(point) else []
    entries = [*lead, *(factor * x for x in point), *others]
    return [entries[i] * entries[j] for i, j in pairs]


def total(term: Callable[[Array, Array], Array], cloud: WeightedPoints, unknowns: Array) -> Array:
    """The sum of ``term(root of the weight, θ'x̃)`` over the points."""
    is_vectorised = _is_vectorised(unknowns)

    def add(total: Array, points: Array, roots: Array) -> Array:
        terms = term(roots, _projected(unknowns, points))
        return total + (terms if is_vectorised else jnp.sum(terms))

    start = jnp.zeros(_tile_size(cloud) if is_vectorised else (), unknowns.dtype)
    found = _over_tiles(add, cloud, unknowns, start)
    return _across_lanes(found) if is_vectorised else found


def extremes(
    scale: Callable[[Array, Array], Array], cloud: WeightedPoints, unknowns: Array, step: Array
) -> tuple[Array, Array]:
    """How far step'x̃ times ``scale(root of the weight, θ'x̃)`` reaches below zero, and above it."""

    def move(root: Array, point: Entries, unknowns: Entries, step: Entries) -> Array:
        return _projected(step, point) * scale(root, _projected(unknowns, point))

    def both_ways(root: Array, point: Entries, unknowns: Entries, step: Entries) -> list[Array]:
        change = move(root, point, unknowns, step)
        return [-change, change]

    def add(most: tuple[Array, Array], points: Array, roots: Array) -> tuple[Array, Array]:
        if is_wide():
            fall, rise = in_one_pass(both_ways, roots, list(points), *listed, combine=lax.max)
        else:
            fall, rise = fall_and_rise(move(roots, points, unknowns, step))
        return jnp.maximum(most[0], fall), jnp.maximum(most[1], rise)

    if not is_small(len(unknowns)):
        points, roots = _whole(cloud, unknowns.dtype)
        return fall_and_rise(move(roots, points, unknowns, step))
    listed = _listed(cloud, unknowns), _listed(cloud, step)
    zero = jnp.zeros((), unknowns.dtype)
    return _over_tiles(add, cloud, unknowns, (zero, zero))
