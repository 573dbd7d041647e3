"""Each calibration gives a reference law for a statistic."""

from .bootstraps import Bootstrap, resampled
from .calibrated import BootstrapLaw, KnownLaw, check_one_sided, sign_of
from .errors import fit_errors
from .kinds import (
    Auto,
    Calibration,
    ChiSquare,
    Conservative,
    FixedB,
    Sieve,
    calibration_of,
    check_draws_are_used,
    named_calibrations,
)
from .references import DRAWN, Reference, reference_of, report_failures
from .seasons import SEASONS, fit_seasonal
