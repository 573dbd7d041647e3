"""Estimates that weight the moments by their variance, and the covariance of any estimate."""

from dataclasses import replace

import numpy as np
from jax import Array

from jaxel._base.checks import one_of
from jaxel._compile import program
from jaxel._methods import MOVING, Definition, LongRunVariance, MethodNumbers, score
from jaxel._numerics import Series, gauss_newton, matmul, pseudo_inverse, semidefinite_factor
from jaxel.dual._problem import Effort

from .model_kinds import ModelKind
from .procedure import FittedModel, Procedure, fitted_at
from .profile import Profile

_ESTIMATORS = ("one-step", "iterated", "two-step", "likelihood")


def estimator_for(model_kind: ModelKind, columns: int, given: str | None) -> str:
    """By default the model's own estimate, unless that depends on the units of the moments."""
    k, p = model_kind.shape(columns)
    if given is None:
        return "iterated" if k > p and model_kind.weights_equally else "one-step"
    is_idle = one_of("estimator", given, _ESTIMATORS) == "iterated" and k == p
    return "one-step" if is_idle else given


def efficient_estimate(
    procedure: Procedure,
    fitted_model: FittedModel,
    setting: MethodNumbers,
    effort: Effort,
    search: bool = True,
) -> FittedModel:
    """Go from the one-step estimate to the procedure's; without ``search``, just to two steps."""
    k, p = procedure.model_kind.shape(len(fitted_model.frame))
    searches = search and procedure.estimator == "likelihood"
    if procedure.estimator in ("one-step", "iterated") or (k == p and not searches):
        return fitted_model
    bare = Procedure.of(
        procedure.model_kind, replace(procedure.definition, variance=None, linearised=False)
    )
    if not searches:
        return _two_step(procedure, procedure, fitted_model, setting.size)
    start = _two_step(procedure, bare, fitted_model, setting.size)
    minimum = Profile(bare, start, setting, effort).estimate()
    return _moved(procedure, start, minimum.point, minimum.success)


@program(static=2)
def _two_step(
    procedure: Procedure, wanted: Procedure, first: FittedModel, size: Array
) -> FittedModel:
    """The weights invert the method's own estimate of the moments' variance, at the first step."""
    model_kind = procedure.model_kind
    definition = procedure.definition
    length = first.residuals.length
    every = Procedure(model_kind, Definition(MOVING))
    fitted_model = fitted_at(
        every, first.shifted(model_kind, 0 * first.estimate, None, True), length
    )
    centred = fitted_model.residuals.centred()
    if definition.blocks == MOVING and definition.criterion is not score:
        weighted_points = every.definition.weighted_points(centred.shared(), size)
        variance = matmul(
            weighted_points.points * weighted_points.mass()[None], weighted_points.points.T
        ) * centred.real(size)
    else:
        variance = procedure.efficient_variance(centred)
    _, root, kept = semidefinite_factor(variance)
    delta, left = gauss_newton(
        lambda delta: matmul(root, every.moments(fitted_model, delta)[0].mean()), 0 * first.estimate
    )
    converged = kept.all() & (left <= 1e-3 * centred.real(centred.n) ** -0.5)
    assert fitted_model.white is not None
    weighting = matmul(root, fitted_model.white.forward)
    return fitted_at(
        wanted,
        fitted_model.shifted(model_kind, delta, weighting, converged & first.converged),
        length,
    )


@program(static=1)
def _moved(
    procedure: Procedure, fitted_model: FittedModel, delta: Array, converged: Array
) -> FittedModel:
    estimate = fitted_model.shifted(procedure.model_kind, delta, fitted_model.weighting, converged)
    return fitted_at(procedure, estimate, fitted_model.residuals.length)


def covariance_of(variance: LongRunVariance, fitted_model: FittedModel) -> np.ndarray:
    """The sandwich, with this estimate of the long-run variance."""
    weights = np.eye(len(fitted_model.jacobian))
    if len(weights) > len(fitted_model.estimate):
        assert fitted_model.white is not None
        weighting = weights if fitted_model.weighting is None else fitted_model.weighting
        weights = weighting @ np.linalg.inv(fitted_model.white.forward)
    covariance = _sandwich(variance, weights, fitted_model.jacobian, fitted_model.residuals)
    return (covariance + covariance.T) / 2


@program(static=1)
def _sandwich(
    variance: LongRunVariance, weights: Array, jacobian: Array, residuals: Series
) -> Array:
    mapping = matmul(pseudo_inverse(matmul(weights, jacobian)), weights)
    influence = residuals.like(matmul(mapping, residuals.values)).centred()
    return variance(influence) / residuals.real(residuals.n)
