"""A regression whose regressor is correlated with its error."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxel import models
from jaxel._base.checks import whole

from ._linear import AR
from ._process import Process
from ._traced import Traced, module_for, shown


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
