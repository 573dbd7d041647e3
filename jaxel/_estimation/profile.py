"""The statistic of one sample as a function of θ, with some of θ profiled out.

The same steps run in Python on a NumPy problem, and are traced on a JAX one.
"""

import functools
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxel._compile import Stacked
from jaxel._methods import MethodNumbers
from jaxel._numerics import (
    Condition,
    Numbers,
    Series,
    branch,
    choose,
    loop,
    mapped,
    namespace,
    repeat,
    triangular_inverse,
)
from jaxel.dual._problem import Effort, escalated

from .procedure import FittedModel, Procedure
from .restriction import Restriction
from .steps import (
    Minimum,
    balance_of,
    minimum_from,
    moments_at,
    probabilities_at,
    profiled_value,
    sensitivities_of,
    signed_value,
    value_at,
    values_at,
)

_STAGES = 4  # in which the profile is followed
_DESCENTS = 6
_EASED = 30.0  # the penalty at a far probe, over the critical value
_RELAXED = 100.0  # the c under which starts outside the hull are ranked


@functools.cache
def _scatter(size: int) -> np.ndarray:
    """Fixed points in all directions, out to four times the search's unit."""
    count = min(48 * size, 192)
    directions = np.random.RandomState(0).normal(size=(count, size))
    radii = np.geomspace(0.8, 4, count) / np.linalg.norm(directions, axis=1)
    return directions * radii[:, None]


class _Relaxation(NamedTuple):
    """The state of a search that enters the hull by making a penalty ever stricter."""

    c: Numbers
    minimum: Minimum


