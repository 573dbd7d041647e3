"""Checks of a method, and which law it has: judged by what it computes, never by its class."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._base.fingerprint import fingerprint, probe_series
from jaxel._compile import UserCode, is_frozen, program
from jaxel._numerics import PyTree, is_traced

from .blocks import MOVING, PROBE, WEIGHTS, Expanding, weight_values
from .catalog import BEL, EBEL, EL, PBEL, PEBEL, Builtin, SelfNormalized
from .definition import Definition
from .method import (
    Method,
    blocks_of,
    checked_points,
    columns_of,
    count_of,
    fraction_of,
    is_auto,
    is_penalized,
    penalty_of,
    plain_points,
    points_of,
    variant_of,
    with_fields,
)
from .variances import LagWindow, LongRunVariance, checked_estimate

_MIXING = np.array([[-70.0, 20.0], [30.0, 50.0]])
_TRIAL_PATHS, _TRIAL_LENGTH = 32, 3200
_LONG = (3200, 12800)  # the lengths that stand for the limit


def _inherits(method: Method, *hooks: str) -> bool:
    """Whether these hooks are those of the built-in methods."""
    return all(getattr(type(method), name) is getattr(Builtin, name) for name in hooks)


def holds_tracers(method: Method) -> bool:
    weight = getattr(method, "weight", None) if isinstance(method, Builtin) else None
    closure = weight_values(weight, PROBE) if callable(weight) else None
    variance = getattr(method.long_run_variance(), "__dict__", None)
    return any(map(is_traced, jax.tree.leaves((vars(method), closure, variance))))


@program(static=1)
def _applied(code: UserCode, moments: jax.Array) -> PyTree:
    return code(moments)


def _run_trial(function: Callable[[Array], PyTree], moments: np.ndarray) -> PyTree:
    return _applied(UserCode(function), moments)


def _probe_points(method: Method, n: int) -> np.ndarray:
    """The points that a fixed, irregular series gives."""
    return _run_trial(functools.partial(checked_points, method), probe_series(1, n))[0]


def checked_method(method: object, *, auto: bool = False) -> Method:
    if callable(method) and not isinstance(method, Method | type):
        raise TypeError(
            f"got the bare function {getattr(method, '__name__', method)}; write "
            'jaxel.CustomStatistic(function, tail="upper"), or tail="lower", which says where the '
            "test rejects. Critical values, response surfaces and power_table take that"
        )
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
    if is_traced(getattr(method, "block_size", None)):
        method = with_fields(method, block_size=1)
    count = count_of(method, n)
    if (n if method.score_statistic else count) <= k:
        raise ValueError(
            f"too few points: {method} makes {count} from {n} observations, and k = {k} needs "
            f"at least {k + 1}; use a longer series, shorter blocks or fewer moments "
            "(time runs along the rows)"
        )
    if variance := method.long_run_variance():
        variance.at_length(n)
    check_rule(method, n, k)


def check_rule(method: Method, n: int, k: int) -> None:
    """Whitening and the simulated paths would be wrong for a rule that is not equivariant."""
    method = with_fields(method, c=1.0) if is_penalized(method) else method
    if not (_inherits(method, "points", "run_time_blocks") or holds_tracers(method)):
        _try_rule(method, n, min(k, 2))
    if (variance := method.long_run_variance()) and not (
        is_frozen(variance) or holds_tracers(method)
    ):
        _try_variance(variance, n, min(k, 2))


def _try_variance(variance: LongRunVariance, n: int, k: int) -> None:
    """Refuse a user's variance if a trial shows that it does not follow a linear map."""
    mixing = _MIXING[:k, :k]

    def trial(moments: jax.Array) -> list[jax.Array]:
        return [checked_estimate(variance, x.T) for x in (moments, jnp.matmul(mixing, moments))]

    # A slow wave in one column, which a rule that adapts to the data would notice.
    series = probe_series(k, n) + np.eye(k, 1) * np.sin(np.arange(n) / n**0.5)
    name = type(variance).__name__
    try:
        plain, mixed = _run_trial(trial, series - series.mean(axis=1, keepdims=True))
    except jax.errors.UnexpectedTracerError:
        return  # it closes over a value that is being differentiated
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"write {name} with jax.numpy, and without Python branches on the moments "
            f"({type(error).__name__})"
        ) from None
    if not (_alike(plain.T, plain, 1e-4) and _alike(mixing @ plain @ mixing.T, mixed, 1e-4)):
        raise ValueError(
            f"{name}.estimate must be finite and symmetric, and give A Ψ A' for the moments A u, "
            "where Ψ is its estimate for u and A is any matrix; the statistic's law is wrong "
            "otherwise"
        )


