"""Control flow that is written once: Python runs it on NumPy values, and JAX traces it.

So a fit steps through small compiled pieces as it needs them, and an experiment compiles the very
same steps into one program. ``xp`` is the array module in use.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import DTypeLike

Numbers = jax.Array | np.ndarray  # NumPy's in a fit, and tracers in an experiment
Condition = Numbers | np.bool_ | np.integer | int
Count = Numbers | np.integer | int  # which may be traced
PyTree = Any  # arrays in any nesting, for which JAX has no type
State = TypeVar("State")


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def namespace(value: object) -> ModuleType:
    return jnp if isinstance(value, jax.Array) else np


def cast_floats(arrays: PyTree, dtype: DTypeLike) -> PyTree:
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, arrays)


def choose(xp: ModuleType, condition: Condition, new: State, old: State) -> State:
    if xp is np:
        return new if condition else old
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def loop(
    xp: ModuleType,
    running: Callable[[State], Condition],
    step: Callable[[State], State],
    state: State,
) -> State:
    """Apply ``step`` to the state for as long as ``running`` holds."""
    if xp is np:
        while running(state):
            state = step(state)
        return state
    axes: frozenset[Any] = frozenset()
    if jax.sharding.get_abstract_mesh().manual_axes:
        # Inside shard_map, a constant start must vary over the devices as the later states do.
        axes = axes.union(*map(_varying, jax.make_jaxpr(step)(state).out_avals))

    def typed(new: PyTree, old: PyTree) -> PyTree:
        new = jnp.asarray(new).astype(old.dtype)
        missing = axes and axes - _varying(jax.typeof(new))
        return lax.pcast(new, tuple(missing), to="varying") if missing else new

    start = jax.tree.map(typed, state, state)
    return lax.while_loop(running, lambda old: jax.tree.map(typed, step(old), old), start)


def _varying(kind: Any) -> frozenset[Any]:
    return kind.manual_axis_type.varying


def repeat(
    xp: ModuleType, count: Count, step: Callable[[Any, State], State], state: State
) -> State:
    """Apply ``step(i, state)`` for each i below ``count``."""
    start = (xp.int32(0), state)
    return loop(xp, lambda s: s[0] < count, lambda s: (s[0] + 1, step(*s)), start)[1]


def pieces_in(count: Numbers | int, piece: int) -> Count:
    """How many pieces cover so many items. Floor division would compile a test of their signs."""
    if isinstance(count, int):
        return -(-count // piece)
    return lax.div(count + (piece - 1), count.dtype.type(piece))


def branch(
    xp: ModuleType, condition: Condition, change: Callable[[State], State], state: State
) -> State:
    """A loop, not a cond: under vmap it is still skipped unless some sample needs it."""
    return repeat(xp, xp.int32(condition), lambda _, state: change(state), state)


def where_true(
    xp: ModuleType, mask: Numbers, step: Callable[[Any, State], State], state: State
) -> State:
    """Apply ``step(i, state)`` for each i at which the mask holds."""
    places = xp.argsort(~mask, stable=True)
    return repeat(xp, xp.sum(mask), lambda i, state: step(places[i], state), state)


def mapped(xp: ModuleType, function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Stack the results for each row, computed in turn."""
    leaves, tree = jax.tree.flatten(rows)
    if xp is jnp and len(leaves[0]) > 1:
        return lax.map(function, rows)
    results = [function(jax.tree.unflatten(tree, row)) for row in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: xp.stack(parts), *results)


@dataclass(frozen=True)
class DroppingLoop:
    """A loop that, under ``vmap``, spends nothing on the problems that have finished.

    A mapped ``while_loop`` steps every problem until the slowest is done. This one gathers the
    unfinished problems into a narrower batch and finishes those, as often as is needed. Both
    functions take a problem's data and its state, and must close over no traced value.
    """

    running: Callable[[PyTree, PyTree], Array]
    advance: Callable[[PyTree, PyTree], PyTree]
    narrowing: int  # how many times narrower a gathered batch is

    def __call__(self, data: PyTree, state: PyTree) -> PyTree:
        @custom_vmap
        def one(data: PyTree, state: PyTree) -> PyTree:
            return loop(jnp, partial(self.running, data), partial(self.advance, data), state)

        @one.def_vmap
        def many(size: int, is_mapped: list, data: PyTree, state: PyTree) -> PyTree:
            state = jax.tree.map(partial(_stacked, size), is_mapped[1], state)
            return self._batch(is_mapped[0], data, state), jax.tree.map(lambda _: True, state)

        return one(data, state)

    def _batch(self, is_own: PyTree, data: PyTree, state: PyTree) -> PyTree:
        """``is_own`` says which of the data have a row for each problem."""
        batch = custom_vmap(partial(self._narrowed, is_own))

        @batch.def_vmap
        def batches(size: int, is_mapped: list, data: PyTree, state: PyTree) -> PyTree:
            """Batches of batches are one batch."""
            state = jax.tree.map(partial(_stacked, size), is_mapped[1], state)
            width = jax.tree.leaves(state)[0].shape[1]

            def flattened(in_outer: bool, in_inner: bool, leaf: Array) -> Array:
                if not (in_outer or in_inner):
                    return leaf
                leaf = jax.vmap(partial(_stacked, width, in_inner))(_stacked(size, in_outer, leaf))
                return leaf.reshape(size * width, *leaf.shape[2:])

            data = jax.tree.map(flattened, is_mapped[0], is_own, data)
            state = jax.tree.map(partial(flattened, True, True), state)
            state = self._batch(jax.tree.map(max, is_mapped[0], is_own), data, state)
            state = jax.tree.map(lambda leaf: leaf.reshape(size, width, *leaf.shape[1:]), state)
            return state, jax.tree.map(lambda _: True, state)

        return batch(data, state)

    def _narrowed(self, is_own: PyTree, data: PyTree, state: PyTree) -> PyTree:
        axes = jax.tree.map(lambda own: 0 if own else None, is_own), 0
        running = jax.vmap(self.running, axes)

        fewer = max(len(jax.tree.leaves(state)[0]) // self.narrowing, 1)

        def finished(data: PyTree, state: PyTree) -> PyTree:
            return loop(jnp, partial(self.running, data), partial(self.advance, data), state)

        def with_round(state: PyTree) -> PyTree:
            rows = jnp.argsort(~running(data, state), stable=False, dtype=jnp.int32)[:fewer]

            def gathered(leaf: Array) -> Array:
                return leaf.at[rows].get(unique_indices=True, mode="promise_in_bounds")

            def restored(whole: Array, part: Array) -> Array:
                return whole.at[rows].set(part, unique_indices=True, mode="promise_in_bounds")

            few = jax.tree.map(lambda own, leaf: gathered(leaf) if own else leaf, is_own, data)
            ends = jax.vmap(finished, axes)(few, jax.tree.map(gathered, state))
            return jax.tree.map(restored, state, ends)

        return loop(jnp, lambda now: jnp.any(running(data, now)), with_round, state)


def _stacked(size: int, is_stacked: bool, leaf: Array) -> Array:
    return leaf if is_stacked else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))
