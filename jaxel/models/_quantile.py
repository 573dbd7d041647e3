"""A quantile of one series."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr
from numpy.typing import ArrayLike

from jaxel._base.checks import probability
from jaxel._numerics import safe_inverse

from ._model import Estimate, Model

_NEAREST = 3


@dataclass(frozen=True)
class Quantile(Model):
    """The q quantile of a series: the moment is 1 for a value below θ, less q.

    Values that equal θ count as below it by the share that best balances the moment, so ties are
    allowed. The ends of an interval are values of the series. Only ``stderr`` and the Wald
    statistics need the density, which comes from a normal kernel with Silverman's bandwidth,
    widened if need be to reach the three nearest values.

    Parameters
    ----------
    q : float
        The probability below the quantile, so 0.5 is the median.

    Examples
    --------
    >>> import jaxel
    >>> series = jaxel.processes.AR(0.0).sample(200)
    >>> interval = jaxel.fit(series, jaxel.models.Quantile(0.9)).confidence_interval()
    >>> interval.low[0] in series, interval.high[0] in series
    (True, True)
    """

    q: float = 0.5
    stepwise = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "q", probability(self.q, "q"))

    def moments(self, data: Array, theta: Array) -> Array:
        gaps = theta[0] - data[:, 0]
        below, tied = (side.astype(gaps.dtype) for side in (gaps > 0, gaps == 0))
        share = jnp.clip((self.q - jnp.mean(below)) * safe_inverse(jnp.mean(tied)), 0, 1)
        values = lax.stop_gradient(data[:, 0])
        quartiles = jnp.ptp(jnp.quantile(values, jnp.array([0.25, 0.75], values.dtype))) / 1.34
        spread = jnp.minimum(jnp.std(values), jnp.where(quartiles > 0, quartiles, jnp.inf))
        # Far out in a tail, or where most values tie, that rule would reach no value at all.
        to_nearest = jnp.sort(jnp.abs(lax.stop_gradient(gaps)))[min(_NEAREST, len(values)) - 1]
        smooth = ndtr(
            gaps * safe_inverse(jnp.maximum(0.9 * spread * len(values) ** -0.2, to_nearest))
        )
        return (below + share * tied - self.q + (smooth - lax.stop_gradient(smooth)))[:, None]

    def initial(self, columns: int) -> ArrayLike:
        return [0.0]

    def parameter_names(self, columns: list[str]) -> list[str]:
        return [f"{columns[0]}_q{self.q:g}"]

    def shape(self, columns: int) -> tuple[int, int]:
        if columns != 1:
            raise ValueError(f"a quantile is of one series, but the data has {columns} columns")
        return 1, 1

    def estimate(self, data: Array, shares: Array) -> Estimate:
        """The value at which the shares pass q; the midpoint, if they reach it exactly."""
        values, shares = lax.sort((data[:, 0], shares), num_keys=1)
        slack = jnp.array([-0.01, 0.01], shares.dtype) / len(shares)
        ranks = jnp.searchsorted(jnp.cumsum(shares), self.q + slack)
        theta = jnp.mean(values[jnp.minimum(ranks, len(values) - 1)], keepdims=True)
        return Estimate(theta, data - theta[None], 0 * theta)
