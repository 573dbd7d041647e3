"""The statistics of resampled moments, and of a linear model with new errors."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxel._core.numerics import Numbers, Seed, Series, each, key_of, matmul, standard_key
from jaxel._core.solver import Effort
from jaxel._engine.programs import program
from jaxel._engine.runs import Cells
from jaxel._statistics.estimation import (
    Problem,
    Profile,
    Restriction,
    Sample,
    Specification,
    efficient_estimate,
    prepare,
)
from jaxel._statistics.methods import Definition, Setting

from .errors import fit_errors
from .kinds import Auto, Resampler, Sieve, Slow


class Bootstrap(NamedTuple):
    """(draws,) statistics, or (draws, cells); and what the resampling took account of.

    In one dimension a statistic has the sign of the draw's error, for one-sided tests.
    """

    values: Any
    period: Any = 0
    spread: Any = 1.0  # the largest scale of the errors over the least
    responding: Any = None  # which columns after y answer to past errors


@program(static=2)
def resampled(
    calibration: Resampler,
    definition: Definition,
    residuals: Series,
    settings: Setting | Cells,
    keys: list[Seed],
    effort: Effort,
) -> Bootstrap:
    """The statistics of resampled moments, for one setting or for `Cells` of them."""
    own = isinstance(calibration, Sieve | Auto | Slow)
    handed = (lambda key: key) if own else standard_key
    draw = calibration.resampler(residuals.values.T, residuals.n, handed(key_of(keys[0])))

    def statistics(key: Array) -> Array:
        series = residuals.like(draw(handed(key)).T.astype(residuals.values.dtype))
        # Filtered residuals do not tie, so their sums need no bound on rounding.
        series = series._replace(sums=jnp.cumsum(series.values, axis=1)) if own else series.shared()
        psi = definition.normalize(series)

        def statistic(setting: Setting) -> Array:
            value = definition.solve(series, psi, setting, effort).value
            if len(series.values) > 1:
                return value
            (mean,) = definition.weighted_points(series, setting.size).mean()
            return jnp.where(mean < 0, -1, 1) * jnp.abs(value)

        return settings.map(statistic) if isinstance(settings, Cells) else statistic(settings)

    draw_keys = jax.random.split(key_of(keys[1]), calibration.draws)
    values = each(statistics, draw_keys, residuals.values.size, loops=definition.iterates)
    return Bootstrap(values, getattr(draw, "period", 0) if own else 0)


@program(static=3)
def refitted(
    draws: int,
    slow: bool,
    specification: Specification,
    problem: Problem,
    cases: Cells,
    keys: list[Seed],
    effort: Effort,
) -> Bootstrap:
    """The profile statistics of rebuilt samples; each case is a setting and a restriction."""
    regression, values = specification.structure.regression(problem.frame, problem.origin)
    specification = replace(specification, structure=regression)
    frame = Series(values, problem.residuals.length)
    draw = fit_errors(regression, frame, key_of(keys[0]))
    draw = draw.slowed() if slow else draw

    def statistics(key: Array) -> Array:
        again = prepare(specification, True, Sample(draw(key), frame.length))
        # The search of a "likelihood" estimate would move only Ψ, and that hardly at all.
        again = efficient_estimate(
            specification, again, jax.tree.map(lambda x: x[0], cases.rows[0]), effort, False
        )

        def statistic(case: tuple[Setting, Restriction]) -> Numbers:
            profile = Profile(specification, again, case[0], effort)
            restriction = case[1]
            truth = -matmul(restriction.rows, again.estimate)
            # A search that stops short gives an upper bound, which can only widen an interval.
            value = profile.at(restriction, truth, restarts=False, enough=1e30)
            return value * profile.side(restriction, truth)

        return cases.map(statistic)

    draw_keys = jax.random.split(key_of(keys[1]), draws)
    drawn = each(statistics, draw_keys, values.size, loops=specification.definition.iterates)
    spread = jnp.max(draw.scale) / jnp.min(draw.scale)
    return Bootstrap(drawn, draw.errors.period, spread, draw.feedback.reached)
