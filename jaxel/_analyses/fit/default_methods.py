"""What a fit uses unless told otherwise. docs/which-method.md holds the evidence."""

import numpy as np

from jaxel._io.data import Dataset
from jaxel._statistics.calibration import Calibration
from jaxel._statistics.estimation import Structure
from jaxel._statistics.methods import EWC, PBEL, Cosines, Method

_COSINES = 0.7  # more terms than the field's rule, as the bootstrap removes their bias


def default_block_size(n: int, *, mean: bool) -> int:
    """A VAR describes products of series less well than a series, so they get longer blocks."""
    return max(round((1 if mean else 1.5) * n**0.5), 1)


def default_likelihood(structure: Structure, n: int) -> Method:
    mean = structure.is_location or structure.is_stepwise
    return PBEL(block_size=default_block_size(n, mean=mean))


def default_method(
    data: Dataset, structure: Structure, calibration: Calibration, estimator: str
) -> Method:
    """For a regression, blockwise EL has less power: its blocks slight the ends of the sample."""
    n = len(data.values)
    is_regression = structure.has_errors and structure.connected
    if not (calibration.refits and is_regression) or estimator == "likelihood":
        return default_likelihood(structure, n)
    if not np.ptp(data.values[:, 1:], axis=0).any():  # a mean, written as a regression
        return PBEL(block_size=default_block_size(n, mean=True))
    fewest = min(2 * structure.shape(len(data.columns))[1], n - 1)
    is_enough = Cosines(None, _COSINES).count(n) >= fewest
    return EWC(factor=_COSINES) if is_enough else EWC(max(fewest, 1))
