"""``jaxel.critical_table``: simulate the null laws of statistics, and read their quantiles."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np

from jaxel._base.checks import (
    collected_warnings,
    dimension,
    one_of,
    probability,
    several,
    warn,
    whole,
)
from jaxel._base.defaults import DIMENSION, DefaultCount
from jaxel._base.results import labels_beside, numbered
from jaxel._compile import is_frozen, progress_of
from jaxel._engine import Options, Schedule, checked_options, choices_in, run_study
from jaxel._methods import (
    MOVING,
    OPTIONAL_FIELDS,
    Definition,
    Method,
    at_length,
    checked_method,
    equivalent_of,
    fraction_of,
    has_limit_law,
    rows_for,
    simplest,
    variance_span,
)
from jaxel._samples import Processes, Samples, process_rows

from .composite import checked_composite, least_favourable
from .custom import CustomStatistic, Output, null_designs, outputs_of, sampled_laws
from .extrapolation import RESIDUE
from .laws import CriticalValue, Law, tail_of
from .migration import resumed
from .plan import LEAST_FOR_RAYS, MIN_REPLICATIONS, Plan
from .ray_laws import focused
from .tail_function import TailLaw

if TYPE_CHECKING:
    import pandas as pd

_TABLE_REPLICATIONS = DefaultCount(50_000)
_FALLBACK_RTOL, _FALLBACK_REPLICATIONS = 0.01, 250_000  # for a value that no table holds
_TAILS = np.array([0.5, 0.2, 0.1, 0.05])  # of the law's finite part
_LARGEST_MISFIT = 0.15  # of a tail, beyond three standard errors
_INFINITE_MISFIT = 0.01


def critical_table(
    methods: Method | CustomStatistic | Iterable[Method | CustomStatistic],
    k: int | Iterable[int] = DIMENSION,
    levels: float | Iterable[float] = 0.95,
    *,
    grid: int | Iterable[int] | None = None,
    replications: int | None = None,
    rtol: float | None = None,
    seed: int = 0,
    estimator: str = "auto",
    process: Processes = None,
    composite: bool = False,
    **options: Unpack[Options],
) -> "pd.DataFrame":
    """Simulate critical values for every combination of method, k and level.

    Parameters
    ----------
    methods, k, levels
        One value or several. A method may be a `CustomStatistic`, which needs ``grid``.
    grid : int, or several, optional
        A sample size. The table is then for samples of that many observations, in place of the
        limit.
    replications : int, optional
        Default 50,000. With ``rtol`` it is a cap, by default 4,000,000.
    rtol : float, optional
        Simulate each value until its standard error is at most this fraction of it. The time grid
        is made fine enough to aim at the same accuracy. A ``note`` says if either falls short.
    seed : int
        The same seed gives the same result.
    estimator : {"auto", "conditional", "plain"}
        "plain" counts simulated statistics. "conditional" simulates only the deviations of each
        sample from its mean, and averages over that mean exactly. It serves BEL, PBEL and Wald
        statistics with k ≤ 10. It needs far fewer paths, but first runs a pilot, so "auto" uses it
        unless the table is small.
    process : Process, or several, optional
        Draw the samples from this process, in place of independent normals. It needs ``grid``, and
        it sets k. A method then tests the true mean of the process.
    composite : bool
        Whether the null is any one of the processes. There is then one row for all of them, with
        the critical value of the ``least_favourable``, which is chosen on other draws than those
        that give the value.
    **options
        ``checkpoint``, ``assume_unchanged``, ``client``, ``precision``, ``device``, ``batching``
        and ``progress``; see docs/scaling.md.

    Returns
    -------
    pandas.DataFrame
        The method's settings, k, level and the fields of `CriticalValue`. For BEL,
        ``value_scaled`` is value/(1 - b), which the literature prints. A `CustomStatistic` that
        returns a dict has rows for each ``output``.

    Examples
    --------
    >>> import jaxel
    >>> methods = [jaxel.BEL(b=0.1), jaxel.BEL(b=0.5)]
    >>> jaxel.critical_table(methods, replications=20_000).value.round().tolist()
    [4.0, inf]
    """
    checked_options(options, critical_table)
    statistics = several("methods", methods)
    levels = [probability(level) for level in several("levels", levels)]
    plans = [
        Request(n, replications, rtol, seed, estimator).plan(levels) for n in several("grid", grid)
    ]
    if checked_composite(composite) and process is None:
        raise ValueError("composite=True needs the processes of the null; give them as process")
    if process is not None or any(isinstance(one, CustomStatistic) for one in statistics):
        samples = null_samples(k, process, plans)
        tabulate = _composite_table if composite else _sampled_table
        return tabulate(statistics, samples, levels, plans[0], options)
    dimensions = [dimension(value) for value in several("k", k)]
    return _method_table(statistics, dimensions, levels, plans, options)


def _method_table(
    methods: list[Method],
    dimensions: list[int],
    levels: list[float],
    plans: list[Plan],
    options: Options,
) -> "pd.DataFrame":
    """The table of methods on normal samples, or in the limit. Each length has its own plan."""
    cases = [[(checked_for(x, plan.n), k) for x in methods for k in dimensions] for plan in plans]
    labels = rows_for([method for method, _ in cases[0]])
    with progress_of("critical values", options.get("progress")) as bar:
        by_length = [
            simulate_laws(cells, chosen_plan(plan, cells, options), options)
            for cells, plan in bar.over(list(zip(cases, plans, strict=True)))
        ]
    rows = []
    with collected_warnings() as doubts:
        for (method, k), label, *laws in zip(cases[0], labels, *by_length, strict=True):
            for plan, law in zip(plans, laws, strict=True):
                n = plan.n
                b = fraction_of(method if n is None else at_length(method, n))
                divisor = 1 - (b or np.nan) if _is_bel(method, n) else np.nan
                for level, critical in zip(levels, map(law.critical, levels), strict=True):
                    row = {"method": None, "k": k, **label, "b": b, "level": level}
                    rows.append({**row, **vars(critical), "value_scaled": critical.value / divisor})
    _warn_once(doubts)
    table = table_of(rows).drop(columns="source")
    table.insert(list(table.columns).index("grid_error"), "value_scaled", table.pop("value_scaled"))
    for name in ("level_error", "total_error"):
        table.insert(list(table).index("interpolation_error") + 1, name, table.pop(name))
    return table


def chosen_plan(plan: Plan, pairs: list[tuple[Method, int]], options: Options) -> Plan:
    """The plan that suits these (method, k), unless a checkpoint has begun with another."""
    plan = plan.chosen_for(pairs)
    if begun := choices_in(options, plan.given):
        return resumed(plan, begun)
    if plan.estimator == "conditional":
        lacking = [method for method, k in pairs if not plan.takes_rays(plan.case(method, k))]
        if lacking:
            warn(
                f'{lacking[0]} has no conditional estimator here, so "plain" is used for it. That '
                f"estimator is for moving blocks with k ≤ 10 and {LEAST_FOR_RAYS:,} replications "
                "or more"
            )
    return plan


def simulate_laws(pairs: list[tuple[Method, int]], plan: Plan, options: Options) -> list[TailLaw]:
    """Return the law of each (method, k). Cells of one definition and one k share their paths."""
    settings = {"study": "critical values"}
    cells = plan.cells(pairs)
    with progress_of(settings["study"], options.get("progress")):
        if plan.schedule.replications > plan.pilot:
            pilot = Schedule(plan.pilot, plan.schedule.seed, leads_to=plan.stages.expected)
            run = functools.partial(
                run_study, settings, schedule=pilot, options=options, choices=plan.choices
            )
            cells = focused(cells, run, plan.thinned)
        laws = run_study(settings, cells, plan.stages, options, plan.choices)
    if plan.n is None:
        return [_converging(method, law) for (method, _), law in zip(pairs, laws, strict=True)]
    return laws


def _converging(method: Method, law: TailLaw) -> TailLaw:
    """The limit law of a built-in method as it is; that of a user's with a wider grid error.

    If the error falls like 1/n, the two finest grids differ by a quarter of what the two coarsest
    do. For a rule whose rate nobody has checked, the whole misfit counts as error: that is about
    what the extrapolation misses at the rate 1/√n. A large misfit is refused.
    """
    if is_frozen(simplest(method)):
        return law
    to_misfit = np.array([1, 1 / RESIDUE[3][0], 1])
    function = law.function._replace(
        errors=law.function.errors * to_misfit[:, None],
        p_infinite_errors=law.function.p_infinite_errors * to_misfit,
    )
    tails = function.p_infinite + (1 - function.p_infinite) * _TAILS
    stderrs, misfits, _ = function.errors_at(function.inverse(tails))
    stderr, misfit, _ = function.p_infinite_errors
    if np.any(misfits > _LARGEST_MISFIT * tails + 3 * stderrs) or (
        misfit > _INFINITE_MISFIT + _LARGEST_MISFIT * function.p_infinite + 3 * stderr
    ):
        raise ValueError(
            f"the law of {method} does not settle like 1/n on finer time grids, so its limit "
            "cannot be extrapolated. Give a sample size: as grid for a critical value, or as n "
            'for a bound. In fit and coverage, give calibration="sieve"'
        )
    return replace(law, function=function)


def _is_bel(method: Method, n: int | None) -> bool:
    equivalent = equivalent_of(method, n)
    if not equivalent or equivalent.method.score_statistic or hasattr(method, "c"):
        return False
    return Definition.of(equivalent.method).blocks == MOVING


def _warn_once(messages: list[str]) -> None:
    """A table's rows have their own notes, so it gives only the first of their warnings."""
    if messages:
        first, *others = messages
        warn(f"{first}; the column 'note' has {len(others)} more warning(s)" if others else first)


