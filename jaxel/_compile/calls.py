"""Run a pure function: by NumPy while its work is small, and compiled once that would repay.

There is one rule of cost: a program is compiled when interpreting it, so far and in this call,
would take longer than compiling it. So no run of calls takes over twice as long as it need have.
Beside that rule, whatever NumPy cannot run is compiled.

Costs are counted, never timed, so the same calls always run the same way. Their unit is a second on
the machine of docs/performance.md.
"""

import collections
import contextlib
import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Device, lax
from jax.tree_util import PyTreeDef

from jaxel._base.checks import one_of, warn
from jaxel._base.forks import check_not_forked
from jaxel._numerics import (
    PyTree,
    compiled_safely,
    compiler_options,
    float64_device,
    has_float64,
    host_device,
    interpreted,
)

from .disk import compile_through_cache
from .graph import Graph, Value, equations_in, is_readable, log_fault
from .identity import Use, UserCode, discovering, numbers_for, recorded_by, split, supplying
from .interpreter import Routine, TooMuchWorkError, interpret
from .operations import UnsupportedError
from .packing import Shapes, pack, repacking, shapes_of, unpack
from .progress import compiling_notice
from .traces import without_collection

COMPILED_NUMBER = 3e-9  # the cost of processing one number in compiled code
INTERPRETED_NUMBER = 75e-9  # and in the interpreter
_PROGRAM, _EQUATION = 1.5, 1.2e-3  # of compiling any program, and each step of its trace

_WORTH_SENDING = 2**18  # numbers, to an accelerator
_PASSES = 305  # over its input, that a program is taken to make before it has been run
_MOST_PROGRAMS = 128
_MOST_MAPS = 30_000  # Linux kills a process at 65,530 memory maps, and code holds hundreds

Captured = list[list[Value]]


def is_worth_compiling(saved: float) -> bool:
    """Whether one more compilation is worth it, if it saves this many seconds."""
    return saved > _PROGRAM


def compiles(interpreting: float) -> bool:
    """Whether to compile work that would take the interpreter this long."""
    return interpreting > _allowance(equations=0)


def _allowance(equations: int) -> float:
    """How long a program may be interpreted: as long as compiling takes, unless the user says."""
    allowances = {"auto": _PROGRAM + _EQUATION * equations, "always": -math.inf, "never": math.inf}
    choice = os.environ.get("JAXEL_COMPILE") or "auto"
    return allowances[one_of("JAXEL_COMPILE", choice, allowances)]


class Stacked(NamedTuple):
    """An argument that holds one value for each of several calls. Their results are stacked."""

    values: PyTree


@contextlib.contextmanager
def at_once(device: Device | None = None, dtype: str = "float64") -> Iterator[None]:
    """Compute now, even inside a caller's trace, whatever the caller's settings of JAX."""
    check_not_forked()
    with (
        jax.core.eval_context(),
        jax.disable_jit(False),
        jax.enable_x64(dtype == "float64"),
        jax.threefry_partitionable(True),  # or draws would depend on the padding
        jax.default_matmul_precision("highest"),
        jax.default_device(device or host_device()),
        jax.transfer_guard("allow"),  # NumPy goes in and comes out, so a transfer is meant
    ):
        yield


class _Key(NamedTuple):
    """All that a program depends on, but for what a user's functions trace to."""

    function: Callable[..., Any]
    statics: Hashable
    tree: PyTreeDef
    shapes: Shapes
    device: Device
    dtype: str
    fetch: bool

    @property
    def is_packed(self) -> bool:
        """Whether small inputs go as one vector. A launch is too long to gain by that."""
        return self.fetch and self.dtype == "float64"


class _Interpretation(NamedTuple):
    """A program as the interpreter runs it."""

    routine: Routine
    tree: PyTreeDef  # of the results
    equations: int


class _Executable(NamedTuple):
    """A program as XLA runs it, with the layout of its results."""

    run: Callable[..., list[jax.Array]]
    tree: PyTreeDef
    shapes: Shapes
    memory: int  # bytes on one device, by the compiler's own report


