"""Formulas for the probability that the origin lies outside the hull."""

import functools
import math

import numpy as np

_RANDOMISATIONS = 16
_POINTS = 2**14
_MOST_BLOCKS = 24  # beyond this the probability is below the rounding of 1


def wendel(n: int, k: int) -> float:
    """The probability for n independent, symmetric, continuous points (Wendel, 1962)."""
    from scipy import special

    return float(special.bdtr(k - 1, n - 1, 0.5))


def random_walk(n: int, k: int) -> float:
    """The probability for their partial sums (Kabluchko, Vysotsky and Zaporozhets, 2017)."""
    # The coefficients of Π (t + 2i - 1)/(2i): p_0 times symmetric sums of 1/(2i - 1).
    ratios = 1 / (2 * np.arange(1.0, n + 1) - 1)
    sums = np.ones(n + 1)
    coefficients = []
    for _ in range(k):
        coefficients.append(sums[-1])
        sums = np.concatenate([[0], np.cumsum(ratios * sums[:-1])])
    return min(2 * math.exp(-np.log1p(ratios).sum()) * float(sum(coefficients[::-2])), 1.0)


def long_blocks(b: float) -> float:
    """The probability for BEL's limit with k = 1 and b ≥ 1/2, in closed form."""
    span = (1 - b) / b
    return 0.5 + (math.asin(1 - span) - math.sqrt(span * (2 - span))) / math.pi


@functools.lru_cache(maxsize=1024)
def zhang_shao(b: float) -> tuple[float, float]:
    """Theorem 3.1, for BEL's limit with k = 1: the probability and its standard error.

    The integral is taken by scrambled Sobol points, and the error from independent scramblings.
    """
    from scipy.stats import qmc

    if b < 1 / _MOST_BLOCKS:
        return 0.0, zhang_shao(1 / _MOST_BLOCKS)[0]
    blocks = math.floor(1 / b + 1e-9)
    rest = 1 / b - blocks if 1 / b - blocks > 1e-9 else 0.0
    size = 2 * blocks + 1 if rest else blocks
    points = _POINTS if blocks <= 5 else _POINTS // 4
    means = []
    for seed in range(_RANDOMISATIONS):
        uniform = qmc.Sobol(size, rng=seed).random(points) + 2.0**-31  # off zero, within its cell
        means.append(2 * _integrand(uniform, blocks, rest).mean())
    return float(np.mean(means)), float(np.std(means, ddof=1) / math.sqrt(_RANDOMISATIONS))


def _integrand(uniform: np.ndarray, blocks: int, rest: float) -> np.ndarray:
    from scipy import special

    # The determinant vanishes with any rise of the path, so Rayleigh rises suit it.
    rises = np.sqrt(-2 * np.log(uniform[:, :blocks]))
    weight = np.prod(1 / (math.sqrt(2 * math.pi) * rises), axis=1)
    x = np.cumsum(np.pad(rises, ((0, 0), (1, 0))), axis=1)
    if not rest:
        return weight * _no_crossing(x[:, :-1], x[:, 1:], 1.0)
    # The path at the fraction ``rest`` of each block: Brownian bridges, and a free last piece.
    spread = np.sqrt(np.append(np.full(blocks, rest * (1 - rest)), rest))
    y = x + rest * np.pad(rises, ((0, 0), (0, 1))) + spread * special.ndtri(uniform[:, blocks:])
    ordered = np.all(np.diff(y, axis=1) > 0, axis=1)
    x, y = x[ordered], y[ordered]
    weight[ordered] *= _no_crossing(x, y, rest) * _no_crossing(y[:, :-1], x[:, 1:], 1 - rest)
    return weight * ordered


def _no_crossing(starts: np.ndarray, ends: np.ndarray, time: float) -> np.ndarray:
    """Karlin and McGregor's probability that Brownian bridges never meet."""
    squares = (starts[:, :, None] - ends[:, None, :]) ** 2
    return np.linalg.det(np.exp(((starts - ends)[:, :, None] ** 2 - squares) / (2 * time)))
