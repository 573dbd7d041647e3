"""A JAX Monte Carlo engine for empirical likelihood on time series."""

from . import differentiable, models, plots, processes
from ._checks import JaxelWarning
from ._files.reader import read_table
from ._files.writer import format_table
from ._inference.coverage import coverage
from ._inference.fit import Fit, fit
from ._inference.results import ConfidenceInterval, ConfidenceRegion, HypothesisTest
from ._inference.summary import Summary
from ._kernels.status import Status
from ._methods.base import Method
from ._methods.catalog import BEL, EBEL, EL, PBEL, PEBEL, SelfNormalized
from ._methods.statistic import Statistic, statistic
from ._studies.bounds import Bound, bound_table, coverage_bound
from ._studies.critical import critical_table, critical_value, pvalue
from ._studies.largest import LargestBlock, largest_b
from ._studies.results import CriticalValue, PValue

__version__ = "0.1.0"

__all__ = [
    "BEL",
    "EBEL",
    "EL",
    "PBEL",
    "PEBEL",
    "Bound",
    "ConfidenceInterval",
    "ConfidenceRegion",
    "CriticalValue",
    "Fit",
    "HypothesisTest",
    "JaxelWarning",
    "LargestBlock",
    "Method",
    "PValue",
    "SelfNormalized",
    "Statistic",
    "Status",
    "Summary",
    "bound_table",
    "coverage",
    "coverage_bound",
    "critical_table",
    "critical_value",
    "differentiable",
    "fit",
    "format_table",
    "largest_b",
    "models",
    "plots",
    "processes",
    "pvalue",
    "read_table",
    "statistic",
]
