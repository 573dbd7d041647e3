"""Read JAX's trace of a function (a jaxpr) as a flat list of numbered steps.

The interpreter runs these steps with NumPy, and `traces` takes their digest. They rest on how JAX
lays out a jaxpr, which can change. If it does, `is_readable` is false, and everything is compiled.
"""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend import core
from jax.typing import ArrayLike

Value = Any  # an array of NumPy or of JAX, or a scalar
Jaxpr = Any  # closed or open: versions of JAX differ on which they use where
USERS = "users_code"  # the scope in which the steps of a user's function are traced
_HEAVY = {"sort": 100, "fft": 20, "jit": 20, "random_bits": 10}  # beside an addition

_log = logging.getLogger("jaxel")
_log.addHandler(logging.NullHandler())

CAPTURED = core.Primitive("jaxel_captured")  # a number of a user's function, looked up at run time
CAPTURED.def_abstract_eval(lambda use, position, kind: kind)


def log_fault(task: str) -> None:
    """Record the error that is being handled. It costs time and changes no result."""
    _log.warning("could not %s, so it is compiled; JAX may have changed", task, exc_info=True)


@functools.cache
def is_readable() -> bool:
    """Whether this version of JAX lays out a small trace as this module expects."""
    try:
        with jax.core.eval_context():
            jaxpr = jax.make_jaxpr(lambda x: jax.lax.max(x, np.float32(1)))(np.float32(2))
            (step,) = Graph.of(jaxpr).steps
            (equation,) = equations_in(jaxpr)
            jax.eval_shape(step.bind, *step.kinds)
    except Exception:
        log_fault("read a trace")
        return False
    return step.name == "max" and step.equation is equation


def is_key(kind: ShapedArray | jax.Array | jax.ShapeDtypeStruct) -> bool:
    return bool(jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key))


class While(NamedTuple):
    """The step's inputs are the test's constants, the body's constants, and the state."""

    test: Graph
    body: Graph
    test_constants: int
    body_constants: int


class Scan(NamedTuple):
    """The step's inputs are the constants, the state, and the sequences."""

    body: Graph
    constants: int
    states: int
    length: int
    reverse: bool
    unroll: int


class Switch(NamedTuple):
    """The step's first input chooses the branch."""

    branches: tuple[Graph, ...]
    by_platform: bool


@dataclass(eq=False)
class Step:
    """One equation of the trace, with the numbers of the values that it reads and writes."""

    equation: core.JaxprEqn
    inputs: list[int]
    outputs: list[int]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def kinds(self) -> list[ShapedArray]:
        """The shapes and dtypes of the inputs."""
        return [variable.aval for variable in self.equation.invars]  # type: ignore[misc]

    @functools.cached_property
    def control(self) -> While | Scan | Switch | None:
        try:
            return _CONTROL[self.name](self.equation, **self.equation.params)
        except (KeyError, TypeError, AttributeError):  # or JAX has changed its parameters
            return None

    @property
    def bodies(self) -> Sequence[Graph]:
        """Of a loop or a switch."""
        parts = self.control.branches if isinstance(self.control, Switch) else self.control or ()
        return [part for part in parts if isinstance(part, Graph)]

    @property
    def is_users(self) -> bool:
        return USERS in str(self.equation.source_info.name_stack)

    def bind(self, *values: Value) -> list[Value]:
        """Let JAX do the step."""
        primitive = self.equation.primitive
        with self.equation.ctx.manager:
            results = primitive.bind(*values, **primitive.get_bind_params(self.equation.params))
        return list(results) if primitive.multiple_results else [results]


