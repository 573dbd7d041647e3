"""What a test or an interval is about: some combinations of θ, or a smooth function of it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxel._compile import UserCode, program
from jaxel._methods import MethodNumbers
from jaxel._numerics import (
    Condition,
    Numbers,
    branch,
    choose,
    loop,
    mapped,
    matmul,
    orthonormalize,
    rounding,
    safe_inverse,
)
from jaxel.dual._problem import Effort

from .procedure import FittedModel, Procedure
from .profile import Profile
from .restriction import Restriction
from .steps import Minimum, minimum_over

_STARTS = (0.0, -2, 2, -8, 8, -30, 30)  # in standard errors, so that both sides of a pole are tried


@dataclass(frozen=True)
class Estimand:
    """What a test or an interval is about. One of the three fields is given."""

    fixed: tuple[int, ...] = ()  # the positions of some parameters
    rows: tuple[tuple[float, ...], ...] = ()
    function: Any = None

    @classmethod
    def of(cls, given: "Sequence[int] | Estimand") -> "Estimand":
        return given if isinstance(given, Estimand) else cls(tuple(given))

    @classmethod
    def linear(cls, rows: np.ndarray) -> "Estimand":
        """Rows that only pick parameters, in order, ask just what their positions do."""
        fixed = np.argmax(rows, axis=1)
        if np.array_equal(rows, np.eye(rows.shape[1])[np.unique(fixed)]):
            return cls(tuple(fixed.tolist()))
        return cls(rows=tuple(map(tuple, rows.tolist())))

    @property
    def size(self) -> int:
        return len(self.fixed) + len(self.rows) + (self.function is not None)

    def on(self, profile: Profile) -> tuple[Profile, Restriction]:
        if self.function is not None:
            parts = profile.procedure, profile.fitted_model, profile.setting, profile.effort
            return (
                nonlinear := NonlinearProfile(*parts, function=self.function)
            ), nonlinear.tangent
        if self.rows:
            return profile, Restriction.spanned(np.array(self.rows))
        return profile, Restriction.of(self.fixed, len(profile.fitted_model.estimate))

    def at(self, theta: np.ndarray) -> np.ndarray:
        """The values that it asks about."""
        if self.function is not None:
            return tangent_of(self.function, theta)[0][None]
        return self.slopes(theta) @ theta

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        """Their derivatives."""
        if self.function is not None:
            return tangent_of(self.function, theta)[1][None]
        return np.array(self.rows) if self.rows else np.eye(len(theta))[list(self.fixed)]


@dataclass(frozen=True)
class NonlinearProfile(Profile):
    """The profile of a smooth function g(θ): the least statistic on each of its level sets.

    Its one restriction is the ``tangent`` of the function, whose law the profile shares.
    """

    function: UserCode = field(kw_only=True)
    _level: Numbers | None = field(default=None, kw_only=True)  # of g, to which a search keeps

    @property
    def connected(self) -> bool:
        return False

    @functools.cached_property
    def _linearised(self) -> tuple[Any, Any]:
        return tangent_of(self.function, self.fitted_model.estimate)

    @property
    def tangent(self) -> Restriction:
        return Restriction.spanned(self._linearised[1][None])

    def estimate_of(self, restriction: Restriction) -> Numbers:
        return self._linearised[0][None]

    def at(
        self,
        restriction: Restriction,
        values: Numbers,
        restarts: Condition = True,
        enough: Numbers | float = np.inf,
    ) -> Numbers:
        """It is inf for a value that no search for g attains."""
        level = self._linearised[0] + values[0]
        step = self.path(restriction)[:, 0]
        starts = self.centre[None] + self._real(_STARTS)[:, None] * step[None] / self.distance(step)
        numbers = (
            self.fitted_model,
            starts,
            level,
            self.setting,
            replace(self.effort, thorough=False),
        )
        start, basis, attained = _charted(self.procedure, self.function, *numbers)
        bound = replace(self, _level=level)
        vars(bound).update({name: vars(self)[name] for name in ("centre", "_balance")})

        def least(_: Numbers) -> Numbers:
            if restriction.free.size:
                radius = 1 + self.distance(start - self.centre)
                point, value, _ = bound.least_from(start, basis * radius, restarts, enough)
            else:
                point, value = start, self.value(start)
            if not self.procedure.conditions:
                return value
            return self.xp.where(self.xp.isnan(value), value, self._on_tangent(point))

        return branch(self.xp, attained, least, self._real(np.inf))

    def _on_tangent(self, point: Numbers) -> Numbers:
        """Test the plane that touches the level set there. For a ratio it is the whole set."""
        slopes = tangent_of(self.function, self.fitted_model.estimate + point)[1]
        plane = Restriction.spanned(self.xp.where(slopes.any(), slopes, self._linearised[1])[None])
        return self._without_search(plane, plane.rows @ point)

    def at_each(
        self, restriction: Restriction, rows: Numbers, restarts: Condition, enough: Numbers | float
    ) -> Numbers:
        return mapped(self.xp, lambda row: self.at(restriction, row, restarts, enough), rows)

    @property
    def _minimiser(self) -> Any:
        return lambda procedure, *rest: _minimum(procedure, self.function, self._level, *rest)


def _scalar(function: Callable[[Array], ArrayLike], theta: Array) -> Array:
    return jnp.asarray(function(theta), theta.dtype).reshape(())


@program(static=1)
def tangent_of(function: Callable[[Array], ArrayLike], theta: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(functools.partial(_scalar, function))(theta)


class _Approach(NamedTuple):
    """The state of Newton's method, on its way to a θ at which the function has its value."""

    point: Array
    gap: Array  # the size of g less the level
    step: Array  # Newton's
    slope: Array  # the size of g's, along the step
    length: Array  # of the next trial, as a share of the step
    trials: Array


