"""Compute one chunk of replications on this machine's devices, in batches."""

import contextlib
import re
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from numpy.typing import ArrayLike

from jaxel._base.checks import fits_memory
from jaxel._compile import UNKNOWN, Call, Stacked, codes_in, split
from jaxel._numerics import (
    Numbers,
    PyTree,
    cast_floats,
    first_rows,
    has_float64,
    host_device,
    key_of,
    wide,
)
from jaxel.dual._problem import Effort, attempts

from .devices import Batching, Placement, choose_batching, describe, refitted
from .numpy_functions import Incident, merged
from .python_workers import MOST_TRIALS, PythonWorkers, samples_at, with_nan
from .tallies import Counts
from .task import Chunk, Draw, Outputs, PythonSource, Simulator, Source, Task, key_data

QUICK = Effort(400, thorough=False, accuracy="draw")
# A launch cannot be interrupted, so it is kept short. Its length changes no number.
_LAUNCH_SECONDS, _FIRST_WORK = 0.5, 2**23

# XLA's words on a GPU and a TPU, then those of cuFFT, cuBLAS and cuSOLVER.
_OUT_OF_MEMORY = re.compile(
    "out.of.memory|failed to allocate|attempting to (allocate|reserve)|ALLOC_FAILED"
    "|scratch allocator",
    re.I,
)
_filling = threading.Lock()  # a wide batch takes all the memory of its device


def cast(parameters: PyTree, dtype: str) -> PyTree:
    def convert(leaf: ArrayLike) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype({"f": dtype, "i": "int32"}.get(leaf.dtype.kind, leaf.dtype))

    return jax.tree.map(convert, parameters)


def replication(
    simulator: Simulator,
    dtype: str,
    index: Array,
    sample: PyTree,
    seed: Array,
    effort: Effort,
    parameters: PyTree,
) -> tuple[dict[str, Array], Array]:
    """Give the simulator the `Draw` of one index."""
    own, shared = jax.random.split(key_of(seed))
    key = jax.random.fold_in(own, index)
    sample = cast_floats(sample, dtype)
    return simulator(Draw(key, shared, index, jnp.dtype(dtype), effort, sample), parameters)


def batched(simulator: Simulator, dtype: str, lanes: int) -> Callable[..., Any]:
    """Return the function that one device runs on (rounds, lanes) indices, and their samples."""

    def run(
        indices: Array,
        samples: PyTree,
        rounds: Array,
        seed: Array,
        effort: Effort,
        parameters: PyTree,
    ) -> PyTree:
        def one(index: Array, sample: PyTree, steps: Array) -> PyTree:
            own = replace(effort, steps=steps)
            return replication(simulator, dtype, index, sample, seed, own, parameters)

        def batch(row: tuple[Array, PyTree]) -> PyTree:
            if lanes == 1:
                index, sample = jax.tree.map(lambda x: x[0], row)
                outputs = one(index, sample, jnp.asarray(effort.steps))
                return jax.tree.map(lambda output: output[None], outputs)
            # A short batch is filled up with its last index, on which the solver spends no steps.
            is_filler = jnp.pad(jnp.diff(row[0]) == 0, (1, 0))
            return jax.vmap(one)(*row, jnp.where(is_filler, 0, effort.steps))

        if len(indices) == 1:  # a loop would copy the outputs, and wait for the host
            outputs = batch(jax.tree.map(lambda rows: rows[0], (indices, samples)))
            return jax.tree.map(lambda output: output[None], outputs)
        return first_rows(batch, (indices, samples), rounds)

    return run


def launch(simulator: Simulator, dtype: str, batching: Batching, *arguments: PyTree) -> PyTree:
    """Run `batched` on each device's share of the indices."""
    run = batched(simulator, dtype, batching.lanes)
    if len(batching.devices) > 1:
        split = PartitionSpec(None, "lanes")
        whole = PartitionSpec()
        run = jax.shard_map(
            run,
            mesh=Mesh(np.array(batching.devices), ("lanes",)),
            in_specs=(split, split, whole, whole, whole, whole),
            out_specs=split,
            check_vma=False,  # nothing is exchanged between devices
        )
    with wide(batching.is_wide):
        return run(*arguments)