@dataclass(eq=False)
class Graph:
    """Values are numbered. Each is an input, a constant, or an output of one step."""

    kinds: list[ShapedArray] = field(default_factory=list)
    inputs: list[int] = field(default_factory=list)
    constants: dict[int, Value] = field(default_factory=dict)
    steps: list[Step] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, jaxpr: Jaxpr) -> Graph:
        graph = cls()
        graph.inputs = [graph._new(variable.aval) for variable in _opened(jaxpr).invars]
        graph.outputs = graph._append(jaxpr, graph.inputs)
        return graph

    @functools.cached_property
    def largest(self) -> int:
        """The size of the largest value, at any depth."""
        inner = (body.largest for step in self.steps for body in step.bodies)
        return max([1, *inner, *(kind.size for kind in self.kinds)])

    @functools.cached_property
    def work(self) -> float:
        """Roughly how many numbers its steps handle. A loop of unknown length counts 100 turns."""

        def of_step(step: Step) -> float:
            if step.bodies:
                turns = (
                    100 if isinstance(step.control, While) else getattr(step.control, "length", 1)
                )
                return turns * sum(body.work for body in step.bodies)
            size = max((self.kinds[i].size for i in (*step.inputs, *step.outputs)), default=0)
            return size * _HEAVY.get(step.name, 1)

        return sum(map(of_step, self.steps))

    def depends_on(self, given: int) -> bool:
        """Whether any output is computed from this value."""
        reached = {given}
        for step in self.steps:
            if not reached.isdisjoint(step.inputs):
                reached.update(step.outputs)
        return not reached.isdisjoint(self.outputs)

    def _new(self, kind: ShapedArray) -> int:
        self.kinds.append(kind)
        return len(self.kinds) - 1

    def _constant(self, kind: ShapedArray, value: ArrayLike) -> int:
        self.constants[number := self._new(kind)] = value
        return number

    def _append(self, closed: Jaxpr, inputs: Sequence[int]) -> list[int]:
        jaxpr = _opened(closed)
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            numbers[variable] = self._constant(variable.aval, value)

        def read(atom: Any) -> int:
            if isinstance(atom, core.Literal):
                return self._constant(atom.aval, atom.val)  # type: ignore[arg-type]
            return numbers[atom]

        for equation in jaxpr.eqns:
            arguments = list(map(read, equation.invars))
            if _is_plain_call(equation):
                results = self._append(equation.params["jaxpr"], arguments)
            else:
                results = [self._new(variable.aval) for variable in equation.outvars]
                self.steps.append(Step(equation, arguments, results))
            numbers.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))


def _opened(jaxpr: Jaxpr) -> Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _is_plain_call(equation: core.JaxprEqn) -> bool:
    """A sampler stays whole: only XLA gives the very bits that XLA draws."""
    if equation.primitive.name != "jit" or "jaxpr" not in equation.params:
        return False
    if not (equation.invars and is_key(equation.invars[0].aval)):  # type: ignore[arg-type]
        return True
    return not any(jnp.issubdtype(x.aval.dtype, jnp.floating) for x in equation.outvars)  # type: ignore[attr-defined]


def _while(
    equation: core.JaxprEqn,
    cond_jaxpr: Jaxpr,
    body_jaxpr: Jaxpr,
    cond_nconsts: int,
    body_nconsts: int,
) -> While | None:
    if _opened(cond_jaxpr).outvars[0].aval.shape:  # vmap has given it a test for each lane
        return None
    return While(Graph.of(cond_jaxpr), Graph.of(body_jaxpr), cond_nconsts, body_nconsts)


def _scan(
    equation: core.JaxprEqn,
    jaxpr: Jaxpr,
    length: int,
    reverse: bool,
    unroll: int,
    num_consts: int = 0,
    num_carry: int = 0,
    ft_in: object = None,
    ft_out: object = None,
) -> Scan | None:
    """The counts are read from the shapes, as versions of JAX record them in different ways."""
    body = _opened(jaxpr)
    if (len(body.invars), len(body.outvars)) != (len(equation.invars), len(equation.outvars)):
        return None

    def whole(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    states = whole(equation.outvars, body.outvars)
    constants = whole(equation.invars, body.invars) - states
    return Scan(Graph.of(jaxpr), constants, states, length, reverse, unroll)


def _cond(
    equation: core.JaxprEqn, branches: Sequence[Jaxpr], branches_platforms: object = None
) -> Switch:
    return Switch(tuple(map(Graph.of, branches)), branches_platforms is not None)


_CONTROL: dict[str, Callable[..., While | Scan | Switch | None]] = {
    "while": _while,
    "scan": _scan,
    "cond": _cond,
}


def bodies_of(equation: core.JaxprEqn) -> list[Jaxpr]:
    return list(core.jaxprs_in_params(equation.params))


def equations_in(jaxpr: Jaxpr) -> Iterator[core.JaxprEqn]:
    """At every depth."""
    for equation in _opened(jaxpr).eqns:
        yield equation
        for inner in bodies_of(equation):
            yield from equations_in(inner)
