"""`run_study`: group the cells, and run each group in stages until its cells are accurate."""

import collections
import contextlib
import dataclasses
import functools
import threading
from collections.abc import Sequence
from typing import Any

from jaxel._engine.programs import Progress, split
from jaxel._engine.runs import Chunk, Options, Run, Task

from .cell import Cell, Provenance, grouped, members_of
from .checkpoint import Checkpoint
from .collecting import Collector
from .schedule import Schedule

MOST_KEPT = 2**18  # replications; the outputs of fewer take less room than their histograms
_MOST_AT_ONCE = 2**22  # outputs that a summary is given in one step, if there is no tally


def run_study(
    settings: dict[str, Any],
    cells: Sequence[Cell],
    schedule: Schedule,
    options: Options,
    choices: dict[str, Any] | None = None,
) -> list[Any]:
    """Return the result of each cell's summary.

    ``settings`` is JSON that holds for all cells, with the name of the "study". A checkpoint with
    other settings is refused. ``choices`` are recorded in a new checkpoint; see `choices_in`.
    """
    with contextlib.ExitStack() as stack:
        run = stack.enter_context(contextlib.closing(Run(options)))
        settings = {**settings, "seed": schedule.seed, "precision": run.precision}
        folder = options.get("checkpoint")
        checkpoint = stack.enter_context(Checkpoint(folder, settings, choices or {}, cells))
        progress = Progress(settings["study"], options.get("progress"))
        stack.callback(progress.close)
        # A group's stages depend on its cells, so stored cells stay in the groups they began in.
        is_staged = schedule.first_stop < schedule.replications
        groups = grouped(cells, [checkpoint.origin(cell) for cell in cells if is_staged])
        results = _RunningStudy(run, checkpoint, progress, schedule).results(groups)
    return [results[cell] for cell in cells]


@dataclasses.dataclass
class _RunningStudy:
    """A study while it runs."""

    run: Run
    checkpoint: Checkpoint
    progress: Progress
    schedule: Schedule

    def results(self, groups: list[list[Cell]]) -> dict[Cell, Any]:
        self.progress.expect(sum(map(len, groups)) * self.schedule.first_stop)
        tasks = [self._task(group, self.schedule.first_stop) for group in groups]
        waiting = collections.Counter(split(task.simulator, []) for task in tasks)
        results: dict[Cell, Any] = {}
        for group, task in zip(groups, tasks, strict=True):
            code = split(task.simulator, [])
            results |= self._finish(group, task, waiting[code] * self.schedule.replications)
            waiting[code] -= 1
        return results

    def _task(self, cells: list[Cell], replications: int) -> Task:
        setup = cells[0].setup
        starts = {id(member): i * setup.width for i, member in enumerate(members_of(cells))}
        columns = [starts[id(cell.member)] + cell.place for cell in cells]
        task = setup.task(cells, replications)
        tally = task.tally if task.always_tallied or replications > MOST_KEPT else None
        return dataclasses.replace(task, tally=tally, seed=self.schedule.seed, columns=columns)

    def _finish(self, cells: list[Cell], task: Task, foreseen: int) -> dict[Cell, Any]:
        """The loop of every study. ``foreseen`` is the most that its simulator may be asked for."""
        cap, seed, rtol, _ = self.schedule
        results = {}
        bundle = cells[0].setup.bundle
        devices: set[str] = set()
        done = 0
        stop = self.schedule.first_stop
        while True:
            step = stop if task.tally else max(_MOST_AT_ONCE // len(cells), 1)
            indices = -(-stop // bundle)
            for start in range(done // bundle, indices, step):
                end = min(start + step, indices)
                for cell, collector in self._collect(cells, task, start, end, foreseen).items():
                    cell.summary.add(collector.outputs(), task.tally)
                    devices |= collector.devices
            done = indices * bundle
            needed = {
                cell: cell.summary.needed(done, rtol) if rtol and done < cap else done
                for cell in cells
            }
            for cell in (cell for cell in cells if needed[cell] <= done):
                where = self.run.precision, ", ".join(sorted(devices))
                run = Provenance(done, seed, *where, rtol, self.checkpoint.notes(cell))
                results[cell] = cell.summary.result(run)
                cell.summary.outputs = {}  # so that a large table never holds all its draws
            cells = [cell for cell in cells if cell not in results]
            if not cells:
                return results
            stop = min(cap, *(needed[cell] for cell in cells))
            task = self._task(cells, stop)
            self.progress.expect(len(cells) * (stop - done))

    def _collect(
        self, cells: list[Cell], task: Task, start: int, stop: int, foreseen: int
    ) -> dict[Cell, Collector]:
        """Read what the checkpoint has of these replications, and compute the rest."""
        collectors = {cell: Collector(start, stop, task.tally) for cell in cells}
        for chunk, columns in self.checkpoint.load(cells, start, stop):
            for cell, column in columns:
                collectors[cell].take(chunk, column)
        lock = threading.Lock()
        bundle = cells[0].setup.bundle

        def receive(lacking: list[Cell], chunk: Chunk) -> None:
            self.checkpoint.save(lacking, chunk)
            with lock:
                for column, cell in enumerate(lacking):
                    collectors[cell].take(chunk, column)
                self.progress.advance(bundle * len(lacking) * (chunk.stop - chunk.start))

        by_gaps = collections.defaultdict(list)
        for cell in cells:
            by_gaps[tuple(collectors[cell].missing)].append(cell)
        for gaps, lacking in by_gaps.items():
            stored = stop - start - sum(high - low for low, high in gaps)
            self.progress.advance(bundle * len(lacking) * stored)
            if gaps:
                own = task if lacking == cells else self._task(lacking, stop)
                own = dataclasses.replace(own, tally=task.tally)
                self.run.compute(own, gaps, functools.partial(receive, lacking), foreseen - stop)
        return collectors
