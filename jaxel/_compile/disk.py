"""What jaxel writes to disk: files that appear whole, and the user's cache folder.

That folder keeps simulated laws and compiled code for the next process. Nothing fails for want of
it.
"""

import contextlib
import functools
import json
import os
import platform
import threading
import uuid
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import platformdirs
from boltons.fileutils import atomic_save  # type: ignore[import-untyped]
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.stages import Compiled, Lowered

from jaxel._base.fingerprint import digest

FORMAT = 2  # of a stored law
MOST_BYTES = 256 * 2**20  # of compiled code; JAX deletes what has gone longest without use


def write_atomically(path: Path, content: bytes, *, replace: bool = True) -> None:
    """Write a file that appears whole or not at all, even at a kill, a power cut or a full disk.

    Without ``replace``, the first of several writers wins.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with atomic_save(str(path), overwrite=replace, part_file=temporary.name) as file:
            file.write(content)
    except OSError:
        if replace:
            raise
        if not path.exists():  # nobody was first, so the file system may lack hard links
            write_atomically(path, content)
    finally:
        temporary.unlink(missing_ok=True)


def cache_folder() -> Path | None:
    if os.environ.get("JAXEL_NO_CACHE", "") not in ("", "0"):
        return None
    if named := os.environ.get("JAXEL_CACHE_DIR"):
        return Path(named)
    try:
        folder = Path(platformdirs.user_cache_dir("jaxel"))
    except Exception:  # such as no home folder, which each system reports in its own way
        return None
    return folder if folder.is_absolute() else None


def recall(settings: object) -> Any:
    """Return what was remembered under these settings, or None."""
    if (folder := cache_folder()) is not None:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            stored = json.loads((folder / "laws" / f"{digest(settings)}.json").read_bytes())
            if stored["format"] == FORMAT and stored["digest"] == digest(
                [settings, stored["result"]]
            ):
                return stored["result"]
    return None


def remember(settings: object, result: object) -> None:
    if (folder := cache_folder()) is not None:
        stored = {"format": FORMAT, "settings": settings, "result": result}
        content = json.dumps({**stored, "digest": digest([settings, result])})
        with contextlib.suppress(OSError):
            write_atomically(folder / "laws" / f"{digest(settings)}.json", content.encode())


def compile_through_cache(lowered: Lowered, options: dict[str, Any] | None) -> Compiled:
    """Compile a function, or load the code that an earlier process compiled."""
    with _code_cache.in_use():
        return lowered.compile(options)


@dataclass
class _CodeCache:
    """JAX's compilation cache. It is a setting of the process, so jaxel sets it only to compile."""

    compilations: int = 0  # under way, which share the setting
    users_settings: dict[str, object] = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        with self.lock:
            if not self.compilations:
                self.users_settings = _replace_settings(_own_settings())
            self.compilations += 1
        try:
            yield
        finally:
            with self.lock:
                self.compilations -= 1
                if not self.compilations:
                    _replace_settings(self.users_settings)


_code_cache = _CodeCache()


def _own_settings() -> dict[str, object]:
    """There are none if jaxel has no folder, or if the user has set a cache of their own."""
    if jax.config.values["jax_compilation_cache_dir"] or (folder := _private_folder()) is None:
        return {}
    # An entry that cannot be read or written costs one compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    return {"jax_compilation_cache_dir": str(folder), "jax_compilation_cache_max_size": MOST_BYTES}


def _replace_settings(settings: dict[str, object]) -> dict[str, object]:
    """Apply these settings of JAX's cache, and return the values that they had."""
    before = {name: jax.config.values[name] for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    if settings:
        reset_cache()
    return before


def _private_folder() -> Path | None:
    """The folder for machine code, if nobody else could have written to it."""
    if (root := cache_folder()) is None:
        return None
    folder = root / "compiled" / _processor()
    try:
        for path in (folder.parent, folder):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = path.stat()
            if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
                return None
    except OSError:
        return None
    return folder


@functools.cache
def _processor() -> str:
    """A name for this processor's instructions, as unlike machines may share a home folder."""
    words = platform.node()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        words = next(line for line in lines if line.startswith(("flags", "Features")))
    return digest([platform.machine(), words])
