"""``Fit.check``: a coverage experiment on a process that is fitted to the sample."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from .._calibration import ChiSquare, FixedB, fit_errors, fit_seasonal
from .._coverage import coverage
from .._defaults import COVERAGE_DRAWS
from .._engine import Options, checked_seed, key_data, within
from .._methods import EWC, NeweyWest
from .._numerics import Series, key_of
from .._programs import program
from ..models import Model
from ..processes import BlockBootstrap, Process
from .views import Views

if TYPE_CHECKING:
    import pandas as pd

_DISTANCE = 2.5  # standard errors
_KEPT = ["power", "power_stderr", "size_adjusted_power", "size_adjusted_power_stderr"]


class Lookalike(Process):
    """The samples of a fitted resampler, in which θ is zero."""

    def __init__(self, resampler: Any, k: int) -> None:
        self.parameters, self.k = resampler, k

    def draw(self, key: Array, n: int) -> Array:
        return self.parameters(key)

    def truth(self, model: Model, n: int) -> Any:
        return 0.0


@program(static=1)
def _resampler(model: Model, frame: Array, seed: Array) -> Any:
    if model.linear:
        return fit_errors(model, Series(frame), key_of(seed))
    return fit_seasonal(Series(frame), key_of(seed))


def _process(views: Views, index: int, seed: int) -> tuple[Process, int]:
    """Also returns the parameter's position in the process's model."""
    model, frame = views.data.model, views.whole.problem.frame[:, : views.n]
    if model.separable:
        frame, index = frame[[index]], 0
    elif not model.linear:
        return BlockBootstrap(views.data.values, round(views.n**0.5), "circular"), index
    return Lookalike(_resampler(views.model, frame, key_data(seed)), len(frame)), index


def _spread(process: Process, model: Model, n: int, index: int) -> float:
    """The standard deviation of the estimate, read from its quartiles."""
    estimates = [_estimate(model, process.sample(n, seed))[index] for seed in range(400)]
    return float(np.ptp(np.nanquantile(estimates, [0.25, 0.75])) / 1.349)


@program(static=1)
def _estimate(model: Model, data: Array) -> Array:
    return model.estimate(data, Series(data.T).shares).theta


def rehearse(
    views: Views, chosen: list[int], level: float, replications: int, seed: int, options: Options
) -> "pd.DataFrame":
    import pandas as pd

    model, n, seed = views.data.model, views.n, checked_seed(seed)
    own: Any = views.calibration
    if own.name in ("auto", "sieve"):
        own = type(own)(min(own.draws, max(COVERAGE_DRAWS, round(10 / (1 - level)) - 1)))
    tests = dict.fromkeys([(views.method, own), (EWC(), FixedB()), (NeweyWest(), ChiSquare())])
    rows = []
    for j in chosen:
        process, index = _process(views, j, seed)
        truth = np.zeros(model.shape(process.k)[1]) + process.truth(model, n)
        distance = float(f"{_DISTANCE * _spread(process, views.model, n, index):.3g}")
        for i, (method, calibration) in enumerate(tests):
            found = coverage(
                method,
                process,
                n,
                level,
                calibration,
                model=model,
                truth=truth,
                alternatives=[{index: truth[index] + distance}],
                parameters=index,
                estimator="two-step" if views.estimator != "one-step" and i else views.estimator,
                width=False,
                replications=replications,
                seed=seed,
                **within(options, f"{j}-{i}"),
            ).iloc[0]
            rows.append(
                {
                    "parameter": model.parameter_names(views.data.columns)[j],
                    "method": repr(method),
                    **found[["calibration", "level"]],
                    "size": 1 - found.coverage,
                    "size_stderr": found.stderr,
                    "distance": distance,
                    **found[[*_KEPT, "replications", "failures"]],
                }
            )
    return pd.DataFrame(rows)
