"""Checkpoint folders. The format is described in docs/scaling.md."""

import collections
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from jaxel._base.checks import warn
from jaxel._base.fingerprint import digest

from . import migration
from .cell import Cell
from .executors import Run
from .options import Options
from .stored import (
    DESCRIPTION,
    FORMAT,
    MANIFEST,
    Record,
    StoredColumn,
    Subfolder,
    differences,
    read_json,
    records_of,
    write_json,
)
from .task import Chunk
from .verifying import Verdict, verdicts


def choices_in(options: Options, given: dict[str, Any]) -> dict[str, Any]:
    """What jaxel chose, such as an estimator, when it began the checkpoint from the same ``given``.

    A study that grows must choose the same, or it could not use its finished cells.
    """
    folder = options.get("checkpoint")
    if folder is None or not (Path(folder) / MANIFEST).exists():
        return {}
    manifest = _manifest(Path(folder))
    if manifest["choices"].get("given") == given:
        return manifest["choices"]
    return migration.choices(Path(folder), manifest, given)


def _manifest(folder: Path) -> dict[str, Any]:
    stored = read_json(folder / MANIFEST)
    if stored.get("format", FORMAT) not in range(1, FORMAT + 1):
        raise ValueError(f"checkpoint {folder} has format {stored['format']}; upgrade jaxel")
    if not ("format" in stored and isinstance(stored.get("settings"), dict)):
        raise ValueError(
            f"{folder / MANIFEST} is damaged; delete that one file, and the chunks that match "
            "this run will be used again"
        )
    return migration.manifest(stored)


