"""Critical values and p-values: from a formula, a shipped table, the cache, or simulation."""

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from jaxel._base.checks import dimension, one_of, probability, real, several, whole
from jaxel._engine.programs import UNKNOWN, recall, remember
from jaxel._engine.runs import (
    Options,
    Placement,
    checked_options,
    checked_replications,
    checked_seed,
)
from jaxel._statistics.methods import (
    METHOD_FIELDS,
    MOVING,
    Definition,
    Method,
    at_length,
    checked_method,
    equivalent_of,
    fraction_of,
    has_built_in_rule,
    has_limit_law,
    identity_of,
    rows_for,
    simplest,
    variance_span,
)
from jaxel._statistics.sampling import Processes, checked_process, process_rows
from jaxel.processes import AR, Process

from .answers import CriticalValue, PValue, critical_of
from .custom import CustomStatistic, SampledLaw, sampled_laws, statistic_rows
from .exact import exact_law
from .law import TAILS, Law, tail_of
from .quantiles import Quantiles
from .shipped import shipped_law
from .simulate import MIN_REPLICATIONS, Plan, simulate_laws, traced_identity

if TYPE_CHECKING:
    import pandas as pd

_TABLE_REPLICATIONS = 50_000
_MOST_REPLICATIONS = 4_000_000  # the default cap under rtol
_FALLBACK_RTOL, _FALLBACK_REPLICATIONS = 0.01, 250_000  # for a value that no table holds
_TRUSTED_ERROR = 0.01


def critical_value(
    method: Method | CustomStatistic,
    k: int = 1,
    level: float = 0.95,
    *,
    grid: int | None = None,
    replications: int | None = None,
    rtol: float | None = None,
    seed: int | None = None,
    estimator: str = "auto",
    process: Processes = None,
    **options: Unpack[Options],
) -> CriticalValue:
    """Return a quantile of the statistic's fixed-b limit law.

    It is read from the shipped tables where they are accurate. Otherwise, or if ``grid``,
    ``replications`` or ``seed`` is given, it is simulated (by default to 1%) and cached on disk.

    Parameters
    ----------
    method : Method or CustomStatistic
    k : int
        The number of moments.
    level : float
    grid, replications, rtol, seed, estimator, process, **options
        As for `critical_table`.

    Returns
    -------
    CriticalValue

    Examples
    --------
    >>> import jaxel
    >>> print(f"{jaxel.critical_value(jaxel.BEL(b=0.1), k=1).value:.1f}")
    4.3
    """
    tail = tail_of(probability(level))
    if isinstance(method, CustomStatistic) or process is not None:
        plan = _plan([tail], grid, replications, rtol, seed, estimator)
        return _sampled_law(method, k, process, plan, options).critical(tail, plan.rtol)
    method = _reduced(method, grid)
    k = dimension(k)
    plan = _plan([tail], grid, replications, rtol, seed, estimator, fallback=True)
    checked_options(options)
    if exact := exact_law(method, k, plan.n):
        return CriticalValue(exact.quantile(tail), 0, 0, 0, 0, 0, "exact", 0, 0, "")
    if grid is None and replications is None and seed is None and (law := shipped_law(method, k)):
        shipped = critical_of(law, tail)
        # At extreme levels, or near an infinite quantile, a fresh run would do no better.
        accuracy = rtol or (
            _TRUSTED_ERROR if 0.05 <= tail <= 0.1 and shipped.p_infinite < 0.01 else np.inf
        )
        if shipped.value == np.inf or (
            shipped.interpolation_error <= _TRUSTED_ERROR * shipped.value
            and shipped.stderr <= accuracy * shipped.value
        ):
            return shipped
    return critical_of(_cached_law(method, k, plan, options), tail, plan.rtol)


def pvalue(
    method: Method | CustomStatistic,
    statistic: float,
    k: int = 1,
    *,
    grid: int | None = None,
    replications: int | None = None,
    seed: int | None = None,
    estimator: str = "auto",
    process: Processes = None,
    **options: Unpack[Options],
) -> PValue:
    """Return the probability, under the fixed-b limit law, of a statistic at least this large.

    Parameters
    ----------
    method : Method or CustomStatistic
    statistic : float
        On the scale of `statistic`; inf gives the probability of falling outside the hull, if
        that is at least 0.001.
    k, grid, replications, seed, estimator, process, **options
        As for `critical_value`.

    Returns
    -------
    PValue

    Examples
    --------
    >>> import jaxel
    >>> print(f"{jaxel.pvalue(jaxel.BEL(b=0.1), 4.3, k=1).value:.2f}")
    0.05
    """
    if isinstance(method, CustomStatistic) or process is not None:
        plan = _plan([0.05], grid, replications, None, seed, estimator)
        observed = real("statistic", statistic)
        return _sampled_law(method, k, process, plan, options).pvalue(observed)
    method = _reduced(method, grid)
    k = dimension(k)
    if (statistic := real("statistic", statistic)) < 0:
        raise ValueError(f"a statistic cannot be negative, got {statistic:g}")
    plan = _plan([0.05], grid, replications, None, seed, estimator, fallback=True)
    checked_options(options)
    if exact := exact_law(method, k, plan.n):
        return PValue(exact.tail(statistic), 0.0, False, "exact")
    law = shipped_law(method, k) if (grid, replications, seed) == (None, None, None) else None
    law = law or _cached_law(method, k, plan, options)
    return PValue(*law.tail(statistic), law.source)


