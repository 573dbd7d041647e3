"""Reasons to distrust a fit."""

import functools

import numpy as np

from .._methods.base import Method
from .._methods.family import Expanding
from .._studies import exact
from .._studies.bounds import coverage_bound
from ..processes import AR

_UNIT_ROOT = 11.3  # n(1 - ρ) under a unit root stays below this 90% of the time (Dickey-Fuller)
_DRIFT = 1.0  # the KPSS statistic of a stationary series passes this about 0.2% of the time
_LARGEST_SIMULATED = 2000


def looks_nonstationary(moments: np.ndarray, persistence: np.ndarray) -> bool:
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
    if method._normalizer is not None:
        return None
    rho = float(np.clip(round(rho * 20) / 20, -0.95, 0.95))
    bound = _approximate_bound(method, n, k, rho)
    if bound >= level:
        return None
    remedy = "PEBEL" if isinstance(method._rule(), Expanding) else "PBEL"
    return (
        f"with n = {n}, k = {k} and a persistence near {rho:g}, the convex hull caps the coverage "
        f"of {method} at about {bound:.0%}, below the level {level:.4g}; use the penalised "
        f"method {remedy}"
    )


@functools.lru_cache(maxsize=256)
def _approximate_bound(method: Method, n: int, k: int, rho: float) -> float:
    memory = max((1 + rho) / (1 - rho), 1)
    if isinstance(method._rule(), Expanding):
        if n > _LARGEST_SIMULATED:  # dependence acts about like a shorter walk
            return 1 - exact.random_walk(int(n / memory**0.5), k)
    elif n > 8 * (k + 2) * (n - method._count(n) + memory):
        return 1.0  # so many separate blocks leave the origin outside under once in 10,000
    elif n > _LARGEST_SIMULATED:
        method, n, rho = method._at(n), _LARGEST_SIMULATED, 0.0
    return coverage_bound(method, n=n, process=AR(rho, k), replications=2000, progress=False).value
