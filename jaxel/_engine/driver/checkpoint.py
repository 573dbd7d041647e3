"""Checkpoint folders. The format is described in docs/scaling.md."""

import collections
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from jaxel._base.checks import warn
from jaxel._base.fingerprint import digest
from jaxel._engine.runs import Chunk, Options

from . import old_formats
from .cell import Cell
from .cell_records import Record, StoredColumn, differences, records_of
from .chunk_files import read_chunks, read_json, write_chunk, write_json

FORMAT = 4
_MANIFEST, _CELLS = "checkpoint.json", "cells.json"
_NOTABLE = 0.02  # a change in a critical value that is beyond the errors of any shipped table


def choices_in(options: Options, given: dict[str, Any]) -> dict[str, Any]:
    """What jaxel chose, such as an estimator, when it began the checkpoint from the same ``given``.

    A study that grows must choose the same, or it could not use its finished cells.
    """
    folder = options.get("checkpoint")
    if folder is None or not (Path(folder) / _MANIFEST).exists():
        return {}
    manifest = _manifest(Path(folder))
    if "old" in manifest:
        return old_formats.choices(Path(folder), manifest["old"], given)
    return manifest["choices"] if manifest["choices"].get("given") == given else {}


def _manifest(folder: Path) -> dict[str, Any]:
    stored = read_json(folder / _MANIFEST)
    if stored.get("format", FORMAT) not in range(1, FORMAT + 1):
        raise ValueError(f"checkpoint {folder} has format {stored['format']}; upgrade jaxel")
    if not ("format" in stored and isinstance(stored.get("settings"), dict)):
        raise ValueError(
            f"{folder / _MANIFEST} is damaged; delete that one file, and the chunks that match "
            "this run will be used again"
        )
    return {"choices": {}} | stored if stored["format"] == FORMAT else old_formats.manifest(stored)


class Checkpoint:
    """The stored outputs of a study's cells, as a context. Without a folder it holds nothing."""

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
        self._notes: dict[Cell, set[str]] = collections.defaultdict(set)
        self._damaged = 0
        if self._folder is None:
            return
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"checkpoint {folder} is a file; name a folder")
        content = {"format": FORMAT, "settings": settings, "choices": choices}
        write_json(self._folder / _MANIFEST, content)
        manifest = _manifest(self._folder)
        if changed := "; ".join(differences(manifest["settings"], settings)):
            raise self._refusal(f"comes from other settings ({changed}); repeat those settings")
        self._records = records_of(cells, settings["precision"])
        stored = [column for path in self._folder.glob(f"*/{_CELLS}") for column in self._in(path)]
        self._recognise([*old_formats.columns(self._folder, manifest, self._records), *stored])
        for cell in cells:
            self._check_inputs(cell)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._folder and isinstance(error, KeyboardInterrupt | OSError | MemoryError):
            is_of_disk = isinstance(error, OSError) and not isinstance(error, ConnectionError)
            first = "free some space or make the folder writable, then " * is_of_disk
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
        records = stored["cells"] if stored["settings"] == self._settings else []
        return [StoredColumn(description.parent, i, Record(**one)) for i, one in enumerate(records)]

    def _recognise(self, columns: list[StoredColumn]) -> None:
        """Find the stored columns of each cell, and refuse a cell whose function has changed."""
        by_identity = collections.defaultdict(list)
        for cell, record in self._records.items():
            by_identity[digest(record.identity)].append(cell)
        unclaimed = {}
        is_doubtful = False
        for column in columns:
            alike = by_identity[digest(column.record.identity)]
            proved = [cell for cell in alike if self._records[cell].is_proved_by(column.record)]
            owners = proved or [cell for cell in alike if self._records[cell].may_be(column.record)]
            for cell in owners:
                self._columns[cell].append(column)
                self._notes[cell].add(column.record.note)
            is_doubtful |= owners != proved
            if not owners:
                unclaimed[column.record.name] = column.record
        for cell, record in self._records.items():
            is_known = any(record.is_proved_by(column.record) for column in self._columns[cell])
            if record.name in unclaimed and not is_known:
                changed = "; ".join(differences(unclaimed[record.name].identity, record.identity))
                names = ("method", "statistic", "output", "process")
                label = ", ".join(str(record.identity[x]) for x in names if x in record.identity)
                raise self._refusal(
                    "was made by other code: a function of yours, or a number that it uses, has "
                    f"changed for {label} ({changed or 'its steps or numbers'}). Undo the change"
                )
        if is_doubtful:
            warn(
                f"checkpoint {self._folder} cannot be shown to come from your functions as they "
                "are now: another version of jaxel or JAX made it, or they call back to Python. It "
                "is used as it stands; if they have changed, name a new folder"
            )

    def _check_inputs(self, cell: Cell) -> None:
        """A cell that another version began keeps the critical values that it began with."""
        record = self._records[cell]
        stored = [column.record for column in self._columns[cell]]
        inputs = next((one.inputs for one in stored if one.version != record.version), cell.inputs)
        if not all(_are_close(one.inputs, inputs, 1e-5) for one in stored):
            raise self._refusal("was made with other critical values; restore their calibration")
        if not _are_close(inputs, cell.inputs, 1e-5):
            note = (
                f"it keeps the critical value {inputs[0][0]:.4g} with which the checkpoint began; "
                f"today's is {cell.inputs[0][0]:.4g}"
            )
            self._notes[cell].add(note)
            if not _are_close(inputs, cell.inputs, _NOTABLE):
                warn(
                    "a row of this study rests on a critical value from an earlier version of "
                    f"jaxel: {note}"
                )
            cell.inputs = inputs
            self._records[cell] = record._replace(inputs=inputs)

    def origin(self, cell: Cell) -> Path | None:
        """The subfolder in which the cell began, which holds its first replication."""
        subfolders = (column.subfolder for column in self._columns[cell])
        return min((path for path in subfolders if any(path.glob("0-*"))), default=None)

    def notes(self, cell: Cell) -> list[str]:
        return sorted(self._notes[cell] - {""})

    def save(self, cells: Sequence[Cell], chunk: Chunk) -> None:
        """The chunk has a column for each of the cells."""
        if self._folder is not None:
            records = [self._records[cell]._asdict() for cell in cells]
            description = {"format": FORMAT, "settings": self._settings, "cells": records}
            subfolder = self._folder / digest(description)
            write_json(subfolder / _CELLS, description)
            write_chunk(subfolder, chunk)

    def load(
        self, cells: Sequence[Cell], start: int, stop: int
    ) -> Iterator[tuple[Chunk, list[tuple[Cell, int]]]]:
        """Yield the intact chunks that overlap a range, and the column of each cell in them."""
        places = collections.defaultdict(list)
        for cell in cells:
            for column in self._columns[cell]:
                places[column.subfolder].append((cell, column.place))
        for subfolder, columns in sorted(places.items()):
            is_todays = (subfolder / _CELLS).exists()
            for chunk in read_chunks(subfolder, start, stop):
                if chunk is None:
                    self._damaged += 1
                else:
                    yield (chunk if is_todays else old_formats.chunk(chunk)), columns


def _are_close(old: Sequence[Sequence[float]], new: Sequence[Sequence[float]], rtol: float) -> bool:
    """Simulated values differ in their last digits from one machine to another."""
    return all(np.allclose(a, b, rtol, 0, equal_nan=True) for a, b in zip(old, new, strict=True))
