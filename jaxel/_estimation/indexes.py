"""Refuse a model that reads past the end of its data or of θ."""

import numpy as np

from jaxel._compile import check_indexes
from jaxel.models import Model, Moments


def check_model_indexes(model: Model, columns: int) -> None:
    theta = (np.size(model.initial(columns)),)
    if isinstance(model, Moments):
        check_indexes(model.function, z=(columns,) if columns > 1 else (), theta=theta)
    elif not type(model).moments.__module__.startswith("jaxel.models"):
        check_indexes(model.moments, data=(100, columns), theta=theta)
