"""Loops and reductions in the forms that XLA turns into one fast kernel.

On a CPU, XLA runs a loop as a sequence of separately dispatched steps. A call marked
``xla_cpu_small_call`` is compiled as one function instead. Such a call cannot reach library
routines, so its body must keep to elementwise operations and the functions below:
no ``sum``, ``dot``, sort, scatter or FFT.

None of this is a stable interface of XLA, so without it the code is slower and still right.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .backend import interpreted, is_tuned, wide
from .flow import PyTree

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]


def tuned_path() -> str:
    """What the solver gets from this version of XLA on a CPU, in words."""
    if set_xla_metadata is None:
        return "no: this JAX cannot mark a loop as one function"
    return "yes: one function, wide vectors"


def as_one_call(jitted: Callable[..., Any], *args: Any) -> Any:
    """Call ``jitted``, as one function if the device is a CPU.

    It must use every argument and return several arrays: XLA would try to split a lone result
    between threads, which such a function cannot do.
    """

    def marked(*args: PyTree) -> PyTree:
        # XLA aborts the process if a marked call has an unused parameter. The barriers keep it
        # from folding a constant argument into the call, or pruning the call's results.
        results = jitted(*lax.optimization_barrier(args))
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(results)

    if set_xla_metadata is None or interpreted.value or wide.value or jax.config.jax_disable_jit:
        return jitted(*args)
    return lax.platform_dependent(*args, cpu=marked, default=jitted)


def kept_apart(values: Array) -> Array:
    """The same values, which a CPU stores, as a step that is joined to the next may not vectorise.

    Older versions of XLA look through a barrier, but none looks into a marked call.
    """
    if not is_tuned():
        return values
    return as_one_call(_unchanged, values, jnp.int32(0))[0]


@jax.jit
def _unchanged(values: Array, other: Array) -> tuple[Array, Array]:
    return lax.optimization_barrier((values, other + 1))


def inner(left: Iterable[Array], right: Iterable[Array]) -> Array:
    """The sum of a few products, written out so that it joins the code around it."""
    first, *others = (a * b for a, b in zip(left, right, strict=True))
    return sum(others, first)


def log1p(excess: Array, whole: Array) -> Array:
    """log(1 + excess), where ``whole`` is that sum. Whichever has more digits is used."""
    if not is_tuned():
        return jnp.where(whole < 0.5, jnp.log(whole), jnp.log1p(excess))
    # XLA calls a scalar routine for each float64 logarithm; this series vectorises.
    integer = integer_type(whole)
    digits = jnp.finfo(whole.dtype).nmant
    bits = lax.bitcast_convert_type(whole, integer)
    origin = lax.bitcast_convert_type(jnp.asarray(math.sqrt(0.5), whole.dtype), integer)
    exponent = (bits - origin) >> digits  # of 2, which leaves a mantissa in [1/√2, √2)
    mantissa = lax.bitcast_convert_type(bits - (exponent << digits), whole.dtype)
    rest = jnp.where(exponent == 0, excess, mantissa - 1)
    ratio = rest / (2 + rest)
    square = ratio * ratio
    series = jnp.zeros_like(ratio)
    for power in range(19 if whole.dtype == jnp.float64 else 9, 0, -2):
        series = series * square + 2 / power
    return exponent.astype(whole.dtype) * math.log(2) + series * ratio


def integer_type(values: Array) -> Any:
    return jnp.int64 if values.dtype == jnp.float64 else jnp.int32


def fall_and_rise(values: Array) -> tuple[Array, Array]:
    """Return how far a vector reaches below zero and above it, both non-negative."""
    if not is_tuned():
        return jnp.maximum(-jnp.min(values), 0), jnp.maximum(jnp.max(values), 0)
    # Positive floats order as their bits do, and an integer maximum vectorises.
    integer = integer_type(values)
    bits = tuple(lax.bitcast_convert_type(side, integer) for side in (-values, values))
    zero = jnp.zeros((), integer)
    tops = lax.reduce(bits, (zero, zero), lambda a, b: jax.tree.map(lax.max, a, b), (0,))
    below, above = (lax.bitcast_convert_type(top, values.dtype) for top in tops)
    return below, above


def in_one_pass(
    terms: Callable[..., Sequence[Array]],
    weights: Array,
    *arguments: PyTree,
    combine: Callable[[Array, Array], Array] = lax.add,
) -> list[Array]:
    """Add up each of ``terms(weight, *arguments)`` over the points with positive weights.

    Each array in the arguments is a scalar, or has an entry for each point. ``terms`` gets scalars,
    and must close over no traced value. With ``combine=lax.max`` the results are maxima, or 0.

    XLA's GPU compiler takes each operand of a reduction to recompute all that it depends on. So
    with more than a few sums it writes z, 1/z and the like to memory, which moves five times the
    bytes. Here the operands are the points themselves, and the combining function forms the terms.
    """
    leaves, tree = jax.tree.flatten((weights, *arguments))
    zero = jnp.zeros((), weights.dtype)
    count = len(jax.eval_shape(terms, *jax.tree.unflatten(tree, [zero] * len(leaves))))

    def totals(item: tuple[list[Array], list[Array]]) -> list[Array]:
        """An item holds a point that is not yet counted, or none; and the totals of others."""
        point, others = item
        own = [jnp.where(point[0] > 0, term, 0) for term in terms(*jax.tree.unflatten(tree, point))]
        return jax.tree.map(combine, others, own)

    def combined(left: PyTree, right: PyTree) -> PyTree:
        no_point = [jnp.zeros_like(leaf) for leaf in left[0]]
        return no_point, jax.tree.map(combine, totals(left), totals(right))

    items = leaves, [zero] * count
    items = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, weights.shape), items)
    reduced = lax.reduce(items, jax.tree.map(lambda _: zero, items), combined, (0,))
    # StableHLO's pass that prunes a reduction's unused results crashes on this one.
    return totals(lax.optimization_barrier(reduced))
