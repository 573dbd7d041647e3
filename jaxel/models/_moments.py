"""A model given by any JAX moment function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxel._base.checks import finite_array

from ._model import Model


@dataclass(frozen=True)
class Moments(Model):
    """The model E f(z_t, θ) = 0, estimated by one-step GMM with equal weights.

    Parameters
    ----------
    function : callable
        ``function(z, theta)``, written with JAX and differentiable in θ, returns the k ≥ p moments
        of one observation. ``z`` is a row of the data, or a number if there is one column;
        ``theta`` is a vector. Where it returns NaN, θ counts as outside the parameter space.
    start : float, array or dict
        Where the search for the estimate begins. A dict or a Series also names the parameters.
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
    any_length = True

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function must be callable as f(z, theta), got {self.function!r}")
        if hasattr(self.start, "keys") and all(isinstance(key, str) for key in self.start.keys()):  # noqa: SIM118
            object.__setattr__(self, "names", self.names or list(self.start.keys()))
            if set(self.names or ()) != set(self.start.keys()):
                raise ValueError("start and names must name the same parameters")
            object.__setattr__(self, "start", [self.start[name] for name in self.names or ()])
        start = tuple(finite_array("start", self.start).reshape(-1).tolist())
        names = [f"theta{i}" for i in range(len(start))] if self.names is None else self.names
        if not start or len(set(names)) != len(start):
            raise ValueError("give a start for each parameter, and a distinct name if any")
        object.__setattr__(self, "start", start)
        object.__setattr__(self, "names", tuple(map(str, names)))

    def moments(self, data: Array, theta: Array) -> Array:
        def one(row: Array) -> Array:
            parts = self.function(row[0] if len(row) == 1 else row, theta)
            return jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(parts)])

        return jax.vmap(one, out_axes=1)(data).astype(theta.dtype).T

    def initial(self, columns: int) -> Any:
        return self.start

    def parameter_names(self, columns: list[str]) -> list[str]:
        return list(self.names or ())
