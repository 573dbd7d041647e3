"""Any statistic on samples from any process, for its critical values and its power."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxel._base.checks import dimension, fits_memory, one_of, several
from jaxel._base.defaults import DefaultCount
from jaxel._base.results import marks_for
from jaxel._engine import MAX_CELLS, Cell, CellSummary, Options, Provenance, run_study
from jaxel._methods import Definition, Method, check_sample, checked_method, rows_for
from jaxel._numerics import PyTree
from jaxel._samples import (
    Functions,
    KeptDraws,
    MeanSimulator,
    Processes,
    Samples,
    StudyFunction,
    TrueMeans,
    by_output,
    check_series,
    checked_designs,
    output_names,
)
from jaxel.processes import AR, Process

from .distribution import Distribution, SampledLaw
from .laws import OUTSIDE_THE_HULL, share_stderr
from .plan import Plan

_IS_INFINITE = (
    "the statistic itself is infinite with probability {:.2%}, and the level allows {:.2%}"
)
_MOST_DRAWS = 2**24  # that statistics which share their samples hold together


@dataclass(frozen=True)
class CustomStatistic:
    """Any statistic, for critical values, p-values, response surfaces and `power_table`.

    Parameters
    ----------
    function : callable
        A JAX function from a sample to one number, or to a dict of several statistics. NaN is
        counted as a failure. It may ask for ``key``, ``n`` and the parameters of its design, as in
        `simulate`.
    tail : {"upper", "lower"}, or a dict of them by output
        Whether the test rejects for large or for small values. For either tail, the level 0.95
        gives a test at 5%.
    name : str, optional
        Its label in tables; by default that of the function.

    Examples
    --------
    >>> import jaxel
    >>> z = jaxel.CustomStatistic(lambda x: x.sum() / len(x) ** 0.5, tail="lower")
    >>> print(f"{jaxel.critical_value(z, level=0.9, grid=25).value:.1f}")
    -1.3
    """

    function: Callable[..., PyTree]
    tail: str | Mapping[str, str] = field(default="upper", hash=False)
    name: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for tail in self.tail.values() if isinstance(self.tail, Mapping) else [self.tail]:
            one_of("tail", tail, ["upper", "lower"])
        if not callable(self.function):
            raise TypeError(f"give a function of an (n, k) sample, got {self.function!r}")
        if self.name is None:
            name = getattr(self.function, "__name__", "<lambda>")
            object.__setattr__(self, "name", "statistic" if name == "<lambda>" else name)


def tails_of(statistic: CustomStatistic, returns: PyTree) -> dict[str, str]:
    """The tail in which each of its outputs rejects."""
    outputs = output_names(returns)
    if outputs[0].startswith("value["):
        raise ValueError(
            f"a statistic must return one number, and {statistic.name} returns {len(outputs)}; for "
            "several statistics, return a dict of them"
        )
    tails = by_output("tail", statistic.tail, returns)
    lacking = [name for name in outputs if name not in tails]
    if lacking:
        raise ValueError(f"tail has no entry for the output {lacking[0]!r}")
    return tails


def statistic_rows(statistics: Sequence[Method | CustomStatistic]) -> list[dict[str, Any]]:
    """The labels of each statistic, as cells of a table."""
    custom = [one for one in statistics if isinstance(one, CustomStatistic)]
    marks = iter(marks_for(custom, [(one.name, repr(one.tail)) for one in custom]))
    methods = iter(rows_for([one for one in statistics if isinstance(one, Method)]))
    return [
        {"method": f"{one.name}{next(marks)}"}
        if isinstance(one, CustomStatistic)
        else next(methods)
        for one in statistics
    ]


@dataclass(frozen=True, eq=False)
class Output:
    """One number of one statistic, on one kind of sample."""

    labels: dict[str, Any]  # of the statistic, as cells of a table
    tested: Method | CustomStatistic
    direction: int  # -1 if the test rejects in the lower tail
    samples: Samples
    cell: Cell  # whose result is its draws
    null_name: str = ""  # of its process, among those of a composite null


@dataclass
class DrawSummary(CellSummary):
    """All the draws of one output."""

    output: Output
    targets: Sequence[float]
    read: Callable[[SampledLaw], Any]  # so that a large table does not hold every cell's draws

    def needed(self, done: int, rtol: float) -> int:
        """Twice the replications, until it is accurate. So other cells do not move its stop."""
        readings = map(self._law(Provenance(done, None, None, None)).quantile, self.targets)
        return 2 * done if any(x.stderr > rtol * abs(x.value) for x in readings) else done

    def result(self, run: Provenance) -> Any:
        return self.read(self._law(run))

    def _law(self, run: Provenance) -> SampledLaw:
        direction = self.output.direction
        draws = direction * self.outputs["values"].astype(float)
        infinite = int(np.sum(draws == np.inf))
        distribution = Distribution.of(draws)
        low, high = distribution.quantile(np.array([0.25, 0.75]) * len(draws)).tolist()
        is_method = isinstance(self.output.tested, Method)
        return SampledLaw(
            distribution,
            direction,
            run=run,
            grid=self.output.samples.n,
            failures=int(np.isnan(draws).sum()),
            p_infinite=infinite / len(draws),
            p_infinite_stderr=share_stderr(infinite, len(draws)) if infinite else 0.0,
            why_infinite=OUTSIDE_THE_HULL if is_method else _IS_INFINITE,
            spread=0.0 if is_method else high - low,
        )


def outputs_of(
    statistics: Sequence[Method | CustomStatistic],
    samples: Sequence[Samples],
    replications: int,
) -> list[list[Output]]:
    """A list for each output of each statistic, which has that output on each of the samples."""
    fits_memory("the draws", 32.0 * replications, "use fewer replications")
    capacity = min(max(_MOST_DRAWS // replications, 1), MAX_CELLS)

    def of_method(method: Method, labels: dict[str, Any], one: Samples) -> list[Output]:
        check_series(one.process)
        check_sample(method, one.n, one.process.k)
        setup = TrueMeans(MeanSimulator, Definition.of(method), one, capacity)
        cell = setup.cell(method, KeptDraws(), grid=one.n)
        return [Output(labels, method, 1, one, cell)]

    def of_function(
        tested: CustomStatistic, function: StudyFunction, labels: dict[str, Any], one: Samples
    ) -> list[Output]:
        bound = function.on(one)
        names = bound.outputs
        tails = tails_of(tested, bound.returns)
        fits_memory("the draws", 32.0 * replications * len(names), "use fewer replications")
        setup = Functions(one, len(names), max(capacity // len(names), 1))
        outputs = []
        for place, name in enumerate(names):
            direction = -1 if tails[name] == "lower" else 1
            identity = {"statistic": tested.name, **one.identity(), "grid": one.n}
            identity |= {"output": name} if len(names) > 1 else {}
            cell = Cell(identity, setup, bound, KeptDraws(), place)
            own = labels | ({} if names == ["value"] else {"output": name}) | {"tail": tails[name]}
            outputs.append(Output(own, tested, direction, one, cell))
        return outputs

    for tested in statistics:
        if not isinstance(tested, CustomStatistic):
            checked_method(tested)
    by_name: dict[object, list[Output]] = {}
    for i, (tested, labels) in enumerate(zip(statistics, statistic_rows(statistics), strict=True)):
        if isinstance(tested, CustomStatistic):
            function = StudyFunction(tested.function)
            outputs = [x for one in samples for x in of_function(tested, function, labels, one)]
        else:
            outputs = [x for one in samples for x in of_method(tested, labels, one)]
        for output in outputs:
            by_name.setdefault((i, output.labels.get("output")), []).append(output)
    return list(by_name.values())


def check_single(statistic: CustomStatistic, samples: Samples) -> None:
    if (count := len(StudyFunction(statistic.function).on(samples).outputs)) != 1:
        raise ValueError(
            f"here a statistic must return one number, and {statistic.name} returns {count}; for "
            "several, use critical_table"
        )


def null_designs(k: object, process: Processes, lengths: list[int]) -> list[Process]:
    """The user's processes, or else independent normals for each k."""
    given = several("k", k)
    dimensions = list(map(dimension, given))
    if process is None:
        return [AR(0.0, one) for one in dimensions]
    designs = checked_designs(process, lengths)
    actual = {design.k for design in designs}
    if isinstance(given[0], DefaultCount) or set(dimensions) == actual:
        return designs
    raise ValueError(f"k does not match the process, which has k = {sorted(actual)}; leave it out")


def sampled_laws(
    statistics: Sequence[Method | CustomStatistic],
    samples: Sequence[Samples],
    plan: Plan,
    options: Options,
    read: Callable[[SampledLaw], Any] = lambda law: law,
) -> list[tuple[Output, Any]]:
    """What is ``read`` from the law of each output on each of the samples, in that order.

    A method tests the process's true mean.
    """
    by_test = outputs_of(statistics, samples, plan.schedule.replications)
    outputs = [output for part in by_test for output in part]
    cells = [replace(x.cell, summary=DrawSummary(x, plan.targets, read)) for x in outputs]
    results = run_study({"study": "critical values"}, cells, plan.stages, options)
    return list(zip(outputs, results, strict=True))
