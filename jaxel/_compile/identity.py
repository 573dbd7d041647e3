"""The one rule by which a computation is recognised: in memory, on disk and on a worker.

Jaxel's own parts are frozen values, and are recognised by their fields. A user's function is
recognised by what it traces to at this call, with the numbers that it captured. So that no other
rule can creep in, a user's function enters a program only as `UserCode`.
"""

import contextlib
import contextvars
import dataclasses
import functools
import sys
import types
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxel._numerics import PyTree, interpreted

from .checks import checked_trace
from .graph import CAPTURED, Value
from .traces import UNKNOWN, Digest, Signature, Trace, fresh_tracing

_CHANGED = (
    "{name} has changed since this result was made: a number that it captures, or its code; "
    "make the result again"
)
_DIFFERS = (
    "{name} is not the same here as where it was first traced. If this is a worker, it holds "
    "another version of a module or of JAX, or the function calls back to Python; restart the "
    "workers, or run without them"
)


class UserCode:
    """A user's function, with any first arguments, as it is when it is first used.

    It is traced once for each signature. Make a new one at each of the user's calls.
    """

    _is_differentiated = True  # whether a program may take its derivative

    def __init__(self, function: Callable[..., Any], *first: Hashable) -> None:
        self._function = function
        self._first = first
        self._traces: dict[Signature, Trace] = {}
        self._elsewhere: dict[Signature, tuple[Digest, list[Value]]] = {}

    def __eq__(self, other: object) -> bool:
        """Within one call, equal functions are traced once. Programs do not go by this."""
        return isinstance(other, UserCode) and self._source == other._source

    def __hash__(self) -> int:
        return hash(self._first)

    @property
    def _source(self) -> tuple[object, ...]:
        return self._function, *self._first

    @property
    def name(self) -> str:
        named = (
            self._first[0] if self._first else getattr(self._function, "__self__", self._function)
        )
        if label := getattr(named, "_label", ""):
            return label
        return getattr(named, "__qualname__", type(named).__name__)

    def __getstate__(self) -> dict[str, object]:
        """A trace cannot travel, but its digest and its numbers can."""
        return {**vars(self), "_traces": {}, "_elsewhere": self._known()}

    def _known(self) -> dict[Signature, tuple[Digest, list[Value]]]:
        here = {key: (trace.digest, trace.numbers) for key, trace in self._traces.items()}
        return self._elsewhere | here

    def __call__(self, *arguments: object) -> PyTree:
        if (recording := _recording.get()) is None:
            with fresh_tracing():
                return self._function(*self._first, *arguments)
        signature, arrays = Signature.of(arguments)
        return self.trace(signature).apply(recording(self, signature), arrays)

    def shape_for(self, *arrays: object) -> jax.ShapeDtypeStruct:
        # A new function, or JAX would give the shape that it remembers.
        return jax.eval_shape(lambda *values: self(*values), *arrays)

    def trace_for(self, *arguments: object) -> Trace:
        """The trace for these arguments, in which a `jax.ShapeDtypeStruct` stands for an array."""
        return self.trace(Signature.of(arguments)[0])

    def staged(self, *arguments: object) -> Callable[[Value], Value]:
        """A function of the last argument, for which the one given stands.

        What does not depend on that argument is computed now.
        """
        if (recording := _recording.get()) is None:
            return functools.partial(self, *arguments[:-1])
        signature, arrays = Signature.of(arguments)
        return self.trace(signature).staged(recording(self, signature), arrays[:-1])

    def trace(self, signature: Signature) -> Trace:
        if signature not in self._traces:
            if signature not in self._elsewhere:
                self.check_unchanged()
                trace = checked_trace(functools.partial(self._traced, signature), self.name)
            else:
                trace = self._traced(signature)
                digest, numbers = self._elsewhere[signature]
                if trace.digest._replace(nonce="") != digest._replace(nonce=""):
                    raise ValueError(_DIFFERS.format(name=self.name))
                trace = dataclasses.replace(trace, numbers=numbers)
            self._traces[signature] = trace
        return self._traces[signature]

    def check_unchanged(self) -> None:
        """Refuse a function that has changed, as one result must not mix two versions of it."""
        for signature, (digest, numbers) in self._known().items():
            now = self._traced(signature)
            if now.identity not in (UNKNOWN, digest.with_numbers(numbers)):
                raise ValueError(_CHANGED.format(name=self.name))

    def _traced(self, signature: Signature, values_only: bool = False) -> Trace:
        return Trace.of(self._as_written, signature, self._is_differentiated and not values_only)

    def _as_written(self, *arguments: object) -> PyTree:
        with recorded_by(None), interpreted(False):
            return self._function(*self._first, *arguments)