@dataclass(frozen=True)
class Profile:
    """The statistic of one sample as a function of θ, and its least value under a restriction.

    All points are θ less the estimate. A value is NaN if it could not be established.
    """

    procedure: Procedure
    fitted_model: FittedModel
    setting: MethodNumbers
    effort: Effort = field(default_factory=Effort)
    _frames: dict[bytes, tuple[Numbers, Numbers]] = field(default_factory=dict, init=False)

    @property
    def xp(self) -> ModuleType:
        return namespace(self.fitted_model.estimate)

    def value(self, delta: Numbers) -> Numbers:
        run = functools.partial(value_at, self.procedure, self.fitted_model, delta, self.setting)
        return escalated(run, self.effort, np.isnan)

    def probabilities(self, delta: Numbers) -> Numbers:
        return probabilities_at(self.procedure, self.fitted_model, delta, self.setting, Effort())

    def moments(self, delta: Numbers) -> Numbers:
        return moments_at(self.procedure, self.fitted_model, delta)

    def sensitivities(self) -> Numbers:
        """What each period adds to the derivative that identifies each parameter; the mean is 1."""
        return sensitivities_of(self.procedure, self.fitted_model)

    @functools.cached_property
    def centre(self) -> Numbers:
        """Where the statistic is least."""
        start, (k, p) = self._balance, self.fitted_model.jacobian.shape
        is_exact = p == 1 or self.procedure.connected or self.procedure.model_kind.has_errors
        return start if k == p and is_exact else self.lowest.point

    @functools.cached_property
    def _balance(self) -> Numbers:
        return balance_of(self.procedure, self.fitted_model, self.setting.size)

    @functools.cached_property
    def lowest(self) -> Minimum:
        return self._lowest(True)

    def estimate(self) -> Minimum:
        """The least value too, but from one start unless the model then fits badly."""
        minimum = self._lowest(False)
        (k, p) = self.fitted_model.jacobian.shape
        poor = ~(minimum.success & (minimum.value < 3 * (k - p) + 6))
        minimum = branch(self.xp, poor, lambda _: self.lowest, minimum)
        return minimum._replace(success=minimum.value < self.xp.inf)

    def _lowest(self, restarts: bool) -> Minimum:
        start = self._balance
        nothing = Restriction.of([], len(self.fitted_model.estimate))
        minimum = Minimum(start, self.value(start), self.xp.bool_(True))
        basis = self._basis(nothing, 2)
        return branch(
            self.xp,
            ~(minimum.value < 1e-12),
            lambda _: self.least_from(start, basis, restarts),
            minimum,
        )

    def _basis(self, restriction: Restriction, radius: Numbers | float) -> Numbers:
        return (
            self._frame(restriction)[1] * radius / self._real(self.fitted_model.residuals.n) ** 0.5
        )

    def _frame(self, restriction: Restriction) -> tuple[Numbers, Numbers]:
        """Orthonormal moment directions, the first of which the free part moves, and the moves."""
        xp = self.xp
        jacobian = self.fitted_model.jacobian
        free = self._real(restriction.free)
        if not free.size:
            return xp.eye(len(jacobian), dtype=free.dtype), free
        if xp is not np or (key := restriction.free.tobytes()) not in self._frames:
            rotation, triangle = xp.linalg.qr(jacobian @ free, mode="complete")
            axes = rotation, free @ triangular_inverse(triangle[: free.shape[1]])
            return self._frames.setdefault(key, axes) if xp is np else axes
        return self._frames[key]

    def _mapped(self, matrix: Numbers, vector: Numbers) -> Numbers:
        """As a sum, since a GPU's compiler would tune a matrix product of any size."""
        return self.xp.sum(self._real(matrix) * vector[None], axis=1)

    def _real(self, values: ArrayLike) -> Numbers:
        return self.xp.asarray(values, self.fitted_model.estimate.dtype)

    def combinations(self, restriction: Restriction) -> Numbers:
        """As rows: those of the moments that the free part cannot move, to first order."""
        rotation, basis = self._frame(restriction)
        return rotation[:, basis.shape[1] :].T

    def residuals(self, restriction: Restriction) -> Series:
        """The `combinations` of the moments at the estimate."""
        residuals = self.fitted_model.residuals
        if not restriction.free.size:
            return residuals
        return residuals._replace(values=self.combinations(restriction) @ residuals.values)

    def path(self, restriction: Restriction) -> Numbers:
        """How θ moves for a unit change in each restricted value, in a linear model."""
        (rotation, basis) = self._frame(restriction)
        moves = self._real(restriction.moves)
        return moves - basis @ (
            rotation[:, : basis.shape[1]].T @ self.fitted_model.jacobian @ moves
        )

    def distance(self, delta: Numbers) -> Numbers:
        """The length of a move, in standard errors that ignore dependence."""
        length = self.xp.linalg.norm(self.fitted_model.jacobian @ delta)
        return length * self._real(self.fitted_model.residuals.n) ** 0.5

    def at(
        self,
        restriction: Restriction,
        values: Numbers,
        restarts: Condition = True,
        enough: Numbers | float = np.inf,
    ) -> Numbers:
        """The least value where the restricted values are these, less those of the estimate.

        ``restarts`` also searches from many starts, for other local minima. A finite
        ``enough`` asks only which side of it the minimum lies on, so a bound may be returned.
        """
        if not (restriction.free.size or self.procedure.conditions):
            return self.value(self._mapped(restriction.moves, values))
        if self.procedure.shifts:
            return self._without_search(restriction, values)
        return self.least_from(*self._start(restriction, values), restarts, enough).value

    def upper_bound(self, restriction: Restriction, values: Numbers) -> Numbers:
        """For `at`, from one descent, which does not wait for the search for the centre."""
        return self._descend(*self._start(restriction, values, self._balance)).value

    def _without_search(self, restriction: Restriction, values: Numbers | Stacked) -> Numbers:
        arguments = (
            self.fitted_model,
            Restriction(*map(self._real, restriction)),
            values,
            self.setting,
        )
        run = functools.partial(profiled_value, self.procedure, *arguments)
        return escalated(run, self.effort, lambda statistics: np.isnan(statistics).any())

    def at_each(
        self, restriction: Restriction, rows: Numbers, restarts: Condition, enough: Numbers | float
    ) -> Numbers:
        """The `at` at each row of values, or a lower bound that is well above ``enough``.

        One descent is made for all of them together, and settles most.
        """
        xp = self.xp
        if self.procedure.shifts:
            return self._without_search(restriction, Stacked(rows))
        if not restriction.free.size:
            return mapped(xp, lambda row: self.at(restriction, row, restarts, enough), rows)

        def finish(row: tuple[Numbers, Numbers, MethodNumbers, Minimum]) -> Numbers:
            start, basis, setting, first = row
            suffices = (setting.c == self.setting.c) | (first.value > 2 * enough)
            again = ~(first.success & suffices) | restarts
            search = functools.partial(self.least_from, start, basis, restarts, enough)
            return branch(xp, again, lambda _: search(), first).value

        starts, bases = mapped(xp, functools.partial(self._start, restriction), rows)
        settings = mapped(xp, functools.partial(self._eased, enough), starts)
        firsts = self._descend(Stacked(starts), Stacked(bases), Stacked(settings), enough)
        return mapped(xp, finish, (starts, bases, settings, firsts))

    def _eased(self, enough: Numbers | float, delta: Numbers) -> MethodNumbers:
        """Far out, a smaller c gives a lower bound in far fewer steps."""
        psi = self.fitted_model.psi
        setting = self.setting
        if psi is None:
            return setting
        square = (
            self.xp.sum((self.fitted_model.jacobian @ delta) ** 2) * len(psi) / self.xp.trace(psi)
        )
        penalty_over_c = setting.scale * square / (2 * setting.penalty_factor)
        return setting._replace(c=self.xp.fmin(setting.c, _EASED * enough / penalty_over_c))

    def _start(
        self, restriction: Restriction, values: Numbers, centre: Numbers | None = None
    ) -> tuple[Numbers, Numbers]:
        """Where a linear model would have its minimum, and the directions to search in."""
        centre = self.centre if centre is None else centre
        move = self.path(restriction) @ (values - self._real(restriction.rows) @ centre)
        return centre + move, self._basis(restriction, 1 + self.distance(move))

    def estimate_of(self, restriction: Restriction) -> Numbers:
        return self._mapped(restriction.rows, self.fitted_model.estimate)

    @property
    def connected(self) -> bool:
        return self.procedure.connected

    def signed(self, delta: Numbers) -> Numbers:
        """For one moment that rises with θ: the statistic, negative below its centre."""
        run = functools.partial(
            signed_value, self.procedure, self.fitted_model, delta, self.setting
        )
        return escalated(run, self.effort, np.isnan)

    def side(self, restriction: Restriction, values: Numbers) -> Numbers:
        """1 if the data point above one hypothesised value, and -1 if below."""
        if not len(values):
            return self._real(1)
        if self.procedure.steps:
            return self.xp.where(self.signed(values) > 0, -1, 1)
        return self.xp.where((self._real(restriction.rows) @ self.centre)[0] < values[0], -1, 1)

    def orientation(self, restriction: Restriction) -> Numbers:
        """The same, for a positive mean of the one row of `residuals`."""
        rotation, basis = self._frame(restriction)
        slope = (
            rotation[:, basis.shape[1]] @ self.fitted_model.jacobian @ self._real(restriction.moves)
        )
        return -self.xp.sign(slope[0])

    def least_from(
        self, start: Numbers, basis: Numbers, restarts: Condition, enough: Numbers | float = np.inf
    ) -> Minimum:
        xp = self.xp
        best = self._descend(start, basis, enough=enough)
        if self.procedure.definition.is_capped:
            outside = best.value == xp.inf
            best = branch(xp, outside, lambda _: self._from_outside(start, basis, enough), best)
        if restarts is not False:
            best = branch(xp, restarts, lambda best: self._widely(start, basis, best), best)
        stalled = ~best.success & (best.value < xp.inf)
        best = branch(xp, stalled, lambda best: self._descend(best.point, basis / 100), best)
        known = best.success | (best.value == xp.inf) | ((best.value <= enough) & (enough < xp.inf))
        return best._replace(value=xp.where(known, best.value, xp.nan))

    def _widely(self, start: Numbers, basis: Numbers, best: Minimum) -> Minimum:
        """Follow the profile out from the centre, then descend from the best of a scatter."""
        xp = self.xp
        hard = self.procedure.definition.is_capped

        def merit(minimum: Minimum) -> Numbers:
            return choose(
                xp, minimum.value >= 0, minimum.value * (1 - 1e-6 * minimum.success), xp.inf
            )

        def better(minimum: Minimum, best: Minimum) -> Minimum:
            return choose(xp, merit(minimum) < merit(best), minimum, best)

        def follow(i: Numbers, offset: Numbers) -> Numbers:
            on_line = self._balance + (start - self._balance) * self._real(i + 1) / _STAGES
            departure = self._descend(on_line + offset, basis, enough=0).point - on_line
            return departure * self._real(i + 2) / self._real(i + 1)

        followed = start + repeat(xp, _STAGES - 1, follow, 0 * start)
        points = start[None] + self._real(_scatter(basis.shape[1])) @ basis.T
        relaxed = self.setting._replace(c=self._real(_RELAXED)) if hard else None
        fitted_model, setting = self._relaxed(relaxed)
        quick = replace(self.effort, thorough=False, accuracy="draw")
        order = xp.argsort(values_at(self.procedure, fitted_model, points, setting, quick))
        points = xp.concatenate([followed[None], points[order[:_DESCENTS]]])

        def inside(point: Numbers) -> Numbers:
            outside = self.value(point) == xp.inf
            return branch(xp, outside, lambda at: self._descend(at, basis, relaxed).point, point)

        minima = self._descend(
            Stacked(mapped(xp, inside, points) if hard else points), basis, enough=best.value
        )
        return repeat(
            xp, len(points), lambda i, best: better(Minimum(*(x[i] for x in minima)), best), best
        )

    def _relaxed(self, setting: MethodNumbers | Stacked | None) -> tuple[FittedModel, Any]:
        """With a setting, the hull is relaxed by its c."""
        if setting is None:
            return self.fitted_model, self.setting
        if self.fitted_model.psi is not None or isinstance(setting, Stacked):
            return self.fitted_model, setting
        identity = self._real(np.eye(len(self.fitted_model.jacobian)))
        return self.fitted_model._replace(psi=identity), setting

    @property
    def _minimiser(self) -> Any:
        return minimum_from

    def _descend(
        self,
        start: Numbers | Stacked,
        basis: Numbers | Stacked,
        setting: MethodNumbers | Stacked | None = None,
        enough: Numbers | float = np.inf,
    ) -> Minimum:
        def failed(end: Minimum) -> bool:
            return not np.all(end.success | (end.value == np.inf))

        fitted_model, setting = self._relaxed(setting)
        arguments = self.procedure, fitted_model, start, basis, setting, self._real(enough)
        return escalated(functools.partial(self._minimiser, *arguments), self.effort, failed)

    def _from_outside(self, start: Numbers, basis: Numbers, enough: Numbers | float) -> Minimum:
        """A penalty that tightens in turn leads the search back inside the hull."""
        xp = self.xp

        def tighten(state: _Relaxation) -> _Relaxation:
            relaxed = self.setting._replace(c=state.c)
            point, bound, success = self._descend(state.minimum.point, basis, relaxed)
            value = xp.where(xp.isnan(bound), xp.nan, self.value(point))
            # The penalised minimum is a lower bound.
            return _Relaxation(state.c * 100, Minimum(point, value, success & (bound > enough)))

        def outside(state: _Relaxation) -> Numbers:
            return (state.c < 1e9) & (state.minimum.value == xp.inf) & ~state.minimum.success

        first = _Relaxation(self._real(1), Minimum(start, self._real(xp.inf), xp.bool_(False)))
        minimum = loop(xp, outside, tighten, first).minimum
        minimum = minimum._replace(success=minimum.value == xp.inf)
        return branch(
            xp, minimum.value < xp.inf, lambda at: self._descend(at.point, basis), minimum
        )
