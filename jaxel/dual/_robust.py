"""The robust solver, for any divergence: Newton's steps in a basis that moves with them.

The points are orthonormalised anew at each step, so the Hessian is always the identity. That
settles what `newton` cannot: dependent or wildly scaled columns, and an origin on, or barely
inside, a face of the hull.

Each Cressie-Read divergence gives it its slopes, steps and proofs.
With the index γ, the dual maximises 1 - a - Σ w φ*(s) - λ'Rλ/2, for s = 1 - a - λ'x. The ratio of a
probability to its weight is u = (1 + γ s)^(1/γ), or exp(s), and is never negative unless γ = 1. The
likelihood has γ = -1, and so u = 1/z.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxel._numerics import (
    choose,
    inverse_form,
    loop,
    matmul,
    orthonormalize,
    rounding,
    safe_inverse,
    semidefinite_factor,
    typical_size,
)

from ._newton import step_length
from ._problem import CONVERGED, FAILED, INVALID, OUTSIDE, RUNNING, Optimum

LIKELIHOOD, EUCLIDEAN = -1.0, 1.0
_MOST_CUTS = 60


class ScaledProblem(NamedTuple):
    """The dual, with rows of about unit size. Any first row stands for a."""

    columns: Array  # the points, then the factor C of the penalty R = C C'
    weights: Array  # of the points
    linear: Array  # 1 for the row of a, and 0 for the others
    tolerance: float


class Position(NamedTuple):
    """The unknowns with what follows from them; or a step's change in each."""

    dual: Array
    level: Array  # of each point; its divergence says what that is
    pull: Array  # C'λ


class StepEnd(NamedTuple):
    """What one step has led to."""

    position: Position
    status: Array
    divisors: Array  # of the points, as they are carried to the next step


@dataclass(frozen=True)
class Likelihood:
    """A point's level is log z, and it is carried divided by z, whose square could overflow."""

    most_steps = 1000

    def slopes(self, level: Array) -> tuple[Array, Array]:
        """Each point's ratio u, and the curvature there. Division by z has made both 1."""
        return jnp.ones_like(level), jnp.ones_like(level)

    def value(self, problem: ScaledProblem, at: Position) -> Array:
        logs = jnp.sum(problem.weights * at.level)
        return logs - jnp.sum(at.dual * problem.linear) - jnp.sum(at.pull**2) / 2

    def advance(
        self, problem: ScaledProblem, at: Position, step: Position, gain: Array, done: Array
    ) -> StepEnd:
        """``step.level`` is the relative change in each z."""
        count = len(problem.weights)
        relative = step.level
        fall = jnp.max(-relative)
        rise = jnp.max(relative)
        # The step separates if moving each point by its rounding error would make it so.
        slack = rounding(at.dual) * jnp.linalg.norm(step.dual)
        lengths = jnp.linalg.norm(problem.columns, axis=0)
        separates = (
            (rise > 0.5)
            & jnp.all(relative * jnp.exp(at.level) >= -slack * lengths[:count])
            & jnp.all(jnp.abs(step.pull) <= slack * lengths[count:])
            & (jnp.sum(step.dual * problem.linear) <= slack)
        )
        length = step_length(fall)
        level = at.level + jnp.log1p(length * relative)
        after = Position(at.dual + length * step.dual, level, at.pull + length * step.pull)
        # The value at the start is 0, so an optimum well below that is the work of rounding.
        optimum = jnp.where(self.value(problem, after) > -problem.tolerance, CONVERGED, FAILED)
        status = jnp.where(jnp.maximum(fall, rise) < problem.tolerance, optimum, RUNNING)
        status = jnp.where(separates, OUTSIDE, status)
        status = jnp.where(jnp.isfinite(fall + rise), status, FAILED)
        return StepEnd(after, status, 1 + length * relative)


