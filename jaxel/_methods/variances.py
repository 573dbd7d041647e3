"""Estimates Ψ of the long-run variance: lag windows, cosines, and a user's own."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxel._base.checks import one_of, real
from jaxel._base.hooks import Extensible
from jaxel._base.results import without_addresses
from jaxel._compile import UserCode, is_frozen
from jaxel._numerics import Series, is_semidefinite, matmul

_COSINES_PADDED = 2560  # beyond this length the transform is an FFT, which needs the real length
_SLACK = 1 + 1e-6  # 0.4 × 1000^(2/3) is 39.999...


def _bartlett(x: Array) -> Array:
    return jnp.maximum(1 - x, 0)


def _parzen(x: Array) -> Array:
    return jnp.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * jnp.maximum(1 - x, 0) ** 3)


def _quadratic_spectral(x: Array) -> Array:
    angle = 1.2 * jnp.pi * x
    near = angle < (0.1 if x.dtype == jnp.float64 else 0.7)  # where the closed form cancels
    far = jnp.where(near, 1, angle)
    square = angle**2
    series = 1 - square / 10 * (1 - square / 28 * (1 - square / 54 * (1 - square / 88)))
    return jnp.where(near, series, 3 * (jnp.sin(far) / far - jnp.cos(far)) / far**2)


KERNELS = {"bartlett": _bartlett, "parzen": _parzen, "quadratic-spectral": _quadratic_spectral}


class LongRunVariance(Extensible):
    """Base class for an estimate of the long-run variance, for `Wald` or as a ``kernel``.

    Subclass it as a frozen dataclass and define ``estimate``. If the estimate is Ψ for moments u,
    it must be A Ψ A' for the moments A u. Any weighted sum of products of the moments has that
    property. The statistic's law is simulated: in the limit if the estimate spans a fixed share of
    the series, and otherwise for n normal observations.

    Examples
    --------
    >>> import dataclasses, jaxel
    >>> @dataclasses.dataclass(frozen=True)
    ... class Batches(jaxel.LongRunVariance):
    ...     count: int
    ...     def estimate(self, moments):
    ...         size = len(moments) // self.count
    ...         means = moments[: size * self.count].reshape(self.count, size, -1).mean(axis=1)
    ...         return size * means.T @ means / (self.count - 1)
    >>> print(f"{jaxel.critical_value(jaxel.Wald(Batches(8))).value ** 0.5:.1f}")  # t(7) is 2.36
    2.4
    """

    _plain = ("estimate",)
    _fast = ("series_share",)

    def estimate(self, moments: Array) -> Array:
        """Map the (n, k) moments at the estimate to a (k, k) matrix, with JAX operations."""
        raise NotImplementedError(f"{type(self).__name__} must define estimate(self, moments)")

    def __call__(self, residuals: Series) -> Array:
        """The estimate for a series that has time as its last axis."""
        return self.estimate(residuals.values.T)

    def at_length(self, n: int | None) -> "LongRunVariance | None":
        """Return the estimate with any rule of thumb in n applied.

        For the limit n is None, and an estimate that has such a rule gives None.
        """
        return self

    def series_share(self) -> float | None:
        """Optional, for speed: the share of the series that it spans, which saves a trial."""
        return None


class SeriesVariance(LongRunVariance):
    """An estimate as a program uses it. It is written for a `Series`, which may be padded."""

    def __call__(self, residuals: Series) -> Array:
        raise NotImplementedError

    def pads(self, n: int) -> bool:
        """Whether a series of this length may be padded."""
        return True

    def estimate(self, moments: Array) -> Array:
        return self(Series(jnp.asarray(moments).T))


@dataclass(frozen=True, repr=False)
class LagWindow(SeriesVariance):
    """The kernel estimate (1/n) Σ Σ Q((t - j)/(n h)) u_t u_j'.

    Parameters
    ----------
    kernel : {"bartlett", "parzen", "quadratic-spectral"} or callable
        Q, as a JAX function of an array of non-negative numbers.
    bandwidth : float
        h, as a fraction of n.

    Examples
    --------
    >>> import jax.numpy as jnp, jaxel
    >>> window = jaxel.LagWindow(lambda x: jnp.maximum(1 - abs(x), 0) ** 2, bandwidth=0.5)
    >>> print(f"{jaxel.statistic(jaxel.Wald(window), [0.0, 2.0, 0.0, 2.0]).value:.1f}")
    6.4
    """

    kernel: str | Callable[[Array], Array] = "bartlett"
    bandwidth: float = 1.0

    def __post_init__(self) -> None:
        if not callable(self.kernel):
            object.__setattr__(self, "kernel", kernel_name(self.kernel))
        object.__setattr__(self, "bandwidth", checked_bandwidth(self.bandwidth))

    def __repr__(self) -> str:
        kernel = getattr(self.kernel, "__name__", None) or repr(self.kernel)
        return f"{type(self).__name__}({kernel}, bandwidth={self.bandwidth!r})"

    def __call__(self, residuals: Series) -> Array:
        n = residuals.real(residuals.n)
        if self.kernel == "bartlett" and isinstance(self.bandwidth, float) and self.bandwidth == 1:
            # Each window of length n that overlaps the series is a head or a tail of it.
            sums = residuals.sums
            sums = jnp.cumsum(residuals.values, axis=1) if sums is None else sums
            heads = residuals.masked(sums)
            tails = residuals.masked(sums[:, -1:] - sums)
            return (matmul(heads, heads.T) + matmul(tails, tails.T)) / (n * n)
        kernel = self.kernel if callable(self.kernel) else KERNELS[self.kernel]
        return _windowed(residuals, kernel, n * self.bandwidth)

    def series_share(self) -> float:
        return self.bandwidth


def _windowed(residuals: Series, kernel: Callable[[Array], Array], width: Array | float) -> Array:
    """By the FFT, without the n × n matrix."""
    values = residuals.values
    n = residuals.real(residuals.n)
    size = 1 << (2 * values.shape[1] - 1).bit_length()
    lags = jnp.arange(size, dtype=values.dtype)
    lags = jnp.minimum(lags, size - lags)
    window = jnp.where(lags < n, kernel(lags / width), 0).astype(values.dtype)
    spectrum = jnp.fft.rfft(values, size) * jnp.fft.rfft(window)[None]
    product = matmul(jnp.fft.irfft(spectrum, size)[:, : values.shape[1]], values.T) / n
    return (product + product.T) / 2


@dataclass(frozen=True)
class BartlettLags(SeriesVariance):
    """Bartlett's kernel over a number of lags, by default ceil(1.3 √n) - 1."""

    lags: int | None = None

    def width(self, n: Array | float) -> Array | float:
        return -(-1.3 * n**0.5 / _SLACK // 1) if self.lags is None else self.lags + 1

    def __call__(self, residuals: Series) -> Array:
        return _windowed(residuals, _bartlett, self.width(residuals.real(residuals.n)))

    def at_length(self, n: int | None) -> LagWindow | None:
        if n is None:
            return None
        if (width := float(self.width(n))) > n:
            raise ValueError(f"lags={width - 1:.0f} needs fewer lags than the {n} observations")
        return LagWindow("bartlett", width / n)


@dataclass(frozen=True)
class Cosines(SeriesVariance):
    """The mean outer product of the first type II cosine transforms."""

    terms: int | None
    factor: float = 0.4

    def count(self, n: Array | float) -> Array | float:
        return self.terms or self.factor * n ** (2 / 3) * _SLACK // 1

    def __call__(self, residuals: Series) -> Array:
        values = residuals.values
        n = residuals.real(residuals.n)
        size = values.shape[1]
        orders = jnp.arange(1, min(int(self.count(size)), size - 1) + 1, dtype=values.dtype)
        if residuals.length is None and size > _COSINES_PADDED:
            sums = jax.scipy.fft.dct(values)[:, 1 : len(orders) + 1] / 2
        else:
            angles = jnp.outer(jnp.arange(size, dtype=values.dtype) + 0.5, orders * (jnp.pi / n))
            sums = matmul(values, jnp.where(orders[None] <= self.count(n), jnp.cos(angles), 0))
        return matmul(sums, sums.T) * (2 / (n * self.count(n)))

    def pads(self, n: int) -> bool:
        return n <= _COSINES_PADDED

    def at_length(self, n: int | None) -> "Cosines | None":
        if n is None:
            return Cosines(self.terms) if self.terms else None
        if not 0 < (terms := int(self.count(n))) < n:
            raise ValueError(
                f"EWC takes {terms} cosines from {n} observations; give terms from 1 to {n - 1}"
            )
        return Cosines(terms)

    def series_share(self) -> float:
        return min(24 / (self.terms or 1), 1)  # which gives a grid two points for each term


@dataclass(frozen=True)
class _TracedVariance(SeriesVariance):
    """A user's estimate, as a program sees it. One that is no variance is NaN, and so a failure."""

    code: UserCode

    def __call__(self, residuals: Series) -> Array:
        psi = self.code(residuals.values.T)
        return jnp.where(is_semidefinite(psi), psi, jnp.nan)

    def pads(self, n: int) -> bool:
        return False


def checked_estimate(variance: LongRunVariance, moments: Array) -> Array:
    k = moments.shape[1]
    psi = jnp.asarray(variance.estimate(moments), moments.dtype)
    if psi.shape != (k, k) and psi.size * k != 1:
        raise ValueError(
            f"{type(variance).__name__}.estimate must return a (k, k) array, got shape "
            f"{psi.shape} for moments of shape {moments.shape}"
        )
    return psi.reshape(k, k)


def traced_variance(variance: LongRunVariance) -> SeriesVariance:
    if isinstance(variance, SeriesVariance) and is_frozen(variance):
        return variance
    return _TracedVariance(UserCode(checked_estimate, variance))


def checked_variance(variance: object) -> LongRunVariance:
    if not isinstance(variance, LongRunVariance):
        raise TypeError(f"give a long-run variance, such as jaxel.LagWindow(); got {variance!r}")
    if type(variance).__hash__ in (None, object.__hash__):
        raise TypeError(f"decorate {type(variance).__name__} with @dataclass(frozen=True)")
    return variance


def label_of(variance: LongRunVariance) -> str:
    return without_addresses(repr(variance))


def kernel_name(given: object) -> str:
    name = str(given).lower().replace("_", "-").replace(" ", "-")
    return one_of("kernel", {"qs": "quadratic-spectral"}.get(name, name), KERNELS)


def checked_bandwidth(given: object) -> float | Array:
    if isinstance(given, jax.core.Tracer):
        return given
    if not 0 < (bandwidth := real("bandwidth", given)) <= 1:
        raise ValueError(f"bandwidth is a fraction of n in (0, 1], got {bandwidth:g}")
    return bandwidth
