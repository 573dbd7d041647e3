"""Checkpoint folders. The format is described in docs/scaling.md."""

import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._fingerprint import digest
from .atomic import write_atomically
from .task import Chunk, Shelf

FORMAT = 1
_CHUNK_NAME = re.compile(r"(\d+)-(\d+)\.npz")


class Checkpoint:
    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self.folder = folder
        self.damaged = 0
        self._settings = json.loads(json.dumps(settings))
        manifest = folder / "checkpoint.json"
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"checkpoint {folder} is a file; name a folder")
        if not manifest.exists():
            content = json.dumps({"format": FORMAT, "settings": settings}, indent=1)
            write_atomically(manifest, content.encode(), replace=False)
        self._verify(manifest)

    def _verify(self, manifest: Path) -> None:
        try:
            stored = json.loads(manifest.read_bytes())
            version, settings = stored["format"], dict(stored["settings"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"{manifest} is damaged; delete that one file, and the chunks that match this "
                "run will be used again"
            ) from None
        if version != FORMAT:
            raise ValueError(f"checkpoint {self.folder} has format {version}; upgrade jaxel")
        if differences := list(_differences("", settings, self._settings)):
            raise ValueError(
                f"checkpoint {self.folder} comes from other settings ({'; '.join(differences[:4])})"
                "; repeat those settings, or name a new folder"
            )

    def _tag(self, shelf: Shelf) -> str:
        return digest([self._settings, shelf.label])

    def save(self, shelf: Shelf, chunk: Chunk) -> None:
        tag, name = self._tag(shelf), f"{chunk.start}-{chunk.stop}.npz"
        buffer = io.BytesIO()
        stamp = np.array([tag, name, chunk.device, *chunk.outputs])
        outputs = {name: values[:, shelf.columns] for name, values in chunk.outputs.items()}
        np.savez(buffer, allow_pickle=False, stamp=stamp, **outputs)
        write_atomically(self.folder / tag / name, buffer.getvalue())

    def load(self, shelf: Shelf, start: int, stop: int) -> Iterator[Chunk]:
        """Yield the intact chunks that overlap a range."""
        for path in sorted((self.folder / self._tag(shelf)).glob("*.npz")):
            match = _CHUNK_NAME.fullmatch(path.name)
            if match and int(match[1]) < stop and int(match[2]) > start:
                if chunk := _read(path, int(match[1]), int(match[2])):
                    yield chunk
                else:
                    self.damaged += 1
                    path.unlink(missing_ok=True)


def _read(path: Path, start: int, stop: int) -> Chunk | None:
    try:
        with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as stored:
            if stored.zip.testzip() is not None:  # a CRC for each array
                return None
            tag, name, device, *names = (str(word) for word in stored["stamp"])
            outputs = {key: stored[key] for key in names}
    except Exception:  # damage surfaces as almost any error of zipfile or NumPy
        return None
    in_place = (tag, name) == (path.parent.name, path.name)
    return Chunk(start, stop, outputs, device) if in_place else None


def _differences(name: str, old: Any, new: Any) -> Iterator[str]:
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
