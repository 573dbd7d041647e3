"""One sample, explained."""

from .default_methods import default_block_size
from .findings import ConfidenceInterval, ConfidenceRegion, HypothesisTest, with_bounds
from .fitted import Fit
from .fitting import fit
from .several import compare, rolling
from .summary import Summary
from .testing import Transformed
