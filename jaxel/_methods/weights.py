"""The weight functions ω of expansive blocks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import one_of

Weight = str | Callable[[Any], Any]

WEIGHTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "constant": np.ones_like,
    "linear": lambda r: r,
    # (1 - cos 2πr)/2, written so that it keeps its digits at both ends and is 0 at r = 1.
    "cosine": lambda r: np.sin(np.pi * np.minimum(r, 1 - r)) ** 2,
}
PROBE = np.arange(1, 65) / 64


def weight_values(weight: Weight, times: np.ndarray) -> Any:
    """Evaluate ω. The times are concrete, so a user's function may use NumPy or JAX."""
    values = (WEIGHTS[weight] if isinstance(weight, str) else weight)(times)
    if np.shape(values) not in ((), times.shape):
        raise ValueError("weight must map an array of times to an array of the same shape")
    if isinstance(values, jax.core.Tracer):
        return jnp.broadcast_to(values, times.shape)
    values = np.broadcast_to(np.asarray(values, float), times.shape)
    if not (np.all(np.isfinite(values)) and np.all(values >= 0) and values.any()):
        raise ValueError("weight must be finite, non-negative and not all zero on (0, 1]")
    return values


def checked_weight(weight: Weight) -> Weight:
    if callable(weight):
        weight_values(weight, PROBE)
        return weight
    aliases = {"cosine-bell": "cosine", "cosine_bell": "cosine", "cosine bell": "cosine"}
    return one_of("weight", aliases.get(str(weight), weight), WEIGHTS)
