"""Many small arrays as one, as each array that crosses to a device costs tens of microseconds."""

import itertools
import math
import threading
from collections.abc import Callable
from types import ModuleType

import numpy as np

from .graph import Value

_SMALL = 4096  # numbers
_STAGED = 2**19 + 8
_local = threading.local()

Shapes = tuple[tuple[tuple[int, ...], str], ...]


def shapes_of(leaves: list[Value]) -> Shapes:
    return tuple((leaf.shape, leaf.dtype.str) for leaf in leaves)


def _is_packed(shape: tuple[int, ...], dtype: str) -> bool:
    """A float64 holds any 32-bit integer exactly, but not a larger one, nor a complex number."""
    return math.prod(shape) <= _SMALL and dtype[1:] not in ("i8", "u8", "c8", "c16")


def pack(xp: ModuleType, leaves: list[Value]) -> list[Value]:
    """One float64 vector, and then the leaves that it does not hold."""
    small = [np.zeros(1)]
    others: list[Value] = []
    for leaf in leaves:
        (small if _is_packed(leaf.shape, leaf.dtype.str) else others).append(leaf)
    return [xp.concatenate(small, axis=None, dtype=np.float64), *others]


def repacking(leaves: list[Value]) -> Callable[[dict[int, Value]], list[Value]]:
    """`pack`, for many calls that each replace some of these leaves, by position."""
    vector = pack(np, leaves)[0]
    sizes = {i: x.size for i, x in enumerate(leaves) if _is_packed(x.shape, x.dtype.str)}
    starts = dict(zip(sizes, itertools.accumulate(sizes.values(), initial=1), strict=False))
    others = [i for i in range(len(leaves)) if i not in sizes]

    def packed(changed: dict[int, Value]) -> list[Value]:
        values = vector.copy()
        for i in changed.keys() & sizes.keys():
            values[starts[i] : starts[i] + sizes[i]] = changed[i].ravel()
        return [values, *(changed.get(i, leaves[i]) for i in others)]

    return packed


def unpack(packed: list[Value], shapes: Shapes) -> list[Value]:
    leaves = []
    others = iter(packed[1:])
    start = 1
    for shape, dtype in shapes:
        if _is_packed(shape, dtype):
            stop = start + math.prod(shape)
            leaves.append(packed[0][start:stop].reshape(shape).astype(dtype))
            start = stop
        else:
            leaves.append(next(others))
    return leaves


def staging(shape: tuple[int, ...]) -> np.ndarray:
    """Room for one input, good until this thread asks again.

    A CPU reads aligned memory in place. Other input it copies to fresh pages, and faulting those in
    takes as long as a small solve.
    """
    if (size := math.prod(shape)) + 8 > _STAGED:
        return np.empty(shape)
    room = vars(_local).setdefault("room", np.empty(_STAGED))
    return room[-room.ctypes.data % 64 // 8 :][:size].reshape(shape)
