"""How the studies take a process: its checks, its identity and its samples."""

import collections
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxel._base.checks import fits_memory
from jaxel._base.fingerprint import Fingerprint, fingerprint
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


def _is_users(process: Process) -> bool:
    hooks = type(process).draw, type(process).sample
    own = all(hook.__module__.startswith("jaxel.processes") for hook in hooks)
    # An equation may hold a user's parts.
    return not (own and jax.tree.leaves(process)) or isinstance(process, Equation)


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


@dataclass(frozen=True, eq=False)
class Samples:
    """Samples of one length from one process. Cells that hold the same object share their draws."""

    process: Process
    n: int

    def __post_init__(self) -> None:
        check_length(self.process, self.n)

    @functools.cached_property
    def mean(self) -> np.ndarray:
        """The expectation of a sample's mean."""
        return np.zeros(self.process.k) + self.process.expectation(self.n)

    def source(self, capacity: int | None = None, streams: int = 1) -> Source:
        """The rows beyond n, up to the capacity, mean nothing."""
        process = self.process
        capacity = capacity or self.n
        length = capacity if process.any_length else self.n
        code = None if _is_stock(process) else UserCode(process.sample)
        sampler = Sampler(code, length, capacity, process.k, streams)
        return Source(sampler, None if code else process, (capacity, process.k))

    def identity(self, *numbers: ArrayLike) -> dict[str, Any]:
        """A part of a cell's identity. ``numbers`` are those of the cell that no trace shows."""
        both = self._identity["numbers"] + fingerprint(*numbers, digits=11)
        return self._identity | {"numbers": Fingerprint(both)}

    @functools.cached_property
    def _identity(self) -> dict[str, Any]:
        """A user's process is known by what it draws."""
        process = self.process
        parameters = jax.tree.leaves(process)
        identity = {
            "process": repr(process),
            "coordinates": without_addresses(repr({**process._coordinates, "k": process.k})),
            "parameters": fingerprint(*parameters, self.mean),
            "numbers": fingerprint(*parameters * _is_stock(process), self.mean, digits=11),
        }
        if _is_users(process):
            sample = process.sample(self.n)
            identity["sample"] = fingerprint(sample[:64], sample[-64:])
        return identity
