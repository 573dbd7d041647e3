"""Batched coverage experiments."""

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from .._checks import JaxelWarning, fits_memory, whole
from .._engine.run import Options, Run, checked_options
from .._engine.task import Task, checked_replications, checked_seed
from .._methods.base import Method, is_auto
from .._studies.cells import MAX_CELLS, Cells, grouped
from .._studies.critical import with_numeric_settings
from ..models import Model
from .calibration import ChiSquare, FixedB, no_chi2_limit
from .cases import Case, cases_of, hypotheses_of
from .experiment import ExperimentKernel
from .sieve import critical_rank
from .tally import summaries
from .tuning import PENALTY_DRAWS

if TYPE_CHECKING:
    import pandas as pd

COVERAGE_REPLICATIONS = 10_000
SIEVE_DRAWS = 199


def coverage(
    methods: Method | Iterable[Method],
    process: Any,
    n: int | Iterable[int],
    level: float | Iterable[float] = 0.95,
    calibration: str | Iterable[str] = "fixed-b",
    *,
    model: Model | None = None,
    truth: Any = None,
    alternatives: Any = None,
    width: bool = True,
    draws: int = SIEVE_DRAWS,
    replications: int = COVERAGE_REPLICATIONS,
    seed: int = 0,
    **options: Unpack[Options],
) -> "pd.DataFrame":
    """Simulate the coverage of confidence regions. All methods see the same samples.

    Parameters
    ----------
    methods, process, n, level, calibration
        One value or several; every combination is run. A process may be a function (key, n).
    model : Model, optional
        By default the mean, or a regression for `processes.Regression`.
    truth : array, optional
        The true θ. It is known for the default models and for a block bootstrap.
    alternatives : sequence, optional
        False values of θ. Each adds a row, with the ``power`` of the test against it.
    width : bool
        Whether to find the intervals of a scalar parameter, which takes about ten times longer.
    draws : int
        Bootstrap draws in each sample, for the sieve.
    replications, seed, **options
        As for `critical_table`.

    Returns
    -------
    pandas.DataFrame
        ``coverage`` and ``stderr``; ``bound``, the share of samples whose hull holds the truth;
        ``width`` (the mean over bounded intervals), ``width_median`` and the share ``unbounded``;
        and ``failures``, which count as not covering. Each estimate has a standard error.

    Examples
    --------
    >>> import jaxel
    >>> table = jaxel.coverage(jaxel.BEL(b=0.1), jaxel.processes.AR(0.5, k=2), n=100)
    >>> table.coverage.round(1).tolist()
    [0.9]
    """
    import pandas as pd

    replications, seed = checked_replications(replications), checked_seed(seed)
    draws = whole("draws", draws, 19, 10**6)
    checked_options(options)
    cases = cases_of(methods, process, n, level, calibration, model)
    hypotheses = [hypotheses_of(case, truth, alternatives) for case in cases]
    stored = MAX_CELLS * (5 + len(hypotheses[0])) + 32
    fits_memory("the results", float(stored * replications), "ask for fewer replications")
    kernels = [_kernel(case, width, draws) for case in cases]
    settings = {
        "study": "coverage",
        "cells": [case.identity(thetas) for case, thetas in zip(cases, hypotheses, strict=True)],
        "width": width,
        "draws": draws,
        "seed": seed,
    }
    keys = [
        (
            kernel,
            case.process,
            is_auto(case.method._fraction),
            is_auto(case.method._c),
            case.applies,
        )
        for kernel, case in zip(kernels, cases, strict=True)
    ]
    groups = [members for key, members in grouped(keys) if key[-1]]
    rows = {i: [{"note": no_chi2_limit(case.method)}] for i, case in enumerate(cases)}
    with Run(settings, options) as run:
        run.expect(len(groups) * replications)
        for members in groups:
            first, kernel = cases[members[0]], kernels[members[0]]
            cells = [_cell(cases[i], draws, options) for i in members]
            columns = Cells.of(**{name: [cell[name] for cell in cells] for name in cells[0]})
            parameters = (first.process._parameters, hypotheses[members[0]], columns)
            solves = len(members) * (kernel.resamples + 10 * kernel.width + 1)
            work = solves * (kernel.columns + 2) * first.n
            task = Task(kernel, parameters, seed, members, work, len(members))
            outputs = run.replicate(task, replications)
            for column, (i, cell) in enumerate(zip(members, cells, strict=True)):
                mine = {name: values[:, column] for name, values in outputs.items()}
                common = {**run.record, "note": _note(cell)}
                rows[i] = [{**row, **common} for row in summaries(mine, hypotheses[i])]
    table = pd.DataFrame(
        [{**case.columns(), **row} for i, case in enumerate(cases) for row in rows[i]]
    )
    table["note"] = table.pop("note")
    if failures := int(table.failures.sum()):
        message = f"{failures} test(s) or interval(s) failed; see the column 'failures'"
        warnings.warn(message, JaxelWarning, stacklevel=2)
    return with_numeric_settings(table)


def _kernel(case: Case, width: bool, draws: int) -> ExperimentKernel:
    columns = case.process.k
    sieve_draws = draws if case.calibration == "sieve" else 0
    if sieve_draws:
        critical_rank(draws, case.level)
    resamples = max(sieve_draws, PENALTY_DRAWS * is_auto(case.method._c), 1)
    width = bool(width) and case.model._shape(columns)[1] == 1
    return ExperimentKernel(
        case.setup, case.process._sampler, case.n, columns, width, sieve_draws, resamples
    )


def _cell(case: Case, draws: int, options: Options) -> dict[str, Any]:
    dimension, choices = case.setup.dimension(case.process.k), case.candidates
    sieve = case.calibration == "sieve"

    def critical(method: Method) -> float:
        if case.calibration == "chi2":
            return ChiSquare(method, case.n, dimension).critical(case.level)[0]
        if sieve and not is_auto(case.method._c):  # the choice of c rests on fixed-b values
            return np.nan
        reference = FixedB(method, case.n, dimension, {**options, "checkpoint": None})
        return reference.critical(case.level)[0]

    return {
        "sizes": [row[0]._size(case.n) for row in choices],
        "penalties": [float(method._c) for method in choices[0]],
        "critical": [[critical(method) for method in row] for row in choices],
        "level": case.level,
        "rank": critical_rank(draws, case.level) if sieve else 0,
    }


def _note(cell: dict[str, Any]) -> str:
    if np.isinf(cell["critical"]).any():
        return "the critical value is infinite, so the region is the whole parameter space"
    return ""
