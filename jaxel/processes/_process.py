"""What every process offers, the wrapper for a user's function, and grids of designs."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxel._base.checks import fits_memory, several, whole
from jaxel._base.fingerprint import Snapshot
from jaxel._base.hooks import Extensible
from jaxel._compile import Call, UserCode, at_once, explaining_tracing, is_built_in, is_frozen
from jaxel._engine import NumpyFunction, checked_seed, key_data
from jaxel._numerics import Numbers, PyTree, Seed, capacity_for, key_kind, key_of, standard_key
from jaxel.models import Mean, Model

from ._in_python import PythonProcess
from ._shocks import DF
from ._traced import Traced, has_tracers

_MOST_DESIGNS = 100_000


class Process(Extensible):
    """Base class for a stationary series of your own; `Custom` is shorter for a function.

    Define ``draw``, and ``expectation`` if the mean is not zero.

    Attributes
    ----------
    k : int
        The number of columns; 0 if a sample is a dict or a panel. If you do not set it, it is found
        by a trial.
    parameters : pytree of arrays
        The numbers of the process. ``draw`` gets them as JAX arrays, so that other values reuse its
        compiled code.
    any_length : bool
        True if a sample is the start of any longer one from the same key. Several lengths can then
        share compiled code.
    independent_symmetric : bool
        True if the rows are independent, and have one continuous law that is symmetric about the
        mean. The exact formulas for coverage bounds then apply.

    Examples
    --------
    >>> import jax, jaxel
    >>> class Uniform(jaxel.processes.Process):
    ...     def draw(self, key, n):
    ...         return jax.random.uniform(key, (n,), minval=-1)
    >>> bound = jaxel.coverage_bound(jaxel.EL(), n=2, process=Uniform())
    >>> print(f"{bound.value:.1f}")  # two draws lie on both sides of 0 half the time
    0.5
    """

    k: int
    parameters: PyTree = ()
    any_length = independent_symmetric = False
    _plain = ("draw", "sample")
    _fast = ("any_length", "independent_symmetric")
    _label = ""
    _coordinates: Mapping[str, object] = MappingProxyType({})  # its place in a grid
    _past = 0  # the first periods of a sample that are the burn-in of an `Equation`
    _traced: Traced | None = None

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)

        def flatten(process: Process) -> tuple[tuple, Snapshot]:
            ignored = "parameters", "_traced", "_label", "_coordinates"
            return (process.parameters, process._traced), Snapshot(process, ignored)

        def unflatten(rest: Snapshot, children: PyTree) -> Process:
            process = copy.copy(rest.item)
            vars(process).update(parameters=children[0], _traced=children[1])
            return process

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __getattr__(self, name: str) -> Any:
        if name != "k":
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return vars(self)["_tried_k"] if "_tried_k" in vars(self) else self._k_at(100)

    @property
    def _states_k(self) -> bool:
        return "k" in vars(self) or hasattr(type(self), "k")

    def _try_at(self, n: int) -> None:
        """Find k at a length that was asked for, unless the process states it."""
        if not self._states_k:
            vars(self)["_tried_k"] = self._k_at(n)

    @property
    def _in_python(self) -> PythonProcess | None:
        """What draws its samples, if JAX does not."""
        return None

    def _simplified(self) -> "Process":
        """One that gives the same samples sooner, but only at these parameters."""
        return self

    def _with_run_time_burn_in(self) -> "Process":
        """For a design of a grid, whose burn-ins then share one program whatever their lengths."""
        if not (self._coordinates and vars(self)["_burn_in"]):
            return self
        process = copy.copy(self)
        traced = copy.copy(self._traced or Traced())
        traced.burn_in = np.asarray(vars(self)["_burn_in"], np.int32)
        vars(process).update(_burn_in=0, _traced=traced)
        return process

    def _k_at(self, n: int) -> int:
        if self._in_python:
            sample = self._in_python.at(n).kinds
        else:
            with at_once(), explaining_tracing("process"):
                sample = UserCode(lambda key: self._drawn(key, n)).shape_for(key_kind())
        return sample.shape[1] if is_series(sample, n) else 0

    def __repr__(self) -> str:
        return self._label or type(self).__name__

    def draw(self, key: Array, n: int) -> Array:
        """Return a sample of shape (n,) or (n, k), with JAX operations.

        For your own functions of the sample, it may also be a panel or any pytree of arrays.
        """
        raise NotImplementedError(f"{type(self).__name__} must define draw(self, key, n)")

    def expectation(self, n: int) -> Any:
        """The expectation of a sample's mean."""
        return np.zeros(self.k)

    def default_model(self) -> Model:
        """What `jaxel.coverage` fits unless it is told otherwise."""
        return Mean()

    def truth(self, model: Model, n: int) -> Any:
        """The true θ of a model, or None if it is not known."""
        return self.expectation(n) if model.separable else None

    def sample(self, n: int, seed: int | Array = 0) -> PyTree:
        """Draw an (n, k) sample.

        An integer seed gives a float64 NumPy array. A JAX key gives a JAX array, and the method is
        then a pure function that can be mapped over keys. A process whose numbers are traced, as
        inside ``jax.grad``, always gives a JAX array. It is NaN if plain numbers would be refused.
        """
        n = whole("n", n)
        fits_memory("the sample", 64.0 * n * (self.k if self._states_k else 1), "use a smaller n")
        if isinstance(seed, Array):
            return self._drawn(seed, n)
        if self._in_python:
            return self._in_python.sample(n, checked_seed(seed))
        if has_tracers(self):
            return self._drawn(standard_key(key_of(key_data(checked_seed(seed)))), n)
        if not self._states_k:
            fits_memory("the sample", 64.0 * n * self._k_at(n), "use a smaller n")
        if jax.config.jax_disable_jit and not is_stock_process(self):
            with at_once(), jax.disable_jit():
                return jax.tree.map(np.array, _seeded(None, n, self, key_data(checked_seed(seed))))
        capacity = capacity_for(n) if self.any_length else n
        code = None if is_stock_process(self) else UserCode(Process.sample, self)
        arguments = None if code else self, key_data(checked_seed(seed))
        sample = Call(_seeded, (code, capacity), arguments).compiled()
        return jax.tree.map(np.array, sample[:n] if capacity > n else sample)

    def _drawn(self, key: Array, n: int) -> PyTree:
        sample = jax.tree.map(_as_real, self).draw(key, n)
        is_rows = isinstance(sample, list | tuple) and len(sample) == n > 2
        if not (is_rows or jax.tree_util.all_leaves([sample]) or sample is None):
            return jax.tree.map(jnp.asarray, sample)
        sample = jnp.asarray(np.nan if sample is None else sample)
        if sample.ndim in (1, 2) and len(sample) == n:
            series = sample.reshape(n, -1).astype(float)
            return self._traced.checked(series) if self._traced else series
        if n not in sample.shape:
            raise ValueError(
                f"a process must return shape (n,) or (n, k), or a panel with an axis of length n; "
                f"n = {n} gave {sample.shape}"
            )
        return sample


