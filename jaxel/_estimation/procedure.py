"""A model fitted to one sample, and its statistic as a function of θ. Pure JAX."""

import functools
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._compile import program
from jaxel._methods import BartlettLags, Cosines, Definition, LongRunVariance, MethodNumbers
from jaxel._numerics import (
    Count,
    Series,
    Whitening,
    autocorrelation,
    gauss_newton,
    loop,
    matmul,
    orthonormal_basis,
    padded,
    pseudo_inverse,
    rounding,
    safe_inverse,
    semidefinite_factor,
    whitening,
)
from jaxel.dual._problem import OUTSIDE, Effort
from jaxel.dual._solving import Solution
from jaxel.models import Estimate

from .instruments import conditional_statistic
from .model_kinds import Linear, ModelKind
from .restriction import Restriction

_MOST_REWEIGHTINGS = 200
_SETTLED = 1e-3  # of a standard error


class Sample(NamedTuple):
    """Data with one row for each period. Rows after the first ``length`` are padding.

    A padding row repeats a real one, so that any function of a row is defined on it.
    """

    data: Any
    length: Any = None  # None without padding

    @classmethod
    def of(cls, data: np.ndarray, capacity: int | None) -> "Sample":
        return cls(data) if capacity is None else cls(padded(data, capacity), np.int32(len(data)))


class FittedModel(NamedTuple):
    """A model at its estimate on one sample. Outside compiled code the fields are NumPy.

    ``delta`` always means θ less this estimate.
    """

    estimate: Any
    converged: Any
    identified: Any
    frame: Any  # the model's data, transposed
    origin: Any
    white: Whitening | None  # from the model's moments to those that the statistic sees
    residuals: Series  # those, at the estimate
    persistence: Any  # their first autocorrelations
    jacobian: Any  # of their mean
    psi: Any  # None without a normaliser
    weighting: Any  # of the estimate, as in `Estimate`

    @property
    def rows(self) -> Series:
        return Series(self.frame, self.residuals.length)

    def shifted(
        self, model_kind: ModelKind, delta: Array, weighting: Array | None, converged: Array | bool
    ) -> Estimate:
        """Another estimate on the same data."""
        data, origin = model_kind.moved(self.frame.T, self.origin, delta)
        return Estimate(self.estimate + delta, data, origin, converged, weighting)


@dataclass(frozen=True)
class Procedure:
    """A model, a statistic and an estimator: the part of an inference that shapes its code."""

    model_kind: ModelKind
    definition: Definition
    estimator: str = "one-step"

    conditions: ClassVar[bool] = False  # whether `profiled`, and not `solve`, tests all of θ too

    @staticmethod
    def of(
        model_kind: ModelKind, definition: Definition, estimator: str = "one-step"
    ) -> "Procedure":
        kind = _WaldProcedure if definition.linearised else Procedure
        if definition.linearised and definition.conditional and not model_kind.connected:
            kind = _ConditionalProcedure
        return kind(model_kind, definition, estimator)

    @property
    def first_stage(self) -> "Procedure":
        """With the estimator that `prepare` gives, which does not depend on the blocks."""
        is_iterated = self.estimator == "iterated"
        return self if is_iterated else replace(self, estimator="one-step")

    def pads(self, n: int) -> bool:
        return self.model_kind.any_length and self.definition.pads(n)

    @property
    def connected(self) -> bool:
        """Whether every set is one piece. Negative weights can give a regression two rays."""
        return self.shifts or (self.model_kind.connected and self.definition.stays_in_hull)

    @property
    def shifts(self) -> bool:
        """Whether θ moves the moments of every period alike, so that a profile needs no search."""
        return self.model_kind.is_location

    @property
    def steps(self) -> bool:
        return self.model_kind.is_stepwise

    @property
    def efficient_variance(self) -> LongRunVariance:
        """Whose inverse weights the moments in a second step, if blocks give no estimate."""
        return BartlettLags()

    @property
    def combines(self) -> bool:
        """Whether the statistic sees one combination of the moments for each parameter."""
        return self.definition.variance is not None

    def dimension(self, columns: int) -> int:
        """The number of moments that the statistic sees."""
        k, p = self.model_kind.shape(columns)
        return p if self.combines else k

    def whitening(self, moments: Series) -> Whitening:
        return whitening(moments)[0]

    def moments(self, fitted_model: FittedModel, delta: Array) -> tuple[Series, Array]:
        """Also returns whether they are defined; if not, they are zero."""
        values = self.model_kind.model.moments(fitted_model.frame.T, fitted_model.origin + delta).T
        defined = jnp.all(jnp.isfinite(values))
        values = fitted_model.residuals.masked(jnp.where(defined, values, 0).astype(delta.dtype))
        values = values if fitted_model.white is None else fitted_model.white(values)
        return fitted_model.residuals._replace(values=values), defined

    def balance(self, fitted_model: FittedModel, size: Array) -> Array:
        """Where the points average to zero, and so the statistic is zero, if there is such a θ."""
        return self.model_kind.balance(
            functools.partial(self.moments, fitted_model),
            lambda moments: self.definition.weighted_points(moments.shared(), size).mean(),
            fitted_model.rows,
            0 * fitted_model.estimate,
        )

    def solve(
        self,
        fitted_model: FittedModel,
        delta: Array,
        setting: MethodNumbers,
        effort: Effort,
        start: Array | None = None,
    ) -> Solution:
        moments, defined = self.moments(fitted_model, delta)
        solution = self.definition.solve(moments.shared(), fitted_model.psi, setting, effort, start)
        # Where the model is undefined, θ is outside the parameter space.
        value = jnp.where(defined, solution.value, jnp.inf)
        return solution._replace(value=value, status=jnp.where(defined, solution.status, OUTSIDE))

    def profiled(
        self,
        fitted_model: FittedModel,
        restriction: Restriction,
        values: Array,
        setting: MethodNumbers,
        effort: Effort,
    ) -> Array:
        """Where θ `shifts`: the statistic of the influence series of the restricted values."""
        mapping = matmul(restriction.rows, pseudo_inverse(fitted_model.jacobian))
        series = fitted_model.residuals.like(
            matmul(mapping, fitted_model.residuals.values) + values[:, None]
        )
        psi = (
            None
            if fitted_model.psi is None
            else matmul(matmul(mapping, fitted_model.psi), mapping.T)
        )
        return self.definition.solve(series.shared(), psi, setting, effort).value


