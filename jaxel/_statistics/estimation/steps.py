"""The compiled steps of which a `Profile` is made."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxel._core.numerics import (
    bfgs,
    each,
    matmul,
    pseudo_inverse,
)
from jaxel._core.solver import Effort
from jaxel._engine.programs import program
from jaxel._statistics.methods import Setting

from .problem import Problem, Specification
from .restriction import Restriction


class Minimum(NamedTuple):
    """Where a search over θ ended, the statistic there, and whether it converged."""

    point: Any
    value: Any
    success: Any


@program(static=1)
def value_at(
    specification: Specification, problem: Problem, delta: Array, setting: Setting, effort: Effort
) -> Array:
    return specification.solve(problem, delta, setting, effort).value


@program(static=1)
def values_at(
    specification: Specification, problem: Problem, deltas: Array, setting: Setting, effort: Effort
) -> Array:
    size = problem.residuals.values.size
    return each(
        lambda delta: specification.solve(problem, delta, setting, effort).value, deltas, size
    )


@program(static=1)
def profiled_value(
    specification: Specification,
    problem: Problem,
    restriction: Restriction,
    values: Array,
    setting: Setting,
    effort: Effort,
) -> Array:
    return specification.profiled(problem, restriction, values, setting, effort)


@program(static=1)
def probabilities_at(
    specification: Specification, problem: Problem, delta: Array, setting: Setting, effort: Effort
) -> Array:
    return specification.solve(problem, delta, setting, effort).probabilities


@program(static=1)
def moments_at(specification: Specification, problem: Problem, delta: Array) -> Array:
    return specification.moments(problem, delta)[0].values


@program(static=1)
def minimum_from(
    specification: Specification,
    problem: Problem,
    origin: Array,
    basis: Array,
    setting: Setting,
    enough: Array,
    effort: Effort,
) -> Minimum:
    """Minimise the statistic over origin + basis u."""
    return minimum_over(
        lambda u: origin + matmul(basis, u),
        basis.shape[1],
        specification,
        problem,
        setting,
        enough,
        effort,
    )


def minimum_over(
    point: Callable[[Array], Array],
    size: int,
    specification: Specification,
    problem: Problem,
    setting: Setting,
    enough: Array,
    effort: Effort,
) -> Minimum:
    def objective(u: Array, multiplier: Array) -> tuple[Array, Array]:
        warm = replace(effort, slope_only=True, start=multiplier)
        solution = specification.solve(problem, point(u), setting, warm)
        return solution.value, solution.multiplier

    dtype = problem.estimate.dtype
    rough = effort.accuracy == "draw" or dtype != jnp.float64
    start = jnp.zeros(size, dtype)
    multiplier = jnp.zeros(len(problem.jacobian), dtype)
    u, least, success = bfgs(objective, start, multiplier, rough, enough)
    return Minimum(point(u), least, success)


@program(static=1)
def signed_value(
    specification: Specification, problem: Problem, delta: Array, setting: Setting, effort: Effort
) -> Array:
    """For one moment: the statistic, with the sign of the mean of the points."""
    mean = specification.definition.weighted_points(
        specification.moments(problem, delta)[0].shared(), setting.size
    ).mean()
    value = specification.solve(problem, delta, setting, effort).value
    return jnp.where(mean[0] < 0, -1, 1) * jnp.abs(value)


@program(static=1)
def balance_of(specification: Specification, problem: Problem, size: Array) -> Array:
    return specification.balance(problem, size)


@program(static=1)
def sensitivities_of(specification: Specification, problem: Problem) -> Array:
    assert problem.white is not None
    structure = specification.structure
    inverse = pseudo_inverse(problem.jacobian)
    mappings = matmul(inverse, problem.white.forward)
    moves = structure.separate_moves(problem.rows, inverse)

    def one(pair: tuple[Array, Array]) -> Array:
        moments = functools.partial(structure.model.moments, problem.frame.T)
        return matmul(jax.jvp(moments, (problem.origin,), (pair[1],))[1], pair[0])

    return lax.map(one, (mappings, moves / jnp.diag(moves)[:, None]))
