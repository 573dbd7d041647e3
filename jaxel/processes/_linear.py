"""Linear processes."""

import copy
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxel import models
from jaxel._base.checks import dimension, finite_array, real, whole
from jaxel._core.numerics import autoregress, matmul

from ._innovations import DF, NORMAL, Innovations, burn_in
from ._process import Process

_MAX_STATE = 1000


class _Filter(Process):
    """Shocks, mixed, through an autoregression and then a moving average."""

    _shocks: Innovations
    _burn_in: int
    _is_white = False  # whether the recursion is left out, as its coefficients are all zero
    any_length: Any = property(lambda self: self._shocks.any_length)

    @property
    def independent_symmetric(self) -> bool:  # type: ignore[override]
        dependent = self.parameters["ar"].any() or self.parameters["ma"].any()
        return not dependent and self._shocks.name != "skewed" and "mixing" not in self.parameters

    def _simplified(self) -> Process:
        """A grid over the coefficients keeps one program for all its designs."""
        if self.parameters["ar"].any() or {"rho", "ar", "phi", "coefficients"} & {
            *self._coordinates
        }:
            return self
        white = copy.copy(self)
        white._is_white = True
        return white

    def draw(self, key: Array, n: int) -> Array:
        numbers = self.parameters
        order = len(numbers["ar"])
        ma = numbers["ma"]
        noise = self._shocks(key, (order + self._burn_in + len(ma) + n, self.k))
        series = noise[order:]
        if "mixing" in numbers:
            series = matmul(series, numbers["mixing"].T)
        if self._is_white:
            series = series[self._burn_in :]
        elif order:
            root = numbers["start"]  # a root of the state's stationary covariance
            start = matmul(root, noise[:order].reshape(len(root), -1)).reshape(order, self.k)
            series = autoregress(numbers["ar"], start, series)[self._burn_in :]
        return sum(
            (ma[j] * series[len(ma) - 1 - j :][:n] for j in range(len(ma))), series[len(ma) :]
        )


def _in_units(covariance: np.ndarray, units: np.ndarray) -> np.ndarray:
    return covariance / units[:, None] / units


def _root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root, which is unique and exists for a singular matrix too.

    It is a rotation of the root of the correlations, so a variable in small units keeps its digits.
    """
    units = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(_in_units(covariance, np.where(units > 0, units, 1)))
    factor = units[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    left, _, right = np.linalg.svd(factor)
    return factor @ (left @ right).T


def _lyapunov(companion: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    if len(companion) == 1:  # which spares the usual case the import of SciPy
        return shocks / (1 - companion**2)
    from scipy import linalg

    return linalg.solve_discrete_lyapunov(companion, shocks)


def _stationary_start(lags: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a root of the state's covariance, and the largest root of the recursion."""
    k = len(covariance)
    size = whole("order × k", len(lags) * len(covariance), 0, _MAX_STATE)
    if not size:
        return np.zeros((0, 0)), 0.0
    companion = np.vstack([np.hstack(list(lags)), np.eye(size - k, size)])
    radius = float(np.abs(np.linalg.eigvals(companion)).max())
    if radius > 1 - 1e-9:
        raise ValueError(
            f"the coefficients are explosive or have a unit root (largest root {radius:.4g}); "
            "a stationary process needs every root below 1"
        )
    # The equation is solved in each variable's own unit: its size after a few periods.
    shocks = np.pad(covariance, (0, size - k))
    early = shocks
    power = companion
    for _ in range((size - 1).bit_length() * (k > 1)):
        early = early + power @ early @ power.T
        power = power @ power
    units = np.tile(np.sqrt(np.diag(early)[:k]), len(lags))
    scaled = companion * units / units[:, None]
    state = _lyapunov(scaled, _in_units(shocks, units))
    return _root(state * units[:, None] * units), radius


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    values = np.atleast_1d(finite_array(name, values))
    if values.ndim > 1:
        raise ValueError(f"{name} must be one number a lag; for matrices use VAR")
    whole("the order", len(values), 0, _MAX_STATE)
    return values


