"""Many small arrays as one, as each array that crosses to a device costs tens of microseconds."""

import math
import threading
from typing import Any

import numpy as np

_SMALL = 4096  # numbers
_STAGED = 2**19 + 8
_local = threading.local()

Shapes = tuple[tuple[tuple[int, ...], str], ...]


def shapes_of(leaves: list[Any]) -> Shapes:
    return tuple((leaf.shape, leaf.dtype.str) for leaf in leaves)


def pack(xp: Any, leaves: list[Any]) -> list[Any]:
    """One float64 vector, which holds any 32-bit integer exactly, and then the large leaves."""
    small = [*(leaf for leaf in leaves if leaf.size <= _SMALL), np.zeros(1)]
    vector = xp.concatenate(small, axis=None, dtype=np.float64)
    return [vector, *(leaf for leaf in leaves if leaf.size > _SMALL)]


def unpack(packed: list[Any], shapes: Shapes) -> list[Any]:
    leaves, large, start = [], iter(packed[1:]), 0
    for shape, dtype in shapes:
        if (size := math.prod(shape)) > _SMALL:
            leaves.append(next(large))
        else:
            leaves.append(packed[0][start : start + size].reshape(shape).astype(dtype))
            start += size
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