def is_series(sample: PyTree, n: int) -> bool:
    """Whether it is one (n, k) array, as jaxel's own methods need."""
    shape: tuple[int, ...] = getattr(sample, "shape", ())
    return len(shape) == 2 and shape[0] == n


def _as_real(leaf: ArrayLike) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


def is_stock_process(part: object) -> bool:
    """Whether a process, or a part of one, is jaxel's own all through."""
    if isinstance(part, Process):
        state = {**vars(part), "_coordinates": None}
        return is_built_in(part) and not part._in_python and is_stock_process(state)  # noqa: SLF001
    if isinstance(part, dict | list | tuple):
        return all(map(is_stock_process, part.values() if isinstance(part, dict) else part))
    return isinstance(part, np.ndarray) or is_frozen(part)


def _seeded(code: UserCode | None, n: int, process: Process, seed: Seed) -> Array:
    return (code or process.sample)(n, standard_key(key_of(seed)))


class Custom(Process):
    """A process given by a JAX function, or by a `jaxel.numpy_function`.

    Parameters
    ----------
    function : callable
        ``function(key, n)`` returns a sample of shape (n,) or (n, k). For your own functions of the
        sample, it may also return a panel or any pytree of arrays. A `jaxel.numpy_function` gets a
        NumPy Generator in place of the key.
    mean : float or array
        Its true mean.
    name : str, optional
        Its label in tables.

    Examples
    --------
    >>> import jax, jaxel
    >>> waits = jaxel.processes.Custom(lambda key, n: jax.random.exponential(key, (n,)), mean=1.0)
    >>> print(f"{jaxel.coverage_bound(jaxel.EL(), n=3, process=waits).value:.1f}")  # 3 (1 - 1/e)/e
    0.7
    """

    def __init__(
        self,
        function: Callable[[Array, int], Array],
        mean: ArrayLike = 0.0,
        name: str | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"give a function of (key, n), got {function!r}")
        self._function = (
            PythonProcess(function) if isinstance(function, NumpyFunction) else function
        )
        self._label = name or str(getattr(function, "__name__", "custom"))
        traced = Traced()
        means = traced.array("mean", mean).reshape(-1)
        self._traced = traced.kept()
        if self._traced:  # only the parameters may hold tracers
            self.parameters = means
        else:
            self._mean = means

    @property
    def _means(self) -> Numbers:
        return self.parameters if self._traced else self._mean

    @property
    def _in_python(self) -> PythonProcess | None:
        if isinstance(self._function, PythonProcess) and type(self).draw is Custom.draw:
            return self._function
        return None

    def _k_at(self, n: int) -> int:
        k = super()._k_at(n)
        if self._means.size not in (1, k):
            raise ValueError(f"mean must have 1 or {k} entries, got {self._means.size}")
        return k

    def draw(self, key: Array, n: int) -> Array:
        return self._function(key, n)

    def expectation(self, n: int) -> Any:
        return np.zeros(self.k) + self._means