def null_samples(k: object, process: Processes, plans: list[Plan]) -> list[Samples]:
    """Each design at the length of each plan."""
    if plans[0].estimator == "conditional":
        warn('estimator="conditional" is only for methods on normal samples; "plain" is used here')
    lengths = [plan.n for plan in plans]
    if None in lengths:
        raise ValueError(
            "give a sample size as grid; for the limit of a CustomStatistic, use response_surface"
        )
    sizes = [n for n in lengths if n]
    designs = null_designs(k, process, sizes)
    return [Samples(design, n) for design in designs for n in sizes]


def _criticals(doubts: list[str], levels: Sequence[float], law: Law) -> dict[float, CriticalValue]:
    """The critical value at each level. Their warnings are added to the ``doubts``."""
    with collected_warnings() as messages:
        criticals = {level: law.critical(level) for level in levels}
    doubts.extend(messages)
    return criticals


def _sampled_table(
    statistics: list[Method | CustomStatistic],
    samples: list[Samples],
    levels: list[float],
    plan: Plan,
    options: Options,
) -> "pd.DataFrame":
    """The table of users' statistics, or of methods under a process."""
    doubts: list[str] = []
    read = functools.partial(_criticals, doubts, levels)
    values = sampled_laws(statistics, samples, plan, options, read)
    _warn_once(doubts)
    designs = dict(zip(samples, process_rows([one.process for one in samples]), strict=True))
    return _sampled_rows(
        [
            _Row(output, designs[output.samples], level, criticals[level])
            for output, criticals in values
            for level in levels
        ]
    )


