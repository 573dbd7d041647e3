"""Refuse a user's function whose trace would not do what its Python does.

Such a function may need the values of its arguments, or draw from a generator that runs only once.
Or it may index out of bounds: NumPy would raise an error, but JAX reads the nearest element and
drops such a write. A fixed index is checked in the trace. One that depends on the data or on a loop
is looked for in a trial.
"""

import collections
import contextlib
import random
import threading
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax import lax

from .graph import Graph, Step, Value, log_fault
from .interpreter import Routine, TooMuchWorkError, interpret, known_integers, watching
from .operations import Operation, UnsupportedError
from .traces import UNKNOWN, Signature, Trace

_TRIAL_BUDGET = 0.5  # in seconds, as `calls` counts them
_CURE = (
    "Indexes start at 0. A sample has k columns, and k is 1 unless you give k or a process. If you "
    "want the nearest element, clip the index with jnp.clip"
)
_MOST_REMEMBERED = 1024
_MORE_TRIES = 20  # after a global generator has moved, since a coin may fall the same way twice
_FROZEN = (
    "{name} gives other numbers each time that it is traced, as it does if it draws from NumPy's "
    "or Python's random generators. JAX runs it once, so every replication would get the same "
    "draws. Draw with jax.random from a key: a process is given one, and a function of the sample "
    "gets one if it has a parameter named key"
)
_passed: collections.OrderedDict[str, None] = collections.OrderedDict()  # identities of traces
_remembering = threading.Lock()


_WRAPPING = {
    "function": ". To run it as it is, in plain Python, wrap it in jaxel.numpy_function",
    "process": ". To run it in plain Python, wrap a function of (rng, n) in jaxel.numpy_function",
}


