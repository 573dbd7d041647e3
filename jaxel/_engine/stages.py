"""`run_study`: group the cells, and run each group in stages until its cells are accurate."""

import collections
import contextlib
import dataclasses
import functools
import threading
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxel._base.checks import warn
from jaxel._compile import Progress, progress_of, split

from .cell import Cell, Provenance, grouped, joined, tally_of, task_of
from .checkpoint import Checkpoint
from .executors import MOST_AHEAD, Run
from .numpy_functions import Incident, merged
from .options import Options, Schedule
from .task import Chunk, Outputs, Source, Tally, Task

MOST_KEPT = 2**18  # replications; the outputs of fewer take less room than their histograms
_SAMPLE_COST = 2  # the samples that a group shares take about as long as this many of its cells
_PILOT_COST = 10  # of a replication, beside one of the run that follows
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
        checkpoint.recognise(run)
        progress = stack.enter_context(progress_of(settings["study"], options.get("progress")))
        # A group's stages depend on its cells, so stored cells stay in the groups they began in.
        is_staged = schedule.first_stop < schedule.replications
        groups = grouped(cells, [checkpoint.origin(cell) for cell in cells if is_staged])
        results = _RunningStudy(run, checkpoint, progress, schedule).results(groups)
    _report(merged(incident for cell in cells for incident in cell.summary.incidents))
    return [results[cell] for cell in cells]


def _report(incidents: list[Incident]) -> None:
    """One warning for each kind of exception or warning that a user's Python function gave."""
    by_kind = collections.defaultdict(list)
    for incident in incidents:
        by_kind[incident.function, incident.kind, incident.is_failure].append(incident)
    for alike in by_kind.values():
        first = alike[0]
        count = sum(len(incident.replications) for incident in alike)
        event = "failed with" if first.is_failure else "gave the warning"
        warn(
            f"{first.function} {event} {first.kind} in {count:,} replication(s), first in "
            f"replication {first.replications[0]} of {first.design}: {first.message}"
        )


