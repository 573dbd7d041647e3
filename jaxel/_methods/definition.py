"""The one definition of a statistic, split into what shapes its code and what is a number."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxel._numerics import Count, Series, inverse_form
from jaxel.dual._problem import CONVERGED, FAILED, OUTSIDE, Effort, WeightedPoints
from jaxel.dual._robust import EUCLIDEAN, LIKELIHOOD
from jaxel.dual._solving import Solution, solve, with_status

from .blocks import Blocks
from .method import DIVERGENCES, Method, blocks_of, penalty_of, size_of, variant_of
from .variances import SeriesVariance, traced_variance


class MethodNumbers(NamedTuple):
    """The run-time numbers of a method at one length."""

    size: Any
    scale: Any
    penalty_factor: Any
    c: Any

    @classmethod
    def of(cls, method: Method, n: int) -> "MethodNumbers":
        numbers = method.scale(n), method.penalty_factor(n), penalty_of(method)
        return cls(size_of(method, n), *(1.0 * number for number in numbers))


@dataclass(frozen=True)
class Divergence:
    """The criterion of an EL method: the optimum of the dual, for a Cressie-Read index."""

    index: float = LIKELIHOOD

    def __call__(
        self,
        weighted_points: WeightedPoints,
        psi: Array | None,
        factor: Array,
        effort: Effort,
        start: Array | None,
    ) -> Solution:
        return solve(
            weighted_points, None if psi is None else psi * factor, effort, self.index, start
        )


def score(
    weighted_points: WeightedPoints, psi: Array, factor: Array, effort: Effort, start: Array | None
) -> Solution:
    """x̄'Ψ⁻¹x̄/2, which is infinite off the range of Ψ."""
    mean = weighted_points.mean()
    square, direction, inside = inverse_form(psi, mean)
    status = jnp.where(inside, CONVERGED, OUTSIDE)
    status = jnp.where(jnp.isfinite(jnp.sum(mean) + jnp.sum(psi)), status, FAILED).astype(jnp.int32)
    return Solution(square / 2, direction, mean, weighted_points.mass(), status, jnp.int32(0))


@dataclass(frozen=True)
class Definition:
    """All of a method that shapes its code, so that methods of one definition share a program.

    The ``criterion`` turns the points into V.
    """

    blocks: Blocks
    variance: SeriesVariance | None = None
    criterion: Callable[..., Solution] = Divergence()
    linearised: bool = False  # whether the moments are replaced by their tangent at the estimate
    adjusted: bool = False
    conditional: bool = False  # on the strength of a linear model's instruments

    @classmethod
    def of(cls, method: Method) -> "Definition":
        variant = variant_of(method)
        variance = method.long_run_variance()
        index = variant.get("divergence", LIKELIHOOD)
        definition = cls(
            blocks_of(method),
            traced_variance(variance) if variance else None,
            score if method.score_statistic else Divergence(DIVERGENCES.get(index, index)),
            adjusted=bool(variant.get("adjust")),
        )
        return method._refined(definition)  # noqa: SLF001

    @property
    def iterates(self) -> bool:
        """Whether a solve may loop, so that the samples of a batch would wait for each other."""
        return not self.linearised

    @property
    def stays_in_hull(self) -> bool:
        """Whether the fitted mean is a positive average of the blocks, but for any penalty."""
        return not self.adjusted and self.criterion != Divergence(EUCLIDEAN)

    @property
    def is_capped(self) -> bool:
        """Whether the statistic is infinite outside the hull."""
        return self.variance is None and self.stays_in_hull

    def pads(self, n: int) -> bool:
        """Whether a series of this length may be padded."""
        return self.blocks.any_length and (self.variance is None or self.variance.pads(n))

    def normalize(self, moments: Series) -> Array | None:
        return None if self.variance is None else self.variance(moments.centred())

    def weighted_points(self, series: Series, size: Count) -> WeightedPoints:
        size = 1 if self.linearised else size
        points = self.blocks.points(series, size)
        count = self.blocks.count(series.n, size)
        if self.adjusted:
            place = jnp.arange(points.shape[1] + 1, dtype=jnp.int32)[None]
            points = jnp.where(place < count, jnp.pad(points, ((0, 0), (0, 1))), 0)
            multiple = jnp.maximum(jnp.log(series.real(count)) / 2, 1) / series.real(count)
            added = -multiple * jnp.sum(points, axis=1, keepdims=True)
            points = jnp.where(place == count, added, points)
            count = count + 1
        if series.uneven is not None:
            return WeightedPoints(points, jnp.asarray(series.uneven[1], points.dtype))
        if isinstance(count, int):
            return WeightedPoints(points[:, :count], None)
        real = jnp.arange(points.shape[1], dtype=count.dtype) < count
        return WeightedPoints(jnp.where(real[None], points, points[:, :1]), jnp.asarray(count))

    def solve(
        self,
        series: Series,
        psi: Array | None,
        setting: MethodNumbers,
        effort: Effort,
        start: Array | None = None,
    ) -> Solution:
        """The solution, with its value on the scale of the statistic."""
        return self.solve_at(
            self.weighted_points(series, setting.size), psi, setting, effort, start
        )

    def solve_at(
        self,
        points: WeightedPoints,
        psi: Array | None,
        setting: MethodNumbers,
        effort: Effort,
        start: Array | None = None,
    ) -> Solution:
        dtype = points.precision(psi)
        scale = jnp.asarray(setting.scale, dtype)
        factor = jnp.asarray(setting.penalty_factor, dtype)
        c = jnp.asarray(setting.c, dtype)
        solution = self.criterion(points, psi, factor / c, effort, start)
        # The mask keeps the derivative in a traced scale free of inf × 0.
        value = scale * jnp.where(solution.status == CONVERGED, solution.value, 0)
        return solution._replace(value=with_status(value, solution.status))


@dataclass(frozen=True)
class _Alternatives(Blocks):
    """Rules that each need their own code. The size is the position of the one to use."""

    rules: tuple[Blocks, ...]
    any_length = False

    def points(self, series: Series, size: Count) -> Array:
        width = max(rule.count(series.n, 0) for rule in self.rules)

        def widened(points: Array) -> Array:
            return jnp.pad(points, ((0, 0), (0, width - points.shape[1])))

        return lax.switch(size, [lambda r=r: widened(r.points(series, 0)) for r in self.rules])

    def count(self, n: Count, size: Count) -> Any:
        return jnp.array([rule.count(n, 0) for rule in self.rules], jnp.int32)[size]


def definitions_of(
    rows: Sequence[Sequence[Method]], n: int
) -> tuple[Definition, list[list[MethodNumbers]]]:
    """One definition for methods that differ in b from row to row, and in c along a row."""
    definitions = [Definition.of(row[0]) for row in rows]
    settings = [[MethodNumbers.of(method, n) for method in row] for row in rows]
    if len(set(definitions)) == 1:
        return definitions[0], settings
    definition = dataclasses.replace(
        definitions[0], blocks=_Alternatives(tuple(f.blocks for f in definitions))
    )
    return definition, [[one._replace(size=i) for one in row] for i, row in enumerate(settings)]
