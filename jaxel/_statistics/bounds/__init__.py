"""The probability that the hull holds the true parameter."""

from .bounding import Bound, bound_table, coverage_bound
from .formulas import random_walk
from .largest import LargestBlock, largest_b
