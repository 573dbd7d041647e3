"""A model fitted to one sample, and its statistic as a function of θ. Pure JAX."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._methods import Form, Setting
from .._numerics import (
    Series,
    Whitening,
    least_squares_step,
    matmul,
    orthonormal_basis,
    padded,
    safe_inverse,
    whitening,
)
from .._programs import program
from .._solver import OUTSIDE, Effort, Solution
from ..models import Estimate, Model


class Sample(NamedTuple):
    """(capacity, columns) data. Rows after the first ``length`` repeat real ones."""

    data: Any
    length: Any = None  # None without padding

    @classmethod
    def of(cls, data: np.ndarray, capacity: int | None) -> "Sample":
        return cls(data) if capacity is None else cls(padded(data, capacity), np.int32(len(data)))


class Problem(NamedTuple):
    """``delta`` always means θ less the estimate. Outside compiled code the fields are NumPy."""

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

    def shifted(self, model: Model, delta: Array, weighting: Any, converged: Any) -> Estimate:
        """Another estimate on the same data."""
        data, origin = self.frame.T, self.origin
        if model.separable:
            data = data - delta[None]
        elif model.linear:
            data = data.at[:, 0].add(-matmul(delta, model.sides(data)[0]))  # type: ignore[attr-defined]
        else:
            origin = origin + delta
        return Estimate(self.estimate + delta, data, origin, converged, weighting)


@dataclass(frozen=True)
class Procedure:
    """The part of an inference that shapes its compiled code."""

    model: Model
    form: Form
    estimator: str = "one-step"

    def pads(self, n: int) -> bool:
        return self.model.any_length and self.form.pads(n)

    @property
    def connected(self) -> bool:
        """Whether every set is one piece. Negative weights can give a regression two rays."""
        return self.shifts or (self.model.connected and self.form.stays_in_hull)

    @property
    def shifts(self) -> bool:
        """Whether θ moves the moments of every period alike, so that a profile needs no search."""
        return self.model.separable or self.form.wald

    @property
    def steps(self) -> bool:
        return self.model.stepwise and not self.form.wald

    def dimension(self, columns: int) -> int:
        """The number of moments that the statistic sees."""
        k, p = self.model.shape(columns)
        return k if self.form.normalizer is None else p

    def moments(self, problem: Problem, delta: Array) -> tuple[Series, Array]:
        """Also returns whether they are defined; if not, they are zero."""
        if self.form.wald:
            found = problem.residuals.values + matmul(problem.jacobian, delta)[:, None]
            return problem.residuals.like(found), jnp.all(jnp.isfinite(delta))
        found = self.model.moments(problem.frame.T, problem.origin + delta).T
        defined = jnp.all(jnp.isfinite(found))
        found = problem.residuals.masked(jnp.where(defined, found, 0).astype(delta.dtype))
        found = found if problem.white is None else problem.white(found)
        return problem.residuals._replace(values=found), defined

    def solve(self, problem: Problem, delta: Array, setting: Setting, effort: Effort) -> Solution:
        moments, defined = self.moments(problem, delta)
        found = self.form.solve(moments.shared(), problem.psi, setting, effort)
        # Where the model is undefined, θ is outside the parameter space.
        value = jnp.where(defined, found.value, jnp.inf)
        return found._replace(value=value, status=jnp.where(defined, found.status, OUTSIDE))


@program(static=2)
def prepare(procedure: Procedure, whiten: bool, sample: Sample) -> Problem:
    """Estimate θ. Only the statistic of a mean, with no normaliser, can do without ``whiten``."""
    estimate = procedure.model.estimate(sample.data, Series(sample.data.T, sample.length).shares)
    converged = estimate.converged & jnp.all(jnp.isfinite(sample.data))
    return problem_at(procedure, estimate._replace(converged=converged), sample.length, whiten)


def problem_at(
    procedure: Procedure, estimate: Estimate, length: Any, whiten: bool = True
) -> Problem:
    model, normalizer = procedure.model, procedure.form.normalizer
    theta, data, origin, converged, weighting = estimate
    rows, white, identified = Series(data.T, length), None, jnp.bool_(True)

    def mean(theta: Array) -> tuple[Array, Series]:
        moments = rows.like(model.moments(data, theta).T.astype(theta.dtype))
        return moments.mean(), moments

    jacobian, residuals = jax.jacfwd(mean, has_aux=True)(origin)
    if whiten:
        combined = jnp.eye(len(jacobian), dtype=theta.dtype) if weighting is None else weighting
        jacobian = matmul(combined, jacobian)
        if model.linear:  # Z'X itself would lose twice the digits, for a regressor such as a date
            x, z = model.sides(data)  # type: ignore[attr-defined]
            jacobian = -matmul(matmul(combined, z) * rows.shares[None], x.T)
        if normalizer is not None and len(jacobian) > len(theta):
            # The paper's G'W f, in a basis of our choice, as that cannot change the statistic.
            span = orthonormal_basis(jacobian.T, jnp.ones_like(jacobian[:, 0]))[0]
            combined, jacobian = matmul(span, combined), matmul(span, jacobian)
        mixed = residuals._replace(values=matmul(combined, residuals.values))
        # Orthonormal instruments are white enough, and allow a dummy whose one residual is zero.
        simple = procedure.form.wald and model.connected and model.linear
        white = _rescaling(mixed) if simple else whitening(mixed)[0]
        jacobian = matmul(white.forward, jacobian)
        white = white._replace(forward=matmul(white.forward, combined))
        residuals = residuals._replace(values=white.varying(residuals.values))
    if not model.separable:
        identified = least_squares_step(jacobian, jacobian[:, 0])[2]
    centred = residuals.centred().values
    products = jnp.sum(centred[:, 1:] * centred[:, :-1], axis=1)
    return Problem(
        theta,
        converged,
        identified,
        data.T,
        origin,
        white,
        residuals,
        products * safe_inverse(jnp.sum(centred**2, axis=1)),
        jacobian,
        None if normalizer is None else normalizer(residuals),
        weighting,
    )


def _rescaling(moments: Series) -> Whitening:
    sizes = jnp.max(jnp.abs(moments.values), axis=1)
    unit = safe_inverse(jnp.max(sizes))
    unit *= safe_inverse(jnp.linalg.norm(moments.values * unit)) * moments.real(moments.n) ** 0.5
    return Whitening(jnp.eye(len(sizes), dtype=sizes.dtype) * unit, jnp.full(len(sizes), unit > 0))