class _Program:
    """One function at one set of shapes, and what the interpreter has spent on it so far."""

    def __init__(self, key: _Key) -> None:
        self.key = key
        self.uses: list[Use] = []
        self.interpretation: _Interpretation | None = None
        self.executable: _Executable | None = None
        self.compiling = threading.Lock()  # other programs compile beside it
        self.spent = 0.0
        self.is_interpretable = True  # until NumPy proves unable to run it


_programs: collections.OrderedDict[_Program, None] = collections.OrderedDict()  # the oldest first
_by_key: dict[_Key, list[_Program]] = {}
_building = threading.RLock()  # for tracing, or every thread would build its own copy


class Call:
    """``function(*statics, *arguments)``, on NumPy arguments.

    Without ``fetch``, compiled code leaves its results on the device.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        statics: tuple[object, ...],
        arguments: tuple[object, ...],
        device: Device | None = None,
        dtype: str = "float64",
        fetch: bool = True,
    ) -> None:
        self._statics = statics
        self._codes: list[UserCode] = []
        self._leaves, self._rows, tree = _flattened(arguments)
        shapes = shapes_of(_one_row(self._leaves, self._rows, 0))
        self._size = sum(math.prod(shape) for shape, _ in shapes)
        device = device or _device_for(self._size)
        self._key = _Key(function, split(statics, self._codes), tree, shapes, device, dtype, fetch)

    def run(self) -> PyTree:
        """Run by NumPy or by XLA, as the rule of cost says."""
        if self._codes and jax.config.jax_disable_jit:
            return self._step_by_step()
        if not compiles(self._size * _PASSES * INTERPRETED_NUMBER):
            program, numbers = self._program()
            with contextlib.suppress(TooMuchWorkError):
                return self._interpret(program, numbers, self._budget(program))
        return self.compiled()

    def interpreted(self) -> PyTree:
        """Run by NumPy, however long that takes; unless NumPy cannot."""
        try:
            return self._interpret(*self._program(), budget=math.inf)
        except TooMuchWorkError:
            return self.compiled()

    def compiled(self) -> PyTree:
        """Run by XLA."""
        program, numbers = self._program()
        self._await_code(program, numbers)
        with at_once(self._key.device, self._key.dtype):
            if not any(self._rows):
                return self._execute(program, self._inputs(numbers, self._leaves))
            assert self._key.is_packed
            stacked = {i: leaf for i, leaf in enumerate(self._leaves) if self._rows[i]}
            packed = repacking([*_one_row(self._leaves, self._rows, 0), *itertools.chain(*numbers)])
            rows = (dict(zip(stacked, x, strict=True)) for x in zip(*stacked.values(), strict=True))
            results = [self._execute(program, packed(row)) for row in rows]
        return jax.tree.map(lambda *parts: np.stack(parts), *results)

    def memory(self) -> int:
        """The bytes that the compiled program holds on one device, or 0 if XLA does not say."""
        program, numbers = self._program()
        self._await_code(program, numbers)
        assert program.executable is not None
        return program.executable.memory

    def compile_ahead(self) -> None:
        """Compile with no notice, as nobody is waiting yet."""
        self._compile(*self._program())

    def _await_code(self, program: _Program, numbers: Captured) -> None:
        if program.executable is None:
            with compiling_notice():
                self._compile(program, numbers)

    def identities(self) -> list[str]:
        """The `Trace.identity` of each use that the program makes of a user's function."""
        if not self._codes:
            return []
        uses = self._program()[0].uses
        return sorted({self._codes[use.code].trace(use.signature).identity for use in uses})

    def _program(self) -> tuple[_Program, Captured]:
        if known := self._known():
            return known
        with _building:
            if known := self._known():
                return known
            program = _Program(self._key)
            if self._codes:  # only a trace shows how they are used
                self._trace(program)
            _make_room()
            _programs[program] = None
            _by_key[self._key] = [program, *_by_key.get(self._key, ())]
            return program, numbers_for(program.uses, self._codes) or []

    def _known(self) -> tuple[_Program, Captured] | None:
        for program in _by_key.get(self._key, ()):
            numbers: Captured | None = []
            if program.uses:
                with at_once(self._key.device, self._key.dtype):
                    numbers = numbers_for(program.uses, self._codes)
            if numbers is not None:
                with contextlib.suppress(KeyError):  # another thread has just released it
                    _programs.move_to_end(program)
                return program, numbers
        return None

    def _flat(self, *leaves: Value) -> PyTree:
        return self._key.function(*self._statics, *self._key.tree.unflatten(leaves))

    def _trace(self, program: _Program) -> None:
        arrays = [jax.ShapeDtypeStruct(*shape) for shape in self._key.shapes]
        with (
            at_once(self._key.device, self._key.dtype),
            interpreted(True),
            recorded_by(discovering(self._codes, program.uses)),
            without_collection(),
        ):
            jaxpr, results = jax.make_jaxpr(self._flat, return_shape=True)(*arrays)
        with _interpreting(program):
            equations = sum(1 for _ in equations_in(jaxpr))
            routine = Routine(Graph.of(jaxpr))
            program.interpretation = _Interpretation(
                routine, jax.tree.structure(results), equations
            )

    def _interpretation(self, program: _Program) -> _Interpretation:
        """Raises TooMuchWorkError if NumPy cannot run the program."""
        if program.interpretation is None and program.is_interpretable and is_readable():
            with _building:
                self._trace(program)
        if program.interpretation is None or not program.is_interpretable:
            raise TooMuchWorkError
        return program.interpretation

    def _budget(self, program: _Program) -> float:
        """What this call may spend in the interpreter. Code that exists costs nothing to get."""
        if program.executable is not None and compiles(math.inf):
            return -math.inf
        return _allowance(self._interpretation(program).equations) - program.spent

    def _interpret(self, program: _Program, numbers: Captured, budget: float) -> PyTree:
        """Run by NumPy. Raises TooMuchWorkError if the program should be compiled instead."""
        if budget < 0:
            raise TooMuchWorkError
        routine, tree, _ = self._interpretation(program)
        with (
            _interpreting(program),
            at_once(dtype=self._key.dtype),
            interpreted(True),
            without_collection(),
        ):
            results, cost = interpret(routine, self._leaves, self._rows, numbers, budget)
            program.spent += cost
            return tree.unflatten(results)
        raise TooMuchWorkError

    def _inputs(self, numbers: Captured, leaves: Sequence[Value]) -> list[Value]:
        arrays = [*leaves, *(number for use in numbers for number in use)]
        return pack(np, arrays) if self._key.is_packed else arrays

    def _compile(self, program: _Program, numbers: Captured) -> None:
        key = self._key
        leaves = _one_row(self._leaves, self._rows, 0)
        captured = jax.tree.leaves(numbers)
        layout = jax.tree.structure(numbers)
        described: dict[str, Any] = {}  # the results, which only the trace shows

        def flat(*inputs: Value) -> list[Value]:
            arrays = list(inputs)
            if key.is_packed:
                arrays = unpack(arrays, key.shapes + shapes_of(captured))
            supplied = jax.tree.unflatten(layout, arrays[len(leaves) :])
            with recorded_by(supplying(self._codes, program.uses, supplied)):
                results, tree = jax.tree.flatten(self._flat(*arrays[: len(leaves)]))
            results = [jnp.asarray(result) for result in results]
            described.update(tree=tree, shapes=shapes_of(results))
            return pack(jnp, results) if key.fetch else results

        flat.__name__ = key.function.__name__
        with program.compiling, at_once(key.device, key.dtype), interpreted(False):
            if program.executable is None:
                with _building, without_collection():
                    # Not keep_unused: with it a cache in JAX never frees the code.
                    lowered = jax.jit(flat).lower(*self._inputs(numbers, leaves))
                    options = compiler_options(key.device, bool(self._codes))
                cached = functools.partial(compile_through_cache, lowered)
                code = compiled_safely(cached, options)
                program.executable = _Executable(code, memory=_memory_of(code), **described)

    def _execute(self, program: _Program, inputs: list[Value]) -> PyTree:
        assert program.executable is not None
        run, tree, shapes, _ = program.executable
        results = run(*inputs)
        if self._key.fetch:
            results = unpack([np.asarray(array) for array in results], shapes)
        return tree.unflatten(results)

    def _step_by_step(self) -> PyTree:
        """Run without a trace, so that under ``jax.disable_jit`` a user's code sees real values."""
        with at_once(dtype=self._key.dtype), jax.disable_jit(), interpreted(True):
            leaves = [jnp.asarray(leaf) for leaf in self._leaves]
            return jax.tree.map(np.array, _in_place(self._flat, leaves, self._rows))


