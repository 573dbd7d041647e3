"""Stationary processes to draw samples from."""

from ._bootstrap import BlockBootstrap
from ._garch import GARCH
from ._linear import AR, ARMA, MA, VAR, Regression
from ._process import Custom, Process

__all__ = ["AR", "ARMA", "GARCH", "MA", "VAR", "BlockBootstrap", "Custom", "Process", "Regression"]