def _composite_table(
    statistics: list[Method | CustomStatistic],
    samples: list[Samples],
    levels: list[float],
    plan: Plan,
    options: Options,
) -> "pd.DataFrame":
    """The table of a composite null, which has one row for all the processes."""
    by_test = outputs_of(statistics, samples, plan.schedule.replications)
    for outputs in by_test:
        shapes = {(output.samples.process.k, output.samples.n) for output in outputs}
        if len(outputs) < sum((one.process.k, one.n) in shapes for one in samples):
            raise ValueError(
                f"{outputs[0].labels['method']} returns other outputs under one null than under "
                "another; they must be the same"
            )
    doubts: list[str] = []
    read = functools.partial(_criticals, doubts)
    values = least_favourable(by_test, levels, plan.stages, options, read)
    _warn_once(doubts)
    return _sampled_rows(
        [
            _Row(null, {"least_favourable": null.null_name}, level, critical)
            for null, level, critical in values
        ]
    )


class _Row(NamedTuple):
    """One row of a table that is simulated on samples."""

    output: Output
    design: dict[str, Any]  # the cells that name its process
    level: float
    critical: CriticalValue


def _sampled_rows(rows: list[_Row]) -> "pd.DataFrame":
    labels = labels_beside([x.output.labels for x in rows], "method", [x.design for x in rows])
    cells = [
        {**label, **row.design, "k": row.output.samples.process.k or None}
        | {"level": row.level, **vars(row.critical)}
        for label, row in zip(labels, rows, strict=True)
    ]
    return table_of(cells).drop(columns=["source", "grid_error", "interpolation_error"])


