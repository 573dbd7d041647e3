"""The dual problem behind every statistic, and the proofs of its status."""

from .dual import Effort, Solution, solve, with_status
from .status import CONVERGED, FAILED, INVALID, OUTSIDE, Status
