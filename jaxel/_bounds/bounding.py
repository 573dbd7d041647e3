"""Coverage bounds: the probability that the hull holds the true parameter."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Unpack

import numpy as np

from jaxel._base.checks import dimension, one_of, probability, several, warn, whole
from jaxel._base.defaults import BOUND_REPLICATIONS
from jaxel._base.results import Result, labels_beside
from jaxel._engine import Options, Provenance, Schedule, checked_options, run_study, within
from jaxel._methods import (
    BEL,
    EL,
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
from jaxel._samples import Processes, Samples, check_length, checked_process, process_rows
from jaxel._tables import (
    GRID,
    MIN_REPLICATIONS,
    Plan,
    chosen_plan,
    share_stderr,
    simulate_laws,
    table_of,
)
from jaxel.dual._problem import CONVERGED, FAILED, OUTSIDE
from jaxel.processes import AR, Process

from .formulas import long_blocks, random_walk, wendel, zhang_shao
from .hull import hull_cell

if TYPE_CHECKING:
    import pandas as pd

_STEPS = 1000  # b is searched to 1/1000 in the limit
_TRIALS = 6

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
        Whether the true coverage bound may be lower than the value, as with ``how="upper"``.
    grid_error
        For a simulated limit, an estimate of the error that comes from a finite time grid.
    replications, failures, precision, device
        How a simulation was run. A failed replication counts as neither inside the hull nor outside
        it. The value is NaN if the failures could move it by its standard error.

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
    rtol: float | None = None,
    seed: int = 0,
    **options: Unpack[Options],
) -> Bound:
    """Return the highest coverage that a method's confidence region for a mean can have.

    That is the probability that the convex hull of the method's points holds the true mean. No
    level or critical value can raise the coverage above it.

    Parameters
    ----------
    method : Method
        The statistic, such as ``BEL(b=0.1)``.
    k : int, optional
        The number of moments: that of the process, or else 1.
    n : int, optional
        The sample size. By default, the limit.
    process : Process or callable, optional
        By default, independent normals.
    how : {"auto", "simulate", "upper"}
        "auto" uses a formula where there is one. "upper" gives Proposition 3.1 of Zhang and Shao,
        an upper bound on BEL's limiting bound.
    replications, rtol, seed, **options
        As for `critical_table`. A warning says if ``rtol`` was not reached.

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
    checked_options(options, coverage_bound)
    dimensions = None if k is None else [k]
    processes = None if process is None else [process]
    schedule = Schedule.of(replications, seed, rtol, MIN_REPLICATIONS)
    return _bounds_of(_cases_of([method], dimensions, [n], processes), how, schedule, options)[0]


