"""What the methods of a fit return."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxel._base.results import Result, labelled
from jaxel._estimation import Parameters, ParameterValues

from . import pictures
from .sample import FittedSample

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def with_bounds(table: "pd.DataFrame") -> "pd.DataFrame":
    """Record which p-values are only bounds, so that `format_table` says so in any part."""
    flags = {name: f"{name}_is_upper_bound" for name in table}
    table.attrs["upper_bounds"] = {
        name: tuple(table[name][table[flag].eq(True)])
        for name, flag in flags.items()
        if flag in table
    }
    return table


@dataclass(frozen=True, eq=False)
class HypothesisTest(Result):
    """The result of `Fit.test` and `Fit.overidentification_test`.

    Attributes
    ----------
    statistic, pvalue, pvalue_stderr
        Both are NaN if an optimiser failed.
    pvalue_is_upper_bound
        True if the p-value is smaller than the calibration can measure, as when the statistic
        exceeds every bootstrap draw.
    dimension
        The number of restrictions in the law that the statistic is compared with.
    hypothesis : str
        The hypothesis that was tested, as text.

    Examples
    --------
    >>> import jaxel
    >>> test = jaxel.fit(jaxel.processes.AR(0.3).sample(200)).test(5)
    >>> test.pvalue, test.pvalue_is_upper_bound  # beyond all 499 draws
    (0.002, True)
    """

    statistic: float
    pvalue: float
    pvalue_stderr: float
    pvalue_is_upper_bound: bool
    dimension: int
    hypothesis: str

    def to_frame(self) -> "pd.DataFrame":
        """Return the fields as a DataFrame of one row."""
        return with_bounds(super().to_frame())


@dataclass(frozen=True, eq=False)
class ConfidenceInterval(Result):
    """The result of `Fit.confidence_interval`; each field but the level has one entry a parameter.

    Attributes
    ----------
    low, high
        The ends of the set: infinite if it is unbounded, NaN if it is empty or a search failed.
    status
        "bounded", "unbounded", "pieces", "empty" or "failed".
    pieces
        The (low, high) of each piece.
    critical_value, critical_stderr
        The statistic at the ends, and the Monte Carlo error of that value.
    names, notes, level
        The names of the parameters, any warnings about their sets, and the confidence level.

    Examples
    --------
    >>> import jaxel
    >>> interval = jaxel.fit(jaxel.processes.AR(0.3).sample(200)).confidence_interval()
    >>> interval.low.round(1), interval.high.round(1), interval.status
    (array([-0.5]), array([0.5]), ('bounded',))
    """

    low: np.ndarray
    high: np.ndarray
    status: tuple[str, ...]
    pieces: tuple[tuple[tuple[float, float], ...], ...]
    critical_value: np.ndarray
    critical_stderr: np.ndarray
    names: tuple[str, ...]
    notes: tuple[str, ...]
    level: float

    def to_frame(self) -> "pd.DataFrame":
        """Return a DataFrame, indexed by the parameters' names."""
        fields = ("low", "high", "status", "level", "critical_value", "critical_stderr")
        return labelled(
            {name: getattr(self, name) for name in fields} | {"note": self.notes}, self.names
        )


@dataclass(frozen=True, eq=False)
class ConfidenceRegion(Result):
    """The result of `Fit.confidence_region`: the θ whose statistic is at most the critical value.

    Examples
    --------
    >>> import jaxel
    >>> fit = jaxel.fit(jaxel.processes.AR(0.3, k=2).sample(200))
    >>> region = fit.confidence_region(0.95)
    >>> region.contains(fit.estimate), [5, 5] in region
    (True, False)
    """

    level: float
    critical_value: float
    critical_stderr: float
    _fitted: FittedSample = field(repr=False)
    _parameters: Parameters = field(repr=False)

    def _compared(self) -> Any:
        return self.level, self.critical_value, self._fitted.data.content, self._fitted.method

    def contains(self, theta: ParameterValues) -> bool:
        """Whether the region holds a value of the whole parameter."""
        (value,) = self._fitted.statistics(
            self._parameters.every, self._parameters.whole(theta)[None]
        )
        if np.isnan(value):
            raise ArithmeticError(
                f"the solver failed at {theta!r}, so it is not known whether the region holds that "
                "value"
            )
        return bool(value <= self.critical_value)

    __contains__ = contains

    def plot(self, parameters: object = (0, 1), ax: "Axes | None" = None) -> "Figure":
        """Draw the joint region of two parameters, with any others profiled out.

        ``parameters`` holds two names or positions. Returns the Matplotlib figure.
        """
        names = self._parameters.names
        if len(names) < 2 or len(set(pair := self._parameters.indices(parameters))) != 2:
            raise ValueError("a region's plot needs two parameters; for one, use fit.plot()")
        return pictures.region(self._fitted, names, pair, self.level, ax)