def _try_rule(method: Method, n: int, k: int) -> None:
    """Refuse a user's rule if a trial shows that it is not linear, or not its fast path."""
    mixing = _MIXING[:k, :k]
    blocks = method.run_time_blocks()

    def trial(moments: Array) -> tuple[Array, Array, Array]:
        plain, mixed = (checked_points(method, x) for x in (moments, jnp.matmul(mixing, moments)))
        fast = plain_points(blocks, method.run_time_size(n), moments.T).T if blocks else plain
        return plain, mixed, fast

    try:
        plain, mixed, fast = _run_trial(trial, probe_series(k, n) - 3)
    except (jax.errors.UnexpectedTracerError, jax.errors.TracerArrayConversionError):
        return  # the rule closes over a value that is being differentiated
    name = type(method).__name__
    if not _alike(mixing @ plain, mixed, 1e-4):
        raise ValueError(
            f"{name}.points must be linear in the moments and treat every column alike; put any "
            "other transformation into the moments"
        )
    if not _alike(fast, plain, 1e-4):
        raise ValueError(
            f"{name}.run_time_blocks and its points differ; make them agree, or remove "
            "run_time_blocks"
        )


def variance_span(method: Method) -> float:
    """The share of a long series that its variance spans; all of it, if it has none."""
    variance = method.long_run_variance()
    return _span_of(variance) if variance else 1.0


def _span_of(variance: LongRunVariance) -> float:
    """The share of the series that the estimate spans; 0 if that falls as n grows.

    A user's is tried on fixed Brownian paths: with a limit, it hardly changes on a coarser grid.
    """
    if variance.at_length(None) is None:
        return 0.0
    if (span := variance.series_share()) is not None:
        return span

    def estimates(paths: jax.Array) -> jax.Array:
        return jax.lax.map(lambda path: checked_estimate(variance, path[:, None])[0, 0], paths)

    steps = np.random.RandomState(0).normal(size=(_TRIAL_PATHS, _TRIAL_LENGTH))
    steps -= steps.mean(axis=1, keepdims=True)
    fine = _run_trial(estimates, steps)
    coarse = _run_trial(estimates, steps.reshape(_TRIAL_PATHS, -1, 4).sum(axis=2) / 2)
    if not np.sqrt(np.mean((fine - coarse) ** 2)) <= 0.3 * np.std(fine):
        return 0.0
    # Bartlett's kernel of width h has the relative variance 4h/3.
    return float(min(1.5 * np.var(fine) / np.mean(fine) ** 2, 1))


def _alike(actual: np.ndarray, expected: np.ndarray, tolerance: float) -> bool:
    if actual.shape != expected.shape:
        return False
    return bool(np.abs(actual - expected).max() <= tolerance * np.abs(expected).max())


def identity_of(method: Method) -> dict[str, Any]:
    """What stored results are matched by, beside the traces of a user's functions.

    A user's rule adds a digest of its points. It has no trace if a built-in method with the same
    law is computed in its place, and an edit can turn it into another such method.
    """
    identity = columns_of(method)
    hooks = ("points", "scale", "run_time_blocks", "run_time_size")
    method = with_fields(method, b=0.1) if is_auto(fraction_of(method)) else method
    if callable(getattr(method, "weight", None)) or not _inherits(method, *hooks):
        identity["fingerprint"] = fingerprint(_probe_points(method, 3200), method.scale(3200))
    if type(method).penalty_factor not in (Method.penalty_factor, Builtin.penalty_factor):
        identity["penalty_factor"] = fingerprint(method.penalty_factor(3200))
    return identity


