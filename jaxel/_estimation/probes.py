"""The compiled steps of which a `Surface` is made."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._methods import Setting
from .._numerics import (
    bfgs,
    each,
    least_squares_step,
    matmul,
    orthonormalize,
    pseudo_inverse,
    repeat,
    safe_inverse,
)
from .._programs import program
from .._solver import Effort
from .problem import Problem, Procedure


class Minimum(NamedTuple):
    point: Any
    value: Any
    success: Any


@program(static=1)
def value_at(procedure: Procedure, *arguments: Any) -> Array:
    return procedure.solve(*arguments).value


@program(static=1)
def values_at(procedure: Procedure, problem: Problem, deltas: Array, *how: Any) -> Array:
    size = problem.residuals.values.size
    return each(lambda delta: procedure.solve(problem, delta, *how).value, deltas, size)


@program(static=1)
def reduced_value(
    procedure: Procedure, problem: Problem, rows: Array, values: Array, *how: Any
) -> Array:
    """The statistic of the influence series of the restricted values: the rest costs nothing."""
    mapping = matmul(rows, pseudo_inverse(problem.jacobian))
    series = problem.residuals.like(matmul(mapping, problem.residuals.values) + values[:, None])
    psi = None if problem.psi is None else matmul(matmul(mapping, problem.psi), mapping.T)
    return procedure.form.solve(series.shared(), psi, *how).value


@program(static=1)
def probabilities_at(procedure: Procedure, *arguments: Any) -> Array:
    return procedure.solve(*arguments).probabilities


@program(static=1)
def moments_at(procedure: Procedure, problem: Problem, delta: Array) -> Array:
    return procedure.moments(problem, delta)[0].values


@program(static=1)
def minimum_from(
    procedure: Procedure, problem: Problem, origin: Array, basis: Array, *how: Any
) -> Minimum:
    """Minimise the statistic over origin + basis u."""
    return minimum_over(
        lambda u: origin + matmul(basis, u), basis.shape[1], procedure, problem, *how
    )


def minimum_over(
    point: Callable[[Array], Array],
    size: int,
    procedure: Procedure,
    problem: Problem,
    setting: Setting,
    enough: Array,
    effort: Effort,
) -> Minimum:
    def objective(u: Array, multiplier: Array) -> tuple[Array, Array]:
        warm = replace(effort, slope_only=True, start=multiplier)
        solution = procedure.solve(problem, point(u), setting, warm)
        return solution.value, solution.multiplier

    dtype = problem.estimate.dtype
    rough = effort.accuracy == "draw" or dtype != jnp.float64
    start, multiplier = jnp.zeros(size, dtype), jnp.zeros(len(problem.jacobian), dtype)
    u, least, success = bfgs(objective, start, multiplier, rough, enough)
    return Minimum(point(u), least, success)


@program(static=1)
def signed_value(procedure: Procedure, problem: Problem, delta: Array, *how: Any) -> Array:
    """For one moment: the statistic, with the sign of the mean of the points."""
    mean = procedure.form.cloud(procedure.moments(problem, delta)[0].shared(), how[0].size).mean()
    return jnp.copysign(procedure.solve(problem, delta, *how).value, mean[0])


@program(static=1)
def balance_of(procedure: Procedure, problem: Problem, size: Array) -> Array:
    """Where the points average to zero, and so the statistic is zero, if there is such a θ."""

    if procedure.form.wald or procedure.model.stepwise:
        return 0 * problem.estimate
    if procedure.model.separable:  # the points are linear in the moments, so no search is needed
        rows = problem.residuals.like(
            jnp.concatenate([problem.frame, jnp.ones_like(problem.frame[:1])])
        )
        means = procedure.form.cloud(rows.shared(), size).mean()
        return means[:-1] * safe_inverse(means[-1] ** 2) * means[-1]

    def mean(delta: Array) -> Array:
        moments, defined = procedure.moments(problem, delta)
        return jnp.where(defined, procedure.form.cloud(moments.shared(), size).mean(), jnp.nan)

    def improve(_: Array, delta: Array) -> Array:
        jacobian, found = jax.jacfwd(lambda x: (mean(x),) * 2, has_aux=True)(delta)
        trial = delta + least_squares_step(jacobian, found)[0]
        if procedure.model.linear:
            return trial
        return jnp.where(jnp.linalg.norm(mean(trial)) < jnp.linalg.norm(found), trial, delta)

    return repeat(jnp, 1 if procedure.model.linear else 8, improve, 0 * problem.estimate)


@program(static=1)
def sensitivities_of(procedure: Procedure, problem: Problem) -> Array:
    assert problem.white is not None
    model, inverse = procedure.model, pseudo_inverse(problem.jacobian)
    mappings, moves = matmul(inverse, problem.white.forward), matmul(inverse, inverse.T)
    if model.linear:
        # Each move leaves the other regressors' fit as it is, which centres a dummy or a trend.
        x = model.sides(problem.frame.T)[0]  # type: ignore[attr-defined]
        change = orthonormalize(x, problem.residuals.shares)[1]
        moves = matmul(change.T, change)

    def one(pair: tuple[Array, Array]) -> Array:
        moments = functools.partial(model.moments, problem.frame.T)
        return matmul(jax.jvp(moments, (problem.origin,), (pair[1],))[1], pair[0])

    return lax.map(one, (mappings, moves / jnp.diag(moves)[:, None]))
