"""Compiled code for the next process, through JAX's own cache. A fault costs only a compilation.

That cache is a setting of the whole process, so it is on only while jaxel compiles.
"""

import contextlib
import functools
import hashlib
import os
import platform
import warnings
from pathlib import Path
from typing import Any

import jax
from jax.stages import Compiled, Lowered

from .cache import cache_folder

try:
    from jax.experimental.compilation_cache.compilation_cache import reset_cache
except ImportError:
    reset_cache = None  # type: ignore[assignment]

MOST_BYTES = 256 * 2**20
_SETTING = "jax_compilation_cache_dir"


def compile_through_cache(lowered: Lowered, options: dict[str, Any] | None) -> Compiled:
    """Compile, or load the code that an earlier process compiled."""
    users_own = jax.config.values.get(_SETTING)
    if users_own or reset_cache is None or (folder := _private_folder()) is None:
        return lowered.compile(options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", ".*persistent compilation cache")
        _use(str(folder))
        try:
            code = lowered.compile(options)
        finally:
            _use(users_own)
    with contextlib.suppress(OSError):
        for warning in caught:
            _mend(folder, warning)
        _prune(folder.parent)
    return code


def _use(folder: str | None) -> None:
    jax.config.update(_SETTING, folder)
    reset_cache()


def _private_folder() -> Path | None:
    """It holds machine code, so it is used only if nobody else could have written to it."""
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
    """Machines that share a home folder need not share their instructions."""
    words = platform.node()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        words = next(line for line in lines if line.startswith(("flags", "Features")))
    return hashlib.sha256(f"{platform.machine()} {words}".encode()).hexdigest()[:16]


def _mend(folder: Path, warning: warnings.WarningMessage) -> None:
    """JAX never replaces an entry that it cannot read."""
    text = str(warning.message)
    if "persistent compilation cache" not in text:
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    elif "reading" in text:
        for path in folder.glob("jit_*"):
            if f"'{path.name.partition('-')[0]}'" in text:
                path.unlink(missing_ok=True)


def _prune(root: Path) -> None:
    """Delete the oldest entries, down to the bound."""
    entries = sorted((x.stat().st_mtime, x.stat().st_size, x) for x in root.rglob("jit_*"))
    excess = sum(size for _, size, _ in entries) - MOST_BYTES
    for _, size, path in entries:
        if excess <= 0:
            return
        path.unlink(missing_ok=True)
        excess -= size