@contextlib.contextmanager
def explaining_tracing(what: str) -> Iterator[None]:
    """Give JAX's errors in tracing in the words of someone who has written NumPy."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"the {what} is traced by JAX, so write it with jax.numpy and jax.random in place of "
            "NumPy, and with jnp.where in place of branches and masks on the data "
            f"({type(error).__name__}){_WRAPPING.get(what, '')}"
        ) from None


def checked_trace(trace_anew: Callable[..., Trace], name: str) -> Trace:
    """Trace a function. The first time, check its fixed indexes and that it holds no randomness."""
    trace = trace_anew()
    identity = trace.identity
    if identity in _passed:
        return trace
    _check_fixed_indexes(trace.graph, name)
    if identity == UNKNOWN:
        return trace
    for _ in range(_MORE_TRIES):
        before = _global_generators()
        if trace_anew(values_only=True).values_identity != trace.values_identity:
            raise ValueError(_FROZEN.format(name=name))
        if _global_generators() == before:
            break
    _remember(identity)
    return trace


def check_indexes(function: Callable[..., object], **shapes: tuple[int, ...]) -> None:
    """Check the fixed indexes of a function of arrays with these shapes, and name the array."""
    with jax.enable_x64(True):
        kinds = tuple(jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes.values())
        try:
            trace = Trace.of(function, Signature.of(kinds)[0], is_differentiated=False)
        except Exception:  # the caller meets this fault again, and can explain it better
            return
        _check_fixed_indexes(trace.graph, "the function", list(shapes))


def check_by_trial(trace: Trace, inputs: Callable[[], list[Value] | None], name: str) -> None:
    """Look for indexes that go out of bounds only when it runs, if there are ``inputs`` to try.

    A key is given as a uint64.
    """
    if trace.identity == UNKNOWN:
        return
    whole_numbers = [x.tobytes() for x in trace.numbers if x.dtype.kind in "iu"]
    identity = f"{trace.digest} {hash(tuple(whole_numbers))}"
    if identity not in _passed and _may_read_outside(trace.graph):
        if (tried := inputs()) is None:
            return
        _try_indexes(trace.graph, tried, name)
    _remember(identity)


def _remember(identity: str) -> None:
    with _remembering:
        _passed[identity] = None
        if len(_passed) > _MOST_REMEMBERED:
            _passed.popitem(last=False)


def _global_generators() -> tuple[object, ...]:
    """The states of Python's and NumPy's global random generators."""
    return random.getstate(), _plain(np.random.get_bit_generator().state)


def _plain(state: object) -> object:
    if isinstance(state, dict):
        return [_plain(part) for part in state.values()]
    return state.tobytes() if isinstance(state, np.ndarray) else state


def _reads(step: Step) -> bool:
    """Whether it could read out of bounds, where the user has not said what that should give."""
    if step.name != "gather":
        return step.name == "dynamic_slice"
    mode = step.equation.params["mode"]
    # vmap turns a slice into a gather that clips, and that one collapses no axis.
    collapses = step.equation.params["dimension_numbers"].collapsed_slice_dims
    is_clipped = mode == lax.GatherScatterMode.CLIP and bool(collapses)
    return not (is_clipped or mode == lax.GatherScatterMode.FILL_OR_DROP)


def _index_inputs(step: Step) -> slice:
    return slice(1, None if step.name == "dynamic_slice" else 2)


def _outside(step: Step, indexes: Sequence[Value]) -> Iterator[tuple[int, Value]]:
    """For each axis that the step indexes, which of its indexes are out of bounds."""
    shape = step.kinds[0].shape
    parameters = step.equation.params
    sizes = parameters.get("slice_sizes", [1] * len(shape))
    axes: Sequence[int] = range(len(shape))
    if step.name != "dynamic_slice":
        numbers = parameters["dimension_numbers"]
        is_gather = step.name == "gather"
        axes = numbers.start_index_map if is_gather else numbers.scatter_dims_to_operand_dims
        indexes = list(np.moveaxis(indexes[0], -1, 0))
    for axis, index in zip(axes, indexes, strict=True):
        yield axis, (index < 0) | (index > shape[axis] - sizes[axis])


def _check_fixed_indexes(graph: Graph, name: str, arguments: Sequence[str] = ()) -> None:
    """Refuse a step whose indexes are known, and are all out of bounds on some axis.

    If only some are, the function may go on to mask those. But no column that is missing may be
    read from one of the ``arguments``, which are names for the graph's inputs.
    """
    names = dict(zip(graph.inputs, arguments, strict=False))
    steps = [step for step in graph.steps if _reads(step) or step.name.startswith("scatter")]
    known = known_integers(graph) if steps else {}
    for step in steps:
        # An index that is not known is taken as 0. A slice may have one beside a fixed one.
        places = step.inputs[_index_inputs(step)]
        if step.name != "dynamic_slice" and places[0] not in known:
            continue
        for axis, is_outside in _outside(step, [known.get(i, np.int32(0)) for i in places]):
            is_one = step.name != "dynamic_slice" or step.equation.params["slice_sizes"][axis] == 1
            array = names.get(step.inputs[0])
            is_column = array is not None and axis == step.kinds[0].ndim - 1 and _reads(step)
            if is_one and is_outside.any() and (is_column or is_outside.all()):
                raise ValueError(
                    f"{name} reads past the end of {array or 'an array'}: an index is out of "
                    f"bounds for axis {axis} of the shape {step.kinds[0].shape}. {_CURE}"
                )
    for body in (body for step in graph.steps for body in step.bodies):
        _check_fixed_indexes(body, name)


def _may_read_outside(graph: Graph) -> bool:
    """Whether some read has an index that is not known to be within bounds."""
    reads = list(filter(_reads, graph.steps))
    known = known_integers(graph) if reads else {}

    def is_inside(step: Step) -> bool:
        indexes = [known.get(i) for i in step.inputs[_index_inputs(step)]]
        is_known = all(index is not None for index in indexes)
        return is_known and not any(outside.any() for _, outside in _outside(step, indexes))

    bodies = (body for step in graph.steps for body in step.bodies)
    return not all(map(is_inside, reads)) or any(map(_may_read_outside, bodies))


def _try_indexes(graph: Graph, inputs: Sequence[Value], name: str) -> None:
    """Refuse a function whose result changes with what a read out of bounds gives.

    So a read that the function goes on to mask is allowed. A long trial is given up.
    """
    shapes = []

    def disturbed(step: Step, operation: Operation) -> Operation:
        def read(*values: Value) -> Value:
            result = operation(*values)
            masks = [mask for _, mask in _outside(step, values[_index_inputs(step)])]
            outside = np.any(np.broadcast_arrays(False, *masks), axis=0)
            if not outside.any() or result.dtype.kind not in "fiu":
                return result
            shapes.append(step.kinds[0].shape)
            rank = len(step.equation.outvars[0].aval.shape)  # type: ignore[attr-defined]
            windows = getattr(step.equation.params.get("dimension_numbers"), "offset_dims", None)
            added = [axis - rank for axis in (range(rank) if windows is None else windows)]
            return np.where(np.expand_dims(outside, tuple(added)), 1000 - 3 * result, result)

        return read if _reads(step) else operation

    def outputs() -> list[Value]:
        return interpret(Routine(graph), inputs, [False] * len(inputs), [], _TRIAL_BUDGET)[0]

    is_changed = False
    with contextlib.suppress(TooMuchWorkError, UnsupportedError):
        try:
            with watching(disturbed):
                changed = outputs()
            pairs = zip(changed, outputs(), strict=True) if shapes else ()
            is_changed = not all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
        except (TypeError, ValueError, IndexError, KeyError, AttributeError):
            log_fault("try the indexes of a function")
    if is_changed:
        raise ValueError(
            f"{name} uses an index that is out of bounds for an array of shape {shapes[0]}, and "
            f"JAX reads the nearest element in its place. {_CURE}"
        )
