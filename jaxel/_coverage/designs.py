"""The designs of a coverage experiment: what each one is, and what is true in it."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._calibration import Calibration, named_calibrations
from .._checks import several, whole
from .._estimation import Parameters, check_smooth, checked_model, model_identity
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
    hypotheses: np.ndarray  # the true θ, then the alternatives
    tested: tuple[int, ...]  # the parameters that they are about; the others are profiled out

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
        if len(self.tested) < self.model.shape(self.process.k)[1]:
            common["parameters"] = self.tested
        names = {kind: name for name, kind in named_calibrations(draws, {}).items()}
        return [
            {**common, "level": level, "calibration": names.get(calibration, repr(calibration))}
            for calibration, level in decisions
        ]


def designs_of(
    methods: Any,
    processes: Any,
    lengths: Any,
    given: Any,
    truth: Any,
    alternatives: Any,
    chosen: Any,
) -> list[Design]:
    methods = [checked_method(value, auto=True) for value in several("methods", methods)]
    designs = []
    for process, n in itertools.product(
        [checked_process(value) for value in several("process", processes)],
        [whole("n", value, 2) for value in several("n", lengths)],
    ):
        model = checked_model(process.default_model() if given is None else given)
        check_length(process, n)
        candidates = [candidates_of(method, model, n, process.k) for method in methods]
        check_smooth(model, process.k)
        thetas, tested = _hypotheses(process, model, n, truth, alternatives, chosen)
        designs += [
            Design(process, n, method, model, found, thetas, tested)
            for method, found in zip(methods, candidates, strict=True)
        ]
    return designs


def _hypotheses(
    process: Process, model: Model, n: int, truth: Any, others: Any, chosen: Any
) -> tuple[np.ndarray, tuple[int, ...]]:
    if truth is None and (truth := process.truth(model, n)) is None:
        raise ValueError(f"give truth=, the value of θ under {process} for this model")
    # The columns have the names that `fit` gives to those of a sample.
    parameters = Parameters(tuple(model.parameter_names([f"x{i + 1}" for i in range(process.k)])))
    truth = parameters.filled(truth, np.nan)
    tested = sorted(set(parameters.indices(chosen)))
    others = (
        []
        if others is None
        else [others]
        if isinstance(others, Mapping)
        else several("alternatives", others)
    )

    def alternative(given: Any) -> np.ndarray:
        if np.shape(given) == (len(tested),) and not hasattr(given, "to_dict"):
            given = dict(zip(tested, given, strict=True))
        return parameters.filled(given, truth)

    return np.array([truth, *map(alternative, others)])[:, tested], tuple(tested)
