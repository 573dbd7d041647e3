"""Reasons to distrust a fit."""

import functools
from collections.abc import Iterator

import numpy as np

from .._bounds import coverage_bound, random_walk
from .._methods import Expanding, Form, Method, blocks_of, count_of, has_limit_law, twin_of
from ..processes import AR

_UNIT_ROOT = 11.3  # n(1 - ρ) under a unit root stays below this 90% of the time (Dickey-Fuller)
_DRIFT = 1.0  # the KPSS statistic of a stationary series passes this about 0.2% of the time
_LARGEST_SIMULATED = 2000
_SWAMPING = 1e10  # times the typical deviation


def doubts(data: np.ndarray, moments: np.ndarray, persistence: np.ndarray) -> Iterator[str]:
    if _looks_nonstationary(moments, persistence):
        yield (
            "the series looks non-stationary (a trend, a break or a unit root), and no interval "
            "is valid then; consider differencing it"
        )
    sizes = np.abs(data - np.median(data, axis=0))
    if any(0 < _SWAMPING * np.median(column) < column.max() for column in sizes.T):
        yield "an outlier is so large that rounding swamps the other values; correct or remove it"


def _looks_nonstationary(moments: np.ndarray, persistence: np.ndarray) -> bool:
    """Whether some row of the (k, n) moments behaves like a random walk, or drifts."""
    n = moments.shape[1]
    if np.any((persistence > 0.7) & (n * (1 - persistence) < _UNIT_ROOT)):
        return True
    centred = moments - moments.mean(axis=1, keepdims=True)
    time = np.arange(n) - (n - 1) / 2
    # The long-run variance is taken about a line, so that a trend does not excuse itself.
    noise = centred - np.outer(centred @ time / (time @ time), time)
    variance = np.maximum(np.mean(noise**2, axis=1), 1e-300)
    rho = np.clip(np.mean(noise[:, 1:] * noise[:, :-1], axis=1) / variance, 0, 0.999)
    drift = np.mean(centred.cumsum(axis=1) ** 2, axis=1) / n
    return bool(np.any(drift > _DRIFT * variance * (1 + rho) / (1 - rho)))


def hull_warning(method: Method, n: int, k: int, rho: float, level: float) -> str | None:
    if Form.of(method).normalizer is not None:
        return None
    twin = found.method if (found := twin_of(method, n)) else method
    rho = float(np.clip(round(rho * 20) / 20, -0.95, 0.95))
    bound = _approximate_bound(twin, n, k, rho)
    if bound >= level:
        return None
    remedy = "PEBEL" if isinstance(blocks_of(twin), Expanding) else "PBEL"
    return (
        f"with n = {n}, k = {k} and a persistence near {rho:g}, the convex hull caps the coverage "
        f"of {method} at about {bound:.0%}, below the level {level:.4g}; use the penalised "
        f"method {remedy}"
    )


@functools.lru_cache(maxsize=256)
def _approximate_bound(method: Method, n: int, k: int, rho: float) -> float:
    memory = max((1 + rho) / (1 - rho), 1)
    if isinstance(blocks_of(method), Expanding):
        if n > _LARGEST_SIMULATED:  # dependence acts about like a shorter walk
            return 1 - random_walk(int(n / memory**0.5), k)
    elif n > 8 * (k + 2) * (n - count_of(method, n) + memory):
        return 1.0  # so many separate blocks leave the origin outside under once in 10,000
    elif n > _LARGEST_SIMULATED and has_limit_law(method):
        n, rho = _LARGEST_SIMULATED, 0.0
    return coverage_bound(method, n=n, process=AR(rho, k), replications=2000, progress=False).value
