"""``jaxel.fit`` and its result."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import JaxelWarning, probability, whole
from .._engine.task import checked_seed
from .._methods.base import Method, checked_method
from .._methods.catalog import PBEL, unpenalized
from ..models import Mean
from . import defaults, diagnostics, pictures, programs
from .analysis import Analysis, prepared, tuned
from .calibration import checked_calibration, has_chi2_limit, no_chi2_limit
from .data import dataset
from .parameters import Parameters
from .results import ConfidenceInterval, ConfidenceRegion, HypothesisTest
from .sets import confidence_set
from .summary import Summary, summarize
from .surface import Surface

if TYPE_CHECKING:
    import pandas as pd


def fit(
    data: Any,
    model: Any = None,
    *,
    method: Method | None = None,
    calibration: str = defaults.CALIBRATION,
    level: float = 0.95,
    missing: str = "raise",
    draws: int = defaults.DRAWS,
    seed: int = 0,
) -> "Fit":
    """Estimate a model on a time series, ready for tests and confidence sets.

    Parameters
    ----------
    data : array, Series, DataFrame, or a tuple of them
        One row a period, in time order.
    model : Model or str, optional
        By default the mean of each column. A formula ``"y ~ x"`` is a regression, and
        ``"y ~ x + w | z + w"`` lists instruments after the bar.
    method : Method, optional
        By default `PBEL` with c = 0.5, and blocks of √n for a mean or 1.5 √n for other models.
        ``b`` and ``c`` may be "auto".
    calibration : {"sieve", "fixed-b", "chi2"}
        Simulate the statistic under a VAR fitted to the moments, or use its limit law, or χ².
    level : float
        The default level of the sets, and the one that ``c="auto"`` aims for.
    missing : {"raise", "trim", "drop"}
        Refuse NaN; cut it off the ends; or also drop rows inside the series.
    draws, seed : int
        For the sieve and for ``c="auto"``. The same call gives the same result.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import jaxel
    >>> fit = jaxel.fit(10 + jaxel.processes.AR(0.5).sample(200))
    >>> interval = fit.confidence_interval(0.95)
    >>> bool(interval.low[0] < fit.estimate[0] < interval.high[0])
    True
    """
    calibration, level = checked_calibration(calibration), probability(level)
    draws, seed = whole("draws", draws, 19, 10**6), checked_seed(seed)
    if method is not None:
        checked_method(method, auto=True)
        if calibration == "chi2" and not has_chi2_limit(method):
            raise ValueError(no_chi2_limit(method))
    sample = dataset(data, model, missing)
    if method is None:
        size = defaults.block_size(len(sample.values), mean=isinstance(sample.model, Mean))
        method = PBEL(block_size=size)
    problem, persistence = prepared(sample, method)
    method, evidence = tuned(sample, method, problem, level, seed)
    analysis = Analysis(sample, Surface(sample.model, method, problem), calibration, draws, seed)
    return Fit(analysis, level, persistence, evidence)


class Fit:
    """The result of `fit`.

    Attributes
    ----------
    estimate : ndarray
        The one-step GMM estimate: the sample mean, least squares, or two-stage least squares.
    names : tuple of str
        Of the parameters.
    method : Method
        With "auto" replaced by what was chosen.
    calibration, level, n

    Examples
    --------
    >>> import jaxel
    >>> jaxel.fit(jaxel.processes.AR(0.3, k=2).sample(200)).names
    ('x1', 'x2')
    """

    def __init__(
        self, analysis: Analysis, level: float, persistence: np.ndarray, evidence: Any
    ) -> None:
        surface = analysis.surface
        self.estimate = surface.problem.estimate.copy()
        self.names = tuple(analysis.data.model._names(analysis.data.columns))
        self.method, self.calibration = surface.method, analysis.calibration
        self.level, self.n = level, surface.n
        self._analysis, self._evidence = analysis, evidence
        self._parameters, self._persistence = Parameters(self.names), float(persistence.mean())
        self._notes: list[str] = []
        if diagnostics.looks_nonstationary(surface.problem.residuals, persistence):
            self._warn(
                "the series looks non-stationary (a trend, a break or a unit root), and no "
                "interval is valid then; consider differencing it"
            )
        self._level(level)

    def __repr__(self) -> str:
        estimate = self._parameters.assignment(self._parameters.every, self.estimate)
        return f"<Fit of {estimate} by {self.method}, {self.calibration}>"

    def test(self, theta: Any) -> HypothesisTest:
        """Test a value of the whole parameter, or a dict of some, with the rest profiled out.

        Examples
        --------
        >>> import jaxel
        >>> fit = jaxel.fit(jaxel.processes.AR(0.3, k=2).sample(200))
        >>> fit.test([5, 5]).pvalue, fit.test({"x2": 0}).dimension
        (0.002, 1)
        """
        fixed, values = self._parameters.hypothesis(theta)
        statistic = self._analysis.statistic(fixed, values)
        return self._tested(
            self._analysis, fixed, statistic, self._parameters.assignment(fixed, values)
        )

    def overidentification_test(self) -> HypothesisTest:
        """Test the over-identifying restrictions, by the least unpenalised statistic over θ.

        Examples
        --------
        >>> import jaxel
        >>> data = jaxel.processes.AR(0.3, k=4).sample(200)
        >>> jaxel.fit(data, jaxel.models.IV(regressors=1)).overidentification_test().dimension
        1
        """
        analysis, method = self._analysis, self.method
        k, p = analysis.data.model._shape(len(analysis.data.columns))
        if k == p:
            raise ValueError(
                "the model has as many moments as parameters, so there is nothing to test"
            )
        if method._score:
            raise ValueError("the over-identification test needs an EL method, such as BEL or PBEL")
        method = unpenalized(method)
        surface = Surface(analysis.data.model, method, prepared(analysis.data, method)[0])
        analysis = dataclasses.replace(analysis, surface=surface)
        if doubt := diagnostics.hull_warning(method, self.n, k - p, self._persistence, self.level):
            self._warn(doubt)
        return self._tested(analysis, [], surface.lowest[0], f"all {k} moments hold at some θ")

    def confidence_interval(
        self, level: float | None = None, parameters: Any = None
    ) -> ConfidenceInterval:
        """Return the profile interval of each parameter, or of those named.

        A set that is not one bounded interval comes with a warning, and says what it is.

        Examples
        --------
        >>> import jaxel
        >>> jaxel.fit(jaxel.processes.AR(0.3, k=2).sample(200)).confidence_interval(0.9).low.shape
        (2,)
        """
        level = self._level(level)
        chosen = (
            self._parameters.every if parameters is None else self._parameters.indices(parameters)
        )
        sets, criticals = [], []
        for j in chosen:
            surface, (position,) = self._analysis.view([j])
            criticals.append(self._analysis.reference([j]).critical(level))
            sets.append(confidence_set(surface, position, criticals[-1][0]))
            for note in sets[-1].notes:
                self._warn(f"{self.names[j]}: {note}")
        values, errors = np.array(criticals).T
        return ConfidenceInterval(
            np.array([found.pieces[0][0] if found.pieces else np.nan for found in sets]),
            np.array([found.pieces[-1][1] if found.pieces else np.nan for found in sets]),
            tuple(found.status for found in sets),
            tuple(found.pieces for found in sets),
            values,
            errors,
            tuple(self.names[j] for j in chosen),
            tuple("; ".join(found.notes) for found in sets),
            level,
        )

    def confidence_region(self, level: float | None = None) -> ConfidenceRegion:
        """Return the joint region of all parameters.

        Examples
        --------
        >>> import jaxel
        >>> [9, 9] in jaxel.fit(jaxel.processes.AR(0.3, k=2).sample(200)).confidence_region()
        False
        """
        level = self._level(level)
        critical, stderr = self._analysis.reference(self._parameters.every).critical(level)
        if critical == np.inf:
            self._warn("the critical value is infinite, so the region is the whole parameter space")

        def statistic(theta: Any) -> float:
            return self._analysis.statistic(self._parameters.every, self._parameters.whole(theta))

        def plot(level: float, parameters: Any, ax: Any) -> Any:
            if len(self.names) < 2 or len(set(pair := self._parameters.indices(parameters))) != 2:
                raise ValueError("a region's plot needs two parameters; for one, use fit.plot()")
            return pictures.region(self._analysis, self.names, pair, level, ax)

        return ConfidenceRegion(level, critical, stderr, statistic, plot)

    def probabilities(self, theta: Any = None) -> np.ndarray:
        """Return the implied probability of each block at θ, by default the estimate.

        Examples
        --------
        >>> import jaxel
        >>> probabilities = jaxel.fit(jaxel.processes.AR(0.3).sample(200)).probabilities(0.1)
        >>> len(probabilities), float(probabilities.sum().round(6))
        (187, 1.0)
        """
        surface = self._analysis.surface
        delta = (
            self._parameters.whole(self.estimate if theta is None else theta)
            - surface.problem.estimate
        )
        found, value = programs.probabilities(
            surface.setup, surface.problem, delta, surface.size, surface.c
        )
        if not np.isfinite(value):
            raise ValueError(
                f"there are no implied probabilities at this θ: the statistic is {value}"
            )
        return found[: self.method._count(self.n)].copy()

    @property
    def tuning(self) -> "pd.DataFrame | None":
        """With ``c="auto"``, the block-bootstrap coverage of each candidate; see `plots.tuning`."""
        import pandas as pd

        if self._evidence is None:
            return None
        return pd.DataFrame(self._evidence).assign(level=self.level)

    def summary(self, level: float | None = None, null: Any = 0.0) -> Summary:
        """Return each parameter's interval, and the test that it equals ``null``.

        Examples
        --------
        >>> import jaxel
        >>> jaxel.fit(jaxel.processes.AR(0.3).sample(200)).summary().facts["Calibration"]
        'sieve (499 draws, seed 0)'
        """
        nulls = self._parameters.whole(
            np.full(len(self.names), null) if np.ndim(null) == 0 else null
        )
        interval = self.confidence_interval(level)
        tests = [self.test({j: value}) for j, value in enumerate(nulls)]
        return summarize(self._analysis, interval, nulls, tests, self._notes)

    def plot(self, level: float | None = None) -> Any:
        """Draw each parameter's profile statistic against its critical value; return the figure.

        Examples
        --------
        >>> import jaxel
        >>> len(jaxel.fit(jaxel.processes.AR(0.3, k=2).sample(200)).plot().axes)
        2
        """
        return pictures.profiles(self._analysis, self.confidence_interval(level))

    def _warn(self, message: str) -> None:
        if message not in self._notes:
            self._notes.append(message)
        warnings.warn(message, JaxelWarning, stacklevel=3)

    def _level(self, level: float | None) -> float:
        level = self.level if level is None else probability(level)
        k = self._analysis.surface.dimension
        if doubt := diagnostics.hull_warning(self.method, self.n, k, self._persistence, level):
            self._warn(doubt)
        return level

    def _tested(
        self, analysis: Analysis, fixed: list[int], statistic: float, hypothesis: str
    ) -> HypothesisTest:
        dimension = analysis.dimension(fixed)
        if np.isnan(statistic):
            self._warn(f"the optimiser failed under the hypothesis {hypothesis}")
            return HypothesisTest(np.nan, np.nan, np.nan, False, dimension, hypothesis)
        return HypothesisTest(
            statistic, *analysis.reference(fixed).tail(statistic), dimension, hypothesis
        )
