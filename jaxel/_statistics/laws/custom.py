"""The law of any statistic, for one sample size and any process."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jax import Array

from jaxel._base.checks import fits_memory, one_of, warn
from jaxel._base.labels import marks_for
from jaxel._engine.driver import Cell, CellSummary, Provenance, run_study
from jaxel._engine.runs import MAX_CELLS, Options
from jaxel._statistics.functions import Functions, output_names
from jaxel._statistics.methods import Definition, Method, check_sample, checked_method, rows_for
from jaxel._statistics.sampling import Samples
from jaxel._statistics.true_means import MeanSimulator, TrueMeans
from jaxel.processes import Process

from .answers import PValue
from .distribution import Distribution, share_stderr
from .law import OUTSIDE_THE_HULL, Reading, SimulatedLaw
from .simulate import Plan

_IS_INFINITE = "so is the statistic, with probability {:.2%}, and the level allows {:.2%}"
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


@dataclass(frozen=True)
class SampledLaw(SimulatedLaw):
    """The draws are multiplied by the ``direction``, so that the test rejects for large ones."""

    draws: Distribution
    direction: int

    def _ranked(self, rank: int) -> float:
        return float(self.draws.quantile(rank)) if rank > 0 else -math.inf

    def quantile(self, tail: float) -> Reading:
        """It is NaN if the failures, placed at either end, decide it."""
        count = self.run.replications
        rank = int(self.draws.place_of((1 - tail) * count)) + 1
        spread = math.sqrt(count * tail * (1 - tail))  # of the rank
        window = min(math.ceil(2 * spread), rank - 1, count - rank) or 1
        stderr = (self._ranked(rank + window) - self._ranked(rank - window)) * spread / (2 * window)
        high = self._ranked(rank)
        low = self._ranked(rank - self.failures)
        if low != high and not high - low < 0.1 * stderr < math.inf:
            return Reading(math.nan, math.nan, level_error=math.nan)
        return Reading(self.direction * high, stderr, level_error=spread / count)

    def tail(self, value: float) -> tuple[float, float]:
        beyond = float(self.draws.mass_from(self.direction * value))
        return beyond / self.run.replications, share_stderr(beyond, self.run.replications)

    def pvalue(self, statistic: float) -> PValue:
        """A failure counts as beyond the statistic, which can only raise the p-value."""
        pvalue = self.draws.pvalue(self.direction * statistic, self.source)
        if self.failures:
            warn(f"{self.failures} replication(s) failed, so the p-value is an upper bound")
        return replace(pvalue, is_upper_bound=pvalue.is_upper_bound or bool(self.failures))


@dataclass
class _DrawSummary(CellSummary):
    """All the draws of one statistic."""

    tested: Method | CustomStatistic
    n: int
    targets: Sequence[float]
    read: Callable[[SampledLaw], Any]  # so that a large table does not hold every cell's draws

    def needed(self, done: int, rtol: float) -> int:
        """The stages double, so that where a cell stops does not depend on the others."""
        readings = map(self._law(Provenance(done, None, None, None)).quantile, self.targets)
        return 2 * done if any(x.stderr > rtol * abs(x.value) for x in readings) else done

    def result(self, run: Provenance) -> Any:
        return self.read(self._law(run))

    def _law(self, run: Provenance) -> SampledLaw:
        direction = direction_of(self.tested)
        draws = direction * self.outputs["values"].astype(float)
        infinite = int(np.sum(draws == np.inf))
        distribution = Distribution.of(draws)
        low, high = distribution.quantile(np.array([0.25, 0.75]) * len(draws)).tolist()
        is_method = isinstance(self.tested, Method)
        return SampledLaw(
            distribution,
            direction,
            run=run,
            grid=self.n,
            failures=int(np.isnan(draws).sum()),
            p_infinite=infinite / len(draws),
            p_infinite_stderr=share_stderr(infinite, len(draws)) if infinite else 0.0,
            why_infinite=OUTSIDE_THE_HULL if is_method else _IS_INFINITE,
            spread=0.0 if is_method else high - low,
        )


def _cell(tested: Method | CustomStatistic, samples: Samples, plan: Plan, read: Callable) -> Cell:
    n = samples.n
    k = samples.process.k
    summary = _DrawSummary(tested, n, plan.targets, read)
    capacity = min(max(_MOST_DRAWS // plan.schedule.replications, 1), MAX_CELLS)
    if not isinstance(tested, CustomStatistic):
        check_sample(checked_method(tested), n, k)
        setup = TrueMeans(MeanSimulator, Definition.of(tested), samples, capacity)
        return setup.cell(tested, summary, grid=n)
    if (count := len(output_names(tested.function, n, k))) != 1:
        raise ValueError(
            f"a statistic must return one number, and {tested.name} returns {count}; for several, "
            "make a CustomStatistic of each, or use jaxel.simulate"
        )
    identity = {"statistic": tested.name, **samples.identity(), "grid": n}
    return Cell(identity, Functions(samples, capacity=capacity), tested.function, summary)


def sampled_laws(
    statistics: Sequence[Method | CustomStatistic],
    processes: Sequence[Process],
    plan: Plan,
    options: Options,
    read: Callable[[SampledLaw], Any] = lambda law: law,
) -> list[Any]:
    """What is ``read`` from the law of each statistic under each process, in that order.

    A method tests the process's true mean.
    """
    if plan.n is None:
        raise ValueError(
            "give a sample size as grid; for the limit of a CustomStatistic, use response_surface"
        )
    if plan.estimator == "conditional":
        warn('estimator="conditional" is only for methods on normal samples; "plain" is used here')
    fits_memory("the draws", 32.0 * plan.schedule.replications, "use fewer replications")
    samples = [Samples(process, plan.n) for process in processes]
    cells = [_cell(tested, one, plan, read) for tested in statistics for one in samples]
    return run_study({"study": "critical values"}, cells, plan.stages, options)
