"""The statistic of one sample as a function of θ, with some of θ profiled out.

The same steps run in Python on a NumPy problem, and are traced on a JAX one.
"""

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine import compiled
from .._methods import Setting
from .._numerics import (
    branch,
    choose,
    lbfgs,
    least_squares_step,
    loop,
    matmul,
    namespace,
    repeat,
    safe_inverse,
)
from .._solver import Effort, escalated
from .problem import Problem, Procedure
from .restriction import Restriction


class Minimum(NamedTuple):
    point: Any
    value: Any
    success: Any


@dataclass(frozen=True)
class Surface:
    """All points are θ less the estimate. A value is NaN if it could not be established."""

    procedure: Procedure
    problem: Problem
    setting: Setting
    effort: Effort = field(default_factory=Effort)
    _frames: dict[bytes, Any] = field(default_factory=dict, init=False)

    @property
    def xp(self) -> Any:
        return namespace(self.problem.estimate)

    def value(self, delta: Any) -> Any:
        run = functools.partial(_value, self.procedure, self.problem, delta, self.setting)
        return escalated(run, self.effort, np.isnan)

    def probabilities(self, delta: Any) -> Any:
        return _probabilities(self.procedure, self.problem, delta, self.setting, Effort())

    def moments(self, delta: Any) -> Any:
        return _moments(self.procedure, self.problem, delta)

    @functools.cached_property
    def centre(self) -> Any:
        """Where the statistic is least."""
        start, (k, p) = self._balance, self.problem.jacobian.shape
        return start if k == p and (p == 1 or self.procedure.model.connected) else self.lowest.point

    @functools.cached_property
    def _balance(self) -> Any:
        return _balance(self.procedure, self.problem, self.setting.size)

    @functools.cached_property
    def lowest(self) -> Minimum:
        start, nothing = self._balance, Restriction.of([], len(self.problem.estimate))
        found = Minimum(start, self.value(start), self.xp.bool_(True))
        search = ~(found.value < 1e-12)
        return branch(self.xp, search, lambda _: self._least(start, nothing, 2, True), found)

    def _frame(self, restriction: Restriction) -> tuple[Any, Any]:
        """Orthonormal moment directions, the first of which the free part moves, and the moves."""
        xp, jacobian, free = self.xp, self.problem.jacobian, self._real(restriction.free)
        if not free.size:
            return xp.eye(len(jacobian), dtype=free.dtype), free
        if xp is not np or (key := restriction.free.tobytes()) not in self._frames:
            rotation, triangle = xp.linalg.qr(jacobian @ free, mode="complete")
            found = rotation, free @ xp.linalg.inv(triangle[: free.shape[1]])
            return self._frames.setdefault(key, found) if xp is np else found
        return self._frames[key]

    def _real(self, values: Any) -> Any:
        return self.xp.asarray(values, self.problem.estimate.dtype)

    def residuals(self, restriction: Restriction) -> Any:
        """The combinations of the moments that the free part cannot move, to first order."""
        (rotation, basis), residuals = self._frame(restriction), self.problem.residuals
        return residuals._replace(values=rotation[:, basis.shape[1] :].T @ residuals.values)

    def path(self, restriction: Restriction) -> Any:
        """How θ moves for a unit change in each restricted value, in a linear model."""
        (rotation, basis), moves = self._frame(restriction), self._real(restriction.moves)
        return moves - basis @ (rotation[:, : basis.shape[1]].T @ self.problem.jacobian @ moves)

    def distance(self, delta: Any) -> Any:
        """The length of a move, in standard errors that ignore dependence."""
        length = self.xp.linalg.norm(self.problem.jacobian @ delta)
        return length * self._real(self.problem.residuals.n) ** 0.5

    def profile(
        self, restriction: Restriction, values: Any, restarts: Any = True, enough: Any = np.inf
    ) -> Any:
        """The least value where the restricted values are these, less those of the estimate.

        ``restarts`` also searches from points around the start, for other local minima. A finite
        ``enough`` asks only which side of it the minimum lies on, so a bound may be returned.
        """
        if not restriction.free.size:
            return self.value(self._real(restriction.moves) @ values)
        move = self.path(restriction) @ (values - self._real(restriction.rows) @ self.centre)
        reach = 1 + self.distance(move)
        return self._least(self.centre + move, restriction, reach, restarts, enough).value

    def _least(
        self, start: Any, restriction: Restriction, reach: Any, restarts: Any, enough: Any = np.inf
    ) -> Minimum:
        xp = self.xp
        basis = self._frame(restriction)[1] * reach / self._real(self.problem.residuals.n) ** 0.5
        steps = xp.concatenate([basis, -basis], axis=1).T / 2

        def merit(found: Minimum) -> Any:
            return choose(xp, found.value >= 0, found.value * (1 - 1e-6 * found.success), xp.inf)

        def restart(i: Any, best: Minimum) -> Minimum:
            found = self._descend(start + steps[i], basis)
            return choose(xp, merit(found) < merit(best), found, best)

        best = self._descend(start, basis)
        if self.problem.psi is None:
            outside = best.value == xp.inf
            best = branch(xp, outside, lambda _: self._from_outside(start, basis, enough), best)
        best = repeat(xp, len(steps) * restarts, restart, best)
        stalled = ~best.success & (best.value < xp.inf)
        best = branch(xp, stalled, lambda best: self._descend(best.point, basis / 100), best)
        known = best.success | (best.value == xp.inf) | ((best.value <= enough) & (enough < xp.inf))
        return best._replace(value=xp.where(known, best.value, xp.nan))

    def _descend(self, start: Any, basis: Any, c: Any = None) -> Minimum:
        """With a ``c``, the hull is relaxed by that penalty."""
        problem, setting = self.problem, self.setting
        if c is not None:
            problem = problem._replace(psi=self._real(np.eye(len(problem.jacobian))))
            setting = setting._replace(c=c)
        run = functools.partial(_minimum, self.procedure, problem, start, basis, setting)
        return escalated(run, self.effort, lambda end: not (end.success or end.value == np.inf))

    def _from_outside(self, start: Any, basis: Any, enough: Any) -> Minimum:
        """A penalty that tightens in turn leads the search back inside the hull."""
        xp = self.xp

        def tighten(state: tuple[Any, Minimum]) -> tuple[Any, Minimum]:
            point, bound, success = self._descend(state[1].point, basis, state[0])
            value = xp.where(xp.isnan(bound), xp.nan, self.value(point))
            # The penalised minimum is a lower bound.
            return state[0] * 100, Minimum(point, value, success & (bound > enough))

        def outside(state: tuple[Any, Minimum]) -> Any:
            return (state[0] < 1e9) & (state[1].value == xp.inf) & ~state[1].success

        first = self._real(1), Minimum(start, self._real(xp.inf), xp.bool_(False))
        found = loop(xp, outside, tighten, first)[1]
        found = found._replace(success=found.value == xp.inf)
        return branch(xp, found.value < xp.inf, lambda at: self._descend(at.point, basis), found)


