"""Brownian paths with reduced variance, and a correction for the grid they are seen on."""

import functools
import math
from importlib import resources
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxel._core.numerics import matmul
from jaxel._engine.runs import Draw

from .grids import Grid

GROUPS = 64  # independent randomisations; replication i belongs to group i mod GROUPS
ROUGHNESS = 0.461  # from scripts/roughness.py
_SOBOL_BITS = 16
DIRECTIONS = "sobol_directions.npy"
_TILT, _SPREAD = 0.6, 0.9  # near the best for tail probabilities from 0.1 to 0.005


class Brownian(NamedTuple):
    """One simulated path."""

    values: Array  # (k, points)
    end: Array  # W(1), on the first axis
    weight: Array  # the likelihood ratio of the importance sampling
    uniform: Array  # independent of the path


class Steps(NamedTuple):
    """The run-time numbers of a grid, padded with zeros."""

    length: Any  # None without padding
    roots: Any  # of the time steps
    basis: Any  # orthonormal rows over the standardised increments; the first gives W(1)
    transposed: Any  # which XLA would otherwise make for each path


@functools.lru_cache(maxsize=16)
def steps_of(grid: Grid, capacity: int | None, cosines: int) -> Steps:
    steps = np.diff(grid.times, prepend=0)
    angles = np.pi * np.outer(grid.times - steps / 2, np.arange(min(cosines, grid.count)))
    basis, triangle = np.linalg.qr(np.cos(angles) * np.sqrt(steps)[:, None])
    extra = (capacity or grid.count) - grid.count
    basis = np.pad(
        (basis * np.sign(np.diag(triangle))).T, ((0, cosines - len(triangle)), (0, extra))
    )
    return Steps(capacity and grid.count, np.pad(np.sqrt(steps), (0, extra)), basis, basis.T.copy())


def brownian(draw: Draw, steps: Steps, k: int, strata: int = 0) -> Brownian:
    """Draw a path, up to a rotation, whose leading cosine coefficients are Sobol points.

    No statistic changes under a rotation, so W(1) is put on the first axis. Its length, which
    matters most, is then a single stratified coordinate. With ``strata``, the path is a bridge,
    and that many independent ends are given beside it: one from each stratum, of alternate signs.
    """
    cosines = len(steps.basis)
    # Drawn in float32 whatever the precision, so both precisions see the same paths.
    width = len(steps.roots) + cosines + 1
    noise = jax.random.normal(draw.key, (k, width), jnp.float32)
    if steps.length is not None:  # each row starts where it would without the padding
        starts = jnp.arange(k, dtype=jnp.int32) * (steps.length + cosines + 1)
        noise = jax.vmap(lambda start: lax.dynamic_slice(noise.ravel(), [start], [width]))(starts)
    spare, jitter, noise = jnp.split(noise.astype(draw.dtype), [1, 1 + cosines], axis=1)
    leading = _sobol_normals(draw, jitter)
    if strata:
        ranks = jnp.arange(strata, dtype=draw.dtype)
        shares = (ranks + jax.scipy.special.ndtr(leading[0, 0])) / strata
        length, weight = _tilted_length(jax.scipy.special.ndtri(jnp.minimum(shares, 1 - 1e-7)), k)
        length *= 1 - 2 * (ranks % 2)
    else:
        length, weight = _tilted_length(leading[0, 0], k)
    end = (0 if strata else length) * jnp.eye(k, 1, dtype=draw.dtype)
    leading = jnp.concatenate([end, leading[:, 1:]], axis=1)

    # A bridge has many cosines, which fit a CPU's cache only in float32.
    dtype = jnp.float32 if strata else draw.dtype
    drawn = matmul(noise.astype(dtype), steps.transposed.astype(dtype))
    noise += matmul((leading - drawn).astype(dtype), steps.basis.astype(dtype))
    increments = noise * steps.roots[None]
    return Brownian(
        jnp.cumsum(increments, axis=1), length, weight, jax.scipy.special.ndtr(spare[0, 0])
    )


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


@functools.cache
def _directions() -> np.ndarray:
    """SciPy's, from Joe and Kuo. They are shipped, as importing scipy.stats takes a second."""
    with (resources.files(__package__) / DIRECTIONS).open("rb") as file:
        return np.load(file, allow_pickle=False)


def _sobol_normals(draw: Draw, jitter: Array) -> Array:
    """A digitally shifted Sobol point, placed at random within its cell, as normals."""
    group = draw.position % GROUPS
    position = draw.position // GROUPS
    bits = (position >> jnp.arange(_SOBOL_BITS, dtype=jnp.uint32)) & 1
    terms = jnp.asarray(_directions()[:, : jitter.size], jnp.uint32) * bits[:, None]
    # A group that has used all its points starts again under a new shift.
    key = jax.random.fold_in(draw.shared_key, group + GROUPS * (position >> _SOBOL_BITS))
    shift = jax.random.bits(key, (jitter.size,), jnp.uint32) >> (32 - _SOBOL_BITS)
    cell = functools.reduce(jnp.bitwise_xor, terms, shift).reshape(jitter.shape)
    # Counted from the nearer end, as float32 cannot hold a probability close to 1.
    upper = cell >= 2 ** (_SOBOL_BITS - 1)
    inward = jnp.where(upper, 2**_SOBOL_BITS - 1 - cell, cell).astype(jitter.dtype)
    normal = jax.scipy.special.ndtri((inward + jax.scipy.special.ndtr(jitter)) / 2**_SOBOL_BITS)
    return jnp.where(upper, -normal, normal)