@dataclass(frozen=True)
class _WaldProcedure(Procedure):
    """That of a Wald statistic: the moments are replaced by their tangent at the estimate."""

    shifts = True
    steps = False

    @property
    def efficient_variance(self) -> LongRunVariance:
        return self.definition.variance or super().efficient_variance

    def whitening(self, moments: Series) -> Whitening:
        # Orthonormal instruments are white enough, and allow a dummy whose one residual is zero.
        is_regression = self.model_kind.has_errors and self.model_kind.connected
        return _rescaling(moments) if is_regression else super().whitening(moments)

    def moments(self, fitted_model: FittedModel, delta: Array) -> tuple[Series, Array]:
        values = fitted_model.residuals.values + matmul(fitted_model.jacobian, delta)[:, None]
        return fitted_model.residuals.like(values), jnp.all(jnp.isfinite(delta))

    def balance(self, fitted_model: FittedModel, size: Array) -> Array:
        return 0 * fitted_model.estimate


@dataclass(frozen=True)
class _ConditionalProcedure(_WaldProcedure):
    """That of `CLR`, for a linear model whose instruments may be weak."""

    conditions = True
    connected = False
    moments = Procedure.moments

    def profiled(
        self,
        fitted_model: FittedModel,
        restriction: Restriction,
        values: Array,
        setting: MethodNumbers,
        effort: Effort,
    ) -> Array:
        cosines = self.definition.variance
        assert isinstance(self.model_kind, Linear) and isinstance(cosines, Cosines)
        sides = self.model_kind.sides(fitted_model.frame.T)
        wald = super().profiled(fitted_model, restriction, values, setting, effort)
        return conditional_statistic(fitted_model.rows, sides, restriction, values, cosines, wald)


@dataclass(frozen=True)
class HansenProcedure(Procedure):
    """That of Hansen's J, which is the objective of two-step GMM at its minimum."""

    shifts = True
    combines = False

    def profiled(
        self,
        fitted_model: FittedModel,
        restriction: Restriction,
        values: Array,
        setting: MethodNumbers,
        effort: Effort,
    ) -> Array:
        psi = self.definition.normalize(fitted_model.residuals)
        _, root, kept = semidefinite_factor(psi)

        def weighted(delta: Array) -> Array:
            moments, defined = self.moments(fitted_model, delta)
            return jnp.where(defined, matmul(root, moments.mean()), jnp.nan)

        delta, left = gauss_newton(weighted, 0 * fitted_model.estimate)
        converged = kept.all() & (
            left <= 1e-3 * fitted_model.rows.real(fitted_model.residuals.n) ** -0.5
        )
        moments = self.moments(fitted_model, delta)[0].shared()
        value = self.definition.solve(moments, psi, setting, effort).value
        return jnp.where(converged, value, jnp.nan)


