"""One critical value or p-value: from a formula, a shipped table, the cache, or simulation."""

from typing import Any, Unpack

import numpy as np

from jaxel._base.checks import dimension, probability, real
from jaxel._base.defaults import DIMENSION
from jaxel._compile import UNKNOWN, is_frozen, recall, remember
from jaxel._engine import Options, Placement, Provenance, checked_options, identity_of_task
from jaxel._methods import (
    EL,
    Cosines,
    Method,
    SelfNormalized,
    equivalent_of,
    has_built_in_rule,
    has_limit_law,
    identity_of,
    simplest,
)
from jaxel._samples import Processes

from .critical import Request, checked_for, chosen_plan, null_samples, simulate_laws
from .custom import CustomStatistic, check_single, sampled_laws
from .laws import LEAST_PVALUE, CriticalValue, ExactLaw, Law, PValue, tail_of
from .plan import Plan
from .shipped import shipped_law
from .tail_function import TailFunction, TailLaw


def critical_value(
    method: Method | CustomStatistic,
    k: int = DIMENSION,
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

    It is read from the shipped table if that holds the method and meets any ``rtol``. Otherwise, or
    if ``grid``, ``replications``, ``seed`` or ``estimator`` is given, it is simulated and cached on
    disk. Without ``rtol`` or ``replications``, that run goes on until the 95% value is within 1%.

    Parameters
    ----------
    method : Method or CustomStatistic
        The statistic, such as ``BEL(b=0.1)``.
    k : int
        The number of moments.
    level : float
        The confidence level, so 0.95 gives a test at 5%.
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
    checked_options(options, critical_value)
    level = probability(level)
    asked = Request(grid, replications, rtol, seed, estimator)
    return _law_of(method, k, process, asked, level, options).critical(level)


def pvalue(
    method: Method | CustomStatistic,
    statistic: float,
    k: int = DIMENSION,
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
        The statistic, such as ``BEL(b=0.1)``.
    statistic : float
        On the scale of `statistic`. The p-value falls to the probability of being outside the
        hull, which inf gives; below 0.001 it is only a bound.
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
    checked_options(options, pvalue)
    statistic = real("statistic", statistic)
    if statistic < 0 and process is None and not isinstance(method, CustomStatistic):
        raise ValueError(f"a statistic cannot be negative, got {statistic:g}")
    asked = Request(grid, replications, None, seed, estimator)
    return _law_of(method, k, process, asked, None, options).pvalue(statistic)


def fixed_b_critical(
    method: Method, n: int, k: int, level: float, options: Options
) -> tuple[float, float]:
    """The "fixed-b" critical value for a sample of length n, and its standard error.

    It is that of the limit at b = m/n. A rule that has no limit gets that of n normal observations.
    """
    simple, factor = equivalent_of(method, n) or (method, 1.0)
    critical = critical_value(simple, k, level, grid=_length_of_law(simple, n), **options)
    return factor * critical.value, factor * critical.stderr


def fixed_b_pvalue(method: Method, n: int, k: int, statistic: float, options: Options) -> PValue:
    """The p-value under the law of `fixed_b_critical`."""
    simple, factor = equivalent_of(method, n) or (method, 1.0)
    return pvalue(simple, statistic / factor, k, grid=_length_of_law(simple, n), **options)


def _length_of_law(method: Method, n: int) -> int | None:
    return None if has_limit_law(method) else n


def _law_of(
    method: Method | CustomStatistic,
    k: int,
    process: Processes,
    asked: Request,
    level: float | None,
    options: Options,
) -> Law:
    """The law, from the first source that is accurate at the level."""
    if isinstance(method, CustomStatistic) or process is not None:
        plan = asked.plan([level or 0.95])
        samples = null_samples([k], process, [plan])
        if len(samples) > 1:
            raise ValueError("give one process; for several, use critical_table")
        if isinstance(method, CustomStatistic):
            check_single(method, samples[0])
        return sampled_laws([method], samples, plan, options)[0][1]
    k = dimension(k)
    method = checked_for(method, asked.grid)
    method = simplest(method) if asked.grid is None or has_built_in_rule(method) else method
    # One law answers for all the usual levels, so that they are in order and p-values invert them.
    has_own_run = level is not None and (asked.rtol or min(level, tail_of(level)) < 0.01)
    plan = asked.plan([level if level and has_own_run else 0.95], fallback=True)
    if exact := _exact_law(method, k, plan.n):
        return exact
    may_be_shipped = asked._replace(rtol=None) == Request(None, None, None, None, "auto")
    shipped = shipped_law(method, k) if may_be_shipped else None
    if shipped and (level is None or _is_accurate(shipped, tail_of(level), asked.rtol)):
        return shipped
    return _cached_law(method, k, plan, options)


def _is_accurate(shipped: TailLaw, tail: float, rtol: float | None) -> bool:
    reading = shipped.quantile(tail)
    error = max(reading.stderr, reading.interpolation_error)
    is_close = rtol is None or error <= rtol * reading.value
    return reading.value == np.inf or (is_close and min(tail, tail_of(tail)) >= LEAST_PVALUE)


def _exact_law(method: Method, k: int, n: int | None) -> ExactLaw | None:
    """The law in the limit, or for n normal observations, if it has a formula."""
    equivalent = equivalent_of(method, n) if has_built_in_rule(method) else None
    variance = equivalent and equivalent.method.long_run_variance()
    if (
        equivalent
        and type(variance) is Cosines
        and equivalent.method == SelfNormalized(kernel=variance)
    ):
        assert variance.terms is not None
        if variance.terms < k:
            raise ValueError(f"{method} cannot test {k} restrictions; give it at least {k} terms")
        return ExactLaw(k, variance.terms)
    return ExactLaw(k) if n is None and type(method) is EL else None


def _cached_law(method: Method, k: int, plan: Plan, options: Options) -> TailLaw:
    """Simulate a law, unless the cache has it from the same settings."""
    replications, seed, rtol = plan.schedule.replications, plan.schedule.seed, plan.schedule.rtol
    settings: dict[str, Any] = {
        "method": identity_of(method),
        "k": k,
        "grid": plan.n,
        "replications": replications,
        "rtol": rtol,
        "targets": list(plan.targets),
        "seed": seed,
        "precision": Placement.of(options).precision,
    }
    plan = chosen_plan(plan, [(method, k)], options)
    traced = _traced_identity(method, k, plan, settings["precision"])
    settings |= {"estimator": plan.estimator, "fineness": plan.fineness, "code": traced}
    if options.get("checkpoint") is None and (kept := recall(settings)):
        record = kept["record"]
        values, tails, errors, p_infinite, ends = map(np.array, kept["tail function"])
        function = TailFunction(values, tails, errors, float(p_infinite), ends)
        run = Provenance(record["replications"], seed, record["precision"], record["device"], rtol)
        return TailLaw.of(function, record["failures"], run, record["grid"], "cache")
    (law,) = simulate_laws([(method, k)], plan, options)
    record = {**law.run._asdict(), "grid": law.grid, "failures": law.failures}
    fields = [np.asarray(field).tolist() for field in law.function]
    # The rule may have been edited while it ran.
    if UNKNOWN not in traced and traced == _traced_identity(method, k, plan, settings["precision"]):
        remember(settings, {"tail function": fields, "record": record})
    return law


def _traced_identity(method: Method, k: int, plan: Plan, precision: str) -> list[str]:
    """What a user's rule adds to the name of its law. It is empty for a built-in method."""
    if is_frozen(method):
        return []
    (cell,) = plan.cells([(method, k)])
    task = cell.setup.task([cell], plan.stages.first_stop)
    return [*identity_of_task(task, precision), cell.identity["numbers"]]
