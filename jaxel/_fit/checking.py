"""``Fit.check``: a coverage experiment on a process that is fitted to the sample."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxel._base.defaults import COVERAGE_DRAWS
from jaxel._calibration import ChiSquare, FixedB, fit_errors, fit_seasonal
from jaxel._compile import program
from jaxel._coverage import coverage
from jaxel._engine import Options, checked_seed, key_data, within
from jaxel._estimation import Linear, ModelKind
from jaxel._methods import EWC, NeweyWest
from jaxel._numerics import PyTree, Series, key_of
from jaxel.models import Model
from jaxel.processes import BlockBootstrap, Process

from .sample import FittedSample

if TYPE_CHECKING:
    import pandas as pd

_DISTANCE = 2.5  # standard errors
_KEPT = ["power", "power_stderr", "size_adjusted_power", "size_adjusted_power_stderr"]


class FittedProcess(Process):
    """The samples of a fitted resampler, in which θ is zero."""

    def __init__(self, resampler: PyTree, k: int) -> None:
        self.parameters, self.k = resampler, k

    def draw(self, key: Array, n: int) -> Array:
        return self.parameters(key)

    def truth(self, model: Model, n: int) -> Any:
        return 0.0


@program(static=1)
def _resampler(model_kind: ModelKind, frame: Array, seed: Array) -> PyTree:
    if isinstance(model_kind, Linear):
        return fit_errors(model_kind, Series(frame), key_of(seed))
    return fit_seasonal(Series(frame), key_of(seed))


def _process(fitted: FittedSample, index: int, seed: int) -> tuple[Process, int]:
    """Also returns the parameter's position in the process's model."""
    frame = fitted.whole.fitted_model.frame[:, : fitted.n]
    if fitted.model_kind.is_location:
        frame = frame[[index]]
        index = 0
    elif not fitted.model_kind.has_errors:
        return BlockBootstrap(fitted.data.values, round(fitted.n**0.5), "circular"), index
    return FittedProcess(_resampler(fitted.model_kind, frame, key_data(seed)), len(frame)), index


def _spread(process: Process, model: Model, n: int, index: int) -> float:
    """The standard deviation of the estimate, read from its quartiles."""
    estimates = [_estimate(model, process.sample(n, seed))[index] for seed in range(400)]
    return float(np.ptp(np.nanquantile(estimates, [0.25, 0.75])) / 1.349)


@program(static=1)
def _estimate(model: Model, data: Array) -> Array:
    return model.estimate(data, Series(data.T).weights).theta


def size_and_power(
    fitted: FittedSample,
    chosen: list[int],
    level: float,
    replications: int,
    seed: int,
    options: Options,
) -> "pd.DataFrame":
    """For each chosen parameter: the fit's own test and two usual ones, on a fitted process."""
    import pandas as pd

    model = fitted.data.model
    n = len(fitted.data.values)
    if fitted.model_kind.periods:
        raise ValueError(
            "check resamples rows, and so cannot be used for moments that span several rows; use "
            "jaxel.coverage"
        )
    seed = checked_seed(seed)
    own: Any = fitted.calibration
    if own.name in ("auto", "short-memory", "conservative", "sieve"):
        own = type(own)(min(own.draws, max(COVERAGE_DRAWS, round(10 / (1 - level)) - 1)))
    tests = dict.fromkeys([(fitted.method, own), (EWC(), FixedB()), (NeweyWest(), ChiSquare())])
    rows = []
    for j in chosen:
        process, index = _process(fitted, j, seed)
        truth = np.zeros(model.shape(process.k)[1]) + process.truth(model, n)
        distance = float(f"{_DISTANCE * _spread(process, fitted.model_kind.model, n, index):.3g}")
        for i, (method, calibration) in enumerate(tests):
            result = coverage(
                method,
                process,
                n,
                level,
                calibration,
                model=model,
                truth=truth,
                alternatives=[{index: truth[index] + distance}],
                parameters=index,
                estimator="two-step"
                if fitted.estimator == "likelihood" and i
                else fitted.estimator,
                width=False,
                replications=replications,
                seed=seed,
                **within(options, f"{j}-{i}"),
            ).iloc[0]
            rows.append(
                {
                    "parameter": model.parameter_names(fitted.data.columns)[j],
                    "method": repr(method),
                    **result[["calibration", "level"]],
                    "size": 1 - result.coverage,
                    "size_stderr": result.stderr,
                    "distance": distance,
                    **result[[*_KEPT, "replications", "failures"]],
                }
            )
    return pd.DataFrame(rows)
