"""Processes to draw samples from."""

from ._in_python import check_random as _check_random  # noqa: F401
from ._linear import AR, ARMA, MA, VAR, LogNormal, Regression, Seasonal
from ._process import Custom, Process, grid
from ._process import is_stock_process as _is_stock  # noqa: F401
from ._regressions import Equation, Event, Instrumented, Trend
from ._regressions import errors_of as _errors_of  # noqa: F401
from ._series import GARCH, BlockBootstrap, Fractional, Integrated
from ._traced import Traced as _Traced  # noqa: F401

__all__ = [
    "AR",
    "ARMA",
    "GARCH",
    "MA",
    "VAR",
    "BlockBootstrap",
    "Custom",
    "Equation",
    "Event",
    "Fractional",
    "Instrumented",
    "Integrated",
    "LogNormal",
    "Process",
    "Regression",
    "Seasonal",
    "Trend",
    "grid",
]
