"""What the kernels need to know about the device they are compiled for."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax


def compiler_options(device: Any) -> dict[str, Any] | None:
    """Options for an outermost ``jit``.

    XLA leaves AVX-512 unused unless asked, and its older CPU emitters compile these programs
    about three times sooner.
    """
    if device.platform != "cpu":
        return None
    return {"xla_cpu_prefer_vector_width": 512, "xla_cpu_use_fusion_emitters": False}


def has_float64(device: Any) -> bool:
    return bool(device.platform != "tpu" and device.platform.lower() != "metal")


def host_device() -> Any:
    return jax.local_devices(backend="cpu")[0]


def float64_device() -> Any:
    default = jax.local_devices()[0]
    return default if has_float64(default) else host_device()


def each(function: Callable[[Any], Any], batch: Any) -> Any:
    """Map over the first axis: in turn on a CPU, where a sample fits the cache, else at once."""
    if jax.default_backend() == "cpu":
        return lax.map(function, batch)
    return jax.vmap(function)(batch)
