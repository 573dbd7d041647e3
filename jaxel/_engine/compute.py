"""Compute one chunk on this machine's devices."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from .._numerics import host_device
from .batches import Batching, Terms, cast, launch
from .compiling import run_compiled
from .devices import Placement, choose_batching, describe
from .task import Chunk, Outputs, Task, key_data

FULL_BUDGET = 400
WIDE_BUDGET = 16  # a wide batch waits for its slowest lane, so stragglers are regrouped


@dataclass
class Worker:
    """Runs chunks, and remembers any batch size that memory forced on it."""

    placement: Placement
    stopped: bool = False
    _batchings: dict[Any, Batching] = field(default_factory=dict)

    def compute(self, task: Task, start: int, stop: int) -> Chunk:
        placement = self.placement
        devices, wide, precision = placement.devices, placement.wide, placement.precision
        batching = choose_batching(devices, wide, task.kernel.footprint)
        quick = Terms(precision, precision, False)
        host = choose_batching((host_device(),), False, task.kernel.footprint)
        attempts = [
            *([(quick, batching, WIDE_BUDGET)] if wide else []),
            (quick, batching._replace(lanes=max(batching.lanes // 8, 1)), FULL_BUDGET),
            (Terms("float64", precision, True), host, FULL_BUDGET),
        ]
        indices = np.arange(start, stop, dtype=np.uint32)
        outputs, settled = self._attempt(task, indices, *attempts[0])
        for attempt in attempts[1:]:
            if (rows := np.flatnonzero(~settled)).size:
                again, settled[rows] = self._attempt(task, indices[rows], *attempt)
                for name, values in again.items():
                    outputs[name][rows] = values
        return Chunk(start, stop, outputs, describe(devices))

    def _attempt(
        self, task: Task, indices: np.ndarray, terms: Terms, wanted: Batching, budget: int
    ) -> tuple[Outputs, np.ndarray]:
        common = (key_data(task.seed), np.int32(budget), cast(task.parameters, terms.dtype))
        parts, done = [], 0
        while done < len(indices):
            if self.stopped:
                raise InterruptedError("the run was stopped")
            batching = self._batchings.get((task.kernel, wanted), wanted)
            batch = indices[done : done + batching.capacity]
            try:
                parts.append(self._launch(task, terms, batching, batch, common))
                done += len(batch)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                self._batchings[task.kernel, wanted] = _halved(batching)
        return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)

    def _launch(
        self, task: Task, terms: Terms, batching: Batching, batch: np.ndarray, common: tuple
    ) -> tuple[Outputs, np.ndarray]:
        indices = np.resize(batch, (batching.rounds, batching.capacity // batching.rounds))
        rounds = np.int32(-(-len(batch) // indices.shape[1]))
        statics, device = (task.kernel, terms, batching), batching.devices[0]
        result = run_compiled(launch, statics, (indices, rounds, *common), device, terms.dtype)

        def unpadded(output: np.ndarray) -> np.ndarray:
            rows = output.reshape(indices.size, *output.shape[2:])[: len(batch)]
            return rows if rows.ndim == 1 else rows[:, : task.columns].copy()

        return jax.tree.map(unpadded, result)


def _halved(batching: Batching) -> Batching:
    if batching.lanes > 1:
        return batching._replace(lanes=batching.lanes // 2)
    if batching.rounds > 1:
        return batching._replace(rounds=batching.rounds // 2)
    raise MemoryError("one replication does not fit in the device's memory; use a smaller n or k")
