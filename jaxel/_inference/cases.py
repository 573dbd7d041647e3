"""The cases of a coverage experiment: what each one is, and what is true in it."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from .._checks import finite_array, fits_memory, probability, several, whole
from .._methods.base import Method, checked_method
from ..models import Mean, Model, Regression
from ..models._base import checked_model
from ..processes import BlockBootstrap, Process
from ..processes import Regression as RegressionDesign
from ..processes._base import checked_process
from .calibration import checked_calibration, has_chi2_limit, no_chi2_limit
from .problem import Setup
from .tuning import candidates


class Case(NamedTuple):
    process: Process
    n: int
    method: Method
    calibration: str
    level: float
    model: Model

    @property
    def setup(self) -> Setup:
        return Setup(self.model, self.method._family)

    @property
    def candidates(self) -> list[list[Method]]:
        return candidates(self.method, self.n, self.setup.dimension(self.process.k))

    @property
    def applies(self) -> bool:
        return self.calibration != "chi2" or has_chi2_limit(self.method)

    def columns(self) -> dict[str, Any]:
        return {
            **self.method._columns(),
            "process": repr(self.process),
            "k": self.model._shape(self.process.k)[0],
            "n": self.n,
            "level": self.level,
            "calibration": self.calibration,
        }

    def identity(self, hypotheses: np.ndarray) -> dict[str, Any]:
        return {
            **self.method._identity(),
            **self.process._identity(self.n),
            "k": self.process.k,
            "n": self.n,
            "level": self.level,
            "calibration": self.calibration,
            "model": self.model._identity(self.process.k),
            "hypotheses": [[f"{value:.12g}" for value in row] for row in hypotheses],
        }


def cases_of(
    methods: Any, process: Any, n: Any, level: Any, calibration: Any, model: Any
) -> list[Case]:
    grid = itertools.product(
        [checked_process(value) for value in several("process", process)],
        [whole("n", value, 2) for value in several("n", n)],
        [checked_method(value, auto=True) for value in several("methods", methods)],
        [checked_calibration(value) for value in several("calibration", calibration)],
        [probability(value) for value in several("level", level)],
    )
    cases = [
        Case(*row, _default_model(row[0]) if model is None else checked_model(model))
        for row in grid
    ]
    for case in cases:
        fits_memory("one sample", 128.0 * case.n * case.process.k, "use a smaller n")
        case.candidates[-1][0]._check_sample(case.n, case.setup.dimension(case.process.k))
    if not any(case.applies for case in cases):
        raise ValueError(no_chi2_limit(cases[0].method))
    return cases


def _default_model(process: Process) -> Model:
    return Regression() if isinstance(process, RegressionDesign) else Mean()


def hypotheses_of(case: Case, truth: Any, alternatives: Any) -> np.ndarray:
    """The true θ, then the alternatives."""
    process, model = case.process, case.model
    if truth is not None:
        pass
    elif isinstance(model, Mean):
        truth = process._mean(case.n)
    elif isinstance(process, RegressionDesign) and model == Regression():
        truth = process._parameters["beta"]
    elif isinstance(process, BlockBootstrap):
        with jax.enable_x64(True):
            found = jax.jit(model._estimate)(process._parameters, process._shares(case.n))
        if not found.converged:
            raise ValueError("the model's estimate on the resampled data did not converge")
        truth = np.asarray(found.theta)
    else:
        raise ValueError(f"give truth=, the value of θ under {process} for this model")
    p = model._shape(process.k)[1]
    values = [truth, *([] if alternatives is None else several("alternatives", alternatives))]
    arrays = [finite_array("truth or an alternative", value).reshape(-1) for value in values]
    if any(array.size not in (1, p) for array in arrays):
        raise ValueError(f"truth and each alternative must have 1 or {p} entries")
    return np.array([np.broadcast_to(array, p) for array in arrays])
