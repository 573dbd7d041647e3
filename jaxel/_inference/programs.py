"""The compiled steps of a fit. Block size and penalty are arguments, so one shape compiles once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels.backend import compiler_options, float64_device
from .._kernels.dual import Effort
from .._kernels.linalg import matmul
from .._kernels.search import lbfgs
from .._methods.family import Family, Path
from . import tuning
from .problem import Problem, Setup
from .sieve import fit_sieve

_DRAWS = Effort(accuracy="draw")


def _in_float64(static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function whose first ``static`` arguments shape it. NumPy arrays come out."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def compiled(device: Any) -> Callable[..., Any]:
            return jax.jit(
                function, static_argnums=range(static), compiler_options=compiler_options(device)
            )

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            device = float64_device()
            with jax.enable_x64(True), jax.default_device(device):
                return jax.tree.map(np.asarray, compiled(device)(*args))

        return call

    return decorate


def _key(seed: Array, purpose: int) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), purpose)


@_in_float64(static=1)
def prepare(setup: Setup, data: Array) -> tuple[Problem, Array]:
    problem = setup.prepare(data)
    return problem, tuning.persistence(problem.residuals)


@_in_float64(static=1)
def centre(setup: Setup, problem: Problem, size: Array) -> Array:
    return setup.centre(problem, size)


@_in_float64(static=1)
def moments(setup: Setup, problem: Problem, delta: Array) -> Array:
    return setup.moments(problem, delta)


@_in_float64(static=1)
def value(setup: Setup, problem: Problem, delta: Array, size: Array, c: Array) -> Array:
    return setup.solve(problem, delta, size, c, Effort()).value


@_in_float64(static=1)
def probabilities(
    setup: Setup, problem: Problem, delta: Array, size: Array, c: Array
) -> tuple[Array, Array]:
    found = setup.solve(problem, delta, size, c, Effort())
    return found.probabilities, found.value


@_in_float64(static=1)
def minimum(
    setup: Setup, problem: Problem, origin: Array, basis: Array, size: Array, c: Array
) -> tuple[Array, Array, Array]:
    """Minimise the statistic over origin + basis u; return the point, the value and success."""

    def objective(u: Array) -> Array:
        return setup.solve(problem, origin + matmul(basis, u), size, c, Effort()).value

    u, least, success = lbfgs(objective, jnp.zeros(basis.shape[1], origin.dtype))
    return origin + matmul(basis, u), least, success


@_in_float64(static=2)
def sieve_statistics(
    family: Family, draws: int, moments: Array, size: Array, c: Array, seed: Array
) -> Array:
    def statistic(sample: Array) -> Array:
        return family.solve(Path.of(sample), family.normalize(sample), size, c, _DRAWS).value

    return fit_sieve(moments, _key(seed, 0)).replicate(statistic, _key(seed, 1), draws)


@_in_float64(static=0)
def size_choice(residuals: Array, sizes: Array) -> Array:
    return tuning.choose_size(residuals, sizes)


@_in_float64(static=1)
def penalty_statistics(
    setup: Setup, data: Array, size: Array, penalties: Array, seed: Array
) -> Array:
    return tuning.bootstrap_statistics(setup, data, size, penalties, _key(seed, 2), _DRAWS)
