"""``jaxel.fit``."""

from typing import Any

import numpy as np

from .._calibration import Calibration, FixedB, calibration_of
from .._checks import probability, whole
from .._data import Dataset, dataset
from .._defaults import FIT_CALIBRATION, FIT_DRAWS
from .._engine import checked_seed, key_data
from .._inference import PENALTIES, PENALTY_DRAWS, Candidates, candidates_of, tune
from .._laws import share_stderr
from .._methods import Method, checked_method
from .._programs import next_occasion
from . import defaults
from .fitted import Fit
from .views import DRAWN, Views, prepared, report_failures, sample_of


def fit(
    data: Any,
    model: Any = None,
    *,
    method: Method | None = None,
    calibration: str | Calibration = FIT_CALIBRATION,
    level: float = 0.95,
    missing: str = "raise",
    draws: int = FIT_DRAWS,
    seed: int = 0,
    estimator: str = "one-step",
    family: str | None = None,
) -> Fit:
    """Estimate a model on a time series, ready for tests and confidence sets.

    Parameters
    ----------
    data : array, Series, DataFrame, or a tuple of them
        One row a period, in time order; from NumPy, pandas, polars or pyarrow.
    model : Model or str, optional
        By default the mean of each column. A formula ``"y ~ x"`` is a regression, and
        ``"y ~ x + w | z + w"`` lists instruments after the bar. docs/data.md has lags and dates.
    method : Method, optional
        By default `PBEL` with c = 0.5, and blocks of √n for a mean or 1.5 √n for other models; but
        ``EWC(factor=0.7)`` for a regression under "auto". ``b`` and ``c`` may be "auto".
    calibration : {"auto", "sieve", "fixed-b", "chi2"} or Calibration
        Resample what the model says is random; simulate a VAR fitted to the moments; use the limit
        law; or use χ².
    level : float
        The default level of the sets, and the one that ``c="auto"`` aims for.
    missing : {"raise", "trim", "drop"}
        Refuse NaN; cut it off the ends; or also drop rows inside the series.
    draws, seed : int
        For the bootstrap and for ``c="auto"``. The same call gives the same result.
    estimator : {"one-step", "two-step", "likelihood"}
        With more moments than parameters: weight them equally (or by two-stage least squares), or
        by the inverse of the method's estimate of their variance. Or, for any model, minimise the
        method's unpenalised statistic.
    family : {"gaussian", "binomial", "poisson"}, optional
        Makes a regression a logit or a Poisson one.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import jaxel
    >>> fit = jaxel.fit(10 + jaxel.processes.AR(0.5).sample(200))
    >>> interval = fit.confidence_interval(0.95)
    >>> print(f"{interval.low[0]:.1f} to {interval.high[0]:.1f}", fit.test(9).pvalue)
    9.6 to 10.3 0.002
    """
    next_occasion()
    level = probability(level)
    seed = checked_seed(seed)
    calibration = calibration_of(calibration, whole("draws", draws, 19, 10**6), {})
    if method is not None:
        checked_method(method, auto=True)
    data = dataset(data, model, missing, family)
    n, columns = data.values.shape
    method = method or defaults.default_method(data, calibration, estimator)
    candidates = candidates_of(method, data.model, n, columns, estimator)
    if objection := calibration.objection(candidates.methods[-1][0], n):
        raise ValueError(objection)
    evidence = None
    if candidates.settings.c.size > 1 or candidates.methods[0][0] != method:
        method, evidence = _tuned(data, candidates, calibration, level, seed)
    return Fit(Views(data, method, calibration, seed, estimator), level, evidence)


def _tuned(
    data: Dataset, candidates: Candidates, calibration: Calibration, level: float, seed: int
) -> tuple[Method, dict[str, Any] | None]:
    """Replace "auto" by numbers. Also returns the bootstrap coverage of each candidate c."""
    procedure, n = candidates.procedure, len(data.values)
    sample = sample_of(data.values, procedure, calibration)
    problem = prepared(data, procedure, sample)

    def criticals(row: int) -> np.ndarray:
        k = len(problem.jacobian)
        return np.array([[FixedB().critical(m, n, k, level)[0] for m in candidates.methods[row]]])

    numbers, key = candidates.numbers(n, len(sample.data)), (key_data(seed), 2)
    row, (column,), coverages, failures = tune(
        procedure, problem, sample, numbers, criticals, np.array([level]), key, DRAWN
    )
    report_failures(failures, PENALTY_DRAWS * len(PENALTIES), "block bootstrap")
    if coverages is None:
        return candidates.methods[row][column], None
    return candidates.methods[row][column], {
        "c": PENALTIES,
        "coverage": coverages[0],
        "stderr": [share_stderr(share * PENALTY_DRAWS, PENALTY_DRAWS) for share in coverages[0]],
        "chosen": np.arange(len(PENALTIES)) == column,
    }
