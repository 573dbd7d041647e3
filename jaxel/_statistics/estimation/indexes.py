"""JAX reads the last element for an index past the end, which would be a silent wrong number."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxel._engine.programs import afresh
from jaxel.models import Model, Moments


def _past_the_end(message: str, shape: tuple[int, ...]) -> bool:
    return bool(shape) and message.endswith(f"for axis {len(shape) - 1} with size {shape[-1]}")


def check_indexes(function: Callable[..., Any], **shapes: tuple[int, ...]) -> None:
    """Trace the function with each argument in turn as a NumPy array, which does check them."""
    blanks = {name: np.ones(shape) for name, shape in shapes.items()}
    for name, shape in shapes.items():

        def call(*traced: Any, name: str = name) -> None:
            function(*(dict(zip(shapes, traced, strict=True)) | {name: blanks[name]}).values())

        try:
            with np.errstate(all="ignore"), afresh():
                jax.eval_shape(call, *blanks.values())
        except Exception as error:  # code that needs JAX's own arrays cannot be checked
            if isinstance(error, IndexError) and _past_the_end(str(error), shape):
                raise ValueError(
                    f"the function reads past the end of {name}: {error}, and indexes start at 0"
                ) from None


def check_model_indexes(model: Model, columns: int) -> None:
    theta = (np.size(model.initial(columns)),)
    if isinstance(model, Moments):
        check_indexes(model.function, z=(columns,) if columns > 1 else (), theta=theta)
    elif not type(model).moments.__module__.startswith("jaxel.models"):
        check_indexes(model.moments, data=(100, columns), theta=theta)
