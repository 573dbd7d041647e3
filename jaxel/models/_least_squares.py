"""Models whose moments are linear in the parameter."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxel._base.checks import whole
from jaxel._numerics import least_squares_step, matmul, orthonormal_basis, rounding

from ._model import Estimate, Model


@dataclass(frozen=True)
class Mean(Model):
    """The mean of each column.

    Examples
    --------
    >>> import jaxel
    >>> series = [3.0, 1.0, 4.0, 1.0, 5.0, 9.0, 2.0, 6.0, 5.0, 4.0]
    >>> jaxel.fit(series, jaxel.models.Mean(), method=jaxel.EL(), calibration="chi2").estimate
    array([4.])
    """

    any_length = connected = separable = True

    def moments(self, data: Array, theta: Array) -> Array:
        return (data.T - theta[:, None]).T

    def initial(self, columns: int) -> ArrayLike:
        return [0.0] * columns

    def parameter_names(self, columns: list[str]) -> list[str]:
        return columns

    def shape(self, columns: int) -> tuple[int, int]:
        return columns, columns

    def estimate(self, data: Array, shares: Array) -> Estimate:
        theta = matmul(shares, data)
        theta += matmul(shares, data - theta[None])
        return Estimate(theta, data - theta[None], jnp.zeros_like(theta))


class _LeastSquares(Model):
    """Moments z_t (y_t - x_t'θ), with y in the first column."""

    intercept: bool
    any_length = linear = True

    def _layout(self, columns: int) -> tuple[list[int], list[int]]:
        """The columns of the regressors and of the instruments."""
        raise NotImplementedError

    def shape(self, columns: int) -> tuple[int, int]:
        p, k = (len(part) + self.intercept for part in self._layout(columns))
        if p == 0:
            raise ValueError("the model has no regressor; give the data as (y, X)")
        return k, p

    def parameter_names(self, columns: list[str]) -> list[str]:
        names = [columns[i] for i in self._layout(len(columns))[0]]
        return ["Intercept", *names] if self.intercept else names

    def initial(self, columns: int) -> ArrayLike:
        return [0.0] * _LeastSquares.shape(self, columns)[1]

    def sides(self, data: Array) -> Any:
        constant = [jnp.ones_like(data.T[0])] if self.intercept else []
        parts = self._layout(data.shape[1])
        return [jnp.stack(constant + [data.T[i] for i in part]) for part in parts]

    def moments(self, data: Array, theta: Array) -> Array:
        x, z = _LeastSquares.sides(self, data)
        return (z * (data.T[0] - matmul(theta, x))[None]).T

    def estimate(self, data: Array, shares: Array) -> Estimate:
        x, z = _LeastSquares.sides(self, data)
        # With orthonormal instruments, equal weights give two-stage least squares.
        z, weighting, _ = orthonormal_basis(z, shares)
        weighted = z * shares[None]
        theta = jnp.zeros(len(x), data.dtype)
        residuals = data[:, 0]
        for _ in range(2):  # the second pass removes the first one's rounding
            theta -= least_squares_step(matmul(weighted, x.T), matmul(weighted, residuals))[0]
            residuals = data[:, 0] - matmul(theta, x)
        # A perfect fit leaves only rounding, which must not pass for noise.
        perfect = jnp.all(jnp.abs(residuals) <= rounding(z) / 8 * jnp.max(jnp.abs(data[:, 0])))
        data = data.at[:, 0].set(jnp.where(perfect, 0, residuals))
        return Estimate(theta, data, 0 * theta, True, weighting)


@dataclass(frozen=True)
class Regression(_LeastSquares):
    """Least squares of the first column on the others. The data may also be a tuple (y, X).

    Parameters
    ----------
    intercept : bool
        Whether to add a constant, as the first parameter.

    Examples
    --------
    >>> import jaxel
    >>> data = jaxel.processes.Regression(0.2, coefficients=[1, 2]).sample(2000)
    >>> jaxel.fit((data[:, 0], data[:, 1:]), jaxel.models.Regression()).estimate.round()
    array([1., 2.])
    """

    intercept: bool = True
    connected = True

    def _layout(self, columns: int) -> tuple[list[int], list[int]]:
        return list(range(1, columns)), list(range(1, columns))


@dataclass(frozen=True)
class IV(_LeastSquares):
    """Instrumental variables, estimated by two-stage least squares.

    The columns are y, the regressors, then the instruments; or give a tuple (y, X, Z).

    Parameters
    ----------
    regressors : int
        The number of columns in X. A regressor that is exogenous appears in Z too.
    intercept : bool
        Whether to add a constant to both X and Z.

    Examples
    --------
    >>> import jaxel
    >>> z, e = jaxel.processes.AR(0.2, k=2).sample(2000).T
    >>> x = z + e
    >>> jaxel.fit((2 * x + e, x, z), jaxel.models.IV(intercept=False)).estimate.round()
    array([2.])
    """

    regressors: int = 1
    intercept: bool = True

    def __post_init__(self) -> None:
        whole("regressors", self.regressors)

    def objection(self, data: np.ndarray) -> str:
        if (data[:, 1 + self.regressors :] == data[:, :1]).all(axis=0).any():
            return "the response cannot be an instrument; use its lag"
        return ""

    def _layout(self, columns: int) -> tuple[list[int], list[int]]:
        if columns < 1 + 2 * self.regressors:
            raise ValueError(
                f"{self.regressors} regressor(s) need at least as many instruments, but there are "
                f"{max(columns - 1 - self.regressors, 0)}; list exogenous regressors among them too"
            )
        return list(range(1, 1 + self.regressors)), list(range(1 + self.regressors, columns))
