"""A JAX Monte Carlo engine for empirical likelihood on time series."""

from ._checks import JaxelWarning
from ._kernels.status import Status
from ._methods.base import Method
from ._methods.catalog import BEL, EBEL, EL, PBEL, PEBEL, SelfNormalized
from ._methods.statistic import Statistic, statistic
from ._studies.critical import CriticalValue, PValue, critical_table, critical_value, pvalue
