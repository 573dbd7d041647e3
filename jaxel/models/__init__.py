"""Moment-condition models, for `jaxel.fit` and `jaxel.coverage`."""

from ._base import Model
from ._linear import IV, Mean, Regression
from ._moments import Moments

__all__ = ["IV", "Mean", "Model", "Moments", "Regression"]
