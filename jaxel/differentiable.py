"""Pure JAX functions for tuning a method by gradient.

They are differentiable in the data, in ``c`` and in anything a weight function closes over, and
they work under ``jit`` and ``vmap``. They compute in the dtype of their input.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxel._base.checks import probability, real
from jaxel._core.numerics import Numbers, repeat
from jaxel._statistics.estimation import (
    Profile,
    Restriction,
    Sample,
    Specification,
    checked_model,
    prepare,
    structure_of,
)
from jaxel._statistics.inference import Inversion
from jaxel._statistics.methods import (
    Definition,
    Method,
    Setting,
    check_sample,
    checked_method,
    jax_floats,
    statistic,
)
from jaxel.models import Mean, Model

__all__ = ["coverage", "critical_value", "interval", "power"]


def interval(
    method: Method, data: ArrayLike, critical: ArrayLike, model: Model | None = None
) -> Array:
    """Return the ends of the confidence interval of a single parameter.

    Parameters
    ----------
    method : Method
    data : array of shape (n,) or (n, columns)
    critical : float or array
        The critical value; derivatives flow through it too.
    model : Model, optional
        By default the mean.

    Returns
    -------
    Array
        (low, high) of the piece around the estimate. An end that is infinite or NaN has zero
        derivatives. An end at the edge of the parameter space has NaN ones.

    Examples
    --------
    >>> import jax, jaxel
    >>> series = jaxel.processes.AR(0.5).sample(100)[:, 0]
    >>> def high(shift):
    ...     return jaxel.differentiable.interval(jaxel.BEL(b=0.1), series + shift, 4.3)[1]
    >>> print(f"{jax.jit(jax.grad(high))(0.0):.2f}")
    1.00
    """
    data = jax_floats(data)
    model = Mean() if model is None else checked_model(model)
    data = data.reshape(len(data), -1)
    structure = structure_of(model, data.shape[1], len(data))
    n = structure.periods or len(data)
    k, p = structure.shape(data.shape[1])
    if p != 1:
        raise ValueError(f"interval is for a model with one parameter; this one has {p}")
    check_sample(checked_method(method), n, k)
    if method._conditional:
        raise ValueError(f"the interval of {method} cannot be differentiated; use EWC")
    specification = Specification.of(structure, Definition.of(method))
    critical = jnp.asarray(critical, data.dtype)
    problem = prepare(specification, True, Sample(data))
    setting = Setting.of(method, n)
    tolerance = 1e-10 if data.dtype == jnp.float64 else 1e-5

    def gaps(deltas: Array) -> Array:
        return lax.map(Profile(specification, problem, setting).value, deltas[:, None]) - critical

    def search(*_: Any) -> tuple[Array, Numbers]:
        profile = Profile(specification, problem, setting)
        ends = Inversion(profile, Restriction.of([0], 1), critical, tolerance).piece()
        return jnp.where(jnp.isfinite(ends), ends, 0), ends

    def divide(linear: Any, target: Array) -> Array:
        slope = linear(jnp.ones_like(target))
        return target / jnp.where(slope == 0, 1, slope)

    roots, piece = lax.custom_root(gaps, jnp.zeros(2, data.dtype), search, divide, has_aux=True)
    jumps = jnp.isfinite(piece) & ~(jnp.abs(lax.stop_gradient(gaps(roots))) <= 1e-3 * critical)
    ends = _undefined_slope(
        problem.estimate + roots, jnp.where(jumps, jnp.nan, 1).astype(data.dtype)
    )
    ends = jnp.where(jnp.isfinite(piece), ends, lax.stop_gradient(piece))
    return jnp.where(problem.converged, ends, jnp.nan)


@jax.custom_jvp
def _undefined_slope(value: Array, factor: Array) -> Array:
    """The value itself, with its derivative multiplied by ``factor``."""
    return value


_undefined_slope.defjvps(lambda tangent, _, __, factor: tangent * factor, None)


def _log_statistics(method: Method, moments: ArrayLike) -> Array:
    moments = jax_floats(moments)
    if moments.ndim != 3:
        raise ValueError(f"moments must have shape (samples, n, k), got {moments.shape}")
    values = statistic(method, moments).value
    usable = jnp.isfinite(values) & (values > 0)
    return jnp.where(
        usable, jnp.log(jnp.where(usable, values, 1)), jnp.log(lax.stop_gradient(values))
    )


def _share_below(logs: Array, threshold: Array, smoothing: float) -> Array:
    if real("smoothing", smoothing) <= 0:
        raise ValueError(f"smoothing must be positive, got {smoothing}")
    return jnp.mean(jnp.where(logs == threshold, 1, jax.nn.sigmoid((threshold - logs) / smoothing)))


def coverage(
    method: Method, moments: ArrayLike, critical: ArrayLike, smoothing: float = 0.05
) -> Array:
    """Return the share of samples that are accepted, with the indicator made smooth.

    Parameters
    ----------
    method : Method
    moments : array of shape (samples, n, k)
        At the parameter under test. A sample that fails makes the result NaN.
    critical : float or array
    smoothing : float
        The scale of the logistic step, in log statistic.

    Examples
    --------
    >>> import jax, jaxel
    >>> samples = jax.random.normal(jax.random.key(0), (2000, 50, 1))
    >>> print(f"{jaxel.differentiable.coverage(jaxel.EL(), samples, 2.7):.1f}")
    0.9
    """
    logs = _log_statistics(method, moments)
    return _share_below(logs, jnp.log(jnp.asarray(critical, logs.dtype)), smoothing)


def critical_value(
    method: Method, moments: ArrayLike, level: float = 0.95, smoothing: float = 0.05
) -> Array:
    """Return the value at which the smoothed `coverage` of null samples equals ``level``.

    It is inf, with zero derivatives, if too many samples lie outside the hull.

    Examples
    --------
    >>> import jax, jaxel
    >>> samples = jax.random.normal(jax.random.key(0), (2000, 50, 1))
    >>> print(f"{jaxel.differentiable.critical_value(jaxel.EL(), samples, 0.9):.0f}")
    3
    """
    level = probability(level)
    logs = _log_statistics(method, moments)
    reachable = jnp.mean((logs < jnp.inf).astype(logs.dtype)) > level

    def bisect(excess: Any, _: Array) -> Array:
        def halve(_: Array, ends: Array) -> Array:
            middle = jnp.mean(ends)
            return jnp.where(excess(middle) < 0, ends.at[0].set(middle), ends.at[1].set(middle))

        return jnp.mean(repeat(jnp, 60, halve, jnp.array([-80, 80], logs.dtype)))

    root = lax.custom_root(
        lambda x: _share_below(logs, x, smoothing) - level,
        jnp.zeros((), logs.dtype),
        bisect,
        lambda linear, target: target / jnp.where(reachable, linear(jnp.ones_like(target)), 1),
    )
    value = jnp.where(reachable, jnp.exp(root), jnp.inf)
    return jnp.where(jnp.any(jnp.isnan(logs)), jnp.nan, value)


def power(
    method: Method,
    null: ArrayLike,
    alternative: ArrayLike,
    level: float = 0.95,
    smoothing: float = 0.05,
) -> Array:
    """Return the smoothed power on ``alternative`` moments, at the size that ``null`` moments set.

    Examples
    --------
    >>> import jax, jaxel
    >>> samples = jax.random.normal(jax.random.key(0), (2000, 50, 1))
    >>> print(f"{jaxel.differentiable.power(jaxel.EL(), samples, samples + 0.29):.1f}")
    0.5
    """
    critical = critical_value(method, null, level, smoothing)
    finite = jnp.where(critical == jnp.inf, 1, critical)
    return jnp.where(critical == jnp.inf, 0, 1 - coverage(method, alternative, finite, smoothing))
