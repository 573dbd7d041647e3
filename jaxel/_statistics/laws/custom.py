"""The law of any statistic, for one sample size and any process."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax import Array

from jaxel._base.checks import fits_memory, one_of, warn
from jaxel._base.labels import marks_for
from jaxel._engine.runs import MAX_CELLS, Options, Run, Task
from jaxel._statistics.functions import function_task, output_names
from jaxel._statistics.methods import Method, checked_method, identity_of, rows_for, statistic
from jaxel._statistics.sampling import expectation_of, process_identity
from jaxel.processes import Process

from .answers import CriticalValue, PValue, simulation_notes
from .law import share_stderr
from .simulate import Plan, first_stop

_MOST_DRAWS = 2**24  # that statistics which share their samples hold together


@dataclass(frozen=True)
class CustomStatistic:
    """Any statistic, for `critical_table`, `critical_value`, `pvalue` and `response_surface`.

    Parameters
    ----------
    function : callable
        A JAX function from an (n, k) sample to one number. NaN is counted as a failure.
    tail : {"upper", "lower"}
        Where the test rejects. At either, the level 0.95 is a test at 5%.
    name : str, optional
        Its label in tables; by default that of the function.

    Examples
    --------
    >>> import jaxel
    >>> z = jaxel.CustomStatistic(lambda x: x.sum() / len(x) ** 0.5, tail="lower")
    >>> print(f"{jaxel.critical_value(z, level=0.9, grid=25).value:.1f}")
    -1.3
    """

    function: Callable[[Array], Array]
    tail: str = "upper"
    name: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        one_of("tail", self.tail, ["upper", "lower"])
        if not callable(self.function):
            raise TypeError(f"give a function of an (n, k) sample, got {self.function!r}")
        if self.name is None:
            name = getattr(self.function, "__name__", "<lambda>")
            object.__setattr__(self, "name", "statistic" if name == "<lambda>" else name)


def direction_of(tested: Method | CustomStatistic) -> int:
    return -1 if getattr(tested, "tail", None) == "lower" and not isinstance(tested, Method) else 1


def statistic_rows(statistics: Sequence[Method | CustomStatistic]) -> list[dict[str, Any]]:
    """Each as cells of a table."""
    custom = [one for one in statistics if isinstance(one, CustomStatistic)]
    marks = iter(marks_for(custom, [(one.name, one.tail) for one in custom]))
    methods = iter(rows_for([one for one in statistics if isinstance(one, Method)]))
    return [
        {"method": f"{one.name}{next(marks)}", "tail": one.tail}
        if isinstance(one, CustomStatistic)
        else next(methods)
        for one in statistics
    ]


class SampledLaw:
    """Sorted draws, turned so that the test rejects for large ones."""

    def __init__(self, draws: np.ndarray, direction: int, record: dict[str, Any]) -> None:
        self._sorted = np.sort(direction * draws.astype(float))  # NaN comes last
        self._direction = direction
        self._record = record
        self.replications = len(draws)
        self.failures = int(np.isnan(draws).sum())

    def _ranked(self, rank: int) -> float:
        value = self._sorted[min(rank, self.replications - 1)] if rank >= 0 else -math.inf
        return math.inf if math.isnan(value) else float(value)

    def quantile(self, tail: float) -> tuple[float, float]:
        """With its standard error. It is NaN if the failures, placed at either end, decide it."""
        rank = math.ceil(round((1 - tail) * self.replications, 6)) - 1
        spread = math.sqrt(self.replications * tail * (1 - tail))
        reach = min(math.ceil(2 * spread), rank, self.replications - 1 - rank) or 1
        stderr = (self._ranked(rank + reach) - self._ranked(rank - reach)) * spread / (2 * reach)
        high = self._ranked(rank)
        low = self._ranked(rank - self.failures)
        if low != high and not high - low < 0.1 * stderr < math.inf:
            return math.nan, math.nan
        return self._direction * high, stderr

    def critical(self, tail: float, rtol: float | None) -> CriticalValue:
        value, stderr = self.quantile(tail)
        notes = simulation_notes(value, stderr, tail, rtol, self.replications, self.failures)
        infinite = int(np.sum(self._sorted == np.inf))
        return CriticalValue(
            value,
            stderr,
            0.0,
            0.0,
            infinite / self.replications,
            share_stderr(infinite, self.replications) if infinite else 0.0,
            "simulation",
            self.replications,
            self.failures,
            "; ".join(notes),
            **self._record,
            total_error=stderr,
        )

    def pvalue(self, observed: float) -> PValue:
        """A failure counts as beyond the observed value, which can only raise the p-value."""
        beyond = self.replications - int(np.searchsorted(self._sorted, self._direction * observed))
        if self.failures:
            warn(f"{self.failures} replication(s) failed, so the p-value is an upper bound")
        stderr = share_stderr(beyond, self.replications)
        is_bound = bool(self.failures) or not beyond
        return PValue((beyond + 1) / (self.replications + 1), stderr, is_bound, "simulation")


def _of_mean(method: Method, mean: np.ndarray, sample: Array) -> Array:
    return statistic(method, sample - mean[None].astype(sample.dtype)).value


def _checked_function(tested: Method | CustomStatistic, process: Process, n: int) -> Callable:
    if not isinstance(tested, CustomStatistic):
        return functools.partial(_of_mean, checked_method(tested), expectation_of(process, n))
    if (count := len(output_names(tested.function, n, process.k))) != 1:
        raise ValueError(
            f"a statistic must return one number, and {tested.name} returns {count}; for several, "
            "make a CustomStatistic of each, or use jaxel.simulate"
        )
    return tested.function


def sampled_laws(
    cells: Sequence[tuple[Method | CustomStatistic, Process]], plan: Plan, options: Options
) -> Iterator[SampledLaw]:
    """The law of each, on shared samples. A method tests the process's true mean."""
    if (n := plan.n) is None:
        raise ValueError(
            "give a sample size as grid; for the limit of a CustomStatistic, use response_surface"
        )
    fits_memory("the draws", 32.0 * plan.replications, "use fewer replications")
    functions = [_checked_function(*cell, n) for cell in cells]
    identities = [
        (identity_of(tested) if isinstance(tested, Method) else {"statistic": tested.name})
        | process_identity(process, n)
        for tested, process in cells
    ]
    with Run(
        {"study": "critical values", "cells": identities, "grid": n, "seed": plan.seed}, options
    ) as run:
        groups = _sharing_samples([process for _, process in cells], plan.replications)
        run.expect(len(groups) * first_stop(plan))
        for group in groups:
            together = functools.partial(_each, [functions[i] for i in group])
            task = function_task(together, cells[group[0]][1], n, plan.seed, group)
            yield from _laws_of(run, task, [direction_of(cells[i][0]) for i in group], plan)


