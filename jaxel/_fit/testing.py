"""Tests and intervals of any question about a fit, with the warnings that go with them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxel._base.checks import finite_array, probability, warn
from jaxel._base.results import Result, html_of, labelled
from jaxel._calibration import check_one_sided, sign_of
from jaxel._estimation import Estimand

from . import diagnostics
from .findings import ConfidenceInterval, HypothesisTest
from .sample import FittedSample, Tested

if TYPE_CHECKING:
    import pandas as pd


class Inference:
    """Makes the tests and intervals of a fit, and keeps the warnings that they gave."""

    def __init__(self, fitted: FittedSample, level: float) -> None:
        self.fitted = fitted
        self._level = level
        self.notes: list[str] = []

    def warn(self, message: str | None) -> None:
        if message:
            if message not in self.notes:
                self.notes.append(message)
            warn(message)

    def check_hull(self, fitted: FittedSample, k: int, level: float) -> None:
        rho = self.fitted.whole.fitted_model.persistence.mean()
        self.warn(diagnostics.hull_warning(fitted.method, fitted.n, k, rho, level))

    def level(self, level: float | None) -> float:
        level = self._level if level is None else probability(level)
        self.check_hull(self.fitted, len(self.fitted.whole.fitted_model.jacobian), level)
        return level

    def test(
        self, tested: Tested, values: np.ndarray, words: str, alternative: str
    ) -> HypothesisTest:
        if sign := sign_of(alternative):
            check_one_sided(self.fitted.dimension(tested))
            diagnostics.check_strong_instruments(self.fitted)
            words += f", against {alternative}"
        (statistic,) = self.fitted.statistics(tested, values[None], signed=bool(sign))
        return self.judged(self.fitted, tested, statistic, words, sign)

    def judged(
        self, fitted: FittedSample, tested: Tested, statistic: float, words: str, sign: int = 0
    ) -> HypothesisTest:
        dimension = fitted.dimension(tested)
        if np.isnan(statistic):
            self.warn(f"the optimiser failed under the hypothesis {words}")
            return HypothesisTest(np.nan, np.nan, np.nan, False, dimension, words)
        law = fitted.law(tested)
        tail = law.one_sided(statistic, sign) if sign else law.pvalue(statistic)
        return HypothesisTest(
            float(abs(statistic)), tail.value, tail.stderr, tail.is_upper_bound, dimension, words
        )

    def intervals(self, named: list[tuple[str, Tested]], level: float | None) -> ConfidenceInterval:
        level = self.level(level)
        sets = []
        criticals = []
        laws = self.fitted.laws([tested for _, tested in named])
        for (name, tested), law in zip(named, laws, strict=True):
            criticals.append(law.critical(level))
            sets.append(self.fitted.confidence_set(tested, criticals[-1].value))
            for note in sets[-1].notes:
                self.warn(f"{name}: {note}")
        values, errors = np.array([(one.value, one.stderr) for one in criticals]).T
        return ConfidenceInterval(
            np.array([one.span[0] for one in sets]),
            np.array([one.span[1] for one in sets]),
            tuple(one.status for one in sets),
            tuple(one.pieces for one in sets),
            values,
            errors,
            tuple(name for name, _ in named),
            tuple("; ".join(one.notes) for one in sets),
            level,
        )


class Transformed(Result):
    """The result of `Fit.transform`: one function of θ, with its profile tests and interval.

    Attributes
    ----------
    estimate, stderr : ndarray of length 1
        The function at the fit's estimate, and its standard error by the delta method.
    names : tuple of str
        The label of the function.

    Examples
    --------
    >>> import jaxel
    >>> fit = jaxel.fit(jaxel.processes.AR(0.3, k=2).sample(200) + [6, 3])
    >>> ratio = fit.transform(lambda theta: theta[0] / theta[1], name="ratio")
    >>> ratio.estimate.round(), ratio.test(1).pvalue
    (array([2.]), 0.002)
    """

    def __init__(self, inference: Inference, estimand: Estimand, name: str) -> None:
        fitted = inference.fitted
        self.names = (name,)
        self._inference = inference
        self._estimand = estimand
        self.estimate = estimand.at(fitted.whole.fitted_model.estimate)
        (slopes,) = estimand.slopes(fitted.whole.fitted_model.estimate)
        if not (np.isfinite([*self.estimate, *slopes]).all() and slopes.any()):
            raise ValueError(
                f"at the estimate the function is {self.estimate[0]:g} and its gradient is "
                f"{slopes}; it must be finite and smooth there, and not flat"
            )
        self.stderr = np.sqrt([slopes @ fitted.covariance @ slopes])

    def _compared(self) -> Any:
        return self._inference.fitted.data.content, self._inference.fitted.method, self._estimand

    def __repr__(self) -> str:
        return f"<Transformed {self.names[0]} = {self.estimate[0]:.12g}>"

    def _repr_html_(self) -> str:
        return html_of(labelled({"estimate": self.estimate, "stderr": self.stderr}, self.names))

    def to_frame(self) -> "pd.DataFrame":
        """Return the estimate, its standard error and the interval, as one row."""
        table = self.confidence_interval().to_frame()
        table.insert(0, "stderr", self.stderr)
        table.insert(0, "estimate", self.estimate)
        return table

    def test(self, value: float, *, alternative: str = "two-sided") -> HypothesisTest:
        """Test that the function has this value; ``alternative`` is as for `Fit.test`."""
        if (values := finite_array("value", value).reshape(-1)).size != 1:
            raise ValueError(f"give one value, got {values.size}")
        words = f"{self.names[0]} = {values[0]:.12g}"
        return self._inference.test(self._estimand, values, words, alternative)

    def confidence_interval(self, level: float | None = None) -> ConfidenceInterval:
        """Return the profile interval. That of a ratio can be two rays, with a warning."""
        return self._inference.intervals([(self.names[0], self._estimand)], level)
