"""Do the steps of a user's trace inside a program, with its captured numbers as arguments.

So the designs of a grid, which differ only in those numbers, share one compiled program.
Compiling each would make a grid of 200 designs wait minutes in place of seconds.
"""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray

from jaxel._numerics import key_of, running_sums, standard_key

from .graph import USERS, Graph, Scan, Step, Switch, Value, While, is_key

_MANY = 1000  # numbers, for which a step of their own takes less time than it saves


def rebuilt_bodies(step: Step) -> Sequence[Graph]:
    """The bodies of a loop or a switch that can be put together again with other numbers."""
    match step.control:
        case While(test, body):
            return test, body
        case Scan(body):
            return (body,)
        case Switch(branches, by_platform=False):
            return branches
    return ()


def captured(graph: Graph) -> Iterator[tuple[Graph, int]]:
    """The places of the numbers that a function captured. A captured key stays in the steps."""
    yield from ((graph, i) for i in graph.constants if not is_key(graph.kinds[i]))
    for step in graph.steps:
        for body in rebuilt_bodies(step):
            yield from captured(body)


def captured_kinds(graph: Graph) -> list[ShapedArray]:
    return [ShapedArray(part.kinds[i].shape, part.kinds[i].dtype) for part, i in captured(graph)]


class Replay:
    """Does the steps of a graph with JAX, with other numbers in place of those it captured."""

    def __init__(self, graph: Graph, numbers: Sequence[Value], is_fast: bool = False) -> None:
        self._is_fast = is_fast  # whether to take each `_shortcut`
        self._numbers = dict(zip(captured(graph), numbers, strict=True))

    def constants(self, graph: Graph) -> dict[int, Value]:
        return {i: self._numbers.get((graph, i), value) for i, value in graph.constants.items()}

    def run(self, graph: Graph, inputs: Sequence[Value]) -> list[Value]:
        values = self.constants(graph) | dict(zip(graph.inputs, inputs, strict=True))
        self.advance(graph.steps, values)
        return [values[i] for i in graph.outputs]

    def advance(self, steps: Sequence[Step], values: dict[int, Value]) -> list[Step]:
        """Do the steps whose inputs are known, and return the others."""
        waiting = []
        for step in steps:
            if all(i in values for i in step.inputs):
                results = self._step(step, [values[i] for i in step.inputs])
                values.update(zip(step.outputs, results, strict=True))
            else:
                waiting.append(step)
        return waiting

    def _step(self, step: Step, inputs: list[Value]) -> Sequence[Value]:
        match step.control:
            case While(test, body, tested, used):
                return lax.while_loop(
                    lambda state: self.run(test, inputs[:tested] + state)[0],
                    lambda state: self.run(body, inputs[tested : tested + used] + state),
                    inputs[tested + used :],
                )
            case Scan(body, constants, states, length, reverse, unroll):

                def advance(state: list[Value], row: list[Value]) -> tuple[list[Value], ...]:
                    results = self.run(body, inputs[:constants] + state + row)
                    return results[:states], results[states:]

                start = inputs[constants : constants + states]
                rows = inputs[constants + states :]
                end, stacked = lax.scan(advance, start, rows, length, reverse, unroll)  # type: ignore[arg-type,var-annotated]
                return [*end, *stacked]
            case Switch(branches, by_platform=False):
                ways = [lambda graph=graph: self.run(graph, inputs[1:]) for graph in branches]
                return lax.switch(inputs[0], ways)
        if step.name == "pure_callback":
            return _called_back(step, inputs)
        if self._is_fast and step.name == "jit":  # a sampler, which the graph keeps whole
            return self.run(Graph.of(step.equation.params["jaxpr"]), inputs)
        if self._is_fast and (result := _shortcut(step, inputs)) is not None:
            return [result]
        with jax.named_scope(USERS):
            return step.bind(*inputs)