def critical_table(
    methods: Method | CustomStatistic | Iterable[Method | CustomStatistic],
    k: int | Iterable[int] = 1,
    levels: float | Iterable[float] = 0.95,
    *,
    grid: int | None = None,
    replications: int | None = None,
    rtol: float | None = None,
    seed: int = 0,
    estimator: str = "auto",
    process: Processes = None,
    **options: Unpack[Options],
) -> "pd.DataFrame":
    """Simulate critical values for every combination of method, k and level.

    Parameters
    ----------
    methods, k, levels
        One value or several. A method may be a `CustomStatistic`, which needs ``grid``.
    grid : int, optional
        Give the plain law for this many normal observations, in place of the limit.
    replications : int, optional
        Default 50,000. With ``rtol`` it is a cap, by default 4,000,000.
    rtol : float, optional
        Run each cell until its standard error is at most this fraction of its value, on grids
        that aim at the same. A ``note`` says if either falls short.
    seed : int
    estimator : {"auto", "conditional", "plain"}
        Whether to integrate each path's mean out. That gives a smaller error for more work on each
        path, so "auto" does it where it reaches ``rtol`` sooner.
    process : Process, or several, optional
        In place of independent normals, with ``grid``. It sets k. A method tests its true mean.
    **options
        ``checkpoint``, ``client``, ``precision``, ``device``, ``batching`` and ``progress``; see
        docs/scaling.md.

    Returns
    -------
    pandas.DataFrame
        The method's settings, k, level and the fields of `CriticalValue`. For BEL,
        ``value_scaled`` is value/(1 - b), which the literature prints.

    Examples
    --------
    >>> import jaxel
    >>> methods = [jaxel.BEL(b=0.1), jaxel.BEL(b=0.5)]
    >>> jaxel.critical_table(methods, replications=20_000).value.round().tolist()
    [4.0, inf]
    """
    statistics = several("methods", methods)
    dimensions = [dimension(value) for value in several("k", k)]
    levels = [probability(level) for level in several("levels", levels)]
    plan = _plan([tail_of(level) for level in levels], grid, replications, rtol, seed, estimator)
    if process is not None or any(isinstance(one, CustomStatistic) for one in statistics):
        return _sampled_table(statistics, _designs(dimensions, process), levels, plan, options)
    cells = [(_checked(method, grid), k) for method in statistics for k in dimensions]
    labels = rows_for([method for method, _ in cells])
    plan = plan.settled(cells, options)
    rows = []
    laws = simulate_laws(cells, plan, options)
    for (method, k), label, (law, record) in zip(cells, labels, laws, strict=True):
        shown = method if plan.n is None else at_length(method, plan.n)
        settings = label | {"b": fraction_of(shown)}
        equivalent = equivalent_of(method, plan.n)
        is_bel = (
            equivalent
            and Definition.of(equivalent.method).blocks == MOVING
            and not equivalent.method.score_statistic
            and not hasattr(method, "c")
        )
        divisor = 1 - (fraction_of(shown) or np.nan) if is_bel else np.nan
        for level in levels:
            critical = critical_of(
                Law(law, "simulation", {**record, "seed": seed}), tail_of(level), rtol
            )
            row = {"method": None, "k": k, **settings, "level": level, **vars(critical)}
            rows.append({**row, "value_scaled": critical.value / divisor, "note": critical.note})
    table = table_of(rows).drop(columns="source")
    table.insert(list(table.columns).index("grid_error"), "value_scaled", table.pop("value_scaled"))
    table.insert(
        list(table).index("interpolation_error") + 1, "total_error", table.pop("total_error")
    )
    return table


def _designs(dimensions: list[int], process: Processes) -> list[Process]:
    if process is None:
        return [AR(0.0, k) for k in dimensions]
    designs = [checked_process(one) for one in several("process", process)]
    if dimensions != [1] and set(dimensions) != {design.k for design in designs}:
        raise ValueError("k does not match the process; leave it out")
    return designs


def _sampled_law(
    tested: Method | CustomStatistic, k: int, process: Processes, plan: Plan, options: Options
) -> SampledLaw:
    design, *others = _designs([dimension(k)], process)
    if others:
        raise ValueError("give one process; for several, use critical_table")
    (law,) = sampled_laws([(tested, design)], plan, options)
    return law


