"""The tables and figures of Zhang and Shao, recomputed with jaxel's public API alone."""

from ._reproducing import reproduce
from ._temperature import TemperatureStudy, temperature_study

__all__ = ["TemperatureStudy", "reproduce", "temperature_study"]
