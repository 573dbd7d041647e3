"""``jaxel.statistic``: the statistics of a batch of moments, from NumPy or as a pure function."""

import dataclasses
import functools
import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec
from numpy.typing import ArrayLike

from jaxel._base.checks import dimension, finite_array, fits_memory, float_array, warn
from jaxel._base.forks import check_not_forked
from jaxel._base.results import Result, html_of
from jaxel._compile import UNKNOWN, Call, program, split, staging
from jaxel._numerics import (
    Count,
    PyTree,
    Series,
    as_one_call,
    capacity_for,
    each,
    float64_device,
    is_traced,
    matmul,
    whitening,
)
from jaxel.dual._passes import is_small
from jaxel.dual._problem import FAILED, INVALID, Effort, Status, attempts
from jaxel.dual._solving import with_status

from .blocks import MOVING
from .definition import Definition, MethodNumbers
from .method import Method, fraction_of, with_fields
from .trials import check_sample, checked_method, has_built_in_rule, holds_tracers

if TYPE_CHECKING:
    import pandas as pd

_PIECE_BYTES = {"cpu": 2**22}  # other devices take 2**28
_WORKING_COPIES = 8
_LARGE = 2**18  # numbers in a batch that is worth code for its own length


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Statistic(Result):
    """The result of `statistic`. Each field has the batch shape of the moments in front.

    Attributes
    ----------
    value : array
        The statistic: inf outside the hull, NaN if the status is FAILED or INVALID.
    status : array of int
        A `Status` code.
    multiplier : array
        λ, of length k; Ψ⁻¹x̄ for `SelfNormalized`. Zero unless the status is CONVERGED.
    shift : array
        μ*, the mean of the points under the fitted probabilities. Zero without a penalty.
    iterations : array of int
        The number of Newton steps.

    Examples
    --------
    >>> import jaxel
    >>> jaxel.statistic(jaxel.EL(), [-1.0, 3.0]).multiplier.round(4)
    array([0.3333])
    """

    value: Any
    status: Any
    multiplier: Any
    shift: Any
    iterations: Any

    def to_frame(self) -> "pd.DataFrame":
        """Return the value, status and iterations, with a row for each sample."""
        import pandas as pd

        value, status, steps = (np.ravel(x) for x in (self.value, self.status, self.iterations))
        names = np.array([one.name for one in Status])
        return pd.DataFrame({"value": value, "status": names[status], "iterations": steps})

    def _repr_html_(self) -> str:
        return html_of(self.to_frame().head(60), below="…" if np.size(self.value) > 60 else "")


def statistic(
    method: Method, moments: ArrayLike, *, normalizer: ArrayLike | None = None
) -> Statistic:
    """Compute a method's statistic for the hypothesis that the moments have mean zero.

    NumPy arrays, pandas objects and lists are computed in float64 and give NumPy results. With JAX
    arrays or tracers this is a pure function in their dtype, which works under ``jit``, ``vmap``,
    ``grad`` and ``hessian``. Where the value is not finite, every derivative is zero.

    Parameters
    ----------
    method : Method
        The statistic, such as ``BEL(b=0.1)``.
    moments : array of shape (n,), (n, k) or (..., n, k)
        One sample, or a batch of them. To test a mean, give the data less that mean.
    normalizer : array of shape (k, k) or (..., k, k), optional
        Ψ, for a method that has one. By default it is estimated from the centred moments.

    Returns
    -------
    Statistic

    Examples
    --------
    >>> import jaxel, numpy as np
    >>> batch = np.array([[-1.0, 1.0], [-1.0, 3.0], [1.0, 3.0]])[:, :, None]  # three samples
    >>> jaxel.statistic(jaxel.EL(), batch).value.round(2).tolist()
    [0.0, 0.58, inf]
    """
    checked_method(method)
    if is_traced(fraction_of(method)) and has_built_in_rule(method):
        return _between_sizes(method, jax_floats(moments), normalizer)
    pure = isinstance(moments, Array) or isinstance(normalizer, Array) or holds_tracers(method)
    moments = jax_floats(moments) if pure else float_array("moments", moments)
    if moments.ndim == 0:
        raise ValueError("moments must have shape (n,), (n, k) or (..., n, k), got a scalar")
    *batch, n, k = (*moments.shape, 1) if moments.ndim == 1 else moments.shape
    check_sample(method, n, k)
    dimension(k)
    fits_memory("one sample", 8.0 * _WORKING_COPIES * n * k, "use a shorter series")
    psi = None if normalizer is None else _normalizers(method, normalizer, batch, k, pure)

    if pure:
        return _evaluate_traced(
            method, jnp.asarray(moments[:, None] if moments.ndim == 1 else moments), psi
        )
    psi = None if psi is None else np.broadcast_to(psi, (*batch, k, k)).reshape(-1, k, k)
    statistics = _in_pieces(method, np.asarray(moments), (math.prod(batch), n, k), psi)
    statistics = jax.tree.map(
        lambda field: field.reshape((*batch, *field.shape[1:]))[()], statistics
    )
    if batch:
        return statistics
    status = Status(statistics.status)
    return Statistic(
        statistics.value, status, statistics.multiplier, statistics.shift, statistics.iterations
    )


