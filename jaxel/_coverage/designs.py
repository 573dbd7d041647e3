"""The designs of a coverage experiment: what each one is, and what is true in it."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._calibration import Calibration, check_one_sided, named_calibrations
from .._checks import finite_array, several, whole
from .._estimation import (
    Parameters,
    Question,
    check_model_indexes,
    check_smooth,
    checked_model,
    model_identity,
)
from .._fingerprint import fingerprint, probe_series
from .._inference import Candidates, candidates_of
from .._methods import Method, checked_method, columns_of, identity_of
from .._sampling import check_length, checked_process, process_identity
from ..models import Model
from ..processes import Process


class Design(NamedTuple):
    """One method on one kind of sample. It has a row for each calibration and level."""

    process: Process
    n: int
    method: Method
    model: Model
    candidates: Candidates
    hypotheses: np.ndarray  # the true values, then the alternatives
    question: Question  # what they are about; the rest of θ is profiled out
    sign: int  # of a one-sided test's alternative

    def objection(self, calibration: Calibration) -> str:
        return calibration.objection(self.candidates.methods[-1][0], self.n)

    def columns(self, calibration: Calibration, level: float) -> dict[str, Any]:
        return {
            **columns_of(self.method),
            "process": repr(self.process),
            "k": self.model.shape(self.process.k)[0],
            "n": self.n,
            "level": level,
            "calibration": calibration.name,
        }

    def identities(self, decisions: list[tuple[Calibration, float]], draws: int) -> list[Any]:
        common = {
            **identity_of(self.method),
            **process_identity(self.process, self.n),
            "k": self.process.k,
            "n": self.n,
            "model": model_identity(self.model, self.process.k),
            "hypotheses": [[f"{value:.12g}" for value in row] for row in self.hypotheses],
        }
        # Older checkpoints know only the defaults, so these are recorded only where they differ.
        p, estimator = self.model.shape(self.process.k)[1], self.candidates.procedure.estimator
        if self.question != Question.of(range(p)):
            common["question"] = fingerprint(self.question.slopes(probe_series(1, p)[0]))
        common |= {"side": self.sign} if self.sign else {}
        common |= {"estimator": estimator} if estimator != "one-step" else {}
        names = {kind: name for name, kind in named_calibrations(draws, {}).items()}
        return [
            {**common, "level": level, "calibration": names.get(calibration, repr(calibration))}
            for calibration, level in decisions
        ]


class Aim(NamedTuple):
    """The arguments of `coverage` that say what is estimated and tested."""

    model: Any
    estimator: str
    truth: Any
    alternatives: Any
    parameters: Any
    transform: Any
    sign: int


def designs_of(methods: Any, processes: Any, lengths: Any, aim: Aim) -> list[Design]:
    methods = [checked_method(value, auto=True) for value in several("methods", methods)]
    designs = []
    for process, n in itertools.product(
        [checked_process(value) for value in several("process", processes)],
        [whole("n", value, 2) for value in several("n", lengths)],
    ):
        model = checked_model(process.default_model() if aim.model is None else aim.model)
        check_length(process, n)
        candidates = [
            candidates_of(method, model, n, process.k, aim.estimator) for method in methods
        ]
        check_model_indexes(model, process.k)
        check_smooth(model, process.k)
        values, question = _hypotheses(process, model, n, aim)
        for method, found in zip(methods, candidates, strict=True):
            if aim.sign:
                excess = found.procedure.dimension(process.k) - model.shape(process.k)[1]
                check_one_sided(excess + question.size)
            designs.append(Design(process, n, method, model, found, values, question, aim.sign))
    return designs


def _hypotheses(process: Process, model: Model, n: int, aim: Aim) -> tuple[np.ndarray, Question]:
    if (truth := process.truth(model, n) if aim.truth is None else aim.truth) is None:
        raise ValueError(f"give truth=, the value of θ under {process} for this model")
    if aim.parameters is not None and aim.transform is not None:
        raise ValueError("give parameters or transform, not both")
    # The columns have the names that `fit` gives to those of a sample.
    parameters = Parameters(tuple(model.parameter_names([f"x{i + 1}" for i in range(process.k)])))
    truth, others = parameters.filled(truth, np.nan), aim.alternatives
    question = Question.of(sorted(set(parameters.indices(aim.parameters))))
    question = question if aim.transform is None else parameters.combination(aim.transform)

    def alternative(given: Any) -> np.ndarray:
        if (
            not (isinstance(given, Mapping) or hasattr(given, "to_dict"))
            and np.size(given) == question.size
        ):
            return finite_array("alternatives", given).reshape(-1)
        return question.at(parameters.filled(given, truth))

    others = [others] if isinstance(others, Mapping) else others
    others = [] if others is None else several("alternatives", others)
    return np.array([question.at(truth), *map(alternative, others)]), question
