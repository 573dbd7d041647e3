"""A user's function that runs as plain Python: its wrapper, and its calls on replications.

Worker processes import this module, so it imports no JAX.
"""

import collections
import functools
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .shipping import Shipped

_LONGEST_MESSAGE = 500
_FOR_DEVELOPERS = DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning

Layout = list[tuple[tuple, int]]  # the keys that lead to each array of a result, and its size


class NumpyFunction:
    """What `numpy_function` returns. Calling it calls the function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        functools.update_wrapper(self, function, updated=())

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        jax = sys.modules.get("jax")
        if jax and any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((arguments, named))):
            raise TypeError(
                "a numpy_function cannot be differentiated, or called from a JAX function. To use "
                "it in a study, let jaxel.numpy_function wrap the outermost function"
            )
        return self.function(*arguments, **named)


def numpy_function(function: Callable[..., Any]) -> NumpyFunction:
    """Let a study call a function as plain Python, so that it may use any library.

    The study runs it in a process on each core. An exception is a counted failure, and the first
    exception and warning of each kind are reported with their replications.

    Parameters
    ----------
    function : callable
        For `simulate`, `replicate` and `CustomStatistic`, a function of a sample, which is an
        (n, k) NumPy array. It returns numbers, arrays, a pandas Series, or a dict or tuple of them.
        Any further parameter without a default is filled by its name: ``rng`` is a NumPy Generator
        that depends on the seed and the replication alone, ``n`` and ``k`` are the sample's size,
        and each parameter of a `processes.grid` has the value of the design.

        For `processes.Custom`, a function of ``(rng, n)`` that returns a sample.

    Examples
    --------
    >>> import jaxel
    >>> from scipy import stats
    >>> @jaxel.numpy_function
    ... def rejects(sample):
    ...     return stats.ttest_1samp(sample[:, 0], 0).pvalue < 0.05
    >>> table = jaxel.simulate(rejects, jaxel.processes.AR(0.5), n=100, replications=500)
    >>> print(f"{table['mean'][0]:.1f}")  # the t test ignores the dependence
    0.3
    """
    if not callable(function):
        raise TypeError(f"numpy_function takes a function, got {function!r}")
    return function if isinstance(function, NumpyFunction) else NumpyFunction(function)


class Incident(NamedTuple):
    """Exceptions, or warnings, of one class that one function gave in one design."""

    function: str
    design: str
    kind: str  # the name of the class
    is_failure: bool
    message: str  # in the first of the replications
    replications: np.ndarray  # in rising order

    def between(self, start: int, stop: int) -> "Incident":
        low, high = np.searchsorted(self.replications, [start, stop])
        return self._replace(replications=self.replications[low:high])


def merged(incidents: Iterable[Incident]) -> list[Incident]:
    """One for each function, design and kind, in the order of their first replications."""
    alike = collections.defaultdict(list)
    occurred = (one for one in incidents if len(one.replications))
    for one in sorted(occurred, key=lambda one: (one.replications[0], one.kind)):
        alike[one.function, one.design, one.kind, one.is_failure].append(one)
    return [
        parts[0]._replace(replications=np.unique(np.concatenate([x.replications for x in parts])))
        for parts in alike.values()
    ]


@dataclass(frozen=True, eq=False, kw_only=True)
class PythonCall:
    """A user's function with the arguments of one design, to be called once in each replication."""

    function: Shipped
    design: str  # in words
    seconds: float = 0.0  # that one call took in a trial
    _stream: ClassVar[int]  # keeps a process's random numbers apart from an estimator's

    def _called(self, entropy: list[int], sample: Any) -> Any:
        raise NotImplementedError

    def _kept(self, result: Any, index: int) -> Any:
        """What goes back to the engine, or None for a failure."""
        raise NotImplementedError

    def result(self, seed: int, index: int, sample: Any = None) -> Any:
        """Of one replication, as the function returns it. Call it within ``function.running()``."""
        entropy = [seed >> 32, seed & 0xFFFFFFFF, index, self._stream]
        self.function.reseed(entropy)
        return self._called(entropy, sample)

    def on_each(
        self, seed: int, indices: Sequence[int], samples: Sequence[Any]
    ) -> tuple[list[Any], list[Incident]]:
        """The result of each replication, which is None if it failed, and what went wrong."""
        results: list[Any] = []
        incidents = []
        with self.function.running():
            for index, sample in zip(indices, samples, strict=True):
                try:
                    # "always", so that what a replication shows does not depend on those before it.
                    with warnings.catch_warnings(record=True, action="always") as caught:
                        result = self.result(seed, index, sample)
                except MemoryError:  # which says more about the machine than about the sample
                    raise
                except Exception as error:
                    results.append(None)
                    incidents.append(self._incident(error, index, is_failure=True))
                else:
                    results.append(self._kept(result, index))
                firsts = {warning.category: warning.message for warning in reversed(caught)}
                for category, warning in firsts.items():
                    if not issubclass(category, _FOR_DEVELOPERS):
                        incidents.append(self._incident(warning, index, is_failure=False))
        return results, merged(incidents)

    def _incident(self, event: object, index: int, is_failure: bool) -> Incident:
        message = " ".join(str(event).split())[:_LONGEST_MESSAGE]
        kind = type(event).__name__
        replications = np.array([index], np.uint32)
        return Incident(self.function.name, self.design, kind, is_failure, message, replications)


