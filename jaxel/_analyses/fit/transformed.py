"""The result of ``Fit.transform``."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxel._base.checks import finite_array
from jaxel._base.results import Result, html_of, labelled
from jaxel._statistics.estimation import Estimand

from .findings import ConfidenceInterval, HypothesisTest
from .testing import Inference

if TYPE_CHECKING:
    import pandas as pd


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
        self.estimate = estimand.at(fitted.whole.problem.estimate)
        (slopes,) = estimand.slopes(fitted.whole.problem.estimate)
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
