"""Batched coverage experiments."""

import itertools
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import jax
import numpy as np

from .._checks import JaxelWarning, finite_array, fits_memory, probability, several, whole
from .._engine.run import Options, Run, checked_options
from .._engine.task import Task, checked_replications, checked_seed
from .._methods.base import Method, checked_method, is_auto
from .._studies.cells import MAX_CELLS, Cells, grouped
from .._studies.critical import with_numeric_settings
from ..models import Mean, Model, Regression
from ..models._base import checked_model
from ..processes import BlockBootstrap, Process
from ..processes import Regression as RegressionDesign
from ..processes._base import checked_process
from .calibration import ChiSquare, FixedB, checked_calibration, has_chi2_limit, no_chi2_limit
from .experiment import ExperimentKernel
from .problem import Setup
from .sieve import critical_rank
from .tally import summaries
from .tuning import PENALTY_DRAWS, candidates

if TYPE_CHECKING:
    import pandas as pd

COVERAGE_REPLICATIONS = 10_000
SIEVE_DRAWS = 199


class _Case(NamedTuple):
    process: Process
    n: int
    method: Method
    calibration: str
    level: float
    model: Model

    @property
    def setup(self) -> Setup:
        return Setup(self.model, self.method._family)

    @property
    def candidates(self) -> list[list[Method]]:
        return candidates(self.method, self.n, self.setup.dimension(self.process.k))

    @property
    def applies(self) -> bool:
        return self.calibration != "chi2" or has_chi2_limit(self.method)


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
    cases = _cases(methods, process, n, level, calibration, model)
    hypotheses = [_hypotheses(case, truth, alternatives) for case in cases]
    stored = MAX_CELLS * (5 + len(hypotheses[0])) + 32
    fits_memory("the results", float(stored * replications), "ask for fewer replications")
    kernels = [_kernel(case, width, draws) for case in cases]
    settings = {
        "study": "coverage",
        "cells": [_identity(*pair) for pair in zip(cases, hypotheses, strict=True)],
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
            task = Task(kernel, parameters, seed, members, solves * (kernel.columns + 2) * first.n)
            outputs = run.replicate(task, replications)
            for column, (i, cell) in enumerate(zip(members, cells, strict=True)):
                mine = {name: values[:, column] for name, values in outputs.items()}
                common = {**run.record, "note": _note(cell)}
                rows[i] = [{**row, **common} for row in summaries(mine, hypotheses[i])]
    table = pd.DataFrame(
        [{**_columns(case), **row} for i, case in enumerate(cases) for row in rows[i]]
    )
    table["note"] = table.pop("note")
    if failures := int(table.failures.sum()):
        message = f"{failures} test(s) or interval(s) failed; see the column 'failures'"
        warnings.warn(message, JaxelWarning, stacklevel=2)
    return with_numeric_settings(table)


def _cases(
    methods: Any, process: Any, n: Any, level: Any, calibration: Any, model: Any
) -> list[_Case]:
    grid = itertools.product(
        [checked_process(value) for value in several("process", process)],
        [whole("n", value, 2) for value in several("n", n)],
        [checked_method(value, auto=True) for value in several("methods", methods)],
        [checked_calibration(value) for value in several("calibration", calibration)],
        [probability(value) for value in several("level", level)],
    )
    cases = [
        _Case(*row, _default_model(row[0]) if model is None else checked_model(model))
        for row in grid
    ]
    for case in cases:
        fits_memory("one sample", 128.0 * case.n * case.process.k, "use a smaller n")
        case.candidates[-1][0]._check_sample(case.n, case.setup.dimension(case.process.k))
    if not any(case.applies for case in cases):
        raise ValueError(no_chi2_limit(cases[0].method))
    return cases


def _default_model(process: Process) -> Model:
    return Regression() if isinstance(process, RegressionDesign) else Mean()


def _hypotheses(case: _Case, truth: Any, alternatives: Any) -> np.ndarray:
    """The true θ, then the alternatives."""
    process, model = case.process, case.model
    if truth is not None:
        pass
    elif isinstance(model, Mean):
        truth = process._mean(case.n)
    elif isinstance(process, RegressionDesign) and model == Regression():
        truth = process._parameters["beta"]
    elif isinstance(process, BlockBootstrap):
        with jax.enable_x64(True):
            found = jax.jit(model._estimate)(process._parameters, process._shares(case.n))
        if not found.converged:
            raise ValueError("the model's estimate on the resampled data did not converge")
        truth = np.asarray(found.theta)
    else:
        raise ValueError(f"give truth=, the value of θ under {process} for this model")
    p = model._shape(process.k)[1]
    values = [truth, *([] if alternatives is None else several("alternatives", alternatives))]
    arrays = [finite_array("truth or an alternative", value).reshape(-1) for value in values]
    if any(array.size not in (1, p) for array in arrays):
        raise ValueError(f"truth and each alternative must have 1 or {p} entries")
    return np.array([np.broadcast_to(array, p) for array in arrays])


def _kernel(case: _Case, width: bool, draws: int) -> ExperimentKernel:
    columns = case.process.k
    sieve_draws = draws if case.calibration == "sieve" else 0
    if sieve_draws:
        critical_rank(draws, case.level)
    resamples = max(sieve_draws, PENALTY_DRAWS * is_auto(case.method._c), 1)
    width = bool(width) and case.model._shape(columns)[1] == 1
    return ExperimentKernel(
        case.setup, case.process._sampler, case.n, columns, width, sieve_draws, resamples
    )


def _identity(case: _Case, hypotheses: np.ndarray) -> dict[str, Any]:
    return {
        **case.method._identity(),
        **case.process._identity(case.n),
        "k": case.process.k,
        "n": case.n,
        "level": case.level,
        "calibration": case.calibration,
        "model": case.model._identity(case.process.k),
        "hypotheses": [[f"{value:.12g}" for value in row] for row in hypotheses],
    }


def _cell(case: _Case, draws: int, options: Options) -> dict[str, Any]:
    dimension, choices = case.setup.dimension(case.process.k), case.candidates
    sieve = case.calibration == "sieve"

    def critical(method: Method) -> float:
        if case.calibration == "chi2":
            return ChiSquare(method, case.n, dimension).critical(case.level)[0]
        if sieve and not is_auto(case.method._c):  # the choice of c rests on fixed-b values
            return np.nan
        return FixedB(method, case.n, dimension, {**options, "checkpoint": None}).critical(
            case.level
        )[0]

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


def _columns(case: _Case) -> dict[str, Any]:
    return {
        **case.method._columns(),
        "process": repr(case.process),
        "k": case.model._shape(case.process.k)[0],
        "n": case.n,
        "level": case.level,
        "calibration": case.calibration,
    }
