"""What every process offers, and the wrapper for a user's own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import finite_array, fits_memory, whole
from .._engine.task import checked_seed
from .._fingerprint import fingerprint


class Sampler(Protocol):
    """The hashable part of a process. Its numbers are arguments, so they compile nothing."""

    def __call__(self, parameters: Any, key: Array, n: int, dtype: Any, precision: str) -> Array:
        """Return an (n, k) sample."""


class Process:
    """A stationary series. To define one of your own, use `Custom`.

    Attributes
    ----------
    k : int
        The number of columns.

    Examples
    --------
    >>> from jaxel import processes
    >>> processes.AR(0.5, k=2).sample(100, seed=1).shape
    (100, 2)
    """

    k: int
    _sampler: Sampler
    _parameters: Any
    _label: str
    _independent_symmetric = False  # with a continuous law, so that the exact bounds hold

    def __repr__(self) -> str:
        return self._label

    def sample(self, n: int, seed: int | Array = 0) -> Any:
        """Draw an (n, k) sample.

        An integer seed gives a float64 NumPy array. A JAX key gives a JAX array, and the method is
        then a pure function that can be mapped over keys.
        """
        n = whole("n", n)
        fits_memory("the sample", 64.0 * n * self.k, "use a smaller n")
        if isinstance(seed, Array):
            dtype = jnp.zeros(()).dtype
            parameters = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), self._parameters)
            return self._sampler(parameters, seed, n, dtype, dtype.name)
        with jax.core.eval_context(), jax.enable_x64(True):
            key = jax.random.key(checked_seed(seed), impl="threefry2x32")
            return np.array(_draw(self._sampler, self._parameters, key, n))

    def _mean(self, n: int) -> np.ndarray:
        """The expectation of a sample's mean."""
        return np.zeros(self.k)

    def _identity(self, n: int) -> dict[str, Any]:
        numbers = jax.tree.leaves(self._parameters)
        return {"process": self._label, "parameters": fingerprint(*numbers, self._mean(n))}


@jax.jit(static_argnums=(0, 3))
def _draw(sampler: Sampler, parameters: Any, key: Array, n: int) -> Array:
    return sampler(parameters, key, n, jnp.float64, "float64")


@dataclass(frozen=True)
class _FunctionSampler:
    function: Callable[[Array, int], Array]

    def __call__(self, parameters: Any, key: Array, n: int, dtype: Any, precision: str) -> Array:
        # A float32 replication that is redone in float64 must stay the same sample.
        with jax.enable_x64(precision == "float64"):
            sample = jnp.asarray(self.function(key, n))
        if sample.ndim not in (1, 2) or len(sample) != n:
            raise ValueError(
                f"a process must return shape (n,) or (n, k); n = {n} gave {sample.shape}"
            )
        return sample.reshape(n, -1).astype(dtype)


class Custom(Process):
    """A process given by a JAX function.

    Parameters
    ----------
    function : callable
        ``function(key, n)`` returns a sample of shape (n,) or (n, k).
    mean : float or array
        Its true mean.
    name : str, optional
        Its label in tables.

    Examples
    --------
    >>> import jax
    >>> from jaxel import processes
    >>> processes.Custom(lambda key, n: jax.random.exponential(key, (n, 2)), mean=1.0).k
    2
    """

    def __init__(
        self, function: Callable[[Array, int], Array], mean: Any = 0.0, name: str | None = None
    ) -> None:
        self._sampler, self._parameters = _FunctionSampler(function), ()
        self._label = name or str(getattr(function, "__name__", "custom"))
        probe = jax.eval_shape(lambda: self._sampler((), jax.random.key(0), 100, jnp.float32, ""))
        self.k = probe.shape[1]
        self._true_mean = finite_array("mean", mean).reshape(-1)
        if self._true_mean.size not in (1, self.k):
            raise ValueError(f"mean must have 1 or {self.k} entries, got {self._true_mean.size}")

    def _mean(self, n: int) -> np.ndarray:
        return np.zeros(self.k) + self._true_mean

    def _identity(self, n: int) -> dict[str, Any]:
        sample = self.sample(n)
        return {**super()._identity(n), "sample": fingerprint(sample[:64], sample[-64:])}


def checked_process(process: Any) -> Process:
    if isinstance(process, Process):
        return process
    if callable(process) and not isinstance(process, type):
        return Custom(process)
    raise TypeError(
        f"process must be like processes.AR(0.5) or a function(key, n), got {process!r}"
    )
