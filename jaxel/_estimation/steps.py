"""The compiled steps of which a `Profile` is made."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxel._compile import program
from jaxel._methods import MethodNumbers
from jaxel._numerics import bfgs, each, matmul, pseudo_inverse
from jaxel.dual._problem import Effort

from .procedure import FittedModel, Procedure
from .restriction import Restriction


class Minimum(NamedTuple):
    """Where a search over θ ended, the statistic there, and whether it converged."""

    point: Any
    value: Any
    success: Any


@program(static=1)
def value_at(
    procedure: Procedure,
    fitted_model: FittedModel,
    delta: Array,
    setting: MethodNumbers,
    effort: Effort,
) -> Array:
    return procedure.solve(fitted_model, delta, setting, effort).value


@program(static=1)
def values_at(
    procedure: Procedure,
    fitted_model: FittedModel,
    deltas: Array,
    setting: MethodNumbers,
    effort: Effort,
) -> Array:
    size = fitted_model.residuals.values.size
    return each(
        lambda delta: procedure.solve(fitted_model, delta, setting, effort).value, deltas, size
    )


@program(static=1)
def profiled_value(
    procedure: Procedure,
    fitted_model: FittedModel,
    restriction: Restriction,
    values: Array,
    setting: MethodNumbers,
    effort: Effort,
) -> Array:
    return procedure.profiled(fitted_model, restriction, values, setting, effort)


@program(static=1)
def probabilities_at(
    procedure: Procedure,
    fitted_model: FittedModel,
    delta: Array,
    setting: MethodNumbers,
    effort: Effort,
) -> Array:
    return procedure.solve(fitted_model, delta, setting, effort).probabilities


@program(static=1)
def moments_at(procedure: Procedure, fitted_model: FittedModel, delta: Array) -> Array:
    return procedure.moments(fitted_model, delta)[0].values


@program(static=1)
def minimum_from(
    procedure: Procedure,
    fitted_model: FittedModel,
    origin: Array,
    basis: Array,
    setting: MethodNumbers,
    enough: Array,
    effort: Effort,
) -> Minimum:
    """Minimise the statistic over origin + basis u."""
    return minimum_over(
        lambda u: origin + matmul(basis, u),
        basis.shape[1],
        procedure,
        fitted_model,
        setting,
        enough,
        effort,
    )


def minimum_over(
    point: Callable[[Array], Array],
    size: int,
    procedure: Procedure,
    fitted_model: FittedModel,
    setting: MethodNumbers,
    enough: Array,
    effort: Effort,
) -> Minimum:
    def objective(u: Array, multiplier: Array) -> tuple[Array, Array]:
        solution = procedure.solve(fitted_model, point(u), setting, effort, start=multiplier)
        return solution.value, solution.multiplier

    dtype = fitted_model.estimate.dtype
    rough = effort.accuracy == "draw" or dtype != jnp.float64
    start = jnp.zeros(size, dtype)
    multiplier = jnp.zeros(len(fitted_model.jacobian), dtype)
    u, least, success = bfgs(objective, start, multiplier, rough, enough)
    return Minimum(point(u), least, success)


@program(static=1)
def signed_value(
    procedure: Procedure,
    fitted_model: FittedModel,
    delta: Array,
    setting: MethodNumbers,
    effort: Effort,
) -> Array:
    """For one moment: the statistic, with the sign of the mean of the points."""
    mean = procedure.definition.weighted_points(
        procedure.moments(fitted_model, delta)[0].shared(), setting.size
    ).mean()
    value = procedure.solve(fitted_model, delta, setting, effort).value
    return jnp.where(mean[0] < 0, -1, 1) * jnp.abs(value)


@program(static=1)
def balance_of(procedure: Procedure, fitted_model: FittedModel, size: Array) -> Array:
    return procedure.balance(fitted_model, size)


@program(static=1)
def sensitivities_of(procedure: Procedure, fitted_model: FittedModel) -> Array:
    assert fitted_model.white is not None
    model_kind = procedure.model_kind
    inverse = pseudo_inverse(fitted_model.jacobian)
    mappings = matmul(inverse, fitted_model.white.forward)
    moves = model_kind.separate_moves(fitted_model.rows, inverse)

    def one(pair: tuple[Array, Array]) -> Array:
        moments = functools.partial(model_kind.model.moments, fitted_model.frame.T)
        return matmul(jax.jvp(moments, (fitted_model.origin,), (pair[1],))[1], pair[0])

    return lax.map(one, (mappings, moves / jnp.diag(moves)[:, None]))
