"""Evidence of a slow component under noise, which an autoregression of low order would miss."""

import numpy as np

from jaxel._core.numerics import autocorrelation
from jaxel._statistics.calibration import SEASONS

CLEAR = 2.5  # the score of an autoregression passes this about once in 100 samples
MILD = 0.75  # and this once in five
MARGIN = 4  # a slow component can double an interval, and so quadruple a critical value

_WAVES = 8  # the cosine at which the weight has halved
_LENGTH = 200  # a longer series is averaged in blocks, to between this length and twice it
_SHORTEST = 30
_SEASONAL = 3.5  # standard errors


def slow_score(series: np.ndarray) -> float:
    """The largest score of the (k, n) series' rows, less what k tries would add by chance."""
    k, n = series.shape
    if n < _SHORTEST:
        return -np.inf
    size = max(n // _LENGTH, 1)
    rows = (_without_season(row - row.mean())[n % size :] for row in series if np.ptp(row))
    scores = [_score(row.reshape(-1, size).mean(axis=1)) for row in rows]
    return float(max(scores, default=-np.inf) - np.log(k) / 1.5)


def _filtered(row: np.ndarray, coefficient: float, lag: int) -> np.ndarray:
    return np.r_[row[:lag] * (1 - coefficient**2) ** 0.5, row[lag:] - coefficient * row[:-lag]]


def _persistence(row: np.ndarray) -> float:
    return float(np.clip(autocorrelation(row[None])[0], -0.999, 0.999))


def _without_season(row: np.ndarray) -> np.ndarray:
    """A seasonal root also raises the lowest frequencies, and "auto" allows for it."""
    row = row / np.abs(row).max()
    news = _filtered(row, _persistence(row), 1)
    n = len(row)
    correlation, lag = max((news[s:] @ news[:-s] / (news @ news), s) for s in SEASONS if 4 * s <= n)
    return _filtered(row, correlation, lag) if correlation * n**0.5 > _SEASONAL else row


def _score(row: np.ndarray) -> float:
    """Whittle's score test of an AR(1), against more power in the slowest cosines."""
    n = len(row)
    row = row - row.mean()
    rho = _persistence(row)
    news = _filtered(row, rho, 1)
    waves = np.arange(1, n)
    frequencies = np.pi * waves / n
    power = (np.fft.rfft(news, 2 * n)[1:n] * np.exp(-0.5j * frequencies)).real ** 2
    if not power.any():
        return -np.inf

    # What the fitted variance and root have absorbed is no evidence.
    cosines = np.cos(frequencies)
    fitted = np.column_stack([np.ones(n - 1), (cosines - rho) / (1 - 2 * rho * cosines + rho**2)])
    weights = 1 / (1 + (waves / _WAVES) ** 2)
    weights -= fitted @ np.linalg.lstsq(fitted, weights)[0]
    return weights @ power / power.mean() / np.sqrt(2 * weights @ weights)
