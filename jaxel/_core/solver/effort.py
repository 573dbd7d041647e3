"""How hard the solver tries, and the one rule for trying again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import jax
from jax import Array

Outcome = TypeVar("Outcome")


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["steps", "start"],
    meta_fields=["thorough", "accuracy", "float32_first", "final", "slope_only"],
)
@dataclass(frozen=True)
class Effort:
    """How hard to try. ``steps`` and ``start`` may be traced; the rest shapes the code."""

    steps: Array | int = 100  # the most that the quick phase may take
    thorough: bool = True  # fall back on the careful phase
    accuracy: str = "full"  # "draw" has about six digits, and "hull" is the status alone
    final: bool = True  # if not, an origin that only rounding puts outside is left undecided
    float32_first: bool = False  # which pays for its code in a large batch
    slope_only: bool = False  # only the value's first derivative is wanted, which is traced sooner
    start: Array | None = None  # the λ of a problem nearby


def attempts(
    first: Effort, dtype: str = "float64", has_float64: bool = True
) -> list[tuple[Effort, str]]:
    """The efforts and precisions to try in turn, each on what the one before left undecided.

    The quick phase comes first, then the careful one, and last the careful one in float64. The
    later ones are slow to compile, so they are reached only after a failure.
    """
    careful = replace(first, thorough=True, float32_first=False)
    in_float32 = [(replace(careful, final=not has_float64), dtype)] * (dtype == "float32")
    return [(first, dtype), *in_float32, *[(careful, "float64")] * has_float64]


def escalated(
    run: Callable[[Effort], Outcome], first: Effort, failed: Callable[[Outcome], object]
) -> Outcome:
    """Make the `attempts` until one does not fail. In traced code, the engine makes them."""
    for effort, _ in attempts(first):
        outcome = run(effort)
        if effort.thorough or isinstance(jax.tree.leaves(outcome)[0], Array) or not failed(outcome):
            break
    return outcome
