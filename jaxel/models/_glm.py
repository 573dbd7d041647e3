"""Generalised linear models with their canonical links."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxel._base.checks import one_of
from jaxel._numerics import loop, matmul, orthonormal_basis, rounding, safe_inverse

from ._least_squares import Regression
from ._model import Estimate, Model

_MAX_STEPS = 300


class _Columns(NamedTuple):
    response: Array
    regressors: Array
    weights: Array | float
    offset: Array | float


class _Scoring(NamedTuple):
    theta: Array
    largest_move: Array  # the most that the last step would move an index; NaN under separation
    steps: Array


@dataclass(frozen=True)
class GLM(Model):
    """A logit or Poisson regression of the first column on the others: E x (y - μ(x'θ)) = 0.

    Only the mean need be right, so y may be a share, or counts with any variance.

    Parameters
    ----------
    family : {"binomial", "poisson"}
        "binomial" gives a logit, and "poisson" a regression for counts.
    intercept : bool
        Whether to add a constant, as the first parameter.

    Examples
    --------
    >>> import jaxel, numpy as np
    >>> x = np.arange(400) % 2
    >>> counts = np.random.default_rng(0).poisson(np.exp(3 + x))
    >>> jaxel.fit((counts, x), jaxel.models.GLM("poisson")).estimate.round(1)
    array([3., 1.])
    """

    family: str
    intercept: bool = True
    any_length = connected = _generalised = True
    _extras: ClassVar[int] = 0  # columns after the regressors

    def __post_init__(self) -> None:
        one_of("family", self.family, ["binomial", "poisson"])

    @property
    def _linear(self) -> Regression:
        return Regression(self.intercept)

    def _mean(self, index: Array) -> Array:
        return jax.nn.sigmoid(index) if self.family == "binomial" else jnp.exp(index)

    def _columns(self, data: Array) -> _Columns:
        return _Columns(data.T[0], self._linear.sides(data)[0], 1.0, 0.0)

    def _mean_and_variance(self, index: Array) -> tuple[Array, Array]:
        return jax.jvp(self._mean, (index,), (jnp.ones_like(index),))

    def moments(self, data: Array, theta: Array) -> Array:
        y, x, weights, offset = self._columns(data)
        return (x * (weights * (y - self._mean(matmul(theta, x) + offset)))[None]).T

    def _working_regression(self, data: Array, theta: Array) -> Array:
        """Pearson's residuals, then regressors with which they have the same moments and slopes."""
        y, x, weights, offset = self._columns(data)
        mean, variance = self._mean_and_variance(matmul(theta, x) + offset)
        residuals = (y - mean) * jnp.sqrt(weights * safe_inverse(variance))
        return jnp.concatenate([residuals[None], x * jnp.sqrt(weights * variance)[None]])

    def initial(self, columns: int) -> ArrayLike:
        return self._linear.initial(columns - self._extras)

    def parameter_names(self, columns: list[str]) -> list[str]:
        return self._linear.parameter_names(columns[: len(columns) - self._extras])

    def shape(self, columns: int) -> tuple[int, int]:
        return self._linear.shape(columns - self._extras)

    def objection(self, data: np.ndarray) -> str:
        low, high = data[:, 0].min(), data[:, 0].max()
        if low < 0 or (self.family == "binomial" and high > 1):
            allowed = "from 0 to 1" if self.family == "binomial" else "of at least 0"
            return f"a {self.family} response needs values {allowed}; it has {low:g} to {high:g}"
        return ""

    def estimate(self, data: Array, shares: Array) -> Estimate:
        """Newton's method. A step cut to log(1 + its largest move) always raises the likelihood."""
        y, x, weights, offset = self._columns(data)
        shares = shares * weights / jnp.sum(shares * weights)
        x, change, _ = orthonormal_basis(x, shares)

        def improve(state: _Scoring) -> _Scoring:
            theta = state.theta
            mean, variance = self._mean_and_variance(matmul(theta, x) + offset)
            rows, basis, kept = orthonormal_basis(x, shares * variance)
            step = matmul(matmul(rows, shares * (y - mean)), basis)
            largest_move = jnp.max(jnp.abs(matmul(step, x)))
            length = jnp.where(largest_move > 0.1, jnp.log1p(largest_move) / largest_move, 1)
            # Under separation the steps never shrink, until the variances round to nothing.
            lost = jnp.any(kept != jnp.any(x != 0, axis=1))
            lost |= jnp.max(basis**2) * matmul(shares, variance) > rounding(x) ** -0.75
            return _Scoring(
                theta + length * step, jnp.where(lost, jnp.nan, largest_move), state.steps + 1
            )

        def running(state: _Scoring) -> Array:
            return (state.largest_move > small) & (state.steps < _MAX_STEPS)

        small = rounding(x) ** 0.5
        start = _Scoring(0 * x[:, 0], jnp.ones_like(y[0]), jnp.int32(0))
        theta, largest_move, _ = loop(jnp, running, improve, start)
        theta = matmul(theta, change)
        return Estimate(theta, data, theta, largest_move <= small, change)


@dataclass(frozen=True)
class WeightedGLM(GLM):
    """The data's last two columns are the weights and the offset."""

    _extras = 2

    def _columns(self, data: Array) -> _Columns:
        return super()._columns(data[:, :-2])._replace(weights=data.T[-2], offset=data.T[-1])
