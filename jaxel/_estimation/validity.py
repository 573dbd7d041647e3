"""Why a model cannot be used, and how a stored result recognises one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxel._base.fingerprint import fingerprint, probe_series
from jaxel._compile import UserCode, check_indexes, program
from jaxel.models import GLM, Model, Moments

from .model_kinds import ModelKind, model_kind_of
from .procedure import FittedModel

_UNIDENTIFIED = (
    "the parameters are not identified: regressors are collinear, or the moments do not depend "
    "smoothly on each parameter"
)
_STEPS = (
    "a moment changes with θ but has no derivative, as an indicator or a sign does; smooth it, or "
    "for the quantile of a series use jaxel.models.Quantile"
)


def checked_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"model must be an object such as jaxel.models.Mean(), got {model!r}")
    if type(model).__hash__ in (None, object.__hash__):
        raise TypeError(f"decorate {type(model).__name__} with @dataclass(frozen=True)")
    return model


def check_model_indexes(model: Model, columns: int) -> None:
    """Refuse a model that reads past the end of its data or of θ."""
    theta = (np.size(model.initial(columns)),)
    if isinstance(model, Moments):
        check_indexes(model.function, z=(columns,) if columns > 1 else (), theta=theta)
    elif not type(model).moments.__module__.startswith("jaxel.models"):
        check_indexes(model.moments, data=(100, columns), theta=theta)


def fault_of(model: Model, fitted_model: FittedModel) -> str:
    """Why a sample gives no estimate; empty if it gives one."""
    if isinstance(model, GLM) and not fitted_model.converged:
        return (
            "no finite estimate exists: some regressors predict part of the response perfectly, as "
            "a dummy does if y is 0 wherever it is 1; drop it, or those rows"
        )
    if not np.isfinite(
        fitted_model.jacobian + fitted_model.residuals.values.sum(1, keepdims=True)
    ).all():
        return "the moments are NaN or infinite at the start; give another start"
    if not fitted_model.converged:
        return (
            f"the search for the estimate stopped at {fitted_model.estimate} without "
            "converging; give another start, or rescale the moments"
        )
    if fitted_model.white is not None and not fitted_model.white.kept.all():
        return (
            "the moments are degenerate: a series is constant, the fit is perfect, a parameter is "
            "not identified, or a column is a combination of others; remove what is redundant"
        )
    if fitted_model.psi is not None and np.isnan(fitted_model.psi).any():
        return "the long-run variance is NaN or not positive semi-definite for this sample"
    return "" if fitted_model.identified else _UNIDENTIFIED


@program(static=1)
def _trial(model: Model, data: Array) -> tuple[Array, Array]:
    """The moments of fixed data, and whether a NaN derivative of θ reaches them."""
    theta = jnp.asarray(model.initial(data.shape[1]), data.dtype).reshape(-1) + 0.37
    moments, push = jax.linearize(lambda theta: model.moments(data, theta), theta)
    return moments.T, jnp.isnan(push(theta * jnp.nan)).any()


def _tried(model: Model, columns: int, n: int) -> tuple[Array, Array]:
    return _trial(model_kind_of(model, columns, n).model, probe_series(columns, n).T)


def check_smooth(model: Model, columns: int) -> None:
    """Refuse a model that no sample could identify."""
    if model_kind_of(model, columns, 100).may_jump and not _tried(model, columns, 100)[1]:
        raise ValueError(f"{_UNIDENTIFIED}. Perhaps {_STEPS}")


def check_derivatives(model_kind: ModelKind, fitted_model: FittedModel) -> None:
    """A search would pass over a moment that moves in steps, and so give a wrong number."""
    if model_kind.may_jump and _has_steps(
        model_kind.model, fitted_model.frame.T, fitted_model.origin
    ):
        raise ValueError(_STEPS)


@program(static=1)
def _has_steps(model: Model, data: Array, theta: Array) -> Array:
    """Whether a parameter moves some moment, but has no derivative in it anywhere that is tried."""
    sizes = jnp.concatenate([jnp.array([0.1, 1, 10], theta.dtype), jnp.max(jnp.abs(data))[None]])

    def along(unit: Array) -> Array:
        def at(size: Array) -> tuple[Array, Array]:
            moments, slopes = jax.jvp(
                lambda x: model.moments(data, x), (theta + size * unit,), (unit,)
            )
            changed = jnp.isfinite(moments) & (moments != model.moments(data, theta))
            return changed.any(axis=0), (slopes != 0).any(axis=0)

        changed, sloped = lax.map(at, jnp.concatenate([0 * sizes[:1], sizes, -sizes]))
        return changed.any(axis=0) & ~sloped.any(axis=0)

    return lax.map(along, jnp.eye(len(theta), dtype=theta.dtype)).any()


def check_function(function: object, parameters: int) -> None:
    """A function of θ must be JAX code that gives one number."""
    if not callable(function):
        raise TypeError(
            f"give a function of θ, such as lambda theta: theta[0] / theta[1]; got {function!r}"
        )
    try:
        result = UserCode(lambda theta: jnp.asarray(function(theta))).shape_for(
            np.zeros(parameters)
        )
    except (jax.errors.JAXTypeError, TypeError) as error:
        raise TypeError(
            "the function gets θ as a JAX vector, in the order of the names. Write it with "
            f"jax.numpy and no Python branches ({str(error).splitlines()[0]})"
        ) from None
    if result.size != 1:
        raise ValueError(f"the function must return one number, got shape {result.shape}")
    check_indexes(function, theta=(parameters,))


def model_identity(model: Model, columns: int) -> object:
    if (model.connected or model.stepwise) and type(model).moments.__module__.startswith(
        "jaxel.models"
    ):
        return repr(model)
    moments = _tried(model, columns, 8 if model.any_length else 100)[0]
    return {"start": np.ravel(model.initial(columns)).tolist(), "fingerprint": fingerprint(moments)}
