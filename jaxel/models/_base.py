"""What inference needs from a model."""

from typing import Any, NamedTuple

from jax import Array


class Estimate(NamedTuple):
    """``frame`` holds the data relative to θ, so a series near 1e9 keeps its digits."""

    theta: Array
    frame: Any
    converged: Array | bool = True


class Model:
    """The type of all models. To define one of your own, use `Moments`.

    Examples
    --------
    >>> from jaxel import models
    >>> isinstance(models.Mean(), models.Model)
    True
    """

    _connected = False  # every confidence set is one bounded piece, so none needs a scan
    _separable = False  # parameter j enters moment j alone, so profiling just drops moments

    def _shape(self, columns: int) -> tuple[int, int]:
        """The numbers of moments and of parameters, for data with this many columns."""
        raise NotImplementedError

    def _names(self, columns: list[str]) -> list[str]:
        raise NotImplementedError

    def _estimate(self, data: Array, shares: Array) -> Estimate:
        """One-step GMM on (n, columns) data, whose rows have shares that sum to one."""
        raise NotImplementedError

    def _moments(self, frame: Any, delta: Array) -> Array:
        """The (k, n) moments at the estimate plus ``delta``, weighted as in the estimate."""
        raise NotImplementedError

    def _identity(self, columns: int) -> Any:
        return repr(self)


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"model must be an object such as jaxel.models.Mean(), got {model!r}")
    return model
