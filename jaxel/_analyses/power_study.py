"""``jaxel.power_table``."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from jaxel._base.checks import fits_memory, one_of, probability, real, several, warn, whole
from jaxel._base.defaults import SIMULATE_REPLICATIONS
from jaxel._engine.driver import Schedule, run_study
from jaxel._engine.runs import Options
from jaxel._statistics.calibration import ChiSquare, FixedB
from jaxel._statistics.functions import KeptDraws
from jaxel._statistics.laws import (
    MIN_REPLICATIONS,
    CustomStatistic,
    Distribution,
    Output,
    outputs_of,
    share_stderr,
    table_of,
)
from jaxel._statistics.methods import Method
from jaxel._statistics.sampling import Processes, Samples, checked_designs, process_rows
from jaxel.processes import Process

if TYPE_CHECKING:
    import pandas as pd

_AT_INFINITY = (
    "the null's critical value is infinite, so the size-adjusted test rejects a random share of "
    "the infinite statistics"
)


def power_table(
    tests: Method | CustomStatistic | Iterable[Method | CustomStatistic],
    alternatives: Processes,
    n: int | Iterable[int],
    *,
    null: Processes,
    level: float | Iterable[float] = 0.95,
    critical: float | str | Mapping[str, float | str] | None = None,
    replications: int = SIMULATE_REPLICATIONS,
    seed: int = 0,
    **options: Unpack[Options],
) -> "pd.DataFrame":
    """Simulate the size and the power of any tests. All of them see the same random numbers.

    Parameters
    ----------
    tests : CustomStatistic or Method, or several
        A method tests that the mean is the null's.
    alternatives, n, level
        One value or several, such as a `processes.grid`; every combination is run.
    null : Process, or a grid
        The process under the null hypothesis. If it is a grid, each alternative is compared with
        the null that has the same parameters.
    critical : float, str or dict, optional
        The critical value that a user of the test would take, beyond which it rejects. For a method
        it may be "fixed-b" or "chi2". A dict gives one for each output, or name of a test.
    replications, seed, **options
        As for `critical_table`.

    Returns
    -------
    pandas.DataFrame
        A row for each test, alternative, n and level. ``size_adjusted_power`` is the power at the
        null's own simulated critical value, whose error its standard error includes. If the
        statistic is discrete and equals that critical value, the test rejects at random, so that
        its size is exact. With ``critical`` there are also the ``size`` and the ``power``.
        ``failures`` counts NaN, which count against a test: as rejections under the null, and as
        none under an alternative.

    Examples
    --------
    >>> import jaxel
    >>> from jaxel.processes import AR, grid
    >>> def first_lag(x):
    ...     return len(x) ** 0.5 * (x[1:] * x[:-1]).sum() / (x**2).sum()
    >>> test = jaxel.CustomStatistic(first_lag)
    >>> table = jaxel.power_table(test, grid(AR, rho=[0.2, 0.3]), n=100, null=AR(0.0))
    >>> table.size_adjusted_power.round(1).tolist()
    [0.6, 0.9]
    """
    schedule = Schedule.of(replications, seed, None, MIN_REPLICATIONS)
    lengths = [whole("n", value, 2) for value in several("n", n)]
    levels = [probability(value) for value in several("level", level)]
    designs = checked_designs(alternatives, lengths)
    nulls = checked_designs(null, lengths)
    under_null = {(id(one), size): Samples(one, size) for one in nulls for size in lengths}
    pairs = {
        Samples(design, size, own): under_null[id(own), size]
        for design in designs
        for own in [_null_of(design, nulls)]
        for size in lengths
    }
    samples = [*pairs, *dict.fromkeys(pairs.values())]
    statistics = several("tests", tests)
    by_test = outputs_of(statistics, samples, lambda *_: KeptDraws(), schedule.replications)
    outputs = [output for part in by_test for output in part]
    size = 16.0 * len(outputs) * schedule.replications
    fits_memory("the draws", size, "use fewer replications, or fewer designs at a time")
    criticals = _criticals(critical, outputs, levels, {**options, "checkpoint": None})
    cells = [output.cell for output in outputs]
    results = dict(zip(cells, run_study({"study": "power"}, cells, schedule, options), strict=True))

    labels = dict(zip(pairs, process_rows([one.process for one in pairs]), strict=True))
    rows = []
    for part in by_test:
        draws = {x.samples: x.direction * results[x.cell][0] for x in part}
        for output in (x for x in part if x.samples in pairs):
            own = output.samples
            if pairs[own] not in draws:
                raise ValueError(
                    f"{output.labels['method']} returns other outputs under the null than under "
                    "the alternative; they must be the same"
                )
            design = {**output.labels, **labels[own], "k": own.process.k or None, "n": own.n}
            run = results[output.cell][1]
            for value in levels:
                given = criticals.get((output.cell, value))
                row = _rates(draws[pairs[own]], draws[own], 1 - value, given, output.direction)
                notes = [*filter(None, [row.pop("note")]), *run.caveats]
                how = {"precision": run.precision, "device": run.device, "note": "; ".join(notes)}
                rows.append({**design, "level": value, **row, **how})
    table = table_of(rows)
    if failures := sum(np.isnan(values).sum() for values, _ in results.values()):
        warn(f"{failures} statistic(s) were NaN, and count against their tests; see 'failures'")
    return table


def _null_of(design: Process, nulls: list[Process]) -> Process:
    def agrees(null: Process) -> bool:
        own = design._coordinates
        shared = own.keys() & null._coordinates.keys()
        return all(np.array_equal(own[x], null._coordinates[x]) for x in shared)  # type: ignore[arg-type]

    if len(matches := nulls if len(nulls) == 1 else list(filter(agrees, nulls))) != 1:
        raise ValueError(
            f"{len(matches)} of the nulls have the parameters of the alternative {design}, and "
            "exactly one must; give one null, or a "
            "grid over the parameters that the null shares with the alternatives"
        )
    if matches[0].k != design.k:
        raise ValueError(f"the null has k = {matches[0].k}, and {design} has k = {design.k}")
    return matches[0]


def _criticals(
    critical: Any, outputs: list[Output], levels: list[float], options: Options
) -> dict[tuple[object, float], float]:
    """For each cell and level that has one."""

    def names_of(output: Output) -> list[str]:
        return [output.labels.get("output", ""), output.labels["method"], repr(output.tested)]

    def chosen(output: Output) -> Any:
        if not isinstance(critical, Mapping):
            return critical
        return next((critical[name] for name in names_of(output) if name in critical), None)

    def value_of(given: Any, output: Output, level: float) -> float:
        if not isinstance(given, str):
            if len(levels) > 1:
                raise ValueError("a critical value is for one level; give one level")
            return real("critical", given)
        laws = {"fixed-b": FixedB(options=options), "chi2": ChiSquare()}
        law = laws[one_of("critical", given, laws)]
        if isinstance(method := output.tested, CustomStatistic):
            raise ValueError(f"{given!r} is for jaxel's methods; give {method.name} a number")
        if objection := law.objection(method, output.samples.n):
            raise ValueError(objection)
        return law.critical(method, output.samples.n, output.samples.process.k, level)[0]

    if isinstance(critical, Mapping):
        known = {name: None for output in outputs for name in names_of(output)}
        if unknown := [name for name in critical if name not in known]:
            listed = ", ".join(dict.fromkeys(next(filter(None, names_of(x))) for x in outputs))
            raise ValueError(f"critical names {unknown[0]!r}, and the tests are: {listed}")
    return {
        (output.cell, level): value_of(given, output, level)
        for output in outputs
        for level in levels
        if (given := chosen(output)) is not None
    }


def _rates(
    null: np.ndarray, alternative: np.ndarray, size: float, critical: float | None, direction: int
) -> dict[str, Any]:
    """One row's estimates, from paired draws of a statistic that rejects when it is large."""
    count = len(null)
    failures = int(np.isnan(null).sum() + np.isnan(alternative).sum())
    null_law = Distribution.of(null)
    alternative_law = Distribution.of(np.where(np.isnan(alternative), -np.inf, alternative))
    row: dict[str, Any] = {}
    if critical is not None:
        row["critical"] = critical
        rejected = null_law.mass_above(direction * critical)
        rejected = max(rejected, np.isnan(null).sum())
        row |= {"size": rejected / count, "size_stderr": share_stderr(rejected, count)}
        rejected = alternative_law.mass_above(direction * critical)
        row |= {"power": rejected / count, "power_stderr": share_stderr(rejected, count)}

    def rejections(size: float) -> tuple[np.ndarray, np.ndarray]:
        """The chance that the test of exactly this size rejects each null and alternative draw."""
        value = float(null_law.quantile((1 - size) * count))
        ties = [value, *(null_law.atom_at(value) or ())]
        beyond = null_law.mass_above(value)
        share = (size * count - beyond) / (null_law.mass_with_ties(value) - beyond)
        both = np.array([np.where(np.isnan(null), np.inf, null), alternative])
        return tuple(np.where(both > max(ties), 1, share * (both >= min(ties))))

    # A null draw that is rejected raises the critical value, which costs power at this slope.
    nearer = min(size, 1 - size)
    half = min(max(nearer / 5, 4 * math.sqrt(nearer / count)), nearer / 2)
    slope = np.mean(rejections(size + half)[1] - rejections(size - half)[1]) / (2 * half)
    under_null, under_alternative = rejections(size)
    variance = np.var(under_alternative - slope * under_null) + 0.5 / count  # as in share_stderr
    return row | {
        "size_adjusted_power": under_alternative.mean(),
        "size_adjusted_power_stderr": math.sqrt(variance / count),
        "replications": count,
        "failures": failures,
        "note": _AT_INFINITY * bool(null_law.quantile((1 - size) * count) == np.inf),
    }
