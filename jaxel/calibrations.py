"""What a statistic is compared with, for `jaxel.fit` and `jaxel.coverage`."""

from jaxel._statistics.calibration import Auto, Calibration, ChiSquare, Conservative, FixedB, Sieve

__all__ = ["Auto", "Calibration", "ChiSquare", "Conservative", "FixedB", "Sieve"]
