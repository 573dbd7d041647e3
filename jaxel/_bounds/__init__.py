"""The probability that the hull holds the true parameter."""

from .bounding import Bound, LargestBlock, bound_table, coverage_bound, largest_b
from .formulas import random_walk
