"""How a checkpoint describes the cells that it holds, and recognises them again."""

import collections
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxel._base.fingerprint import Fingerprint, digest, source_digest
from jaxel._engine.programs import UNKNOWN
from jaxel._engine.runs import identity_of_task

from .cell import Cell


class Record(NamedTuple):
    """One column of stored outputs."""

    identity: dict[str, Any]  # that of its cell
    name: str  # a digest of the identity without its fingerprints, which outlasts an edit
    occurrence: int  # how many cells of the study had this identity before it
    traced: list[str]  # what the user's functions in it trace to
    version: list[str]  # of JAX and of jaxel
    inputs: Sequence[Sequence[float]]
    note: str = ""  # for every result that uses it

    def is_proved_by(self, stored: "Record") -> bool:
        """Whether a stored column of the same identity is known to come from the same functions."""
        return not self.traced or (self.traced == stored.traced and UNKNOWN not in self.traced)

    def may_be(self, stored: "Record") -> bool:
        """Whether it could: traces can be compared only within one version."""
        is_comparable = self.version == stored.version and self.traced != stored.traced
        return self.occurrence == stored.occurrence and not is_comparable


class StoredColumn(NamedTuple):
    """Where a record's outputs are."""

    subfolder: Path
    place: int
    record: Record


def records_of(cells: Sequence[Cell], precision: str) -> dict[Cell, Record]:
    version = [jax.__version__, source_digest()]
    seen: collections.Counter[str] = collections.Counter()
    records = {}
    for cell in cells:
        key = digest(cell.identity)
        # Alone and without padding, so that the rest of the study does not change the trace.
        traced = identity_of_task(cell.setup.task([cell], math.inf), precision)
        identity = json.loads(json.dumps(cell.identity))
        name = digest(_without_fingerprints(cell.identity))
        records[cell] = Record(identity, name, seen[key], traced, version, cell.inputs)
        seen[key] += 1
    return records


def _without_fingerprints(identity: object) -> object:
    if not isinstance(identity, dict):
        return identity
    kept = {name: value for name, value in identity.items() if not isinstance(value, Fingerprint)}
    return {name: _without_fingerprints(value) for name, value in kept.items()}


def differences(old: object, new: object, name: str = "") -> Iterator[str]:
    """In words, for an error message."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in dict.fromkeys([*old, *new]):
            yield from differences(old.get(key), new.get(key), f"{name}.{key}".lstrip("."))
    elif old != new:
        yield f"{name}: {old} there, {new} here"
