"""A run: the tasks of one study, under one set of options."""

import os
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self, TypedDict

import numpy as np

from .._checks import JaxelWarning, fits_memory
from .checkpoint import Checkpoint
from .devices import Placement, choose_batching
from .executors import Cluster, Threads
from .progress import Progress
from .task import Chunk, Outputs, Task

_CHUNK_WORK = 4e7  # long enough that saving a chunk costs little beside computing it


class Options(TypedDict, total=False):
    """How a study runs; docs/scaling.md describes each."""

    checkpoint: str | os.PathLike | None
    client: Any
    precision: str | None
    batching: str
    device: str
    progress: bool | None


def checked_options(options: Options) -> Options:
    if unknown := set(options) - set(Options.__annotations__):
        known = ", ".join(Options.__annotations__)
        raise TypeError(f"unexpected argument {min(unknown)!r}; the run options are {known}")
    Placement.of(options)
    return options


def within(options: Options, part: str) -> Options:
    """The options for one of several runs, which checkpoints into a subfolder of its own."""
    folder = options.get("checkpoint")
    return options if folder is None else {**options, "checkpoint": Path(folder) / part}


class Run:
    """A context in which tasks run. ``settings`` is JSON that fixes what the study computes."""

    def __init__(self, settings: dict[str, Any], options: Options) -> None:
        self._placement = Placement.of(checked_options(options))
        self.precision = self._placement.precision
        self._devices: set[str] = set()
        self._checkpoint = None
        if (folder := options.get("checkpoint")) is not None:
            self._checkpoint = Checkpoint(Path(folder), {**settings, "precision": self.precision})
        self._executor: Threads | Cluster
        if options.get("client") is None:
            self._executor = Threads(self._placement)
        else:
            self._executor = Cluster(options["client"], self._placement)
        self._progress = Progress(settings["study"], options.get("progress"))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._progress.close()
        self._executor.close()
        if self._checkpoint is None:
            return
        if isinstance(error, KeyboardInterrupt | OSError):
            first = (
                "free some space or mend the folder, then " if isinstance(error, OSError) else ""
            )
            error.add_note(
                f"Finished chunks are safe in {self._checkpoint.folder}. To resume, {first}run the "
                "same command again."
            )
        elif error is None and (count := self._checkpoint.damaged):
            message = f"{count} damaged chunk(s) in {self._checkpoint.folder} were recomputed"
            warnings.warn(message, JaxelWarning, stacklevel=3)

    @property
    def record(self) -> dict[str, str]:
        """The precision and the devices that the results so far come from."""
        return {"precision": self.precision, "device": ", ".join(sorted(self._devices))}

    def expect(self, replications: int) -> None:
        """Announce coming work to the progress bar."""
        self._progress.expect(replications)

    def replicate(self, task: Task, stop: int, start: int = 0) -> Outputs:
        """Return the outputs of replications start, ..., stop - 1."""
        fits_memory("one replication", 8.0 * task.kernel.footprint, "use a smaller n, grid or k")
        outputs: Outputs = {}
        filled, lock = np.zeros((len(task.shelves), stop - start), bool), threading.Lock()

        def place(chunk: Chunk, shelves: int | slice, columns: Any) -> None:
            low, high = max(chunk.start, start), min(chunk.stop, stop)
            rows = slice(low - start, high - start)
            with lock:
                for name, values in chunk.outputs.items():
                    if name not in outputs:
                        shape = values.shape[1:]
                        shape = shape if columns is ... else (task.columns, *shape[1:])
                        outputs[name] = np.empty((stop - start, *shape), values.dtype)
                    outputs[name][rows, columns] = values[low - chunk.start : high - chunk.start]
                before = filled[:, rows].all(axis=0).sum()
                filled[shelves, rows] = True
                self._progress.advance(int(filled[:, rows].all(axis=0).sum() - before))
                self._devices.add(chunk.device)

        def receive(chunk: Chunk) -> None:
            if self._checkpoint is not None:
                for shelf in task.shelves:
                    self._checkpoint.save(shelf, chunk)
            place(chunk, slice(None), ...)

        if self._checkpoint is not None:
            for i, shelf in enumerate(task.shelves):
                for chunk in self._checkpoint.load(shelf, start, stop):
                    place(chunk, i, shelf.columns)
        ranges = list(_gaps(filled.all(axis=0), start, self._chunk_size(task, stop - start)))
        self._executor.run(task, ranges, receive)
        return outputs

    def _chunk_size(self, task: Task, total: int) -> int:
        # Whole rounds of equal chunks, so that no slot idles at the end.
        slots = self._executor.slots
        size = -(-total // (slots * max(round(total * task.work / (slots * _CHUNK_WORK)), 1)))
        if self._placement.wide:
            batching = choose_batching(self._placement.devices, True, task.kernel.footprint)
            return max(size, 4 * batching.capacity)
        return size


def _gaps(filled: Any, offset: int, size: int) -> Iterator[tuple[int, int]]:
    edges = offset + np.flatnonzero(np.diff(filled, prepend=True, append=True))
    for low, high in edges.reshape(-1, 2).tolist():
        for start in range(low, high, size):
            yield start, min(start + size, high)
