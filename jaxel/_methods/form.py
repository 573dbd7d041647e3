"""The one definition of a statistic, split into what shapes its code and what is a number."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._numerics import COSINES_PADDED, Cosines, Normalizer, Series, inverse_form, matmul
from .._solver import (
    CONVERGED,
    EUCLIDEAN,
    FAILED,
    LIKELIHOOD,
    OUTSIDE,
    Effort,
    Solution,
    solve,
    with_status,
)
from .baselines import Wald
from .blocks import Blocks
from .method import DIVERGENCES, Method, blocks_of, is_penalized, penalty_of, size_of, variant_of


class Setting(NamedTuple):
    """The run-time numbers of a method at one length."""

    size: Any
    scale: Any
    penalty_factor: Any
    c: Any

    @classmethod
    def of(cls, method: Method, n: int) -> "Setting":
        numbers = method.scale(n), method.penalty_factor(n), penalty_of(method)
        return cls(size_of(method, n), *(1.0 * number for number in numbers))


class Cloud(NamedTuple):
    points: Array
    weights: Array | None  # None if they are equal

    def mass(self) -> Array:
        even = jnp.full_like(self.points[0], 1 / self.points.shape[1])
        return even if self.weights is None else self.weights

    def mean(self) -> Array:
        return matmul(self.points, self.mass())


@dataclass(frozen=True)
class Divergence:
    index: float = LIKELIHOOD

    def __call__(self, cloud: Cloud, psi: Array | None, factor: Array, effort: Effort) -> Solution:
        return solve(*cloud, None if psi is None else psi * factor, effort, self.index)


def score(cloud: Cloud, psi: Array, factor: Array, effort: Effort) -> Solution:
    """x̄'Ψ⁻¹x̄/2, which is infinite off the range of Ψ."""
    mean = cloud.mean()
    square, direction, inside = inverse_form(psi, mean)
    status = jnp.where(inside, CONVERGED, OUTSIDE)
    status = jnp.where(jnp.isfinite(jnp.sum(mean) + jnp.sum(psi)), status, FAILED).astype(jnp.int32)
    return Solution(square / 2, direction, mean, cloud.mass(), status, jnp.int32(0))


@dataclass(frozen=True)
class Form:
    """Methods of equal form share compiled code. The ``criterion`` turns the points into V."""

    blocks: Blocks
    normalizer: Normalizer | Cosines | None = None
    criterion: Callable[..., Solution] = Divergence()
    wald: bool = False  # whether the moments are replaced by their tangent at the estimate
    adjusted: bool = False

    @classmethod
    def of(cls, method: Method) -> "Form":
        if isinstance(method, Wald):
            return cls(blocks_of(method), method.normalizer(), score, True)
        variant, normalizer = variant_of(method), None
        if is_penalized(method) or method.score_statistic:
            kernel = getattr(method, "kernel", "bartlett"), getattr(method, "bandwidth", 1.0)
            normalizer = Normalizer(*kernel)
        index = variant.get("divergence", LIKELIHOOD)
        criterion = score if method.score_statistic else Divergence(DIVERGENCES.get(index, index))
        return cls(blocks_of(method), normalizer, criterion, adjusted=bool(variant.get("adjust")))

    @property
    def stays_in_hull(self) -> bool:
        """Whether the fitted mean is a positive average of the blocks, but for any penalty."""
        return not self.adjusted and self.criterion != Divergence(EUCLIDEAN)

    @property
    def is_capped(self) -> bool:
        """Whether the statistic is infinite outside the hull."""
        return self.normalizer is None and self.stays_in_hull

    def pads(self, n: int) -> bool:
        """Whether a series of this length may be padded."""
        transformed = isinstance(self.normalizer, Cosines) and n > COSINES_PADDED
        return self.blocks.any_length and not transformed

    def normalize(self, moments: Series) -> Array | None:
        return None if self.normalizer is None else self.normalizer(moments.centred())

    def cloud(self, series: Series, size: Any) -> Cloud:
        size = 1 if self.wald else size
        points, count = self.blocks.points(series, size), self.blocks.count(series.n, size)
        if self.adjusted:
            place = jnp.arange(points.shape[1] + 1, dtype=jnp.int32)[None]
            points = jnp.where(place < count, jnp.pad(points, ((0, 0), (0, 1))), 0)
            reach = jnp.maximum(jnp.log(series.real(count)) / 2, 1) / series.real(count)
            added = -reach * jnp.sum(points, axis=1, keepdims=True)
            points, count = jnp.where(place == count, added, points), count + 1
        if series.uneven is not None:
            return Cloud(points, jnp.asarray(series.uneven[1], points.dtype))
        if isinstance(count, int):
            return Cloud(points[:, :count], None)
        real = jnp.arange(points.shape[1], dtype=count.dtype) < count
        weights = jnp.where(real, 1 / series.real(count), 0)
        return Cloud(jnp.where(real[None], points, points[:, :1]), weights)

    def solve(
        self, series: Series, psi: Array | None, setting: Setting, effort: Effort
    ) -> Solution:
        """The solution, with its value on the scale of the statistic."""
        scale, factor, c = (jnp.asarray(x, series.values.dtype) for x in setting[1:])
        found = self.criterion(self.cloud(series, setting.size), psi, factor / c, effort)
        # The mask keeps the derivative in a traced scale free of inf × 0.
        value = scale * jnp.where(found.status == CONVERGED, found.value, 0)
        return found._replace(value=with_status(value, found.status))


@dataclass(frozen=True)
class _Alternatives(Blocks):
    """Rules that each need their own code. The size is the position of the one to use."""

    rules: tuple[Blocks, ...]
    any_length = False

    def points(self, series: Series, size: Any) -> Array:
        width = max(rule.count(series.n, 0) for rule in self.rules)

        def widened(points: Array) -> Array:
            return jnp.pad(points, ((0, 0), (0, width - points.shape[1])))

        return lax.switch(size, [lambda r=r: widened(r.points(series, 0)) for r in self.rules])

    def count(self, n: Any, size: Any) -> Any:
        return jnp.array([rule.count(n, 0) for rule in self.rules], jnp.int32)[size]


def forms_of(rows: Sequence[Sequence[Method]], n: int) -> tuple[Form, list[list[Setting]]]:
    """One form for methods that differ in b from row to row, and in c along a row."""
    forms = [Form.of(row[0]) for row in rows]
    settings = [[Setting.of(method, n) for method in row] for row in rows]
    if len(set(forms)) == 1:
        return forms[0], settings
    form = dataclasses.replace(forms[0], blocks=_Alternatives(tuple(f.blocks for f in forms)))
    return form, [[one._replace(size=i) for one in row] for i, row in enumerate(settings)]
