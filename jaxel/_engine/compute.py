"""Compute one chunk on this machine's devices."""

import contextlib
import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from .._numerics import has_float64, host_device
from .batches import Batching, Terms, cast, launch
from .compiling import run_compiled
from .devices import Placement, choose_batching, describe
from .tallies import Counts
from .task import Chunk, Outputs, Task, key_data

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
        devices, wide, precision = (
            self.placement.devices,
            self.placement.wide,
            self.placement.precision,
        )
        batching = choose_batching(devices, wide, task, total)
        few, quick = (
            batching._replace(lanes=max(batching.lanes // 8, 1)),
            Terms(precision, precision, False),
        )
        attempts = [*[(quick, batching, WIDE_BUDGET)] * wide, (quick, few, FULL_BUDGET)]
        double, last = Terms("float64", precision, True), []
        if wide and has_float64(devices[0]):
            last = [(double, few._replace(lanes=max(few.lanes // 8, 1)), FULL_BUDGET)]
        elif has_float64(host := host_device()):
            last = [(double, choose_batching((host,), False, task, total), FULL_BUDGET)]
        if precision == "float32":
            attempts.append((Terms(precision, precision, True, not last), few, FULL_BUDGET))
        return attempts + last

    def compute(self, task: Task, start: int, stop: int, total: int) -> Chunk:
        """``total`` is the number of replications in all of the task's chunks."""
        outputs: Outputs = {}
        counts = task.tally and Counts(task.tally, task.columns or 1)
        left, attempts = np.arange(start, stop, dtype=np.uint32), self.attempts(task, total)
        for attempt in attempts:
            last, unsettled = attempt is attempts[-1], [left[:0]]
            for indices, count, found, settled in self._launches(task, left, *attempt):
                batch = indices.ravel()[:count]
                if counts:
                    wanted = np.ones(indices.shape, bool) if last else settled
                    counts.add(found, indices, wanted, count, attempt[1].devices[0])
                else:
                    _keep(outputs, found, batch - start, stop - start, task.columns)
                unsettled.append(batch[~np.asarray(settled).ravel()[:count]])
            left = np.concatenate(unsettled)
        outputs = {"tally": counts.fetch()[None]} if counts else outputs
        return Chunk(start, stop, outputs, describe(self.placement.devices))

    def _launches(
        self, task: Task, left: np.ndarray, terms: Terms, wanted: Batching, budget: int
    ) -> Iterator[tuple[np.ndarray, int, Any, Any]]:
        if len(left):
            common = (key_data(task.seed), np.int32(budget), cast(task.parameters, terms.dtype))
        while len(left):
            if self.stopped:
                raise InterruptedError("the run was stopped")
            batching = self._batchings.get((task.kernel, wanted), wanted)
            batch = left[: batching.capacity]
            indices = np.resize(batch, (batching.rounds, batching.capacity // batching.rounds))
            rounds = np.int32(-(-len(batch) // indices.shape[1]))
            try:
                with _filling if batching.lanes > 1 else contextlib.nullcontext():
                    found, settled = self._launch(task, terms, batching, (indices, rounds, *common))
            except jax.errors.JaxRuntimeError as error:
                if not _OUT_OF_MEMORY.search(str(error)):
                    raise
                self._batchings[task.kernel, wanted] = _halved(batching)
                continue
            yield indices, len(batch), found, settled
            left = left[len(batch) :]

    def _launch(self, task: Task, terms: Terms, batching: Batching, arguments: tuple) -> Any:
        statics, device = (task.kernel, terms, batching), batching.devices[0]
        found = run_compiled(launch, statics, arguments, device, terms.dtype, fetch=False)
        return jax.block_until_ready(found)  # so that any error surfaces here


def _keep(outputs: Outputs, found: Any, rows: np.ndarray, count: int, columns: int | None) -> None:
    for name, padded in found.items():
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
