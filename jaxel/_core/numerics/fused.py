"""Loops and reductions in the form that XLA's CPU backend turns into vector code.

By default XLA runs a loop as a sequence of separately dispatched steps. A call marked
``xla_cpu_small_call`` is compiled as one function instead. Such a call cannot reach library
routines, so its body must keep to elementwise operations and the multi-operand reductions below:
no ``sum``, ``dot``, sort, scatter or FFT.

None of this is a stable interface of XLA, so what a version offers is found by trying it.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device, lax

from .backend import host_device, interpreted, is_tuned, on_cpu, wide

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

# XLA leaves AVX-512 unused unless asked, and its older emitters compile sooner.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_use_fusion_emitters": False}
# A fold is vectorised only if LLVM unrolls it, which limits its factor and its number of terms.
_FOLDS = sorted(
    [(4, a) for a in (2, 3, 4, 5)] + [(4, a, b) for a in (3, 4, 5) for b in range(2, a + 1)],
    key=math.prod,
)
_FOLDED_TERMS = 10


def compiler_options(device: Device) -> dict[str, Any] | None:
    """Options for an outermost ``jit``."""
    return _accepted_options() if device.platform == "cpu" else None


def compiled_safely(
    compile: Callable[[dict[str, Any] | None], jax.stages.Compiled], options: dict[str, Any] | None
) -> jax.stages.Compiled:
    """XLA's experimental GPU kernel for running sums fails on some programs, such as a sieve."""
    try:
        return compile(options)
    except jax.errors.JaxRuntimeError as error:
        if "along its scan dimension" not in str(error):
            raise
    return compile({**(options or {}), "xla_gpu_experimental_enable_triton_scan": False})


@contextlib.contextmanager
def _aside() -> Iterator[None]:
    """Try something on the CPU, in the middle of a trace."""
    with jax.core.eval_context(), jax.default_device(host_device()), jax.disable_jit(False):
        yield


@functools.cache
def _accepted_options() -> dict[str, Any]:
    with _aside():
        nothing = jax.jit(lambda x: x).lower(np.float32(0))

        def accepted(option: dict[str, Any]) -> bool:
            try:
                nothing.compile(option)
            except Exception:  # the kind of error has changed between versions
                return False
            return True

        return {name: value for name, value in _CPU_OPTIONS.items() if accepted({name: value})}


@functools.cache
def _reorders_sums() -> bool:
    """Whether XLA vectorises a sum by itself. Added in order, the ones are all rounded away."""
    terms = np.ones((2, 1024), np.float32)
    terms[:, 0] = 2**24
    total = functools.partial(as_one_call, jax.jit(lambda terms: _reduced(list(terms))))
    with _aside():
        return float(jax.jit(total, compiler_options=_accepted_options())(terms)[0]) > 2**24


def compiles_loops_slowly() -> bool:
    """Whether code that is traced now goes to the newer CPU emitters."""
    return on_cpu() and "xla_cpu_use_fusion_emitters" not in _accepted_options()


def tuned_path() -> str:
    """What the solver gets from this version of XLA on a CPU, in words."""
    if set_xla_metadata is None:
        return "no: this JAX cannot mark a loop as one function"
    width = "wide" if "xla_cpu_prefer_vector_width" in _accepted_options() else "default"
    return f"yes: one function, {width} vectors, {'plain' if _reorders_sums() else 'folded'} sums"


def folds_for(length: int) -> tuple[int, ...]:
    """The shape in which `sums` should fold vectors, once they are padded to its size."""
    if not is_tuned() or length < 48 or _reorders_sums():
        return ()
    lanes = 8 if length < 256 else 16 * -(-length // 1600)  # whole vectors
    return *next(folds for folds in _FOLDS if math.prod(folds) * lanes >= length), lanes


def as_one_call(jitted: Callable[..., Any], *args: Any) -> Any:
    """Call ``jitted``, as one function if the device is a CPU.

    It must use every argument and return several arrays: XLA would try to split a lone result
    between threads, which such a function cannot do.
    """

    def marked(*args: Any) -> Any:
        # XLA aborts the process if a marked call has an unused parameter. The barriers keep it
        # from folding a constant argument into the call, or pruning the call's results.
        results = jitted(*lax.optimization_barrier(args))
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(results)

    if set_xla_metadata is None or interpreted.value or wide.value or jax.config.jax_disable_jit:
        return jitted(*args)
    return lax.platform_dependent(*args, cpu=marked, default=jitted)


def sums(terms: Sequence[Array], folds: tuple[int, ...]) -> Sequence[Array]:
    """Sum each of two or more vectors, in a single pass.

    A fold adds slices of a vector to each other, which is vector code in any version.
    """
    for stage, factor in enumerate(folds[:-1]):
        most = _FOLDED_TERMS * (2 if stage else 1)
        groups = np.array_split(np.arange(len(terms)), -(-len(terms) // most))
        folded = [_reduced([terms[int(i)].reshape(factor, -1) for i in group]) for group in groups]
        terms = [term for group in folded for term in group]
    return _reduced(terms)


def _reduced(terms: Sequence[Array]) -> Sequence[Array]:
    zeros = tuple(jnp.zeros((), term.dtype) for term in terms)
    return lax.reduce(tuple(terms), zeros, lambda a, b: jax.tree.map(lax.add, a, b), (0,))


def integer_type(values: Array) -> Any:
    return jnp.int64 if values.dtype == jnp.float64 else jnp.int32


def fall_and_rise(values: Array) -> tuple[Array, Array]:
    """Return how far a vector reaches below zero and above it, both non-negative."""
    if not is_tuned():  # a TPU cannot read the bits of a float64
        return jnp.maximum(-jnp.min(values), 0), jnp.maximum(jnp.max(values), 0)
    # Positive floats order as their bits do, and an integer maximum vectorises.
    integer = integer_type(values)
    bits = tuple(lax.bitcast_convert_type(side, integer) for side in (-values, values))
    zero = jnp.zeros((), integer)
    tops = lax.reduce(bits, (zero, zero), lambda a, b: jax.tree.map(lax.max, a, b), (0,))
    below, above = (lax.bitcast_convert_type(top, values.dtype) for top in tops)
    return below, above
