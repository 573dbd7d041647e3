"""Which devices run a task, and in batches of what shape."""

import os
from typing import Any

import jax

from .._kernels.backend import has_float64, host_device
from .program import Layout

_CPU_ROUNDS = 1024
_MAX_LANES = 2**16
_FALLBACK_MEMORY = 2**28  # for a device that does not report its own


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def default_precision() -> str:
    return "float64" if has_float64(jax.local_devices()[0]) else "float32"


def usable_devices(precision: str) -> tuple[Any, ...]:
    devices = tuple(jax.local_devices())
    return devices if precision == "float32" or has_float64(devices[0]) else (host_device(),)


def describe(devices: tuple[Any, ...]) -> str:
    kind = str(devices[0].device_kind)
    return kind if len(devices) == 1 else f"{len(devices)} x {kind}"


def is_wide(devices: tuple[Any, ...], batching: str) -> bool:
    return batching == "wide" or (batching == "auto" and devices[0].platform != "cpu")


def choose_layout(devices: tuple[Any, ...], wide: bool, footprint: int) -> Layout:
    """One replication at a time stays in a CPU's cache; an accelerator wants all that fit."""
    if not wide:
        return Layout(devices, 1, _CPU_ROUNDS)
    memory = (devices[0].memory_stats() or {}).get("bytes_limit", _FALLBACK_MEMORY)
    lanes = min(max(memory // (4 * 8 * footprint), 1), _MAX_LANES)
    return Layout(devices, 1 << (int(lanes).bit_length() - 1), 1)


def thread_count(precision: str, batching: str) -> int:
    """Chunks in flight. A lone CPU device runs one on each core."""
    devices = usable_devices(precision)
    if is_wide(devices, batching):
        return 1
    return -(-core_count() // len(devices))
