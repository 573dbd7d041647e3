"""Which devices run a task, and in batches of what shape."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
from jax import Device

from jaxel._base.checks import one_of
from jaxel._numerics import has_float64, host_device

from .task import Load

_CPU_ROUNDS = 1024
_CPU_SAMPLES = 2**18  # numbers that are drawn ahead, and still in the cache when they are used
_CPU_LAUNCH = 2**27  # footprints in one launch, which bounds its outputs and its time
_CPU_OUTPUTS = 2**20  # numbers; fresh memory for more would take longer than filling it
_MAX_LANES = 2**17
_FALLBACK_MEMORY = 2**28  # for a device that does not report its own
_USABLE = 0.75  # of a device's memory, as tallies and its libraries need some too


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Batching(NamedTuple):
    """Each device runs up to ``rounds`` batches of ``lanes`` replications in one launch."""

    devices: tuple[Device, ...]
    lanes: int
    rounds: int
    is_wide: bool = False  # whether the code is an accelerator's, even on a CPU

    @property
    def capacity(self) -> int:
        return len(self.devices) * self.lanes * self.rounds


class Placement(NamedTuple):
    """Where and how to compute. It holds no device, so it means the same on a remote worker."""

    precision: str
    batching: str
    device: str

    @classmethod
    def asked(cls, options: Mapping[str, Any]) -> "Placement":
        """Without a look at the devices, which would start every back end that JAX has."""
        return cls(
            one_of("precision", options.get("precision") or "float64", ["float64", "float32"]),
            one_of("batching", options.get("batching", "auto"), ["auto", "narrow", "wide"]),
            one_of("device", options.get("device", "auto"), ["auto", "cpu"]),
        )

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Placement":
        asked = cls.asked(options)
        device = host_device() if asked.device == "cpu" else jax.local_devices()[0]
        is_forced_down = not (options.get("precision") or has_float64(device))
        return asked._replace(precision="float32") if is_forced_down else asked

    @property
    def devices(self) -> tuple[Device, ...]:
        devices = tuple(jax.local_devices())
        if self.device == "cpu" or not (self.precision == "float32" or has_float64(devices[0])):
            devices = (host_device(),)
        can_compute = has_float64(devices[0]) or devices[0].platform == "tpu"
        if self.precision == "float64" and not can_compute:
            raise ValueError(
                f"{devices[0]} lacks float64; use precision='float32', or add cpu to JAX_PLATFORMS"
            )
        return devices

    @property
    def wide(self) -> bool:
        if self.batching == "auto":
            return bool(self.devices[0].platform != "cpu")
        return self.batching == "wide"

    def least_chunk(self, load: Load, total: int) -> int:
        """A few full batches, so that what they leave undecided is redone together."""
        if load.ends_in_python or not self.wide:
            return 1
        return 4 * choose_batching(self.devices, True, load, total).capacity

    @property
    def threads(self) -> int:
        """Chunks in flight. A lone CPU device runs one on each core."""
        return 1 if self.wide else -(-core_count() // len(self.devices))


def describe(devices: tuple[Device, ...]) -> str:
    kind = str(devices[0].device_kind)
    return kind if len(devices) == 1 else f"{len(devices)} x {kind}"


def choose_batching(devices: tuple[Device, ...], wide: bool, load: Load, total: int) -> Batching:
    """One replication at a time stays in a CPU's cache; an accelerator wants all that fit.

    The width is a guess, which `refitted` lowers if the program proves too large.
    """
    if wide:
        return Batching(devices, _lanes_for(devices, 8 * load.footprint, total), 1, is_wide=True)
    if load.lanes:
        replications = min(_CPU_ROUNDS * 16, _CPU_LAUNCH // load.footprint)
        return Batching(devices, load.lanes, max(replications // load.lanes, 1))
    rounds = min(_CPU_ROUNDS * (8 if load.tallied else 1), _CPU_SAMPLES // load.sample)
    rounds = min(rounds, _CPU_LAUNCH // load.footprint, _CPU_OUTPUTS // load.outputs)
    return Batching(devices, 1, max(rounds, 1))


def refitted(batching: Batching, memory: int) -> Batching:
    """This batching; or a narrower one, if its program holds more ``memory`` than a device has."""
    if memory <= _room(batching.devices[0]):
        return batching
    lanes = _lanes_for(batching.devices, memory / batching.lanes, batching.capacity)
    return batching._replace(lanes=lanes)


def _room(device: Device) -> float:
    return _USABLE * (device.memory_stats() or {}).get("bytes_limit", _FALLBACK_MEMORY)


def _lanes_for(devices: tuple[Device, ...], each: float, total: int) -> int:
    """A power of two, for replications that ``each`` hold so many bytes."""
    fitting = min(max(int(_room(devices[0]) // each), 1), _MAX_LANES)
    needed = (-(-total // len(devices)) - 1).bit_length()
    return 1 << min(fitting.bit_length() - 1, needed)
