"""The kinds of model for which estimation has a short cut: means, regressions, GLMs and quantiles.

`model_kind_of` reads a model's flags once and returns the matching `ModelKind`. Other code calls
that object's methods, and never asks what kind of model it has.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxel._compile import UserCode, hook, is_frozen
from jaxel._numerics import Series, least_squares_step, matmul, orthonormalize, repeat, safe_inverse
from jaxel.models import Estimate, Model, Regression

Averaging = Callable[[Series], Array]  # from moments to the mean of their points
Evaluation = Callable[[Array], tuple[Series, Array]]  # from a move of θ to moments, if defined


@dataclass(frozen=True)
class ModelKind:
    """What estimation needs to know of a model. This one serves any smooth moment conditions."""

    model: Model
    any_length: bool
    connected: bool
    periods: int | None = None  # the rows of the moments, if they are not those of the data

    is_location: ClassVar[bool] = False  # parameter j is the mean of column j
    has_errors: ClassVar[bool] = False  # the frame's first row holds a regression's residuals
    has_regression: ClassVar[bool] = False  # it is one, or is one to first order
    is_stepwise: ClassVar[bool] = False

    @property
    def may_jump(self) -> bool:
        """Whether only a trial can show that the moments have derivatives."""
        return not self.connected

    @property
    def weights_equally(self) -> bool:
        """Whether the model has no estimate of its own, and so gives each moment one weight."""
        if isinstance(self.model, _TracedModel):
            return self.model.searches
        return type(self.model).estimate is Model.estimate

    def shape(self, columns: int) -> tuple[int, int]:
        return self.model.shape(columns)

    def regression(self, frame: Array, origin: Array) -> tuple["Linear", Array]:
        """Where it `has_regression`: that, and its frame."""
        raise NotImplementedError

    def moved(self, data: Array, origin: Array, delta: Array) -> tuple[Array, Array]:
        """The data and the origin of an `Estimate` that is moved by delta."""
        return data, origin + delta

    def jacobian(self, weighting: Array, unweighted: Array, frame: Series) -> Array:
        return matmul(weighting, unweighted)

    def is_identified(self, jacobian: Array) -> Array:
        return least_squares_step(jacobian, jacobian[:, 0])[2]

    def separate_moves(self, frame: Series, inverse_jacobian: Array) -> Array:
        """For each parameter, the move of θ through which it is seen."""
        return matmul(inverse_jacobian, inverse_jacobian.T)

    def balance(self, moments: Evaluation, average: Averaging, frame: Series, zero: Array) -> Array:
        """The move of θ after which the points average to zero, if there is one."""
        mean = _mean_of_points(moments, average)

        def improve(_: Array, delta: Array) -> Array:
            trial, before = _gauss_newton_step(mean, delta)
            return jnp.where(jnp.linalg.norm(mean(trial)) < jnp.linalg.norm(before), trial, delta)

        return repeat(jnp, 8, improve, zero)


@dataclass(frozen=True)
class Location(ModelKind):
    """A model of means: the moments are the data less θ."""

    is_location = True

    def shape(self, columns: int) -> tuple[int, int]:
        return columns, columns

    def moved(self, data: Array, origin: Array, delta: Array) -> tuple[Array, Array]:
        return data - delta[None], origin

    def is_identified(self, jacobian: Array) -> Array:
        return jnp.bool_(True)

    def balance(self, moments: Evaluation, average: Averaging, frame: Series, zero: Array) -> Array:
        means = average(
            frame.like(jnp.concatenate([frame.values, jnp.ones_like(frame.values[:1])]))
        )
        return means[:-1] * safe_inverse(means[-1] ** 2) * means[-1]


@dataclass(frozen=True)
class Linear(ModelKind):
    """A regression, with or without instruments: the moments are linear in θ."""

    has_errors = has_regression = True
    may_jump = False

    def regression(self, frame: Array, origin: Array) -> tuple["Linear", Array]:
        return self, frame

    def sides(self, data: Array) -> tuple[Array, Array]:
        """The regressors and the instruments."""
        return self.model.sides(data)  # type: ignore[attr-defined]

    def moved(self, data: Array, origin: Array, delta: Array) -> tuple[Array, Array]:
        return data.at[:, 0].add(-matmul(delta, self.sides(data)[0])), origin

    def jacobian(self, weighting: Array, unweighted: Array, frame: Series) -> Array:
        # Z'X itself would lose twice the digits, for a regressor such as a date.
        x, z = self.sides(frame.values.T)
        return -matmul(matmul(weighting, z) * frame.weights[None], x.T)

    def separate_moves(self, frame: Series, inverse_jacobian: Array) -> Array:
        # Each move leaves the other regressors' fit as it is, which centres a dummy or a trend.
        change = orthonormalize(self.sides(frame.values.T)[0], frame.weights)[1]
        return matmul(change.T, change)

    def balance(self, moments: Evaluation, average: Averaging, frame: Series, zero: Array) -> Array:
        return _gauss_newton_step(_mean_of_points(moments, average), zero)[0]


@dataclass(frozen=True)
class Generalised(ModelKind):
    """A GLM, which is resampled through its working regression."""

    has_regression = True

    def regression(self, frame: Array, origin: Array) -> tuple[Linear, Array]:
        working = self.model._working_regression(frame.T, origin)  # type: ignore[attr-defined]
        return Linear(Regression(intercept=False), any_length=True, connected=True), working


@dataclass(frozen=True)
class Stepwise(ModelKind):
    """A quantile: the moments move in steps, so no search can use their slopes."""

    is_stepwise = True
    may_jump = False

    def balance(self, moments: Evaluation, average: Averaging, frame: Series, zero: Array) -> Array:
        return zero


def _mean_of_points(moments: Evaluation, average: Averaging) -> Callable[[Array], Array]:
    def mean(delta: Array) -> Array:
        series, defined = moments(delta)
        return jnp.where(defined, average(series), jnp.nan)

    return mean


def _gauss_newton_step(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """Also returns the function's value before the step."""
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(point)
    return point + least_squares_step(jacobian, value)[0], value


@dataclass(frozen=True)
class _TracedModel(Model):
    """A user's model, as a program sees it."""

    code: UserCode
    dimensions: tuple[int, int]
    searches: bool  # whether its estimate is the default

    def moments(self, data: Array, theta: Array) -> Array:
        return self.code("moments", data, theta)

    def initial(self, columns: int) -> Array:
        return self.code("initial", columns)

    def shape(self, columns: int) -> tuple[int, int]:
        return self.dimensions

    def estimate(self, data: Array, shares: Array) -> Estimate:
        if self.searches:
            return super().estimate(data, shares)
        return self.code("estimate", data, shares)

    def sides(self, data: Array) -> tuple[Array, Array]:
        return self.code("sides", data)

    def _working_regression(self, data: Array, theta: Array) -> Array:
        return self.code("_working_regression", data, theta)


def model_kind_of(model: Model, columns: int, n: int) -> ModelKind:
    """For data of n rows."""
    flagged = {
        Location: model.separable,
        Linear: model.linear,
        Generalised: model._generalised,
        Stepwise: model.stepwise,
    }
    kind = next((kind for kind, flag in flagged.items() if flag), ModelKind)
    flags = bool(model.any_length), bool(model.connected)
    if is_frozen(model):
        return kind(model, *flags)
    if type(model).shape is not Model.shape:
        model.shape(columns)  # for its own objections
    periods, k, p = model._dimensions(columns, n)
    searches = type(model).estimate is Model.estimate
    traced = _TracedModel(UserCode(hook, model), (k, p), searches)
    return kind(traced, *flags, None if periods == n else periods)
