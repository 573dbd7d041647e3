"""Series that no stationary ARMA describes: GARCH, unit roots, long memory, and resampled data."""

import copy
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpy.typing import ArrayLike

from jaxel._base.checks import dimension, one_of, whole
from jaxel._compile import UserCode, program
from jaxel._numerics import Resampling, affine_recursion, autoregress
from jaxel.models import Estimate, Model

from ._linear import AR
from ._process import Custom, Process
from ._shocks import DF, NORMAL, Innovations, burn_in, shocks_and_start
from ._traced import Traced, module_for, shown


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
        traced = Traced()
        alpha = traced.number("alpha", alpha)
        beta = traced.number("beta", beta)
        shocks = Innovations.of(innovations, df, traced)
        traced.require(
            (alpha >= 0) & (beta >= 0) & (alpha + beta < 1),
            "a stationary GARCH needs alpha, beta ≥ 0 and alpha + beta < 1",
        )
        omega = 1 - alpha - beta if omega is None else traced.number("omega", omega)
        traced.require(
            (omega > 0) & (omega < np.inf), f"omega must be positive and finite, got {shown(omega)}"
        )
        self.k = dimension(k)
        self._shocks = shocks
        self._burn_in = burn_in(alpha + beta, traced)
        self._traced = traced.kept()
        self.parameters = module_for(omega, alpha, beta).array([omega, alpha, beta])
        self._label = f"GARCH({shown(alpha)}, {shown(beta)}{shocks.suffix})"

    def _simplified(self) -> Process:
        return self._with_run_time_burn_in()

    def draw(self, key: Array, n: int) -> Array:
        omega, alpha, beta = self.parameters
        shocks, start = shocks_and_start(
            self._shocks,
            self._traced,
            key,
            (self._burn_in + n, self.k),
            early=self._burn_in + self._past,
            lags=0,
            start_from=lambda none: jnp.full(self.k, omega / (1 - alpha - beta), none.dtype),
            advance=_next_variance,
            numbers=self.parameters,
        )
        return (jnp.sqrt(_variances(self.parameters, start, shocks)) * shocks)[self._burn_in :]


def _variances(numbers: Array, start: Array, shocks: Array) -> Array:
    omega, alpha, beta = numbers
    return affine_recursion(alpha * shocks**2 + beta, omega, start)


def _next_variance(numbers: Array, start: Array, shocks: Array) -> Array:
    """A variance does not depend on the shock of its own period, so any can be appended."""
    return _variances(numbers, start, jnp.concatenate([shocks, shocks[:1]]))[-1]


class Integrated(Process):
    """x_t = (1 + local/n) x_(t-1) + u_t, from x_0 = 0. It is not stationary.

    Parameters
    ----------
    process : Process or callable, optional
        Gives the u_t, and so the number of columns. By default they are independent normals.
    local : float
        0 is a unit root. A negative value is a stationary alternative that comes closer as n grows,
        and a positive one is explosive.

    Examples
    --------
    >>> import jaxel
    >>> walk = jaxel.processes.Integrated()
    >>> table = jaxel.simulate(lambda x: x[-1, 0] ** 2, walk, n=20, replications=40_000)
    >>> round(table["mean"].item())  # the variance of a sum of 20 shocks
    20
    """

    def __init__(self, process: Any = None, local: float = 0.0) -> None:
        steps = AR(0.0) if process is None else process
        if not isinstance(steps, Process):
            steps = Custom(steps)
        traced = Traced()
        local = traced.number("local", local)
        traced.require(abs(local) < np.inf, f"local must be finite, got {shown(local)}")
        self._traced = traced.kept()
        self.parameters = steps, module_for(local).array(local)
        if steps._states_k:
            self.k = steps.k
        self._label = f"Integrated({'' if process is None else f'{steps}, '}local={shown(local)})"

    def _simplified(self) -> Process:
        simple = copy.copy(self)
        simple.parameters = self.parameters[0]._simplified(), self.parameters[1]
        return simple

    def draw(self, key: Array, n: int) -> Array:
        steps, local = self.parameters
        shocks = steps.sample(n, key)
        return autoregress((1 + local / n)[None], jnp.zeros_like(shocks[:1]), shocks)

    def expectation(self, n: int) -> Any:
        """If the u_t have a mean, it must be the same in every period."""
        steps, local = self.parameters
        steps._try_at(n)
        return steps.expectation(n) * ((1 + local / n) ** np.arange(n)).cumsum().mean()


