"""A run: the tasks of one study, under one set of options."""

import dataclasses
import os
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self, TypedDict

import numpy as np

from jaxel._base.checks import fits_memory, warn
from jaxel._engine.programs import Progress

from .checkpoint import Checkpoint
from .cluster import Cluster
from .devices import Placement
from .executors import Threads
from .gaps import Gaps, chunks_for
from .recognition import identity_of_task
from .tallies import keeps_outputs, tallied
from .task import Chunk, Outputs, Shelf, Task

_CHUNK_WORK = 4e7  # long enough that saving a chunk costs little beside computing it
_BIN_WORK = 500  # the same, for each bin of a tally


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
    Placement.asked(options)
    return options


def within(options: Options, part: str) -> Options:
    """The options for one of several runs, which checkpoints into a subfolder of its own."""
    folder = options.get("checkpoint")
    return options if folder is None else {**options, "checkpoint": Path(folder) / part}


class Run:
    """A context in which tasks run. ``settings`` is JSON that fixes what the study computes."""

    def __init__(
        self, settings: dict[str, Any], options: Options, inputs: Sequence[float] = ()
    ) -> None:
        """``inputs`` are numbers that the results rest on, but that the settings do not fix."""
        local = checked_options(options).get("client") is None
        self._executor = Threads(options) if local else Cluster(options)
        self.precision = self._executor.placement.precision
        self._devices: set[str] = set()
        self.checkpoint = None
        if (folder := options.get("checkpoint")) is not None:
            try:
                settings = {**settings, "precision": self.precision}
                self.checkpoint = Checkpoint(Path(folder), settings, inputs)
            except BaseException:
                self._executor.close()
                raise
        self._progress = Progress(settings["study"], options.get("progress"))

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: object
    ) -> None:
        self._progress.close()
        self._executor.close()
        if self.checkpoint is None:
            return
        if isinstance(error, KeyboardInterrupt | OSError | MemoryError):
            first = (
                "free some space or mend the folder, then " if isinstance(error, OSError) else ""
            )
            error.add_note(
                f"Finished chunks are safe in {self.checkpoint.folder}. To resume, {first}run the "
                "same command again."
            )
        elif error is None and (count := self.checkpoint.damaged):
            message = f"{count} damaged chunk(s) in {self.checkpoint.folder} were recomputed"
            warn(message)

    @property
    def record(self) -> dict[str, str]:
        """The precision and the devices that the results so far come from."""
        return {"precision": self.precision, "device": ", ".join(sorted(self._devices))}

    def expect(self, replications: int) -> None:
        """Announce coming work to the progress bar."""
        self._progress.expect(replications)

    def replicate(self, task: Task, stop: int, start: int = 0, foreseen: int = 0) -> Outputs:
        """Return the outputs of replications start, ..., stop - 1; if many, their "tally".

        ``foreseen`` is where its kernel may stop in the end, over all stages and designs.
        """
        fits_memory("one replication", 8.0 * task.kernel.footprint, "use a smaller n, grid or k")
        task = dataclasses.replace(task, tally=None) if task.keeps and keeps_outputs(stop) else task
        outputs: Outputs = {}
        gaps = [Gaps(start, stop) for _ in task.shelves]
        lock = threading.Lock()
        done = [0] * len(gaps)

        def place(chunk: Chunk, i: int) -> None:
            """Take what is still missing of a chunk of one shelf."""
            if "tally" in chunk.outputs and not (task.tally and gaps[i].hold(*chunk[:2])):
                return  # a tally cannot be split
            for low, high in gaps[i].fill(chunk.start, chunk.stop):
                part = {
                    name: x[low - chunk.start : high - chunk.start]
                    for name, x in chunk.outputs.items()
                }
                if task.tally and "tally" not in part:
                    part = {"tally": tallied(task.tally, part, low)[None]}
                rows = slice(None) if task.tally else slice(low - start, high - start)
                _add(outputs, part, rows, 1 if task.tally else stop - start, task, task.shelves[i])
                before = min(done)
                done[i] = done[i] + high - low
                self._progress.advance(min(done) - before)
                self._devices.add(chunk.device)

        def receive(chunk: Chunk) -> None:
            for i, shelf in enumerate(task.shelves):
                mine = {name: values[:, shelf.columns] for name, values in chunk.outputs.items()}
                if self.checkpoint is not None:
                    self.checkpoint.save(shelf, chunk._replace(outputs=mine))
                with lock:
                    place(chunk._replace(outputs=mine), i)

        if self.checkpoint is not None:
            traced = identity_of_task(task, self.precision)
            for i, shelf in enumerate(task.shelves):
                self.checkpoint.check_code(shelf, traced, task.numbers)
                for chunk in self.checkpoint.load(shelf, start, stop):
                    place(chunk, i)
        if any(one.ranges for one in gaps):
            if self._executor.interprets(task, stop - start, max(foreseen - stop, 0)):
                task = dataclasses.replace(task, interpreted=True)
            ranges = chunks_for(gaps, self._chunk_size(task, stop - start))
            self._executor.run(task, ranges, stop - start, receive)
        return outputs

    def _chunk_size(self, task: Task, total: int) -> int:
        if task.interpreted:  # threads would only wait for each other
            return total
        # Whole rounds of equal chunks, so that no slot idles at the end.
        slots = self._executor.slots
        bins = task.tally.size * (task.columns or 1) if task.tally else 0
        rounds = round(total * task.work / (slots * max(_CHUNK_WORK, _BIN_WORK * bins)))
        return max(
            -(-total // (slots * max(rounds, 1))), self._executor.least_chunk(task.load, total)
        )


def _add(
    outputs: Outputs, part: Outputs, rows: slice, count: int, task: Task, shelf: Shelf
) -> None:
    for name, values in part.items():
        if name not in outputs:
            shape = values.shape[1:] if shelf.columns is ... else (task.columns, *values.shape[2:])
            outputs[name] = np.zeros((count, *shape), values.dtype)
        outputs[name][rows, shelf.columns] += values
