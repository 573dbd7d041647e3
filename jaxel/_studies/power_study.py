"""``jaxel.power_table``."""

import itertools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np

from jaxel._base.checks import fits_memory, one_of, probability, real, several, warn, whole
from jaxel._base.defaults import SIMULATE_REPLICATIONS
from jaxel._base.results import labels_beside
from jaxel._engine import Options, Provenance, Schedule, checked_options, run_study
from jaxel._methods import Method, chi2_factor
from jaxel._samples import KeptDraws, Processes, Samples, as_mapping, checked_designs, process_rows
from jaxel._tables import (
    MIN_REPLICATIONS,
    CustomStatistic,
    Distribution,
    ExactLaw,
    Output,
    checked_composite,
    first_run,
    fixed_b_critical,
    named_nulls,
    outputs_of,
    strictest,
    table_of,
)
from jaxel.processes import Process

from .rejections import Draws, rates_of

if TYPE_CHECKING:
    import pandas as pd


def power_table(
    tests: Method | CustomStatistic | Iterable[Method | CustomStatistic],
    alternatives: Processes,
    n: int | Iterable[int],
    *,
    null: Processes,
    composite: bool = False,
    level: float | Iterable[float] = 0.95,
    critical: float | str | Mapping[str, float | str] | None = None,
    failures: str = "nan",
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
    composite : bool
        Whether the null is any one of those processes. The size-adjusted test then has the critical
        value of the ``least_favourable``, and the ``size`` is the largest. Each of the two nulls is
        chosen on other draws than those that are reported, and the ``note`` says if they differ.
    critical : float, str or dict, optional
        The critical value that a user of the test would take, beyond which it rejects. For a method
        it may be "fixed-b" or "chi2". A dict gives one for each output, or name of a test.
    failures : {"nan", "drop"}
        A replication fails if its statistic is NaN. By default, a rate is NaN if the failures could
        move it by its standard error. "drop" gives the rates among those that did not fail.
    replications, seed, **options
        As for `critical_table`.

    Returns
    -------
    pandas.DataFrame
        A row for each test, alternative, n and level. ``size_adjusted_power`` is the power at the
        null's own simulated critical value, whose error its standard error includes. If the
        statistic is discrete and equals that critical value, the test rejects at random, so that
        its size is exact. With ``critical`` there are also the ``size`` and the ``power``.
        ``failures`` counts NaN, under the null and the alternative. The ``note`` says why a rate is
        NaN, and whether the statistic often equals ``critical``, where the test does not reject.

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
    checked_options(options, power_table)
    schedule = Schedule.of(replications, seed, None, MIN_REPLICATIONS)
    drops = one_of("failures", failures, ["nan", "drop"]) == "drop"
    lengths = [whole("n", value, 2) for value in several("n", n)]
    levels = [probability(value) for value in several("level", level)]
    designs = checked_designs(alternatives, lengths)
    nulls = checked_designs(null, lengths)
    statistics = several("tests", tests)
    if checked_composite(composite) and any(isinstance(one, Method) for one in statistics):
        _check_means(nulls, lengths)
    under_null = {(id(one), size): Samples(one, size) for one in nulls for size in lengths}
    nulls_of: dict[Samples, list[Samples]] = {}  # for the samples of each alternative
    for design in designs:
        own = _nulls_with_its_k(design, nulls) if composite else [_null_of(design, nulls)]
        for size in lengths:
            nulls_of[Samples(design, size, own[0])] = [under_null[id(one), size] for one in own]
    samples = [*nulls_of, *dict.fromkeys(one for own in nulls_of.values() for one in own)]
    by_test = outputs_of(statistics, samples, schedule.replications)
    outputs = [output for part in by_test for output in part]
    held = 16.0 * len(outputs) * schedule.replications
    fits_memory("the draws", held, "use fewer replications, or fewer designs at a time")
    rivals: dict[Output, list[Output]] = {}
    for part in by_test:
        rivals |= _rivals(part, nulls_of, composite)
    criticals = _criticals(critical, list(rivals), levels, {**options, "checkpoint": None})

    rows = [
        _Row(alternative, own[0], own[0], value, criticals.get((alternative, value)))
        for alternative, own in rivals.items()
        for value in levels
    ]
    if composite:
        rows = _at_least_favourable(rows, rivals, drops, schedule, options)
        compared = (x for row in rows for x in (row.alternative, row.null, row.sized))
        outputs = list(dict.fromkeys(compared))
    results = run_study({"study": "power"}, [x.cell for x in outputs], schedule, options)
    draws = {x: x.direction * values for x, (values, _) in zip(outputs, results, strict=True)}
    runs = {x: run for x, (_, run) in zip(outputs, results, strict=True)}
    table = _table(rows, list(nulls_of), draws, runs, drops)
    failed = sum(np.isnan(values).sum() for values in draws.values())
    if failed and not drops:
        warn(f"{failed} statistic(s) were NaN; see the columns 'failures' and 'note'")
    return table


class _Row(NamedTuple):
    """What one row of the table compares."""

    alternative: Output
    null: Output  # which gives the critical value of the size-adjusted test
    sized: Output  # the null that gives the size
    level: float
    critical: float | None


def _rivals(
    outputs: list[Output], nulls_of: dict[Samples, list[Samples]], composite: bool
) -> dict[Output, list[Output]]:
    """One test under each alternative, with the same test under that alternative's nulls."""
    by_samples = {output.samples: output for output in outputs}
    families: dict[tuple[Samples, ...], list[Output]] = {}
    rivals = {}
    for alternative in outputs:
        if alternative.samples not in nulls_of:
            continue
        nulls = tuple(nulls_of[alternative.samples])
        if not all(null in by_samples for null in nulls):
            raise ValueError(
                f"{alternative.labels['method']} returns other outputs under the null than under "
                "the alternative; they must be the same"
            )
        if nulls not in families:
            family = [by_samples[null] for null in nulls]
            families[nulls] = named_nulls(family) if composite else family
        rivals[alternative] = families[nulls]
    return rivals


def _at_least_favourable(
    rows: list[_Row],
    rivals: dict[Output, list[Output]],
    drops_failures: bool,
    schedule: Schedule,
    options: Options,
) -> list[_Row]:
    """The rows, each with the null of the highest critical value and that of the largest size.

    Unless they are dropped, failures count as the largest draws. So a null whose failures could
    matter is chosen, and the row is then NaN.
    """
    summaries = {null: KeptDraws() for nulls in rivals.values() for null in nulls}
    laws = {}
    for null, (values, _) in first_run(summaries, schedule, options).items():
        has_failed = np.isnan(values)
        if drops_failures and not has_failed.all():
            values = values[~has_failed]
        laws[null] = Distribution.of(null.direction * values)
    chosen = []
    for row in rows:
        nulls = rivals[row.alternative]
        null = sized = strictest({one: laws[one].cutoff(1 - row.level) for one in nulls})
        if row.critical is not None:
            value = null.direction * row.critical
            sizes = {one: laws[one].mass_above(value) / laws[one].total for one in [null, *nulls]}
            sized = max(sizes, key=sizes.__getitem__)
        chosen.append(row._replace(null=null, sized=sized))
    return chosen


def _table(
    rows: list[_Row],
    alternatives: list[Samples],
    draws: dict[Output, np.ndarray],
    runs: dict[Output, Provenance],
    drops_failures: bool,
) -> "pd.DataFrame":
    labels = dict(zip(alternatives, process_rows([x.process for x in alternatives]), strict=True))
    of_designs, of_results = [], []
    for row in rows:
        samples = row.alternative.samples
        of_designs.append({**labels[samples], "k": samples.process.k or None, "n": samples.n})
        paired = Draws(draws[row.alternative], draws[row.null], draws[row.sized])
        result: dict[str, Any] = {"level": row.level}
        if row.null.null_name:
            result["least_favourable"] = row.null.null_name
        result |= rates_of(paired, row.level, row.critical, row.null.direction, drops_failures)
        if row.sized is not row.null:
            largest = f"the size is that of {row.sized.null_name}"
            result["note"] = "; ".join(filter(None, [result["note"], largest]))
        run = runs[row.alternative]
        of_results.append(result | {"precision": run.precision, "device": run.device})
    of_designs = labels_beside(of_designs, "process", of_results)
    of_tests = [row.alternative.labels for row in rows]
    of_tests = labels_beside(of_tests, "method", [*of_designs, *of_results])
    parts = zip(of_tests, of_designs, of_results, strict=True)
    return table_of([test | design | result for test, design, result in parts])


def _nulls_with_its_k(design: Process, nulls: list[Process]) -> list[Process]:
    matches = [null for null in nulls if null.k == design.k]
    if not matches:
        raise ValueError(f"the null has k = {nulls[0].k}, and {design} has k = {design.k}")
    return matches


def _check_means(nulls: list[Process], lengths: list[int]) -> None:
    for null, n in itertools.product(nulls, lengths):
        first = _nulls_with_its_k(null, nulls)[0]
        if not np.allclose(null.expectation(n), first.expectation(n), rtol=1e-9, atol=1e-12):
            raise ValueError(
                f"a method tests that the mean is the null's, and {null} has another mean than "
                f"{first}; give nulls that have one mean, or a CustomStatistic"
            )


def _null_of(design: Process, nulls: list[Process]) -> Process:
    def agrees(null: Process) -> bool:
        own = design._coordinates
        shared = own.keys() & null._coordinates.keys()
        return all(np.array_equal(own[x], null._coordinates[x]) for x in shared)  # type: ignore[arg-type]

    if len(matches := nulls if len(nulls) == 1 else list(filter(agrees, nulls))) != 1:
        raise ValueError(
            f"{len(matches)} of the nulls have the parameters of the alternative {design}, and "
            "exactly one must; give one null, or a grid over the parameters that the null shares "
            "with the alternatives. If the null is any one of them, give composite=True"
        )
    return _nulls_with_its_k(design, matches)[0]


def _criticals(
    critical: Any, outputs: list[Output], levels: list[float], options: Options
) -> dict[tuple[Output, float], float]:
    """The critical value that the user gave, for each output and level that has one."""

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
        name = one_of("critical", given, ["fixed-b", "chi2"])
        if isinstance(method := output.tested, CustomStatistic):
            raise ValueError(f"{given!r} is for jaxel's methods; give {method.name} a number")
        n, k = output.samples.n, output.samples.process.k
        if name == "fixed-b":
            value, _ = fixed_b_critical(method, n, k, level, options)
            return value
        if (factor := chi2_factor(method, n)) is None:
            raise ValueError(f'{method} has no χ² limit; give critical="fixed-b", or a number')
        return factor * ExactLaw(k).critical(level).value

    if isinstance(critical := as_mapping(critical), Mapping):
        critical = {str(name): value for name, value in critical.items()}
        known = {name: None for output in outputs for name in names_of(output)}
        if unknown := [name for name in critical if name not in known]:
            listed = ", ".join(dict.fromkeys(next(filter(None, names_of(x))) for x in outputs))
            raise ValueError(f"critical names {unknown[0]!r}, and the tests are: {listed}")
    return {
        (output, level): value_of(given, output, level)
        for output in outputs
        for level in levels
        if (given := chosen(output)) is not None
    }