@dataclass(frozen=True, eq=False, kw_only=True)
class ProcessCall(PythonCall):
    """It draws a sample of length n."""

    n: int
    shapes: list[tuple[int, ...]] = field(default_factory=list)  # of its arrays in a trial
    _stream = 1

    def _called(self, entropy: list[int], sample: None) -> Any:
        return self.function.call(np.random.default_rng(entropy), self.n)

    def _kept(self, result: Any, index: int) -> Any:
        return None if result is None else self.sample_of(result)

    def sample_of(self, result: Any) -> Any:
        """An (n, k) array of floats for a series; otherwise a panel, or a nesting of arrays."""
        is_rows = isinstance(result, list | tuple) and len(result) == self.n > 2
        if isinstance(result, Mapping | list | tuple) and not is_rows:
            return _arrays_of(result)
        sample = _real(result, self.function.name)
        if sample.ndim in (1, 2) and len(sample) == self.n:
            return sample.reshape(self.n, -1).astype(float)
        if self.n not in sample.shape:
            raise ValueError(
                "a process must return shape (n,) or (n, k), or a panel with an axis of length n; "
                f"n = {self.n} gave {sample.shape}"
            )
        return sample


def _arrays_of(part: Any) -> Any:
    if isinstance(part, Mapping):
        return {key: _arrays_of(value) for key, value in part.items()}
    if hasattr(part, "_make"):  # a named tuple
        return part._make(map(_arrays_of, part))
    if isinstance(part, list | tuple):
        return type(part)(map(_arrays_of, part))
    return _real(part, "the process")


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatorCall(PythonCall):
    """It turns a sample into a row of numbers."""

    arguments: Mapping[str, object]
    takes_rng: bool
    layout: Layout = field(default_factory=list)  # of the result in a trial
    _stream = 2

    @property
    def width(self) -> int:
        return sum(size for _, size in self.layout)

    def _called(self, entropy: list[int], sample: Any) -> Any:
        if self.takes_rng:
            return self.function.call(sample, **self.arguments, rng=np.random.default_rng(entropy))
        return self.function.call(sample, **self.arguments)

    def _kept(self, result: Any, index: int) -> np.ndarray | None:
        returned = self.numbers_of(result)
        if layout_of(returned) == self.layout:
            return np.concatenate([array.ravel() for _, array in _leaves(returned)], dtype=float)
        if is_all_nan(returned):  # such as a lone NaN or None, in place of a dict
            return None
        raise ValueError(
            f"{self.function.name} must return the same outputs for every sample. It returned "
            f"{_described(self.layout)}, and then {_described(layout_of(returned))} in replication "
            f"{index} of {self.design}"
        )

    def numbers_of(self, result: Any) -> Any:
        """Dicts and tuples of arrays, in the order in which JAX would take them."""
        if hasattr(result, "_asdict"):  # a named tuple, such as SciPy's results
            public = [item for item in result._asdict().items() if not item[0].startswith("_")]
            result = collections.OrderedDict(public)
        elif _is_labelled_series(result):
            result = result.to_dict(into=collections.OrderedDict)
        if isinstance(result, collections.OrderedDict):
            return collections.OrderedDict((key, self.numbers_of(x)) for key, x in result.items())
        if isinstance(result, Mapping):
            return {key: self.numbers_of(result[key]) for key in sorted(result)}
        if isinstance(result, list | tuple):
            return tuple(map(self.numbers_of, result))
        return _real(math.nan if result is None else result, self.function.name)


def _is_labelled_series(result: Any) -> bool:
    pandas = sys.modules.get("pandas")
    if not (pandas and isinstance(result, pandas.Series)):
        return False
    return result.index.is_unique and list(result.index) != list(range(len(result)))


def _real(value: Any, name: str) -> np.ndarray:
    """A copy, as the function may fill the same array at its next call."""
    array = value.astype(float).filled(np.nan) if np.ma.isMaskedArray(value) else np.array(value)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must return real numbers, and returned {value!r:.80}")
    return array


def _leaves(returned: Any, keys: tuple = ()) -> Iterator[tuple[tuple, np.ndarray]]:
    if isinstance(returned, np.ndarray):
        yield keys, returned
        return
    for key, part in returned.items() if isinstance(returned, dict) else enumerate(returned):
        yield from _leaves(part, (*keys, key))


def layout_of(returned: Any) -> Layout:
    return [(keys, array.size) for keys, array in _leaves(returned)]


def is_all_nan(returned: Any) -> bool:
    return all(np.isnan(array).all() for _, array in _leaves(returned))


def _described(layout: Layout) -> str:
    return ", ".join(
        f"{'.'.join(map(str, keys)) or 'value'} of size {size}" for keys, size in layout
    )
