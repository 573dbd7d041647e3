"""Conditional heteroskedasticity."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import dimension, real
from ._base import Process
from ._innovations import Innovations, burn_in


@dataclass(frozen=True)
class _GarchSampler:
    k: int
    innovations: Innovations
    burn_in: int

    def __call__(self, parameters: Any, key: Array, n: int, dtype: Any, precision: str) -> Array:
        omega, alpha, beta = parameters

        def step(variance: Array, shock: Array) -> tuple[Array, Array]:
            return omega + (alpha * shock**2 + beta) * variance, jnp.sqrt(variance) * shock

        shocks = self.innovations(key, (self.burn_in + n, self.k)).astype(dtype)
        start = jnp.full(self.k, omega / (1 - alpha - beta), dtype)
        return lax.scan(step, start, shocks)[1][self.burn_in :]


class GARCH(Process):
    """k independent GARCH(1, 1) series, with σ²_t = ω + α x²_(t-1) + β σ²_(t-1).

    Parameters
    ----------
    alpha, beta : float
        Non-negative, with a sum below 1.
    omega : float, optional
        By default 1 - α - β, which gives variance 1.
    k, innovations, df
        As for `ARMA`.

    Examples
    --------
    >>> from jaxel import processes
    >>> processes.GARCH(alpha=0.1, beta=0.85)
    GARCH(0.1, 0.85)
    """

    def __init__(
        self,
        alpha: float = 0.1,
        beta: float = 0.8,
        k: int = 1,
        *,
        omega: float | None = None,
        innovations: str = "normal",
        df: float = 5.0,
    ) -> None:
        alpha, beta, shocks = real("alpha", alpha), real("beta", beta), Innovations(innovations, df)
        if min(alpha, beta) < 0 or alpha + beta >= 1:
            raise ValueError("a stationary GARCH needs alpha, beta ≥ 0 and alpha + beta < 1")
        omega = 1 - alpha - beta if omega is None else real("omega", omega)
        if not 0 < omega < np.inf:
            raise ValueError(f"omega must be positive and finite, got {omega:g}")
        self.k = dimension(k)
        self._sampler = _GarchSampler(self.k, shocks, burn_in(alpha + beta))
        self._parameters = np.array([omega, alpha, beta])
        self._label = f"GARCH({alpha:g}, {beta:g}{shocks.suffix})"