class _Level:
    """g(θ) less a level, for moves in units of the standard errors that ignore dependence."""

    def __init__(
        self, function: Callable[[Array], ArrayLike], fitted_model: FittedModel, level: Array
    ) -> None:
        change = orthonormalize(
            fitted_model.jacobian.T, jnp.ones_like(fitted_model.jacobian[:, 0])
        )[1]
        self.units = change.T * fitted_model.residuals.real(fitted_model.residuals.n) ** -0.5
        self.gap = lambda delta: _scalar(function, fitted_model.estimate + delta) - level
        self._size = jnp.abs(level)
        self._unit = jnp.linalg.norm(
            matmul(jax.grad(self.gap)(0 * fitted_model.estimate), self.units)
        )

    def normal(self, delta: Array) -> Array:
        slopes = matmul(jax.grad(self.gap)(delta), self.units)
        return slopes * safe_inverse(jnp.linalg.norm(slopes))

    def onto(self, delta: Array, direction: Array | None = None) -> Array:
        """Newton's way to the level: straight, or else downhill. NaN if it is not found."""

        def newton(delta: Array) -> tuple[Array, Array, Array]:
            towards = matmul(self.units, self.normal(delta)) if direction is None else direction
            gap, slope = jax.jvp(self.gap, (delta,), (towards,))
            return jnp.abs(gap), -gap / slope * towards, jnp.abs(slope)

        def attempt(state: _Approach) -> _Approach:
            point = state.point + state.length * state.step
            moved = _Approach(point, *newton(point), jnp.minimum(4 * state.length, 1), state.trials)
            better = (moved.gap < state.gap) & jnp.isfinite(moved.step).all()
            state = choose(jnp, better, moved, state._replace(length=state.length / 2))
            return state._replace(trials=state.trials + 1)

        def near(state: _Approach, share: float) -> Array:
            # Beside a pole a step can be short while the value is still far off.
            return state.gap <= share * jnp.minimum(state.slope, self._size + self._unit)

        def running(state: _Approach) -> Array:
            return ~near(state, rounding(delta)) & (state.length > 1e-9) & (state.trials < 400)

        first = _Approach(delta, *newton(delta), jnp.ones_like(delta[0]), jnp.int32(0))
        end = loop(jnp, running, attempt, first)
        close = near(end, rounding(delta) ** 0.4) | (end.gap <= rounding(delta) ** 0.5 * self._size)
        return jnp.where(close, end.point, jnp.nan)


@program(static=2)
def _charted(
    procedure: Procedure,
    function: UserCode,
    fitted_model: FittedModel,
    starts: Array,
    level: Array,
    setting: MethodNumbers,
    effort: Effort,
) -> tuple[Array, Array, Array]:
    """The best point on the level set that the starts lead to, and the directions along it."""
    curve = _Level(function, fitted_model, level)

    def tried(start: Array) -> tuple[Array, Array, Array]:
        point = curve.onto(start)
        value = procedure.solve(fitted_model, point, setting, effort).value
        distance = jnp.linalg.norm(matmul(fitted_model.jacobian, point))
        return (
            jnp.where(jnp.isnan(value), jnp.inf, value),
            jnp.nan_to_num(distance, nan=jnp.inf),
            point,
        )

    values, distances, points = lax.map(tried, starts)
    point = points[jnp.lexsort((distances, values))[0]]
    along = jnp.linalg.qr(curve.normal(point)[:, None], mode="complete")[0][:, 1:]
    return point, matmul(curve.units, along), jnp.isfinite(point).all()


@program(static=2)
def _minimum(
    procedure: Procedure,
    function: UserCode,
    level: Array,
    fitted_model: FittedModel,
    origin: Array,
    basis: Array,
    setting: MethodNumbers,
    enough: Array,
    effort: Effort,
) -> Minimum:
    """Minimise over origin + basis u, where each point is moved straight onto the level set."""
    curve = _Level(function, fitted_model, level)
    origin = curve.onto(origin)
    direction = matmul(curve.units, curve.normal(origin))

    def point(u: Array) -> Array:
        free = origin + matmul(basis, u)
        reached = curve.onto(lax.stop_gradient(free), direction)
        # The derivative is that of a move along the level set.
        move = free - lax.stop_gradient(free)
        slopes = jax.grad(curve.gap)(reached)
        return reached + move - direction * (jnp.sum(slopes * move) / jnp.sum(slopes * direction))

    return minimum_over(point, basis.shape[1], procedure, fitted_model, setting, enough, effort)