@contextlib.contextmanager
def _interpreting(program: _Program) -> Iterator[None]:
    """A context whose errors leave the program to XLA, which shows any fault of the user's."""
    try:
        yield
    except (TooMuchWorkError, jax.errors.UnexpectedTracerError):  # the caller is differentiating
        raise
    except Exception as error:
        program.is_interpretable = False
        if not isinstance(error, UnsupportedError):
            log_fault(f"interpret {program.key.function.__name__}")


def program(
    static: int,
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make a pure JAX function take and give NumPy, in float64.

    Its first ``static`` arguments are frozen values that shape its code. With JAX input it is
    traced in place.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*arguments: PyTree) -> PyTree:
            statics = arguments[:static]
            rest = arguments[static:]
            if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(rest)):
                return Call(function, statics, rest).run()
            leaves, rows, tree = _flattened(rest, convert=False)
            return _in_place(lambda *x: function(*statics, *tree.unflatten(x)), leaves, rows)

        return call

    return decorate


def _flattened(
    arguments: tuple[object, ...], convert: bool = True
) -> tuple[list[Value], list[bool], PyTreeDef]:
    """The leaves, which of them are `Stacked`, and the tree of a single call."""
    if any(type(argument) is Stacked for argument in arguments):
        rows = [type(x) is Stacked for x in arguments for _ in jax.tree.leaves(x)]
        leaves, tree = jax.tree.flatten(tuple(map(_unstacked, arguments)))
    else:
        leaves, tree = jax.tree.flatten(arguments)
        rows = [False] * len(leaves)
    if convert:
        leaves = [x if isinstance(x, jax.Array) else np.asarray(x) for x in leaves]
    return leaves, rows, tree


