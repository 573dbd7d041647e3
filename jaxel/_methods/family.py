"""Statistics in the form that simulations use.

A family holds what shapes the compiled code; the block size m and the penalty c stay run-time
numbers, so one program serves a whole table. Samples come as partial sums divided by √n, the
units in which a series and a Brownian motion look alike.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernels.blocks import snap_to_zero
from .._kernels.dual import Effort, Solution, solve, with_status
from .._kernels.linalg import inverse_form, matmul
from .._kernels.normalizers import Normalizer
from .._kernels.status import CONVERGED, FAILED, OUTSIDE
from .weights import Weight, weight_values


class Path(NamedTuple):
    """Scaled partial sums, (k, n), at concrete times. Without widths the times are even."""

    values: Array
    times: np.ndarray
    widths: np.ndarray | None = None
    magnitude: Array | None = None  # sets the rounding error of each row, where ties can occur

    @classmethod
    def of(cls, moments: Array) -> "Path":
        n = moments.shape[1]
        magnitude = jnp.sum(jnp.abs(moments), axis=1, keepdims=True) / n**0.5
        ties = magnitude if moments.dtype == jnp.float64 else None
        return cls(jnp.cumsum(moments, axis=1) / n**0.5, np.arange(1, n + 1) / n, None, ties)

    def snapped(self, sums: Array) -> Array:
        return sums if self.magnitude is None else snap_to_zero(sums, self.magnitude)


class Cloud(NamedTuple):
    """The statistic is ``scale`` times V for these points, with R = ``penalty`` Ψ / c."""

    points: Array
    weights: Array | None
    scale: Array | float
    penalty: Array | float

    def mass(self) -> Array:
        even = jnp.full_like(self.points[0], 1 / self.points.shape[1])
        return even if self.weights is None else self.weights

    def mean(self) -> Array:
        return matmul(self.points, self.mass())


class Rule(Hashable, Protocol):
    def __call__(self, path: Path, size: Array) -> Cloud: ...


@dataclass(frozen=True)
class Windows:
    """Overlapping blocks of a run-time size, padded to n points."""

    def __call__(self, path: Path, size: Array) -> Cloud:
        n, dtype = path.values.shape[1], path.values.dtype
        sums = jnp.pad(path.values, ((0, 0), (1, n)))
        blocks = lax.dynamic_slice_in_dim(sums, size, n, axis=1) - sums[:, :n]
        real = jnp.arange(n, dtype=size.dtype) <= n - size
        blocks = path.snapped(jnp.where(real[None], blocks, blocks[:, :1]))
        m = size.astype(dtype)
        count = n - m + 1
        return Cloud(blocks * (n / m), jnp.where(real, 1 / count, 0), 2 * count / m, count / n)


@dataclass(frozen=True)
class Expanding:
    """Weighted partial sums."""

    weight: Weight

    def __call__(self, path: Path, size: Array) -> Cloud:
        dtype = path.values.dtype
        omega = jnp.asarray(weight_values(self.weight, path.times), dtype)
        widths = None if path.widths is None else jnp.asarray(path.widths, dtype)
        return Cloud(path.snapped(path.values) * omega[None], widths, 1.0, 0.5)


@dataclass(frozen=True)
class Custom:
    """A user's rule, through its public hooks."""

    method: Any

    def __call__(self, path: Path, size: Array) -> Cloud:
        n = path.values.shape[1]
        moments = jnp.diff(path.values, axis=1, prepend=0) * n**0.5
        points = self.method._points(moments) * n**0.5
        return Cloud(points, None, self.method.scale(n), n * self.method._penalty(n))


@dataclass(frozen=True)
class Family:
    rule: Rule
    normalizer: Normalizer | None = None
    score: bool = False  # the self-normalised statistic, which needs no solve

    def normalize(self, moments: Array) -> Array | None:
        return None if self.normalizer is None else self.normalizer.centred(moments)

    def solve(
        self, path: Path, psi: Array | None, size: Array, c: Array, effort: Effort
    ) -> Solution:
        """Solve the dual, with the value on the scale of the statistic."""
        cloud = self.rule(path, size)
        if self.score:
            assert psi is not None
            return score_solution(cloud.mean(), cloud.mass(), psi)
        penalty = None if psi is None else psi * (cloud.penalty / c)
        return scaled(solve(cloud.points, cloud.weights, penalty, effort), cloud.scale)


def scaled(found: Solution, scale: Array | float) -> Solution:
    # The mask keeps the derivative in a traced scale free of inf × 0.
    value = scale * jnp.where(found.status == CONVERGED, found.value, 0)
    return found._replace(value=with_status(value, found.status))


def score_solution(mean: Array, mass: Array, psi: Array) -> Solution:
    """The quadratic form mean'Ψ⁻¹mean, which is infinite off the range of Ψ."""
    form, direction, inside = inverse_form(psi, mean)
    status = jnp.where(inside, CONVERGED, OUTSIDE)
    status = jnp.where(jnp.isfinite(jnp.sum(mean) + jnp.sum(psi)), status, FAILED).astype(jnp.int32)
    return Solution(with_status(form, status), direction, mean, mass, status, jnp.int32(0))
