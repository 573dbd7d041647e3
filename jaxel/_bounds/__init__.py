"""The probability that the hull holds the true parameter."""

from .bounding import BOUND_REPLICATIONS, Bound, bound_table, coverage_bound
from .formulas import random_walk
from .largest import LargestBlock, largest_b
