"""Where no digest shows which code made some stored draws, compute a few of them again."""

import collections
import dataclasses
import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .cell import Cell, Setup, grouped, joined, task_of
from .executors import Run
from .stored import StoredColumn, Subfolder, this_version
from .task import Chunk, Outputs

_FEWEST, _MOST = 64, 2**14  # of the first replications, that are computed again
_MOST_EXTREMES = 32
_MOST_READ = 2**22  # stored numbers
# By the bytes of an output: its rounding on another machine, as a share of its spread. What a
# method stores in float32 includes the ends of intervals, which are found to three digits.
_ROUNDING = {8: 1e-4, 4: 3e-3}
_BEYOND_NOISE = 5  # standard errors


class Verdict(enum.IntEnum):
    """Whether a cell's code made a stored column. The evidence against it rises."""

    SAME = enum.auto()
    UNDECIDED = enum.auto()
    CHANGED = enum.auto()


class _StoredDraws(NamedTuple):
    """The first draws of some columns of a subfolder."""

    indices: np.ndarray  # of their replications
    outputs: Outputs
    total: int  # the replications in the whole subfolder


def verdicts(pairs: Sequence[tuple[Cell, StoredColumn]], run: Run, seed: int) -> list[Verdict]:
    """For each pair. Cells that were stored together are computed together."""
    by_subfolder: dict[Subfolder, dict[Cell, list[int]]] = collections.defaultdict(dict)
    for cell, column in pairs:
        by_subfolder[column.subfolder].setdefault(cell, []).append(column.place)
    version = this_version()
    upgraded = {column.subfolder for _, column in pairs if column.record.version != version}
    found = {}
    for subfolder, by_cell in by_subfolder.items():
        for group in grouped(list(by_cell)):
            cells = [cell for cell in group for _ in by_cell[cell]]
            places = [place for cell in group for place in by_cell[cell]]
            comparison = _Comparison(cells, run, seed)
            results = comparison.verdicts(_first_stored(subfolder, places), subfolder in upgraded)
            for cell, place, verdict in zip(cells, places, results, strict=True):
                found[cell, subfolder, place] = verdict
    return [found[cell, column.subfolder, column.place] for cell, column in pairs]


def _first_stored(subfolder: Subfolder, places: list[int]) -> _StoredDraws | Chunk | None:
    """Draws if the subfolder has any, and otherwise its first tally."""
    total = subfolder.replications
    tally = None
    kept: list[Chunk] = []
    size = 0
    for whole in filter(None, subfolder.chunks(0, total)):
        names = [name for name in whole.outputs if name not in subfolder.unrecorded]
        chunk = whole._replace(outputs={name: whole.outputs[name][:, places] for name in names})
        if "tally" in chunk.outputs:
            tally = tally or chunk
            continue
        kept.append(chunk)
        size += sum(values.size for values in chunk.outputs.values())
        if size > _MOST_READ:
            break
    if not kept:
        return tally
    # Two runs that shared the folder may have stored a replication twice.
    indices = np.concatenate([np.arange(chunk.start, chunk.stop) for chunk in kept])
    indices, rows = np.unique(indices, return_index=True)
    outputs = {name: x[rows] for name, x in joined([chunk.outputs for chunk in kept]).items()}
    return _StoredDraws(indices, outputs, total if size > _MOST_READ else len(indices))


