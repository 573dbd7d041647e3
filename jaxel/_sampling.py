"""How the studies take a process: its checks, its identity and its samples."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._checks import fits_memory
from ._engine import Draw
from ._fingerprint import fingerprint
from ._numerics import standard_key
from .processes import Custom, Equation, Process


def checked_process(process: Any) -> Process:
    if isinstance(process, Process):
        return process
    if callable(process) and not isinstance(process, type):
        return Custom(process)
    raise TypeError(
        f"process must be like processes.AR(0.5) or a function(key, n), got {process!r}"
    )


def check_length(process: Process, n: int) -> None:
    fits_memory("one sample", 128.0 * n * process.k, "use a smaller n")


def expectation_of(process: Process, n: int) -> np.ndarray:
    return np.zeros(process.k) + process.expectation(n)


def _is_users(process: Process) -> bool:
    hooks = type(process).draw, type(process).sample
    own = all(hook.__module__.startswith("jaxel.processes") for hook in hooks)
    # An equation may hold a user's parts.
    return not (own and jax.tree.leaves(process)) or isinstance(process, Equation)


def process_identity(process: Process, n: int) -> dict[str, Any]:
    """What stored results are matched by. A user's code is known by what it draws."""
    numbers = fingerprint(*jax.tree.leaves(process), expectation_of(process, n))
    identity = {"process": repr(process), "parameters": numbers}
    if _is_users(process):
        sample = process.sample(n)
        identity["sample"] = fingerprint(sample[:64], sample[-64:])
    return identity


def drawn(process: Process, draw: Draw, key: Array, n: int) -> Array:
    """An (n, k) sample. A float32 replication that is redone in float64 stays the same sample."""
    if not _is_users(process):
        return process.sample(n, key)
    process = jax.tree.map(
        lambda x: x.astype(draw.precision) if x.dtype.kind == "f" else x, process
    )
    with jax.enable_x64(draw.precision == "float64"):
        sample = jnp.asarray(process.sample(n, standard_key(key)))
    return sample.reshape(n, -1).astype(draw.dtype)
