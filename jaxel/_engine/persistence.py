"""Compiled code on disk, for the next process. Whatever goes wrong here costs only a compilation.

JAX's own cache is a setting of the whole process, and is consulted only after tracing. Here a
program that holds nothing but jaxel's code is found by its description, with no trace; any other
is found by the text that it lowers to.
"""

import contextlib
import functools
import hashlib
import json
import os
import platform
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._fingerprint import Snapshot, source_digest
from .atomic import write_atomically
from .cache import cache_folder
from .packing import Shapes

MOST_BYTES = 256 * 2**20


class Executable(NamedTuple):
    run: Callable[..., Any]  # from flat arrays to flat arrays
    tree: Any  # of the results
    shapes: Shapes


class StoredCode:
    def __init__(self, name: str, device: Any) -> None:
        own_cache = jax.config.values.get("jax_compilation_cache_dir")
        root = None if own_cache else cache_folder()
        self.folder, self._name, self._device = root and root / "compiled", name.strip("_"), device

    def _path(self, key: Any) -> Path:
        assert self.folder is not None
        client, flags = self._device.client, sorted(map(str, jax.config.values.items()))
        machine = (
            client.platform_version,
            self._device.device_kind,
            self._device.id,
            _installation(),
        )
        words = json.dumps([_described(key), machine, flags, os.environ.get("XLA_FLAGS")])
        return self.folder / f"jit_{self._name}-{hashlib.sha256(words.encode()).hexdigest()[:32]}"

    def load(self, key: Any) -> Executable | None:
        with contextlib.suppress(Exception):
            path, device = self._path(key), self._device
            content = path.read_bytes()
            if content[:32] != hashlib.sha256(path.name.encode() + content[32:]).digest():
                return None
            header, code = zlib.decompress(content[32:]).split(b"\n", 1)
            skeleton, shapes = json.loads(header)
            loaded = device.client.deserialize_executable(code, [device])
            with contextlib.suppress(OSError):
                os.utime(path)

            def run(*arrays: Any) -> list[Any]:
                return loaded.execute([jax.device_put(array, device) for array in arrays])

            shapes = tuple((tuple(shape), dtype) for shape, dtype in shapes)
            return Executable(run, jax.tree.structure(_rebuilt(skeleton)), shapes)
        return None

    def save(self, program: Executable, signature: Any, text: str, inputs: int) -> None:
        if self.folder is None or "callback" in text:
            return
        with contextlib.suppress(Exception):
            code = program.run.runtime_executable()  # type: ignore[attr-defined]
            if len(code.local_devices()) > 1 or len(code.get_parameter_layouts()) != inputs:
                return
            path = self._path(text)
            if "custom_call" not in text:  # a library routine is set up by lowering a call to it
                with contextlib.suppress(_ForeignError):
                    path = self._path(signature)
            skeleton = _skeleton(program.tree.unflatten([0] * len(program.shapes)))
            header = json.dumps([skeleton, program.shapes]).encode()
            content = zlib.compress(header + b"\n" + code.serialize(), 1)
            write_atomically(path, hashlib.sha256(path.name.encode() + content).digest() + content)
            _prune(self.folder)


def _prune(folder: Path) -> None:
    """Delete what was used longest ago, down to the bound."""
    entries = sorted(
        (path.stat().st_mtime, path.stat().st_size, path) for path in folder.glob("jit_*")
    )
    excess = sum(size for _, size, _ in entries) - MOST_BYTES
    for _, size, path in entries:
        if excess <= 0:
            return
        path.unlink(missing_ok=True)
        excess -= size


@functools.cache
def _installation() -> str:
    """Machine code holds for one source, one set of libraries and one kind of processor."""
    processor = [platform.machine(), platform.node()]
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor[1] = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = [sys.modules[name].__version__ for name in ("jax", "jaxlib", "numpy")]
    return json.dumps([source_digest(), processor, versions])


class _ForeignError(Exception):
    """A user's code, whose behaviour no description can fix."""


def _own_name(item: Any) -> str:
    if not item.__module__.startswith("jaxel.") or "<" in item.__qualname__:
        raise _ForeignError
    return f"{item.__module__}:{item.__qualname__}"


def _described(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic):
        return [value.dtype.str, value.shape, value.tobytes().hex()]
    if isinstance(value, jax.Device):
        return str(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()))
    if isinstance(value, Snapshot):
        return _described(value.item)
    if isinstance(value, tuple | list | dict):
        return [_described(x) for x in (value.items() if isinstance(value, dict) else value)]
    if hasattr(value, "__qualname__"):
        return repr(value) if value in (tuple, list, dict, type(None)) else _own_name(value)
    kind = _own_name(type(value))
    names = getattr(value, "__dataclass_fields__", vars(value))  # not what it has cached
    return [kind, _described({name: vars(value).get(name) for name in names})]


def _skeleton(tree: Any) -> Any:
    """The containers of some results, as JSON."""
    if tree is None or isinstance(tree, int):
        return tree
    if isinstance(tree, dict):
        return {"dict": list(tree), "parts": [_skeleton(part) for part in tree.values()]}
    kind = "" if type(tree) is tuple else _own_name(type(tree))
    parts = tree if isinstance(tree, tuple) else vars(tree).values()
    return {"type": kind, "parts": [_skeleton(part) for part in parts]}


def _rebuilt(skeleton: Any) -> Any:
    if not isinstance(skeleton, dict):
        return skeleton
    parts = [_rebuilt(part) for part in skeleton["parts"]]
    if "dict" in skeleton:
        return dict(zip(skeleton["dict"], parts, strict=True))
    if not skeleton["type"]:
        return tuple(parts)
    module, name = skeleton["type"].split(":")
    _own_name(kind := getattr(sys.modules[module], name))
    return kind(*parts)
