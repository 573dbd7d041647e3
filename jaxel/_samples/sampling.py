"""How the studies take a process: its checks, its identity, its samples, and tests of its mean."""

import collections
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxel._base.checks import fits_memory, several
from jaxel._base.fingerprint import fingerprint
from jaxel._base.results import marks_for, own_column, without_addresses
from jaxel._compile import UserCode, ValueCode, at_once, check_by_trial, explaining_tracing
from jaxel._engine import (
    MAX_CELLS,
    Cell,
    CellSummary,
    Draw,
    PaddedRows,
    PythonSource,
    Setup,
    Source,
    Tally,
    Task,
    members_of,
    study_capacity,
)
from jaxel._methods import METHOD_FIELDS, Definition, Method, MethodNumbers, evaluate, identity_of
from jaxel._numerics import Count, PyTree, Series, cast_floats, is_traced, key_kind, standard_key
from jaxel.dual._problem import Effort
from jaxel.processes import Custom, Equation, Process, _check_random, _errors_of, _is_stock, _Traced

from . import migration

Processes = Process | Callable[[Array, int], Array] | Iterable | None


def checked_process(process: object, n: int | None, panels: bool = False) -> Process:
    """A process that does not state its k is tried at the length n."""
    if callable(process) and not isinstance(process, type | Process):
        process = Custom(process)
    if not isinstance(process, Process):
        raise TypeError(
            f"process must be like processes.AR(0.5) or a function(key, n), got {process!r}"
        )
    if any(map(is_traced, jax.tree.leaves(process))):
        raise TypeError(
            f"a study needs a process with plain numbers, and got {process}; inside grad, jit or "
            "vmap, draw with process.sample and use jaxel.differentiable"
        )
    if n is not None:
        fits_memory("one sample", 128.0 * n, "use a smaller n")
        process._try_at(n)
    if not panels:
        check_series(process)
    return process


def check_series(process: Process) -> None:
    if not process.k:
        raise ValueError(
            f"for jaxel's methods a process must return shape (n,) or (n, k), and {process} "
            "returns a panel or several arrays"
        )


def checked_designs(processes: object, lengths: Sequence[int]) -> list[Process]:
    """One or several processes, for a user's own functions of samples of these lengths."""
    return [checked_process(x, min(lengths), panels=True) for x in several("process", processes)]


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
        taken = {*METHOD_FIELDS, *process._coordinates}
        place = {
            own_column(name, "process", METHOD_FIELDS, taken): value
            for name, value in process._coordinates.items()
            if (name, repr(value)) != ("k", repr(process.k))
        }
        rows.append({"process": without_addresses(label) + mark, **place})
    return rows


def check_length(process: Process, n: int) -> None:
    fits_memory("one sample", 128.0 * n * process.k, "use a smaller n")


@dataclass(frozen=True)
class Sampler:
    """Draws a sample for each replication. It is compiled apart, so processes share the rest."""

    code: UserCode | None  # a user's process; one of jaxel's comes as the parameters
    n: int
    capacity: int
    k: int  # 0 for a sample that is not a series
    size: int  # its numbers
    streams: int  # into which the key is split; the sample takes the first

    @property
    def footprint(self) -> int:
        return 16 * self.size

    def __call__(self, draw: Draw, process: Process) -> tuple[dict[str, PyTree], Array]:
        key = draw.key if self.streams == 1 else jax.random.split(draw.key, self.streams)[0]
        sample = self.code(self.n, standard_key(key)) if self.code else process.sample(self.n, key)
        if not self.k:
            return {"sample": cast_floats(sample, draw.dtype)}, jnp.bool_(True)
        sample = jnp.reshape(sample, (self.n, -1)).astype(draw.dtype)
        if sample.shape[1] != self.k:
            raise ValueError(f"the process had {self.k} column(s) and now has {sample.shape[1]}")
        return {"sample": jnp.pad(sample, ((0, self.capacity - self.n), (0, 0)))}, jnp.bool_(True)