def table_of(rows: list[dict[str, Any]]) -> "pd.DataFrame":
    """The rows as a table. Any note comes last, and b, block_size, c and bandwidth are floats."""
    import pandas as pd

    table = pd.DataFrame(rows)
    # Columns that only later rows have go where those rows have them.
    order: list[str] = []
    for names in dict.fromkeys(map(tuple, rows)):
        for before, name in itertools.pairwise((None, *names)):
            if name not in order:
                order.insert(order.index(before) + 1 if before else 0, str(name))
    table = table[sorted(order, key=lambda name: name == "note")]
    for name in [name for name in reversed(OPTIONAL_FIELDS) if name in table]:
        column = table.pop(name)
        table.insert(list(table).index("weight") + 1, name, column)
    floats = [name for name in ("b", "block_size", "c", "bandwidth") if name in table]
    return numbered(table.astype({x: float for x in floats if "auto" not in set(table[x])}))


def checked_for(method: Method, n: int | None) -> Method:
    """The method, if it has a law for n observations, or for None in the limit."""
    checked_method(method)
    if n is None and not has_limit_law(method):
        reason = "its blocks or its scale do not keep their proportions when n grows"
        if Definition.of(method).adjusted:
            reason = "its added point slowly drives the statistic to 0 when n grows"
        if not variance_span(method):
            reason = "the share of the series that its variance spans falls when n grows"
        raise ValueError(
            f"{method} has no fixed-b limit law, as {reason}; give a sample size as grid"
        )
    return method


class Request(NamedTuple):
    """The arguments that say how a law is to be simulated, as the user gave them."""

    grid: int | None
    replications: int | None
    rtol: float | None
    seed: int | None
    estimator: str

    def plan(self, levels: list[float], fallback: bool = False) -> Plan:
        """The checked plan. As a ``fallback`` for a look-up, it runs to 1% by default."""
        replications = _TABLE_REPLICATIONS if self.replications is None else self.replications
        rtol = self.rtol
        if fallback and rtol is None and self.replications is None:
            rtol = _FALLBACK_RTOL
            replications = _FALLBACK_REPLICATIONS
        schedule = Schedule.of(replications, self.seed or 0, rtol, MIN_REPLICATIONS)
        targets = [tail_of(level) for level in levels]
        n = None if self.grid is None else whole("grid", self.grid, low=2)
        estimator = one_of("estimator", self.estimator, ["auto", "conditional", "plain"])
        return Plan(schedule, n, targets, estimator)
