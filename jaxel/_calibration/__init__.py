"""Each calibration gives a reference law for a statistic."""

from .kinds import Calibration, ChiSquare, FixedB, Sieve, calibration_of
from .references import Draws, Tabulated, critical_rank, resampled