def _unstacked(argument: object) -> object:
    return argument.values if isinstance(argument, Stacked) else argument


def _one_row(leaves: list[Value], rows: list[bool], i: int) -> list[Value]:
    return [leaf[i] if row else leaf for leaf, row in zip(leaves, rows, strict=True)]


def _in_place(function: Callable[..., Any], leaves: list[Value], rows: list[bool]) -> Any:
    if not any(rows):
        return function(*leaves)

    def one(row: dict[int, Value]) -> PyTree:
        return function(*(row.get(i, leaf) for i, leaf in enumerate(leaves)))

    return lax.map(one, {i: leaf for i, leaf in enumerate(leaves) if rows[i]})


def _memory_of(code: jax.stages.Compiled) -> int:
    if (report := code.memory_analysis()) is None:
        return 0
    return report.argument_size_in_bytes + report.temp_size_in_bytes + report.output_size_in_bytes


def _device_for(size: int) -> Device:
    """The device for so many numbers. A few stay on the host, and wait for no transfer."""
    check_not_forked()
    device = float64_device() if size >= _WORTH_SENDING else host_device()
    if device.platform == "tpu":
        warn("float64 is only emulated on this device; add cpu to JAX_PLATFORMS")
    elif not has_float64(device):
        raise ValueError(f"this needs float64, which {device} lacks; add cpu to JAX_PLATFORMS")
    return device


def _make_room() -> None:
    """Release the programs that have gone longest without use."""
    while len(_programs) >= _MOST_PROGRAMS or (_programs and _maps() > _MOST_MAPS):
        oldest = _programs.popitem(last=False)[0]
        others = [program for program in _by_key.pop(oldest.key) if program is not oldest]
        if others:
            _by_key[oldest.key] = others


def _maps() -> int:
    with contextlib.suppress(OSError):
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    return 0
