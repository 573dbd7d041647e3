"""How code is compiled, and batches are run, on each kind of device.

Compiled code is traced in one of two modes: narrow for a CPU, which takes one problem at a time,
and wide for an accelerator, which takes thousands. A trace for NumPy has neither's loops and tiles,
as each of their steps would be a Python call. Only the kernels here and in `dual` ask which it is.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import Array, Device, lax

from .flow import PyTree

_IN_CACHE = 2**15
_IN_FLIGHT = 2**23  # numbers; a solve holds some 16 copies of them, or 1 GiB


# Set while a function is traced for NumPy to run, which wants none of the forms that suit XLA.
interpreted = jax.make_user_context(False)
# Set while a wide batch is traced, so that a CPU can run the very code that an accelerator gets.
wide = jax.make_user_context(False)


def has_float64(device: Device) -> bool:
    """A TPU only emulates it, Apple's chips lack it, and an unknown device is not trusted."""
    return device.platform.lower() in ("cpu", "gpu", "cuda", "rocm")


def host_device() -> Device:
    """The CPU; or the first device, where ``JAX_PLATFORMS`` has left the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def on_cpu() -> bool:
    """Whether code that is traced now is meant for a CPU."""
    device = jax.config.jax_default_device
    platform = getattr(device, "platform", device) or jax.default_backend()
    return platform == "cpu" and not wide.value


def is_wide() -> bool:
    """Whether code that is traced now is for an accelerator, whose costs are bytes and launches."""
    return not on_cpu() and not interpreted.value


def is_tuned() -> bool:
    """Whether code that is traced now is for XLA's CPU compiler, which needs help to vectorise."""
    return on_cpu() and not interpreted.value


def float64_device() -> Device:
    """The default device if it has float64, and otherwise the CPU."""
    default = jax.local_devices()[0]
    return default if has_float64(default) else host_device()


# The older emitters compile sooner, but are gone from jaxlib 0.11.1 on.
_HAS_OLDER_EMITTERS = jaxlib.version.__version_info__ < (0, 11, 1)


def compiler_options(device: Device, has_users_code: bool) -> dict[str, Any] | None:
    """Options for an outermost ``jit``."""
    if device.platform != "cpu":
        return None
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}  # or AVX-512 is left unused
    if _HAS_OLDER_EMITTERS:
        options["xla_cpu_use_fusion_emitters"] = False
    if has_users_code:
        # This pass splits each short sum in two, and neither part is then vectorised.
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    else:
        # jaxel's own loops are written in whole vectors, so LLVM's higher levels only take longer.
        options["xla_backend_optimization_level"] = 1
    return options


def compiled_safely(
    compile: Callable[[dict[str, Any] | None], jax.stages.Compiled], options: dict[str, Any] | None
) -> jax.stages.Compiled:
    """Compile with these options, or with others if XLA refuses them.

    A later XLA may lack an option. And its experimental GPU kernel for running sums fails on some
    programs, such as a sieve.
    """
    try:
        return compile(options)
    except jax.errors.JaxRuntimeError as error:
        if "No such compile option" in str(error):
            return compile(None)
        if "along its scan dimension" not in str(error):
            raise
    return compile({**(options or {}), "xla_gpu_experimental_enable_triton_scan": False})


def compiles_loops_slowly() -> bool:
    """Whether code that is traced now goes to the newer CPU emitters."""
    return on_cpu() and not _HAS_OLDER_EMITTERS


def each(
    function: Callable[[PyTree], PyTree], batch: PyTree, size: int, loops: bool = True
) -> PyTree:
    """Map over the first axis, where each call works on ``size`` numbers.

    A CPU takes them in turn if the function ``loops``, as a batch would wait for its slowest, and
    otherwise as many as fit its cache. Other devices take as many as `at_a_time` says.
    """
    count = len(jax.tree.leaves(batch)[0])
    width = 1 if interpreted.value else at_a_time(count, size)
    if on_cpu():
        width = 1 if loops else min(max(_IN_CACHE // size, 1), width)
    if width == 1:
        return lax.map(function, batch)
    # Equal batches, since a remainder would be compiled apart.
    if (rounds := -(-count // width)) == 1:
        return jax.vmap(function)(batch)
    rows = np.minimum(np.arange(rounds * -(-count // rounds)), count - 1).reshape(rounds, -1)
    results = lax.map(jax.vmap(function), jax.tree.map(lambda leaf: leaf[rows], batch))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def at_a_time(count: int, size: int) -> int:
    """How many of ``count`` problems of this size fit in one wide batch."""
    return min(max(_IN_FLIGHT // size, 1), count)


def first_rows(function: Callable[[PyTree], PyTree], batch: PyTree, used: Array) -> PyTree:
    """Map over a run-time number of rows, in turn; the other rows of the result are zero."""
    function = jax.jit(function)  # traced once, for the shapes and for the loop

    def row(i: Array | int) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[i], batch)

    def fill(i: Array, store: PyTree) -> PyTree:
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, i, 0),
            store,
            function(row(i)),
        )

    rows = len(jax.tree.leaves(batch)[0])
    shapes = jax.eval_shape(function, row(0))
    empty = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), used, fill, empty)