def _listed(values: np.ndarray) -> str:
    text = ", ".join(f"{value:g}" for value in values)
    return text if len(values) == 1 else f"[{text}]"


class ARMA(_Filter):
    """k independent series x_t = Σ φ_j x_(t-j) + e_t + Σ θ_j e_(t-j), started stationary.

    Parameters
    ----------
    ar, ma : float or sequence
        φ and θ. Explosive coefficients are refused.
    k : int
    innovations : {"normal", "t", "skewed"}, optional
        All have variance 1; "skewed" is a centred exponential. By default they are normal, or t if
        you give ``df``.
    df : float, optional
        The degrees of freedom of "t"; by default 5.

    Examples
    --------
    >>> from jaxel import processes
    >>> x = processes.ARMA(0.5, 0.4).sample(100_000)
    >>> print(f"{x.var():.1f}")  # (1 + 2φθ + θ²)/(1 - φ²)
    2.1
    """

    def __init__(
        self,
        ar: ArrayLike,
        ma: ArrayLike,
        k: int = 1,
        *,
        innovations: str = NORMAL,
        df: float = DF,
    ) -> None:
        ar = _numbers("ar", ar)
        ma = _numbers("ma", ma)
        shocks = Innovations.of(innovations, df)
        self.k = dimension(k)
        start, radius = _stationary_start(ar[:, None, None], np.eye(1))
        self._shocks = shocks
        self._burn_in = burn_in(radius) if len(ar) and shocks.name != "normal" else 0
        self.parameters = {"ar": ar, "ma": ma, "start": start}
        shown = ", ".join(_listed(values) for values in (ar, ma) if len(values))
        self._label = f"{type(self).__name__}({shown}{shocks.suffix})"

    def truth(self, model: models.Model, n: int) -> Any:
        from scipy import linalg, special

        gaussian = self._shocks.name == "normal" and type(self).draw is ARMA.draw
        if not (gaussian and type(model) is models.Quantile):
            return super().truth(model, n)
        ar = self.parameters["ar"]
        taps = np.r_[1, self.parameters["ma"]]
        root = _stationary_start(np.pad(ar, (0, len(taps)))[:, None, None], np.eye(1))[0]
        return special.ndtri(model.q) * linalg.norm(taps @ root[: len(taps)])


class AR(ARMA):
    """k independent autoregressions; the other parameters are those of `ARMA`.

    Examples
    --------
    >>> from jaxel import processes
    >>> x = processes.AR(0.7).sample(100_000)[:, 0]
    >>> print(f"{x[1:] @ x[:-1] / (x @ x):.1f}")  # the first autocorrelation
    0.7
    """

    def __init__(
        self, rho: ArrayLike, k: int = 1, *, innovations: str = NORMAL, df: float = DF
    ) -> None:
        super().__init__(rho, [], k, innovations=innovations, df=df)


class MA(ARMA):
    """k independent moving averages; the other parameters are those of `ARMA`.

    Examples
    --------
    >>> from jaxel import processes
    >>> x = processes.MA(1.0).sample(100_000)[:, 0]
    >>> print(f"{x[1:] @ x[:-1] / (x @ x):.1f}")  # θ/(1 + θ²)
    0.5
    """

    def __init__(
        self, theta: ArrayLike, k: int = 1, *, innovations: str = NORMAL, df: float = DF
    ) -> None:
        super().__init__([], theta, k, innovations=innovations, df=df)


class Seasonal(ARMA):
    """k independent series x_t = Φ x_(t-period) + e_t; the other parameters are those of `ARMA`.

    Examples
    --------
    >>> from jaxel import processes
    >>> x = processes.Seasonal(0.6, 12).sample(20_000)[:, 0]
    >>> print(f"{x[12:] @ x[:-12] / (x @ x):.1f}")
    0.6
    """

    def __init__(
        self, phi: float, period: int, k: int = 1, *, innovations: str = NORMAL, df: float = DF
    ) -> None:
        lags = [0.0] * (whole("period", period, high=_MAX_STATE) - 1) + [real("phi", phi)]
        super().__init__(lags, [], k, innovations=innovations, df=df)
        self._label = f"Seasonal({phi:g}, {period}{self._shocks.suffix})"


