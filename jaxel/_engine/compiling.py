"""Pure functions that are compiled for NumPy input, and the bounded store of that code."""

import collections
import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import JaxelWarning
from .._numerics import compiler_options, float64_device, has_float64, host_device
from .forks import check_not_forked
from .packing import Shapes, pack, shapes_of, unpack
from .persistence import Executable, StoredCode
from .progress import compiling_notice

_WORTH_SENDING = 2**18  # numbers
_MOST_PROGRAMS = 64
_MOST_MAPS = 30_000  # Linux kills a process at 65,530 memory maps, and code holds hundreds

_programs: collections.OrderedDict[Any, Executable] = collections.OrderedDict()
_compiling = threading.RLock()


class _Signature(NamedTuple):
    """All that a compiled program depends on."""

    function: Callable[..., Any]
    statics: tuple
    tree: Any
    shapes: Shapes
    device: Any
    packed: tuple[bool, bool]  # the arguments, and the results


@contextlib.contextmanager
def at_once(device: Any = None, dtype: str = "float64") -> Iterator[Any]:
    """Compute now, even inside a caller's trace, whatever the caller's settings of JAX."""
    check_not_forked()
    device = device or host_device()
    with (
        jax.core.eval_context(),
        jax.enable_x64(dtype == "float64"),
        jax.threefry_partitionable(True),  # or draws would depend on the padding
        jax.default_matmul_precision("highest"),
        jax.default_device(device),
    ):
        yield device


def run_compiled(
    function: Callable[..., Any],
    statics: tuple,
    arguments: tuple,
    device: Any,
    dtype: str,
    fetch: bool = True,
) -> Any:
    """Return ``function(*statics, *arguments)``: in NumPy, or without ``fetch`` on the device."""
    leaves, tree = jax.tree.flatten(arguments)
    leaves, packs = [np.asarray(leaf) for leaf in leaves], dtype == "float64"
    signature = _Signature(function, statics, tree, shapes_of(leaves), device, (packs, fetch))
    arrays = pack(np, leaves) if packs else leaves
    with at_once(device, dtype):
        program = _program(signature, arrays)
        found = program.run(*arrays)
    if fetch:
        found = unpack([np.asarray(array) for array in found], program.shapes)
    return program.tree.unflatten(found)


def _device_for(leaves: list[Any]) -> Any:
    """Small problems belong on the host, where a step does not wait for a transfer."""
    large = sum(getattr(leaf, "size", 1) for leaf in leaves) >= _WORTH_SENDING
    if not has_float64(device := float64_device() if large else host_device()):
        message = "float64 is only emulated on this device; add cpu to JAX_PLATFORMS"
        warnings.warn(message, JaxelWarning, stacklevel=1)
    return device


def compiled(static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile for NumPy input, in float64, with the first ``static`` arguments in the code.

    With JAX input the function is traced in place.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*args: Any) -> Any:
            leaves = jax.tree.leaves(args[static:])
            if any(isinstance(leaf, jax.Array) for leaf in leaves):
                return function(*args)
            return run_compiled(
                function, args[:static], args[static:], _device_for(leaves), "float64"
            )

        return call

    return decorate


def _program(signature: _Signature, arrays: list[np.ndarray]) -> Executable:
    with contextlib.suppress(KeyError):
        _programs.move_to_end(signature)
        return _programs[signature]
    with _compiling:  # or every thread would compile its own copy
        if signature not in _programs:
            while len(_programs) >= _MOST_PROGRAMS or (_programs and _maps() > _MOST_MAPS):
                _programs.popitem(last=False)
            _programs[signature] = _built(signature, arrays)
        return _programs[signature]


def _maps() -> int:
    with contextlib.suppress(OSError):
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    return 0


def _built(signature: _Signature, arrays: list[np.ndarray]) -> Executable:
    function, statics, tree, shapes, device, packed = signature
    store = StoredCode(function.__name__, device)
    described: list[Any] = []
    if found := store.load(signature):
        return found

    def flat(*inputs: Any) -> list[Any]:
        arguments = tree.unflatten(unpack(list(inputs), shapes) if packed[0] else inputs)
        results, structure = jax.tree.flatten(function(*statics, *arguments))
        results = [jnp.asarray(result) for result in results]
        described[:] = structure, shapes_of(results)
        return pack(jnp, results) if packed[1] else results

    flat.__name__ = function.__name__
    with compiling_notice():
        # Not keep_unused: with it a cache in JAX holds its own key, and never frees the code.
        lowered = jax.jit(flat).lower(*arrays)
        text = f"{len(arrays)} inputs\n{lowered.as_text()}" if store.folder else ""
        if found := store.load(text):
            return Executable(found.run, *described)
        code = lowered.compile(compiler_options(device))
    program = Executable(code, *described)
    store.save(program, signature, text, len(arrays))
    return program