class Equivalent(NamedTuple):
    """A built-in method, whose statistic times ``factor`` is that of another."""

    method: Method
    factor: float = 1.0


def has_built_in_rule(method: Method) -> bool:
    return _inherits(
        method, "points", "scale", "penalty_factor", "run_time_blocks", "run_time_size"
    )


def at_length(method: Method, n: int) -> Method:
    """The method with b = m/n."""
    if blocks_of(method) != MOVING or not (fraction_of(method) or getattr(method, "block_size", 0)):
        return method
    return with_fields(method, b=method.run_time_size(n) / n, block_size=None)


def _kernel_fields(variance: LongRunVariance | None) -> dict[str, Any]:
    if isinstance(variance, LagWindow) and is_frozen(variance):
        return vars(variance)
    return {"kernel": variance} if variance else {}


def _built_in(method: Method, n: int | None, **blocks: Any) -> Method:
    blocks = {name: value for name, value in blocks.items() if value is not None}
    c = penalty_of(method)
    variance = method.long_run_variance()
    normalizer = _kernel_fields(variance and variance.at_length(n))
    if method.score_statistic:
        return SelfNormalized(**blocks, **normalizer)
    kind: Any = EBEL if "weight" in blocks else BEL if blocks else EL
    if c == math.inf:
        return kind(**blocks, **variant_of(method))
    kind = PEBEL if "weight" in blocks else PBEL
    return kind(c=c, **(blocks or {"block_size": 1}), **normalizer, **variant_of(method))


def equivalent_of(method: Method, n: int | None = None) -> Equivalent | None:
    """The simplest built-in method with the same statistic: at length n, or in the limit."""
    if (variance := method.long_run_variance()) and variance.at_length(n) is None:
        return None
    if has_built_in_rule(method):
        method = method if n is None else at_length(method, n)
        fields = {name: getattr(method, name, None) for name in ("b", "block_size", "weight")}
        equivalent = _built_in(method, n, **fields)
        return Equivalent(equivalent if n is None else at_length(equivalent, n))
    check_rule(method, n or _LONG[0], 2)
    if n is not None:
        return _recognised(method, n)
    short, long = (_recognised(method, length) for length in _LONG)
    if short and long and (b := fraction_of(method)) and fraction_of(long.method):
        # The user's b is the limit of m/n, however it is rounded.
        pairs = list(zip((short, long), _LONG, strict=True))
        if all(
            abs((fraction_of(equivalent.method) or 0) - b) * length <= 1
            for equivalent, length in pairs
        ):
            short, long = (
                Equivalent(with_fields(equivalent.method, b=b), equivalent.factor)
                for equivalent, _ in pairs
            )
    return long if short == long else None


def simplest(method: Method) -> Method:
    """The simplest method with the same limit law."""
    equivalent = equivalent_of(method)
    return equivalent.method if equivalent and equivalent.factor == 1 else method


def _recognised(method: Method, n: int) -> Equivalent | None:
    """A linear rule is known by the points of one irregular series."""
    points = _probe_points(method, n)
    sums = np.cumsum(np.pad(probe_series(1, n)[0], (1, 0)))
    size = n - len(points) + 1
    times = np.arange(1, n + 1) / n
    if not 0 < size < n:
        return None
    known: list[tuple[dict, np.ndarray]] = [
        ({"b": size / n} if size > 1 else {}, (sums[size:] - sums[:-size]) / size),
        *(({"weight": name}, sums[1:] * weight_values(name, times) / n) for name in WEIGHTS),
    ]
    for blocks, theirs in known:
        gain = points.sum() / theirs.sum()
        if gain and _alike(points, gain * theirs, 1e-6):
            equivalent = at_length(_built_in(method, n, **blocks), n)
            factor = (
                method.scale(n) / equivalent.scale(n) * (gain**2 if method.score_statistic else 1)
            )
            if hasattr(equivalent, "c"):
                c = equivalent.c * gain**2 * equivalent.penalty_factor(n) / method.penalty_factor(n)
                equivalent = with_fields(equivalent, c=float(f"{c:.9g}"))
            return Equivalent(equivalent, float(f"{factor:.9g}"))
    return None


