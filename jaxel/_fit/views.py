"""One sample under one method and calibration. It keeps what a fit has found so far."""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._calibration import Bootstrap, Calibration, Draws, Tabulated, refits, refitted, resampled
from .._checks import JaxelWarning
from .._data import Dataset, collinear_term
from .._engine import MAX_CELLS, Cells, key_data
from .._estimation import Problem, Procedure, Restriction, Sample, Surface, fault_of, prepare
from .._inference import infer
from .._methods import Form, Method, Setting
from .._numerics import capacity_for
from .._solver import Effort, escalated
from .pieces import Pieces, pieces_of

DRAWN = Effort(thorough=False, accuracy="draw")


def report_failures(failures: int, total: int, kind: str) -> None:
    if failures:
        message = f"{failures} of {total} {kind} statistics failed, and count as infinite"
        warnings.warn(message, JaxelWarning, stacklevel=4)


def sample_of(values: np.ndarray, procedure: Procedure, calibration: Calibration) -> Sample:
    pads = procedure.pads(len(values)) and (
        calibration.any_length or not hasattr(calibration, "draws")
    )
    return Sample.of(values, capacity_for(len(values)) if pads else None)


def prepared(data: Dataset, procedure: Procedure, sample: Sample) -> Problem:
    problem = prepare(procedure, True, sample)
    if fault := fault_of(problem):
        term = collinear_term(data)
        raise ValueError(f"the moments are degenerate: {term}; remove it" if term else fault)
    return problem


@dataclass
class Views:
    """``fixed`` always lists the positions of the parameters that a question is about."""

    data: Dataset
    method: Method
    calibration: Calibration
    seed: int
    _surfaces: dict[tuple[int, ...], Surface] = field(default_factory=dict, init=False)
    bootstraps: list[Bootstrap] = field(default_factory=list, init=False)  # without their values
    _draws: dict[tuple[int, ...], Draws] = field(default_factory=dict, init=False)

    @property
    def n(self) -> int:
        return len(self.data.values)

    @property
    def whole(self) -> Surface:
        return self._surface(tuple(range(len(self.data.columns))))

    def _surface(self, columns: tuple[int, ...]) -> Surface:
        if columns not in self._surfaces:
            procedure = Procedure(self.data.model, Form.of(self.method))
            sample = sample_of(self.data.values[:, columns], procedure, self.calibration)
            problem = prepared(self.data, procedure, sample)
            size, *numbers = Setting.of(self.method, self.n)
            setting = Setting(np.int32(size), *map(np.float64, numbers))
            # A scan goes so far out that it would always end up compiling both phases.
            effort = Effort(thorough=not procedure.connected)
            self._surfaces[columns] = Surface(procedure, problem, setting, effort)
        return self._surfaces[columns]

    def view(self, fixed: Sequence[int]) -> tuple[Surface, Restriction]:
        """The surface on which to study some parameters, and their place on it."""
        if self.data.model.separable and fixed:
            return self._surface(tuple(fixed)), Restriction.of(range(len(fixed)), len(fixed))
        return self.whole, Restriction.of(fixed, len(self.whole.problem.estimate))

    def dimension(self, fixed: Sequence[int]) -> int:
        """Each free parameter can meet one constraint at no cost, whatever the blocks."""
        k, p = self.whole.problem.jacobian.shape
        return k - p + len(fixed)

    def statistics(self, fixed: Sequence[int], hypotheses: Any) -> np.ndarray:
        return infer(*self.view(fixed), hypotheses=hypotheses).statistics

    def confidence_set(self, index: int, critical: float) -> Pieces:
        return pieces_of(infer(*self.view([index]), criticals=np.array([critical])), critical)

    def reference(self, fixed: Sequence[int]) -> Tabulated | Draws:
        if not hasattr(self.calibration, "draws"):
            return Tabulated(self.calibration, self.method, self.n, self.dimension(fixed))
        self.draw([fixed])
        return self._draws[tuple(fixed)]

    def draw(self, questions: Sequence[Sequence[int]]) -> None:
        """Run any bootstrap for some questions of one size. Those about a linear model share it."""
        wanted = [key for key in map(tuple, questions) if key not in self._draws]
        shared = refits(self.calibration, self.whole.procedure)
        while wanted and hasattr(self.calibration, "draws"):
            batch = wanted[: MAX_CELLS if shared else 1]
            found = escalated(
                self._bootstrap(batch, shared), DRAWN, lambda found: np.isnan(found.values).any()
            )
            self.bootstraps.append(found._replace(values=None))
            for key, values in zip(batch, np.atleast_2d(found.values.T), strict=False):
                report_failures(np.isnan(values).sum(), len(values), self.calibration.name)
                self._draws[key] = Draws(np.sort(np.where(np.isnan(values), np.inf, values)))
            wanted = wanted[len(batch) :]

    def _bootstrap(self, questions: list[tuple[int, ...]], shared: bool) -> Any:
        surface, restriction = self.view(questions[0])
        inputs: Any
        if shared:
            cases = Cells.of([(surface.setting, self.view(fixed)[1]) for fixed in questions])
            inputs = refitted, self.calibration, surface.procedure, surface.problem, cases
        else:
            residuals = surface.residuals(restriction)
            inputs = resampled, self.calibration, surface.procedure.form, residuals, surface.setting
        return functools.partial(*inputs, [(key_data(self.seed), i) for i in (0, 1)])
