"""What a statistic is compared with, for `jaxel.fit` and `jaxel.coverage`."""

from ._calibration import Calibration, ChiSquare, FixedB, Sieve

__all__ = ["Calibration", "ChiSquare", "FixedB", "Sieve"]
