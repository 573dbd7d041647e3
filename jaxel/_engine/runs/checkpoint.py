"""Checkpoint folders. The format is described in docs/scaling.md."""

import contextlib
import io
import json
import os
import re
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxel._base.checks import warn
from jaxel._base.fingerprint import digest, fingerprint, source_digest
from jaxel._engine.programs import UNKNOWN, write_atomically

from .task import Chunk, Shelf

FORMAT = 3
_CHUNK_NAME = re.compile(r"(\d+)-(\d+)(\.tally)?\.npz")


def is_from_a_release(folder: str | os.PathLike | None) -> bool:
    """Whether a checkpoint there was begun in format 1 or 2, and so by the plain estimator."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return json.loads((Path(folder) / "checkpoint.json").read_bytes())["format"] < 3  # type: ignore[arg-type]
    return False


class Checkpoint:
    def __init__(self, folder: Path, settings: dict[str, Any], inputs: Sequence[float]) -> None:
        self.folder = folder
        self.damaged = 0
        self._has_warned = False
        self._settings = json.loads(json.dumps(settings))
        manifest = folder / "checkpoint.json"
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"checkpoint {folder} is a file; name a folder")
        if not manifest.exists():
            stored = {"format": FORMAT, "settings": settings, "inputs": [repr(x) for x in inputs]}
            content = json.dumps(stored, indent=1)
            write_atomically(manifest, content.encode(), replace=False)
        self.format = self._verified(manifest, inputs)

    def _verified(self, manifest: Path, inputs: Sequence[float]) -> int:
        try:
            stored = json.loads(_patiently(manifest))
            version = stored["format"]
            settings = dict(stored["settings"])
            used = np.array(stored.get("inputs", inputs), float)  # format 1 has none
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"{manifest} is damaged; delete that one file, and the chunks that match this "
                "run will be used again"
            ) from None
        if version not in range(1, FORMAT + 1):
            raise ValueError(f"checkpoint {self.folder} has format {version}; upgrade jaxel")
        if differences := list(_differences("", settings, self._settings)):
            raise ValueError(
                f"checkpoint {self.folder} comes from other settings ({'; '.join(differences[:4])})"
                "; repeat those settings, or name a new folder"
            )
        # Simulated inputs differ in their last digits from one machine to another.
        if len(used) != len(inputs) or not np.allclose(used, inputs, 1e-5, 0, equal_nan=True):
            raise ValueError(
                f"checkpoint {self.folder} was made with other critical values, as by another "
                "version of jaxel; finish it with that version, or name a new folder"
            )
        return version

    def _tag(self, shelf: Shelf) -> str:
        return digest([self._settings, shelf.label])

    def check_code(self, shelf: Shelf, traced: list[str], numbers: Sequence[Any]) -> None:
        """Refuse chunks that other code made, and say so if that cannot be ruled out."""
        path = self.folder / self._tag(shelf) / "code.json"
        here = {
            "traced": traced,
            "traced by": [jax.__version__, source_digest()] if traced else [],
            "numbers": fingerprint(*numbers, digits=11),
        }
        has_chunks = any(path.parent.glob("*.npz"))
        if not path.exists():  # chunks that are there already stay unproved
            content = json.dumps({**here, "unproved": has_chunks}, indent=1)
            write_atomically(path, content.encode(), replace=False)
        try:
            stored = json.loads(_patiently(path))
            same = {name: stored[name] == value for name, value in here.items()}
            unproved = bool(stored["unproved"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is damaged; delete that one file") from None
        if not same["numbers"] or (same["traced by"] and not same["traced"]):
            raise ValueError(
                f"checkpoint {self.folder} was made by other code: a function of yours, or a "
                "number that it uses, has changed. Undo the change, or name a new folder"
            )
        doubtful = unproved or not same["traced"] or UNKNOWN in traced
        if traced and has_chunks and doubtful and not self._has_warned:
            self._has_warned = True
            warn(
                f"checkpoint {self.folder} cannot be shown to come from your functions as they are "
                "now: another version of jaxel or JAX made it, or they call back to Python. It is "
                "used as it stands; if they have changed, name a new folder"
            )

    def save(self, shelf: Shelf, chunk: Chunk) -> None:
        is_tally = "tally" in chunk.outputs
        buffer = io.BytesIO()
        tag = self._tag(shelf)
        name = f"{chunk.start}-{chunk.stop}{'.tally' * is_tally}.npz"
        stamp = np.array([tag, name, chunk.device, *chunk.outputs])
        write = np.savez_compressed if is_tally else np.savez  # most bins are empty
        write(buffer, allow_pickle=False, stamp=stamp, **chunk.outputs)
        write_atomically(self.folder / tag / name, buffer.getvalue())

    def load(self, shelf: Shelf, start: int, stop: int) -> Iterator[Chunk]:
        """Yield the intact chunks that overlap a range; tallies first, as they cannot be split."""
        folder = self.folder / self._tag(shelf)
        names = filter(None, (_CHUNK_NAME.fullmatch(path.name) for path in folder.glob("*.npz")))
        for match in sorted(names, key=lambda match: (not match[3], int(match[1]))):
            path = folder / match[0]
            low = int(match[1])
            high = int(match[2])
            if low < stop and high > start:
                with contextlib.suppress(FileNotFoundError):  # another run has set it aside
                    # A second reading, as a network disk can return a part of an intact file.
                    if chunk := _read(path, low, high) or _read(path, low, high):
                        yield chunk
                    else:
                        self.damaged += 1
                        path.replace(path.with_suffix(".damaged"))


def _patiently(path: Path) -> bytes:
    """An error in reading says nothing about the file, so it is tried again and then raised."""
    for pause in (0.1, 1.0):
        with contextlib.suppress(OSError):
            return path.read_bytes()
        time.sleep(pause)
    return path.read_bytes()


def _read(path: Path, start: int, stop: int) -> Chunk | None:
    content = _patiently(path)
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            if stored.zip.testzip() is not None:  # a CRC for each array
                return None
            tag, name, device, *names = (str(word) for word in stored["stamp"])
            outputs = {key: stored[key] for key in names}
    except MemoryError:
        raise
    except Exception:  # damage surfaces as almost any error of zipfile or NumPy
        return None
    in_place = (tag, name) == (path.parent.name, path.name)
    return Chunk(start, stop, outputs, device) if in_place else None


def _differences(name: str, old: object, new: object) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in dict.fromkeys([*old, *new]):
            yield from _differences(f"{name}.{key}".lstrip("."), old.get(key), new.get(key))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for i, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(f"{name}[{i}]", *pair)
    elif isinstance(old, list) and isinstance(new, list) and len(str([old, new])) > 80:
        yield f"{name}: {len(old)} there, {len(new)} here"
    elif old != new:
        yield f"{name}: {old} there, {new} here"
