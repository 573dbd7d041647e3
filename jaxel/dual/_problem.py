"""What a solve is given, how hard it tries, and what it can end in."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxel._numerics import matmul

# A vector; or None, if they are equal; or a whole number, if that many of the first points have
# equal weights and the others none. A pass over the points then has no vector to read.
Weights = Array | None


class WeightedPoints(NamedTuple):
    """The (k, N) points that EL is applied to. Padding is finite, and has the weight 0."""

    points: Array
    weights: Weights
    extent: Array | None = None  # the same for a whole batch: no point beyond it has any weight
    origin: Array | None = None  # the first column, where several problems share one array

    def mass(self, dtype: DTypeLike | None = None) -> Array:
        """The weights as a vector."""
        dtype = dtype or self.points.dtype
        size = self.points.shape[-1]
        if self.weights is None:
            return jnp.full(size, 1 / size, dtype)
        places = jnp.arange(size, dtype=jnp.int32)
        if self.origin is not None:
            places = jnp.where(places < self.origin, size, places - self.origin)
        if not self.weights.ndim:
            return jnp.where(places < self.weights, 1 / self.weights.astype(dtype), 0)
        weights = self.weights.astype(dtype)
        return weights if self.extent is None else jnp.where(places < self.extent, weights, 0)

    def filled(self) -> Array:
        """The points, with the first in place of all padding, which then leaves the hull alone."""
        if self.weights is None:
            return self.points
        first = self.points[:, 0 if self.origin is None else self.origin]
        return jnp.where(self.mass()[None] > 0, self.points, first[:, None])

    def mean(self) -> Array:
        return matmul(self.points, self.mass())

    def precision(self, penalty: Array | None) -> jnp.dtype:
        """That of a solve. Points in float32 are solved in float64 if the penalty has it."""
        return self.points.dtype if penalty is None else jnp.result_type(self.points, penalty)


Outcome = TypeVar("Outcome")


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["steps"],
    meta_fields=["thorough", "accuracy", "float32_first", "final"],
)
@dataclass(frozen=True)
class Effort:
    """How hard to try. ``steps`` may be traced; the rest shapes the code."""

    steps: Array | int = 100  # the most that Newton's method may take
    thorough: bool = True  # fall back on the robust solver
    accuracy: str = "full"  # "draw" has about six digits, and "hull" is the status alone
    final: bool = True  # if not, an origin that only rounding puts outside is left undecided
    float32_first: bool = False  # which pays for its code in a large batch


def attempts(
    first: Effort, dtype: str = "float64", has_float64: bool = True
) -> list[tuple[Effort, str]]:
    """The efforts and precisions to try in turn, each on what the one before left undecided.

    Newton's method comes first, then the robust solver, and last that solver in float64. The later
    ones are slow to compile, so they are reached only after a failure.
    """
    careful = replace(first, thorough=True, float32_first=False)
    ladder = [(first, dtype)]
    if dtype == "float32":
        ladder.append((replace(careful, final=not has_float64), dtype))
    if has_float64:
        ladder.append((careful, "float64"))
    return ladder


def escalated(
    run: Callable[[Effort], Outcome], first: Effort, failed: Callable[[Outcome], object]
) -> Outcome:
    """Make the `attempts` until one does not fail. In traced code, the engine makes them."""
    for effort, _ in attempts(first):
        outcome = run(effort)
        if effort.thorough or isinstance(jax.tree.leaves(outcome)[0], Array) or not failed(outcome):
            break
    return outcome


class Status(enum.IntEnum):
    """How a statistic was obtained. Arrays of statuses hold these integers.

    Attributes
    ----------
    CONVERGED
        The value is finite, and positive probabilities that attain it were found.
    OUTSIDE
        A separating direction proves the origin outside the convex hull, or on its boundary.
        The value is inf; a penalised method gives a finite one.
    FAILED
        Neither was proved. The value is NaN; in float32, try float64.
    INVALID
        The traced input held NaN or inf. The value is NaN.

    Examples
    --------
    >>> import jaxel
    >>> jaxel.statistic(jaxel.EL(), [1.0, 2.0, 3.0]).status.name
    'OUTSIDE'
    """

    CONVERGED = 0
    OUTSIDE = 1
    FAILED = 2
    INVALID = 3


# Plain integers, so that JAX treats them as weakly typed.
CONVERGED, OUTSIDE, FAILED, INVALID = (int(status) for status in Status)
RUNNING = -1


class Optimum(NamedTuple):
    """A solved dual. ``dual`` is λ, preceded by a - 1 when there is a penalty."""

    value: Array
    dual: Array
    status: Array
    iterations: Array
