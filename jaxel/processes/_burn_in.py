"""Periods that are run and thrown away, where a process has no exact stationary start."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxel._core.numerics import Numbers, PyTree, is_traced

from ._innovations import Innovations
from ._traced import Traced, module_for, shown

_MOST_PERIODS = 2**16
_FEWEST_PERIODS = 16  # every burn-in is a multiple of it

# From a process's numbers, its state and some shocks, the state after those shocks.
Advance = Callable[[PyTree, Array, Array], Array]


def burn_in(persistence: float | Numbers, traced: Traced, most: int = _MOST_PERIODS) -> int:
    """Periods after which the start has shrunk to 1/1000; a power of two, to share compiled code.

    A traced persistence gives a length that no shape can have. It is kept in ``traced``, for
    `shocks_and_start`, and the result is 0.
    """
    xp = module_for(persistence)
    periods = math.log(1e-3) / xp.log(xp.maximum(persistence, 0.5))
    is_possible = (periods > 0) & (periods <= most)
    traced.require(
        is_possible,
        f"a persistence of {shown(persistence)} is too close to 1 for a stationary start, which "
        "only linear processes with normal innovations have exactly",
    )
    doublings = xp.ceil(xp.log2(xp.where(is_possible, periods, _FEWEST_PERIODS)))
    if not is_traced(persistence):
        return 1 << int(doublings)
    traced.burn_in = 1 << doublings.astype(jnp.int32)
    return 0


def shocks_and_start(
    innovations: Innovations,
    traced: Traced | None,
    key: Array,
    shape: tuple[int, int],
    *,
    lags: int,
    start_from: Callable[[Array], Array],
    advance: Advance,
    numbers: PyTree,
) -> tuple[Array, Array]:
    """Draw shocks of this shape, and the state that comes before them.

    The first state is made from ``lags`` shocks of its own. A traced burn-in is then run here, on
    the shocks that plain numbers would give it, so that both give one sample.
    """
    rows, k = shape
    df = traced.df if traced else None
    if traced is None or traced.burn_in is None:
        shocks = innovations(key, (lags + rows, k), df)
        return shocks[lags:], start_from(shocks[:lags])
    end = lags + traced.burn_in
    start = start_from(innovations.part(key, (lags, k), df, 0, end + rows))
    run = functools.partial(_run, innovations, advance, lags, shape)
    start = _through_loop(run, (numbers, start, df), (key, traced.burn_in))
    return innovations.part(key, shape, df, end, end + rows), start


def _run(
    innovations: Innovations,
    advance: Advance,
    lags: int,
    shape: tuple[int, int],
    inputs: tuple[PyTree, Array, Array | None],
    fixed: tuple[Array, Array],
) -> Array:
    numbers, start, df = inputs
    key, periods = fixed
    rows, k = shape

    def step(block: Array, state: Array) -> Array:
        first = lags + block * _FEWEST_PERIODS
        shocks = innovations.part(key, (_FEWEST_PERIODS, k), df, first, lags + periods + rows)
        return advance(numbers, state, shocks)

    return lax.fori_loop(jnp.int32(0), periods // _FEWEST_PERIODS, step, start)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _through_loop(run: Callable[[PyTree, PyTree], Array], inputs: PyTree, fixed: PyTree) -> Array:
    """JAX cannot run a loop of traced length backwards, so ``grad`` gets a forward Jacobian."""
    return run(inputs, fixed)


@_through_loop.defjvp
def _value_and_tangent(
    run: Callable[[PyTree, PyTree], Array], primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    inputs, fixed = primals
    flat, unflatten = ravel_pytree(inputs)
    jacobian = jax.jacfwd(lambda flat: run(unflatten(flat), fixed))(flat)
    change = ravel_pytree(tangents[0])[0]
    return _through_loop(run, inputs, fixed), jnp.matmul(jacobian, change, precision="highest")