@dataclasses.dataclass
class _RunningStudy:
    """A study while it runs."""

    run: Run
    checkpoint: Checkpoint
    progress: Progress
    schedule: Schedule

    def results(self, groups: list[list[Cell]]) -> dict[Cell, Any]:
        tasks = [self._task(group, self.schedule.first_stop) for group in groups]
        codes = [split(task.simulator, []) for task in tasks]
        waiting = collections.Counter(codes)
        ahead = self._to_compile(groups, tasks, codes)
        following = self.schedule.leads_to * sum(
            _work_of(*pair) for pair in zip(groups, tasks, strict=True)
        )
        self.progress.expect(following / _PILOT_COST, "the run after a pilot")
        for place, (group, task) in enumerate(zip(groups, tasks, strict=True)):
            self._foresee(place, group, task, 0, self.schedule.first_stop)
        results: dict[Cell, Any] = {}
        for place, (group, task, code) in enumerate(zip(groups, tasks, codes, strict=True)):
            while ahead and len({*codes[place : ahead[0] + 1]}) <= MOST_AHEAD:
                later = ahead.popleft()
                self.run.prepare(tasks[later], waiting[codes[later]] * self.schedule.replications)
            results |= self._run_in_stages(
                place, group, task, waiting[code] * self.schedule.replications
            )
            waiting[code] -= 1
        return results

    def _to_compile(
        self, groups: list[list[Cell]], tasks: list[Task], codes: list[Hashable]
    ) -> collections.deque[int]:
        """The first group of each program after the first, unless a checkpoint may hold it."""
        firsts: dict[Hashable, int] = {}
        for place, (group, task, code) in enumerate(zip(groups, tasks, codes, strict=True)):
            if not all(map(self.checkpoint.origin, group)):
                sampler = isinstance(task.source, Source) and split(task.source.simulator, [])
                firsts.setdefault((code, sampler), place)
        return collections.deque(list(firsts.values())[1:])

    def _foresee(self, place: int, cells: list[Cell], task: Task, done: int, stop: int) -> None:
        """Tell the bar what is left of one group, whose next stage ends at ``stop``."""
        cap, rtol = self.schedule.replications, self.schedule.rtol
        needs = [cell.summary.foreseen(rtol) if rtol else cap for cell in cells]
        guesses = [self.schedule.expected if need is None else need for need in needs]
        left = np.clip(np.nan_to_num(guesses, nan=stop), stop, cap) - done
        each = _work_of(cells, task) / (len(cells) + _SAMPLE_COST)
        self.progress.expect(each * (left.sum() + _SAMPLE_COST * left.max()), place)

    def _task(self, cells: list[Cell], replications: int) -> Task:
        task = task_of(cells, replications, self.schedule.seed)
        tally = task.tally if task.always_tallied or replications > MOST_KEPT else None
        expected = -(-(self.schedule.leads_to or self.schedule.expected) // cells[0].setup.bundle)
        return dataclasses.replace(task, tally=tally, expected=expected)

    def _run_in_stages(
        self, place: int, cells: list[Cell], task: Task, most: int
    ) -> dict[Cell, Any]:
        """The loop of every study. Its simulator may be asked for ``most`` replications."""
        cap, seed, rtol = self.schedule.replications, self.schedule.seed, self.schedule.rtol
        results = {}
        bundle = cells[0].setup.bundle
        devices: set[str] = set()
        incidents: dict[Cell, list[Incident]] = {cell: [] for cell in cells}
        done = 0
        stop = self.schedule.first_stop
        needed = dict.fromkeys(cells, stop)
        while True:
            step = stop if task.tally else max(_MOST_AT_ONCE // len(cells), 1)
            indices = -(-stop // bundle)
            for start in range(done // bundle, indices, step):
                end = min(start + step, indices)
                for cell, collector in self._collect(place, cells, task, start, end, most).items():
                    cell.summary.add(collector.outputs(), task.tally)
                    devices |= collector.devices
                    incidents[cell] += collector.incidents
            done = indices * bundle
            # A cell is looked at only when it asked to be, so its result does not depend on others.
            for cell in cells:
                if needed[cell] <= done or self.checkpoint.has_shared_stops:
                    more = cell.summary.needed(done, rtol) if rtol and done < cap else done
                    needed[cell] = min(more, cap)
            for cell in (cell for cell in cells if needed[cell] <= done):
                where = self.run.precision, ", ".join(sorted(devices))
                run = Provenance(done, seed, *where, rtol)
                cell.summary.incidents = merged(incidents[cell])
                results[cell] = cell.summary.result(run)
                cell.summary.outputs = {}  # so that a large table never holds all its draws
            cells = [cell for cell in cells if cell not in results]
            if not cells:
                self.progress.expect(0, place)
                return results
            stop = min(needed[cell] for cell in cells)
            task = self._task(cells, stop)
            self._foresee(place, cells, task, done, stop)

    def _collect(
        self, place: int, cells: list[Cell], task: Task, start: int, stop: int, most: int
    ) -> dict[Cell, "_Collector"]:
        """Read what the checkpoint has of these replications, and compute the rest."""
        collectors = {cell: _Collector(start, stop, task.tally) for cell in cells}
        for chunk, columns in self.checkpoint.load(cells, start, stop):
            for cell, column in columns:
                collectors[cell].take(chunk, column)
        lock = threading.Lock()
        each = task.work / len(cells)  # for one cell and one index

        def receive(lacking: list[Cell], chunk: Chunk) -> None:
            self.checkpoint.save(lacking, chunk)
            with lock:
                for column, cell in enumerate(lacking):
                    collectors[cell].take(chunk, column)
                self.progress.advance(each * len(lacking) * (chunk.stop - chunk.start), place)

        by_gaps = collections.defaultdict(list)
        for cell in cells:
            by_gaps[tuple(collectors[cell].missing)].append(cell)
        for gaps, lacking in by_gaps.items():
            stored = stop - start - sum(high - low for low, high in gaps)
            self.progress.advance(each * len(lacking) * stored, place, was_stored=True)
            if gaps:
                own = task if lacking == cells else self._task(lacking, stop)
                own = dataclasses.replace(own, tally=task.tally)
                self.run.compute(own, gaps, functools.partial(receive, lacking), most - stop)
        return collectors


def _work_of(cells: list[Cell], task: Task) -> float:
    """Of one replication."""
    return task.work / cells[0].setup.bundle


class _Collector:
    """One cell's outputs for a range of replications. ``missing`` is what it still lacks."""

    def __init__(self, start: int, stop: int, tally: Tally | None) -> None:
        self.missing = [(start, stop)]
        self.devices: set[str] = set()
        self.incidents: list[Incident] = []
        self._tally = tally
        self._parts: dict[int, Outputs] = {}  # by their first replication

    def take(self, chunk: Chunk, column: int) -> None:
        """Keep what is still missing of one column of the chunk."""
        overlaps = [(max(low, chunk.start), min(high, chunk.stop)) for low, high in self.missing]
        is_whole = (chunk.start, chunk.stop) in overlaps
        if "tally" in chunk.outputs and not (self._tally and is_whole):
            return  # a tally cannot be split
        for low, high in ((low, high) for low, high in overlaps if low < high):
            rows = slice(low - chunk.start, high - chunk.start)
            part = {name: values[rows, column] for name, values in chunk.outputs.items()}
            if self._tally:
                earlier = self._parts[0]["tally"] if self._parts else 0
                self._parts[0] = {"tally": earlier + tally_of(self._tally, part, low)}
            else:
                self._parts[low] = part
            self.devices.add(chunk.device)
            self.incidents += [incident.between(low, high) for incident in chunk.incidents]
        before = [(low, min(high, chunk.start)) for low, high in self.missing]
        after = [(max(low, chunk.stop), high) for low, high in self.missing]
        self.missing = sorted((low, high) for low, high in before + after if low < high)

    def outputs(self) -> Outputs:
        return joined([self._parts[start] for start in sorted(self._parts)])
