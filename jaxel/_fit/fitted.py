"""The result of a fit, and the questions that it answers."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from .._checks import JaxelWarning, probability
from .._engine import Options
from .._estimation import Parameters
from .._methods import Wald, is_stock, points_of, simplest, with_fields
from .._results import Result, html_of, labelled
from . import diagnostics, pictures
from .defaults import default_likelihood
from .findings import ConfidenceInterval, ConfidenceRegion, HypothesisTest
from .rehearsal import rehearse
from .summary import Summary, summarize
from .views import Views

if TYPE_CHECKING:
    import pandas as pd


class Fit(Result):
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

    def __init__(self, views: Views, level: float, evidence: Any) -> None:
        problem = views.whole.problem
        self.estimate = problem.estimate.copy()
        self.names = tuple(views.data.model.parameter_names(views.data.columns))
        self.method, self.calibration = views.method, views.calibration.name
        self.level, self.n = level, views.n
        self._views, self._evidence = views, evidence
        self._parameters, self._persistence = Parameters(self.names), problem.persistence.mean()
        self._notes: list[str] = []
        for doubt in (*views.data.doubts, *diagnostics.doubts(views)):
            self._warn(doubt)
        self._level(level)

    def _compared(self) -> Any:
        return self._views.data, self.method, self._views.calibration, self._views.seed, self.level

    def to_frame(self) -> "pd.DataFrame":
        """Return the table of `summary`, indexed by the parameters' names."""
        return self.summary().to_frame()

    def _repr_html_(self) -> str:
        shown = {"estimate": self.estimate, "method": repr(self.method), "n": self.n}
        return html_of(labelled(shown, self.names))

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
        (statistic,) = self._views.statistics(fixed, values[None])
        return self._tested(
            self._views, fixed, statistic, self._parameters.assignment(fixed, values)
        )

    def overidentification_test(self) -> HypothesisTest:
        """Test the over-identifying restrictions, by the least unpenalised statistic over θ.

        Examples
        --------
        >>> import jaxel
        >>> data = jaxel.processes.AR(0.3, k=4).sample(200)
        >>> model = jaxel.models.IV(regressors=1, intercept=False)
        >>> fit = jaxel.fit(data, model, method=jaxel.BEL(b=0.05), calibration="fixed-b")
        >>> fit.overidentification_test().dimension
        1
        """
        views, method = self._views, self.method
        k, p = views.data.model.shape(len(views.data.columns))
        if k == p:
            raise ValueError(
                "the model has as many moments as parameters, so there is nothing to test"
            )
        if method.score_statistic:
            raise ValueError("the over-identification test needs an EL method, such as BEL or PBEL")
        method = with_fields(method, c=np.inf) if hasattr(method, "c") else method
        method = simplest(method) if is_stock(method) else method
        views = dataclasses.replace(views, method=method)
        if doubt := diagnostics.hull_warning(method, self.n, k - p, self._persistence, self.level):
            self._warn(doubt)
        return self._tested(views, [], views.whole.lowest.value, f"all {k} moments hold at some θ")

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
        chosen = self._parameters.indices(parameters)
        sets, criticals = [], []
        self._views.draw([[j] for j in chosen])
        for j in chosen:
            criticals.append(self._views.reference([j]).critical(level))
            sets.append(self._views.confidence_set(j, criticals[-1][0]))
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
        critical, stderr = self._views.reference(self._parameters.every).critical(level)
        if critical == np.inf:
            self._warn("the critical value is infinite, so the region is the whole parameter space")
        return ConfidenceRegion(level, critical, stderr, self._views, self._parameters)

    def probabilities(self, theta: Any = None) -> np.ndarray:
        """Return the implied probability of each block at θ, by default the estimate.

        A Wald statistic implies none, so its fit gives those of the default `PBEL`.

        Examples
        --------
        >>> import jaxel
        >>> probabilities = jaxel.fit(jaxel.processes.AR(0.3).sample(200)).probabilities(0.1)
        >>> len(probabilities), float(probabilities.sum().round(6))
        (187, 1.0)
        """
        views = self._views
        if isinstance(self.method, Wald):
            views = dataclasses.replace(views, method=default_likelihood(views.data))
        surface = views.whole
        delta = self._parameters.whole(self.estimate if theta is None else theta) - self.estimate
        found, value = surface.probabilities(delta), surface.value(delta)
        if not np.isfinite(value):
            raise ValueError(
                f"there are no implied probabilities at this θ: the statistic is {value}"
            )
        return found[: points_of(views.method, self.n)].copy()

    @property
    def tuning(self) -> "pd.DataFrame | None":
        """With ``c="auto"``, the block-bootstrap coverage of each candidate; see `plots.tuning`."""
        import pandas as pd

        if self._evidence is None:
            return None
        return pd.DataFrame(self._evidence).assign(level=self.level)

    def summary(self, level: float | None = None, null: Any = 0.0) -> Summary:
        """Return each parameter's interval, and the test that it equals ``null``.

        That is one number, one for each parameter, or some by name, with 0 for the others.

        Examples
        --------
        >>> import jaxel
        >>> jaxel.fit(jaxel.processes.AR(0.3).sample(200)).summary().facts["Calibration"]
        'auto (499 draws, seed 0)'
        """
        nulls = self._parameters.filled(null, 0.0)
        interval = self.confidence_interval(level)
        tests = [self.test({j: value}) for j, value in enumerate(nulls)]
        return summarize(self._views, interval, nulls, tests, self._notes)

    def check(
        self,
        parameters: Any = None,
        *,
        replications: int = 1000,
        seed: int = 0,
        **options: Unpack[Options],
    ) -> "pd.DataFrame":
        """Simulate the size and power of this fit's tests, and the baselines', on data like these.

        The samples come from what "auto" fits to a mean or a linear model, which favours "auto".
        For other models they are a block bootstrap. `plots.size_power` draws the result.

        Parameters
        ----------
        parameters : name, position, or several, optional
            Each is tested alone; by default all.
        replications, seed, **options
            As for `coverage`.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter and test: ``size``, and the ``power`` and
            ``size_adjusted_power`` against a value that is ``distance``, 2.5 standard errors, above
            the truth. Each has a standard error, and ``failures`` are counted.

        Examples
        --------
        >>> import jaxel
        >>> table = jaxel.fit(jaxel.processes.AR(0.9).sample(200)).check(replications=300)
        >>> dict(zip(table.calibration, table["size"] > 0.12))
        {'auto': False, 'fixed-b': True, 'chi2': True}
        """
        chosen = self._parameters.indices(parameters)
        return rehearse(self._views, chosen, self.level, replications, seed, options)

    def plot(self, level: float | None = None) -> Any:
        """Draw each parameter's profile statistic against its critical value; return the figure.

        Examples
        --------
        >>> import jaxel
        >>> len(jaxel.fit(jaxel.processes.AR(0.3, k=2).sample(200)).plot().axes)
        2
        """
        return pictures.profiles(self._views, self.confidence_interval(level))

    def _warn(self, message: str) -> None:
        if message not in self._notes:
            self._notes.append(message)
        warnings.warn(message, JaxelWarning, stacklevel=3)

    def _level(self, level: float | None) -> float:
        level = self.level if level is None else probability(level)
        k = self._views.dimension(self._parameters.every)
        if doubt := diagnostics.hull_warning(self.method, self.n, k, self._persistence, level):
            self._warn(doubt)
        return level

    def _tested(
        self, views: Views, fixed: list[int], statistic: float, hypothesis: str
    ) -> HypothesisTest:
        dimension = views.dimension(fixed)
        if np.isnan(statistic):
            self._warn(f"the optimiser failed under the hypothesis {hypothesis}")
            return HypothesisTest(np.nan, np.nan, np.nan, False, dimension, hypothesis)
        return HypothesisTest(
            float(statistic), *views.reference(fixed).tail(statistic), dimension, hypothesis
        )
