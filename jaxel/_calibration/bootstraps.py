"""The statistics of resampled moments, and of a linear model with new errors."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._compile import program
from jaxel._engine import PaddedRows
from jaxel._estimation import (
    FittedModel,
    Procedure,
    Profile,
    Restriction,
    Sample,
    efficient_estimate,
    prepare,
)
from jaxel._methods import Definition, MethodNumbers
from jaxel._numerics import (
    Numbers,
    PyTree,
    Seed,
    Series,
    each,
    key_of,
    matmul,
    namespace,
    orthonormal_basis,
    standard_key,
)
from jaxel.dual._problem import Effort

from .errors import fit_errors
from .kinds import Resampler, ShortMemory, Sieve
from .sieve import SlowNoise
from .slow import SlowErrors, slow_law_of_moments


class Bootstrap(NamedTuple):
    """(draws,) statistics, or (draws, cells); and what the resampling took account of.

    In one dimension a statistic has the sign of the draw's error, for one-sided tests.
    """

    values: Any
    period: Any = 0
    spread: Any = 1.0  # the largest scale of the errors over the least
    responding: Any = None  # which columns after y answer to past errors


@dataclass(frozen=True)
class Scheme:
    """How a bootstrap draws, and what else it allows for."""

    resampler: Resampler
    weighs_slow: bool = False  # whether the law is widened as far as a slow component is plausible
    assumes_slow: bool = False  # whether the draws are the slowest noise, and not the resampler's


def wider(first: Numbers, second: Numbers) -> Numbers:
    """At each rank, the more extreme of two sets of draws. A failure in either stays one."""
    xp = namespace(first)
    first, second = xp.sort(first, axis=0), xp.sort(second, axis=0)
    return xp.where((abs(second) > abs(first)) | xp.isnan(second), second, first)


def _signed_statistic(
    definition: Definition,
    series: Series,
    psi: Array | None,
    effort: Effort,
    setting: MethodNumbers,
) -> Array:
    """Of the hypothesis that the mean is zero. For one moment it has the sign of the mean."""
    value = definition.solve(series, psi, setting, effort).value
    if len(series.values) > 1:
        return value
    (mean,) = definition.weighted_points(series, setting.size).mean()
    return jnp.where(mean < 0, -1, 1) * jnp.abs(value)


def _with_sums(series: Series) -> Series:
    """Filtered or shifted residuals do not tie, so their sums need no bound on rounding."""
    return series._replace(sums=jnp.cumsum(series.values, axis=1))


@program(static=2)
def resampled(
    scheme: Scheme,
    definition: Definition,
    residuals: Series,
    settings: MethodNumbers | PaddedRows,
    keys: list[Seed],
    effort: Effort,
) -> Bootstrap:
    """The statistics of resampled moments, for one setting or for `PaddedRows` of them."""
    draws = scheme.resampler.draws
    is_own = isinstance(scheme.resampler, Sieve | ShortMemory)
    handed = (lambda key: key) if is_own else standard_key
    draw: Callable[[Array], Array] = SlowNoise(residuals).__call__
    if not scheme.assumes_slow:
        draw = scheme.resampler.resampler(residuals.values.T, residuals.n, handed(key_of(keys[0])))
    period = getattr(draw, "period", 0) if is_own else 0

    def drawn(key: Array) -> Array:
        return draw(handed(key)).T.astype(residuals.values.dtype)

    def statistics(values: Array) -> Array:
        series = residuals.like(values)
        series = _with_sums(series) if is_own else series.shared()
        psi = definition.normalize(series)
        statistic = functools.partial(_signed_statistic, definition, series, psi, effort)
        return settings.map(statistic) if isinstance(settings, PaddedRows) else statistic(settings)

    def at_each(moments: Callable[[PyTree], Array], batch: PyTree) -> Array:
        size = residuals.values.size
        return each(lambda row: statistics(moments(row)), batch, size, loops=definition.iterates)

    draw_keys = jax.random.split(key_of(keys[1]), draws + 1)
    if not scheme.weighs_slow:
        return Bootstrap(at_each(drawn, draw_keys[:draws]), period)

    # The sample's own moments, moved to each mean, follow the draws through one copy of the solver.
    law = slow_law_of_moments(residuals)
    means = law.means(draws, draw_keys[draws])
    centred = residuals.centred().values
    places = np.arange(draws + len(means), dtype=np.int32)

    def drawn_or_moved(row: tuple[Array, Array, Array]) -> Array:
        place, key, mean = row
        return jnp.where(place < draws, drawn(key), centred + mean[:, None])

    rows = places, draw_keys[np.minimum(places, draws)], jnp.pad(means, ((draws, 0), (0, 0)))
    values = at_each(drawn_or_moved, rows)
    return Bootstrap(wider(values[:draws], law.draws(values[draws:], draws)), period)


@program(static=2)
def refitted(
    scheme: Scheme,
    procedure: Procedure,
    fitted_model: FittedModel,
    cases: PaddedRows,
    keys: list[Seed],
    effort: Effort,
) -> Bootstrap:
    """The profile statistics of rebuilt samples; each case is a setting and a restriction."""
    draws = scheme.resampler.draws
    definition = procedure.definition
    regression, values = procedure.model_kind.regression(fitted_model.frame, fitted_model.origin)
    procedure = replace(procedure, model_kind=regression)
    frame = Series(values, fitted_model.residuals.length)
    draw = fit_errors(regression, frame, key_of(keys[0]))
    draw = draw.slowed() if scheme.assumes_slow else draw

    def statistics(key: Array) -> Array:
        again = prepare(procedure, True, Sample(draw(key), frame.length))
        # The search of a "likelihood" estimate would move only Ψ, and that hardly at all.
        again = efficient_estimate(
            procedure, again, jax.tree.map(lambda x: x[0], cases.rows[0]), effort, False
        )

        def statistic(case: tuple[MethodNumbers, Restriction]) -> Numbers:
            profile = Profile(procedure, again, case[0], effort)
            restriction = case[1]
            truth = -matmul(restriction.rows, again.estimate)
            # A search that stops short gives an upper bound, which can only widen an interval.
            value = profile.at(restriction, truth, restarts=False, enough=1e30)
            return value * profile.side(restriction, truth)

        return cases.map(statistic)

    draw_keys = jax.random.split(key_of(keys[1]), draws + 1)
    drawn = each(statistics, draw_keys[:draws], values.size, loops=definition.iterates)
    if scheme.weighs_slow:
        assert fitted_model.white is not None
        errors = SlowErrors(frame.like(values[:1] / draw.scale[None]), draw.fitted)
        instruments = matmul(fitted_model.white.forward, regression.sides(values.T)[1])

        def under_slow_errors(case: tuple[MethodNumbers, Restriction]) -> Array:
            setting, restriction = case
            profile = Profile(procedure, fitted_model, setting, effort)
            factors = matmul(jnp.asarray(profile.combinations(restriction)), instruments)
            factors *= draw.scale[None]
            factors = frame.masked(orthonormal_basis(factors, frame.weights)[0])
            law = errors.law_of_products(factors)
            moments = errors.products(factors).centred()
            psi = definition.normalize(moments)

            def moved(mean: Array) -> Array:
                series = _with_sums(moments.like(moments.values + mean[:, None]))
                return _signed_statistic(definition, series, psi, effort, setting)

            means = law.means(draws, draw_keys[draws])
            signed = law.draws(each(moved, means, factors.size, definition.iterates), draws)
            is_signed = len(factors) == len(restriction.rows) == 1
            return signed * profile.orientation(restriction) if is_signed else jnp.abs(signed)

        slow = cases.map(under_slow_errors).T
        drawn = wider(drawn, slow)
    spread = jnp.max(draw.scale) / jnp.min(draw.scale)
    return Bootstrap(drawn, draw.errors.period, spread, draw.feedback.reached)
