"""Reasons to distrust a fit."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxel._bounds import coverage_bound, random_walk
from jaxel._compile import is_frozen
from jaxel._methods import (
    Definition,
    Expanding,
    Method,
    blocks_of,
    count_of,
    equivalent_of,
    has_limit_law,
)
from jaxel._numerics import Numbers, autocorrelation
from jaxel.models import IV
from jaxel.processes import AR

from .sample import FittedSample

_UNIT_ROOT = 11.3  # n(1 - ρ) under a unit root stays below this 90% of the time (Dickey-Fuller)
_DRIFT = 1.0  # the KPSS statistic of a stationary series passes this about 0.2% of the time
_ENOUGH = 10  # periods; and Staiger and Stock's rule for the first-stage F
_ONE_SIDED = 25  # the concentration from which `CLR` begins to trust the estimate
_LARGEST_SIMULATED = 2000
_SWAMPING = 1e10  # times the typical deviation


def caveats(fitted: FittedSample) -> Iterator[str]:
    """The reasons to distrust this fit that can be seen before any test is made."""
    data = fitted.data.values
    fitted_model = fitted.whole.fitted_model
    if _looks_nonstationary(fitted.noise) or _lag_is_near_one(fitted):
        yield (
            f"the series looks non-stationary, or its root is too near 1 for n = {fitted.n} (a "
            "trend, a break or a unit root); no test holds its level then, so consider "
            "differencing it"
        )
    if not fitted.model_kind.is_location and (
        thin := _weak_instruments(fitted) or _few_periods(fitted)
    ):
        yield thin
    k, p = fitted.model_kind.shape(data.shape[1])
    if k > p and fitted_model.weighting is None:
        yield (
            "with more moments than parameters, the one-step estimate depends on the units of the "
            "moments; the default estimator does not"
        )
    sizes = np.abs(data - np.median(data, axis=0))
    if any(0 < _SWAMPING * np.median(column) < column.max() for column in sizes.T):
        yield "an outlier is so large that rounding swamps the other values; correct or remove it"


def _near_one(persistence: Numbers, n: int) -> bool:
    return bool(np.any((persistence > 0.7) & (n * (1 - persistence) < _UNIT_ROOT)))


def _lag_is_near_one(fitted: FittedSample) -> bool:
    """Whether a regressor that shares the last period's error behaves like a random walk."""
    if not fitted.model_kind.has_errors:
        return False
    frame = fitted.whole.fitted_model.frame[:, : fitted.n]
    centred = frame[1:] - frame[1:].mean(axis=1, keepdims=True)
    persistence = autocorrelation(centred)
    news = centred[:, 1:] - persistence[:, None] * centred[:, :-1]
    sizes = np.linalg.norm(news, axis=1) * np.linalg.norm(frame[0, :-1])
    shared = np.abs(news @ frame[0, :-1]) > max(0.5, 4 / fitted.n**0.5) * sizes
    return _near_one(persistence[shared], fitted.n)


class _FirstStage(NamedTuple):
    """How well the instruments explain one regressor."""

    name: str
    strength: float  # the F statistic
    instruments: int  # those that the other regressors leave over

    def __str__(self) -> str:
        return f"{self.name!r} (first-stage F about {self.strength:.1f})"


def _weak_instruments(fitted: FittedSample) -> str:
    weak = [str(stage) for stage in _first_stages(fitted) if stage.strength < _ENOUGH]
    advice = "this method's tests are unreliable then, so use CLR, the default"
    if fitted.whole.procedure.conditions:
        advice = "two-sided tests keep their level, but the estimate and its stderr are unreliable"
    return f"weak instruments for {', '.join(weak)}: {advice}" if weak else ""


def check_strong_instruments(fitted: FittedSample) -> None:
    """A one-sided test takes its sign from the estimate, whose bias grows with the surplus."""
    for stage in _first_stages(fitted):
        surplus = stage.instruments - 1
        needed = _ONE_SIDED * (1 + surplus**2 / 4) / stage.instruments
        if stage.strength < needed:
            raise ValueError(
                f"the instruments for {stage} are too weak for a one-sided test, which needs an F "
                f"of {needed:.0f} here to hold its level; use the two-sided test"
            )


