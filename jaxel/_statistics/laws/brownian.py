"""Brownian paths with reduced variance, and a correction for the grid they are seen on."""

import functools
import math
from importlib import resources
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxel._core.numerics import matmul, thin_matmul
from jaxel._engine.runs import Draw

from .grids import Grid

GROUPS = 64  # independent randomisations; replication i belongs to group i mod GROUPS
ROUGHNESS = 0.461  # from scripts/roughness.py
_SOBOL_BITS = 16
DIRECTIONS = "sobol_directions.npy"
_TILT, _SPREAD = 0.6, 0.9  # near the best for tail probabilities from 0.1 to 0.005
# A path at the four quarters of a step, from its two ends and three normals: Lévy's construction.
_QUARTERS = np.array(
    [
        [3 / 4, 1 / 2, 1 / 4, 0],
        [1 / 4, 1 / 2, 3 / 4, 1],
        [0.5**0.5, 2**0.5, 0.5**0.5, 0],
        [1, 0, 0, 0],
        [0, 0, 1, 0],
    ]
)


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
    spare, leading, noise = _normals(draw, steps, k)
    if strata:
        ranks = jnp.arange(strata, dtype=draw.dtype)
        shares = (ranks + jax.scipy.special.ndtr(leading[0, 0])) / strata
        length, weight = _tilted_length(jax.scipy.special.ndtri(jnp.minimum(shares, 1 - 1e-7)), k)
        length *= 1 - 2 * (ranks % 2)
    else:
        length, weight = _tilted_length(leading[0, 0], k)
    end = (0 if strata else length) * jnp.eye(k, 1, dtype=draw.dtype)
    # A bridge has many cosines, which fit a CPU's cache only in float32.
    increments = _increments(end, leading, noise, steps, jnp.float32 if strata else draw.dtype)
    return Brownian(jnp.cumsum(increments, axis=1), length, weight, jax.scipy.special.ndtr(spare))


def bridge(draw: Draw, steps: Steps, k: int) -> tuple[Array, Array, Array]:
    """A bridge; and independent of it, the length of W(1) and a uniform number."""
    spare, leading, noise = _normals(draw, steps, k)
    increments = _increments(jnp.zeros((k, 1), draw.dtype), leading, noise, steps, jnp.float32)
    return (
        jnp.cumsum(increments, axis=1),
        jnp.linalg.norm(leading[:, 0]),
        jax.scipy.special.ndtr(spare),
    )


def refined(key: Array, values: Array) -> Array:
    """The same (rows, n) Brownian paths on an even grid that is four times finer."""
    n = values.shape[1]
    noise = jax.random.normal(key, (3, values.size), jnp.float32).astype(values.dtype)
    before = jnp.pad(values[:, :-1], ((0, 0), (1, 0)))
    parts = jnp.concatenate(
        [before.reshape(1, -1), values.reshape(1, -1), noise / math.sqrt(8 * n)]
    )
    return matmul(parts.T, jnp.asarray(_QUARTERS, values.dtype)).reshape(len(values), -1)


def _normals(draw: Draw, steps: Steps, k: int) -> tuple[Array, Array, Array]:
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


def _increments(end: Array, leading: Array, noise: Array, steps: Steps, dtype: DTypeLike) -> Array:
    """Put the end and the leading coefficients in place of those that the noise has."""
    leading = jnp.concatenate([end, leading[:, 1:]], axis=1)
    drawn = thin_matmul(noise.astype(dtype), steps.transposed.astype(dtype))
    noise += thin_matmul((leading - drawn).astype(dtype), steps.basis.astype(dtype))
    return noise * steps.roots[None]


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
