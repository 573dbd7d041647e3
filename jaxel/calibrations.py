"""What a statistic is compared with, for `jaxel.fit` and `jaxel.coverage`."""

from jaxel._calibration import (
    Auto,
    Calibration,
    ChiSquare,
    Conservative,
    FixedB,
    ShortMemory,
    Sieve,
)

__all__ = ["Auto", "Calibration", "ChiSquare", "Conservative", "FixedB", "ShortMemory", "Sieve"]