def _each(functions: Sequence[Callable], sample: Array) -> list[Array]:
    return [function(sample) for function in functions]


def _sharing_samples(processes: Sequence[Process], replications: int) -> list[list[int]]:
    """Neighbours under one process, as many as memory allows."""
    most = min(max(_MOST_DRAWS // replications, 1), MAX_CELLS)
    groups: list[list[int]] = []
    for i, process in enumerate(processes):
        if not i or process is not processes[i - 1] or len(groups[-1]) == most:
            groups.append([])
        groups[-1].append(i)
    return groups


def _laws_of(run: Run, task: Task, directions: list[int], plan: Plan) -> list[SampledLaw]:
    """Each stops when it is accurate, so that it does not depend on the others."""
    draws = np.zeros((0, len(directions)))
    laws: dict[int, SampledLaw] = {}
    stop = first_stop(plan)
    while True:
        new = run.replicate(task, stop, len(draws), plan.replications)["values"]
        draws = np.concatenate([draws, new])
        record = {"grid": plan.n, "seed": plan.seed, **run.record}
        for i in set(range(len(directions))) - set(laws):
            law = SampledLaw(draws[:, i], directions[i], record)
            readings = map(law.quantile, plan.targets if plan.rtol else ())
            is_rough = any(stderr > (plan.rtol or 0) * abs(value) for value, stderr in readings)
            if stop == plan.replications or not is_rough:
                laws[i] = law
        if len(laws) == len(directions):
            return [laws[i] for i in range(len(laws))]
        stop = min(2 * stop, plan.replications)
        run.expect(stop - len(draws))
