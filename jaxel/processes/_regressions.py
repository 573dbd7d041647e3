"""Regressions that are made of other processes, and the regressors that are not random."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxel import models
from jaxel._base.checks import dimension, whole
from jaxel._numerics import autoregress, is_traced, matmul

from ._linear import AR
from ._process import Process
from ._shocks import burn_in
from ._start import stationary_start
from ._traced import Traced, module_for, shown

_TRACED_BURN_IN = 1024  # periods that are drawn for traced lags; enough for a root of 0.993


class Trend(Process):
    """The regressor t/n.

    Examples
    --------
    >>> from jaxel import processes
    >>> processes.Trend().sample(4).ravel().tolist()
    [0.25, 0.5, 0.75, 1.0]
    """

    k = 1

    def draw(self, key: Array, n: int) -> Array:
        return jnp.arange(1, n + 1, dtype=float) / n

    def expectation(self, n: int) -> Any:
        return np.array([(n + 1) / (2 * n)])


class Event(Process):
    """A regressor that is 1 in the periods ``[start:stop]`` and 0 in the others.

    Negative positions count from the end, so ``Event(-30)`` is a late break.

    Examples
    --------
    >>> from jaxel import processes
    >>> processes.Event(1, 3).sample(5).ravel().tolist()
    [0.0, 1.0, 1.0, 0.0, 0.0]
    """

    k = 1

    def __init__(self, start: int, stop: int | None = None) -> None:
        self._start = whole("start", start, low=-(2**31))
        self._stop = None if stop is None else whole("stop", stop, low=-(2**31))
        self._label = f"Event({start}{'' if stop is None else f', {stop}'})"

    def draw(self, key: Array, n: int) -> Array:
        return jnp.zeros(n).at[self._start : self._stop].set(1)

    def expectation(self, n: int) -> Any:
        if not 0 < (count := len(range(n)[self._start : self._stop])) < n:
            raise ValueError(f"{self} is constant over {n} periods; move it, or use a larger n")
        return np.array([count / n])


class Equation(Process):
    """y_t = β_0 + x_t'β + Σ φ_j y_(t-j) + u_t. The columns are y, the regressors, then the lags.

    `coverage` fits it by a regression with an intercept, unless told otherwise.

    Parameters
    ----------
    errors : Process
        One column; its mean is taken off.
    *regressors : Process
        Independent of the errors and of each other; `Trend` and `Event` are not random.
    coefficients : float or array
        β_0 and β.
    lags : float or sequence
        φ. Before the sample, y follows β_0 and the errors alone. If φ is traced, its largest root
        must be below 0.993, or the sample is NaN.
    scale : callable, optional
        Maps the (n, columns) regressors to n factors for the errors, with JAX operations.

    Examples
    --------
    >>> from jaxel.processes import AR, Equation, Trend
    >>> process = Equation(AR(0.0), Trend(), coefficients=[1, 2], lags=0.5)
    >>> y, trend, earlier = process.sample(20_000).T
    >>> print(f"{(y - 2 * trend - 0.5 * earlier).mean():.1f}")  # β_0, plus the errors' mean
    1.0
    """

    def __init__(
        self,
        errors: Process,
        *regressors: Process,
        coefficients: ArrayLike = 0.0,
        lags: ArrayLike = (),
        scale: Callable[[Array], Array] | None = None,
    ) -> None:
        if not all(isinstance(part, Process) for part in (errors, *regressors)):
            raise TypeError("give the errors and each regressor as a process")
        traced = Traced()
        for part in (errors, *regressors):
            traced.include(part._traced)
        phi = AR(lags).parameters["ar"]
        beta = traced.array("coefficients", coefficients).reshape(-1)
        radius = stationary_start(phi[:, None, None], np.eye(1), traced)[1]
        self._scale = scale
        self._burn_in = len(phi)
        if is_traced(phi):
            self._burn_in += burn_in(radius, traced, most=_TRACED_BURN_IN) + _TRACED_BURN_IN
        elif len(phi):
            self._burn_in += burn_in(radius, traced)
        self._traced = traced.kept()
        self.parameters = (errors, regressors, beta, phi, np.zeros(1))
        if all(part._states_k for part in (errors, *regressors)):
            self.k = self._k_at(1)
        shown = [*map(repr, (errors, *regressors))]
        if len(phi):
            shown.append(f"lags={'traced' if is_traced(phi) else phi.tolist()}")
        if scale:
            shown.append("scaled")
        self._label = f"Equation({', '.join(shown)})"

    def _k_at(self, n: int) -> int:
        """It also completes the parameters, whose sizes depend on the parts."""
        errors, regressors, beta, phi, _ = self.parameters
        errors._try_at(self._burn_in + n)
        for part in regressors:
            part._try_at(n)
        if errors.k != 1 or not all(part.k for part in regressors):
            raise TypeError("the errors must be a process with k = 1, and each regressor a series")
        count = 1 + sum(part.k for part in regressors)
        if beta.size not in (1, count):
            raise ValueError(f"coefficients needs 1 or {count} entries: the intercept, then slopes")
        self.parameters = (errors, regressors, np.zeros(count) + beta, phi, errors.expectation(1))
        return dimension(count + len(phi))

    def _drawn(self, key: Array, n: int) -> Array:
        self._try_at(n)
        return super()._drawn(key, n)

    def draw(self, key: Array, n: int) -> Array:
        errors, regressors, beta, phi, centre = self.parameters
        first, *keys = jax.random.split(key, 1 + len(regressors))
        parts = (part.sample(n, key) for part, key in zip(regressors, keys, strict=True))
        x = jnp.concatenate([jnp.zeros((n, 0)), *parts], axis=1)
        early = self._burn_in
        errors = copy.copy(errors)
        vars(errors)["_past"] = early
        y = errors.sample(early + n, first)[:, 0] - jnp.reshape(centre, ())
        if self._scale:
            y = y.at[early:].multiply(jnp.reshape(self._scale(x), n))
        y = y.at[early:].add(matmul(x, beta[1:])) + beta[0]
        if early:
            y = autoregress(phi, jnp.zeros((len(phi), 1), y.dtype), y[:, None])[:, 0]
        return jnp.column_stack([y[early:], x, *(y[early - j - 1 :][:n] for j in range(len(phi)))])

    def expectation(self, n: int) -> Any:
        self._try_at(n)
        _, regressors, beta, phi, _ = self.parameters
        means = [np.zeros(part.k) + part.expectation(n) for part in regressors]
        xp = module_for(means, beta, phi)
        x = xp.concatenate([np.ones(1), *means])
        is_building_up = beta[1:].any() & bool(len(phi))  # the regressors' effect, at the start
        y = xp.where(is_building_up, np.nan, x @ beta / (1 - phi.sum()))
        return xp.concatenate([y[None], x[1:], xp.full(len(phi), y)])

    def default_model(self) -> models.Model:
        return models.Regression()

    def truth(self, model: models.Model, n: int) -> Any:
        self._try_at(n)
        theta = module_for(self.parameters).concatenate(self.parameters[2:4])
        return theta if model == models.Regression() else super().truth(model, n)


def errors_of(equation: Equation, n: int) -> tuple[Process, int]:
    """The process of its errors, and the periods that a sample of length n draws from that."""
    return equation.parameters[0], vars(equation)["_burn_in"] + n


class Instrumented(Process):
    """y = β_0 + β_1 x + u and x = π (z_1 + ... + z_q)/√q + v. The columns are y, x, then each z.

    The z, u and v are Gaussian AR(1) series of one variance. `coverage` fits it by `models.IV`.

    Parameters
    ----------
    strength : float
        π, the effect of the instruments on x. They are weak if it is small.
    endogeneity : float
        The correlation of u and v.
    rho : float
        The AR(1) coefficient of each series.
    instruments : int
        The number of instruments, q.
    coefficients : float or array
        β_0 and β_1.

    Examples
    --------
    >>> from jaxel import processes
    >>> y, x, z = processes.Instrumented(1.0, 0.8, coefficients=[0, 2]).sample(100_000).T
    >>> print(f"{z @ y / (z @ x):.1f} {x @ y / (x @ x):.1f}")  # least squares is off by 0.8/2
    2.0 2.4
    """

    any_length = True

    def __init__(
        self,
        strength: float = 1.0,
        endogeneity: float = 0.5,
        rho: float = 0.0,
        *,
        instruments: int = 1,
        coefficients: ArrayLike = 0.0,
    ) -> None:
        traced = Traced()
        strength = traced.number("strength", strength)
        endogeneity = traced.number("endogeneity", endogeneity)
        rho = traced.number("rho", rho)
        traced.require(
            (abs(strength) < np.inf) & (abs(endogeneity) <= 1),
            "strength must be finite, and endogeneity a correlation from -1 to 1",
        )
        numbers = module_for(strength, endogeneity).array([strength, endogeneity])
        beta = traced.array("coefficients", coefficients).reshape(-1)
        if beta.size not in (1, 2):
            raise ValueError("coefficients needs 1 or 2 entries: the intercept, then the slope")
        series = AR(rho, whole("instruments", instruments) + 2)
        self.k = series.k
        self._traced = traced.kept()
        self.parameters = series, numbers, np.zeros(2) + beta
        self._label = f"Instrumented({shown(strength)}, {shown(endogeneity)}, {shown(rho)})"

    def draw(self, key: Array, n: int) -> Array:
        series, (strength, endogeneity), (intercept, slope) = self.parameters
        sample = series.sample(n, key)
        error = sample[:, 0]
        instruments = sample[:, 2:]
        noise = endogeneity * error + jnp.sqrt(1 - endogeneity**2) * sample[:, 1]
        x = strength * jnp.sum(instruments, axis=1) / (self.k - 2) ** 0.5 + noise
        return jnp.column_stack([intercept + slope * x + error, x, instruments])

    def expectation(self, n: int) -> np.ndarray:
        return self.parameters[2][0] * np.eye(self.k)[0]

    def default_model(self) -> models.Model:
        return models.IV()

    def truth(self, model: models.Model, n: int) -> np.ndarray | None:
        return self.parameters[2] if model == models.IV() else super().truth(model, n)
