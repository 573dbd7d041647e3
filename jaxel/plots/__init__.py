"""Plots of the tables that jaxel returns. Each function returns a Matplotlib figure."""

from ._frames import bounds, coverage, rolling, tuning

__all__ = ["bounds", "coverage", "rolling", "tuning"]
