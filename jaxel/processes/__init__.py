"""Stationary processes to draw samples from."""

from ._base import Custom, Process
from ._bootstrap import BlockBootstrap
from ._garch import GARCH
from ._linear import AR, ARMA, MA, VAR, Regression

__all__ = ["AR", "ARMA", "GARCH", "MA", "VAR", "BlockBootstrap", "Custom", "Process", "Regression"]
