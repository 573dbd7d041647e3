"""``jaxel.fit``."""

import functools
from typing import Any

import jax
import numpy as np

from jaxel._base.checks import probability, whole
from jaxel._base.defaults import FIT_CALIBRATION, FIT_DRAWS
from jaxel._calibration import (
    DRAWN,
    Calibration,
    FixedB,
    calibration_of,
    check_draws_are_used,
    reference_of,
    report_failures,
)
from jaxel._engine import PaddedRows, checked_seed, key_data
from jaxel._estimation import check_model_indexes, estimator_for, model_kind_of
from jaxel._inference import PENALTIES, PENALTY_DRAWS, Candidates, Choices, analyse, candidates_of
from jaxel._methods import Method, checked_method
from jaxel._numerics import Numbers
from jaxel._tables import share_stderr
from jaxel.models import Model

from .dataset import Dataset, dataset
from .default_methods import default_method
from .fitted import Fit
from .sample import FittedSample, checked_start, sample_of


def fit(
    data: object,
    model: Model | str | None = None,
    *,
    method: Method | None = None,
    calibration: str | Calibration = FIT_CALIBRATION,
    level: float = 0.95,
    missing: str = "raise",
    draws: int = FIT_DRAWS,
    seed: int = 0,
    estimator: str | None = None,
    family: str | None = None,
    weights: object = None,
) -> Fit:
    """Estimate a model on a time series, ready for tests and confidence sets.

    Parameters
    ----------
    data : array, Series, DataFrame, or a tuple of them
        One row a period; from NumPy, pandas, polars or pyarrow. Rows with dates are put in order.
    model : Model or str, optional
        By default the mean of each column. A formula ``"y ~ x"`` is a regression, and
        ``"y ~ x + w | z + w"`` lists instruments after the bar. docs/data.md has lags and dates.
    method : Method, optional
        By default `PBEL` with c = 0.5, and blocks of √n for a mean or 1.5 √n for other models.
        Under "auto" and "short-memory" a regression or a GLM gets `EWC`, and one with instruments
        `CLR`; under "conservative" every model gets one of those. ``b`` and ``c`` may be "auto".
    calibration : str or Calibration
        How critical values are found. "short-memory" is a bootstrap that suits the model. "auto"
        widens it as far as the sample may hide a slowly moving component, and "conservative"
        assumes that it does. "sieve" simulates a VAR that is fitted to the moments. "fixed-b" is
        the limit law for long blocks, which is the default of `coverage`, and "chi2" is that for
        short blocks.
    level : float
        The default level of the sets, and the one that ``c="auto"`` aims for.
    missing : {"raise", "trim", "drop"}
        "raise" refuses data that hold NaN. "trim" cuts missing rows off both ends. "drop" also
        removes those inside the series. A period that the dates skip counts as a missing row.
    draws, seed : int
        For the bootstrap and for ``c="auto"``. The same call gives the same result.
    estimator : {"one-step", "iterated", "two-step", "likelihood"}, optional
        It matters if there are more moments than parameters. "one-step" weights them equally, or is
        two-stage least squares if there are instruments. "iterated" weights them by their inverse
        covariance at the estimate itself, so their units do not matter. "two-step" weights them by
        their inverse long-run variance at the one-step estimate. "likelihood" minimises the
        method's statistic, without any penalty. The default is "iterated" for moments of your own,
        and "one-step" for the built-in models.
    family : {"gaussian", "binomial", "poisson"}, optional
        Makes a regression a logit or a Poisson one.
    weights : str or array, optional
        For a regression or a GLM: a column's name, or a number for each row. Each multiplies its
        period's moments, as in weighted least squares. A formula may also have an ``offset(...)``.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import jaxel
    >>> fit = jaxel.fit(10 + jaxel.processes.AR(0.5).sample(200))
    >>> interval = fit.confidence_interval(0.95)
    >>> print(f"{interval.low[0]:.1f} to {interval.high[0]:.1f}", fit.test(9).pvalue)
    9.4 to 10.6 0.012
    """
    level = probability(level)
    seed = checked_seed(seed)
    draws = whole("draws", draws, 19, 10**6)
    calibration = calibration_of(calibration, draws, {})
    check_draws_are_used(draws, FIT_DRAWS, [calibration])
    if method is not None:
        checked_method(method, auto=True)
    data = dataset(data, model, missing, family, weights=weights)
    n, columns = data.values.shape
    check_model_indexes(data.model, columns)
    model_kind = model_kind_of(data.model, columns, n)
    estimator = estimator_for(model_kind, columns, estimator)
    method = method or default_method(data, model_kind, calibration, estimator)
    candidates = candidates_of(method, model_kind, n, columns, estimator)
    if objection := calibration.objection(candidates.methods[-1][0], model_kind.periods or n):
        raise ValueError(objection)
    evidence = None
    if candidates.settings.c.size > 1 or candidates.methods[0][0] != method:
        method, evidence = _tuned(data, candidates, calibration, level, seed)
    return Fit(
        FittedSample(data, method, calibration, seed, estimator, model_kind),
        level,
        evidence,
    )


def _tuned(
    data: Dataset, candidates: Candidates, calibration: Calibration, level: float, seed: int
) -> tuple[Method, dict[str, Any] | None]:
    """Replace "auto" by numbers. Also returns the bootstrap coverage of each candidate c."""
    procedure = candidates.procedure
    n = procedure.model_kind.periods or len(data.values)
    reference = reference_of(calibration, procedure.model_kind.has_regression)
    sample = sample_of(data.values, procedure, reference)
    k = procedure.dimension(len(data.columns))

    def criticals(choices: Choices, row: Numbers) -> np.ndarray:
        """Only the row that is chosen needs them, and they may have to be simulated."""
        return np.array([[FixedB().critical(m, n, k, level)[0] for m in candidates.methods[row]]])

    analysis = analyse(
        procedure.first_stage,
        sample,
        PaddedRows.one(candidates.choices(n, len(sample.data))),
        DRAWN,
        levels=np.array([level]),
        key=(key_data(seed), 2),
        criticals=criticals,
        check=functools.partial(checked_start, data, procedure),
    )
    row, (column,), coverages, failures = jax.tree.map(lambda x: x[0], analysis.tunings)
    report_failures(failures, PENALTY_DRAWS * len(PENALTIES), "block bootstrap")
    if coverages is None:
        return candidates.methods[row][column], None
    return candidates.methods[row][column], {
        "c": PENALTIES,
        "coverage": coverages[0],
        "stderr": [share_stderr(share * PENALTY_DRAWS, PENALTY_DRAWS) for share in coverages[0]],
        "chosen": np.arange(len(PENALTIES)) == column,
    }
