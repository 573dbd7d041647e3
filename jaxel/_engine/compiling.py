"""Pure functions that are compiled for NumPy input, and traced in place for JAX input."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._numerics import compiler_options, float64_device


@contextlib.contextmanager
def at_once() -> Iterator[Any]:
    """Compute in float64, and now, even inside a caller's trace. Yields the device."""
    device = float64_device()
    with (
        jax.core.eval_context(),
        jax.enable_x64(True),
        jax.threefry_partitionable(True),  # or draws would depend on the padding
        jax.default_device(device),
    ):
        yield device


def compiled(static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """The first ``static`` arguments shape the code. NumPy input gives NumPy output, in float64."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def jitted(device: Any) -> Callable[..., Any]:
            options = compiler_options(device)
            return jax.jit(function, static_argnums=range(static), compiler_options=options)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(args[static:])):
                return function(*args)
            with at_once() as device:
                return jax.tree.map(np.asarray, jitted(device)(*args))

        return call

    return decorate