def at_nearest_sizes(
    method: Method, moments: Array, normalizer: ArrayLike | None = None
) -> Statistic:
    """The statistics at the four whole block sizes nearest to a traced b, on a new first axis."""
    n = len(moments) if moments.ndim == 1 else moments.shape[-2]

    def at(size: Array) -> Statistic:
        whole = jnp.clip(size, 1, n - 1).astype(int)
        return statistic(
            with_fields(method, b=None, block_size=whole), moments, normalizer=normalizer
        )

    return jax.lax.map(at, _size_below(n * fraction_of(method)) + jnp.arange(-1, 3))


def spline_weights(b: Array, n: int) -> Array:
    """Catmull and Rom's weights on the four nearest sizes. They are NaN for an impossible b."""
    below = _size_below(n * b)
    t = (n * b - below) * jnp.where((below >= 1) & (below < n), 1, jnp.nan)
    s = 1 - t
    return (
        jnp.stack([-t * s**2, s * (2 + 2 * t - 3 * t**2), t * (2 + 2 * s - 3 * s**2), -s * t**2])
        / 2
    )


def _size_below(exact: Array) -> Array:
    return jnp.floor(jax.lax.stop_gradient(exact) + 1e-4)


def _between_sizes(method: Method, moments: Array, normalizer: ArrayLike | None) -> Statistic:
    """A spline through the values at whole block sizes, for a traced b."""
    n = len(moments) if moments.ndim == 1 else moments.shape[-2]
    b = fraction_of(method)
    four = at_nearest_sizes(method, moments, normalizer)
    nearest = jax.tree.map(lambda field: field[1], four)
    are_finite = jnp.isfinite(four.value).all(axis=0)
    weights = spline_weights(b, n).astype(moments.dtype)
    values = jnp.where(are_finite[None], four.value, 0)
    spline = jnp.tensordot(weights, values, 1, precision="highest")
    value = jnp.where(are_finite, jnp.maximum(spline, 0), nearest.value)
    # Between one size and the next such a sample leaves the hull, and a jump has no slope.
    jumps = jnp.isfinite(nearest.value) & ~are_finite
    value += _zero_with_slope(jnp.asarray(b, value.dtype), jnp.where(jumps, jnp.nan, 0 * spline))
    return dataclasses.replace(nearest, value=jnp.where(jnp.isnan(weights[0]), jnp.nan, value))


@jax.custom_jvp
def _zero_with_slope(b: Array, slopes: Array) -> Array:
    return jnp.zeros_like(slopes)


_zero_with_slope.defjvps(lambda change, _, __, slopes: change * jax.lax.stop_gradient(slopes), None)


def jax_floats(moments: ArrayLike) -> Array:
    check_not_forked()
    if not isinstance(moments, Array):
        moments = jnp.asarray(finite_array("moments", moments))
    if jnp.issubdtype(moments.dtype, jnp.complexfloating):
        raise TypeError("moments must be real, got complex numbers")
    if not jnp.issubdtype(moments.dtype, jnp.floating):
        return moments.astype(float)
    wide = moments.dtype == jnp.float64 and jax.config.read("jax_enable_x64")
    return moments.astype(jnp.float64 if wide else jnp.float32)


