"""A model given by any JAX moment function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import finite_array
from .._fingerprint import fingerprint, probe_series
from .._kernels.linalg import matmul, safe_inverse
from .._kernels.search import gauss_newton
from ._base import Estimate, Model


@dataclass(frozen=True)
class Moments(Model):
    """The model E f(z_t, θ) = 0, estimated by one-step GMM with equal weights.

    Parameters
    ----------
    function : callable
        ``function(z, theta)``, written with JAX and differentiable in θ, returns the k ≥ p moments
        of one observation. ``z`` is a row of the data, or a number if there is one column;
        ``theta`` is a vector. Where it returns NaN, θ counts as outside the parameter space.
    start : float or array
        Where the search for the estimate begins.
    names : sequence of str, optional

    Examples
    --------
    >>> import jax.numpy as jnp, jaxel
    >>> def mean_and_variance(z, theta):
    ...     return jnp.array([z - theta[0], (z - theta[0]) ** 2 - theta[1]])
    >>> model = jaxel.models.Moments(mean_and_variance, start=[0, 1], names=["mean", "variance"])
    >>> jaxel.fit(3 + 2 * jaxel.processes.AR(0.0).sample(2000), model).estimate.round()
    array([3., 4.])
    """

    function: Callable[[Array, Array], Any]
    start: Any
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function must be callable as f(z, theta), got {self.function!r}")
        start = tuple(finite_array("start", self.start).reshape(-1).tolist())
        names = [f"theta{i}" for i in range(len(start))] if self.names is None else self.names
        if not start or len(set(names)) != len(start):
            raise ValueError("give a start for each parameter, and a distinct name if any")
        object.__setattr__(self, "start", start)
        object.__setattr__(self, "names", tuple(map(str, names)))

    def _at(self, data: Array, theta: Array) -> Array:
        def one(row: Array) -> Array:
            found = self.function(row[0] if len(row) == 1 else row, theta)
            return jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(found)])

        return jax.vmap(one, out_axes=1)(data).astype(theta.dtype)

    def _shape(self, columns: int) -> tuple[int, int]:
        p = len(self.start)
        try:
            k = jax.eval_shape(self._at, np.zeros((2, columns)), np.zeros(p)).shape[0]
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "the moment function must be written with jax.numpy, and without Python branches "
                f"on its arguments ({type(error).__name__})"
            ) from None
        if k < p:
            raise ValueError(f"{k} moment(s) cannot identify {p} parameters")
        return k, p

    def _names(self, columns: list[str]) -> list[str]:
        return list(self.names or ())

    def _estimate(self, data: Array, shares: Array) -> Estimate:
        start = jnp.asarray(self.start, data.dtype)

        def size(theta: Array) -> Array:
            return jnp.sqrt(matmul(self._at(data, theta) ** 2, shares))

        # A root does not depend on the weights, so then the moments can be put on one scale.
        spread = size(start)
        unit = jnp.ones_like(spread)
        if len(spread) == len(start):
            unit = jnp.where(spread > 0, safe_inverse(spread), 1)
        theta, removable = gauss_newton(lambda x: unit * matmul(self._at(data, x), shares), start)
        tolerance = 1e-3 / len(data) ** 0.5  # of a standard error
        return Estimate(theta, (data, theta), removable <= tolerance * jnp.min(unit * size(theta)))

    def _moments(self, frame: Any, delta: Array) -> Array:
        data, theta = frame
        return self._at(data, theta + delta)

    def _identity(self, columns: int) -> Any:
        with jax.enable_x64(True):
            found = self._at(
                jnp.asarray(probe_series(columns, 8).T), jnp.asarray(self.start) + 0.37
            )
            return {"start": self.start, "fingerprint": fingerprint(np.asarray(found))}