class Fractional(Process):
    """k independent series with (1 - L)^d x_t = e_t, for normal shocks with variance 1.

    A sample has exactly the stationary law, by the method of Davies and Harte (1987).

    Parameters
    ----------
    d : float
        From -1/2 up to, but not including, 1/2. Above 0, the series has long memory.
    k : int
        The number of independent columns.

    Examples
    --------
    >>> from jaxel import processes
    >>> x = processes.Fractional(0.2).sample(200_000)[:, 0]
    >>> print(f"{x[1:] @ x[:-1] / (x @ x):.2f}")  # d/(1 - d)
    0.25
    """

    def __init__(self, d: float, k: int = 1) -> None:
        traced = Traced()
        d = traced.number("d", d)
        traced.require(
            (d >= -0.5) & (d < 0.5),
            f"d must be at least -1/2 and below 1/2, got {shown(d)}. Integrated(Fractional(d - 1)) "
            "has any d from 1/2 to below 3/2, and each further Integrated adds 1",
        )
        self._traced = traced.kept()
        self.k = dimension(k)
        self.parameters = module_for(d).array(d)
        self._label = f"Fractional({shown(d)})"

    def draw(self, key: Array, n: int) -> Array:
        d = self.parameters
        lags = jnp.arange(1, n + 1, dtype=d.dtype)
        variance = jnp.exp(gammaln(1 - 2 * d) - 2 * gammaln(1 - d))
        covariances = variance * jnp.cumprod((lags - 1 + d) / (lags - d))
        # Those of a series of 2n periods around a circle, whose spectrum is positive for every d.
        circle = jnp.concatenate([variance[None], covariances, covariances[-2::-1][: n - 1]])
        gains = jnp.sqrt(jnp.maximum(jnp.fft.rfft(circle).real, 0))
        noise = jnp.fft.rfft(Innovations()(key, (2 * n, self.k)), axis=0)
        return jnp.fft.irfft(gains[:, None] * noise, 2 * n, axis=0)[:n]


@program(static=1)
def _estimate(code: UserCode, data: Array, weights: Array) -> Estimate:
    return code(data, weights)


class BlockBootstrap(Process):
    """Resample blocks of your own data.

    In `coverage`, the true parameter is the one that holds under the resampling itself.

    Parameters
    ----------
    data : array of shape (n,) or (n, k)
        The series to resample.
    block_size : int
        The number of periods in a block.
    scheme : {"nonoverlapping", "moving", "circular"}
        Blocks start at multiples of their size; at any period; or at any, wrapping round the end.

    Examples
    --------
    >>> from jaxel import processes
    >>> sample = processes.BlockBootstrap(range(12), block_size=3).sample(6)
    >>> sample[:, 0] % 3
    array([0., 1., 2., 0., 1., 2.])
    """

    any_length = True

    def __init__(self, data: ArrayLike, block_size: int, scheme: str = "nonoverlapping") -> None:
        traced = Traced()
        data = traced.array("data", data).copy()
        self._traced = traced.kept()
        if data.ndim not in (1, 2) or not data.size:
            raise ValueError(f"data must have shape (n,) or (n, k), got {data.shape}")
        scheme = one_of(
            "scheme", str(scheme).replace("-", ""), ["nonoverlapping", "moving", "circular"]
        )
        rows = len(data)
        size = whole("block_size", block_size)
        step = size if scheme == "nonoverlapping" else 1
        starts = rows if scheme == "circular" else (rows - size) // step + 1
        if size > rows or starts < 2:
            raise ValueError(f"blocks of {block_size} are too long to resample {rows} rows")
        self.parameters = data.reshape(rows, -1)
        self._resampling = Resampling(rows, size, step, starts)
        self.k = dimension(self.parameters.shape[1])
        self._label = f"BlockBootstrap({block_size}, {scheme})"

    def draw(self, key: Array, n: int) -> Array:
        return self.parameters[self._resampling.indices(key, n)]

    def expectation(self, n: int) -> Any:
        return self._resampling.weights(n) @ self.parameters

    def truth(self, model: Model, n: int) -> Any:
        if model.separable:
            return self.expectation(n)
        estimate = _estimate(UserCode(model.estimate), self.parameters, self._resampling.weights(n))
        if not estimate.converged:
            raise ValueError("the model's estimate on the resampled data did not converge")
        return estimate.theta
