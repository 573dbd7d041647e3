"""From a sample to its estimate, tests and confidence sets, for a fit and for an experiment."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxel._engine import PaddedRows
from jaxel._estimation import (
    FittedModel,
    NonlinearProfile,
    Procedure,
    Profile,
    Restriction,
    Sample,
    efficient_estimate,
    prepare,
)
from jaxel._methods import MethodNumbers
from jaxel._numerics import Numbers, Seed, mapped, namespace
from jaxel.dual._problem import Effort

from .sets import ConfidenceSet, Inversion
from .tuning import Choices, Tuning, tune


class Analysis(NamedTuple):
    """What `analyse` found for one sample."""

    procedure: Procedure
    fitted_model: FittedModel
    tunings: Tuning  # stacked, one for each method
    settings: PaddedRows  # one for each method; or for each method and level, where c is chosen
    effort: Effort

    def profile(self, setting: MethodNumbers | PaddedRows) -> Profile:
        return Profile(self.procedure, self.fitted_model, setting, self.effort)  # type: ignore[arg-type]


def _given_criticals(choices: Choices, row: Numbers) -> Numbers:
    assert choices.criticals is not None
    return choices.criticals[:, row]


def analyse(
    procedure: Procedure,
    sample: Sample,
    methods: PaddedRows,
    effort: Effort,
    *,
    levels: Numbers | None = None,
    key: Seed | None = None,
    criticals: Callable[[Choices, Numbers], Numbers] = _given_criticals,
    whiten: bool = True,
    check: Callable[[FittedModel], FittedModel] = lambda fitted_model: fitted_model,
) -> Analysis:
    """Estimate θ, choose any "auto" b and c among each method's `Choices`, and weight the moments.

    Given NumPy it runs at once, and given JAX arrays it is traced. ``levels``, ``key`` and
    ``criticals`` are for `tune`. ``check`` sees the first estimate.
    """
    fitted_model = check(prepare(procedure, whiten, sample))
    xp = namespace(fitted_model.estimate)

    def tuned(choices: Choices) -> tuple[Tuning, MethodNumbers]:
        tuning = tune(procedure, fitted_model, sample, choices, criticals, levels, key, effort)
        setting = MethodNumbers(*(part[tuning.row, tuning.columns] for part in choices.settings))
        return tuning, setting._replace(c=xp.where(tuning.failures > 0, xp.nan, setting.c))

    tunings, settings = methods.map(tuned)
    count = methods.used * tunings.columns.shape[1]
    settings = PaddedRows(count, jax.tree.map(lambda part: part.ravel(), settings))

    # Methods share an estimate only if it does not depend on their blocks.
    first = jax.tree.map(lambda part: part[0], settings.rows)
    return Analysis(
        procedure,
        efficient_estimate(procedure, fitted_model, first, effort),
        tunings,
        settings,
        effort,
    )


class Answer(NamedTuple):
    """What `infer` found: the statistics of the hypotheses, and the confidence sets."""

    estimate: Any  # of the restricted values
    statistics: Any  # one for each hypothesis
    sets: ConfidenceSet | None  # stacked, one for each critical value


def infer(
    profile: Profile,
    restriction: Restriction,
    hypotheses: Numbers | tuple[()] = (),
    criticals: Numbers | tuple[()] = (),
    tolerance: float = 1e-11,
    signed: bool = False,
) -> Answer:
    """Test each row of ``hypotheses``, and invert the test at each of the ``criticals``.

    It is pure: given NumPy it runs at once, and given JAX arrays it is traced. No statistic
    depends on a level or a calibration, so each is solved once for all of them. If ``signed``,
    a statistic is negative where the data point below its hypothesis.
    """
    xp = profile.xp
    estimate = profile.estimate_of(restriction)
    statistics = sets = None
    if restriction.free.size or len(criticals) or signed or isinstance(profile, NonlinearProfile):
        _ = profile.centre  # found here, outside the loops that share it

    def statistic(row: Numbers) -> Any:
        value = profile.at(restriction, row - estimate)
        return value * profile.side(restriction, row - estimate) if signed else value

    if len(hypotheses):
        statistics = mapped(xp, statistic, hypotheses)
    if len(criticals):
        sets = mapped(xp, lambda u: Inversion(profile, restriction, u, tolerance).find(), criticals)
    return Answer(estimate, statistics, sets)
