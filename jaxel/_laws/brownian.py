"""Brownian paths with reduced variance, and a correction for the grid they are seen on."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine import Draw
from .._numerics import matmul
from .grids import Grid

GROUPS = 64  # independent randomisations; replication i belongs to group i mod GROUPS
ROUGHNESS = 0.461  # from scripts/roughness.py
_COSINES = 8
_SOBOL_BITS = 16
_TILT, _SPREAD = 0.6, 0.9  # near the best for tail probabilities from 0.1 to 0.005


class Brownian(NamedTuple):
    values: Array  # (k, points)
    weight: Array  # the likelihood ratio of the importance sampling
    uniform: Array  # independent of the path


def brownian(draw: Draw, grid: Grid, k: int) -> Brownian:
    """Draw a path, up to a rotation, whose leading cosine coefficients are Sobol points.

    No statistic changes under a rotation, so W(1) is put on the first axis. Its length, which
    matters most, is then a single stratified coordinate.
    """
    # Drawn in float32 whatever the precision, so both precisions see the same paths. And drawn in
    # one call, as each takes a quarter of a second to compile.
    noise = jax.random.normal(draw.key, (k, grid.count + _COSINES + 1), jnp.float32)
    spare, jitter, noise = jnp.split(noise.astype(draw.dtype), [1, 1 + _COSINES], axis=1)
    basis = jnp.asarray(_cosines(grid), draw.dtype)
    leading = _sobol_normals(draw, jitter)[:, : len(basis)]
    length, weight = _tilted_length(leading[0, 0], k)
    end = length * jnp.eye(k, 1, dtype=draw.dtype)
    leading = jnp.concatenate([end, leading[:, 1:]], axis=1)

    noise += matmul(leading - matmul(noise, basis.T), basis)
    increments = noise * jnp.asarray(np.sqrt(np.diff(grid.times, prepend=0)), draw.dtype)[None]
    return Brownian(jnp.cumsum(increments, axis=1), weight, jax.scipy.special.ndtr(spare[0, 0]))


def _tilted_length(normal: Array, k: int) -> tuple[Array, Array]:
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


@functools.lru_cache(maxsize=16)
def _cosines(grid: Grid) -> np.ndarray:
    """Orthonormal rows over the standardised increments. The first gives W(1)."""
    steps = np.diff(grid.times, prepend=0)
    angles = np.pi * np.outer(grid.times - steps / 2, np.arange(min(_COSINES, grid.count)))
    basis, triangle = np.linalg.qr(np.cos(angles) * np.sqrt(steps)[:, None])
    return (basis * np.sign(np.diag(triangle))).T


@functools.cache
def _directions(dimension: int) -> np.ndarray:
    """Sobol's direction numbers, read off the points at which the Gray code gains a bit."""
    from scipy.stats import qmc

    sequence, rows = qmc.Sobol(dimension, scramble=False), []
    for bit in range(_SOBOL_BITS):
        sequence.reset()
        if bit:
            sequence.fast_forward(2**bit - 1)
        before, after = (sequence.random(2) * 2**_SOBOL_BITS).astype(np.uint32)
        rows.append(before ^ after)
    return np.array(rows)


def _sobol_normals(draw: Draw, jitter: Array) -> Array:
    """A digitally shifted Sobol point, placed at random within its cell, as normals."""
    group, position = draw.position % GROUPS, draw.position // GROUPS
    bits = (position >> jnp.arange(_SOBOL_BITS, dtype=jnp.uint32)) & 1
    terms = jnp.asarray(_directions(jitter.size)) * bits[:, None]
    # A group that has used all its points starts again under a new shift.
    key = jax.random.fold_in(draw.shared_key, group + GROUPS * (position >> _SOBOL_BITS))
    shift = jax.random.bits(key, (jitter.size,), jnp.uint32) >> (32 - _SOBOL_BITS)
    cell = functools.reduce(jnp.bitwise_xor, terms, shift).reshape(jitter.shape)
    # Counted from the nearer end, as float32 cannot hold a probability close to 1.
    upper = cell >= 2 ** (_SOBOL_BITS - 1)
    inward = jnp.where(upper, 2**_SOBOL_BITS - 1 - cell, cell).astype(jitter.dtype)
    normal = jax.scipy.special.ndtri((inward + jax.scipy.special.ndtr(jitter)) / 2**_SOBOL_BITS)
    return jnp.where(upper, -normal, normal)
