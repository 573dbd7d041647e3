"""``jaxel.coverage``."""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import jax.numpy as jnp
from jax import Array

from jaxel._base.checks import collected_warnings, probability, several, warn, whole
from jaxel._base.defaults import COVERAGE_DRAWS, COVERAGE_REPLICATIONS
from jaxel._calibration import Calibration, calibration_of, check_draws_are_used, sign_of
from jaxel._engine import Cell, Options, Schedule, checked_options, run_study
from jaxel._methods import Method
from jaxel._samples import Functions, KeptDraws, Processes, SampledSetup, Samples, StudyFunction
from jaxel._tables import table_of
from jaxel.models import Model

from .designs import Question, cells_of, designs_of, labels_of

if TYPE_CHECKING:
    import pandas as pd

Rows = list[dict[str, Any]]

_MOST_TRIED = 2**16
_NOT_ESTIMATES = ("alternative", "replications", "failures", "precision", "device", "note")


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
    estimator: str | None = None,
    width: bool = True,
    draws: int = COVERAGE_DRAWS,
    replications: int = COVERAGE_REPLICATIONS,
    rtol: float | None = None,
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
        Test only these, with the others fitted anew under each hypothesis. An alternative may then
        list just them.
    transform : callable or str, optional
        Test this function of θ, as in `Fit.transform`. An alternative may be a value of it.
    alternative : {"two-sided", "less", "greater"}
        As for `Fit.test`. One-sided sets have no width.
    estimator : str, optional
        As for `fit`.
    width : bool
        Whether to find each sample's interval, if one parameter is tested. That takes about ten
        times longer than coverage alone.
    draws : int
        Bootstrap draws in each sample, for a calibration that is a bootstrap.
    replications, seed, **options
        As for `critical_table`.
    rtol : float, optional
        Run each row until the standard error of its coverage is at most this fraction of that
        coverage. ``replications`` is then a cap, by default 4,000,000.

    Returns
    -------
    pandas.DataFrame
        ``coverage`` and ``stderr``; ``bound``, the share of samples whose hull holds the truth;
        ``width`` (the mean over bounded intervals), ``width_median`` and the share ``unbounded``;
        and ``failures``, which count as not covering. If they come from samples that the process
        itself left NaN or infinite, the estimates are NaN. With alternatives, also ``power`` and
        ``size_adjusted_power``: the power once the critical values are scaled to make the size
        exact. Each estimate has a standard error.

    Examples
    --------
    >>> import jaxel
    >>> table = jaxel.coverage(jaxel.BEL(b=0.1), jaxel.processes.AR(0.5, k=2), n=100)
    >>> table.coverage.round(1).tolist()
    [0.9]
    """
    schedule = Schedule.of(replications, seed, rtol)
    draws = whole("draws", draws, 19, 10**6)
    levels = list(map(probability, several("level", level)))
    for_laws: Options = {**checked_options(options, coverage), "checkpoint": None}
    laws = [calibration_of(value, draws, for_laws) for value in several("calibration", calibration)]
    check_draws_are_used(draws, COVERAGE_DRAWS, laws)
    if (sign := sign_of(alternative)) and min(levels) <= 0.5:
        raise ValueError("a one-sided level must be above 0.5")
    question = Question(model, estimator, truth, alternatives, parameters, transform, sign)
    designs = designs_of(methods, process, n, question)
    decisions = list(itertools.product(laws, levels))
    objections = [design.objection(law) for design in designs for law, _ in decisions]
    if all(objections):
        raise ValueError(objections[0])

    longest = max(design.samples.n for design in designs)
    cells = []
    for design in designs:
        if suited := [law for law in laws if not design.objection(law)]:
            cells += cells_of(design, suited, levels, bool(width), draws, longest, for_laws)
    settings = {"study": "coverage", "width": width, "draws": draws}
    found = run_study(settings, cells, schedule, options)
    results = iter(without_failed_samples(cells, found, schedule.seed, for_laws))
    table = table_of(
        [
            label | row
            for label, objection in zip(labels_of(designs, decisions), objections, strict=True)
            for row in ([{"note": objection}] if objection else next(results))
        ]
    )
    if failures := int(table.failures.sum()):
        warn(f"{failures} test(s) or interval(s) failed; see the column 'failures'")
    return table


def _is_unusable(sample: Array) -> Array:
    return ~jnp.isfinite(sample).all()


def without_failed_samples(
    cells: Sequence[Cell], results: Sequence[Rows], seed: int, options: Options
) -> list[Rows]:
    """Put NaN for the estimates of a cell whose process fails often enough to move its coverage.

    A method that gives no interval has not covered, but a sample that is NaN says nothing about it.
    """

    @functools.cache
    def share_failed(samples: Samples, replications: int) -> float:
        cell = Cell({}, Functions(samples), StudyFunction(_is_unusable).on(samples), KeptDraws())
        schedule = Schedule(min(replications, _MOST_TRIED), seed)
        with collected_warnings():  # the experiment has reported the process's exceptions
            ((draws, _),) = run_study({"study": "samples"}, [cell], schedule, options)
        return float((draws != 0).mean())

    def judged(cell: Cell, row: dict[str, Any]) -> dict[str, Any]:
        assert isinstance(cell.setup, SampledSetup)
        if row["failures"] <= row["stderr"] * row["replications"]:
            return row
        if (share := share_failed(cell.setup.samples, row["replications"])) <= row["stderr"]:
            return row
        estimates = {name: math.nan for name in row if name not in _NOT_ESTIMATES}
        return row | estimates | {"note": f"the process gives NaN or inf in {share:.1%} of samples"}

    return [[judged(cell, row) for row in rows] for cell, rows in zip(cells, results, strict=True)]
