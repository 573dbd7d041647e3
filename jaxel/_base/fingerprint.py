"""Short digests by which stored results recognise the settings that made them."""

import copy
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def digest(settings: object) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]


def fingerprint(*arrays: ArrayLike, digits: int = 6) -> str:
    """A digest of numbers, rounded so that last-digit noise between machines does not count."""
    rounded = [[f"{value:.{digits - 1}e}" for value in np.ravel(array)] for array in arrays]
    return digest(rounded)


def _read_source() -> str:
    paths = sorted(Path(__file__).parents[1].rglob("*.py"), key=lambda path: path.parts)
    content = b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in paths)
    return hashlib.sha256(content).hexdigest()[:16]


_IMPORTED = _read_source()


def source_digest() -> str:
    """Of this copy of jaxel, whose version number does not tell its commits apart."""
    return _IMPORTED if _read_source() == _IMPORTED else f"edited since process {os.getpid()} began"


def probe_series(k: int, n: int) -> np.ndarray:
    """A fixed, irregular (k, n) input on which a user's function shows what it computes."""
    return np.sin(np.arange(1.0, k * n + 1) ** 1.5).reshape(k, n) + 3


class Snapshot:
    """A copy of an object, equal to another if their attributes were. It keys compiled code."""

    def __init__(self, item: Any, ignored: tuple[str, ...]) -> None:
        self.item = copy.copy(item)
        vars(self.item).update(dict.fromkeys(set(ignored) & set(vars(item))))
        self._key = _key({name: value for name, value in vars(item).items() if name not in ignored})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _key(value: object) -> object:
    if isinstance(value, dict | list | tuple):
        return tuple(map(_key, value.items() if isinstance(value, dict) else value))
    if hasattr(value, "__array__") and type(value).__hash__ is None:
        return np.shape(value), hashlib.sha256(np.asarray(value).tobytes()).digest()
    return id(value) if type(value).__hash__ is None else value
