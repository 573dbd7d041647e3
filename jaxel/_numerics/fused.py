"""Loops and reductions in the form that XLA's CPU backend turns into vector code.

By default XLA runs a loop as a sequence of separately dispatched scalar kernels. A call marked
``xla_cpu_small_call`` is compiled as one function instead, which LLVM vectorises. Such a call
cannot reach library routines, so its body must keep to elementwise operations and the
multi-operand reductions below: no ``sum``, ``dot``, sort, scatter or FFT.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata


def as_one_kernel(jitted: Callable[..., Any], *args: Any) -> Any:
    """Call ``jitted``, as one kernel if the device is a CPU.

    It must use every argument and return several arrays: XLA would try to split a lone result
    between threads, which such a kernel cannot do.
    """

    def marked(*args: Any) -> Any:
        # XLA aborts the process if a marked call has an unused parameter. The barriers keep it
        # from folding a constant argument into the call, or pruning the call's results.
        results = jitted(*lax.optimization_barrier(args))
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(results)

    return lax.platform_dependent(*args, cpu=marked, default=jitted)


def sums(terms: Sequence[Array]) -> Sequence[Array]:
    """Sum each of two or more vectors, in a single pass."""
    zeros = tuple(jnp.zeros((), term.dtype) for term in terms)
    return lax.reduce(tuple(terms), zeros, lambda a, b: jax.tree.map(lax.add, a, b), (0,))


def integer_type(values: Array) -> Any:
    return jnp.int64 if values.dtype == jnp.float64 else jnp.int32


def reach(values: Array) -> tuple[Array, Array]:
    """Return how far a vector reaches below zero and above it, both non-negative."""
    # Positive floats order as their bits do, and an integer maximum vectorises.
    integer = integer_type(values)
    bits = tuple(lax.bitcast_convert_type(side, integer) for side in (-values, values))
    zero = jnp.zeros((), integer)
    tops = lax.reduce(bits, (zero, zero), lambda a, b: jax.tree.map(lax.max, a, b), (0,))
    below, above = (lax.bitcast_convert_type(top, values.dtype) for top in tops)
    return below, above
