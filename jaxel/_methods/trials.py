"""Checks of a method, and trials that show what a user's rule computes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._fingerprint import fingerprint, probe_series
from .._programs import UserCode, program
from .baselines import Wald
from .blocks import PROBE, weight_values
from .catalog import Builtin
from .method import (
    Method,
    checked_points,
    columns_of,
    count_of,
    fraction_of,
    is_auto,
    is_penalized,
    is_traced,
    penalty_of,
    plain_points,
    with_fields,
)


def inherits(method: Method, *hooks: str) -> bool:
    """Whether these hooks are those of the built-in methods."""
    return all(getattr(type(method), name) is getattr(Builtin, name) for name in hooks)


def holds_tracers(method: Method) -> bool:
    weight = getattr(method, "weight", None) if isinstance(method, Builtin) else None
    closure = weight_values(weight, PROBE) if callable(weight) else None
    return any(map(is_traced, jax.tree.leaves((vars(method), closure))))


@program(static=1)
def _applied(code: UserCode, moments: jax.Array) -> Any:
    return code(moments)


def tried(function: Callable[[Any], Any], moments: np.ndarray) -> Any:
    return _applied(UserCode(function), moments)


def probe_points(method: Method, n: int) -> np.ndarray:
    """The points that a fixed, irregular series gives."""
    return tried(functools.partial(checked_points, method), probe_series(1, n))[0]


def checked_method(method: Any, *, auto: bool = False) -> Method:
    if not isinstance(method, Method):
        raise TypeError(f"method must be an object such as jaxel.BEL(b=0.1), got {method!r}")
    if not (dataclasses.is_dataclass(method) and type(method).__hash__ is not None):
        raise TypeError(f"decorate {type(method).__name__} with @dataclass(frozen=True)")
    if (is_auto(fraction_of(method)) or is_auto(penalty_of(method))) and not auto:
        raise ValueError(
            f'{method} chooses "auto" values from data: use jaxel.fit, or give numbers'
        )
    return method


def check_sample(method: Method, n: int, k: int) -> None:
    count = count_of(method, n)
    if (n if method.score_statistic else count) <= k:
        raise ValueError(
            f"too few points: {method} makes {count} from {n} observations, and k = {k} needs "
            f"at least {k + 1}; use a longer series, shorter blocks or fewer moments "
            "(time runs along the rows)"
        )
    if isinstance(method, Wald):
        method.resolved(n)
    check_rule(method, n, k)


def check_rule(method: Method, n: int, k: int) -> None:
    """Whitening and the simulated paths would be wrong for a rule that is not equivariant."""
    method = with_fields(method, c=1.0) if is_penalized(method) else method
    if not (inherits(method, "points", "run_time_blocks") or holds_tracers(method)):
        _try_rule(method, n, min(k, 2))


def _try_rule(method: Method, n: int, k: int) -> None:
    mixing, blocks = np.array([[-70.0, 20.0], [30.0, 50.0]])[:k, :k], method.run_time_blocks()

    def trial(moments: Any) -> Any:
        plain, mixed = (checked_points(method, x) for x in (moments, mixing @ moments))
        fast = plain_points(blocks, method.run_time_size(n), moments.T).T if blocks else plain
        return plain, mixed, fast

    try:
        plain, mixed, fast = tried(trial, probe_series(k, n) - 3)
    except (jax.errors.UnexpectedTracerError, jax.errors.TracerArrayConversionError):
        return  # the rule closes over a value that is being differentiated
    name = type(method).__name__
    if not alike(mixing @ plain, mixed, 1e-4):
        raise ValueError(
            f"{name}.points must be linear in the moments and treat every column alike; put any "
            "other transformation into the moments"
        )
    if not alike(fast, plain, 1e-4):
        raise ValueError(f"{name}.run_time_blocks and its points differ; mend or remove one")


def alike(found: np.ndarray, expected: np.ndarray, tolerance: float) -> bool:
    if found.shape != expected.shape:
        return False
    return bool(np.abs(found - expected).max() <= tolerance * np.abs(expected).max())


def identity_of(method: Method) -> dict[str, Any]:
    """What stored results are matched by. A user's code is known by what it computes."""
    identity = columns_of(method)
    hooks = ("points", "scale", "run_time_blocks", "run_time_size")
    method = with_fields(method, b=0.1) if is_auto(fraction_of(method)) else method
    if callable(getattr(method, "weight", None)) or not inherits(method, *hooks):
        identity["fingerprint"] = fingerprint(probe_points(method, 3200), method.scale(3200))
    if type(method).penalty_factor not in (Method.penalty_factor, Builtin.penalty_factor):
        identity["penalty_factor"] = fingerprint(method.penalty_factor(3200))
    return identity
