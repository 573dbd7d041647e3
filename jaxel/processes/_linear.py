"""Linear processes."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import dimension, finite_array, whole
from .._kernels.linalg import matmul
from .._kernels.recursion import autoregress
from ._base import Process
from ._innovations import Innovations, burn_in

_MAX_STATE = 1000


@dataclass(frozen=True)
class _LinearSampler:
    k: int
    innovations: Innovations
    burn_in: int

    def __call__(self, parameters: Any, key: Array, n: int, dtype: Any, precision: str) -> Array:
        ar, ma = parameters["ar"], parameters["ma"]
        order = len(ar)
        noise = self.innovations(key, (order + self.burn_in + len(ma) + n, self.k)).astype(dtype)
        series = noise[order:]
        if "mixing" in parameters:
            series = matmul(series, parameters["mixing"].T)
        if order:
            root = parameters["start"]  # a root of the state's stationary covariance
            start = matmul(root, noise[:order].reshape(len(root), -1)).reshape(order, self.k)
            series = autoregress(ar, start, series)[self.burn_in :]
        return sum(
            (ma[j] * series[len(ma) - 1 - j :][:n] for j in range(len(ma))), series[len(ma) :]
        )


def _root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root, which is unique and exists for a singular matrix too."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _stationary_start(lags: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a root of the state's covariance, and the largest root of the recursion."""
    from scipy import linalg

    k, size = len(covariance), whole("order × k", len(lags) * len(covariance), 0, _MAX_STATE)
    if not size:
        return np.zeros((0, 0)), 0.0
    companion = np.vstack([np.hstack(list(lags)), np.eye(size - k, size)])
    radius = float(np.abs(np.linalg.eigvals(companion)).max())
    if radius > 1 - 1e-9:
        raise ValueError(
            f"the coefficients are explosive or have a unit root (largest root {radius:.4g}); "
            "a stationary process needs every root below 1"
        )
    state = linalg.solve_discrete_lyapunov(companion, np.pad(covariance, (0, size - k)))
    return _root(state), radius


def _numbers(name: str, values: Any) -> np.ndarray:
    values = np.atleast_1d(finite_array(name, values))
    if values.ndim > 1:
        raise ValueError(f"{name} must be one number a lag; for matrices use VAR")
    whole("the order", len(values), 0, _MAX_STATE)
    return values


def _listed(values: np.ndarray) -> str:
    text = ", ".join(f"{value:g}" for value in values)
    return text if len(values) == 1 else f"[{text}]"


class ARMA(Process):
    """k independent series x_t = Σ φ_j x_(t-j) + e_t + Σ θ_j e_(t-j), started stationary.

    Parameters
    ----------
    ar, ma : float or sequence
        φ and θ. Explosive coefficients are refused.
    k : int
    innovations : {"normal", "t", "skewed"}
        All have variance 1; "skewed" is a centred exponential.
    df : float
        The degrees of freedom of "t".

    Examples
    --------
    >>> from jaxel import processes
    >>> processes.ARMA(0.5, [0.3, 0.1], innovations="t")
    ARMA(0.5, [0.3, 0.1], t(5))
    """

    def __init__(
        self, ar: Any, ma: Any, k: int = 1, *, innovations: str = "normal", df: float = 5.0
    ) -> None:
        ar, ma, shocks = _numbers("ar", ar), _numbers("ma", ma), Innovations(innovations, df)
        self.k = dimension(k)
        start, radius = _stationary_start(ar[:, None, None], np.eye(1))
        burn = burn_in(radius) if len(ar) and innovations != "normal" else 0
        self._sampler = _LinearSampler(self.k, shocks, burn)
        self._parameters = {"ar": ar, "ma": ma, "start": start}
        self._independent_symmetric = not (ar.any() or ma.any()) and innovations != "skewed"
        shown = ", ".join(_listed(values) for values in (ar, ma) if len(values))
        self._label = f"{type(self).__name__}({shown}{shocks.suffix})"


class AR(ARMA):
    """k independent autoregressions; the other parameters are those of `ARMA`.

    Examples
    --------
    >>> from jaxel import processes
    >>> processes.AR([0.5, 0.2], k=2)
    AR([0.5, 0.2])
    """

    def __init__(
        self, rho: Any, k: int = 1, *, innovations: str = "normal", df: float = 5.0
    ) -> None:
        super().__init__(rho, [], k, innovations=innovations, df=df)


