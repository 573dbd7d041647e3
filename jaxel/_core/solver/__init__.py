"""The dual problem behind every statistic, and the proofs of its status."""

from .dual import Solution, solve, with_status
from .effort import Effort, attempts, escalated
from .newton import is_unrolled
from .power import EUCLIDEAN, LIKELIHOOD
from .radius import Crossing, crossings
from .status import CONVERGED, FAILED, INVALID, OUTSIDE, Status
from .weights import Weights, mass_of
