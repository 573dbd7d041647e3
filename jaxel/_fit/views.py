"""One sample under one method and calibration. It keeps what a fit has found so far."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._calibration import (
    Bootstrap,
    Calibration,
    Draws,
    Tabulated,
    refits,
    refitted,
    resampled_on,
    traced_bootstrap,
)
from .._checks import warn
from .._data import Dataset, collinear_term
from .._engine import MAX_CELLS, Cells, key_data
from .._estimation import (
    Problem,
    Procedure,
    Question,
    Restriction,
    Sample,
    Surface,
    check_derivatives,
    check_model_indexes,
    covariance_of,
    fault_of,
    improved,
    prepare,
)
from .._inference import infer
from .._methods import EWC, Form, Method, Setting, Wald
from .._numerics import capacity_for
from .._programs import codes_in
from .._solver import Effort, escalated
from ..models import _traced_model
from .pieces import Pieces, pieces_of

Asked = Question | Sequence[int]
DRAWN = Effort(thorough=False, accuracy="draw")


def report_failures(failures: int, total: int, kind: str) -> None:
    if failures:
        message = f"{failures} of {total} {kind} statistics failed, and count as infinite"
        warn(message)


def sample_of(values: np.ndarray, procedure: Procedure, calibration: Calibration) -> Sample:
    pads = procedure.pads(len(values)) and (
        calibration.any_length or not hasattr(calibration, "draws")
    )
    return Sample.of(values, capacity_for(len(values)) if pads else None)


def prepared(data: Dataset, procedure: Procedure, sample: Sample, setting: Any = None) -> Problem:
    """Without a setting, the estimate has one step."""
    check_model_indexes(data.model, len(data.columns))
    model, problem = procedure.model, prepare(procedure, True, sample)
    check_derivatives(model, problem)
    if procedure.estimator == "likelihood" and not model.connected:
        problem = problem._replace(converged=np.True_)  # it is only a start
    if setting and not fault_of(data.model, problem):
        problem = improved(procedure, problem, setting, Effort(thorough=False))
    if fault := fault_of(data.model, problem):
        term = collinear_term(data)
        raise ValueError(f"the moments are degenerate: {term}; remove it" if term else fault)
    return problem


def _key(question: Question) -> tuple[Question, int]:
    """A function may capture other numbers each time that it is given."""
    return question, id(question.function) if question.function else 0


@dataclass
class Views:
    """What is ``asked`` is a `Question`, or the positions of some parameters."""

    data: Dataset
    method: Method
    calibration: Calibration
    seed: int
    estimator: str = "one-step"
    _surfaces: dict[tuple[int, ...], Surface] = field(default_factory=dict, init=False)
    bootstraps: list[Bootstrap] = field(default_factory=list, init=False)  # without their values
    _draws: dict[tuple[Question, int], Draws] = field(default_factory=dict, init=False)
    model: Any = None  # as it was traced

    def __post_init__(self) -> None:
        self.model = self.model or _traced_model(self.data.model, len(self.data.columns))
        self._procedure = Procedure(self.model, Form.of(self.method), self.estimator)
        self._setting = Setting.of(self.method, self.n)
        self._resampler = traced_bootstrap(self.calibration, self.model)

    @property
    def n(self) -> int:
        return len(self.data.values)

    @property
    def whole(self) -> Surface:
        return self._surface(tuple(range(len(self.data.columns))))

    def _surface(self, columns: tuple[int, ...]) -> Surface:
        if columns not in self._surfaces:
            procedure = self._procedure
            sample = sample_of(self.data.values[:, columns], procedure, self.calibration)
            size, *numbers = self._setting
            setting = Setting(np.int32(size), *map(np.float64, numbers))
            problem = prepared(self.data, procedure, sample, setting)
            # A scan goes so near the hull that it would always end up needing both phases.
            effort = Effort(thorough=procedure.form.is_capped and not procedure.connected)
            self._surfaces[columns] = Surface(procedure, problem, setting, effort)
        return self._surfaces[columns]

    @property
    def sandwich(self) -> Wald:
        """The method whose long-run variance the standard errors use."""
        if isinstance(self.method, Wald):
            return self.method
        return EWC() if EWC().normalizer().count(self.n) else EWC(1)

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        return covariance_of(self.sandwich.normalizer(), self.whole.problem)

    def view(self, asked: Asked) -> tuple[Surface, Restriction]:
        """The surface on which to study a question, and its place on it."""
        question = Question.of(asked)
        if self.data.model.separable and (fixed := question.fixed):
            return Question.of(range(len(fixed))).on(self._surface(fixed))
        return question.on(self.whole)

    def dimension(self, asked: Asked) -> int:
        """Each free parameter can meet one constraint at no cost, whatever the blocks."""
        k, p = self.whole.problem.jacobian.shape
        return k - p + Question.of(asked).size

    def statistics(self, asked: Asked, hypotheses: Any, signed: bool = False) -> np.ndarray:
        return infer(*self.view(asked), hypotheses=hypotheses, signed=signed).statistics

    def confidence_set(self, asked: Asked, critical: float) -> Pieces:
        answer = infer(*self.view(asked), criticals=np.array([critical]))
        found = pieces_of(answer, critical)
        if not self.whole.procedure.steps:
            return found
        # The ends are observations, whose last digit the centring may have changed.
        values = self.data.values[:, 0]
        ends = [
            values[np.argmin(abs(values - x))] if abs(x) < np.inf else x for x in found.pieces[0]
        ]
        return found._replace(pieces=((float(ends[0]), float(ends[1])),))

    def check_unchanged(self) -> None:
        """Before the method itself is asked anything again."""
        for code in codes_in(self._procedure.form):
            code.check_unchanged()
        if Setting.of(self.method, self.n) != self._setting:
            raise ValueError(f"{self.method} has changed since this fit was made; fit again")

    def reference(self, asked: Asked) -> Tabulated | Draws:
        if not hasattr(self.calibration, "draws"):
            self.check_unchanged()
            return Tabulated(self.calibration, self.method, self.n, self.dimension(asked))
        self.draw([asked])
        return self._draws[_key(Question.of(asked))]

    def draw(self, questions: Sequence[Asked]) -> None:
        """Run any bootstrap for some questions of one size. Those about a linear model share it."""
        wanted = [key for key in map(Question.of, questions) if _key(key) not in self._draws]
        shared = refits(self.calibration, self.whole.procedure)
        while wanted and hasattr(self.calibration, "draws"):
            batch = wanted[: MAX_CELLS if shared else 1]
            found = escalated(
                self._bootstrap(batch), DRAWN, lambda found: np.isnan(found.values).any()
            )
            self.bootstraps.append(found._replace(values=None))
            for key, values in zip(batch, np.atleast_2d(found.values.T), strict=False):
                report_failures(np.isnan(values).sum(), len(values), self.calibration.name)
                self._draws[_key(key)] = Draws(values)
            wanted = wanted[len(batch) :]

    def _bootstrap(self, questions: list[Question]) -> Any:
        surface, restriction = self.view(questions[0])
        keys = [(key_data(self.seed), i) for i in (0, 1)]
        if refits(self.calibration, surface.procedure):
            cases = Cells.of([(surface.setting, self.view(one)[1]) for one in questions])
            arguments = self._resampler, surface.procedure, surface.problem, cases, keys
            return functools.partial(refitted, *arguments)
        return functools.partial(resampled_on, self._resampler, surface, restriction, keys)
