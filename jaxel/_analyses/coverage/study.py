"""Batched coverage experiments."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Unpack

import jax
import numpy as np

from jaxel._base.checks import probability, several, warn, whole
from jaxel._base.defaults import COVERAGE_DRAWS, COVERAGE_REPLICATIONS
from jaxel._engine.programs import split
from jaxel._engine.runs import (
    Cells,
    Options,
    Run,
    Shelf,
    Task,
    checked_options,
    checked_replications,
    checked_seed,
    grouped,
    is_from_a_release,
    study_capacity,
)
from jaxel._statistics.calibration import Calibration, calibration_of, reference_of, sign_of
from jaxel._statistics.laws import shipped_digest, table_of, unrefined
from jaxel._statistics.methods import (
    Method,
    fraction_of,
    has_built_in_rule,
    is_auto,
    penalty_of,
    score,
)
from jaxel._statistics.sampling import Processes, numbers_of, source_of
from jaxel.models import Model

from .designs import Aim, Design, designs_of, labels_of
from .experiment import ExperimentKernel, Inputs
from .outcomes import OutcomeTally, summaries

if TYPE_CHECKING:
    import pandas as pd

_SEARCH_WORK = 15  # solves in a search over the free parameters
_VERDICT_WORK = 2  # the same, if it stops at the first value that is not rejected
_TABLES_OF_FORMAT_1 = "3826bfdbe3e16474"
_WHOLE_SPACE = "the critical value is infinite, so the region is the whole parameter space"
_UNRATED = "a checkpoint of format 1 cannot give size-adjusted power"


def coverage(
    methods: Method | Iterable[Method],
    process: Processes,
    n: int | Iterable[int],
    level: float | Iterable[float] = 0.95,
    calibration: str | Calibration | Iterable[str | Calibration] = "fixed-b",
    *,
    model: Model | None = None,
    truth: object = None,
    alternatives: object = None,
    parameters: object = None,
    transform: object = None,
    alternative: str = "two-sided",
    side: str = "two-sided",
    estimator: str = "one-step",
    width: bool = True,
    draws: int = COVERAGE_DRAWS,
    replications: int = COVERAGE_REPLICATIONS,
    seed: int = 0,
    **options: Unpack[Options],
) -> "pd.DataFrame":
    """Simulate the coverage of confidence regions. All methods see the same samples.

    Parameters
    ----------
    methods, process, n, level, calibration
        One value or several; every combination is run. A process may be a function (key, n).
        The calibration is "fixed-b" unless given, where that of `fit` is "auto".
    model : Model, optional
        By default the mean, or a regression for `processes.Regression`.
    truth : array, optional
        The true θ. It is known for the default models and for a block bootstrap.
    alternatives : sequence, optional
        False values of θ. Each adds a row, with the ``power`` of the test against it. A dict, by
        the names that `fit` gives on a sample, changes those parameters from the truth.
    parameters : name, position, or several, optional
        Test only these, with the others profiled out. An alternative may then list just them.
    transform : callable or str, optional
        Test this function of θ, as in `Fit.transform`. An alternative may be a value of it.
    alternative : {"two-sided", "less", "greater"}
        As for `Fit.test`. One-sided sets have no width.
    side : str
        Another name for ``alternative``.
    estimator : str
        As for `fit`.
    width : bool
        Whether to find the intervals of a lone parameter, which takes about ten times longer.
    draws : int
        Bootstrap draws in each sample, for "auto", "conservative" and "sieve".
    replications, seed, **options
        As for `critical_table`.

    Returns
    -------
    pandas.DataFrame
        ``coverage`` and ``stderr``; ``bound``, the share of samples whose hull holds the truth;
        ``width`` (the mean over bounded intervals), ``width_median`` and the share ``unbounded``;
        and ``failures``, which count as not covering. With alternatives, also ``power`` and
        ``size_adjusted_power``: the power once the critical values are scaled to make the size
        exact. Each estimate has a standard error.

    Examples
    --------
    >>> import jaxel
    >>> table = jaxel.coverage(jaxel.BEL(b=0.1), jaxel.processes.AR(0.5, k=2), n=100)
    >>> table.coverage.round(1).tolist()
    [0.9]
    """
    replications = checked_replications(replications)
    seed = checked_seed(seed)
    draws = whole("draws", draws, 19, 10**6)
    levels = list(map(probability, several("level", level)))
    for_laws: Options = {**checked_options(options), "checkpoint": None}
    laws = [calibration_of(value, draws, for_laws) for value in several("calibration", calibration)]
    if sign_of(side) * sign_of(alternative) < 0:
        raise ValueError("side is another name for alternative; give one of them")
    if (sign := sign_of(side) or sign_of(alternative)) and min(levels) <= 0.5:
        raise ValueError("a one-sided level must be above 0.5")
    aim = Aim(model, estimator, truth, alternatives, parameters, transform, sign)
    designs = designs_of(methods, process, n, aim)
    decisions = list(itertools.product(laws, levels))
    cases = list(itertools.product(designs, decisions))
    rows = [[{"note": design.objection(law)}] for design, (law, _) in cases]
    if all(row["note"] for (row,) in rows):
        raise ValueError(rows[0][0]["note"])
    settings = {
        "study": "coverage",
        "cells": [cell for design in designs for cell in design.identities(decisions, draws)],
        "width": width,
        "draws": draws,
        "seed": seed,
    }
    suited = [tuple(law for law in laws if not design.objection(law)) for design in designs]
    # A run that a release began ends as it began: with its tables, and its bootstrap for a GLM.
    released = is_from_a_release(options.get("checkpoint"))
    kernels = [_kernel(*pair, bool(width), released) for pair in zip(designs, suited, strict=True)]
    ranks = [[one.ranks(levels) for one in kernel.references] for kernel in kernels]
    keys = [
        (suited[i], kernels[i], id(design.process), estimator != "one-step" and i)
        for i, design in enumerate(designs)
    ]
    groups = [members for key, members in grouped(keys) if key[0]]
    tasks = []
    for members in groups:
        first = designs[members[0]]
        kernel = kernels[members[0]]
        count = len(decisions)
        places = [i * count + j for i in members for j in range(count)]
        places = [place for place in places if not rows[place][0]["note"]]
        solves = len(members) * (kernel.resamples + 10 * kernel.width * count + 1)
        work = solves * (kernel.columns + 2)
        length = None
        longest = max(design.n for design in designs)
        longest *= kernel.specification.pads(longest)
        capacity = study_capacity(first.n, work * replications, longest)
        if capacity and kernel.any_length:
            kernel = dataclasses.replace(kernel, n=capacity)
            length = first.n
        with unrefined(released):
            entries = [kernel.entry(designs[i], suited[i], levels, for_laws) for i in members]
        numbers = (first.hypotheses, np.array(levels), ranks[members[0]], Cells.of(entries))
        shelves = _shelves(places, kernel, suited[members[0]], len(levels))
        is_verdict = len(first.hypotheses) == 1 and kernel.stops_early
        search = _VERDICT_WORK if is_verdict else _SEARCH_WORK
        task = Task(
            kernel,
            Inputs(length, *numbers),
            seed,
            shelves,
            work * first.n * (search if kernel.searches else 1),
            len(places),
            source=source_of(first.process, first.n, kernel.n, streams=3),
            numbers=[
                *numbers_of(first.process, first.n),
                *(designs[i].candidates.settings for i in members),
                kernel.specification.definition.criterion is score,
            ],
        )
        tasks.append((task, first, places, entries))
    used = jax.tree.leaves(
        [(entry.criticals, entry.choices.criticals) for *_, entries in tasks for entry in entries]
    )
    with Run(settings, options, np.concatenate(used, axis=None).tolist()) as run:
        if unrated := bool(run.checkpoint and run.checkpoint.format == 1):
            _check_format_1(designs, kernels)
        run.expect(len(tasks) * replications)
        waiting = collections.Counter(split(task.kernel, []) for task, *_ in tasks)
        for task, first, places, entries in tasks:
            alike = waiting[key := split(task.kernel, [])]
            waiting[key] -= 1
            rated = len(first.hypotheses) > 1 and not unrated
            kernel = dataclasses.replace(task.kernel, rated=rated)  # type: ignore[type-var,assignment]
            tally = OutcomeTally(len(first.hypotheses), kernel.width, rated)
            task = dataclasses.replace(task, kernel=kernel, tally=tally)
            outputs = run.replicate(task, replications, foreseen=alike * replications)
            infinite = np.isinf([entry.criticals for entry in entries]).any(axis=(3, 4)).ravel()
            for column, place in enumerate(places):
                mine = {name: values[:, column] for name, values in outputs.items()}
                notes = [_WHOLE_SPACE] * int(infinite[column])
                notes += [_UNRATED] * (unrated and len(first.hypotheses) > 1)
                common = {**run.record, "note": "; ".join(notes)}
                rows[place] = [
                    row | common
                    for row in summaries(
                        mine, tally, first.hypotheses, cases[place][1][1], replications
                    )
                ]
    table = table_of(
        [
            label | row
            for label, case_rows in zip(labels_of(designs, decisions), rows, strict=True)
            for row in case_rows
        ]
    )
    if failures := int(table.failures.sum()):
        message = f"{failures} test(s) or interval(s) failed; see the column 'failures'"
        warn(message)
    return table


def _check_format_1(designs: list[Design], kernels: list[ExperimentKernel]) -> None:
    """That format did not record its critical values, so judge whether they were today's."""
    if all(reference.draws for kernel in kernels for reference in kernel.references):
        return
    if shipped_digest() != _TABLES_OF_FORMAT_1:
        raise ValueError("this checkpoint was made with other shipped tables; name a new folder")
    if not all(has_built_in_rule(design.method) for design in designs):
        message = (
            "the jaxel that began this checkpoint gave wrong critical values to rules whose blocks "
            "do not overlap or do not grow with n; if yours is one, name a new folder"
        )
        warn(message)


def _kernel(
    design: Design, laws: tuple[Calibration, ...], width: bool, released: bool
) -> ExperimentKernel:
    columns = design.process.k
    method = design.method
    structure = design.candidates.specification.structure
    has_regression = structure.has_errors if released else structure.has_regression
    return ExperimentKernel(
        design.candidates.specification,
        tuple(reference_of(law, has_regression) for law in laws),
        design.n,
        columns,
        width and design.hypotheses.shape[1] == 1 and not design.sign,
        is_auto(fraction_of(method)),
        is_auto(penalty_of(method)),
        design.estimand,
        design.sign,
    )


def _shelves(
    places: list[int], kernel: ExperimentKernel, laws: Sequence[Calibration], levels: int
) -> list[Shelf]:
    """Checkpoints keep the rows of each bootstrap, and the others, MAX_CELLS to a folder."""
    pairs = zip(kernel.references, laws, strict=True)
    keys = [reference.draws and law for reference, law in pairs for _ in range(levels)]
    keys *= len(places) // len(keys)
    return [Shelf([places[i] for i in columns], columns) for _, columns in grouped(keys)]
