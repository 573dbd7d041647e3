"""What a checkpoint's folder holds: a record of each cell, and chunks of its outputs.

A file is written whole or not at all, and is checked when it is read.
"""

import collections
import contextlib
import io
import json
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxel._base.fingerprint import digest, source_digest
from jaxel._compile import UNKNOWN, write_atomically

from .cell import Cell, Setup
from .compute import identity_of_task
from .numpy_functions import Incident
from .task import Chunk

FORMAT = 5
MANIFEST = "checkpoint.json"
DESCRIPTION = "cells.json"
# The entries of an identity that are digests of numbers, and so change if a user edits a function.
_FINGERPRINTS = ("numbers", "parameters", "question", "fingerprint", "penalty_factor")
_CHUNK_NAME = re.compile(r"(?P<start>\d+)-(?P<stop>\d+)(?P<tally>\.tally)?\.npz")


class Record(NamedTuple):
    """One column of stored outputs."""

    identity: dict[str, Any]  # that of its cell
    occurrence: int  # how many cells of the study had this identity before it
    traced: list[str]  # what the user's functions in it trace to
    version: list[str]  # of JAX and of jaxel
    inputs: Sequence[Sequence[float]]
    python: Sequence[str] = ()  # digests of the user's functions that run as plain Python

    @property
    def name(self) -> str:
        """Shared by the records of one cell, before and after its functions are edited."""
        return digest(_without_fingerprints(self.identity))

    @property
    def kind(self) -> str:
        """Shared by the records that may be of one computation, whichever version made them."""
        return digest({name: x for name, x in self.identity.items() if name != "numbers"})

    def is_proved_by(self, stored: "Record") -> bool:
        """Whether a stored column is known to come from the same settings and functions."""
        is_same_code = self.traced == stored.traced and UNKNOWN not in self.traced
        return self.identity == stored.identity and (is_same_code or not self.traced)

    def may_be(self, stored: "Record") -> bool:
        """Whether one of the same `kind` could be: traces compare only within one version."""
        if self.version != stored.version:
            return bool(self.traced or stored.traced)
        return self.identity == stored.identity and UNKNOWN in (*self.traced, *stored.traced)

    def has_inputs_of(self, stored: "Record") -> bool:
        """Simulated critical values differ in their last digits from one machine to another."""
        pairs = zip(self.inputs, stored.inputs, strict=True)
        return all(
            len(new) == len(old) and np.allclose(new, old, 1e-5, 0, equal_nan=True)
            for new, old in pairs
        )


@dataclass(frozen=True)
class Subfolder:
    """The chunks of some cells that ran together."""

    path: Path
    unrecorded: tuple[str, ...] = ()  # outputs that its chunks hold only as NaN

    def write(self, chunk: Chunk) -> None:
        if "tally" in chunk.outputs:  # most of its bins are empty
            name, save = f"{chunk.start}-{chunk.stop}.tally.npz", np.savez_compressed
        else:
            name, save = f"{chunk.start}-{chunk.stop}.npz", np.savez
        stamp = np.array([self.path.name, name, chunk.device, *chunk.outputs])
        buffer = io.BytesIO()
        arrays: dict[str, Any] = {"stamp": stamp, **chunk.outputs}
        if chunk.incidents:
            listed = [
                x._asdict() | {"replications": x.replications.tolist()} for x in chunk.incidents
            ]
            arrays["incidents"] = np.array(json.dumps(listed).encode())
        save(buffer, allow_pickle=False, **arrays)
        write_atomically(self.path / name, buffer.getvalue())

    def chunks(self, start: int, stop: int) -> Iterator[Chunk | None]:
        """Those that overlap a range; tallies first, as they cannot be split.

        A damaged one is set aside, and gives None.
        """
        for name in sorted(self._names(), key=lambda name: (not name["tally"], int(name["start"]))):
            path = self.path / name.string
            low, high = int(name["start"]), int(name["stop"])
            if low < stop and high > start:
                with contextlib.suppress(FileNotFoundError):  # another run has set it aside
                    chunk = _read_chunk(path, low, high)
                    if chunk is None:
                        path.replace(path.with_suffix(".damaged"))
                    yield chunk

    @property
    def replications(self) -> int:
        """One more than the index of the last replication that it holds."""
        return max((int(name["stop"]) for name in self._names()), default=0)

    def _names(self) -> Iterator[re.Match[str]]:
        return filter(None, (_CHUNK_NAME.fullmatch(path.name) for path in self.path.glob("*.npz")))


def _read_chunk(path: Path, start: int, stop: int) -> Chunk | None:
    content = path.read_bytes()  # an error in reading says nothing about the file, so it is raised
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            if stored.zip.testzip() is not None:  # a CRC for each array
                return None
            subfolder, name, device, *names = (str(word) for word in stored["stamp"])
            outputs = {key: stored[key] for key in names}
            listed = json.loads(stored["incidents"].item()) if "incidents" in stored else []
        incidents = [
            Incident(**x | {"replications": np.array(x["replications"], np.uint32)}) for x in listed
        ]
    except MemoryError:
        raise
    except Exception:  # damage surfaces as almost any error of zipfile or NumPy
        return None
    is_in_place = (subfolder, name) == (path.parent.name, path.name)
    return Chunk(start, stop, outputs, device, incidents) if is_in_place else None


class StoredColumn(NamedTuple):
    """Where a record's outputs are."""

    subfolder: Subfolder
    place: int
    record: Record


def this_version() -> list[str]:
    return [jax.__version__, source_digest()]


def records_of(cells: Sequence[Cell], precision: str) -> dict[Cell, Record]:
    version = this_version()
    seen: collections.Counter[str] = collections.Counter()
    codes: dict[tuple[Setup, int], tuple[list[str], list[str]]] = {}
    records = {}
    for cell in cells:
        key = digest(cell.identity)
        if (member := (cell.setup, id(cell.member))) not in codes:
            # Alone and without padding, so that the rest of the study does not change the trace.
            task = cell.setup.task([cell], math.inf)
            digests = [call.function.digest() for call in task.python_calls]
            codes[member] = identity_of_task(task, precision), digests
        traced, python = codes[member]
        identity = json.loads(json.dumps(cell.identity))
        records[cell] = Record(identity, seen[key], traced, version, cell.inputs, python)
        seen[key] += 1
    return records


def _without_fingerprints(identity: object) -> object:
    if not isinstance(identity, dict):
        return identity
    names = (name for name in identity if name not in _FINGERPRINTS)
    return {name: _without_fingerprints(identity[name]) for name in names}


def differences(old: object, new: object, name: str = "") -> Iterator[str]:
    """In words, for an error message."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in dict.fromkeys([*old, *new]):
            yield from differences(old.get(key), new.get(key), f"{name}.{key}".lstrip("."))
    elif old != new:
        yield f"{name}: {old} there, {new} here"


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Unless the file is there already."""
    if not path.exists():
        write_atomically(path, json.dumps(content, indent=1).encode(), replace=False)


def read_json(path: Path) -> dict[str, Any]:
    """Empty if the file is damaged."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError):
        return {}
