"""What a fit uses unless told otherwise. docs/which-method.md holds the evidence."""

import numpy as np

from .._calibration import Calibration
from .._data import Dataset
from .._methods import EWC, PBEL, Method

_COSINES = EWC(factor=0.7)  # more terms than the field's rule, as the bootstrap removes their bias


def default_block_size(n: int, *, mean: bool) -> int:
    """A VAR describes products of series less well than a series, so they get longer blocks."""
    return max(round((1 if mean else 1.5) * n**0.5), 1)


def default_likelihood(data: Dataset) -> Method:
    mean = data.model.separable or data.model.stepwise
    return PBEL(block_size=default_block_size(len(data.values), mean=mean))


def default_method(data: Dataset, calibration: Calibration, estimator: str) -> Method:
    """For a regression, blockwise EL has less power: its blocks slight the ends of the sample."""
    n, model = len(data.values), data.model
    if not (calibration.refits and model.linear and model.connected) or estimator == "likelihood":
        return default_likelihood(data)
    if not np.ptp(data.values[:, 1:], axis=0).any():  # a mean, written as a regression
        return PBEL(block_size=default_block_size(n, mean=True))
    fewest = min(2 * model.shape(len(data.columns))[1], n - 1)
    return _COSINES if _COSINES.normalizer().count(n) >= fewest else EWC(max(fewest, 1))
