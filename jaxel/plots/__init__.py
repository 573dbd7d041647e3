"""Plots of the tables that jaxel returns. Each function returns a Matplotlib figure."""

from ._frames import bounds, coverage, power, rolling, size_power, tuning

__all__ = ["bounds", "coverage", "power", "rolling", "size_power", "tuning"]
