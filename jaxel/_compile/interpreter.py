"""Run a graph with NumPy, at once, where compiling it would take longer than the work.

The rows of a map become lanes, which go through each step together. A step that has no rule is
compiled by itself, so a change in JAX costs time and nothing else.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.core import ShapedArray

from jaxel._numerics import is_own_key

from .graph import CAPTURED, Graph, Scan, Step, Switch, Value, While, is_key, log_fault
from .operations import (
    GIVING_LISTS,
    KEY_RULES,
    REDUCTIONS,
    RULES,
    Operation,
    Shapes,
    UnsupportedError,
    lanes_of,
    same,
    unwrapped_key,
    wrapped_key,
)

# In seconds, as `calls` counts them.
_STEP_COST = 1.5e-6
_NUMBER_COST = 0.6e-9
_COMPILED_STEP_COST = 0.05
_MOST_NUMBERS = 2**20  # in any one value, over all its lanes

_FORWARDING = {"stop_gradient", "optimization_barrier", "xla_metadata_value", "copy", "name"}
_VIEWS = {"slice", "squeeze", "reshape", "transpose", "broadcast_in_dim", "unstack", "rev"}


class TooMuchWorkError(Exception):
    """The interpreter has spent its budget, so the program should be compiled."""


class _Running(threading.local):
    """The cost so far, and the number of lanes, of the call that this thread is interpreting."""

    budget = math.inf
    spent = 0.0
    lanes = 1
    numbers: Sequence[Sequence[Value]] = ()  # that the user's functions captured

    def watch(self, step: Step, operation: Operation) -> Operation:
        """Prepares each operation. `watching` replaces it."""
        return operation


_run = _Running()


@contextlib.contextmanager
def watching(watch: Callable[[Step, Operation], Operation]) -> Iterator[None]:
    """Routines that are first run in here do each step by what ``watch`` makes of its operation."""
    vars(_run)["watch"] = watch
    try:
        yield
    finally:
        del vars(_run)["watch"]


def known_integers(graph: Graph) -> dict[int, Value]:
    """The whole numbers and truth values that follow from the graph's constants alone."""

    def is_whole(i: int) -> bool:
        return not is_key(graph.kinds[i]) and graph.kinds[i].dtype.kind in "biu"

    constants = {i: x for i, x in graph.constants.items() if not isinstance(x, jax.core.Tracer)}
    known = {i: _held(x, graph.kinds[i]) for i, x in constants.items() if is_whole(i)}
    for step in graph.steps:
        is_plain = step.name in RULES and not step.equation.primitive.multiple_results
        if is_plain and is_whole(step.outputs[0]) and all(i in known for i in step.inputs):
            with np.errstate(all="ignore"), jax.core.eval_context():
                known[step.outputs[0]] = _operation(step)(*[known[i] for i in step.inputs])
    return known


def interpret(
    routine: "Routine",
    inputs: Sequence[Value],
    rows: Sequence[bool],
    numbers: Sequence[Sequence[Value]],
    budget: float,
) -> tuple[list[Value], float]:
    """Return the outputs and their cost. Inputs marked as ``rows`` are mapped over."""
    _run.budget = budget
    _run.spent = 0.0
    _run.lanes = 1
    _run.numbers = numbers
    inputs = [np.asarray(x)[()] for x in inputs]
    with np.errstate(all="ignore"):
        if any(rows):
            count = len(inputs[rows.index(True)])
            outputs = _in_lanes(routine, count, lambda part: _taken(inputs, rows, part))
        else:
            outputs = routine(*inputs)
    return [np.array(x) for x in outputs], _run.spent


def _spend(cost: float, foreseen: float = 0.0) -> None:
    _run.spent += cost
    if _run.spent + foreseen > _run.budget:
        raise TooMuchWorkError


class _Instruction(NamedTuple):
    """A step, with the NumPy function that does it."""

    operation: Operation
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    several: bool  # whether the operation returns a list


