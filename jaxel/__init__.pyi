# The public names. Each is imported when it is first used.

from . import calibrations, differentiable, dual, models, plots, processes
from ._base.checks import JaxelWarning
from ._bounds import Bound, LargestBlock, bound_table, coverage_bound, largest_b
from ._coverage import coverage
from ._engine import numpy_function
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
from ._methods import (
    BEL,
    CLR,
    EBEL,
    EL,
    EWC,
    PBEL,
    PEBEL,
    Blocks,
    LagWindow,
    LongRunVariance,
    Method,
    NeweyWest,
    SelfNormalized,
    Statistic,
    Wald,
    statistic,
)
from ._studies.power_study import power_table
from ._studies.simulation import replicate, simulate
from ._tables import (
    CriticalValue,
    CustomStatistic,
    PValue,
    ResponseSurface,
    critical_table,
    critical_value,
    pvalue,
    response_surface,
)
from .dual._problem import Status

__version__: str

__all__ = [
    "BEL",
    "CLR",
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
    "CustomStatistic",
    "Fit",
    "HypothesisTest",
    "JaxelWarning",
    "LagWindow",
    "LargestBlock",
    "LongRunVariance",
    "Method",
    "NeweyWest",
    "PValue",
    "ResponseSurface",
    "SelfNormalized",
    "Statistic",
    "Status",
    "Summary",
    "Transformed",
    "Wald",
    "bound_table",
    "calibrations",
    "compare",
    "coverage",
    "coverage_bound",
    "critical_table",
    "critical_value",
    "differentiable",
    "dual",
    "fit",
    "format_table",
    "largest_b",
    "models",
    "numpy_function",
    "plots",
    "power_table",
    "processes",
    "pvalue",
    "read_table",
    "replicate",
    "response_surface",
    "rolling",
    "simulate",
    "statistic",
]
