"""The law of simulated statistics, made smooth so that shares and quantiles have derivatives."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logit
from numpy.typing import ArrayLike

from jaxel._base.checks import warn
from jaxel._core.numerics import repeat

_HALVINGS = 60
_WIDEST = 80  # logarithm, or log odds, that a root may have
_REACH = 4  # of the window of ranks, in scales; it then has the logistic law's variance


def _root(excess: Callable[[Array], Array], like: Array) -> Array:
    """Where an increasing function crosses 0. Its derivatives are 0 where the function is flat."""

    def bisect(excess: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: Array, ends: Array) -> Array:
            middle = jnp.mean(ends)
            return jnp.where(excess(middle) < 0, ends.at[0].set(middle), ends.at[1].set(middle))

        return jnp.mean(repeat(jnp, _HALVINGS, halve, jnp.array([-_WIDEST, _WIDEST], like.dtype)))

    def divide(linear: Callable[[Array], Array], target: Array) -> Array:
        slope = linear(jnp.ones_like(target))
        return target / jnp.where(slope > jnp.finfo(like.dtype).tiny ** 0.5, slope, jnp.inf)

    return lax.custom_root(excess, jnp.zeros((), like.dtype), bisect, divide)


def _log(values: Array) -> Array:
    """With derivatives of 0, and not NaN, at 0 and at infinity."""
    usable = jnp.isfinite(values) & (values > 0)
    logs = jnp.log(jnp.where(usable, values, 1))
    return jnp.where(usable, logs, jnp.log(lax.stop_gradient(values)))


def _unless_failed(result: Array, *inputs: Array) -> Array:
    """NaN if any input is. It is a product, so that the derivatives are NaN too."""
    has_failed = jnp.stack([jnp.isnan(values).any() for values in inputs]).any()
    return result * jnp.where(has_failed, jnp.nan, 1).astype(result.dtype)


def _warn_if_too_few(values: Array, level: float) -> None:
    needed = math.ceil(round(1 / min(level, 1 - level), 6))
    if len(values) < needed:
        warn(
            f"the quantile at level {level:g} lies beyond all of {len(values)} samples, so this "
            f"critical value is biased; use many times {needed:,} samples"
        )


@dataclass(frozen=True)
class SmoothedInLogs:
    """For a method's statistic, which is positive: acceptance is a logistic step in its log."""

    values: Array
    smoothing: float

    def _share_below(self, threshold: Array) -> Array:
        logs = _log(self.values)
        gaps = jnp.where(logs == threshold, jnp.inf, threshold - logs)
        return jnp.mean(jax.nn.sigmoid(gaps / self.smoothing))

    def accepted(self, critical: ArrayLike) -> Array:
        threshold = _log(jnp.asarray(critical, self.values.dtype))
        if threshold.size != 1 and threshold.squeeze().shape != self.values.shape:
            raise ValueError(
                f"critical must be one number, or one for each sample; got shape {threshold.shape}"
            )
        return _unless_failed(self._share_below(threshold.squeeze()), self.values)

    def critical(self, level: float) -> Array:
        _warn_if_too_few(self.values, level)
        is_reachable = jnp.mean((self.values < jnp.inf).astype(self.values.dtype)) > level
        root = _root(lambda threshold: self._share_below(threshold) - level, self.values)
        return _unless_failed(jnp.where(is_reachable, jnp.exp(root), jnp.inf), self.values)


@dataclass(frozen=True)
class SmoothedInRanks:
    """For a user's statistic, of unknown sign and units: a quantile is a mean of order statistics.

    They lie in a window of log odds, so the bias is as small far out in a tail as in the middle.
    The share that is accepted is the inverse of that quantile.
    """

    values: Array
    smoothing: float
    direction: int  # -1 if the test rejects in the lower tail

    def _ordered(self) -> tuple[Array, Array]:
        """The sorted values, and a copy with the nearest finite value in place of an infinity."""
        ordered = jnp.sort(self.direction * self.values)
        is_finite = jnp.isfinite(ordered)
        first = jnp.argmax(is_finite)
        last = first + jnp.sum(is_finite) - 1
        nearest = ordered[jnp.clip(jnp.arange(len(ordered)), first, last)]
        return ordered, jnp.where(is_finite.any(), nearest, 0)

    def _weights(self, log_odds: Array) -> Array:
        count = len(self.values)
        edges = jnp.asarray(_log_odds_between(count), self.values.dtype)
        place = jnp.clip((edges - log_odds) / (_REACH * self.smoothing), -1, 1)
        return jnp.diff(place * (3 - place**2) / 4, prepend=-0.5, append=0.5)

    def accepted(self, critical: ArrayLike) -> Array:
        threshold = self.direction * jnp.asarray(critical, self.values.dtype)
        if threshold.size != 1:
            raise ValueError(f"critical must be one number, got shape {threshold.shape}")
        threshold = threshold.reshape(())
        ordered, finite = self._ordered()
        gaps = finite - jnp.where(jnp.isfinite(threshold), threshold, 0)
        smooth = jax.nn.sigmoid(_root(lambda odds: jnp.sum(self._weights(odds) * gaps), gaps))
        dtype = self.values.dtype
        lowest = jnp.mean(ordered == -jnp.inf, dtype=dtype)
        highest = jnp.mean(ordered < jnp.inf, dtype=dtype)
        is_atom = jnp.sum(ordered == threshold) > 1
        is_among = (finite[0] < threshold) & (threshold < finite[-1])
        counted = jnp.mean(ordered <= threshold, dtype=dtype)
        share = jnp.where(is_among & ~is_atom, jnp.clip(smooth, lowest, highest), counted)
        return _unless_failed(share, self.values, threshold)

    def critical(self, level: float) -> Array:
        _warn_if_too_few(self.values, level)
        ordered, finite = self._ordered()
        rank = max(int(np.ceil(level * len(ordered))) - 1, 0)
        weights = self._weights(logit(jnp.asarray(level, finite.dtype)))
        smooth = finite[rank] + jnp.sum(weights * (finite - finite[rank]))  # exact within an atom
        value = jnp.where(jnp.isfinite(ordered[rank]), smooth, lax.stop_gradient(ordered[rank]))
        return _unless_failed(self.direction * value, self.values)


def _log_odds_between(count: int) -> np.ndarray:
    """Of the share that lies below each gap between order statistics."""
    below = np.arange(1, count)
    return np.log(below / (count - below))
