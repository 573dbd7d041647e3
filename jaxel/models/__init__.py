"""Moment-condition models, for `jaxel.fit` and `jaxel.coverage`."""

from ._least_squares import IV, Mean, Regression
from ._model import Estimate, Model
from ._moments import Moments

__all__ = ["IV", "Estimate", "Mean", "Model", "Moments", "Regression"]