class Routine:
    """A graph as a function of NumPy values. It is prepared when it is first called."""

    def __init__(self, graph: Graph) -> None:
        self.inputs = [graph.kinds[i].shape for i in graph.inputs]
        self.outputs = [graph.kinds[i].shape for i in graph.outputs]
        self.largest = graph.largest
        self._graph = graph

    @functools.cached_property
    def _code(self) -> "_Code":
        return _Code(self._graph)

    def __call__(self, *inputs: Value) -> list[Value]:
        code = self._code
        _spend(code.overhead + code.arithmetic * _run.lanes)
        values = code.constants.copy()
        values[: len(inputs)] = inputs
        for arity, operation, first, second, result in code.instructions:
            if arity == 2:
                values[result] = operation(values[first], values[second])
            elif arity == 1:
                values[result] = operation(values[first])
            elif arity:
                values[result] = operation(*[values[i] for i in first])
            else:
                for i, value in zip(result, operation(*[values[i] for i in first]), strict=True):
                    values[i] = value
        return [values[i] for i in code.outputs]


class _Code:
    """The steps that are needed and not known beforehand, over as few places as will serve."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._known = {i: _held(x, graph.kinds[i]) for i, x in graph.constants.items()}
        self._aliases: dict[int, int] = {}  # values that are just another value
        self.overhead = self.arithmetic = 0.0
        instructions = [one for step in _needed(graph) if (one := self._prepared(step))]
        self._place(instructions, [self._aliases.get(i, i) for i in graph.outputs])

    def _prepared(self, step: Step) -> _Instruction | None:
        inputs = tuple(self._aliases.get(i, i) for i in step.inputs)
        operation = same if step.name in _FORWARDING else _operation(step)
        if operation is same:
            self._aliases.update(zip(step.outputs, inputs, strict=True))
            return None
        if step.is_users and step.name not in _VIEWS and step.control is None:
            operation = _guarded(step, operation)
        operation = _run.watch(step, operation)
        several = step.equation.primitive.multiple_results
        has_rule = step.name in RULES or step.name == "platform_index"
        if has_rule and all(i in self._known for i in inputs):
            results = operation(*[self._known[i] for i in inputs])
            self._known.update(zip(step.outputs, results if several else [results], strict=True))
            return None
        self.overhead += _STEP_COST
        if step.name not in _VIEWS and step.control is None:
            sizes = [self._graph.kinds[i].size for i in (*inputs, *step.outputs)]
            self.arithmetic += _NUMBER_COST * max(sizes, default=0)
        return _Instruction(operation, inputs, tuple(step.outputs), several)

    def _place(self, instructions: list[_Instruction], outputs: list[int]) -> None:
        """A result takes the place of a value that is no longer needed, and so frees its memory."""
        last_use = {i: at for at, one in enumerate(instructions) for i in one.inputs}
        last_use |= dict.fromkeys(outputs, len(instructions))
        kept = [*self._graph.inputs, *(i for i in self._known if i in last_use)]
        places = {i: place for place, i in enumerate(kept)}
        self.constants = [self._known.get(i) for i in kept]
        self.instructions: list[tuple] = []  # plain tuples, which the inner loop unpacks sooner
        free: list[int] = []
        for at, (operation, inputs, results, several) in enumerate(instructions):
            reads = [places[i] for i in inputs]
            free += {places[i] for i in inputs if last_use[i] == at}
            for i in results:
                if not free:
                    free.append(len(self.constants))
                    self.constants.append(None)
                places[i] = free.pop()
            writes = [places[i] for i in results]
            if several:
                self.instructions.append((0, operation, reads, None, writes))
            elif len(reads) in (1, 2):
                self.instructions.append((len(reads), operation, reads[0], reads[-1], writes[0]))
            else:
                self.instructions.append((3, operation, reads, None, writes[0]))
        self.outputs = [places[i] for i in outputs]


# Each step that can tell 0 from -0, with the positions of the inputs in which it does.
_SIGN_OF_ZERO = {
    "div": [1],
    "atan2": [0, 1],
    **{name: [0] for name in ("pow", "rsqrt", "bitcast_convert_type")},
    **{name: [0, 1] for name in ("lt_to", "le_to")},
}


def _guarded(step: Step, operation: Operation) -> Operation:
    """A user's operation, which raises UnsupportedError where XLA might give another result.

    XLA takes a subnormal number for zero. Its rewriting of sums and maxima can change the sign of
    a zero, which a few steps then turn into a large difference. Its complex arithmetic treats
    infinite parts, and parts that cancel, in its own way.
    """
    is_inverse = step.name == "integer_pow" and step.equation.params["y"] < 0
    signed = [0] if is_inverse else _SIGN_OF_ZERO.get(step.name, [])

    def call(*inputs: Value) -> Value:
        results = operation(*inputs)
        values = [*inputs, *(results if isinstance(results, list) else [results])]
        has_zero = any(inputs[i].dtype.kind == "f" and not inputs[i].all() for i in signed)
        if has_zero or any(map(_is_subnormal_or_complex, values)):
            raise UnsupportedError
        return results

    return call


def _is_subnormal_or_complex(value: Value) -> bool:
    if value.dtype.kind == "c":
        return True
    if value.dtype.kind != "f":
        return False
    is_tiny = np.abs(value) < np.finfo(value.dtype).tiny
    return bool(is_tiny.any() and (is_tiny & (value != 0)).any())


def _needed(graph: Graph) -> list[Step]:
    wanted = set(graph.outputs)
    steps = []
    for step in reversed(graph.steps):
        if step.equation.effects or not wanted.isdisjoint(step.outputs):
            wanted.update(step.inputs)
            steps.append(step)
    return steps[::-1]


def _dtype(kind: ShapedArray) -> np.dtype:
    if isinstance(kind.dtype, np.dtype):
        is_usual = kind.dtype.kind in "biuc" or kind.dtype in (np.float32, np.float64)
        if not is_usual:  # XLA adds half-precision numbers in a wider type
            raise UnsupportedError
        return kind.dtype
    if is_key(kind) and kind.dtype.itemsize == 8:
        return np.dtype(np.uint64)
    raise UnsupportedError


def _held(value: Value, kind: ShapedArray) -> Value:
    dtype = _dtype(kind)
    if not isinstance(kind.dtype, np.dtype):
        return wrapped_key(np.asarray(jax.random.key_data(value)))
    return np.asarray(value, dtype)[()]


def _operation(step: Step) -> Operation:
    """The NumPy function that does a step: by its rule, or else compiled by itself."""
    match step.control:
        case While() as loop:
            return _while(loop)
        case Scan() as scan:
            return _scan(scan) if scan.states else _map(scan)
        case Switch() as switch:
            return _switch(switch)
    parameters = {
        name: x
        for name, x in step.equation.params.items()
        if x is not None and not name.endswith("sharding")  # NumPy has one device
    }
    kinds = step.kinds
    results = [variable.aval for variable in step.equation.outvars]
    rules = KEY_RULES if step.name in KEY_RULES and is_own_key(kinds[0].dtype) else RULES
    try:
        if step.name in _SPECIAL:
            return _SPECIAL[step.name](step, **parameters)
        dtypes = [_dtype(kind) for kind in kinds]
        shapes = Shapes([x.shape for x in kinds], dtypes, results[0].shape, _dtype(results[0]))  # type: ignore[attr-defined,arg-type]
        operation = rules[step.name](shapes, **parameters)
    except (KeyError, IndexError, TypeError, AttributeError, ValueError, UnsupportedError) as error:
        if (step.name in rules or step.name in _SPECIAL) and type(error) is not UnsupportedError:
            log_fault(f"interpret the step {step.name}")
        return _compiled(step)
    if step.equation.primitive.multiple_results == (step.name in GIVING_LISTS):
        return operation
    return (lambda *values: [operation(*values)]) if len(results) == 1 else _compiled(step)


def _compiled(step: Step) -> Operation:
    """A step that has no rule, as a small compiled function of NumPy values."""
    kinds = step.kinds
    results = [variable.aval for variable in step.equation.outvars]
    shapes = [kind.shape for kind in kinds]
    for kind in (*kinds, *results):
        _dtype(kind)  # type: ignore[arg-type]

    are_keys = [is_key(kind) for kind in results]  # type: ignore[arg-type]

    def bind(*values: Value) -> list[Value]:
        outputs = step.bind(
            *(
                jax.random.wrap_key_data(x, dtype=kind.dtype) if is_key(kind) else x
                for x, kind in zip(values, kinds, strict=True)
            )
        )
        return [jax.random.key_data(x) if is_key(jax.typeof(x)) else x for x in outputs]

    @functools.cache
    def mapped(rows: tuple[bool, ...], width: int) -> Callable[..., list[Value]]:
        _spend(_COMPILED_STEP_COST)
        return jax.jit(jax.vmap(bind, [0 if row else None for row in rows]) if width else bind)

    def call(*values: Value) -> Value:
        rows = tuple(x.ndim > len(shape) for x, shape in zip(values, shapes, strict=True))
        (count,) = lanes_of(values, shapes) or (0,)
        width = count and 8 ** math.ceil(math.log(count, 8))  # few widths, few compilations
        inputs = _taken(values, rows, np.arange(width) % max(count, 1))
        inputs = [unwrapped_key(x) if is_key(k) else x for x, k in zip(inputs, kinds, strict=True)]
        outputs = [
            np.asarray(x)[slice(count) if count else ()] for x in mapped(rows, width)(*inputs)
        ]
        outputs = [wrapped_key(x) if key else x for x, key in zip(outputs, are_keys, strict=True)]
        return outputs if step.equation.primitive.multiple_results else outputs[0]

    return call


def _captured(step: Step, use: int, position: int, kind: ShapedArray) -> Operation:
    return lambda: _run.numbers[use][position][()]


def _platform(step: Step, platforms: Sequence[Sequence[str] | None]) -> Operation:
    return lambda: np.int32(next(i for i, x in enumerate(platforms) if x is None or "cpu" in x))


def _value_of_call(step: Step, call_jaxpr: object, **derivative: object) -> Operation:
    return Routine(Graph.of(call_jaxpr))


def _expansion(step: Step, _prim: object) -> Operation:
    """A primitive that JAX itself defines by other primitives."""
    return Routine(Graph.of(jax.make_jaxpr(_prim.expand)(*step.kinds)))  # type: ignore[attr-defined]


def _reduction(
    step: Step,
    computation: object,
    jaxpr: object,
    dimensions: Sequence[int],
    consts: tuple[()] = (),
) -> Operation:
    """Several sums or maxima in one pass."""
    body = Graph.of(jaxpr)
    count = len(step.outputs)
    (name,) = {part.name for part in body.steps}
    pairs = [([body.inputs[i], body.inputs[count + i]], [body.outputs[i]]) for i in range(count)]
    if [(part.inputs, part.outputs) for part in body.steps] != pairs:
        raise UnsupportedError
    function = REDUCTIONS[{"add": "sum"}.get(name, name)]
    axes = tuple(axis - step.kinds[0].ndim for axis in dimensions)
    return lambda *values: [
        function.reduce(x, axes, x.dtype, initial=start)
        for x, start in zip(values[:count], values[count:], strict=True)
    ]


_SPECIAL: dict[str, Callable[..., Operation]] = {
    CAPTURED.name: _captured,
    "platform_index": _platform,
    "custom_jvp_call": _value_of_call,
    "call_hi_primitive": _expansion,
    "reduce": _reduction,
}


def _taken(values: Sequence[Value], rows: Sequence[bool], lanes: Value) -> list[Value]:
    return [x[lanes] if row else x for x, row in zip(values, rows, strict=True)]


def _some_lanes(
    values: Sequence[Value], shapes: Sequence[tuple[int, ...]], lanes: Value
) -> list[Value]:
    return [x[lanes] if x.ndim > len(s) else x for x, s in zip(values, shapes, strict=False)]


def _room(count: int, values: Sequence[Value], shapes: Sequence[tuple[int, ...]]) -> list[Value]:
    return [np.empty((count, *shape), x.dtype) for x, shape in zip(values, shapes, strict=True)]


def _in_lanes(routine: Routine, count: int, inputs: Callable[[slice], list[Value]]) -> list[Value]:
    """Run ``count`` lanes, as many at a time as memory allows."""
    parts = -(-count * routine.largest // _MOST_NUMBERS)
    width = -(-count // parts)
    outer = _run.lanes
    results: list[Value] = []
    for start in range(0, count, width):
        part = slice(start, min(start + width, count))
        before = _run.spent
        _run.lanes = part.stop - start
        outputs = routine(*inputs(part))
        results = results or _room(count, outputs, routine.outputs)
        for result, output in zip(results, outputs, strict=True):
            result[part] = output
        _spend(0, foreseen=(_run.spent - before) * (count - part.stop) / width)
    _run.lanes = outer
    return results


def _map(scan: Scan) -> Operation:
    """A scan that carries no state, so that its rows can be lanes."""
    body = Routine(scan.body)
    length = scan.length
    fixed = body.inputs[: scan.constants]
    rows = body.inputs[scan.constants :]
    shapes = [*fixed, *((length, *shape) for shape in rows)]
    if not length:
        raise UnsupportedError

    def call(*values: Value) -> list[Value]:
        lanes = lanes_of(values, shapes)

        def inputs(part: slice) -> list[Value]:
            outer, inner = np.divmod(np.arange(part.start, part.stop), length)
            sequences = zip(values[scan.constants :], rows, strict=True)
            return [
                *_some_lanes(values, fixed, outer),
                *(x[outer, inner] if x.ndim > len(row) + 1 else x[inner] for x, row in sequences),
            ]

        results = _in_lanes(body, math.prod(lanes) * length, inputs)
        return [x.reshape(*lanes, length, *x.shape[1:]) for x in results]

    return call


def _scan(scan: Scan) -> Operation:
    """A scan that carries a state, as a Python loop."""
    body = Routine(scan.body)
    first = scan.constants + scan.states
    times = range(scan.length)[:: -1 if scan.reverse else 1]
    if not times:
        raise UnsupportedError

    def stacked(parts: Sequence[Value], shape: tuple[int, ...]) -> Value:
        if not (lanes := lanes_of(parts, [shape] * len(parts))):
            return np.array(parts)
        result = np.empty((*lanes, len(parts), *shape), parts[0].dtype)
        for time, part in enumerate(parts):
            result[:, time] = part
        return result

    def call(*values: Value) -> list[Value]:
        constants = values[: scan.constants]
        state = list(values[scan.constants : first])
        sequences = [
            x.swapaxes(0, 1) if x.ndim > len(shape) + 1 else x
            for x, shape in zip(values[first:], body.inputs[first:], strict=True)
        ]
        rows: list[list[Value]] = [[]] * scan.length
        for time in times:
            results = body(*constants, *state, *[x[time] for x in sequences])
            state = results[: scan.states]
            rows[time] = results[scan.states :]
        return [*state, *map(stacked, zip(*rows, strict=True), body.outputs[scan.states :])]

    return call


def _while(loop: While) -> Operation:
    """A loop whose lanes drop out one by one, as each finishes."""
    test = Routine(loop.test)
    body = Routine(loop.body)
    first = loop.test_constants + loop.body_constants

    def call(*values: Value) -> list[Value]:
        tested: Sequence[Value] = values[: loop.test_constants]
        used: Sequence[Value] = values[loop.test_constants : first]
        state = list(values[first:])
        outer = _run.lanes
        ends: list[Value] = []  # once the lanes part ways, each is stored here as it stops
        while True:
            (running,) = test(*tested, *state)
            if running.all() if running.ndim else running:
                state = body(*used, *state)
                continue
            if not ends:
                if not running.any():
                    return state
                ends = _room(len(running), state, body.outputs)
                active = np.arange(len(running))
            running = np.broadcast_to(running, active.shape)
            for end, value in zip(ends, _some_lanes(state, body.outputs, ~running), strict=True):
                end[active[~running]] = value
            if not running.any():
                _run.lanes = outer
                return ends
            active = active[running]
            tested = _some_lanes(tested, test.inputs, running)
            used = _some_lanes(used, body.inputs, running)
            _run.lanes = len(active)
            state = body(*used, *_some_lanes(state, body.outputs, running))

    return call


def _switch(switch: Switch) -> Operation:
    """Each branch runs on the lanes that chose it."""
    branches = [Routine(graph) for graph in switch.branches]

    def call(choice: Value, *values: Value) -> list[Value]:
        if not choice.ndim:
            return branches[choice](*values)
        results: list[Value] = []
        for index in np.unique(choice):
            branch = branches[index]
            lanes = choice == index
            outputs = branch(*_some_lanes(values, branch.inputs, lanes))
            results = results or _room(len(choice), outputs, branch.outputs)
            for result, output in zip(results, outputs, strict=True):
                result[lanes] = output
        return results

    return call