def _normalizers(
    method: Method, normalizer: ArrayLike | None, batch: list[int], k: int, pure: bool
) -> Any:
    if not (hasattr(method, "c") or method.score_statistic):
        raise ValueError(f"{method} has no normalizer; only penalised methods take one")
    psi: Any = normalizer if is_traced(normalizer) else finite_array("normalizer", normalizer)
    psi = psi.reshape(1, 1) if k == 1 and psi.shape in ((), (1,)) else psi
    if psi.shape not in ((k, k), (*batch, k, k)):
        raise ValueError(f"normalizer must have shape {(k, k)}, or one a sample; got {psi.shape}")
    if not is_traced(psi):
        size = np.sqrt(np.abs(np.diagonal(psi, axis1=-2, axis2=-1)))
        size = np.where(size > 0, size, 1)
        unit = psi / size[..., None] / size[..., None, :]
        slack = 1e-5 if pure else 1e-9
        if np.abs(unit - unit.mT).max() > slack or np.linalg.eigvalsh(unit).min() < -slack:
            raise ValueError("normalizer must be symmetric and positive semi-definite")
    return (psi + psi.mT) / 2


def evaluate(
    definition: Definition,
    setting: MethodNumbers,
    moments: Series,
    psi: Array | None,
    effort: Effort,
) -> Statistic:
    """The statistic of one sample. Without a ``psi``, any Ψ comes from the centred moments."""
    valid: Any = True
    if definition.variance is not None or effort.thorough:  # otherwise NaN and inf end as FAILED
        psi = psi if definition.variance else None
        parts = jax.tree.leaves((moments.values, psi))
        valid = jnp.all(jnp.array([setting.c > 0, *(jnp.isfinite(x).all() for x in parts)]))
        values, psi = jax.tree.map(lambda x: jnp.where(valid, x, 0), (moments.values, psi))
        moments = moments._replace(values=values)
        setting = setting._replace(c=jnp.where(valid, setting.c, 1))
    if definition.variance is None or psi is not None:
        solution = definition.solve(moments, psi, setting, effort)
        multiplier = solution.multiplier
        shift = solution.shift
    else:
        # Forming Ψ squares the condition number, so whiten first. The statistic is invariant.
        white, backward = whitening(moments)
        psi = definition.normalize(moments._replace(values=white.varying(moments.values)))
        solution = definition.solve(
            moments._replace(values=white(moments.values)), psi, setting, effort
        )
        multiplier = matmul(solution.multiplier, white.forward)
        shift = matmul(backward, solution.shift)
    status = jnp.where(valid, solution.status, INVALID)
    return Statistic(
        with_status(solution.value, status), status, multiplier, shift, solution.iterations
    )


def evaluate_batch(
    definition: Definition,
    size: int | None,
    effort: Effort,
    setting: MethodNumbers,
    length: Count | None,
    batch: tuple,
) -> Statistic:
    """A ``size`` is compiled in; without one, the size and the length are run-time values."""
    setting = setting._replace(size=jnp.int32(setting.size) if size is None else size)

    k = batch[0].shape[2]

    def solved(setting: MethodNumbers, batch: tuple) -> Statistic:
        def one(sample: tuple[Array, Any]) -> Statistic:
            # XLA vectorises strided reads of a few columns, but not a transposition.
            rows = jnp.stack([sample[0][:, i] for i in range(k)]) if is_small(k) else sample[0].T
            return evaluate(definition, setting, Series(rows, length), sample[1], effort)

        if len(batch[0]) == 1:
            return jax.tree.map(lambda x: x[None], one(jax.tree.map(lambda x: x[0], batch)))
        return each(one, batch, math.prod(batch[0].shape[1:]))

    plain = length is None and (definition, size, effort.thorough) == (Definition(MOVING), 1, False)
    if plain and is_small(k):
        # Here a solve is so short that dispatching its parts would add a third.
        fused = jax.jit(
            lambda scale, moments: solved(MethodNumbers(1, scale, 1.0, 1.0), (moments, None))
        )
        return as_one_call(fused, setting.scale, batch[0])
    return solved(setting, batch)


def _evaluate_traced(method: Method, moments: Array, psi: Array | None) -> Statistic:
    """The statistics of (..., n, k) JAX moments. A Ψ may have their batch shape or not."""
    setting = MethodNumbers.of(method, moments.shape[-2])
    layout = _batch_layout(moments)
    if psi is not None:
        psi = jnp.broadcast_to(psi.astype(moments.dtype), (*moments.shape[:-2], *psi.shape[-2:]))
    definition = Definition.of(method)
    size = None if is_traced(setting.size) else setting.size
    sample = np.empty(moments.shape[:-3:-1], moments.dtype)
    traced = Call(
        _hooks_of, (definition, 1 if size is None else size), (sample,), dtype=str(sample.dtype)
    ).identities()
    build = _jitted.__wrapped__ if UNKNOWN in traced else _jitted
    recognised = _TracedDefinition((split(definition, []), *traced), definition)
    return build(recognised.key, size, moments.shape, layout)(recognised, setting, moments, psi)


