"""The processes that call a user's Python functions for the engine, and the trial before that."""

import itertools
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxel._numerics import Numbers, PyTree

from .numpy_functions import EstimatorCall, Incident, PythonCall
from .shipping import process_pool
from .task import PythonSource

MOST_TRIALS = 200
_FEWEST_TRIALS = 16
_TRIAL_SECONDS = 3.0  # after which the fewest are enough


class PythonBatch(NamedTuple):
    """What Python gave for a batch. Each array has the shape of the indices, and then its own."""

    arrays: PyTree
    has_worked: np.ndarray
    incidents: list[Incident]


class PythonWorkers:
    """A process for each core. With one core, the calls are made in this process."""

    def __init__(self, cores: int = 1) -> None:
        may_have_children = not multiprocessing.current_process().daemon
        self.count = cores if may_have_children else 1
        self._pool: Any = None

    def start(self) -> None:
        if self.count > 1 and self._pool is None:
            self._pool = process_pool(self.count)

    def samples(
        self, source: PythonSource, seed: int, indices: np.ndarray, count: int, parts: int
    ) -> PythonBatch:
        """For the first ``count`` of the indices; the others repeat the last. A failure is NaN."""
        batch = indices.ravel()[:count]
        drawn, incidents = self._results(source.call, seed, batch, [None] * count, parts)
        has_worked = np.array([sample is not None for sample in drawn])
        stacks = jax.tree.map(lambda kind: np.zeros((count, *kind.shape), kind.dtype), source.kinds)
        for row in np.flatnonzero(has_worked):
            _check_like_the_trial(drawn[row], source)
            for stack, array in zip(
                jax.tree.leaves(stacks), jax.tree.leaves(drawn[row]), strict=True
            ):
                stack[row].flat[: array.size] = array  # the rows to spare come last
        rows = np.minimum(np.arange(indices.size), count - 1).reshape(indices.shape)
        arrays = jax.tree.map(lambda stack: with_nan(stack, ~has_worked)[rows], stacks)
        return PythonBatch(arrays, has_worked[rows], incidents)

    def estimates(
        self,
        call: EstimatorCall,
        seed: int,
        indices: np.ndarray,
        places: np.ndarray,
        samples: PyTree,
    ) -> PythonBatch:
        """A row of numbers at each of these flat places among the indices, and NaN elsewhere."""
        own = samples_at(places, samples)
        results, incidents = self._results(call, seed, indices.ravel()[places], own, parts=1)
        values = np.full((indices.size, call.width), np.nan)
        has_worked = np.zeros(indices.shape, bool)
        for place, result in zip(places, results, strict=True):
            if result is not None:
                values[place] = result
                has_worked.flat[place] = True
        return PythonBatch(values.reshape(*indices.shape, -1), has_worked, incidents)

    def _results(
        self,
        call: PythonCall,
        seed: int,
        indices: np.ndarray,
        samples: Sequence[PyTree],
        parts: int,
    ) -> tuple[list[PyTree], list[Incident]]:
        """`PythonCall.on_each`, divided between so many processes."""
        if self._pool is None:
            return call.on_each(seed, indices.tolist(), samples)
        ends = np.linspace(0, len(indices), parts + 1).astype(int)
        shares = [slice(low, high) for low, high in itertools.pairwise(ends) if low < high]
        try:
            jobs = [
                self._pool.submit(call.on_each, seed, indices[share].tolist(), samples[share])
                for share in shares
            ]
            answers = [job.result() for job in jobs]
        except BrokenExecutor as error:
            raise RuntimeError(
                f"a process that was running {call.function.name} has died, or could not load it. "
                "It may have crashed in compiled code, or have been killed for its memory"
            ) from error
        results = [result for own, _ in answers for result in own]
        return results, [incident for _, own in answers for incident in own]

    def close(self, at_once: bool) -> None:
        if self._pool is not None:
            # A process that has loaded SciPy takes half a second to end, so the study goes on.
            self._pool.shutdown(wait=at_once, kill_workers=at_once)


def _check_like_the_trial(sample: PyTree, source: PythonSource) -> None:
    arrays = jax.tree.leaves(sample)
    shapes = [array.shape for array in arrays]
    trees: list[Any] = [jax.tree.structure(sample), jax.tree.structure(source.kinds)]
    if trees[0] == trees[1] and shapes == source.call.shapes:
        pairs = zip(arrays, jax.tree.leaves(source.kinds), strict=True)
        if all(np.can_cast(array.dtype, kind.dtype) for array, kind in pairs):
            return
    raise ValueError(
        f"{source.call.function.name} must return arrays of the same names, shapes and types in "
        f"every replication. It returned the shapes {source.call.shapes}, and then {shapes}"
    )


def with_nan(values: Numbers, where: np.ndarray) -> np.ndarray:
    """A copy that has NaN in these rows, if it can hold NaN."""
    copy = np.array(values)
    if copy.dtype.kind == "f":
        copy[where] = np.nan
    return copy


def samples_at(places: np.ndarray, samples: PyTree) -> list[PyTree]:
    """Those at some flat places of a batch, each as NumPy arrays of its own."""
    rows = jax.tree.map(lambda array: np.asarray(array).reshape(-1, *array.shape[2:]), samples)
    return [jax.tree.map(lambda array, i=i: array[i].copy(), rows) for i in places]


class Trial(NamedTuple):
    """What a function returned when it first worked, and how long a call takes."""

    result: object
    seconds: float


def tried(call: PythonCall, samples: Iterable[Any], has_failed: Callable[[Any], bool]) -> Trial:
    """Call a function here until it works. If it never does, its own first exception is raised."""
    errors = []
    trials = []
    worked = []
    began = time.monotonic()
    with call.function.running(), warnings.catch_warnings(record=True):
        warnings.simplefilter("ignore")  # the study reports them
        for index, sample in enumerate(itertools.islice(samples, MOST_TRIALS)):
            before = time.monotonic()
            try:
                trials.append(Trial(call.result(0, index, sample), time.monotonic() - before))
            except Exception as error:
                errors.append(error)
            else:
                if not has_failed(trials[-1].result):
                    worked.append(trials[-1])
            is_late = time.monotonic() - began > _TRIAL_SECONDS
            # The first call may import or compile, so the second shows the speed.
            if (worked and (index or is_late)) or (is_late and index + 1 >= _FEWEST_TRIALS):
                break
    if trials:
        return (worked or trials)[-1]
    errors[0].add_note(
        f"{call.function.name} failed on each of the {len(errors)} samples that were tried for "
        f"{call.design}."
    )
    raise errors[0]