class Checkpoint:
    """The stored outputs of a study's cells, as a context. Without a folder it holds nothing.

    Call `recognise` before anything is loaded.
    """

    def __init__(
        self,
        folder: str | os.PathLike | None,
        settings: dict[str, Any],
        choices: dict[str, Any],
        cells: Sequence[Cell],
    ) -> None:
        self._folder = None if folder is None else Path(folder)
        self._settings = settings
        self._columns: dict[Cell, list[StoredColumn]] = collections.defaultdict(list)
        self._records: dict[Cell, Record] = {}
        self._stored: list[StoredColumn] = []
        self._damaged = 0
        self.has_shared_stops = False  # whether the cells of a group have the same stages
        if self._folder is None:
            return
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"checkpoint {folder} is a file; name a folder")
        content = {"format": FORMAT, "settings": settings, "choices": choices}
        write_json(self._folder / MANIFEST, content)
        manifest = _manifest(self._folder)
        if changed := "; ".join(differences(manifest["settings"], settings)):
            raise self._refusal(f"comes from other settings ({changed}); repeat those settings")
        self.has_shared_stops = manifest["shared stops"]
        self._records = records_of(cells, settings["precision"])
        self._stored = migration.undescribed(self._folder, manifest, self._records)
        for description in self._folder.glob(f"*/{DESCRIPTION}"):
            self._stored += self._in(description)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._folder and isinstance(error, KeyboardInterrupt | OSError | MemoryError):
            is_of_disk = isinstance(error, OSError) and not isinstance(error, ConnectionError)
            first = (
                "see that the folder can be read and written and has space, then "
                if is_of_disk
                else ""
            )
            error.add_note(
                f"Finished chunks are safe in {self._folder}. To resume, {first}run the same "
                "command again."
            )
        elif error is None and self._damaged:
            warn(f"{self._damaged} damaged chunk(s) in {self._folder} were recomputed")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"checkpoint {self._folder} {reason}, or name a new folder")

    def _in(self, description: Path) -> list[StoredColumn]:
        """The columns of one subfolder, whose name is the digest of its description."""
        stored = read_json(description)
        if digest(stored) != description.parent.name:
            self._damaged += 1
            description.replace(description.with_suffix(".damaged"))
            return []
        records = migration.records(stored) if stored["settings"] == self._settings else []
        subfolder = Subfolder(description.parent)
        return [StoredColumn(subfolder, i, record) for i, record in enumerate(records)]

    def recognise(self, run: Run) -> None:
        """Find the stored columns of each cell, and refuse a cell whose function has changed.

        A column that rests on other critical values is passed over, so its cell is run again.
        """
        records = self._records
        by_kind = collections.defaultdict(list)
        for cell, record in records.items():
            by_kind[record.kind].append(cell)
        doubtful: list[_Doubt] = []
        for column in self._stored:
            stored = column.record
            alike = by_kind[stored.kind]
            current = [cell for cell in alike if records[cell].has_inputs_of(stored)]
            proved = [cell for cell in current if records[cell].is_proved_by(stored)]
            for cell in proved:
                self._columns[cell].append(column)
            if not proved and (current or not alike):
                cells = [cell for cell in current if records[cell].may_be(stored)]
                cells.sort(key=lambda cell: records[cell].occurrence != stored.occurrence)
                doubtful.append(_Doubt(column, cells))
        unclaimed = {doubt.column.record.name: doubt for doubt in self._verify(doubtful, run)}
        for cell, record in records.items():
            if record.name in unclaimed and not self._columns[cell]:
                raise self._refusal_of(record, unclaimed[record.name])

    def _verify(self, doubtful: list["_Doubt"], run: Run) -> list["_Doubt"]:
        """Give each column to the first of its cells that reproduces it, and return the others."""
        unclaimed = [doubt for doubt in doubtful if not doubt.cells]
        while doubtful := [doubt for doubt in doubtful if doubt.cells]:
            pairs = [(doubt.cells.pop(0), doubt.column) for doubt in doubtful]
            found = verdicts(pairs, run, self._settings["seed"])
            for doubt, (cell, column), verdict in zip(doubtful, pairs, found, strict=True):
                if list(self._records[cell].python) != list(column.record.python):
                    # An edit may show only in replications that were not computed again.
                    verdict = max(verdict, Verdict.UNDECIDED)
                is_in_place = self._records[cell].occurrence == column.record.occurrence
                is_open = verdict is Verdict.UNDECIDED and is_in_place
                if verdict is Verdict.SAME or (is_open and run.assumes_unchanged):
                    self._columns[cell].append(column)
                    doubt.cells.clear()
                    continue
                doubt.may_be_vouched_for |= is_open
                if not doubt.cells:
                    unclaimed.append(doubt)
        return unclaimed

    def _refusal_of(self, record: Record, doubt: "_Doubt") -> ValueError:
        names = ("method", "statistic", "output", "process")
        label = ", ".join(str(record.identity[x]) for x in names if x in record.identity)
        if doubt.may_be_vouched_for:
            return self._refusal(
                f"cannot be shown to come from your functions as they are now, for {label}: "
                "they are plain Python that was edited or does not repeat its results, or another "
                "version of jaxel or JAX made it, and computing some replications again did not "
                "settle it. Pass assume_unchanged=True if you are sure that they are the same"
            )
        changed = "; ".join(differences(doubt.column.record.identity, record.identity))
        return self._refusal(
            "was made by other code: a function of yours, or a number that it uses, has "
            f"changed for {label} ({changed or 'its steps or numbers'}). Undo the change"
        )

    def origin(self, cell: Cell) -> Path | None:
        """The subfolder in which the cell began, which holds its first replication."""
        subfolders = (column.subfolder.path for column in self._columns[cell])
        return min((path for path in subfolders if any(path.glob("0-*"))), default=None)

    def save(self, cells: Sequence[Cell], chunk: Chunk) -> None:
        """The chunk has a column for each of the cells."""
        if self._folder is not None:
            records = [self._records[cell]._asdict() for cell in cells]
            description = {"format": FORMAT, "settings": self._settings, "cells": records}
            subfolder = self._folder / digest(description)
            write_json(subfolder / DESCRIPTION, description)
            Subfolder(subfolder).write(chunk)

    def load(
        self, cells: Sequence[Cell], start: int, stop: int
    ) -> Iterator[tuple[Chunk, list[tuple[Cell, int]]]]:
        """Yield the intact chunks that overlap a range, and the column of each cell in them."""
        places = collections.defaultdict(list)
        for cell in cells:
            for column in self._columns[cell]:
                places[column.subfolder].append((cell, column.place))
        for subfolder in sorted(places, key=lambda subfolder: subfolder.path):
            for chunk in subfolder.chunks(start, stop):
                if chunk is None:
                    self._damaged += 1
                else:
                    yield chunk, places[subfolder]


@dataclass
class _Doubt:
    """A stored column that no digest proves, and the cells that it may still belong to."""

    column: StoredColumn
    cells: list[Cell]
    may_be_vouched_for: bool = False
