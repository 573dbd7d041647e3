"""Take a user's Python function to other processes, with the code and numbers that it has now.

Worker processes import this module, so it imports no JAX.
"""

import contextlib
import dis
import functools
import hashlib
import io
import os
import pickle
import random
import signal
import sys
import sysconfig
import threading
import time
import types
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import numpy as np

_STANDARD_LIBRARY = sysconfig.get_path("stdlib") + os.sep
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
# Warnings and the global generators belong to a whole process, so it runs one function at a time.
_running = threading.RLock()
_registering = threading.Lock()
_this_thread = threading.local()

RandomSource = np.random.BitGenerator | np.random.RandomState | random.Random


class Shipped:
    """A function, with a pickle that stands for it in other processes.

    A copy of a random generator would repeat the same draws in every process. So the global
    generators, and any that the function holds, are seeded anew for each replication.
    """

    def __init__(
        self, call: Callable[..., Any], generators: list[RandomSource], name: str, pickled: bytes
    ) -> None:
        self.call = call
        self.name = name
        self._generators: list[Any] = [_global_generator(0), _global_generator(1), *generators]
        self._pickled = pickled

    @classmethod
    def of(cls, function: Callable[..., Any], name: str) -> "Shipped":
        file = io.BytesIO()
        pickler = _Pickler(file)
        try:
            with _own_modules_by_value():
                pickler.dump(function)
                generators = list(pickler.generators)
                pickler.dump(generators)  # as references to those in the function
        except (pickle.PicklingError, TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} cannot be sent to other processes ({error}). It uses, or a module of "
                "yours that it names holds, something such as an open file or a connection; make "
                "that inside the function"
            ) from None
        return cls(function, generators, name, file.getvalue())

    def __reduce__(self) -> tuple[Callable[..., "Shipped"], tuple[str, bytes]]:
        return _arrived, (self.name, self._pickled)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Afterwards, the generators are as they were."""
        with _running:
            states = [generator.__getstate__() for generator in self._generators]
            was_inside = is_inside_a_call()
            _this_thread.is_inside = True
            try:
                yield
            finally:
                _this_thread.is_inside = was_inside
                for generator, state in zip(self._generators, states, strict=True):
                    generator.__setstate__(state)

    def reseed(self, entropy: list[int]) -> None:
        for number, generator in enumerate(self._generators, 1):
            words = np.array([*entropy, number], np.uint32)
            if isinstance(generator, np.random.BitGenerator):
                generator.state = type(generator)(words).state
            elif isinstance(generator, np.random.RandomState):
                generator.seed(words)
            else:
                generator.seed(int.from_bytes(words.tobytes()))

    def digest(self) -> str:
        """Of its code and of the user's functions and plain numbers that it names.

        Comments and line numbers do not count. Equal digests prove little, as the function may
        also rest on objects, files and libraries.
        """
        described = _described((self.call, type(self.call).__call__), set())
        return hashlib.sha256(repr(described).encode()).hexdigest()[:16]


def is_inside_a_call() -> bool:
    return getattr(_this_thread, "is_inside", False)


@functools.lru_cache(maxsize=2)
def _arrived(name: str, pickled: bytes) -> Shipped:
    unpickler = pickle.Unpickler(io.BytesIO(pickled))
    function = unpickler.load()
    return Shipped(function, unpickler.load(), name, pickled)


def _global_generator(position: int) -> Any:
    """NumPy's, then Python's. Their modules' functions are methods of these."""
    functions: list[Any] = [np.random.normal, random.random]
    return functions[position].__self__


class _Pickler(cloudpickle.Pickler):
    """It lists the generators that it meets. A global one, as in SciPy's laws, stays global."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.generators: list[RandomSource] = []

    def reducer_override(self, item: object) -> Any:
        if isinstance(item, RandomSource):
            for position in range(2):
                if item is _global_generator(position):
                    return _global_generator, (position,)
            self.generators.append(item)
        return super().reducer_override(item)


def _is_installed(path: str) -> bool:
    return "site-packages" in path or "dist-packages" in path or path.startswith(_STANDARD_LIBRARY)


@contextlib.contextmanager
def _own_modules_by_value() -> Iterator[None]:
    """A worker that imported them would miss a number that was set since, or see a later edit."""
    files = {
        name: path
        for name, module in list(sys.modules.items())
        if type(module) is types.ModuleType and module.__name__ == name
        if (path := vars(module).get("__file__"))
    }
    libraries = {
        name.partition(".")[0]
        for name, path in files.items()
        if _is_installed(path) or not path.endswith(".py")
    }
    libraries.add("jaxel")
    own = {name for name in files if name.partition(".")[0] not in libraries}
    with _registering:
        modules = [sys.modules[name] for name in own - cloudpickle.list_registry_pickle_by_value()]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def _described(item: Any, seen: set[int]) -> object:
    """In terms that are the same in every process. What may change as it runs is left out."""
    if isinstance(item, int | float | complex | str | bytes | np.generic):
        return repr(item)
    if isinstance(item, tuple):
        return [_described(part, seen) for part in item]
    if isinstance(item, frozenset):
        return sorted(repr(_described(part, seen)) for part in item)
    if isinstance(item, types.CodeType):
        return item.co_code, item.co_names, _described(item.co_consts, seen)
    if isinstance(item, functools.partial):
        return _described((item.func, item.args, *item.keywords.items()), seen)
    if isinstance(item, types.MethodType):
        return _described(item.__func__, seen)
    if not isinstance(item, types.FunctionType) or id(item) in seen:
        return None
    seen.add(id(item))
    if _is_installed(item.__code__.co_filename):  # it may be a decorator around the user's
        return item.__qualname__, _described(vars(item).get("__wrapped__"), seen)
    named = [item.__globals__.get(name) for name in _global_names(item.__code__)]
    captured = [cell.cell_contents for cell in item.__closure__ or () if cell != types.CellType()]
    defaults = item.__defaults__, *(item.__kwdefaults__ or {}).items()
    return _described((item.__code__, *named, *captured, *defaults), seen)


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


def process_pool(count: int) -> Executor:
    """Its processes start with its first job. Unlike Python's own, they rerun no script."""
    import loky  # type: ignore[import-untyped]

    # Each process has one core, and leaves any accelerator to this one.
    environment = dict.fromkeys(_THREAD_LIMITS, "1") | {"JAX_PLATFORMS": "cpu"}
    return loky.ProcessPoolExecutor(
        count, initializer=_serve, initargs=(os.getpid(),), env=environment
    )


def _serve(parent: int) -> None:
    """Ctrl-C is the parent's to handle. If it is killed, its workers must not stay behind."""

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere, a process's parent may be a launcher, and never changes
        threading.Thread(target=leave_with_parent, daemon=True).start()
