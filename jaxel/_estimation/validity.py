"""Why a model cannot be used, and how a stored result recognises one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine import compiled
from .._fingerprint import fingerprint, probe_series
from ..models import Model
from .problem import Problem

_UNIDENTIFIED = (
    "the parameters are not identified: regressors are collinear, or the moments do not depend "
    "smoothly on each parameter"
)


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"model must be an object such as jaxel.models.Mean(), got {model!r}")
    if type(model).__hash__ in (None, object.__hash__):
        raise TypeError(f"decorate {type(model).__name__} with @dataclass(frozen=True)")
    return model


def fault_of(problem: Problem) -> str:
    """Why a sample gives no estimate; empty if it gives one."""
    if not np.isfinite(problem.jacobian + problem.residuals.values.sum(1, keepdims=True)).all():
        return "the moments are NaN or infinite at the start; give another start"
    if not problem.converged:
        return (
            f"the search for the estimate stopped at {problem.estimate} without converging; give "
            "another start, or rescale the moments"
        )
    if problem.white is not None and not problem.white.kept.all():
        return (
            "the moments are degenerate: a series is constant, the fit is perfect, a parameter is "
            "not identified, or a column is a combination of others; remove what is redundant"
        )
    return "" if problem.identified else _UNIDENTIFIED


@compiled(static=1)
def _trial(model: Model, data: Array) -> tuple[Array, Array]:
    """The moments of fixed data, and whether a NaN derivative of θ reaches them."""
    theta = jnp.asarray(model.initial(data.shape[1]), data.dtype).reshape(-1) + 0.37
    found, push = jax.linearize(lambda theta: model.moments(data, theta), theta)
    return found.T, jnp.isnan(push(theta * jnp.nan)).any()


def check_smooth(model: Model, columns: int) -> None:
    """Refuse a model that no sample could identify."""
    if not (model.connected or _trial(model, probe_series(columns, 100).T)[1]):
        raise ValueError(_UNIDENTIFIED)


def model_identity(model: Model, columns: int) -> Any:
    if model.connected and type(model).moments.__module__.startswith("jaxel.models"):
        return repr(model)
    found = _trial(model, probe_series(columns, 8 if model.any_length else 100).T)[0]
    return {"start": np.ravel(model.initial(columns)).tolist(), "fingerprint": fingerprint(found)}
