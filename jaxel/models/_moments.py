"""A model given by any JAX moment function."""

import contextlib
import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._base.checks import finite_array
from jaxel._compile import UserCode

from ._model import Model


class _NamedRow:
    """A row that is read by name, or by position."""

    def __init__(self, values: Array, names: tuple[str, ...], asked: list[object]) -> None:
        self._values = values.reshape(-1)
        self._names = names
        self._asked = asked

    def __getitem__(self, key: Any) -> Array:
        names = key if isinstance(key, list) else [key]
        if not all(isinstance(name, str) for name in names):
            return self._values[key]
        self._asked += names
        for name in names:
            if self._names.count(name) != 1:
                raise ValueError(
                    f"the moments read z[{name!r}], but the columns are: {', '.join(self._names)}"
                )
        values = [self._values[self._names.index(name)] for name in names]
        return jnp.stack(values) if isinstance(key, list) else values[0]

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_") or name not in self._names:
            raise AttributeError(f"z has no column {name!r}; it has {', '.join(self._names)}")
        return self[name]

    def __iter__(self) -> Iterator[Array]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


@dataclass(frozen=True)
class Moments(Model):
    """The model E f(z_t, θ) = 0, estimated by GMM.

    Parameters
    ----------
    function : callable
        ``function(z, theta)``, written with JAX and differentiable in θ, returns the k ≥ p moments
        of one observation. ``z`` is a row of the data, or a number if there is one column; it can
        be read by the columns' names, as ``z["price"]``. ``theta`` is a vector. Where the function
        returns NaN, θ counts as outside the parameter space.
    start : float, array or dict
        Where the search for the estimate begins. A dict or a Series also names the parameters.
    names : sequence of str, optional
        The names of the parameters.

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

    def _with_columns(self, columns: list[str]) -> Model:
        """A function that can read a plain array is given one."""
        row = np.zeros(len(columns) if len(columns) > 1 else ())
        with contextlib.suppress(TypeError, AttributeError, IndexError, ValueError):
            UserCode(lambda *x: (self.function(*x), 0)[1]).shape_for(row, np.ravel(self.start))
            return self
        asked: list[object] = []

        def by_name(z: Array, theta: Array) -> Any:
            return self.function(_NamedRow(z, tuple(columns), asked), theta)  # type: ignore[arg-type]

        named = copy.copy(self)
        object.__setattr__(named, "function", by_name)
        with contextlib.suppress(Exception):  # the model that is returned meets its fault again
            named.shape(len(columns))
        return named if asked else self

    def initial(self, columns: int) -> Any:
        return self.start

    def parameter_names(self, columns: list[str]) -> list[str]:
        return list(self.names or ())