def bound_table(
    methods: Method | Iterable[Method],
    k: int | Iterable[int] | None = None,
    n: int | Iterable[int | None] | None = None,
    processes: Processes = None,
    *,
    how: str = "auto",
    replications: int = BOUND_REPLICATIONS,
    rtol: float | None = None,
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
    checked_options(options, bound_table)
    cases = _cases_of(methods, k, n, processes)
    bounds = _bounds_of(
        cases, how, Schedule.of(replications, seed, rtol, MIN_REPLICATIONS), options
    )
    shown, drawn, sizes = zip(*cases, strict=True)
    designs = labels_beside(process_rows(drawn), "process", [vars(bounds[0])])
    labels = labels_beside(rows_for(shown), "method", designs)
    columns = zip(labels, designs, drawn, sizes, bounds, strict=True)
    rows = [
        {**method, **design, "k": process.k, "n": size or np.inf, **vars(bound)}
        for method, design, process, size, bound in columns
    ]
    return table_of(rows)


@dataclass(frozen=True, eq=False)
class LargestBlock(Result):
    """The result of `largest_b`: the fraction, the size if n was given, and the `Bound` there.

    Examples
    --------
    >>> import jaxel
    >>> largest = jaxel.largest_b(0.8)
    >>> print(largest.b, f"{largest.bound.value:.4f}")  # longer blocks cannot cover 80%
    0.514 0.8005
    """

    b: float
    block_size: int | None
    bound: Bound

    def to_frame(self) -> "pd.DataFrame":
        """Return one row: the blocks, and the fields of their bound."""
        return super().to_frame().drop(columns="bound").join(self.bound.to_frame())

    def __float__(self) -> float:
        return self.b


def largest_b(
    level: float = 0.95,
    k: int | None = None,
    n: int | None = None,
    process: Processes = None,
    *,
    replications: int = BOUND_REPLICATIONS,
    rtol: float | None = None,
    seed: int = 0,
    **options: Unpack[Options],
) -> LargestBlock:
    """Return the largest b at which BEL's coverage bound exceeds ``level``.

    The search is over block sizes if n is given, and otherwise over b in steps of 0.001. The other
    arguments are those of `coverage_bound`.

    Returns
    -------
    LargestBlock

    Examples
    --------
    >>> import jaxel
    >>> jaxel.largest_b(0.8).b
    0.514
    """
    checked_options(options, largest_b)
    level = probability(level)
    ((_, process, n),) = _cases_of([EL()], k, [n], None if process is None else [process])
    schedule = Schedule.of(replications, seed, rtol, MIN_REPLICATIONS)
    steps = n or _STEPS
    # Past this the blocks are too few, on the sample or on the coarsest grid of the limit.
    passing = 0
    failing = steps - process.k + 1 if n else int(steps * (1 - (process.k + 2) / 50))
    best = None
    while failing - passing > 1:
        sizes = np.unique(np.linspace(passing, failing, _TRIALS + 2).round().astype(int))[1:-1]
        cases: list[Case] = [(BEL(b=size / steps), process, n) for size in sizes]
        stage = within(options, f"{passing}-{failing}")
        for size, bound in zip(sizes, _bounds_of(cases, "auto", schedule, stage), strict=True):
            if bound.value <= level:
                failing = int(size)
                break
            passing = int(size)
            best = bound
    if best is None:
        raise ValueError(f"no block size has a bound above {level:g}; use a penalised method")
    return LargestBlock(passing / steps, passing if n else None, best)


def _cases_of(
    methods: Method | Iterable[Method], k: object, n: object, processes: Processes
) -> list[Case]:
    """Every combination of a user's arguments, checked."""
    methods = [checked_method(method) for method in several("methods", methods)]
    dimensions = None if k is None else [dimension(value) for value in several("k", k)]
    sizes = [None if value in (None, np.inf) else whole("n", value, 2) for value in several("n", n)]
    if processes is None:
        processes = [AR(0.0, value) for value in dimensions or [1]]
    shortest = min(filter(None, sizes), default=None)
    processes = [checked_process(process, shortest) for process in several("processes", processes)]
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


def _bounds_of(cases: list[Case], how: str, schedule: Schedule, options: Options) -> list[Bound]:
    """The bounds: from a formula where there is one, or else from samples or from the limit."""
    one_of("how", how, ["auto", "simulate", "upper"])
    bounds = {i: bound for i, case in enumerate(cases) if (bound := _formula(*case, how))}
    distinct = {(id(process), n): (process, n) for _, process, n in cases if n}
    samples = {key: Samples(*pair) for key, pair in distinct.items()}
    left = {i: case for i, case in enumerate(cases) if i not in bounds}
    if cells := {i: hull_cell(m, samples[id(p), n]) for i, (m, p, n) in left.items() if n}:
        study = {"study": "coverage bounds"}
        results = run_study(study, list(cells.values()), schedule, within(options, "finite"))
        for i, (counts, run) in zip(cells, results, strict=True):
            shares = (counts / run.replications).tolist()
            stderr = share_stderr(counts[CONVERGED], run.replications)
            failures = int(counts[FAILED:].sum())
            bounds[i] = _simulated(shares[CONVERGED], stderr, shares[OUTSIDE], 0.0, failures, run)
    if limits := {i: (m, p.k) for i, (m, p, n) in left.items() if not n}:
        pairs = list(limits.values())
        plan = Plan(schedule, estimator="auto")
        stored = within(options, "limit")
        laws = simulate_laws(pairs, chosen_plan(plan, pairs, stored), stored)
        for i, law in zip(limits, laws, strict=True):
            inside = max(1 - law.p_infinite - law.failures / law.run.replications, 0)
            stderr = law.p_infinite_stderr or share_stderr(0, law.run.replications)
            grid_error = float(law.function.p_infinite_errors[GRID])
            bounds[i] = _simulated(
                inside, stderr, law.p_infinite, grid_error, law.failures, law.run
            )
    if failures := sum(bound.failures for bound in bounds.values()):
        warn(
            f"{failures} sample(s) held NaN, or were undecided between inside and outside the "
            "hull, so a bound that they could move by its standard error is NaN; see 'failures'"
        )
    return [bounds[i] for i in range(len(cases))]


def _simulated(
    value: float, stderr: float, outside: float, grid_error: float, failures: int, run: Provenance
) -> Bound:
    for note in run.notes(value, stderr):
        warn(f"for a bound of {value:.3g}, {note}")
    if failures > stderr * run.replications:
        value = stderr = outside = np.nan
    return Bound(
        value,
        stderr,
        outside,
        "simulation",
        grid_error=grid_error,
        replications=run.replications,
        failures=failures,
        precision=run.precision,
        device=run.device,
    )


def _formula(method: Method, process: Process, n: int | None, how: str) -> Bound | None:
    """The bound from a formula; None if it has to be simulated."""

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
        outside, stderr = (long_blocks(b), 0.0) if b >= 0.5 else zhang_shao(b)
        if k == 1:
            return known(outside, "Theorem 3.1", stderr)
        inside = (1 - outside) ** k
        source = "upper bound: Proposition 3.1"
        stderr = k * stderr * inside / (1 - outside)
        return Bound(inside, stderr, 1 - inside, source, is_upper_bound=True)
    if n is None:
        named = isinstance(rule, Expanding) and isinstance(rule.weight, str)
        return known(0.0, "the limit is finite") if named or rule == MOVING else None
    if process.independent_symmetric and rule == MOVING and method.run_time_size(n) == 1:
        return known(wendel(n, k), "Wendel's formula")
    if process.independent_symmetric and isinstance(rule, Expanding):
        # Only which weights are zero matters; zeros at the end just shorten the walk.
        used = np.trim_zeros(rule.omega(np.arange(1, n + 1) / n), "b")
        if used.all() and len(used) > k:
            return known(random_walk(len(used), k), "random-walk formula")
    return None
