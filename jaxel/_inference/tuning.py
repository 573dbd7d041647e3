"""Choose the block size and the penalty from the data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernels.backend import each
from .._kernels.dual import Effort
from .._kernels.linalg import safe_inverse
from .._methods.base import Method, is_auto
from ..processes._bootstrap import BlockSampler
from .problem import Setup

# The values of c in Zhang and Shao's table for PEBEL.
PENALTIES = (0.001, 0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0, 2.0)
PENALTY_DRAWS = 100


def persistence(moments: Array) -> Array:
    """The first autocorrelation of each row."""
    centred = moments - jnp.mean(moments, axis=1, keepdims=True)
    products = jnp.sum(centred[:, 1:] * centred[:, :-1], axis=1)
    return products * safe_inverse(jnp.sum(centred**2, axis=1))


def candidates(method: Method, n: int, k: int) -> list[list[Method]]:
    """The methods that "auto" chooses among: a row for each block size, a column for each c."""
    rows = [method]
    if is_auto(method._fraction):
        # Up to b = 1/(2k + 4), the limiting hull misses the origin under 0.2% of the time.
        largest = max(n // (2 * k + 4), 1)
        sizes = np.unique(
            np.minimum(np.round(1.3 ** np.arange(np.log(largest) / np.log(1.3) + 1)), largest)
        )
        rows = [method._with(b=float(size) / n) for size in sizes]
    return [[row._with(c=c) for c in PENALTIES] if is_auto(method._c) else [row] for row in rows]


def choose_size(residuals: Array, sizes: Array) -> Array:
    """Index the size nearest to the AR(1) plug-in rule for the Bartlett kernel (Andrews, 1991)."""
    rho = jnp.clip(jnp.mean(persistence(residuals)), -0.97, 0.97)
    wanted = jnp.cbrt(1.5 * (2 * rho / (1 - rho**2)) ** 2 * residuals.shape[1])
    return jnp.argmin(jnp.abs(jnp.log(sizes.astype(rho.dtype) / jnp.maximum(wanted, 1))))


def bootstrap_block(n: int) -> int:
    return max(round(n ** (1 / 3)), 1)


def bootstrap_statistics(
    setup: Setup, data: Array, size: Array, penalties: Array, key: Array, effort: Effort
) -> Array:
    """The (draws, penalties) statistics of non-overlapping block resamples, at their true θ."""
    n = len(data)
    sampler = BlockSampler(bootstrap_block(n), "nonoverlapping")
    truth = setup.model._estimate(data, jnp.asarray(sampler.shares(n, n), data.dtype)).theta

    def one(key: Array) -> Array:
        problem = setup.prepare(data[sampler.indices(key, n, n)])
        delta = truth - problem.estimate
        return lax.map(lambda c: setup.solve(problem, delta, size, c, effort).value, penalties)

    return each(one, jax.random.split(key, PENALTY_DRAWS))


def choose_penalty(coverages: Any, level: Any) -> Any:
    """Index the coverage nearest to the level. A tie goes to the smaller, safer c."""
    return (abs(coverages - level) * (10 * PENALTY_DRAWS)).round().argmin()
