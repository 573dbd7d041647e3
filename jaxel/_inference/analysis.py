"""One sample under one method and calibration: the surfaces and references behind a fit."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._checks import JaxelWarning, dimension
from .._engine.task import key_data
from .._kernels.linalg import rounding
from .._methods.base import Method, is_auto
from .._studies.hull import share_stderr
from . import programs, tuning
from .calibration import ChiSquare, Draws, FixedB, Reference
from .data import Dataset
from .problem import Problem, Setup
from .surface import Surface


@dataclass
class Analysis:
    data: Dataset
    surface: Surface
    calibration: str
    draws: int
    seed: int
    _surfaces: dict[tuple[int, ...], Surface] = field(default_factory=dict, init=False)
    _references: dict[tuple[int, ...], Reference] = field(default_factory=dict, init=False)

    def view(self, fixed: Sequence[int]) -> tuple[Surface, list[int]]:
        """The surface on which to study some parameters, and their positions on it."""
        model, method = self.data.model, self.surface.method
        if not (model._separable and 0 < len(fixed) < self.surface.parameters):
            return self.surface, list(fixed)
        if (key := tuple(fixed)) not in self._surfaces:
            problem, _ = programs.prepare(self.surface.setup, self.data.values[:, list(fixed)])
            self._surfaces[key] = Surface(model, method, problem)
        return self._surfaces[key], list(range(len(fixed)))

    def dimension(self, fixed: Sequence[int]) -> int:
        """Each free parameter can meet one constraint at no cost, whatever the blocks."""
        return self.surface.dimension - len(self.surface.free(fixed))

    def statistic(self, fixed: Sequence[int], values: np.ndarray, **search: Any) -> float:
        surface, positions = self.view(fixed)
        delta = values - surface.problem.estimate[positions]
        if positions == list(range(surface.parameters)):
            return surface.value(delta)
        return surface.profile(positions, delta, **search)

    def reference(self, fixed: Sequence[int]) -> Reference:
        method, n = self.surface.method, self.surface.n
        if self.calibration != "sieve":
            return (ChiSquare if self.calibration == "chi2" else FixedB)(
                method, n, self.dimension(fixed)
            )
        if (key := tuple(fixed)) not in self._references:
            surface, positions = self.view(fixed)
            moments, seed = surface.residuals(positions), key_data(self.seed)
            values = programs.sieve_statistics(
                method._family, self.draws, moments, surface.size, surface.c, seed
            )
            _report_failures(values, "sieve")
            self._references[key] = Draws(np.sort(np.where(np.isnan(values), np.inf, values)))
        return self._references[key]


def _report_failures(values: np.ndarray, kind: str) -> None:
    if failures := np.count_nonzero(np.isnan(values)):
        message = f"{failures} of {values.size} {kind} statistics failed, and count as infinite"
        warnings.warn(message, JaxelWarning, stacklevel=4)


def prepared(data: Dataset, method: Method) -> tuple[Problem, np.ndarray]:
    """Estimate the model, or say why that cannot be done. Also returns the moments' persistence."""
    n, columns = data.values.shape
    k, p = data.model._shape(columns)
    setup = Setup(data.model, method._family)
    tuning.candidates(method, n, setup.dimension(columns))[-1][0]._check_sample(n, k)
    dimension(k)
    problem, persistence = programs.prepare(setup, data.values)
    if not np.isfinite(problem.residuals).all():
        raise ValueError("the moments are NaN or infinite at the start; give another start")
    if not problem.converged:
        raise ValueError(
            f"the search for the estimate stopped at {problem.estimate} without converging; give "
            "another start, or rescale the moments"
        )
    if not problem.transform.any(axis=1).all():
        raise ValueError(
            "the moments are degenerate: a series is constant, the fit is perfect, a parameter is "
            "not identified, or a column is a combination of others; remove what is redundant"
        )
    lengths = np.linalg.norm(problem.jacobian, axis=0)
    if (
        not lengths.all()
        or np.linalg.matrix_rank(problem.jacobian / lengths, rounding(lengths)) < p
    ):
        raise ValueError(
            "the parameters are not identified: regressors are collinear, or the moments do not "
            "depend smoothly on each parameter"
        )
    return problem, persistence


def tuned(
    data: Dataset, method: Method, problem: Problem, level: float, seed: int
) -> tuple[Method, dict[str, Any] | None]:
    """Replace "auto" by numbers. Also returns the bootstrap coverage of each candidate c."""
    k, n = problem.residuals.shape
    rows = tuning.candidates(method, n, k)
    sizes = np.array([row[0]._size(n) for row in rows], np.int32)
    index = int(programs.size_choice(problem.residuals, sizes)) if len(rows) > 1 else 0
    if not is_auto(method._c):
        return rows[index][0], None
    setup, penalties = Setup(data.model, method._family), np.array(tuning.PENALTIES)
    values = programs.penalty_statistics(
        setup, data.values, sizes[index], penalties, key_data(seed)
    )
    _report_failures(values, "block bootstrap")
    criticals = [FixedB(candidate, n, k).critical(level)[0] for candidate in rows[index]]
    coverages = np.mean(values <= np.array(criticals), axis=0)
    best = tuning.choose_penalty(coverages, level)
    errors = [share_stderr(share * len(values), len(values)) for share in coverages]
    evidence = {
        "c": penalties,
        "coverage": coverages,
        "stderr": errors,
        "chosen": penalties == penalties[best],
    }
    return rows[index][best], evidence
