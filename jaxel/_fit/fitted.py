"""The result of a fit, and the questions that it answers."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from jaxel._base.results import Result, html_of, labelled
from jaxel._engine import Options, checked_options
from jaxel._estimation import Parameters, ParameterValues
from jaxel._methods import Definition, has_built_in_rule, points_of, simplest, with_fields

from . import diagnostics, pictures, predictions
from .checking import size_and_power
from .default_methods import default_likelihood
from .findings import ConfidenceInterval, ConfidenceRegion, HypothesisTest
from .sample import FittedSample
from .summary import Summary, summarize
from .testing import Inference, Transformed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Fit(Result):
    """The result of `fit`.

    Attributes
    ----------
    estimate : ndarray
        By default the sample mean, least squares, two-stage least squares, or iterated GMM.
    names : tuple of str
        The names of the parameters.
    method : Method
        The statistic that is used, with any "auto" setting replaced by the value that was chosen.
    calibration, estimator, level, n
        The settings of the fit, and the number of periods that it used.

    Examples
    --------
    >>> import jaxel
    >>> fit = jaxel.fit(jaxel.processes.AR(0.5, k=2).sample(400) + [3, 0])
    >>> fit.estimate.round().tolist() == [3, 0], fit.stderr.round(1)  # the truth is 2/√400
    (True, array([0.1, 0.1]))
    """

    def __init__(self, fitted: FittedSample, level: float, evidence: Any) -> None:
        fitted_model = fitted.whole.fitted_model
        self.estimate = fitted_model.estimate.copy()
        self.names = tuple(fitted.data.model.parameter_names(fitted.data.columns))
        self.method = fitted.method
        self.calibration = fitted.calibration.name
        self.level = level
        self.n = fitted.n
        self._fitted = fitted
        self._evidence = evidence
        self.estimator = fitted.estimator
        self._parameters = Parameters(self.names)
        self._inference = Inference(fitted, level)
        for doubt in diagnostics.caveats(fitted):
            self._inference.warn(doubt)
        self._inference.level(level)

    @property
    def covariance(self) -> np.ndarray:
        """The sandwich estimate, with the long-run variance of `EWC` or of the method."""
        return self._fitted.covariance.copy()

    @property
    def stderr(self) -> np.ndarray:
        """Standard errors that allow for autocorrelation. Tests and intervals do not use them."""
        return np.sqrt(np.diag(self._fitted.covariance))

    @property
    def fitted_values(self) -> "pd.Series":
        """The fitted mean of a regression's or a GLM's response, on the data's index."""
        return predictions.fitted_values(self._fitted.data, self.estimate)

    @property
    def residuals(self) -> "pd.Series":
        """The response less `fitted_values`, without any weights."""
        return predictions.residuals(self._fitted.data, self.estimate)

    def predict(self, data: object, level: float | None = None) -> "pd.DataFrame":
        """Return the mean of the response at new regressors, with its confidence interval.

        The interval is calibrated as the fit's are. It is for the mean, not for an outcome.

        Parameters
        ----------
        data : DataFrame or array
            The variables of the formula's regressors and offset; without a formula, X. A lag is
            taken within these rows, and a row that lacks a value gives NaN.
        level : float, optional
            The confidence level; by default that of the fit.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``low`` and ``high``, on the index of ``data``.

        Examples
        --------
        >>> import jaxel
        >>> x, e = jaxel.processes.AR(0.3, k=2).sample(200).T
        >>> fit = jaxel.fit({"y": 1 + 2 * x + e, "x": x}, "y ~ x")
        >>> mean = fit.predict({"x": [1]}).iloc[0]
        >>> print(f"{mean.estimate:.0f}", mean.low < mean.estimate < mean.high)
        3 True
        """
        return predictions.predict(self._inference, data, level)

    def _compared(self) -> Any:
        fitted = self._fitted
        return (
            fitted.data.content,
            self.method,
            fitted.calibration,
            fitted.seed,
            self.estimator,
            self.level,
        )

    def to_frame(self) -> "pd.DataFrame":
        """Return the table of `summary`, indexed by the parameters' names."""
        return self.summary().to_frame()

    def _repr_html_(self) -> str:
        shown = {"estimate": self.estimate, "method": repr(self.method), "n": self.n}
        return html_of(labelled(shown, self.names))

    def __repr__(self) -> str:
        estimate = self._parameters.assignment(self._parameters.every, self.estimate)
        return f"<Fit of {estimate} by {self.method}, {self.calibration}>"

    def test(self, theta: ParameterValues, *, alternative: str = "two-sided") -> HypothesisTest:
        """Test a hypothesis. Parameters that it leaves free are fitted anew under it.

        Parameters
        ----------
        theta : array, dict or str
            The whole parameter; some of it by name; or equations, as in "a + b = 1, c = 0".
        alternative : {"two-sided", "less", "greater"}
            For one restriction: where the truth lies if the hypothesis is false. A one-sided test
            is refused if the instruments are weak.

        Examples
        --------
        >>> import jaxel
        >>> fit = jaxel.fit(jaxel.processes.AR(0.3, k=2).sample(200) + [1, 0])
        >>> fit.test("x1 = x2").pvalue, fit.test({"x1": 0}, alternative="less").pvalue
        (0.006, 1.0)
        """
        if isinstance(theta, str):
            return self._inference.test(*self._parameters.statement(theta), theta, alternative)
        fixed, values = self._parameters.hypothesis(theta)
        words = self._parameters.assignment(fixed, values)
        return self._inference.test(fixed, values, words, alternative)

    def transform(self, function: Callable | str, *, name: str | None = None) -> Transformed:
        """Study one smooth function of θ, such as a long-run multiplier or a Sharpe ratio.

        ``function`` maps the vector θ to a number, with JAX operations; or it is arithmetic
        on the parameters, such as "a + 2 * b" or "a / b". See `Transformed`.
        """
        label = function if isinstance(function, str) else getattr(function, "__name__", "g")
        label = "g" if label == "<lambda>" else label
        return Transformed(self._inference, self._parameters.combination(function), name or label)

    def overidentification_test(self) -> HypothesisTest:
        """Test the over-identifying restrictions, by the least unpenalised statistic over θ.

        For a Wald method that is Hansen's J, with the method's long-run variance of the centred
        moments at the one-step estimate, or at the iterated one if the fit has that.

        Examples
        --------
        >>> import jaxel
        >>> e, z, w = jaxel.processes.AR(0.3, k=3).sample(200).T
        >>> data = {"y": e + 2 * w, "x": z + w, "z": z, "w": w}  # w acts on y itself
        >>> fit = jaxel.fit(data, "y ~ x | z + w", method=jaxel.BEL(b=0.05), calibration="fixed-b")
        >>> fit.overidentification_test().pvalue < 0.01
        True
        """
        fitted = self._fitted
        method = self.method
        k, p = fitted.model_kind.shape(len(fitted.data.columns))
        if k == p:
            raise ValueError(
                "the model has as many moments as parameters, so there is nothing to test"
            )
        fitted.check_unchanged()
        if Definition.of(method).linearised:
            fitted = dataclasses.replace(fitted, is_hansen=True)
        elif method.score_statistic:
            raise ValueError("the over-identification test needs an EL or a Wald method")
        else:
            method = with_fields(method, c=np.inf) if hasattr(method, "c") else method
            method = simplest(method) if has_built_in_rule(method) else method
            fitted = dataclasses.replace(fitted, method=method)
        self._inference.check_hull(fitted, k - p, self.level)
        words = f"all {k} moments hold at some θ"
        return self._inference.judged(fitted, [], fitted.least_statistic(), words)

    def confidence_interval(
        self, level: float | None = None, parameters: object = None
    ) -> ConfidenceInterval:
        """Return the confidence interval of each parameter, or of those that you name.

        It holds the values that the test does not reject, with the other parameters fitted anew at
        each. If those values are not one bounded interval, there is a warning, and ``status`` says
        what they are.

        Examples
        --------
        >>> import jaxel
        >>> fit = jaxel.fit(jaxel.processes.AR(0.3).sample(200), calibration="fixed-b")
        >>> high = fit.confidence_interval(0.9).high
        >>> print(f"{fit.test(high).pvalue:.2f}")  # an end is just rejected
        0.10
        """
        chosen = self._parameters.indices(parameters)
        return self._inference.intervals([(self.names[j], [j]) for j in chosen], level)

    def confidence_region(self, level: float | None = None) -> ConfidenceRegion:
        """Return the joint region of all parameters.

        Examples
        --------
        >>> import jaxel
        >>> [9, 9] in jaxel.fit(jaxel.processes.AR(0.3, k=2).sample(200)).confidence_region()
        False
        """
        level = self._inference.level(level)
        critical = self._fitted.law(self._parameters.every).critical(level)
        if critical.value == np.inf:
            self._inference.warn(
                "the critical value is infinite, so the region is the whole parameter space"
            )
        return ConfidenceRegion(
            level, critical.value, critical.stderr, self._fitted, self._parameters
        )

    def probabilities(self, theta: ParameterValues | None = None) -> np.ndarray:
        """Return the implied probability of each block at θ, by default the estimate.

        A Wald statistic implies none, so its fit gives those of the default `PBEL`.

        Examples
        --------
        >>> import jaxel
        >>> probabilities = jaxel.fit(jaxel.processes.AR(0.3).sample(200)).probabilities(0.1)
        >>> len(probabilities), float(probabilities.sum().round(6))
        (187, 1.0)
        """
        fitted = self._fitted
        if fitted.sandwich is self.method:
            fitted = dataclasses.replace(
                fitted, method=default_likelihood(fitted.model_kind, self.n)
            )
        profile = fitted.whole
        delta = self._parameters.whole(self.estimate if theta is None else theta) - self.estimate
        probabilities = profile.probabilities(delta)
        value = profile.value(delta)
        if not np.isfinite(float(value)):
            raise ValueError(
                f"there are no implied probabilities at this θ: the statistic is {value}"
            )
        return probabilities[: points_of(fitted.method, self.n)].copy()  # type: ignore[return-value]

    @property
    def tuning(self) -> "pd.DataFrame | None":
        """With ``c="auto"``, the block-bootstrap coverage of each candidate; see `plots.tuning`."""
        import pandas as pd

        if self._evidence is None:
            return None
        return pd.DataFrame(self._evidence).assign(level=self.level)

    def summary(self, level: float | None = None, null: ParameterValues = 0.0) -> Summary:
        """Return each parameter's interval, and the test that it equals ``null``.

        ``null`` is one number, a number for each parameter, or a dict by name. A parameter that the
        dict leaves out is tested against 0.

        Examples
        --------
        >>> import jaxel
        >>> jaxel.fit(jaxel.processes.AR(0.3).sample(200)).summary().facts["Calibration"]
        'auto (499 draws, seed 0)'
        """
        nulls = self._parameters.filled(null, 0.0)
        interval = self.confidence_interval(level)
        tests = [self.test({j: value}) for j, value in enumerate(nulls)]
        return summarize(self._fitted, interval, nulls, tests, self._inference.notes)

    def check(
        self,
        parameters: object = None,
        *,
        replications: int = 1000,
        seed: int = 0,
        **options: Unpack[Options],
    ) -> "pd.DataFrame":
        """Simulate the size and power of this fit's tests, and of their rivals, on similar data.

        For a mean or a linear model, the samples come from the process that "short-memory" fits to
        the data, so the result favours that calibration. For other models they are a block
        bootstrap. `plots.size_power` draws the result.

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
        checked_options(options, self.check)
        chosen = self._parameters.indices(parameters)
        return size_and_power(self._fitted, chosen, self.level, replications, seed, options)

    def plot(self, level: float | None = None) -> "Figure":
        """Draw each parameter's profile statistic against its critical value; return the figure.

        Examples
        --------
        >>> import jaxel
        >>> figure = jaxel.fit(jaxel.processes.AR(0.3, k=2).sample(200)).plot()
        >>> [ax.get_xlabel() for ax in figure.axes]  # a panel for each parameter
        ['x1', 'x2']
        """
        return pictures.profiles(self._fitted, self.confidence_interval(level))
