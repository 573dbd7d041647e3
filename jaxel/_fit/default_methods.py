"""What a fit uses unless told otherwise. docs/which-method.md holds the evidence."""

import numpy as np

from jaxel._calibration import Calibration, Conservative
from jaxel._estimation import ModelKind
from jaxel._methods import CLR, EWC, PBEL, Cosines, Method

from .dataset import Dataset

_COSINES = 0.7  # more terms than the field's rule, as the bootstrap removes their bias
_SLOW_COSINES = 3  # beyond one for each moment: only the slowest waves show a slow component


def default_block_size(n: int, *, mean: bool) -> int:
    """A VAR describes products of series less well than a series, so they get longer blocks."""
    return max(round((1 if mean else 1.5) * n**0.5), 1)


def default_likelihood(model_kind: ModelKind, n: int) -> Method:
    mean = model_kind.is_location or model_kind.is_stepwise
    return PBEL(block_size=default_block_size(n, mean=mean))


def default_method(
    data: Dataset, model_kind: ModelKind, calibration: Calibration, estimator: str
) -> Method:
    """For a regression, blockwise EL has less power: its blocks slight the ends of the sample."""
    n = model_kind.periods or len(data.values)
    k, p = model_kind.shape(len(data.columns))
    is_instrumented = model_kind.has_errors and not model_kind.connected
    kind = CLR if is_instrumented else EWC
    if estimator == "likelihood":
        return default_likelihood(model_kind, n)
    if isinstance(calibration, Conservative):
        return kind(max(min(k + _SLOW_COSINES, n - 1), 1))
    if not (calibration.refits and model_kind.has_regression) or k >= n - 1 > p:
        return default_likelihood(model_kind, n)
    if model_kind.has_errors and not np.ptp(data.values[:, 1:], axis=0).any():
        return PBEL(block_size=default_block_size(n, mean=True))  # a mean, written as a regression
    fewest = min(2 * k, n - 1)
    is_enough = Cosines(None, _COSINES).count(n) >= fewest
    return kind(factor=_COSINES) if is_enough else kind(max(fewest, 1))
