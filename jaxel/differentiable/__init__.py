"""Intervals, coverage, critical values and power as JAX functions, and a search that uses them.

They can be differentiated in the data, and so in the numbers of a process that drew it; in a
method's ``b``, ``c`` and ``bandwidth``; and in anything that a function of yours closes over. They
work under ``jit`` and ``vmap``, and compute in the dtype of their input.
"""

from ._interval import interval
from ._rates import coverage, critical_value, power
from ._search import TuningResult, tune

__all__ = ["TuningResult", "coverage", "critical_value", "interval", "power", "tune"]
