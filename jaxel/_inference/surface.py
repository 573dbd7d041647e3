"""The statistic of one sample as a function of θ, with some parameters profiled out."""

import functools
from collections.abc import Sequence

import numpy as np

from .._methods.base import Method
from ..models._base import Model
from . import programs
from .problem import Problem, Setup

# From outside the hull, a penalty that tightens in turn leads the search back inside.
_RELAXATIONS = (1.0, 1e2, 1e4, 1e6, 1e8)


class Surface:
    """All points are θ less the estimate. A value is NaN if it could not be established."""

    def __init__(self, model: Model, method: Method, problem: Problem) -> None:
        self.setup, self.method, self.problem = Setup(model, method._family), method, problem
        self.dimension, self.n = problem.residuals.shape
        self.parameters = len(problem.estimate)
        self.size, self.c = np.int32(method._size(self.n)), np.float64(method._c)

    def value(self, delta: np.ndarray) -> float:
        return float(programs.value(self.setup, self.problem, delta, self.size, self.c))

    def moments(self, delta: np.ndarray) -> np.ndarray:
        return programs.moments(self.setup, self.problem, delta)

    @functools.cached_property
    def lowest(self) -> tuple[float, np.ndarray]:
        """The least value over all θ, and where it is."""
        start = programs.centre(self.setup, self.problem, self.size)
        if (value := self.value(start)) < 1e-12:
            return value, start
        return self.least(start, list(range(self.parameters)), restarts=True)

    def free(self, fixed: Sequence[int]) -> list[int]:
        return [j for j in range(self.parameters) if j not in fixed]

    def _frame(self, free: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal moment directions, the first of which ``free`` moves, and the moves."""
        rotation, triangle = np.linalg.qr(self.problem.jacobian[:, free], mode="complete")
        basis = np.zeros((self.parameters, len(free)))
        basis[free] = np.linalg.inv(triangle[: len(free)])
        return rotation, basis

    def residuals(self, fixed: Sequence[int]) -> np.ndarray:
        """The combinations of the moments that the free parameters cannot move, to first order."""
        free = self.free(fixed)
        return self._frame(free)[0][:, len(free) :].T @ self.problem.residuals

    def path(self, fixed: Sequence[int]) -> np.ndarray:
        """How θ moves for a unit change in each fixed parameter, in a linear model."""
        rotation, basis = self._frame(free := self.free(fixed))
        pull = rotation[:, : len(free)].T @ self.problem.jacobian[:, list(fixed)]
        return np.eye(self.parameters)[:, list(fixed)] - basis @ pull

    def distance(self, delta: np.ndarray) -> float:
        """The length of a move, in standard errors that ignore dependence."""
        return float(np.linalg.norm(self.problem.jacobian @ delta) * self.n**0.5)

    def profile(
        self,
        fixed: Sequence[int],
        values: np.ndarray,
        restarts: bool = True,
        enough: float = np.inf,
    ) -> float:
        """The least value with some parameters fixed. See ``least`` for the last arguments."""
        centre = self.lowest[1]
        start = centre + self.path(fixed) @ (values - centre[list(fixed)])
        start[list(fixed)] = values
        return self.least(start, self.free(fixed), restarts, enough)[0]

    def least(
        self, start: np.ndarray, free: list[int], restarts: bool, enough: float = np.inf
    ) -> tuple[float, np.ndarray]:
        """Minimise over the free parameters.

        ``restarts`` also searches from points around the start, for other local minima. A finite
        ``enough`` asks only which side of it the minimum lies on, so a bound may be returned.
        """
        if not free:
            return self.value(start), start
        reach = 1 + (self.distance(start - self.lowest[1]) if len(free) < self.parameters else 1)
        basis = self._frame(free)[1] * reach / self.n**0.5
        found = [self._descend(self.problem, start, basis, self.c)]
        if found[0][1] == np.inf and self.setup.family.normalizer is None:
            found[0] = self._from_outside(start, basis, enough)
        if restarts:
            steps = np.hstack([basis, -basis]).T / 2
            found += [self._descend(self.problem, start + step, basis, self.c) for step in steps]
        point, value, success = min(
            found, key=lambda end: end[1] * (1 - 1e-6 * end[2]) if end[1] >= 0 else np.inf
        )
        if not success and value < np.inf:
            point, value, success = self._descend(self.problem, point, basis / 100, self.c)
        known = success or value == np.inf or value <= enough < np.inf
        return (value if known else np.nan), point

    def _descend(
        self, problem: Problem, start: np.ndarray, basis: np.ndarray, c: float
    ) -> tuple[np.ndarray, float, bool]:
        point, value, success = programs.minimum(
            self.setup, problem, start, basis, self.size, np.float64(c)
        )
        return point, float(value), bool(success)

    def _from_outside(
        self, start: np.ndarray, basis: np.ndarray, enough: float
    ) -> tuple[np.ndarray, float, bool]:
        relaxed = self.problem._replace(psi=np.eye(self.dimension))
        for c in _RELAXATIONS:
            start, bound, success = self._descend(relaxed, start, basis, c)
            if np.isnan(bound):
                return start, np.nan, False
            if self.value(start) < np.inf:
                return self._descend(self.problem, start, basis, self.c)
            if success and bound > enough:  # the penalised minimum is a lower bound
                break
        return start, np.inf, True