class ValueCode(UserCode):
    """A function of which only the value is wanted. It is traced sooner, and may run faster."""

    _is_differentiated = False


def hook(owner: object, name: str, *arguments: object) -> PyTree:
    """Call a method by name. ``UserCode(hook, owner)`` stands for all those of a user's object."""
    return getattr(owner, name)(*arguments)


def is_built_in(item: object) -> bool:
    """Whether its class is jaxel's own. A user's subclass is not."""
    kind = type(item)
    module = sys.modules.get(kind.__module__) if kind.__module__.startswith("jaxel.") else None
    return getattr(module, kind.__name__, None) is kind


_PLAIN = frozenset([type(None), bool, int, float, str])


def split(frozen: object, codes: list[UserCode]) -> Hashable:
    """Describe the static part of a program, and add the user's code in it to ``codes``."""
    if type(frozen) in _PLAIN:
        return frozen
    if isinstance(frozen, UserCode):
        codes.append(frozen)
        return UserCode
    if isinstance(frozen, tuple):
        return tuple([split(part, codes) for part in frozen])
    if is_built_in(frozen):
        names = _compared_fields(type(frozen))  # type: ignore[arg-type]
        return type(frozen), *[split(getattr(frozen, name), codes) for name in names]
    if isinstance(frozen, np.generic | jax.Device | jax.sharding.Sharding | int | float | str):
        return frozen
    if isinstance(frozen, types.FunctionType) and frozen.__module__.startswith("jaxel."):
        return frozen
    raise TypeError(f"{frozen!r} is not a part of jaxel, so it must be wrapped in UserCode")


@functools.cache
def _compared_fields(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.compare]


def is_frozen(item: object) -> bool:
    """Whether it holds nothing of a user's, at any depth."""
    try:
        return not codes_in(item)
    except TypeError:
        return False


def codes_in(frozen: object) -> list[UserCode]:
    codes: list[UserCode] = []
    split(frozen, codes)
    return codes


class Use(NamedTuple):
    """A call that a program makes to a user's function, and what that traced to."""

    code: int  # its position, as `split` finds them
    signature: Signature
    digest: Digest


def numbers_for(uses: Sequence[Use], codes: Sequence[UserCode]) -> list[list[Value]] | None:
    """What the functions capture now; None if one no longer traces to the same steps."""
    numbers = []
    for use in uses:
        trace = codes[use.code].trace(use.signature)
        if trace.digest != use.digest:
            return None
        numbers.append(trace.numbers)
    return numbers


# While a program is traced, this gives the values that stand for a function's numbers.
Recorder = Callable[[UserCode, Signature], Sequence[Value]]
_recording: contextvars.ContextVar[Recorder | None] = contextvars.ContextVar("code", default=None)


@contextlib.contextmanager
def recorded_by(recorder: Recorder | None) -> Iterator[None]:
    token = _recording.set(recorder)
    try:
        yield
    finally:
        _recording.reset(token)


def _position(code: UserCode, codes: Sequence[UserCode]) -> int:
    return next(i for i, other in enumerate(codes) if other is code)


def discovering(codes: Sequence[UserCode], uses: list[Use]) -> Recorder:
    """Add each use to the list as it is met."""

    def record(code: UserCode, signature: Signature) -> list[Value]:
        trace = code.trace(signature)
        if (use := Use(_position(code, codes), signature, trace.digest)) not in uses:
            uses.append(use)
        return [
            CAPTURED.bind(use=uses.index(use), position=i, kind=kind)
            for i, kind in enumerate(trace.kinds)
        ]

    return record


def supplying(
    codes: Sequence[UserCode], uses: Sequence[Use], numbers: Sequence[Sequence[Value]]
) -> Recorder:
    """Give each of the uses its ``numbers``."""
    supplied: Mapping[tuple[int, Signature], Sequence[Value]] = {
        (use.code, use.signature): values for use, values in zip(uses, numbers, strict=True)
    }
    return lambda code, signature: supplied[_position(code, codes), signature]
