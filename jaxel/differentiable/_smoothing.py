"""The law of simulated statistics, made smooth so that shares and quantiles have derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logit
from numpy.typing import ArrayLike

from jaxel._base.checks import warn
from jaxel._numerics import repeat
from jaxel._tables import is_beyond, level_note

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
    """The logarithm, with derivatives of 0, and not NaN, at 0 and at infinity."""
    usable = jnp.isfinite(values) & (values > 0)
    logs = jnp.log(jnp.where(usable, values, 1))
    return jnp.where(usable, logs, jnp.log(lax.stop_gradient(values)))


def _unless_failed(result: Array, *inputs: Array) -> Array:
    """NaN if any input is. It is a product, so that the derivatives are NaN too."""
    has_failed = jnp.stack([jnp.isnan(values).any() for values in inputs]).any()
    return result * jnp.where(has_failed, jnp.nan, 1).astype(result.dtype)


def _unless_beyond(critical: Array, level: float, count: int) -> Array:
    """NaN, with its derivatives, if the samples cannot show the quantile."""
    if not is_beyond(1 - level, count):
        return critical
    warn(f"the critical value is NaN, as {level_note(1 - level, count)}")
    return critical * jnp.nan


@dataclass(frozen=True)
class SmoothedInLogs:
    """The law of a method's statistic, which is positive. It accepts by a logistic step in logs.

    A traced b mixes the shares of the nearest block sizes, and not each sample's statistics. So a
    sample that leaves the hull between two sizes counts in the slope.
    """

    values: Array  # (block sizes, samples)
    weights: Array  # of the block sizes
    smoothing: float

    def _share(self, accepted: Array) -> Array:
        return jnp.sum(self.weights * jnp.mean(accepted, axis=1, dtype=self.values.dtype))

    def _share_below(self, threshold: Array) -> Array:
        logs = _log(self.values)
        threshold = threshold.reshape(1, -1)
        gaps = jnp.where(logs == threshold, jnp.inf, threshold - logs)
        return self._share(jax.nn.sigmoid(gaps / self.smoothing))

    def accepted(self, critical: ArrayLike) -> Array:
        threshold = _log(jnp.asarray(critical, self.values.dtype))
        if threshold.size != 1 and threshold.squeeze().shape != self.values.shape[1:]:
            raise ValueError(
                f"critical must be one number, or one for each sample; got shape {threshold.shape}"
            )
        return _unless_failed(self._share_below(threshold), self.values)

    def critical(self, level: float) -> Array:
        is_reachable = self._share(self.values < jnp.inf) > level
        root = _root(lambda threshold: self._share_below(threshold) - level, self.values)
        value = jnp.where(is_reachable, jnp.exp(root), jnp.inf)
        value = _unless_beyond(value, level, self.values.shape[1])
        return _unless_failed(value, self.values, self.weights)


@dataclass(frozen=True)
class SmoothedInRanks:
    """The law of a user's statistic, in any units. A quantile is a mean of order statistics.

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
        ordered, finite = self._ordered()
        rank = max(int(np.ceil(level * len(ordered))) - 1, 0)
        weights = self._weights(logit(jnp.asarray(level, finite.dtype)))
        smooth = finite[rank] + jnp.sum(weights * (finite - finite[rank]))  # exact within an atom
        value = jnp.where(jnp.isfinite(ordered[rank]), smooth, lax.stop_gradient(ordered[rank]))
        value = _unless_beyond(value, level, len(ordered))
        return _unless_failed(self.direction * value, self.values)


def _log_odds_between(count: int) -> np.ndarray:
    """The log odds of the share that lies below each gap between order statistics."""
    below = np.arange(1, count)
    return np.log(below / (count - below))