class _Comparison(NamedTuple):
    """Cells of one setup, each of which is compared with one stored column."""

    cells: list[Cell]
    run: Run
    seed: int

    def verdicts(self, stored: _StoredDraws | Chunk | None, is_upgraded: bool) -> list[Verdict]:
        if stored is None:  # there is nothing that could be used
            return [Verdict.SAME] * len(self.cells)

        def compared(setup: Setup) -> list[Verdict]:
            if isinstance(stored, Chunk):
                return self._by_tally(setup, stored)
            return self._by_draws(setup, stored)

        setup = self.cells[0].setup
        found = compared(setup)
        if max(found) > Verdict.SAME and is_upgraded:
            others = map(compared, setup.earlier_forms())
            return next((other for other in others if max(other) == Verdict.SAME), found)
        return found

    def _by_tally(self, setup: Setup, stored: Chunk) -> list[Verdict]:
        """A histogram that differs proves nothing, as rounding can move a draw to another bin."""
        new = self._computed(setup, np.arange(stored.start, stored.stop), is_tallied=True)["tally"]
        pairs = zip(new.sum(axis=0), stored.outputs["tally"][0], strict=True)
        return [Verdict.SAME if np.array_equal(*pair) else Verdict.UNDECIDED for pair in pairs]

    def _by_draws(self, setup: Setup, stored: _StoredDraws) -> list[Verdict]:
        columns = [_column(stored.outputs, i) for i in range(len(self.cells))]

        def compared(rows: np.ndarray) -> list[Verdict]:
            new = self._computed(setup, stored.indices[rows])
            return [_verdict(old, rows, _column(new, i)) for i, old in enumerate(columns)]

        first = np.arange(min(_FEWEST, len(stored.indices)))
        if Verdict.CHANGED in (found := compared(first)):  # most edits show at once
            return found
        needed = [_needed(column, stored.total) for column in columns]
        count = min(max(needed), max(_MOST, 4 * math.isqrt(stored.total)), len(stored.indices))
        rest = np.setdiff1d(np.union1d(np.arange(count), _extremes(stored.outputs)), first)
        if len(rest):
            found = list(map(max, found, compared(rest)))
        return [
            verdict if least <= count else max(verdict, Verdict.UNDECIDED)
            for verdict, least in zip(found, needed, strict=True)
        ]

    def _computed(self, setup: Setup, indices: np.ndarray, is_tallied: bool = False) -> Outputs:
        cells = [dataclasses.replace(cell, setup=setup) for cell in self.cells]
        task = task_of(cells, len(indices), self.seed)
        task = dataclasses.replace(
            task,
            tally=task.tally if is_tallied else None,
            lanes=min(task.lanes, 1),  # or a slow function would be called for a batch's padding
        )
        stretches = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
        chunks: list[Chunk] = []
        self.run.compute(task, [(int(x[0]), int(x[-1]) + 1) for x in stretches], chunks.append)
        return joined([chunk.outputs for chunk in sorted(chunks, key=lambda chunk: chunk.start)])


def _column(outputs: Outputs, place: int) -> Outputs:
    """Each output with a row for each replication, and its numbers side by side."""
    return {name: x[:, place].reshape(len(x), -1) for name, x in outputs.items()}


def _extremes(outputs: Outputs) -> np.ndarray:
    """The rows of the least, the greatest and a failed draw, where an edit to a tail would show."""
    rows: list[int] = []
    for values in (x.reshape(len(x), -1).astype(float) for x in outputs.values()):
        known = np.where(np.isnan(values), 0, values)
        rows += np.column_stack([known.argmin(0), known.argmax(0), np.isnan(values).argmax(0)]).flat
    return np.array(list(dict.fromkeys(rows))[:_MOST_EXTREMES])


def _needed(column: Outputs, total: int) -> int:
    """The replications in which a change of a standard error would show about three times.

    That is 3 √total if the draws all differ, and more if nearly all are the same, as for an event.
    """
    counts = [np.unique(x, return_counts=True)[1] for values in column.values() for x in values.T]
    unusual = max(1 - one.max() / one.sum() for one in counts)
    return min(math.ceil(3 * math.sqrt(total / unusual)), total) if unusual else total


@np.errstate(invalid="ignore", over="ignore")
def _verdict(stored: Outputs, rows: np.ndarray, new: Outputs) -> Verdict:
    """Differences that look like noise leave it open, as only the random numbers may be new."""
    verdict = Verdict.SAME
    for name in stored.keys() & new.keys():
        if stored[name].shape[1:] != new[name].shape[1:]:
            return Verdict.CHANGED
        for old, now in zip(stored[name].T, new[name].T, strict=True):
            if not _agree(old, rows, now):
                is_moved = _has_moved(old[rows].astype(float), now.astype(float))
                verdict = max(verdict, Verdict.CHANGED if is_moved else Verdict.UNDECIDED)
    return verdict


def _agree(stored: np.ndarray, rows: np.ndarray, new: np.ndarray) -> bool:
    """Up to rounding, at any scale and shift."""
    old = stored[rows]
    finite = stored[np.isfinite(stored)]
    if stored.dtype.kind != "f" or not len(finite):
        return np.array_equal(old, new, equal_nan=True)
    low, middle, high = np.quantile(finite, [0.25, 0.5, 0.75])
    slack = _ROUNDING[stored.itemsize] * (high - low + np.abs(old - middle))
    is_close = np.isfinite(old) & (np.abs(new - old) <= slack + 4 * np.abs(np.spacing(old)))
    return bool(np.all(is_close | (new == old) | (np.isnan(new) & np.isnan(old))))


def _has_moved(old: np.ndarray, new: np.ndarray) -> bool:
    """By sign tests on the pairs: of the draws, their distances from the middle, and failures."""
    middle = np.sort(old)[len(old) // 2]
    changes = (
        new - old,
        np.abs(new - middle) - np.abs(old - middle),
        1 * np.isnan(new) - np.isnan(old),
    )
    signs = np.nan_to_num(np.sign(changes))
    return bool(np.any(np.abs(signs.sum(1)) > _BEYOND_NOISE * np.sqrt(np.abs(signs).sum(1))))
