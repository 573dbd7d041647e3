"""Each calibration gives a reference law for a statistic."""

from .errors import fit_errors
from .kinds import (
    Auto,
    Calibration,
    ChiSquare,
    FixedB,
    Sieve,
    calibration_of,
    named_calibrations,
    traced_bootstrap,
)
from .references import (
    Bootstrap,
    Draws,
    Tabulated,
    check_one_sided,
    critical_rank,
    refits,
    refitted,
    resampled,
    resampled_on,
    sign_of,
)
from .seasons import fit_seasonal
