"""The one procedure from a sample to what its tests need, for a fit and for an experiment."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxel._core.numerics import Numbers, Seed, namespace
from jaxel._core.solver import Effort
from jaxel._engine.runs import Cells
from jaxel._statistics.estimation import (
    Problem,
    Profile,
    Sample,
    Specification,
    efficient_estimate,
    prepare,
)
from jaxel._statistics.methods import Setting

from .tuning import Choices, Tuning, tune


class Analysis(NamedTuple):
    """What `analyse` found for one sample."""

    specification: Specification
    problem: Problem
    tunings: Tuning  # stacked, one for each method
    settings: Cells  # one for each method; or for each method and level, where c is chosen
    effort: Effort

    def profile(self, setting: Setting | Cells) -> Profile:
        return Profile(self.specification, self.problem, setting, self.effort)  # type: ignore[arg-type]


def _given_criticals(choices: Choices, row: Numbers) -> Numbers:
    assert choices.criticals is not None
    return choices.criticals[:, row]


def analyse(
    specification: Specification,
    sample: Sample,
    methods: Cells,
    effort: Effort,
    *,
    levels: Numbers | None = None,
    key: Seed | None = None,
    criticals: Callable[[Choices, Numbers], Numbers] = _given_criticals,
    whiten: bool = True,
    check: Callable[[Problem], Problem] = lambda problem: problem,
) -> Analysis:
    """Estimate θ, choose any "auto" b and c among each method's `Choices`, and weight the moments.

    Given NumPy it runs at once, and given JAX arrays it is traced. ``levels``, ``key`` and
    ``criticals`` are for `tune`. ``check`` sees the first estimate.
    """
    problem = check(prepare(specification, whiten, sample))
    xp = namespace(problem.estimate)

    def tuned(choices: Choices) -> tuple[Tuning, Setting]:
        tuning = tune(specification, problem, sample, choices, criticals, levels, key, effort)
        setting = Setting(*(part[tuning.row, tuning.columns] for part in choices.settings))
        return tuning, setting._replace(c=xp.where(tuning.failures > 0, xp.nan, setting.c))

    tunings, settings = methods.map(tuned)
    count = methods.used * tunings.columns.shape[1]
    settings = Cells(count, jax.tree.map(lambda part: part.ravel(), settings))

    # Methods share an estimate only if it does not depend on their blocks.
    first = jax.tree.map(lambda part: part[0], settings.rows)
    return Analysis(
        specification,
        efficient_estimate(specification, problem, first, effort),
        tunings,
        settings,
        effort,
    )