def _coefficients(method: Method, n: int) -> np.ndarray:
    """What each period adds to the points at the three quartiles, and to the mean of all."""

    def rows(moments: Array) -> Array:
        points = checked_points(method, moments[None])[0]
        return jnp.append(points[len(points) * np.arange(1, 4) // 4], jnp.mean(points))

    return _run_trial(jax.jacrev(rows), np.zeros(n))


def _lengths(coefficients: np.ndarray) -> np.ndarray:
    """The number of equal coefficients that would average noise as well."""
    return coefficients.sum(-1) ** 2 / np.maximum((coefficients**2).sum(-1), 1e-300)


def measured_fraction(method: Method) -> float:
    """The b of a rule that does not state one; 0 if its blocks do not grow like n."""
    short, long = (_lengths(_coefficients(method, n)[1]) / n for n in _LONG)
    return float(long) if math.isclose(short, long, rel_tol=0.15) else 0.0


def has_limit_law(method: Method) -> bool:
    """Whether the blocks, the scale and the penalty keep their proportions as n grows."""
    if not variance_span(method):
        return False
    if Definition.of(method).adjusted:
        # The added point keeps V below about log(1 + 2/log N), so with long blocks it falls to 0.
        return isinstance(simplest(method), EL)
    if has_built_in_rule(method) or simplest(method) != method:
        return True

    def proportions(n: int) -> list[float]:
        middle = _coefficients(method, n)[1]
        scale = method.scale(n)
        if method.score_statistic:
            return [_lengths(middle) / n, scale * middle.sum() ** 2 / n]
        penalty = method.penalty_factor(n) / (middle @ middle) / penalty_of(method)
        return [_lengths(middle) / n, scale, penalty]

    rounded = 1 / _LONG[0] / (fraction_of(method) or 1)
    short, long = map(proportions, _LONG)
    is_steady = np.allclose(short, long, rtol=0.15 + min(rounded, 0.5), atol=0)
    # A block that falls into ever more stretches, as on a lattice, is no function of one path.
    return is_steady and _edges(method, _LONG[1]) <= 1.5 * _edges(method, _LONG[0])


def _edges(method: Method, n: int) -> float:
    """How often a point's coefficients rise or fall by their height: twice, for a plain block."""
    rows = np.pad(_coefficients(method, n)[:3], ((0, 0), (1, 1)))
    heights = np.maximum(np.abs(rows).max(axis=1), 1e-300)
    return float(np.max(np.abs(np.diff(rows)).sum(axis=1) / heights))


def chi2_factor(method: Method, n: int) -> float | None:
    """What the statistic is χ² times, if its blocks are alike; None if it has no such limit.

    2 V is about χ² × the length of a block / the number of periods that the blocks average.
    """
    if Definition.of(method).linearised:
        return method.scale(n) / (2 * n)
    if method.score_statistic or isinstance(blocks := blocks_of(method), Expanding):
        return None
    if blocks == MOVING:
        unadjusted = count_of(method, n) / points_of(method, n)
        return method.scale(n) * method.run_time_size(n) / (2 * n) * unadjusted
    rows = _coefficients(method, n)
    *lengths, periods = _lengths(rows)
    if not 0 < max(lengths) < 1.5 * min(lengths):
        return None
    if count_of(method, n) + np.count_nonzero(np.abs(rows[1]) > 1e-9 * rows[1].max()) + 2 >= n:
        periods = n  # the convention for blocks that start at every period, as BEL's do
    return float(method.scale(n) * np.mean(lengths) / (2 * periods))