@program(static=2)
def prepare(procedure: Procedure, whiten: bool, sample: Sample) -> FittedModel:
    """Estimate θ. Only the statistic of a mean, with no normaliser, can do without ``whiten``."""
    weights = Series(sample.data.T, sample.length).weights
    estimate = procedure.model_kind.model.estimate(sample.data, weights)
    if procedure.estimator == "iterated":
        estimate = iterated_estimate(procedure.model_kind, estimate, sample.length)
    converged = estimate.converged & jnp.all(jnp.isfinite(sample.data))
    return fitted_at(procedure, estimate._replace(converged=converged), sample.length, whiten)


def fitted_at(
    procedure: Procedure, estimate: Estimate, length: Count | None, whiten: bool = True
) -> FittedModel:
    """Find the moments, their slopes and Ψ at an estimate."""
    model_kind = procedure.model_kind
    variance = procedure.definition.variance
    theta, data, origin, converged, weighting = estimate
    rows = Series(data.T, length)
    white = None

    def mean(theta: Array) -> tuple[Array, Series]:
        moments = rows.like(model_kind.model.moments(data, theta).T.astype(theta.dtype))
        return moments.mean(), moments

    jacobian, residuals = jax.jacfwd(mean, has_aux=True)(origin)
    if whiten:
        combined = jnp.eye(len(jacobian), dtype=theta.dtype) if weighting is None else weighting
        jacobian = model_kind.jacobian(combined, jacobian, rows)
        if procedure.combines and len(jacobian) > len(theta):
            # The paper's G'W f, in a basis of our choice, as that cannot change the statistic.
            span = orthonormal_basis(jacobian.T, jnp.ones_like(jacobian[:, 0]))[0]
            combined = matmul(span, combined)
            jacobian = matmul(span, jacobian)
        mixed = residuals._replace(values=matmul(combined, residuals.values))
        white = procedure.whitening(mixed)
        jacobian = matmul(white.forward, jacobian)
        white = white._replace(forward=matmul(white.forward, combined))
        residuals = residuals._replace(values=white.varying(residuals.values))
    return FittedModel(
        theta,
        converged,
        model_kind.is_identified(jacobian),
        data.T,
        origin,
        white,
        residuals,
        autocorrelation(residuals.centred().values),
        jacobian,
        None if variance is None else variance(residuals),
        weighting,
    )


def _rescaling(moments: Series) -> Whitening:
    sizes = jnp.max(jnp.abs(moments.values), axis=1)
    unit = safe_inverse(jnp.max(sizes))
    unit *= safe_inverse(jnp.linalg.norm(moments.values * unit)) * moments.real(moments.n) ** 0.5
    return Whitening(jnp.eye(len(sizes), dtype=sizes.dtype) * unit, jnp.full(len(sizes), unit > 0))


class _Reweighted(NamedTuple):
    """The state of the loop in `iterated_estimate`."""

    point: Array
    weighting: Array
    change: Array  # what the last step moved, and what it left to move, in standard errors
    steps: Array


def iterated_estimate(model_kind: ModelKind, first: Estimate, length: Count | None) -> Estimate:
    """Weight the moments by their inverse covariance at the estimate, until that stays put.

    The first estimate is only a start, so it need not have converged.
    """
    rows = Series(first.data.T, length)
    dtype = first.theta.dtype

    def moments(theta: Array) -> Series:
        return rows.like(model_kind.model.moments(first.data, theta).T.astype(dtype))

    def step(state: _Reweighted) -> _Reweighted:
        before = moments(state.point)
        weighting = whitening(before)[0].forward
        point, left = gauss_newton(lambda x: matmul(weighting, moments(x).mean()), state.point)
        moved = jnp.linalg.norm(matmul(weighting, moments(point).mean() - before.mean()))
        change = (moved + left) * before.real(before.n) ** 0.5
        return _Reweighted(point, weighting, change, state.steps + 1)

    def running(state: _Reweighted) -> Array:
        return (state.change > rounding(state.point) ** 0.6) & (state.steps < _MOST_REWEIGHTINGS)

    identity = jnp.eye(len(moments(first.origin).values), dtype=dtype)
    start = _Reweighted(first.origin, identity, jnp.full((), jnp.inf, dtype), jnp.int32(0))
    end = loop(jnp, running, step, start)
    delta = end.point - first.origin
    data, origin = model_kind.moved(first.data, first.origin, delta)
    return Estimate(first.theta + delta, data, origin, end.change <= _SETTLED, end.weighting)