@compiled(static=1)
def _value(procedure: Procedure, *arguments: Any) -> Array:
    return procedure.solve(*arguments).value


@compiled(static=1)
def _probabilities(procedure: Procedure, *arguments: Any) -> Array:
    return procedure.solve(*arguments).probabilities


@compiled(static=1)
def _moments(procedure: Procedure, problem: Problem, delta: Array) -> Array:
    return procedure.moments(problem, delta)[0].values


@compiled(static=1)
def _minimum(
    procedure: Procedure, problem: Problem, origin: Array, basis: Array, *how: Any
) -> Minimum:
    """Minimise the statistic over origin + basis u."""

    def objective(u: Array) -> Array:
        return procedure.solve(problem, origin + matmul(basis, u), *how).value

    u, least, success = lbfgs(objective, jnp.zeros(basis.shape[1], origin.dtype))
    return Minimum(origin + matmul(basis, u), least, success)


@compiled(static=1)
def _balance(procedure: Procedure, problem: Problem, size: Array) -> Array:
    """Where the points average to zero, and so the statistic is zero, if there is such a θ."""

    if procedure.model.separable:  # the points are linear in the moments, so no search is needed
        rows = problem.residuals.like(
            jnp.concatenate([problem.frame, jnp.ones_like(problem.frame[:1])])
        )
        means = procedure.form.cloud(rows.shared(), size).mean()
        return means[:-1] * safe_inverse(means[-1] ** 2) * means[-1]

    def mean(delta: Array) -> Array:
        moments, defined = procedure.moments(problem, delta)
        return jnp.where(defined, procedure.form.cloud(moments.shared(), size).mean(), jnp.nan)

    def improve(_: Array, delta: Array) -> Array:
        jacobian, found = jax.jacfwd(lambda x: (mean(x),) * 2, has_aux=True)(delta)
        trial = delta + least_squares_step(jacobian, found)[0]
        if procedure.model.connected:
            return trial
        return jnp.where(jnp.linalg.norm(mean(trial)) < jnp.linalg.norm(found), trial, delta)

    return repeat(jnp, 1 if procedure.model.connected else 8, improve, 0 * problem.estimate)