class Attempt(NamedTuple):
    """One of the solver's `attempts`, with the shape of the batches that make it."""

    effort: Effort
    dtype: str
    batching: Batching


class _Launched(NamedTuple):
    """What one launch gave. Its arrays have the shape of its indices, and then their own."""

    indices: np.ndarray
    used: int  # how many of the indices are real; the others repeat the last
    outputs: PyTree
    decided: Numbers
    incidents: list[Incident]
    has_sample: np.ndarray  # False where a process in Python failed


class _WrongWidthError(Exception):
    """Its argument is the batching that suits the program's memory."""


@dataclass
class Worker:
    """Runs chunks, and remembers the batch sizes that suit its memory and its speed."""

    placement: Placement
    python: PythonWorkers = field(default_factory=PythonWorkers)
    stopped: bool = False
    _batchings: dict[Hashable, Batching] = field(default_factory=dict)
    _paces: dict[Hashable, int] = field(default_factory=dict)  # rounds in a launch

    def attempts(self, task: Task, total: int) -> list[Attempt]:
        """Each takes the few replications that the one before left undecided, in fewer lanes."""
        devices = self.placement.devices
        wide = self.placement.wide
        precision = self.placement.precision
        if task.estimator:  # its samples are wanted on the host, and a few at a time
            return [
                Attempt(
                    QUICK, precision, choose_batching((host_device(),), False, task.load, total)
                )
            ]
        full = choose_batching(devices, wide, task.load, total)
        few = full._replace(lanes=max(full.lanes // 8, 1))
        last = few._replace(lanes=max(few.lanes // 8, 1))
        if not (wide and has_float64(devices[0])):
            last = choose_batching((host_device(),), False, task.load, total)
        (quick, _), *careful = attempts(QUICK, precision, has_float64(last.devices[0]))
        return [Attempt(quick, precision, full)] + [
            Attempt(effort, dtype, last if dtype == "float64" else few) for effort, dtype in careful
        ]

    def prepare(self, task: Task, total: int) -> None:
        """Compile the programs of a task's first attempt, before its turn comes."""
        attempt = self.attempts(task, total)[0]
        batching = attempt.batching
        indices = np.zeros((batching.rounds, batching.capacity // batching.rounds), np.uint32)
        samples = None
        if isinstance(task.source, PythonSource):
            return
        if task.source:
            sampling = self._sampling(task.source, task.seed, attempt, indices, 0)
            sampling.compile_ahead()
            with _filling if self.placement.wide else contextlib.nullcontext():
                samples = sampling.compiled()[0]["sample"]
        _call(
            task.simulator, task.parameters, task.seed, attempt, indices, 0, samples
        ).compile_ahead()

    def compute(self, task: Task, start: int, stop: int, total: int) -> Chunk:
        """``total`` is the number of replications that its batches should suit.

        Once the worker is ``stopped``, the chunk ends with the replications that were begun.
        """
        outputs: Outputs = {}
        counts = task.tally and Counts(task.tally, task.columns)
        left = np.arange(start, stop, dtype=np.uint32)
        ladder = self.attempts(task, total)
        end = start
        incidents = []
        for attempt in ladder:
            undecided = [left[:0]]
            for launched in self._launches(task, left, attempt):
                indices, count = launched.indices, launched.used
                results, decided = launched.outputs, launched.decided
                incidents += launched.incidents
                batch = indices.ravel()[:count]
                if counts:
                    wanted = np.ones(indices.shape, bool) if attempt is ladder[-1] else decided
                    counts.add(results, indices, wanted, count, attempt.batching.devices[0])
                else:
                    _keep(outputs, results, batch - start, stop - start, task.columns)
                undecided.append(batch[~jax.device_get(decided).ravel()[:count]])
                end = max(end, int(batch[-1]) + 1)
                if self.stopped and attempt is ladder[0]:
                    break
            left = np.concatenate(undecided)
        if counts:
            outputs = {"tally": counts.fetch()[None]}
        outputs = {name: rows[: end - start] for name, rows in outputs.items()}
        return Chunk(start, end, outputs, describe(ladder[0].batching.devices), merged(incidents))

    def first_samples(self, task: Task) -> Iterator[PyTree]:
        """Those that a task's estimator gets, for a trial. They come from the study's own code."""
        indices = np.arange(MOST_TRIALS, dtype=np.uint32)
        attempt = self.attempts(task, MOST_TRIALS)[0]
        drawing = replace(task, estimator=None, work=_FIRST_WORK / 2)  # two, to begin with
        for launched in self._launches(drawing, indices, attempt):
            places = np.flatnonzero(launched.has_sample.flat[: launched.used])
            yield from samples_at(places, launched.outputs["sample"])

    def _launches(self, task: Task, left: np.ndarray, attempt: Attempt) -> Iterator[_Launched]:
        key = split(task.simulator, []), task.load, attempt, *task.python_calls
        while len(left):
            batching = self._batchings.get(key, attempt.batching)
            width = batching.capacity // batching.rounds
            rounds = self._paces.get(key, max(int(_FIRST_WORK / (task.work * width)), 1))
            rounds = batching.rounds if task.interpreted else min(rounds, batching.rounds)
            batch = left[: rounds * width]
            indices = np.pad(batch, (0, batching.capacity - len(batch)), "edge").reshape(-1, width)
            began = time.monotonic()
            try:
                with _filling if batching.is_wide else contextlib.nullcontext():
                    fitted = attempt._replace(batching=batching)
                    launched = self._launch(task, fitted, indices, len(batch))
            except _WrongWidthError as error:
                self._batchings[key] = error.args[0]
                continue
            except Exception as error:  # its kind depends on the path that JAX took
                # RESOURCE_EXHAUSTED alone is no proof: a compiler says it of registers too.
                if not (isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(str(error))):
                    raise
                self._batchings[key] = _halved(batching, error)
                continue
            speed = -(-len(batch) // width) / max(time.monotonic() - began, 1e-6)
            self._paces[key] = max(int(_LAUNCH_SECONDS * speed), 1)
            yield launched
            left = left[len(batch) :]

    def _launch(self, task: Task, attempt: Attempt, indices: np.ndarray, count: int) -> _Launched:
        """Run the first ``count`` of the indices."""
        samples = None
        incidents: list[Incident] = []
        has_sample = np.ones(indices.shape, bool)
        if isinstance(task.source, PythonSource):
            # Where fewer chunks than cores are in flight, each takes several processes.
            parts = 1 if task.estimator else -(-self.python.count // self.placement.threads)
            drawn = self.python.samples(task.source, task.seed, indices, count, parts)
            samples = cast_floats(drawn.arrays, attempt.dtype)
            has_sample, incidents = drawn.has_worked, drawn.incidents
        elif task.source:
            sampling = self._sampling(task.source, task.seed, attempt, indices, count)
            samples = _checked_run(sampling, attempt.batching)[0]["sample"]
        outputs, decided = _simulated(task, attempt, indices, count, samples)
        if task.estimator:
            places = np.flatnonzero(has_sample.flat[:count])
            found = self.python.estimates(
                task.estimator, task.seed, indices, places, outputs["sample"]
            )
            outputs = {"values": found.arrays}
            incidents += found.incidents
        elif not has_sample.all():  # a function may turn NaN into a number, as a comparison does
            outputs = jax.tree.map(lambda output: with_nan(output, ~has_sample), outputs)
        return _Launched(indices, count, outputs, decided, incidents, has_sample)

    def _sampling(
        self, source: Source, seed: int, attempt: Attempt, indices: np.ndarray, count: int
    ) -> Call:
        sampler, parameters, _ = source
        # A user's process draws other numbers in float64, so one that is redone must not.
        dtype = self.placement.precision if codes_in(sampler) else attempt.dtype
        drawing = Attempt(QUICK, dtype, attempt.batching)
        return _call(sampler, parameters, seed, drawing, indices, count, None)


def _simulated(
    task: Task, attempt: Attempt, indices: np.ndarray, count: int, samples: PyTree
) -> tuple[PyTree, Numbers]:
    """The outputs of a task's simulator, and which of them are decided."""
    if not task.interpreted:
        call = _call(task.simulator, task.parameters, task.seed, attempt, indices, count, samples)
        return _checked_run(call, attempt.batching)
    samples = None if samples is None else np.concatenate(jax.device_get(samples))[:count]
    lanes = Stacked(indices.ravel()[:count]), Stacked(samples)
    numbers = cast((attempt.effort, task.parameters), attempt.dtype)
    arguments = *lanes, key_data(task.seed), *numbers
    outputs = Call(replication, (task.simulator, attempt.dtype), arguments).interpreted()
    return jax.tree.map(lambda values: values[:, None], outputs)


def _call(
    simulator: Simulator,
    parameters: PyTree,
    seed: int,
    attempt: Attempt,
    indices: np.ndarray,
    count: int,
    samples: PyTree,
) -> Call:
    """The launch of a simulator on the first ``count`` of the indices."""
    effort, dtype, batching = attempt
    rounds = np.int32(-(-count // indices.shape[1]))
    arguments = indices, samples, rounds, key_data(seed), *cast((effort, parameters), dtype)
    statics = simulator, dtype, batching
    return Call(launch, statics, arguments, batching.devices[0], dtype, fetch=False)


def _checked_run(call: Call, batching: Batching) -> PyTree:
    """Run a launch, unless its program says that it would not fit."""
    memory = call.memory()
    if batching.lanes == 1 and batching.devices[0].platform == "cpu":
        fits_memory("one replication", memory, "use a smaller n or k, or smaller arrays")
    if (better := refitted(batching, memory)) != batching:
        raise _WrongWidthError(better)
    return jax.block_until_ready(call.compiled())  # so that any error surfaces here


def _keep(
    outputs: Outputs, batch: PyTree, rows: np.ndarray, count: int, columns: Sequence[int]
) -> None:
    for name, padded in batch.items():
        values = jax.device_get(padded).reshape(-1, *padded.shape[2:])[: len(rows), columns]
        if name not in outputs:
            outputs[name] = np.empty((count, *values.shape[1:]), values.dtype)
        outputs[name][rows] = values


def _halved(batching: Batching, error: Exception) -> Batching:
    if batching.lanes > 1:
        return batching._replace(lanes=batching.lanes // 2)
    if batching.rounds > 1:
        return batching._replace(rounds=batching.rounds // 2)
    raise MemoryError(
        f"one replication does not fit in the device's memory; use a smaller n or k ({error})"
    ) from error


def identity_of_task(task: Task, dtype: str) -> list[str]:
    """What the user's functions in a task trace to. Empty if it holds no code of a user's."""
    stages: list[tuple] = []
    blank = None
    if task.source:
        blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), task.source.kinds)
        blank = cast_floats(blank, dtype)
    if isinstance(task.source, Source):
        stages.append((task.source.simulator, task.source.parameters, None))
    stages.append((task.simulator, task.parameters, blank))
    identities = []
    for simulator, parameters, sample in stages:
        if codes_in(simulator):
            arguments = np.uint32(0), sample, key_data(0), *cast((QUICK, parameters), dtype)
            identities += Call(replication, (simulator, dtype), arguments, dtype=dtype).identities()
    return identities + [UNKNOWN for _ in task.python_calls]  # plain Python has no trace
