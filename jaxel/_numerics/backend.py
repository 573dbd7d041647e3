"""How code is compiled, and batches are run, on each kind of device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def has_float64(device: Any) -> bool:
    return bool(device.platform != "tpu" and device.platform.lower() != "metal")


def host_device() -> Any:
    return jax.local_devices(backend="cpu")[0]


def on_cpu() -> bool:
    """Whether code that is traced now is meant for a CPU."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def float64_device() -> Any:
    default = jax.local_devices()[0]
    return default if has_float64(default) else host_device()


def each(function: Callable[[Any], Any], batch: Any) -> Any:
    """Map over the first axis: in turn on a CPU, where a sample fits the cache, else at once."""
    if jax.default_backend() == "cpu":
        return lax.map(function, batch)
    return jax.vmap(function)(batch)


def first_rows(function: Callable[[Any], Any], batch: Any, used: Array) -> Any:
    """Map over a run-time number of rows, in turn; the other rows of the result are zero."""
    function = jax.jit(function)  # traced once, for the shapes and for the loop

    def row(i: Array | int) -> Any:
        return jax.tree.map(lambda leaf: leaf[i], batch)

    def fill(i: Array, store: Any) -> Any:
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, i, 0),
            store,
            function(row(i)),
        )

    rows, shapes = len(jax.tree.leaves(batch)[0]), jax.eval_shape(function, row(0))
    empty = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), used, fill, empty)
