"""Estimates that weight the moments by their variance, and the covariance of any estimate."""

from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from .._methods import MOVING, Form, Setting, score
from .._numerics import (
    NeweyWestKernel,
    Series,
    gauss_newton,
    matmul,
    pseudo_inverse,
    semidefinite_factor,
)
from .._programs import program
from .._solver import Effort
from .problem import Problem, Procedure, problem_at
from .surface import Surface

ESTIMATORS = ("one-step", "two-step", "likelihood")


def improved(
    procedure: Procedure, problem: Problem, setting: Setting, effort: Effort, search: bool = True
) -> Problem:
    """Go from the one-step estimate to the procedure's; without ``search``, just to two steps."""
    k, p = procedure.model.shape(len(problem.frame))
    searches = search and procedure.estimator == "likelihood"
    if procedure.estimator == "one-step" or (k == p and not searches):
        return problem
    bare = Procedure(procedure.model, replace(procedure.form, normalizer=None, wald=False))
    if not searches:
        return _two_step(procedure, procedure, problem, setting.size)
    start = _two_step(procedure, bare, problem, setting.size)
    found = Surface(bare, start, setting, effort).estimate()
    return _moved(procedure, start, found.point, found.success)


@program(static=2)
def _two_step(procedure: Procedure, wanted: Procedure, first: Problem, size: Array) -> Problem:
    """The weights invert the method's own estimate of the moments' variance, at the first step."""
    model, form, length = procedure.model, procedure.form, first.residuals.length
    every = Procedure(model, Form(MOVING))
    problem = problem_at(every, first.shifted(model, 0 * first.estimate, None, True), length)
    centred = problem.residuals.centred()
    if form.blocks == MOVING and form.criterion is not score:
        cloud = every.form.cloud(centred.shared(), size)
        variance = matmul(cloud.points * cloud.mass()[None], cloud.points.T) * centred.real(size)
    else:
        variance = (form.normalizer if form.wald and form.normalizer else NeweyWestKernel())(
            centred
        )
    _, root, kept = semidefinite_factor(variance)
    delta, left = gauss_newton(
        lambda delta: matmul(root, every.moments(problem, delta)[0].mean()), 0 * first.estimate
    )
    found = kept.all() & (left <= 1e-3 * centred.real(centred.n) ** -0.5)
    assert problem.white is not None
    weighting = matmul(root, problem.white.forward)
    return problem_at(
        wanted, problem.shifted(model, delta, weighting, found & first.converged), length
    )


@program(static=1)
def _moved(procedure: Procedure, problem: Problem, delta: Array, converged: Array) -> Problem:
    estimate = problem.shifted(procedure.model, delta, problem.weighting, converged)
    return problem_at(procedure, estimate, problem.residuals.length)


def covariance_of(normalizer: Any, problem: Problem) -> np.ndarray:
    """The sandwich, with this estimate of the long-run variance."""
    weights = np.eye(len(problem.jacobian))
    if len(weights) > len(problem.estimate):
        assert problem.white is not None
        weighting = weights if problem.weighting is None else problem.weighting
        weights = weighting @ np.linalg.inv(problem.white.forward)
    found = _sandwich(normalizer, weights, problem.jacobian, problem.residuals)
    return (found + found.T) / 2


@program(static=1)
def _sandwich(normalizer: Any, weights: Array, jacobian: Array, residuals: Series) -> Array:
    mapping = matmul(pseudo_inverse(matmul(weights, jacobian)), weights)
    influence = residuals.like(matmul(mapping, residuals.values)).centred()
    return normalizer(influence) / residuals.real(residuals.n)
