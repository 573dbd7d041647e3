"""Each calibration gives a reference law for a statistic."""

from .bootstraps import Bootstrap, Scheme, resampled
from .errors import fit_errors
from .kinds import (
    Auto,
    Calibration,
    ChiSquare,
    Conservative,
    FixedB,
    ShortMemory,
    Sieve,
    calibration_of,
    check_draws_are_used,
    named_calibrations,
)
from .references import (
    DRAWN,
    BootstrapLaw,
    KnownLaw,
    Reference,
    check_one_sided,
    reference_of,
    report_failures,
    sign_of,
)
from .sieve import fit_seasonal