@dataclass(frozen=True, eq=False)
class Samples:
    """Samples of one length from one process. Cells that hold the same object share their draws."""

    process: Process
    n: int
    null: Process | None = None  # whose mean a method tests, if not that of the process itself

    def __post_init__(self) -> None:
        check_length(self.process, self.n)
        if self.in_python:
            _check_random(self.in_python.call)
            if self.process.k and (shapes := self.in_python.call.shapes) != [
                (self.n, self.process.k)
            ]:
                raise ValueError(
                    f"the process had {self.process.k} column(s), and now returns {shapes}"
                )
        elif self._code:
            self._check_code(self._code)
            if isinstance(self.process, Equation):  # random regressors would hide fixed errors
                Samples(*_errors_of(self.process, self.n))

    def __str__(self) -> str:
        place = ", ".join(f"{name} = {x}" for name, x in self.process._coordinates.items())
        label = f"{self.process} at {place}" if place else str(self.process)
        return without_addresses(f"{label}, n = {self.n}")

    @functools.cached_property
    def in_python(self) -> PythonSource | None:
        """The process at this length, if it is a `numpy_function`."""
        process = self.process._in_python  # noqa: SLF001
        return process.at(self.n, str(self)) if process else None

    @functools.cached_property
    def _code(self) -> UserCode | None:
        return None if _is_stock(self.process) else ValueCode(self.process._simplified().sample)

    def _check_code(self, code: UserCode) -> None:
        with at_once(), explaining_tracing("process"):
            trace = code.trace_for(self.n, key_kind())
            check_by_trial(trace, lambda: [np.uint64(0)], code.name)
        graph = trace.graph
        if graph.inputs and not graph.depends_on(graph.inputs[0]):
            raise ValueError(
                f"{code.name} does not use its key, so every replication would have the same "
                "sample. Draw with jax.random from that key, as NumPy's generators are run only "
                "once. To hold data fixed, let your function of the sample use them directly"
            )

    @functools.cached_property
    def kinds(self) -> PyTree:
        """The shape and dtype of each array of a sample, in float64."""
        if self.process.k:
            return jax.ShapeDtypeStruct((self.n, self.process.k), np.float64)
        if self.in_python:
            return self.in_python.kinds
        assert self._code is not None
        with at_once():
            kinds = self._code.trace_for(self.n, key_kind()).returns
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, np.float64 if x.dtype.kind == "f" else x.dtype),
            kinds,
        )

    @property
    def size(self) -> int:
        return sum(kind.size for kind in jax.tree.leaves(self.kinds))

    @functools.cached_property
    def mean(self) -> np.ndarray:
        """The expectation of a sample's mean."""
        process = self.null or self.process
        return np.zeros(process.k) + process.expectation(self.n)

    def source(self, capacity: int | None = None, streams: int = 1) -> Source | PythonSource:
        """The rows beyond n, up to the capacity, mean nothing."""
        process = self.process
        capacity = capacity or self.n
        kinds = jax.ShapeDtypeStruct((capacity, process.k), np.float64) if process.k else self.kinds
        if self.in_python:
            return self.in_python._replace(kinds=kinds)
        length = capacity if process.any_length else self.n
        size = capacity * process.k or self.size
        sampler = Sampler(self._code, length, capacity, process.k, size, streams)
        return Source(sampler, None if self._code else process._simplified(), kinds)

    def identity(self, *numbers: ArrayLike) -> dict[str, Any]:
        """A part of a cell's identity. ``numbers`` are those of the cell that no trace shows."""
        both = self._identity["numbers"] + fingerprint(*numbers, digits=11)
        return self._identity | {"numbers": both}

    @functools.cached_property
    def _identity(self) -> dict[str, Any]:
        process = self.process
        leaves = jax.tree.leaves(process, is_leaf=lambda part: isinstance(part, _Traced))
        parameters = [leaf for leaf in leaves if not isinstance(leaf, _Traced)]  # df is in the repr
        traceless = parameters if _is_stock(process) else []
        return {
            "process": repr(process),
            "coordinates": without_addresses(repr({**process._coordinates, "k": process.k})),
            "parameters": fingerprint(*parameters, self.mean),
            "numbers": fingerprint(*traceless, self.mean, digits=11),
        }


class SampledSetup(Setup):
    """A setup whose replications each begin with one of its ``samples``."""

    samples: Samples

    def earlier_forms(self) -> Iterator[Setup]:
        own = self.samples
        for process in migration.earlier_forms(own.process):
            samples = Samples(process, own.n, own.null or own.process)
            yield replace(self, samples=samples)  # type: ignore[type-var]


@dataclass(frozen=True)
class MeanSimulator:
    """Its output "values" has the statistic of each method."""

    definition: Definition
    n: int  # with any padding
    k: int
    tally: ClassVar[Tally | None] = None

    @property
    def footprint(self) -> int:
        return 16 * self.k * self.n

    def __call__(
        self, draw: Draw, parameters: tuple[Array, Count | None, PaddedRows]
    ) -> tuple[dict[str, Array], Array]:
        mean, length, settings = parameters
        assert draw.sample is not None
        moments = draw.sample.T - mean[:, None]
        return self._outputs(Series(moments, length).like(moments), mean, settings, draw.effort)

    def _outputs(
        self, moments: Series, mean: Array, settings: PaddedRows, effort: Effort
    ) -> tuple[dict[str, Array], Array]:
        effort = replace(effort, accuracy="full")
        values = settings.map(
            lambda one: evaluate(self.definition, one, moments, None, effort).value
        )
        return {"values": values}, ~jnp.any(jnp.isnan(values))


@dataclass(frozen=True)
class TrueMeans(SampledSetup):
    """Its members are the `MethodNumbers` of each method."""

    kind: type[MeanSimulator]
    definition: Definition
    samples: Samples
    capacity: int = MAX_CELLS

    def cell(self, method: Method, summary: CellSummary, **identity: Any) -> Cell:
        setting = MethodNumbers.of(method, self.samples.n)
        identity = identity_of(method) | self.samples.identity(setting) | identity
        return Cell(identity, self, setting, summary)

    def task(self, cells: Sequence[Cell], replications: float) -> Task:
        n = self.samples.n
        k = self.samples.process.k
        work = (len(cells) + 2) * (k + 1)
        capacity = study_capacity(n, work * replications) if self.definition.pads(n) else None
        simulator = self.kind(self.definition, capacity or n, k)
        parameters = self.samples.mean, capacity and n, PaddedRows.of(members_of(cells))
        return Task(simulator, parameters, work * n, simulator.tally, self.samples.source(capacity))