def grid(factory: Callable[..., Process | Callable], /, **values: object) -> list[Process]:
    """Make a process for each combination of parameters.

    Each parameter becomes a column in the result of a study. The processes share their random
    numbers, and also their compiled code if only numbers differ.

    Parameters
    ----------
    factory : callable
        Returns a process, or a function (key, n), from keyword arguments.
    **values
        One value or several for each argument.

    Examples
    --------
    >>> from jaxel import processes
    >>> processes.grid(processes.AR, rho=[0, 0.5], df=8)
    [AR(0, t(8)), AR(0.5, t(8))]
    """
    if not callable(factory):
        raise TypeError(f"give a class such as processes.AR, or a function; got {factory!r}")
    axes = {name: several(name, given) for name, given in values.items()}
    whole("the number of designs", math.prod(map(len, axes.values())), high=_MOST_DESIGNS)
    is_own = getattr(factory, "__module__", "").startswith(__package__)
    # Beside t innovations, those that have no df do not get one.
    has_t = is_own and "t" in axes.get("innovations", ())

    designs = []
    for point in itertools.product(*axes.values()):
        coordinates = dict(zip(axes, point, strict=True))
        lacks_df = has_t and coordinates["innovations"] != "t" and "df" in coordinates
        made = factory(**coordinates | {"df": DF} if lacks_df else coordinates)
        if not (isinstance(made, Process) or callable(made)):
            raise TypeError(f"the factory must return a process or a function, got {made!r}")
        design = copy.copy(made) if isinstance(made, Process) else Custom(made)
        design._coordinates = coordinates
        designs.append(design)
    return designs
