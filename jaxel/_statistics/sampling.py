"""How the studies take a process: its checks, its identity and its samples."""

import collections
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._base.checks import fits_memory
from jaxel._base.fingerprint import fingerprint
from jaxel._base.labels import marks_for, own_column, without_addresses
from jaxel._core.numerics import standard_key
from jaxel._engine.programs import UserCode
from jaxel._engine.runs import Draw, Source
from jaxel._statistics.methods import METHOD_FIELDS
from jaxel.processes import Custom, Equation, Process, _is_stock

Processes = Process | Callable[[Array, int], Array] | Iterable | None


def checked_process(process: object) -> Process:
    if isinstance(process, Process):
        return process
    if callable(process) and not isinstance(process, type):
        return Custom(process)
    raise TypeError(
        f"process must be like processes.AR(0.5) or a function(key, n), got {process!r}"
    )


def process_rows(processes: Sequence[Process]) -> list[dict[str, object]]:
    """Each as cells of a table: a label that no other has, and its place in a grid."""
    labels = [repr(process) for process in processes]
    looks = [(label, process.k) for label, process in zip(labels, processes, strict=True)]
    counts = collections.Counter(dict(zip(map(id, processes), looks, strict=True)).values())
    for i, process in enumerate(processes):
        if counts[looks[i]] > 1 and process._coordinates:
            labels[i] += " at " + ", ".join(f"{k}={v}" for k, v in process._coordinates.items())
    marks = marks_for(
        [*map(id, processes)], [(label, k) for label, (_, k) in zip(labels, looks, strict=True)]
    )
    rows = []
    for process, label, mark in zip(processes, labels, marks, strict=True):
        place = {
            own_column(name, "process", METHOD_FIELDS): value
            for name, value in process._coordinates.items()
            if (name, repr(value)) != ("k", repr(process.k))
        }
        rows.append({"process": without_addresses(label) + mark, **place})
    return rows


def check_length(process: Process, n: int) -> None:
    fits_memory("one sample", 128.0 * n * process.k, "use a smaller n")


def expectation_of(process: Process, n: int) -> np.ndarray:
    return np.zeros(process.k) + process.expectation(n)


def _is_users(process: Process) -> bool:
    hooks = type(process).draw, type(process).sample
    own = all(hook.__module__.startswith("jaxel.processes") for hook in hooks)
    # An equation may hold a user's parts.
    return not (own and jax.tree.leaves(process)) or isinstance(process, Equation)


def process_identity(process: Process, n: int) -> dict[str, Any]:
    """What stored results are matched by. A user's code is known by what it draws."""
    numbers = fingerprint(*jax.tree.leaves(process), expectation_of(process, n))
    identity = {"process": repr(process), "parameters": numbers}
    if _is_users(process):
        sample = process.sample(n)
        identity["sample"] = fingerprint(sample[:64], sample[-64:])
    return identity


@dataclass(frozen=True)
class Sampler:
    """Draws a sample for each replication. It is compiled apart, so processes share the rest."""

    code: UserCode | None  # a user's process; one of jaxel's comes as the parameters
    n: int
    capacity: int
    k: int
    streams: int  # into which the key is split; the sample takes the first

    @property
    def footprint(self) -> int:
        return 16 * self.capacity * self.k

    def __call__(self, draw: Draw, process: Process) -> tuple[dict[str, Array], Array]:
        key = draw.key if self.streams == 1 else jax.random.split(draw.key, self.streams)[0]
        sample = self.code(self.n, standard_key(key)) if self.code else process.sample(self.n, key)
        sample = jnp.reshape(sample, (self.n, -1)).astype(draw.dtype)
        if sample.shape[1] != self.k:
            raise ValueError(f"the process had {self.k} column(s) and now has {sample.shape[1]}")
        return {"sample": jnp.pad(sample, ((0, self.capacity - self.n), (0, 0)))}, jnp.bool_(True)


def source_of(process: Process, n: int, capacity: int | None, streams: int = 1) -> Source:
    """The rows beyond n, up to the capacity, mean nothing."""
    capacity = capacity or n
    length = capacity if process.any_length else n
    code = None if _is_stock(process) else UserCode(process.sample)
    sampler = Sampler(code, length, capacity, process.k, streams)
    return Source(sampler, None if code else process, (capacity, process.k))


def numbers_of(process: Process, n: int) -> list[Any]:
    """Those that no trace shows."""
    return [*jax.tree.leaves(process) * _is_stock(process), expectation_of(process, n)]
