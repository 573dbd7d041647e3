"""Minimisers that step back from infinite values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .flow import choose, loop
from .linalg import matmul, orthonormalize, rounding


def least_squares_step(jacobian: Array, residual: Array) -> tuple[Array, Array, Array]:
    """Return the Gauss-Newton step, the norm it removes, and whether the (k, p) rank is full."""
    noise = 16 * rounding(jacobian) * jnp.linalg.norm(jacobian, axis=0)
    rows, basis, kept = orthonormalize(jacobian.T, jnp.ones_like(residual), noise)
    shares = jnp.where(kept, matmul(rows, residual), 0)
    return -matmul(shares, basis), jnp.linalg.norm(shares), jnp.all(kept)


def gauss_newton(residual: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Minimise a norm until rounding stops it. Returns the point, and the norm still removable."""

    def attempt(state: tuple) -> tuple:
        point, norm, step, removable, length, count = state
        trial = point + length * step
        jacobian, found = jax.jacfwd(lambda x: (residual(x),) * 2, has_aux=True)(trial)
        new_step, new_removable, _ = least_squares_step(jacobian, found)
        new_norm = jnp.linalg.norm(found)
        # Close to a non-zero minimum the norm no longer moves, but what is removable still does.
        level = (new_norm <= norm * (1 + rounding(found))) & (new_removable < 0.9 * removable)
        better = ((new_norm < norm) | level) & jnp.isfinite(new_removable)
        accepted = (trial, new_norm, new_step, new_removable, jnp.ones_like(length))
        return *choose(jnp, better, accepted, (point, norm, step, removable, length / 4)), count + 1

    def running(state: tuple) -> Array:
        point, _, step, _, length, count = state
        moves = jnp.any(point + length * step != point) & (length > 1e-9)
        return (count == 0) | (moves & (count < 500))

    one, worst = jnp.ones((), start.dtype), jnp.full((), jnp.inf, start.dtype)
    state = (start, worst, jnp.zeros_like(start), worst, one, jnp.int32(0))
    point, _, _, removable, _, _ = loop(jnp, running, attempt, state)
    return point, removable


class _Descent(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    direction: Array
    memory: Any
    length: Array


def lbfgs(
    objective: Callable[[Array], Array], start: Array, rough: bool
) -> tuple[Array, Array, Array]:
    """Minimise a non-negative function on a unit scale; return the point, value and success.

    The directions are optax's. The line search is not, as optax's cannot recover from inf. A
    ``rough`` objective has only some six digits.
    """
    import optax

    wanted, enough, shortest = (1e-5, 1e-3, 1e-5) if rough else (1e-12, 1e-8, 1e-12)

    update = optax.scale_by_lbfgs(memory_size=8)

    def gain(state: _Descent) -> Array:
        return -jnp.sum(state.gradient * state.direction)

    def attempt(carry: tuple[_Descent, Array]) -> tuple[_Descent, Array]:
        state, count = carry
        point = state.point + state.length * state.direction
        value, gradient = jax.value_and_grad(objective)(point)
        scaled, memory = update.update(gradient, state.memory, point)
        # With no curvature known, or a negative one, go downhill by the scale of the value.
        plain = (count == 0) | ~(jnp.sum(scaled * gradient) > 0)
        steepest = gradient / jnp.maximum(jnp.maximum(value, jnp.linalg.norm(gradient)), 1e-300)
        direction = -jnp.where(plain, steepest, scaled)
        accepted = _Descent(point, value, gradient, direction, memory, jnp.ones_like(value))
        better = (count == 0) | (value < state.value - 1e-4 * state.length * gain(state))
        return choose(jnp, better, accepted, state._replace(length=state.length / 3)), count + 1

    def settled(state: _Descent, tolerance: float) -> Array:
        flat = jnp.linalg.norm(state.gradient) <= tolerance**0.5 * 100 * state.value
        return (state.value < (1e-6 if rough else 1e-18)) | (
            flat & (gain(state) <= tolerance * state.value)
        )

    def running(carry: tuple[_Descent, Array]) -> Array:
        state, count = carry
        alive = jnp.isfinite(state.value) & (state.length > shortest) & (count < 600)
        return (count == 0) | (alive & ~settled(state, wanted))

    zero = jnp.zeros((), start.dtype)
    first = _Descent(start, zero, 0 * start, 0 * start, update.init(start), zero)
    end, _ = loop(jnp, running, attempt, (first, jnp.int32(0)))
    return end.point, end.value, jnp.isfinite(end.value) & settled(end, enough)
