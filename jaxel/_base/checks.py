"""Argument checks shared by every layer."""

import contextlib
import contextvars
import math
import numbers
import operator
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

MAX_DIMENSION = 200
MAX_BYTES = 4 * 2**30


class JaxelWarning(UserWarning):
    """Something that you should know about a result, such as why a figure is NaN.

    Examples
    --------
    >>> import warnings, jaxel
    >>> with warnings.catch_warnings(action="error", category=jaxel.JaxelWarning):
    ...     jaxel.fit(range(100))  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    jaxel._base.checks.JaxelWarning: the series looks non-stationary...
    """


_collected: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("notes", default=None)
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(message: str) -> None:
    """Give a `JaxelWarning` at the user's line."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, JaxelWarning, stacklevel=level)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings. Python's own way would take those of every thread."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def _check_concrete(name: str, value: object) -> None:
    if "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer):
        raise TypeError(f"{name} cannot be traced or differentiated; give a plain number")


def whole(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    _check_concrete(name, value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    value = operator.index(value)
    if value < low:
        raise ValueError(f"{name} must be at least {low}, got {value}")
    if value > high:
        raise ValueError(f"{name} is limited to {high:,}, got {value:,}")
    return value


def real(name: str, value: Any) -> float:
    _check_concrete(name, value)
    scalar_array = getattr(value, "shape", None) == () and value.dtype.kind in "fiu"
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) or scalar_array):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if math.isnan(value):
        raise ValueError(f"{name} must be a number, got NaN")
    return float(value)


def probability(value: object, name: str = "level") -> float:
    value = real(name, value)
    if not 0 < value < 1:
        hint = f"; for {value:g}% write {value / 100:g}" if 1 < value < 100 else ""
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value:g}{hint}")
    return value


def dimension(k: object) -> int:
    return whole("k", k, high=MAX_DIMENSION)


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return value


def several(name: str, value: Any) -> list[Any]:
    """Accept one value or a collection of them."""
    single = isinstance(value, str) or not isinstance(value, Iterable)
    values = [value] if single or getattr(value, "shape", None) == () else list(value)
    if not values:
        raise ValueError(f"{name} is empty: give at least one value")
    return values


def fits_memory(what: str, size: float, cure: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} would need {size / 2**30:,.1f} GiB of memory, over the limit of "
            f"{MAX_BYTES // 2**30} GiB; {cure}"
        )


def float_array(name: str, value: object) -> np.ndarray:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or remove them first")
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "fiubO":
            raise TypeError(f"found {array.dtype}")
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers ({error})") from None


def finite_array(name: str, value: object) -> np.ndarray:
    array = float_array(name, value)
    bad = ~np.isfinite(array)
    if bad.any():
        place = tuple(int(i) for i in np.argwhere(bad)[0])
        raise ValueError(
            f"{name} holds {bad.sum()} NaN or infinite value(s), the first at index {place}; "
            "remove or fill them"
        )
    return array
