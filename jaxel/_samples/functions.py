"""A user's function of a sample, as the setup of a study."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxel._compile import Trace, UserCode, ValueCode, at_once, check_by_trial, explaining_tracing
from jaxel._engine import (
    MAX_CELLS,
    Cell,
    CellSummary,
    Draw,
    EstimatorCall,
    NumpyFunction,
    Placement,
    Provenance,
    PythonSource,
    Shipped,
    Simulator,
    Task,
    Worker,
    is_all_nan,
    layout_of,
    members_of,
    tried,
)
from jaxel._numerics import PyTree, key_kind, standard_key

from .outputs import output_names
from .sampling import SampledSetup, Samples

_PASSES = 20  # over a sample, that drawing it is taken to make
_IN_CACHE = 2**12  # numbers in the largest array of a batch
_BATCH_WORK = 2**24  # beyond which a batch is too slow to interrupt
_MOST_LANES = 256


@dataclass(frozen=True, eq=False)
class BoundFunction:
    """A function with the arguments of one design."""

    outputs: list[str]  # a name for each number that it returns
    returns: PyTree  # the shape and dtype of each of its results
    are_random: list[bool]  # for each output, whether it may differ between replications

    @property
    def kind(self) -> Hashable:
        """Functions of one kind and of the same samples can share a task."""
        raise NotImplementedError

    def task(self, samples: Samples, members: list[Any]) -> Task:
        """For these functions, which are of its kind. Its output "values" has all their numbers."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class _TracedFunction(BoundFunction):
    """A JAX function. It takes the sample, and perhaps a key."""

    code: UserCode
    takes_key: bool
    largest: int  # of its arrays
    work: float

    @property
    def kind(self) -> Hashable:
        return _TracedFunction

    def task(self, samples: Samples, members: list["_TracedFunction"]) -> Task:
        size = samples.size
        largest = max(size, *(member.largest for member in members))
        work = _PASSES * size + sum(member.work for member in members)
        codes, take_keys = zip(*((x.code, x.takes_key) for x in members), strict=True)
        lanes = max(min(_IN_CACHE // largest, int(_BATCH_WORK / work), _MOST_LANES), 1)
        drawing = _drawing(samples)
        footprint = 16 * (size + len(self.outputs) * len(members))
        simulator = _FunctionSimulator(drawing.simulator, codes, take_keys, footprint)
        return Task(simulator, drawing.parameters, work, source=drawing.source, lanes=lanes)


@dataclass(frozen=True, eq=False)
class _PythonFunction(BoundFunction):
    """A `numpy_function`. It has a task of its own, as a sample costs little beside it."""

    call: EstimatorCall

    @property
    def kind(self) -> Hashable:
        return self

    def task(self, samples: Samples, members: list["_PythonFunction"]) -> Task:
        return dataclasses.replace(_drawing(samples), estimator=self.call)


@dataclass(frozen=True)
class _GivenSample:
    """A simulator that passes on the sample from its source."""

    footprint: int

    def __call__(self, draw: Draw, parameters: None) -> tuple[dict[str, Array], Array]:
        return {"sample": draw.sample}, jnp.bool_(True)


def _drawing(samples: Samples) -> Task:
    """The task whose output is the "sample"."""
    source = samples.source()
    size = samples.size
    if isinstance(source, PythonSource):
        return Task(_GivenSample(16 * size), None, _PASSES * size, source=source, outputs=size)
    return Task(source.simulator, source.parameters, _PASSES * size, outputs=size)


class StudyFunction:
    """After the sample, a parameter that has no default is filled by its name."""

    def __init__(self, function: Callable[..., PyTree]) -> None:
        if not callable(function):
            raise TypeError(f"give a function of an (n, k) sample, got {function!r}")
        self._function = function
        self._name = str(getattr(function, "__name__", "<lambda>")).replace(
            "<lambda>", "the function"
        )
        self._asked = unfilled_parameters(function)
        self._bound: dict[object, BoundFunction] = {}
        self._shipped = None
        if isinstance(function, NumpyFunction):
            self._shipped = Shipped.of(function.function, self._name)

    def on(self, samples: Samples) -> BoundFunction:
        """Designs that it cannot tell apart share one trace."""
        available = {"k": samples.process.k, **samples.process._coordinates, "n": samples.n}
        random = "rng" if self._shipped else "key"
        if lacking := [name for name in self._asked if name not in (*available, random)]:
            raise TypeError(
                f"{self._name} has the parameter {lacking[0]!r}, which nothing fills for "
                f"{samples.process}. After the sample it may ask for: {random}, "
                f"{', '.join(available)}. It can also ask for any parameter that you gave to "
                "processes.grid"
            )
        arguments = {name: available[name] for name in self._asked if name != random}
        if self._shipped:
            return self._tried(self._shipped, arguments, samples)
        leaves, tree = jax.tree.flatten(samples.kinds)
        given = [id(x) for name, x in arguments.items() if name not in ("n", "k")]
        if (key := (samples.n, tree, *leaves, *given)) not in self._bound:
            self._bound[key] = self._traced(arguments, samples)
        return self._bound[key]

    def _tried(
        self, shipped: Shipped, arguments: Mapping[str, object], samples: Samples
    ) -> BoundFunction:
        """Only a call shows what plain Python returns."""
        if not all(map(np.isscalar, arguments.values())):  # they may hold code, or a generator
            shipped = Shipped.of(functools.partial(shipped.call, **arguments), shipped.name)
            arguments = {}
        call = EstimatorCall(
            function=shipped,
            design=str(samples),
            arguments=arguments,
            takes_rng="rng" in self._asked,
        )
        task = dataclasses.replace(_drawing(samples), estimator=call)
        drawn = Worker(Placement("float64", "narrow", "cpu")).first_samples(task)
        trial = tried(call, drawn, lambda result: is_all_nan(call.numbers_of(result)))
        returned = call.numbers_of(trial.result)
        outputs = output_names(None if trial.result is None else returned)
        call = dataclasses.replace(call, seconds=trial.seconds, layout=layout_of(returned))
        return _PythonFunction(outputs, returned, [True] * len(outputs), call)

    def _traced(self, arguments: Mapping[str, object], samples: Samples) -> BoundFunction:
        takes_key = "key" in self._asked
        call = functools.partial(_called, self._function, arguments)
        vars(call)["_label"] = self._name
        code = ValueCode(call)
        try:
            with at_once(), explaining_tracing("function"):
                trace = code.trace_for(samples.kinds, *[key_kind()] * takes_key)
        except (TypeError, ValueError, IndexError, KeyError) as error:
            if k := samples.process.k:
                error.add_note(
                    f"The function gets a sample of shape {(samples.n, k)}; x[:, 0] is its first "
                    "column."
                )
            raise

        def trial_inputs() -> list[PyTree]:
            sample = jax.tree.leaves(samples.process.sample(samples.n))
            return [*sample, *[np.uint64(1)] * takes_key]

        outputs = output_names(trace.returns)
        with at_once():
            check_by_trial(trace, trial_inputs, self._name)
        graph = trace.graph
        return _TracedFunction(
            outputs, trace.returns, _are_random(trace), code, takes_key, graph.largest, graph.work
        )


def _are_random(trace: Trace) -> list[bool]:
    graph = trace.graph
    reached = set(graph.inputs)
    for step in graph.steps:
        if "callback" in step.name or not reached.isdisjoint(step.inputs):
            reached.update(step.outputs)
    arrays = iter(graph.outputs)  # there are none if the trace could not be read
    are_random = []
    for kind, count in zip(jax.tree.leaves(trace.returns), trace.results.integers, strict=True):
        is_random = count is None and (not graph.outputs or next(arrays) in reached)
        are_random += [is_random] * kind.size
    return are_random


def unfilled_parameters(function: Callable[..., PyTree]) -> list[str]:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # some built-in functions have no signature
        return []
    named = [x for x in parameters[1:] if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)]
    return [x.name for x in named if x.default is x.empty]


def _called(
    function: Callable[..., PyTree], arguments: Mapping[str, object], sample: PyTree, *key: Array
) -> PyTree:
    return function(sample, **arguments, **({"key": key[0]} if key else {}))


@dataclass(frozen=True)
class _FunctionSimulator:
    """Its output "values" has a column for each number that the functions return."""

    sampler: Simulator  # in the same program, which is then compiled and run sooner
    codes: tuple[UserCode, ...]
    take_keys: tuple[bool, ...]
    footprint: int

    def __call__(self, draw: Draw, process: PyTree) -> tuple[dict[str, Array], Array]:
        sample = lax.optimization_barrier(self.sampler(draw, process)[0]["sample"])
        # The sample's own key descends from another, so this one is independent of it.
        key = standard_key(jax.random.fold_in(draw.shared_key, draw.position))
        pairs = zip(self.codes, self.take_keys, strict=True)
        parts = jax.tree.leaves([code(sample, *[key] * takes_key) for code, takes_key in pairs])
        values = [jnp.ravel(jnp.asarray(part)).astype(draw.dtype) for part in parts]
        return {"values": jnp.concatenate(values)}, jnp.bool_(True)


@dataclass(frozen=True)
class Functions(SampledSetup):
    """Its members are `BoundFunction`s of the samples, each with ``width`` outputs."""

    samples: Samples
    width: int = 1
    capacity: int = MAX_CELLS

    def task(self, cells: Sequence[Cell], replications: float) -> Task:
        members: list[BoundFunction] = members_of(cells)
        return members[0].task(self.samples, members)

    def kind_of(self, member: BoundFunction) -> Hashable:
        return member.kind


class KeptDraws(CellSummary):
    """Its result is the draws of one output, in the order of the replications."""

    def result(self, run: Provenance) -> tuple[np.ndarray, Provenance]:
        return self.outputs["values"].astype(float), run
