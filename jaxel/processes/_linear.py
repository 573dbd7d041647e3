"""Linear processes."""

import copy
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxel import models
from jaxel._base.checks import dimension, whole
from jaxel._numerics import Numbers, autoregress, is_traced, matmul, rounding

from ._process import Process
from ._shocks import DF, NORMAL, Innovations, burn_in, shocks_and_start
from ._start import MAX_STATE, in_units, stationary_start, symmetric_root
from ._traced import Traced, module_for, shown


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
            return self._with_run_time_burn_in()
        white = copy.copy(self)
        white._is_white = True
        return white

    def draw(self, key: Array, n: int) -> Array:
        numbers = self.parameters
        ar = numbers["ar"]
        ma = numbers["ma"]
        mixing = numbers.get("mixing")
        root = numbers["start"]  # of the state's stationary covariance

        def start_from(noise: Array) -> Array:
            if self._is_white or not len(ar):
                return noise
            return matmul(root, noise.reshape(len(root), -1)).reshape(noise.shape)

        shocks, start = shocks_and_start(
            self._shocks,
            self._traced,
            key,
            (self._burn_in + len(ma) + n, self.k),
            early=self._burn_in + self._past,
            lags=len(ar),
            start_from=start_from,
            advance=_latest_values,
            numbers=(ar, mixing),
        )
        series = _mixed(shocks, mixing)
        if len(ar) and not self._is_white:
            series = autoregress(ar, start, series)
        series = series[self._burn_in :]
        return sum(
            (ma[j] * series[len(ma) - 1 - j :][:n] for j in range(len(ma))), series[len(ma) :]
        )


def _mixed(shocks: Array, mixing: Array | None) -> Array:
    return shocks if mixing is None else matmul(shocks, mixing.T)


def _latest_values(numbers: tuple[Array, Array | None], state: Array, shocks: Array) -> Array:
    ar, mixing = numbers
    series = autoregress(ar, state, _mixed(shocks, mixing))
    return jnp.concatenate([series[::-1], state])[: len(state)]


def _one_a_lag(name: str, values: ArrayLike, traced: Traced) -> Numbers:
    numbers = traced.array(name, values)
    if numbers.ndim > 1:
        raise ValueError(f"{name} must be one number a lag; for matrices use VAR")
    whole("the order", numbers.size, 0, MAX_STATE)
    return numbers.reshape(-1)


def _listed(values: Numbers) -> str:
    text = "traced" if is_traced(values) else ", ".join(map(shown, values))
    return text if len(values) == 1 else f"[{text}]"


def _checked_covariance(covariance: ArrayLike | None, k: int, traced: Traced) -> Numbers:
    if covariance is None:
        return np.eye(k)
    matrix = traced.array("covariance", covariance)
    xp = module_for(matrix)
    message = f"covariance must be a symmetric positive definite {k} × {k} matrix"
    traced.require(matrix.shape == (k, k), message)
    tolerance = max(1e-9, rounding(matrix))
    traced.require(xp.allclose(matrix, matrix.T, rtol=tolerance, atol=0), message)
    traced.require(xp.diag(matrix).min() > 0, message)
    correlations = in_units(matrix, xp.diag(matrix) ** 0.5)
    traced.require(xp.linalg.eigvalsh(correlations).min() > 0, message)
    return (matrix + matrix.T) / 2 if is_traced(matrix) else matrix


class ARMA(_Filter):
    """k independent series x_t = Σ φ_j x_(t-j) + e_t + Σ θ_j e_(t-j), started stationary.

    Parameters
    ----------
    ar, ma : float or sequence
        φ and θ. Explosive coefficients are refused.
    k : int
        The number of independent columns.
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
        traced = Traced()
        ar = _one_a_lag("ar", ar, traced)
        ma = _one_a_lag("ma", ma, traced)
        shocks = Innovations.of(innovations, df, traced)
        self.k = dimension(k)
        start, radius = stationary_start(ar[:, None, None], np.eye(1), traced)
        self._shocks = shocks
        self._burn_in = burn_in(radius, traced) if len(ar) and shocks.name != "normal" else 0
        self._traced = traced.kept()
        self.parameters = {"ar": ar, "ma": ma, "start": start}
        listed = ", ".join(_listed(values) for values in (ar, ma) if len(values))
        self._label = f"{type(self).__name__}({listed}{shocks.suffix})"

    def truth(self, model: models.Model, n: int) -> Any:
        from scipy import special

        gaussian = self._shocks.name == "normal" and type(self).draw is ARMA.draw
        if not (gaussian and type(model) is models.Quantile):
            return super().truth(model, n)
        ar = self.parameters["ar"]
        xp = module_for(self.parameters)
        taps = xp.append(1.0, self.parameters["ma"])
        lags = xp.pad(ar, (0, len(taps)))[:, None, None]
        root = stationary_start(lags, np.eye(1), Traced())[0]
        return special.ndtri(model.q) * xp.linalg.norm(taps @ root[: len(taps)])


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
        phi = Traced().number("phi", phi)
        lags = [0.0] * (whole("period", period, high=MAX_STATE) - 1) + [phi]
        super().__init__(lags, [], k, innovations=innovations, df=df)
        self._label = f"Seasonal({shown(phi)}, {period}{self._shocks.suffix})"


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
        super().__init__(Traced().number("rho", rho), [], k)

    def draw(self, key: Array, n: int) -> Array:
        return jnp.exp(super().draw(key, n) * jnp.sqrt(1 - self.parameters["ar"][0] ** 2))

    def expectation(self, n: int) -> Any:
        return np.full(self.k, np.exp(0.5))


class VAR(_Filter):
    """A vector autoregression x_t = Σ A_j x_(t-j) + e_t, started stationary.

    Parameters
    ----------
    coefficients : array of shape (k, k) or (p, k, k)
        The matrix A_j for each of the p lags. Explosive coefficients are refused.
    covariance : array of shape (k, k), optional
        The covariance of the innovations; the identity by default.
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
        traced = Traced()
        lags = traced.array("coefficients", coefficients)
        shocks = Innovations.of(innovations, df, traced)
        lags = lags[None] if lags.ndim == 2 else lags
        if lags.ndim != 3 or lags.shape[1] != lags.shape[2] or not lags.size:
            raise ValueError(f"coefficients must have shape (k, k) or (p, k, k), got {lags.shape}")
        k = self.k = dimension(lags.shape[1])
        covariance = _checked_covariance(covariance, k, traced)
        start, radius = stationary_start(lags, covariance, traced)
        self._shocks = shocks
        self._burn_in = 0 if shocks.name == "normal" else burn_in(radius, traced)
        self._traced = traced.kept()
        self.parameters = {
            "ar": lags,
            "ma": np.zeros(0),
            "start": start,
            "mixing": symmetric_root(covariance),
        }
        self._label = f"VAR(order {len(lags)}, root {shown(radius, 3)}{shocks.suffix})"


class Regression(_Filter):
    """Zhang and Shao's regression design: columns y, x_1, ..., with AR(1) regressors and errors.

    `coverage` fits it by a regression with an intercept, unless told otherwise.

    Parameters
    ----------
    rho : float
        The AR(1) coefficient of each series.
    regressors : int
        The number of regressors, not counting the intercept.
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
        traced = series._traced or Traced()
        beta = traced.array("coefficients", coefficients).reshape(-1)
        if beta.size not in (1, self.k):
            raise ValueError(
                f"coefficients needs 1 or {self.k} entries: the intercept, then slopes"
            )
        vars(self).update(vars(series))
        self._traced = traced.kept()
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