def _sampled_table(
    statistics: list[Method | CustomStatistic],
    designs: list[Process],
    levels: list[float],
    plan: Plan,
    options: Options,
) -> "pd.DataFrame":
    for one in statistics:
        if not isinstance(one, CustomStatistic):
            checked_method(one)
    laws = sampled_laws(list(itertools.product(statistics, designs)), plan, options)
    shown = [row | {"k": x.k} for row, x in zip(process_rows(designs), designs, strict=True)]
    labels = itertools.product(statistic_rows(statistics), shown)
    rows = [
        {**method, **design, "level": level, **vars(law.critical(tail_of(level), plan.rtol))}
        for law, (method, design) in zip(laws, labels, strict=True)
        for level in levels
    ]
    return table_of(rows).drop(columns=["source", "grid_error", "interpolation_error"])


def table_of(rows: list[dict[str, Any]]) -> "pd.DataFrame":
    """Any note comes last, and b, block_size, c and bandwidth are floats even if no row has one."""
    import pandas as pd

    table = pd.DataFrame(rows)
    # Columns that only later rows have go where those rows have them.
    order: list[str] = []
    for names in dict.fromkeys(map(tuple, rows)):
        for before, name in itertools.pairwise((None, *names)):
            if name not in order:
                order.insert(order.index(before) + 1 if before else 0, str(name))
    table = table[sorted(order, key=lambda name: name == "note")]
    for name in [name for name in reversed(METHOD_FIELDS[6:]) if name in table]:
        column = table.pop(name)
        table.insert(list(table).index("weight") + 1, name, column)
    floats = [name for name in ("b", "block_size", "c", "bandwidth") if name in table]
    return table.astype({name: float for name in floats if "auto" not in set(table[name])})


def _checked(method: Method, grid: int | None) -> Method:
    checked_method(method)
    if grid is None and not has_limit_law(method):
        reason = "its blocks or its scale do not keep their proportions when n grows"
        if Definition.of(method).adjusted:
            reason = "its added point slowly drives the statistic to 0 when n grows"
        if not variance_span(method):
            reason = "the share of the series that its variance spans falls when n grows"
        raise ValueError(
            f"{method} has no fixed-b limit law, as {reason}; give a sample size as grid"
        )
    return method


def _reduced(method: Method, grid: int | None) -> Method:
    checked = _checked(method, grid)
    return simplest(checked) if grid is None or has_built_in_rule(checked) else checked


def _plan(
    tails: list[float],
    grid: object,
    replications: object,
    rtol: object,
    seed: object,
    estimator: str,
    fallback: bool = False,
) -> Plan:
    if rtol is not None:
        rtol = probability(rtol, "rtol")
    if replications is not None:
        replications = checked_replications(replications, MIN_REPLICATIONS)
    elif rtol is None and fallback:
        rtol = _FALLBACK_RTOL
        replications = _FALLBACK_REPLICATIONS
    else:
        replications = _TABLE_REPLICATIONS if rtol is None else _MOST_REPLICATIONS
    grid = None if grid is None else whole("grid", grid, low=2)
    every = np.unique([*tails, *(TAILS if fallback else [])])[::-1]
    one_of("estimator", estimator, ["auto", "conditional", "plain"])
    return Plan(
        every, replications, checked_seed(seed or 0), grid, rtol, tails, estimator=estimator
    )


def _cached_law(method: Method, k: int, plan: Plan, options: Options) -> Law:
    settings: dict[str, Any] = {
        "method": identity_of(method),
        "k": k,
        "grid": plan.n,
        "replications": plan.replications,
        "rtol": plan.rtol,
        "targets": list(plan.targets),
        "seed": plan.seed,
        "precision": Placement.of(options).precision,
    }
    plan = plan.settled([(method, k)], options)
    if (plan.estimator, plan.fineness) != ("plain", 1):
        settings["estimator"] = [plan.estimator, plan.fineness]
    if traced := traced_identity(method, k, plan, settings["precision"]):
        settings["traced"] = traced
    if options.get("checkpoint") is None and (kept := recall(settings)):
        fields: Any = {n: np.array(v) if isinstance(v, list) else v for n, v in kept["law"].items()}
        return Law(Quantiles(**fields), "cache", kept["record"])
    law, record = simulate_laws([(method, k)], plan, options)[0]
    record = {**record, "seed": plan.seed}
    fields = {name: np.asarray(value).tolist() for name, value in law._asdict().items()}
    # The rule may have been edited while it ran.
    if UNKNOWN not in traced and traced == traced_identity(method, k, plan, settings["precision"]):
        remember(settings, {"law": fields, "record": record})
    return Law(law, "simulation", record)
