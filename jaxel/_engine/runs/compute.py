"""Compute one chunk on this machine's devices."""

import contextlib
import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxel._core.numerics import PyTree, has_float64, host_device
from jaxel._engine.programs import Call, Stacked, codes_in

from .batches import Batching, Terms, cast, launch, replication
from .devices import Placement, choose_batching, describe
from .tallies import Counts
from .task import Chunk, Kernel, Outputs, Task, key_data

FULL_BUDGET = 400
WIDE_BUDGET = 16  # a wide batch waits for its slowest lane, so stragglers are regrouped

# XLA's own words, then those of cuFFT, cuBLAS and cuSOLVER, which allocate for themselves.
_OUT_OF_MEMORY = re.compile(
    "RESOURCE_EXHAUSTED|out.of.memory|ALLOC_FAILED|failed to allocate|scratch allocator", re.I
)
_filling = threading.Lock()  # a wide batch takes all the memory of its device


@dataclass
class Worker:
    """Runs chunks, and remembers any batch size that memory forced on it."""

    placement: Placement
    stopped: bool = False
    _batchings: dict[Any, Batching] = field(default_factory=dict)

    def attempts(self, task: Task, total: int) -> list[tuple[Terms, Batching, int]]:
        """Each takes the replications that the one before left unsettled."""
        devices = self.placement.devices
        wide = self.placement.wide
        precision = self.placement.precision
        batching = choose_batching(devices, wide, task.load, total)
        few = batching._replace(lanes=max(batching.lanes // 8, 1))
        quick = Terms(precision, False)
        attempts = [*[(quick, batching, WIDE_BUDGET)] * wide, (quick, few, FULL_BUDGET)]
        double = Terms("float64", True)
        last = []
        if wide and has_float64(devices[0]):
            last = [(double, few._replace(lanes=max(few.lanes // 8, 1)), FULL_BUDGET)]
        elif has_float64(host := host_device()):
            last = [(double, choose_batching((host,), False, task.load, total), FULL_BUDGET)]
        if precision == "float32":
            attempts.append((Terms(precision, True, not last), few, FULL_BUDGET))
        return attempts + last

    def compute(self, task: Task, start: int, stop: int, total: int) -> Chunk:
        """``total`` is the number of replications in all of the task's chunks."""
        outputs: Outputs = {}
        counts = task.tally and Counts(task.tally, task.columns or 1)
        left = np.arange(start, stop, dtype=np.uint32)
        attempts = self.attempts(task, total)
        for attempt in attempts:
            last = attempt is attempts[-1]
            unsettled = [left[:0]]
            for indices, count, results, settled in self._launches(task, left, *attempt):
                batch = indices.ravel()[:count]
                if counts:
                    wanted = np.ones(indices.shape, bool) if last else settled
                    counts.add(results, indices, wanted, count, attempt[1].devices[0])
                else:
                    _keep(outputs, results, batch - start, stop - start, task.columns)
                unsettled.append(batch[~np.asarray(settled).ravel()[:count]])
            left = np.concatenate(unsettled)
        outputs = {"tally": counts.fetch()[None]} if counts else outputs
        return Chunk(start, stop, outputs, describe(self.placement.devices))

    def _launches(
        self, task: Task, left: np.ndarray, terms: Terms, wanted: Batching, budget: int
    ) -> Iterator[tuple[np.ndarray, int, Any, Any]]:
        while len(left):
            if self.stopped:
                raise InterruptedError("the run was stopped")
            batching = self._batchings.get((task.load, wanted), wanted)
            batch = left[: batching.capacity]
            indices = np.resize(batch, (batching.rounds, batching.capacity // batching.rounds))
            try:
                with _filling if self.placement.wide else contextlib.nullcontext():
                    results, settled = self._launch(
                        task, terms, batching, indices, len(batch), budget
                    )
            except jax.errors.JaxRuntimeError as error:
                if not _OUT_OF_MEMORY.search(str(error)):
                    raise
                self._batchings[task.load, wanted] = _halved(batching)
                continue
            yield indices, len(batch), results, settled
            left = left[len(batch) :]

    def _launch(
        self,
        task: Task,
        terms: Terms,
        batching: Batching,
        indices: np.ndarray,
        count: int,
        budget: int,
    ) -> tuple[Any, Any]:
        """Run the first ``count`` of the indices."""
        rounds = np.int32(-(-count // indices.shape[1]))

        def common(parameters: PyTree, dtype: str) -> tuple[Any, ...]:
            return key_data(task.seed), np.int32(budget), cast(parameters, dtype)

        def compiled(
            kernel: Kernel, parameters: PyTree, terms: Terms, samples: PyTree = None
        ) -> Any:
            statics = kernel, terms, batching
            arguments = indices, samples, rounds, *common(parameters, terms.dtype)
            call = Call(launch, statics, arguments, batching.devices[0], terms.dtype, fetch=False)
            return jax.block_until_ready(call.compiled())  # so that any error surfaces here

        samples = None
        if task.source:
            # A user's process draws other numbers in float64, so one that is redone must not.
            dtype = self.placement.precision if codes_in(task.source.kernel) else terms.dtype
            samples = compiled(task.source.kernel, task.source.parameters, Terms(dtype, False))[0][
                "sample"
            ]
        if not task.interpreted:
            return compiled(task.kernel, task.parameters, terms, samples)
        samples = None if samples is None else np.concatenate(np.asarray(samples))[:count]
        arguments = (
            Stacked(indices.ravel()[:count]),
            Stacked(samples),
            *common(task.parameters, terms.dtype),
        )
        outputs = Call(replication, (task.kernel, terms), arguments).interpreted()
        return jax.tree.map(lambda values: values[:, None], outputs)


def _keep(
    outputs: Outputs, batch: PyTree, rows: np.ndarray, count: int, columns: int | None
) -> None:
    for name, padded in batch.items():
        values = np.asarray(padded).reshape(-1, *padded.shape[2:])[: len(rows)]
        values = values if values.ndim == 1 else values[:, :columns]
        if name not in outputs:
            outputs[name] = np.empty((count, *values.shape[1:]), values.dtype)
        outputs[name][rows] = values


def _halved(batching: Batching) -> Batching:
    if batching.lanes > 1:
        return batching._replace(lanes=batching.lanes // 2)
    if batching.rounds > 1:
        return batching._replace(rounds=batching.rounds // 2)
    raise MemoryError("one replication does not fit in the device's memory; use a smaller n or k")