def _first_stages(fitted: FittedSample) -> Iterator[_FirstStage]:
    """Each endogenous regressor's, given the others (Sanderson and Windmeijer, 2016)."""
    model = fitted.data.model
    values = fitted.data.values
    if not isinstance(model, IV):
        return
    x, z = np.hsplit(values[:, 1:], [model.regressors])
    if model.intercept:
        x, z = np.insert(x, 0, 1, axis=1), np.insert(z, 0, 1, axis=1)
    x = x / np.abs(x).max(axis=0)
    basis = np.linalg.qr(z)[0]
    instruments = z.shape[1] - x.shape[1] + 1
    for j, name in enumerate(model.parameter_names(fitted.data.columns)):
        others = np.delete(x, j, axis=1)
        own = x[:, j] - others @ np.linalg.lstsq(basis.T @ others, basis.T @ x[:, j])[0]
        if np.allclose(basis @ (basis.T @ x[:, j]), x[:, j]):  # it is its own instrument
            continue
        explained = basis @ (basis.T @ own)
        noise = explained * (own - explained)
        rho = np.clip(autocorrelation(noise[None])[0], 0, 0.97)
        variance = max(noise @ noise, 1e-300) * (1 + rho) / (1 - rho)
        yield _FirstStage(name, (explained @ explained) ** 2 / variance / instruments, instruments)


def _few_periods(fitted: FittedSample) -> str:
    """Count the periods that carry the derivative through which each parameter is seen."""
    data = fitted.data
    slopes = fitted.whole.sensitivities()[:, : fitted.n]
    periods = slopes.sum(axis=1) ** 2 / np.maximum(np.sum(slopes**2, axis=1), 1e-300)
    thin = ", ".join(
        f"{name!r} (about {max(count, 1):.0f})"
        for name, count in zip(data.model.parameter_names(data.columns), periods, strict=True)
        if count < min(_ENOUGH, fitted.n / 8)
    )
    return thin and (
        f"too few periods lie behind {thin}: a test can hold its level only if the errors of those "
        "periods are like the others, which the data cannot show"
    )


def _looks_nonstationary(moments: np.ndarray) -> bool:
    """Whether some row of the (k, n) moments behaves like a random walk, or drifts."""
    n = moments.shape[1]
    centred = moments - moments.mean(axis=1, keepdims=True)
    if _near_one(autocorrelation(centred), n):
        return True
    time = np.arange(n) - (n - 1) / 2
    # The long-run variance is taken about a line, so that a trend does not excuse itself.
    noise = centred - np.outer(centred @ time / (time @ time), time)
    variance = np.maximum(np.mean(noise**2, axis=1), 1e-300)
    rho = np.clip(autocorrelation(noise), 0, 0.999)
    drift = np.mean(centred.cumsum(axis=1) ** 2, axis=1) / n
    return bool(np.any(drift > _DRIFT * variance * (1 + rho) / (1 - rho)))


def hull_warning(method: Method, n: int, k: int, rho: float, level: float) -> str | None:
    """A warning if the hull misses the truth too often for the level; otherwise none."""
    if not Definition.of(method).is_capped:
        return None
    equivalent = equivalent_of(method, n)
    simple = equivalent.method if equivalent else method
    rho = float(np.clip(round(rho * 20) / 20, -0.95, 0.95))
    bound = (_remembered_bound if is_frozen(simple) else _approximate_bound)(simple, n, k, rho)
    if bound >= level:
        return None
    remedy = "PEBEL" if isinstance(blocks_of(simple), Expanding) else "PBEL"
    return (
        f"with n = {n}, k = {k} and a persistence near {rho:g}, the convex hull caps the coverage "
        f"of {method} at about {bound:.0%}, below the level {level:.4g}; use the penalised "
        f"method {remedy}"
    )


def _approximate_bound(method: Method, n: int, k: int, rho: float) -> float:
    memory = max((1 + rho) / (1 - rho), 1)
    if isinstance(blocks_of(method), Expanding):
        if n > _LARGEST_SIMULATED:  # dependence acts about like a shorter walk
            return 1 - random_walk(int(n / memory**0.5), k)
    elif n > 8 * (k + 2) * (n - count_of(method, n) + memory):
        return 1.0  # so many separate blocks leave the origin outside under once in 10,000
    elif n > _LARGEST_SIMULATED and has_limit_law(method):
        n = _LARGEST_SIMULATED
        rho = 0.0
    return coverage_bound(method, n=n, process=AR(rho, k), replications=2000, progress=False).value


_remembered_bound = functools.lru_cache(maxsize=256)(_approximate_bound)
