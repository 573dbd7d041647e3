"""A Newton step in a few unknowns, written out as scalars so that XLA makes one loop of it."""

from collections.abc import Iterable, Sequence

import jax.numpy as jnp
from jax import Array

Vector = list[Array]
Triangle = dict[tuple[int, int], Array]  # the entries (i, j ≤ i) of a symmetric matrix


def dot(left: Iterable[Array], right: Iterable[Array]) -> Array:
    products = [a * b for a, b in zip(left, right, strict=True)]
    return sum(products[1:], products[0])


def form(matrix: Array, vector: Array) -> Array:
    entries = list(vector)
    return dot(entries, [dot(list(row), entries) for row in matrix])


def _pairs(size: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(size) for j in range(i + 1)]


def terms(slopes: Vector, rows: Vector, curvature: Array) -> Vector:
    """What one pass must sum: the slopes, and the rows' products weighted by the curvature."""
    return slopes + [curvature * rows[i] * rows[j] for i, j in _pairs(len(rows))]


def gradient_and_hessian(totals: Sequence[Array], size: int) -> tuple[Vector, Triangle]:
    """From the sums of the `terms`."""
    return list(totals[:size]), dict(zip(_pairs(size), totals[size:], strict=True))


def newton_step(
    gradient: Vector, hessian: Triangle, penalty: Array | None, dual: Array
) -> tuple[Array, Array]:
    """The step and the least relative pivot. Any penalty is added to the derivatives in place."""
    if penalty is not None:
        gradient[0] -= 1
        penalise(gradient, hessian, penalty, dual)
    (step,), least = solutions(hessian, [gradient])
    return jnp.stack(step), least


def penalise(gradient: Vector, hessian: Triangle, penalty: Array, dual: Array) -> None:
    """Add the derivatives of -λ'Rλ/2, where λ is all of the dual variables but the first."""
    for i in range(1, len(gradient)):
        gradient[i] -= dot(list(penalty[i - 1]), list(dual[1:]))
        for j in range(1, i + 1):
            hessian[i, j] += penalty[i - 1, j - 1]


def solutions(matrix: Triangle, sides: list[Vector]) -> tuple[list[Vector], Array]:
    """Solve for each right side by elimination. Also returns the least pivot over its diagonal."""
    size = len(sides[0])
    reduced = dict(matrix)
    sides = [list(side) for side in sides]
    least = jnp.ones_like(matrix[0, 0])
    factor = {}
    for j in range(size):
        least = jnp.minimum(least, reduced[j, j] / matrix[j, j])
        for i in range(j + 1, size):
            factor[i, j] = reduced[i, j] / reduced[j, j]
            for side in sides:
                side[i] -= factor[i, j] * side[j]
            for column in range(j + 1, i + 1):
                reduced[i, column] -= factor[i, j] * reduced[column, j]
    solved = [[side[i] / reduced[i, i] for i in range(size)] for side in sides]
    for i, j in sorted(factor, reverse=True):
        for solution in solved:
            solution[j] -= factor[i, j] * solution[i]
    return solved, least
