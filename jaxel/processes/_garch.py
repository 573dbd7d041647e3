"""Conditional heteroskedasticity."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._base.checks import dimension, real
from jaxel._core.numerics import affine_recursion

from ._innovations import DF, NORMAL, Innovations, burn_in
from ._process import Process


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
    >>> x = processes.GARCH(alpha=0.2, beta=0.6).sample(100_000)[:, 0]
    >>> print(f"{x.var():.1f}", (x**4).mean() > 3.3)  # heavier tails than a normal's
    1.0 True
    """

    any_length: Any = property(lambda self: self._shocks.any_length)

    def __init__(
        self,
        alpha: float = 0.1,
        beta: float = 0.8,
        k: int = 1,
        *,
        omega: float | None = None,
        innovations: str = NORMAL,
        df: float = DF,
    ) -> None:
        alpha = real("alpha", alpha)
        beta = real("beta", beta)
        shocks = Innovations.of(innovations, df)
        if min(alpha, beta) < 0 or alpha + beta >= 1:
            raise ValueError("a stationary GARCH needs alpha, beta ≥ 0 and alpha + beta < 1")
        omega = 1 - alpha - beta if omega is None else real("omega", omega)
        if not 0 < omega < np.inf:
            raise ValueError(f"omega must be positive and finite, got {omega:g}")
        self.k = dimension(k)
        self._shocks = shocks
        self._burn_in = burn_in(alpha + beta)
        self.parameters = np.array([omega, alpha, beta])
        self._label = f"GARCH({alpha:g}, {beta:g}{shocks.suffix})"

    def draw(self, key: Array, n: int) -> Array:
        omega, alpha, beta = self.parameters
        shocks = self._shocks(key, (self._burn_in + n, self.k))
        start = jnp.full(self.k, omega / (1 - alpha - beta), shocks.dtype)
        variances = affine_recursion(alpha * shocks**2 + beta, omega, start)
        return (jnp.sqrt(variances) * shocks)[self._burn_in :]
