"""Moment-condition models, for `jaxel.fit` and `jaxel.coverage`."""

from ._glm import GLM, WeightedGLM  # noqa: F401
from ._least_squares import IV, Mean, Regression
from ._model import Estimate, Model
from ._moments import Moments
from ._quantile import Quantile

__all__ = ["GLM", "IV", "Estimate", "Mean", "Model", "Moments", "Quantile", "Regression"]
