# The public names. Each is imported when it is first used.

from . import calibrations, differentiable, models, plots, processes
from ._bounds import Bound, LargestBlock, bound_table, coverage_bound, largest_b
from ._checks import JaxelWarning
from ._coverage import coverage
from ._files import format_table, read_table
from ._fit import (
    ConfidenceInterval,
    ConfidenceRegion,
    Fit,
    HypothesisTest,
    Summary,
    Transformed,
    compare,
    fit,
    rolling,
)
from ._laws import CriticalValue, PValue, critical_table, critical_value, pvalue
from ._methods import (
    BEL,
    EBEL,
    EL,
    EWC,
    PBEL,
    PEBEL,
    Blocks,
    Method,
    NeweyWest,
    SelfNormalized,
    Statistic,
    statistic,
)
from ._solver import Status

__version__: str

__all__ = [
    "BEL",
    "EBEL",
    "EL",
    "EWC",
    "PBEL",
    "PEBEL",
    "Blocks",
    "Bound",
    "ConfidenceInterval",
    "ConfidenceRegion",
    "CriticalValue",
    "Fit",
    "HypothesisTest",
    "JaxelWarning",
    "LargestBlock",
    "Method",
    "NeweyWest",
    "PValue",
    "SelfNormalized",
    "Statistic",
    "Status",
    "Summary",
    "Transformed",
    "bound_table",
    "calibrations",
    "compare",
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
    "rolling",
    "statistic",
]
