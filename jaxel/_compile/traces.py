"""What a user's function traces to: its steps, their digest, and the numbers that it captured."""

import enum
import gc
import hashlib
import itertools
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend import core
from jax.tree_util import PyTreeDef

from jaxel._numerics import PyTree, is_tuned

from . import graph as graphs
from .graph import Graph, Step, Value, bodies_of, equations_in, is_key
from .replay import Replay, captured, captured_kinds, rebuilt_bodies

UNKNOWN = "unknown"
_epoch = jax.make_user_context(0)
_epochs = itertools.count(1)
_ONE_DTYPE = ("add", "sub", "mul", "div", "max", "min", "lt", "le", "gt", "ge", "eq", "ne")


def fresh_tracing() -> AbstractContextManager[None]:
    """A context in which JAX reuses no earlier trace.

    It knows the body of a scan or a jit by its identity, and would miss a changed global.
    """
    return _epoch(next(_epochs))


@contextmanager
def without_collection() -> Iterator[None]:
    """Pause the garbage collector, which would search a trace's many objects again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class _Array(NamedTuple):
    """Stands for a JAX array."""

    shape: tuple[int, ...]
    dtype: Any


class _Concrete(NamedTuple):
    """Stands for a NumPy array, whose values the function may look at."""

    shape: tuple[int, ...]
    dtype: str
    content: bytes


class Signature(NamedTuple):
    """All that a function can see of its arguments while it is traced."""

    tree: PyTreeDef
    leaves: tuple[Hashable, ...]
    x64: bool

    @classmethod
    def of(cls, arguments: object) -> tuple["Signature", list[Value]]:
        """Also returns the JAX arrays among the arguments."""

        def described(leaf: object) -> Hashable:
            if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct):
                return _Array(leaf.shape, "key" if is_key(leaf) else leaf.dtype)
            if isinstance(leaf, np.ndarray):
                return _Concrete(leaf.shape, leaf.dtype.str, leaf.tobytes())
            return leaf

        leaves, tree = jax.tree.flatten(arguments)
        arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
        return cls(tree, tuple(map(described, leaves)), jax.config.read("jax_enable_x64")), arrays

    def arrays(self) -> list[jax.ShapeDtypeStruct]:
        def dtype(leaf: _Array) -> Any:
            return jax.random.key_dtype("threefry2x32") if str(leaf.dtype) == "key" else leaf.dtype

        return [jax.ShapeDtypeStruct(x.shape, dtype(x)) for x in self.leaves if type(x) is _Array]

    def arguments(self, arrays: Sequence[Value]) -> tuple[object, ...]:
        waiting = iter(arrays)

        def restored(leaf: Hashable) -> object:
            if isinstance(leaf, _Concrete):
                return np.frombuffer(leaf.content, leaf.dtype).reshape(leaf.shape).copy()
            return next(waiting) if isinstance(leaf, _Array) else leaf

        return self.tree.unflatten(map(restored, self.leaves))


class Digest(NamedTuple):
    """What a trace does, whatever the numbers that it captured."""

    steps: str
    derivative: str = ""  # of the steps of a rule that the user gave for it
    nonce: str = ""  # a random word where the steps do not tell all, so that nothing is reused

    def with_numbers(self, numbers: Sequence[Value]) -> str:
        """The identity of a trace that has captured these numbers, or UNKNOWN."""
        if self.nonce or any(isinstance(x, jax.core.Tracer) for x in numbers):
            return UNKNOWN
        content = b"".join(np.asarray(number).tobytes() for number in numbers)
        return _hashed(f"{self.steps} {self.derivative}".encode() + content)


class Results(NamedTuple):
    """How the outputs of a trace make up what its function returns."""

    tree: PyTreeDef
    integers: list[object]  # for each leaf, a plain integer; or None for an array


@dataclass(frozen=True)
class Trace:
    """A function at one signature: its steps, with the numbers that it captured set apart."""

    graph: Graph
    results: Results
    numbers: list[Value]  # copies, so that an array that is changed in place is seen to differ
    digest: Digest
    result_kinds: list[jax.ShapeDtypeStruct]
    is_differentiated: bool

    @classmethod
    def of(
        cls, function: Callable[..., Any], signature: Signature, is_differentiated: bool
    ) -> "Trace":
        returned: list[Results] = []

        def flat(*arrays: Value) -> list[Value]:
            leaves, tree = jax.tree.flatten(function(*signature.arguments(arrays)))
            returned[:] = [Results(tree, [leaf if _is_count(leaf) else None for leaf in leaves])]
            return [leaf for leaf in leaves if not _is_count(leaf)]

        with (
            jax.enable_x64(signature.x64),
            jax.default_matmul_precision("highest"),
            jax.threefry_partitionable(True),
            without_collection(),
        ):
            jaxpr = _jaxpr_of(flat, signature.arrays())
            kinds = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jaxpr.out_avals]
            (results,) = returned
            try:
                if graphs.is_readable():
                    return cls._read(jaxpr, results, kinds, is_differentiated)
            except Exception:
                graphs.log_fault("read the trace of a function")
            digest = Digest(_lowered(flat, signature.arrays()), nonce=uuid.uuid4().hex)
            return _UnreadTrace(Graph(), results, [], digest, kinds, True, flat)

    @classmethod
    def _read(
        cls,
        jaxpr: graphs.Jaxpr,
        results: Results,
        kinds: list[jax.ShapeDtypeStruct],
        is_differentiated: bool,
    ) -> "Trace":
        graph = Graph.of(jaxpr)
        numbers = [_copied(part.constants[i], part.kinds[i]) for part, i in captured(graph)]
        steps = repr([str(results), _described(graph, with_numbers=False)])
        derivative = ""
        if is_differentiated and any(map(_has_own_derivative, equations_in(jaxpr))):
            derivative = repr(_described_derivative(graph))
        digest = Digest(_hashed(steps.encode()), _hashed(derivative.encode()))
        if repr(UNKNOWN) in steps + derivative:
            nonce = uuid.uuid4().hex
            digest = Digest(steps=nonce, nonce=nonce)  # not even a worker can find it again
        if _holds_arrays_in_a_jit(jaxpr):
            # Or the user's own next call would meet the same fault as `_jaxpr_of`.
            for (part, i), number in zip(captured(graph), numbers, strict=True):
                part.constants[i] = number
            jax.clear_caches()
        return cls(graph, results, numbers, digest, kinds, is_differentiated)

    @property
    def kinds(self) -> list[ShapedArray]:
        """The shapes and dtypes of the captured numbers."""
        return captured_kinds(self.graph)

    @property
    def identity(self) -> str:
        """A hash of the steps and the numbers; UNKNOWN if the function calls back to Python."""
        return self.digest.with_numbers(self.numbers)

    @property
    def values_identity(self) -> str:
        """The `identity`, without any rule for a derivative."""
        return self.digest._replace(derivative="").with_numbers(self.numbers)

    @property
    def returns(self) -> PyTree:
        """What the function returns, with a `jax.ShapeDtypeStruct` for each array."""
        tree, counts = self.results
        kinds = iter(self.result_kinds)
        whole = jax.ShapeDtypeStruct((), np.int64)
        return tree.unflatten([next(kinds) if count is None else whole for count in counts])

    def apply(self, numbers: Sequence[Value], arrays: Sequence[Value]) -> PyTree:
        """Do the steps with JAX, on these arrays and with these in place of its numbers."""
        replay = Replay(self.graph, numbers, is_tuned() and not self.is_differentiated)
        return self._returned(replay.run(self.graph, arrays))

    def staged(
        self, numbers: Sequence[Value], arrays: Sequence[Value]
    ) -> Callable[[Value], PyTree]:
        """The same, but the steps that need the last array wait for it."""
        graph = self.graph
        replay = Replay(self.graph, numbers)
        early = replay.constants(graph) | dict(zip(graph.inputs, arrays, strict=False))
        waiting = replay.advance(graph.steps, early)

        def finish(last: Value) -> PyTree:
            values = early | {graph.inputs[-1]: last}
            replay.advance(waiting, values)
            return self._returned([values[i] for i in graph.outputs])

        return finish

    def _returned(self, outputs: Sequence[Value]) -> PyTree:
        tree, counts = self.results
        arrays = map(jnp.asarray, outputs)
        return tree.unflatten([next(arrays) if count is None else count for count in counts])


@dataclass(frozen=True)
class _UnreadTrace(Trace):
    """A trace that this version of JAX lays out in a new way. The function is called as it is."""

    function: Callable[..., list[Value]]

    def apply(self, numbers: Sequence[Value], arrays: Sequence[Value]) -> PyTree:
        with fresh_tracing():
            return self._returned(self.function(*arrays))

    def staged(
        self, numbers: Sequence[Value], arrays: Sequence[Value]
    ) -> Callable[[Value], PyTree]:
        return lambda last: self.apply(numbers, [*arrays, last])


def _jaxpr_of(function: Callable[..., list[Value]], arrays: Sequence[object]) -> graphs.Jaxpr:
    """A fresh trace of the function.

    JAX remembers a NumPy array in the precision in which a ``jit`` first met it (jax #6407). A
    function that was called in the other precision then traces to steps that do not fit together,
    until JAX forgets.
    """
    with fresh_tracing():
        jaxpr = jax.make_jaxpr(function)(*arrays)
    if graphs.is_readable() and _mixes_precisions(jaxpr):
        del jaxpr
        jax.clear_caches()
        gc.collect()
        with fresh_tracing():
            jaxpr = jax.make_jaxpr(function)(*arrays)
    return jaxpr


def _holds_arrays_in_a_jit(jaxpr: graphs.Jaxpr) -> bool:
    calls = (x.params["jaxpr"] for x in equations_in(jaxpr) if x.primitive.name == "jit")
    arrays = (array for call in calls for array in getattr(call, "consts", ()))
    return any(
        np.ndim(x) and x.dtype == np.float64 and not isinstance(x, jax.Array) for x in arrays
    )


def _mixes_precisions(jaxpr: graphs.Jaxpr) -> bool:
    """Whether a call is given other dtypes than it takes, or arithmetic has two float types."""

    def mixes(equation: "core.JaxprEqn") -> bool:
        given = [getattr(x.aval, "dtype", None) for x in equation.invars]
        if equation.primitive.name == "jit":
            return given != [getattr(x, "dtype", None) for x in equation.params["jaxpr"].in_avals]
        return equation.primitive.name in _ONE_DTYPE and len(set(given)) > 1

    return any(map(mixes, equations_in(jaxpr)))


def _is_count(leaf: object) -> bool:
    return isinstance(leaf, int | np.integer)


def _hashed(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _copied(value: Value, kind: ShapedArray) -> Value:
    if isinstance(value, jax.core.Tracer):  # the caller is differentiating through it
        return value
    return np.array(value, kind.dtype)


def _has_own_derivative(equation: "core.JaxprEqn") -> bool:
    name = equation.primitive.name
    return name.startswith("custom_") or "Custom" in type(equation.params.get("_prim")).__name__


def _described_derivative(graph: Graph) -> object:
    """The steps of the derivative, whose rule is not in the trace and can capture numbers too."""
    kinds = [graph.kinds[i] for i in graph.inputs]
    real = [j for j, kind in enumerate(kinds) if jnp.issubdtype(kind.dtype, jnp.floating)]

    def slopes(numbers: list[Value], inputs: list[Value]) -> PyTree:
        def function(*changed: Value) -> list[Value]:
            moved = dict(enumerate(inputs)) | dict(zip(real, changed, strict=True))
            results = Replay(graph, numbers).run(graph, list(moved.values()))
            return [x for x in results if jnp.issubdtype(jnp.result_type(x), jnp.floating)]

        results, pull_back = jax.vjp(function, *(inputs[j] for j in real))
        return pull_back(results)

    try:
        with fresh_tracing():
            jaxpr = jax.make_jaxpr(slopes)(captured_kinds(graph), kinds)
    except Exception:  # it has no derivative, so no program can use one
        return None
    return _described(Graph.of(jaxpr), with_numbers=True)


def _described(graph: Graph, with_numbers: bool) -> list[object]:
    """All that the graph does, in plain values."""
    words: list[object] = [[f"{x.dtype}{x.shape}" for x in graph.kinds], graph.inputs]
    for i, value in graph.constants.items():
        if is_key(graph.kinds[i]):
            words.append(_content(value))
        elif with_numbers:
            words.append(_content(_copied(value, graph.kinds[i])))
    for step in graph.steps:
        words.append((step.name, step.inputs, step.outputs, _parameters(step, with_numbers)))
    return [*words, graph.outputs]


def _content(array: Value) -> str:
    if isinstance(array, jax.core.Tracer):
        return UNKNOWN
    if isinstance(array, jax.Array) and is_key(jax.typeof(array)):
        with jax.core.eval_context():
            array = jax.random.key_data(array)
    return _hashed(np.asarray(array).tobytes())


def _parameters(step: Step, with_numbers: bool) -> object:
    if bodies := rebuilt_bodies(step):
        counts = [part for part in step.control or () if isinstance(part, int)]
        return counts, [_described(body, with_numbers) for body in bodies]
    parameters = step.equation.params
    has_body = bool(bodies_of(step.equation))
    try:
        return [(name, _plain(parameters[name], has_body)) for name in sorted(parameters)]
    except _NotPlainError:
        if "callback" in step.name:
            return UNKNOWN
        return _lowered(lambda *inputs: (step.bind(*inputs), inputs), step.kinds)


class _NotPlainError(Exception):
    """A parameter of a step cannot be written as plain values."""


def _plain(value: object, has_body: bool) -> object:
    """A step's parameter in plain values. Beside a body, other objects only say how it is run."""
    if value is None or isinstance(value, int | float | str | np.generic | np.dtype | enum.Enum):
        return repr(value)
    if isinstance(value, tuple | list):
        return [_plain(part, has_body) for part in value]
    if hasattr(value, "eqns"):
        return _described(Graph.of(value), with_numbers=True)
    if has_body:
        return None
    raise _NotPlainError


def _lowered(function: Callable[..., object], kinds: Sequence[object]) -> str:
    """A digest of what XLA would be given for the function."""
    try:
        traced = jax.jit(function).trace(*kinds)
        text = traced.lower(lowering_platforms=("cpu",)).as_text()
    except Exception:
        return UNKNOWN
    return UNKNOWN if "callback" in text else _hashed(text.encode())