def _hooks_of(definition: Definition, size: int, moments: Array) -> tuple[Array, Array | None]:
    """All that a user's rule adds to the statistic."""
    return definition.weighted_points(Series(moments), size).points, definition.normalize(
        Series(moments)
    )


@dataclass(frozen=True)
class _TracedDefinition:
    """A definition that JAX tells from others by what it traces to."""

    key: Hashable
    definition: Definition = field(compare=False)


def _batch_layout(moments: Array) -> NamedSharding | None:
    """How the batch is spread over devices, if it is. Each sample is brought together on one."""
    sharding: Any = jax.typeof(moments).sharding if is_traced(moments) else moments.sharding
    if (
        not isinstance(sharding, NamedSharding)
        or sharding.mesh.manual_axes
        or not any(sharding.spec)
    ):
        return None
    return NamedSharding(sharding.mesh, PartitionSpec(*tuple(sharding.spec)[: moments.ndim - 2]))


@functools.lru_cache(maxsize=32)
def _jitted(
    key: Hashable, size: int | None, shape: tuple[int, ...], layout: NamedSharding | None
) -> Any:
    """One for each shape, so that its code is released with it."""

    def local(recognised: _TracedDefinition, setting: MethodNumbers, *arrays: PyTree) -> Statistic:
        batch = jax.tree.map(lambda x: x.reshape(-1, *x.shape[-2:]), arrays)
        statistics = evaluate_batch(recognised.definition, size, Effort(), setting, None, batch)
        return jax.tree.map(lambda x: x.reshape((*arrays[0].shape[:-2], *x.shape[1:])), statistics)

    def spread(recognised: _TracedDefinition, setting: MethodNumbers, *arrays: PyTree) -> Statistic:
        assert layout is not None
        if layout.mesh.explicit_axes:
            arrays = jax.sharding.reshard(arrays, layout)
        specs = (PartitionSpec(), layout.spec, layout.spec)
        run = functools.partial(local, recognised)
        run = jax.shard_map(run, mesh=layout.mesh, in_specs=specs, out_specs=layout.spec)
        return run(setting, *arrays)

    return jax.jit(local if layout is None else spread, static_argnums=0)


_compiled_batch = program(3)(evaluate_batch)


def _in_pieces(method: Method, original: np.ndarray, shape: tuple, psi: Any) -> Statistic:
    """Solve cache-sized pieces quickly, then the few samples that need care."""
    count, n, k = shape
    if count == 0:
        raise ValueError(f"moments holds no sample: its shape is {original.shape}")
    moments = original.reshape(shape)
    definition = Definition.of(method)
    setting = MethodNumbers.of(method, n)
    large = moments.size >= _LARGE
    pads = definition.pads(n) and not (large and count > 1)
    capacity, length = (capacity_for(n), np.int32(n)) if pads else (n, None)
    block = None if pads and setting.size > 1 else setting.size
    most = max(_PIECE_BYTES.get(float64_device().platform, 2**28) // (8 * capacity * k), 1)
    size = 1 << min((count - 1).bit_length(), most.bit_length() - 1)  # few shapes, few compiles

    first = Effort(thorough=False, float32_first=large and not pads and n * k >= 500)
    (quick, _), (careful, _) = attempts(first)

    def run(rows: Any, effort: Effort) -> Statistic:
        piece = moments[rows]
        staged = staging((len(piece), capacity, k))
        staged[:, :n] = piece
        staged[:, n:] = 0
        batch = staged, None if psi is None else psi[rows]
        return _compiled_batch(definition, block, effort, setting, length, batch)

    pieces = []
    for start in range(0, count, size):
        full = start + size <= count
        padded = np.minimum(np.arange(start, start + size), count - 1)
        pieces.append(run(slice(start, start + size) if full else padded, quick))
        # NaN and inf never converge, so clean data pays for no scan.
        if pieces[-1].status.any() and not np.isfinite(moments[start : start + size]).all():
            finite_array("moments", original)
    statistics = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *pieces)
    for row in np.flatnonzero(statistics.status >= FAILED):
        again = run(slice(row, row + 1), careful)
        for old, new in zip(jax.tree.leaves(statistics), jax.tree.leaves(again), strict=True):
            old[row] = new[0]
    if failures := np.count_nonzero(statistics.status >= FAILED):
        message = f"{failures} of {count} solves failed; their values are NaN and status FAILED"
        warn(message)
    return statistics