class MA(ARMA):
    """k independent moving averages; the other parameters are those of `ARMA`.

    Examples
    --------
    >>> from jaxel import processes
    >>> processes.MA(0.95, innovations="skewed")
    MA(0.95, skewed)
    """

    def __init__(
        self, theta: Any, k: int = 1, *, innovations: str = "normal", df: float = 5.0
    ) -> None:
        super().__init__([], theta, k, innovations=innovations, df=df)


class VAR(Process):
    """A vector autoregression x_t = Σ A_j x_(t-j) + e_t, started stationary.

    Parameters
    ----------
    coefficients : array of shape (k, k) or (p, k, k)
    covariance : array of shape (k, k), optional
        Of the innovations; the identity by default.
    innovations, df
        As for `ARMA`.

    Examples
    --------
    >>> from jaxel import processes
    >>> processes.VAR([[0.5, 0.2], [0.0, 0.3]], covariance=[[1, 0.5], [0.5, 1]]).k
    2
    """

    def __init__(
        self,
        coefficients: Any,
        covariance: Any = None,
        *,
        innovations: str = "normal",
        df: float = 5.0,
    ) -> None:
        lags, shocks = finite_array("coefficients", coefficients), Innovations(innovations, df)
        lags = lags[None] if lags.ndim == 2 else lags
        if lags.ndim != 3 or lags.shape[1] != lags.shape[2] or not lags.size:
            raise ValueError(f"coefficients must have shape (k, k) or (p, k, k), got {lags.shape}")
        k = self.k = dimension(lags.shape[1])
        covariance = np.eye(k) if covariance is None else finite_array("covariance", covariance)
        if (
            covariance.shape != (k, k)
            or not np.allclose(covariance, covariance.T, rtol=1e-9, atol=0)
            or np.linalg.eigvalsh(covariance).min() <= 0
        ):
            raise ValueError(f"covariance must be a symmetric positive definite {k} × {k} matrix")
        start, radius = _stationary_start(lags, covariance)
        self._sampler = _LinearSampler(k, shocks, 0 if innovations == "normal" else burn_in(radius))
        self._parameters = {
            "ar": lags,
            "ma": np.zeros(0),
            "start": start,
            "mixing": _root(covariance),
        }
        self._label = f"VAR(order {len(lags)}, root {radius:.3g}{shocks.suffix})"


@dataclass(frozen=True)
class _RegressionSampler:
    series: _LinearSampler

    def __call__(self, parameters: Any, key: Array, n: int, dtype: Any, precision: str) -> Array:
        sample = self.series(parameters, key, n, dtype, precision)
        beta = parameters["beta"]
        response = sample[:, 0] + beta[0] + matmul(sample[:, 1:], beta[1:])
        return jnp.concatenate([response[:, None], sample[:, 1:]], axis=1)


class Regression(Process):
    """Zhang and Shao's regression design: columns y, x_1, ..., with AR(1) regressors and errors.

    `coverage` fits it by a regression with an intercept, unless told otherwise.

    Parameters
    ----------
    rho : float
    regressors : int
        Their number, not counting the intercept.
    coefficients : float or array
        The intercept and the slopes.
    innovations, df
        As for `ARMA`.

    Examples
    --------
    >>> from jaxel import processes
    >>> processes.Regression(0.5, regressors=4).sample(100).shape
    (100, 5)
    """

    def __init__(
        self,
        rho: float,
        regressors: int = 1,
        coefficients: Any = 0.0,
        *,
        innovations: str = "normal",
        df: float = 5.0,
    ) -> None:
        series = AR(rho, whole("regressors", regressors) + 1, innovations=innovations, df=df)
        self.k = series.k
        beta = finite_array("coefficients", coefficients).reshape(-1)
        if beta.size not in (1, self.k):
            raise ValueError(
                f"coefficients needs 1 or {self.k} entries: the intercept, then slopes"
            )
        assert isinstance(series._sampler, _LinearSampler)
        self._sampler = _RegressionSampler(series._sampler)
        self._parameters = {**series._parameters, "beta": np.zeros(self.k) + beta}
        self._label = f"Regression{series._label.removeprefix('AR')}"

    def _mean(self, n: int) -> np.ndarray:
        return self._parameters["beta"][0] * np.eye(self.k)[0]