class LogNormal(ARMA):
    """exp(x_t), for k independent Gaussian AR(1) series with variance 1.

    Examples
    --------
    >>> from jaxel import processes
    >>> print(f"{processes.LogNormal(0.6).sample(100_000).mean():.1f}")  # √e
    1.6
    """

    any_length = True
    independent_symmetric = False

    def __init__(self, rho: float, k: int = 1) -> None:
        super().__init__(real("rho", rho), [], k)

    def draw(self, key: Array, n: int) -> Array:
        return jnp.exp(super().draw(key, n) * jnp.sqrt(1 - self.parameters["ar"][0] ** 2))

    def expectation(self, n: int) -> Any:
        return np.full(self.k, np.exp(0.5))


class VAR(_Filter):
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
    >>> x, leader = processes.VAR([[0.0, 0.8], [0.0, 0.0]]).sample(100_000).T
    >>> print(f"{x[1:] @ leader[:-1] / (leader @ leader):.1f}")
    0.8
    """

    def __init__(
        self,
        coefficients: ArrayLike,
        covariance: ArrayLike | None = None,
        *,
        innovations: str = NORMAL,
        df: float = DF,
    ) -> None:
        lags = finite_array("coefficients", coefficients)
        shocks = Innovations.of(innovations, df)
        lags = lags[None] if lags.ndim == 2 else lags
        if lags.ndim != 3 or lags.shape[1] != lags.shape[2] or not lags.size:
            raise ValueError(f"coefficients must have shape (k, k) or (p, k, k), got {lags.shape}")
        k = self.k = dimension(lags.shape[1])
        covariance = np.eye(k) if covariance is None else finite_array("covariance", covariance)
        if (
            covariance.shape != (k, k)
            or not np.allclose(covariance, covariance.T, rtol=1e-9, atol=0)
            or np.diag(covariance).min() <= 0
            or np.linalg.eigvalsh(_in_units(covariance, np.diag(covariance) ** 0.5)).min() <= 0
        ):
            raise ValueError(f"covariance must be a symmetric positive definite {k} × {k} matrix")
        start, radius = _stationary_start(lags, covariance)
        self._shocks = shocks
        self._burn_in = 0 if shocks.name == "normal" else burn_in(radius)
        self.parameters = {
            "ar": lags,
            "ma": np.zeros(0),
            "start": start,
            "mixing": _root(covariance),
        }
        self._label = f"VAR(order {len(lags)}, root {radius:.3g}{shocks.suffix})"


class Regression(_Filter):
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
    >>> y, x = processes.Regression(0.5, coefficients=[0, 2]).sample(100_000).T
    >>> print(f"{x @ y / (x @ x):.1f}")
    2.0
    """

    any_length = _Filter.any_length

    def __init__(
        self,
        rho: float,
        regressors: int = 1,
        coefficients: ArrayLike = 0.0,
        *,
        innovations: str = NORMAL,
        df: float = DF,
    ) -> None:
        series = AR(rho, whole("regressors", regressors) + 1, innovations=innovations, df=df)
        self.k = series.k
        beta = finite_array("coefficients", coefficients).reshape(-1)
        if beta.size not in (1, self.k):
            raise ValueError(
                f"coefficients needs 1 or {self.k} entries: the intercept, then slopes"
            )
        vars(self).update(vars(series))
        self.parameters = {**series.parameters, "beta": np.zeros(self.k) + beta}
        self._label = f"Regression{repr(series).removeprefix('AR')}"

    def draw(self, key: Array, n: int) -> Array:
        sample = super().draw(key, n)
        beta = self.parameters["beta"]
        response = sample[:, 0] + beta[0] + matmul(sample[:, 1:], beta[1:])
        return jnp.concatenate([response[:, None], sample[:, 1:]], axis=1)

    def expectation(self, n: int) -> Any:
        return self.parameters["beta"][0] * np.eye(self.k)[0]

    def default_model(self) -> models.Model:
        return models.Regression()

    def truth(self, model: models.Model, n: int) -> Any:
        return self.parameters["beta"] if model == models.Regression() else super().truth(model, n)