def _shortcut(step: Step, inputs: list[Value]) -> Value | None:
    """A step's result, by a way that a CPU runs sooner than XLA's own; None if there is none."""
    parameters = step.equation.params
    if step.name == "cumsum" and not parameters["reverse"] and inputs[0].dtype == jnp.float64:
        return running_sums(inputs[0], parameters["axis"])
    if step.name == "rem" and jax.config.read("jax_enable_x64"):
        dividends, divisor = step.kinds
        if dividends.dtype == np.uint32 and dividends.size >= _MANY and divisor.size == 1:
            return _remainders(*inputs)
    if step.name == "gather" and step.kinds[1].size >= _MANY:
        # Or the steps that make the indexes would join the reads, and not be vectorised.
        return step.bind(inputs[0], lax.optimization_barrier(inputs[1]))[0]
    if step.name.startswith("random_") and step.inputs and str(step.kinds[0]) == "key<fry>[]":
        return _with_own_key(step, inputs)
    return None


def _remainders(dividends: Value, divisor: Value) -> Value:
    """Barrett's reduction of uint32, as no vector instruction divides. ``randint`` takes three."""
    reciprocal = lax.div(np.uint32(2**32 - 1), jnp.maximum(divisor, 1)).astype(np.uint64)
    quotients = (lax.mul(dividends.astype(np.uint64), reciprocal) >> 32).astype(np.uint32)
    rest = dividends - lax.mul(quotients, divisor)
    return lax.min(rest, lax.sub(rest, divisor))  # a quotient may be 1 short


def _with_own_key(step: Step, inputs: list[Value]) -> Value | None:
    """The same random bits from jaxel's written-out generator."""
    parameters = step.equation.params
    key = key_of(jax.random.key_data(inputs[0]))
    if step.name == "random_split":
        return standard_key(jax.random.split(key, parameters["shape"]))
    if step.name == "random_fold_in" and not step.kinds[1].shape:
        return standard_key(jax.random.fold_in(key, inputs[1]))
    is_one_stream = parameters.get("num_streams", 1) == 1
    if step.name == "random_bits" and parameters["bit_width"] in (32, 64) and is_one_stream:
        return jax.random.bits(key, parameters["shape"], f"uint{parameters['bit_width']}")
    return None


def _has_64_bits(kind: Value) -> bool:
    return kind.dtype in (np.float64, np.int64, np.uint64)


def _as_words(value: Value, kind: Value) -> Value:
    if not _has_64_bits(kind):
        return value
    if isinstance(value, jax.core.Tracer):
        return lax.bitcast_convert_type(value, np.uint32)
    return np.array(value, kind.dtype, order="C")[..., None].view(np.uint32)


def _from_words(words: Value, kind: Value) -> Value:
    if not _has_64_bits(kind):
        return words
    if isinstance(words, jax.core.Tracer):
        return lax.bitcast_convert_type(words, kind.dtype)
    return jax.device_put(np.array(words, order="C").view(kind.dtype)[..., 0])


def _called_back(step: Step, inputs: Sequence[Value]) -> list[Value]:
    """The results of a ``jax.pure_callback``, in float64 on any thread.

    XLA may call it from a thread of its own, on which JAX rounds every float64 to float32. So
    numbers of 64 bits cross as pairs of words.
    """
    parameters = step.equation.params
    returned = parameters["result_avals"]
    is_x64 = jax.config.read("jax_enable_x64")

    def on_host(*words: Value) -> list[Value]:
        with jax.enable_x64(is_x64):
            results = parameters["callback"](*map(_from_words, words, step.kinds))
            return list(map(_as_words, results, returned))

    shapes = [
        jax.ShapeDtypeStruct((*x.shape, 2), np.uint32) if _has_64_bits(x) else x for x in returned
    ]
    words = map(_as_words, inputs, step.kinds)
    results = jax.pure_callback(on_host, shapes, *words, vmap_method=parameters["vmap_method"])
    return list(map(_from_words, results, returned))
