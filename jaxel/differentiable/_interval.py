"""The ends of a confidence interval, as differentiable functions of the data."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxel._estimation import (
    Procedure,
    Profile,
    Restriction,
    Sample,
    checked_model,
    model_kind_of,
    prepare,
)
from jaxel._inference import Inversion
from jaxel._methods import (
    Definition,
    Method,
    MethodNumbers,
    check_sample,
    checked_method,
    jax_floats,
)
from jaxel._numerics import Numbers
from jaxel.models import Mean, Model


def interval(
    method: Method, data: ArrayLike, critical: ArrayLike, model: Model | None = None
) -> Array:
    """Return the ends of the confidence interval of a single parameter.

    Parameters
    ----------
    method : Method
        The statistic, such as ``BEL(b=0.1)``.
    data : array of shape (n,) or (n, columns)
        One row for each period.
    critical : float or array
        The critical value; derivatives flow through it too.
    model : Model, optional
        By default the mean.

    Returns
    -------
    Array
        The low and the high end of the interval that holds the estimate. An end that is infinite or
        NaN has derivatives of zero. An end at the edge of the parameter space has derivatives of
        NaN.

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
    model_kind = model_kind_of(model, data.shape[1], len(data))
    n = model_kind.periods or len(data)
    k, p = model_kind.shape(data.shape[1])
    if p != 1:
        raise ValueError(f"interval is for a model with one parameter; this one has {p}")
    check_sample(checked_method(method), n, k)
    definition = Definition.of(method)
    if definition.conditional:
        raise ValueError(f"the interval of {method} cannot be differentiated; use EWC")
    procedure = Procedure.of(model_kind, definition)
    critical = jnp.asarray(critical, data.dtype)
    fitted_model = prepare(procedure, True, Sample(data))
    setting = MethodNumbers.of(method, n)
    tolerance = 1e-10 if data.dtype == jnp.float64 else 1e-5

    def gaps(deltas: Array) -> Array:
        return lax.map(Profile(procedure, fitted_model, setting).value, deltas[:, None]) - critical

    def search(*_: Any) -> tuple[Array, Numbers]:
        profile = Profile(procedure, fitted_model, setting)
        ends = Inversion(profile, Restriction.of([0], 1), critical, tolerance).piece()
        return jnp.where(jnp.isfinite(ends), ends, 0), ends

    def divide(linear: Any, target: Array) -> Array:
        slope = linear(jnp.ones_like(target))
        return target / jnp.where(slope == 0, 1, slope)

    roots, piece = lax.custom_root(gaps, jnp.zeros(2, data.dtype), search, divide, has_aux=True)
    jumps = jnp.isfinite(piece) & ~(jnp.abs(lax.stop_gradient(gaps(roots))) <= 1e-3 * critical)
    ends = _undefined_slope(
        fitted_model.estimate + roots, jnp.where(jumps, jnp.nan, 1).astype(data.dtype)
    )
    ends = jnp.where(jnp.isfinite(piece), ends, lax.stop_gradient(piece))
    return jnp.where(fitted_model.converged, ends, jnp.nan)


@jax.custom_jvp
def _undefined_slope(value: Array, factor: Array) -> Array:
    """The value itself, with its derivative multiplied by ``factor``."""
    return value


_undefined_slope.defjvps(lambda tangent, _, __, factor: tangent * factor, None)
