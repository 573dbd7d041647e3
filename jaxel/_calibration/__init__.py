"""Each calibration gives a reference law for a statistic."""

from .errors import fit_errors
from .kinds import Auto, Calibration, ChiSquare, FixedB, Sieve, calibration_of, named_calibrations
from .references import Bootstrap, Draws, Tabulated, critical_rank, refits, refitted, resampled
from .seasons import fit_seasonal