@dataclass(frozen=True)
class Power:
    """Any other index. A point's level is s.

    Only the logarithm is self-concordant, so here a step is searched for, and a duality gap proves
    the end.
    """

    index: float
    most_steps = 400

    def _log_ratio(self, s: Array) -> tuple[Array, Array]:
        """log u where u is positive, and where that is."""
        positive = self.index * s > -1
        if self.index == 0:
            return s, positive
        return jnp.log1p(self.index * jnp.where(positive, s, 0)) / self.index, positive

    def ratios(self, s: Array) -> tuple[Array, Array]:
        """u, and its derivative."""
        if self.index == EUCLIDEAN:
            return 1 + s, jnp.ones_like(s)
        log, positive = self._log_ratio(s)
        slope = jnp.exp((1 - self.index) * log)
        return jnp.where(positive, jnp.exp(log), 0), jnp.where(positive, slope, 0)

    def slopes(self, level: Array) -> tuple[Array, Array]:
        """Each point's ratio u, and the curvature there."""
        ratio, slope = self.ratios(level)
        tiny = float(jnp.finfo(level.dtype).eps)
        least = tiny**2 if self.index <= 0 else tiny**0.5
        # Above index 1 the slope is infinite where u reaches zero, which would pin a point there.
        return ratio, jnp.clip(slope, least, 1e3 if self.index > 1 else jnp.inf)

    def _conjugate(self, s: Array) -> Array:
        if self.index == EUCLIDEAN:
            return s + s * s / 2
        log, positive = self._log_ratio(s)
        beyond = jnp.inf if self.index < 0 else -1 / (self.index + 1)
        return jnp.where(positive, jnp.expm1((self.index + 1) * log) / (self.index + 1), beyond)

    def value(self, problem: ScaledProblem, at: Position) -> Array:
        terms = jnp.where(problem.weights > 0, problem.weights * self._conjugate(at.level), 0)
        return -at.dual[0] - jnp.sum(terms) - jnp.sum(at.pull**2) / 2

    def _ceiling(self, problem: ScaledProblem) -> Array | float:
        """The divergence of all mass on the lightest point. Only the outside has a higher dual."""
        index = self.index
        if index < LIKELIHOOD or index == EUCLIDEAN:
            return jnp.inf
        log = -jnp.log(jnp.min(jnp.where(problem.weights > 0, problem.weights, 1)))
        most = jnp.expm1(index * log) / (index * (index + 1)) if index else log
        is_penalised = jnp.any(problem.columns[:, len(problem.weights) :] != 0)
        return jnp.where(is_penalised, jnp.inf, 1.001 * most)

    def advance(
        self, problem: ScaledProblem, at: Position, step: Position, gain: Array, done: Array
    ) -> StepEnd:
        """``done`` steps have been taken before this one."""
        weights = problem.weights
        tiny = float(jnp.finfo(gain.dtype).eps)
        now = self.value(problem, at)

        def taken(length: Array) -> Position:
            level = at.level - length * step.level
            return Position(at.dual + length * step.dual, level, at.pull + length * step.pull)

        def too_long(cut: tuple[Array, Array]) -> Array:
            length, cuts = cut
            wanted = now + length * gain / 4 - 64 * tiny * (jnp.abs(now) + jnp.abs(at.dual[0]))
            return ~(self.value(problem, taken(length)) >= wanted) & (cuts < _MOST_CUTS)

        first = jnp.ones_like(now), jnp.int32(0)
        length, cuts = loop(jnp, too_long, lambda cut: (cut[0] / 2, cut[1] + 1), first)
        # The ratios u + slope × step meet the constraints. Those that change by under a half add
        # about their share of the gain to the duality gap, and the others at most their own terms.
        ratio, slope = self.slopes(at.level)
        jump = jnp.abs(slope * step.level)
        is_wild = (jump > ratio / 2) & (weights > 0) & (self.index != EUCLIDEAN)
        own_terms = weights * (ratio + jump) ** min(self.index + 1, 1)
        gap = gain + jnp.sum(jnp.where(is_wild, own_terms, 0))
        # On the boundary λ grows without end, and rounding allows only six digits.
        allowed = jnp.where(done < 30, problem.tolerance, max(problem.tolerance, 1e-6))
        ceiling = self._ceiling(problem)
        is_close = (gap <= allowed * now + (1e3 * tiny) ** 2) & (now <= ceiling)
        is_outside = (now > ceiling) & _separates(at.dual[1:], problem)
        status = jnp.where(cuts == _MOST_CUTS, FAILED, RUNNING)
        status = jnp.where(is_close, CONVERGED, jnp.where(is_outside, OUTSIDE, status))
        after = taken(jnp.where(cuts == _MOST_CUTS, 0, length))
        return StepEnd(after, status, jnp.ones_like(weights))


def _separates(direction: Array, problem: ScaledProblem) -> Array:
    points = problem.columns[1:, : len(problem.weights)]
    noise = rounding(points) * matmul(jnp.abs(direction), jnp.abs(points))
    return jnp.all((matmul(direction, points) > noise) | (problem.weights == 0))


class _State(NamedTuple):
    """The state of the robust solver."""

    columns: Array  # those of the problem, in the current basis
    basis: Array  # the current basis, in the scaled coordinates
    position: Position
    status: Array
    iterations: Array


