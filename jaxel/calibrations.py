"""What a statistic is compared with, for `jaxel.fit` and `jaxel.coverage`."""

from jaxel._statistics.calibration import Auto, Calibration, ChiSquare, FixedB, Sieve

__all__ = ["Auto", "Calibration", "ChiSquare", "FixedB", "Sieve"]
