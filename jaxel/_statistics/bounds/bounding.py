"""Coverage bounds: the probability that the hull holds the true parameter."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Unpack

import numpy as np

from jaxel._base.checks import dimension, one_of, several, warn, whole
from jaxel._base.defaults import BOUND_REPLICATIONS
from jaxel._base.results import Result
from jaxel._core.solver import CONVERGED, FAILED, OUTSIDE
from jaxel._engine.runs import Options, checked_options, checked_replications, checked_seed, within
from jaxel._statistics.laws import MIN_REPLICATIONS, Plan, share_stderr, simulate_laws, table_of
from jaxel._statistics.methods import (
    MOVING,
    Definition,
    Expanding,
    Method,
    blocks_of,
    check_sample,
    checked_method,
    equivalent_of,
    fraction_of,
    rows_for,
)
from jaxel._statistics.sampling import Processes, check_length, checked_process, process_rows
from jaxel.processes import AR, Process

from . import formulas
from .hull import hull_statuses

if TYPE_CHECKING:
    import pandas as pd


Case = tuple[Method, Process, int | None]


@dataclass(frozen=True, eq=False)
class Bound(Result):
    """The result of `coverage_bound`.

    Attributes
    ----------
    value, stderr
        The bound as a probability, and its Monte Carlo or quadrature error.
    p_outside
        1 - value, which keeps its digits when it is tiny.
    source
        The formula used, or "simulation".
    exact
        Whether a formula gave the bound itself.
    is_upper_bound
        Whether the value only bounds the coverage bound from above.
    grid_error
        What may be left of the grid error in a simulated limit.
    replications, failures, precision, device
        Of a simulation. A failure counts as neither inside nor outside.

    Examples
    --------
    >>> import jaxel
    >>> jaxel.coverage_bound(jaxel.EL(), n=3).source
    "exact: Wendel's formula"
    """

    value: float
    stderr: float
    p_outside: float
    source: str
    exact: bool = False
    is_upper_bound: bool = False
    grid_error: float = 0.0
    replications: int = 0
    failures: int = 0
    precision: str | None = None
    device: str | None = None

    def __float__(self) -> float:
        return self.value


def coverage_bound(
    method: Method,
    k: int | None = None,
    n: int | None = None,
    process: Processes = None,
    *,
    how: str = "auto",
    replications: int = BOUND_REPLICATIONS,
    seed: int = 0,
    **options: Unpack[Options],
) -> Bound:
    """Return the most that a method's confidence region for a mean can cover, at any level.

    Parameters
    ----------
    method : Method
    k : int, optional
        The number of moments: that of the process, or else 1.
    n : int, optional
        The sample size. By default, the limit.
    process : Process or callable, optional
        By default, independent normals.
    how : {"auto", "simulate", "upper"}
        "auto" uses a formula where there is one. "upper" gives Proposition 3.1 of Zhang and Shao,
        an upper bound on BEL's limiting bound.
    replications, seed, **options
        As for `critical_table`.

    Returns
    -------
    Bound

    Examples
    --------
    >>> import jaxel
    >>> print(f"{jaxel.coverage_bound(jaxel.BEL(b=0.5)).value:.5f}")
    0.81831
    >>> print(f"{jaxel.coverage_bound(jaxel.EBEL(), n=100, k=2).value:.4f}")
    0.6299
    """
    one = [None if value is None else [value] for value in (k, process)]
    return bounds_of(cases_of([method], one[0], [n], one[1]), how, replications, seed, options)[0]


def bound_table(
    methods: Method | Iterable[Method],
    k: int | Iterable[int] | None = None,
    n: int | Iterable[int | None] | None = None,
    processes: Processes = None,
    *,
    how: str = "auto",
    replications: int = BOUND_REPLICATIONS,
    seed: int = 0,
    **options: Unpack[Options],
) -> "pd.DataFrame":
    """Return `coverage_bound` for every combination of its arguments, on shared samples.

    Returns
    -------
    pandas.DataFrame
        The method's settings, process, k, n (inf for the limit) and the fields of `Bound`.

    Examples
    --------
    >>> import jaxel
    >>> jaxel.bound_table(jaxel.EBEL(), k=[1, 2], n=50).value.round(3).tolist()
    [0.841, 0.532]
    """
    cases = cases_of(methods, k, n, processes)
    bounds = bounds_of(cases, how, replications, seed, options)
    shown, drawn, sizes = zip(*cases, strict=True)
    columns = zip(rows_for(shown), process_rows(drawn), drawn, sizes, bounds, strict=True)
    rows = [
        {**method, **design, "k": process.k, "n": size or np.inf, **vars(bound)}
        for method, design, process, size, bound in columns
    ]
    return table_of(rows)


def cases_of(
    methods: Method | Iterable[Method], k: object, n: object, processes: Processes
) -> list[Case]:
    methods = [checked_method(method) for method in several("methods", methods)]
    dimensions = None if k is None else [dimension(value) for value in several("k", k)]
    sizes = [None if value in (None, np.inf) else whole("n", value, 2) for value in several("n", n)]
    if processes is None:
        processes = [AR(0.0, value) for value in dimensions or [1]]
    processes = [checked_process(process) for process in several("processes", processes)]
    if dimensions and (actual := {process.k for process in processes}) != set(dimensions):
        raise ValueError(
            f"k = {dimensions} does not match the process, which has k = {sorted(actual)}"
        )
    cases = list(itertools.product(methods, processes, sizes))
    for method, process, size in cases:
        if size is not None:
            check_length(process, size)
            check_sample(method, size, process.k)
        elif getattr(method, "block_size", None) is not None:
            raise ValueError(f"the limit for {method} depends on b = block_size/n: give b, or n")
    return cases


def bounds_of(
    cases: list[Case], how: str, replications: int, seed: int, options: Options
) -> list[Bound]:
    one_of("how", how, ["auto", "simulate", "upper"])
    replications = checked_replications(replications, MIN_REPLICATIONS)
    seed = checked_seed(seed)
    checked_options(options)
    bounds = {i: bound for i, case in enumerate(cases) if (bound := _formula(*case, how))}

    finite = {i: (m, p, n) for i, (m, p, n) in enumerate(cases) if i not in bounds and n}
    if finite:
        statuses = hull_statuses(
            list(finite.values()), replications, seed, within(options, "finite")
        )
        for i, (counts, record) in zip(finite, statuses, strict=True):
            bounds[i] = Bound(
                float(counts[CONVERGED] / replications),
                share_stderr(counts[CONVERGED], replications),
                float(counts[OUTSIDE] / replications),
                "simulation",
                replications=replications,
                failures=int(counts[FAILED:].sum()),
                precision=record["precision"],
                device=record["device"],
            )
    if limits := {i: (m, p.k) for i, (m, p, _) in enumerate(cases) if i not in bounds}:
        plan = Plan(np.array([0.5]), replications, seed)
        laws = simulate_laws(list(limits.values()), plan, within(options, "limit"))
        for i, (law, record) in zip(limits, laws, strict=True):
            bounds[i] = Bound(
                max(1 - law.p_infinite - law.failures / replications, 0),
                law.p_infinite_stderr or share_stderr(0, replications),
                law.p_infinite,
                "simulation",
                grid_error=law.p_infinite_grid_error,
                replications=replications,
                failures=law.failures,
                precision=record["precision"],
                device=record["device"],
            )
    if failures := sum(bound.failures for bound in bounds.values()):
        message = f"{failures} hull test(s) were undecided or had NaN data; see 'failures'"
        warn(message)
    return [bounds[i] for i in range(len(cases))]


def _formula(method: Method, process: Process, n: int | None, how: str) -> Bound | None:
    def known(outside: float, name: str, stderr: float = 0.0) -> Bound:
        return Bound(1 - outside, stderr, outside, f"exact: {name}", exact=True)

    if not Definition.of(method).is_capped:
        return known(0.0, "the statistic is finite outside the hull")
    method = equivalent.method if (equivalent := equivalent_of(method, n)) else method
    rule = blocks_of(method)
    b = fraction_of(method)
    k = process.k
    if how == "upper" and not (n is None and rule == MOVING and b):
        raise ValueError('how="upper" is Proposition 3.1, which is about the limit of BEL only')
    if how == "simulate":
        return None
    if n is None and rule == MOVING and b:
        if k > 1 and how != "upper":
            return None
        outside, stderr = (formulas.long_blocks(b), 0.0) if b >= 0.5 else formulas.zhang_shao(b)
        if k == 1:
            return known(outside, "Theorem 3.1", stderr)
        inside = (1 - outside) ** k
        source = "upper bound: Proposition 3.1"
        return Bound(inside, k * stderr * inside / (1 - outside), 1 - inside, source, False, True)
    if n is None:
        named = isinstance(rule, Expanding) and isinstance(rule.weight, str)
        return known(0.0, "the limit is finite") if named or rule == MOVING else None
    if process.independent_symmetric and rule == MOVING and method.run_time_size(n) == 1:
        return known(formulas.wendel(n, k), "Wendel's formula")
    if process.independent_symmetric and isinstance(rule, Expanding):
        # Only which weights are zero matters; zeros at the end just shorten the walk.
        used = np.trim_zeros(rule.omega(np.arange(1, n + 1) / n), "b")
        if used.all() and len(used) > k:
            return known(formulas.random_walk(len(used), k), "random-walk formula")
    return None