def robust(
    points: Array,
    weights: Array,
    penalty: Array | None,
    divergence: Likelihood | Power,
    tolerance: float,
    status: Array | int = RUNNING,
    unit_length: Array | bool = False,
) -> Optimum:
    """Solve from the start, whatever the conditioning, unless the ``status`` is known already.

    With ``unit_length`` each point is scaled to length 1, which keeps the status but not the value.
    """
    count = points.shape[1]
    scale = typical_size(points)
    columns = points / scale[:, None]
    columns *= jnp.where(unit_length, safe_inverse(jnp.linalg.norm(columns, axis=0)), 1)[None]
    linear = jnp.zeros_like(scale)
    is_valid = jnp.all(jnp.isfinite(points))
    if penalty is not None:
        is_valid &= jnp.all(jnp.isfinite(penalty))
        factor = semidefinite_factor(penalty / scale[:, None] / scale[None])[0]
        top = jnp.concatenate([jnp.ones_like(weights), jnp.zeros_like(scale)])
        columns = jnp.concatenate([top[None], jnp.concatenate([columns, factor], axis=1)])
        scale = jnp.pad(scale, (1, 0), constant_values=1)
        linear = jnp.pad(linear, (1, 0), constant_values=1)
    problem = ScaledProblem(columns, weights, linear, tolerance)

    def advance(state: _State) -> _State:
        at = state.position
        ratio, curvature = divergence.slopes(at.level)
        metric = jnp.concatenate([weights * curvature, jnp.ones_like(at.pull)])
        columns, change, _ = orthonormalize(state.columns, metric)
        basis = matmul(change, state.basis)
        forces = jnp.concatenate([weights * ratio, -at.pull])
        gradient = matmul(columns, forces) - matmul(basis, linear)
        moves = matmul(gradient, columns)
        step = Position(matmul(gradient, basis), moves[:count], moves[count:])
        gain = jnp.sum(gradient**2)
        after, status, divisors = divergence.advance(problem, at, step, gain, state.iterations)
        columns /= jnp.concatenate([divisors, jnp.ones_like(at.pull)])[None]
        return _State(columns, basis, after, status.astype(jnp.int32), state.iterations + 1)

    def running(state: _State) -> Array:
        return (state.status == RUNNING) & (state.iterations < divergence.most_steps)

    reduced, basis, is_unbounded = _independent_rows(problem)
    status = jnp.where(is_valid, jnp.where(is_unbounded, OUTSIDE, status), INVALID)
    origin = Position(*map(jnp.zeros_like, (scale, weights, columns[0, count:])))
    first = _State(reduced, basis, origin, status.astype(jnp.int32), jnp.int32(0))
    end = loop(jnp, running, advance, first)
    status = jnp.where(end.status == RUNNING, FAILED, end.status)
    value = divergence.value(problem, end.position)
    optimum = Optimum(value, end.position.dual / scale, status, end.iterations)
    if penalty is None or divergence == Power(EUCLIDEAN):
        return optimum
    may_replace = is_valid if divergence == Likelihood() else status == FAILED
    return _unless_distant(optimum, points, weights, penalty, may_replace)


def _independent_rows(problem: ScaledProblem) -> tuple[Array, Array, Array]:
    """The columns in a basis without dependent rows, that basis, and whether V is infinite."""
    columns = problem.columns
    noise = rounding(columns)
    # Rank is judged on directions alone, so that one huge point cannot hide the others.
    unit = safe_inverse(jnp.linalg.norm(columns, axis=0)) ** 2
    row_noise = noise * jnp.sqrt(matmul(columns**2, unit))
    reduced, basis, kept = orthonormalize(columns, unit, row_noise)
    # A direction that moves no z and no penalty, yet moves a, raises the objective for ever.
    drift = jnp.abs(basis[:, 0]) * problem.linear[0] * row_noise[0]
    is_unbounded = jnp.any(~kept & (drift > 1e3 * noise * matmul(jnp.abs(basis), row_noise)))
    return jnp.where(kept[:, None], reduced, 0), jnp.where(kept[:, None], basis, 0), is_unbounded


def _unless_distant(
    optimum: Optimum, points: Array, weights: Array, penalty: Array, may_replace: Array
) -> Optimum:
    """Far from the points z is all cancellation, but there the penalty alone gives the value.

    For their mean x̄ and λ = R⁻¹x̄, the value lies between min λ'x - λ'x̄/2 and λ'x̄/2.
    """
    mean = matmul(points, weights)
    size = jnp.max(jnp.abs(mean))
    square, multiplier, inside = inverse_form(penalty, mean / size)
    shortfall = square - jnp.min(matmul(multiplier, points / size))
    distant = (
        may_replace
        & inside
        & (square > 0)
        & (shortfall <= (1e-9 if points.dtype == jnp.float64 else 1e-5) * square)
    )
    square *= size * size
    dual = jnp.concatenate([-square[None], multiplier * size])
    known = Optimum(square / 2, dual, jnp.int32(CONVERGED), optimum.iterations)
    return choose(jnp, distant, known, optimum)
