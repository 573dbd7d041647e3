"""The law that one statistic is compared with: known beforehand, or drawn for its sample."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import one_of
from .._engine import Cells
from .._estimation import Problem, Procedure, Restriction, Sample, Surface, improved, prepare
from .._laws import Tail, share_stderr
from .._methods import Form, Method
from .._numerics import Series, each, key_of, matmul, standard_key
from .._programs import program
from .._solver import Effort
from .errors import fit_errors
from .kinds import Auto, Calibration, Sieve

_SIDES = {"two-sided": 0, "less": -1, "greater": 1}


class Bootstrap(NamedTuple):
    """(draws,) statistics, or (draws, cells); and what the resampling took account of.

    In one dimension a statistic has the sign of the draw's error, for one-sided tests.
    """

    values: Any
    period: Any = 0
    spread: Any = 1.0  # the largest scale of the errors over the least
    responding: Any = None  # which columns after y answer to past errors


def refits(calibration: Calibration, procedure: Procedure) -> bool:
    """Whether the draws come from `refitted`, and not from `resampled`."""
    return calibration.refits and procedure.model.linear


@program(static=2)
def resampled(
    calibration: Any, form: Form, residuals: Series, settings: Any, keys: Any, effort: Effort
) -> Bootstrap:
    """The statistics of resampled moments, for one setting or for `Cells` of them."""
    own = type(calibration).resampler in (Sieve.resampler, Auto.resampler)
    handed = (lambda key: key) if own else standard_key
    draw = calibration.resampler(residuals.values.T, residuals.n, handed(key_of(keys[0])))

    def statistics(key: Array) -> Array:
        series = residuals.like(draw(handed(key)).T.astype(residuals.values.dtype))
        # Filtered residuals do not tie, so their sums need no bound on rounding.
        series = series._replace(sums=jnp.cumsum(series.values, axis=1)) if own else series.shared()
        psi = form.normalize(series)

        def statistic(setting: Any) -> Array:
            value = form.solve(series, psi, setting, effort).value
            if len(series.values) > 1:
                return value
            return jnp.copysign(value, form.cloud(series, setting.size).mean()[0])

        return settings.map(statistic) if isinstance(settings, Cells) else statistic(settings)

    keys = jax.random.split(key_of(keys[1]), calibration.draws)
    values = each(statistics, keys, residuals.values.size, loops=not form.wald)
    return Bootstrap(values, getattr(draw, "period", 0) if own else 0)


def resampled_on(
    calibration: Any, surface: Surface, restriction: Restriction, keys: Any, effort: Effort
) -> Bootstrap:
    """The same for a profile, from the moments that the other parameters cannot move."""
    residuals, form = surface.residuals(restriction), surface.procedure.form
    found = resampled(calibration, form, residuals, surface.setting, keys, effort)
    if len(residuals.values) > 1 or len(restriction.rows) != 1:
        return found
    return found._replace(values=found.values * surface.orientation(restriction))


@program(static=2)
def refitted(
    calibration: Any,
    procedure: Procedure,
    problem: Problem,
    cases: Cells,
    keys: Any,
    effort: Effort,
) -> Bootstrap:
    """The profile statistics of rebuilt samples; each case is a setting and a restriction."""
    frame = Series(problem.frame, problem.residuals.length)
    draw = fit_errors(procedure.model, frame, key_of(keys[0]))

    def statistics(key: Array) -> Array:
        again = prepare(procedure, True, Sample(draw(key), frame.length))
        # The search of a "likelihood" estimate would move only Ψ, and that hardly at all.
        again = improved(
            procedure, again, jax.tree.map(lambda x: x[0], cases.rows[0]), effort, False
        )

        def statistic(case: Any) -> Array:
            surface, restriction = Surface(procedure, again, case[0], effort), case[1]
            truth = -matmul(restriction.rows, again.estimate)
            # A search that stops short gives an upper bound, which can only widen an interval.
            value = surface.profile(restriction, truth, restarts=False, enough=1e30)
            return value * surface.side(restriction, truth)

        return cases.map(statistic)

    keys = jax.random.split(key_of(keys[1]), calibration.draws)
    values = each(statistics, keys, frame.values.size, loops=not procedure.form.wald)
    spread = jnp.max(draw.scale) / jnp.min(draw.scale)
    return Bootstrap(values, draw.errors.period, spread, draw.feedback.reached)


@dataclass(frozen=True)
class Tabulated:
    calibration: Calibration
    method: Method
    n: int
    dimension: int

    def critical(self, level: float) -> tuple[float, float]:
        return self.calibration.critical(self.method, self.n, self.dimension, level)

    def one_sided(self, statistic: float, sign: int) -> Tail:
        """For a signed statistic, against values above (1) or below (-1). The law is symmetric."""
        value, stderr, is_bound = self.tail(abs(statistic))
        agrees = sign * statistic > 0
        return Tail(value / 2 if agrees else 1 - value / 2, stderr / 2, bool(is_bound and agrees))

    def tail(self, statistic: float) -> Tail:
        return Tail(*self.calibration.tail(self.method, self.n, self.dimension, statistic))


@dataclass(frozen=True)
class Draws:
    """Bootstrap statistics. A failed one counts as inf, which can only widen an interval."""

    signed: np.ndarray

    @functools.cached_property
    def values(self) -> np.ndarray:
        return np.sort(np.where(np.isnan(self.signed), np.inf, np.abs(self.signed)))

    def one_sided(self, statistic: float, sign: int) -> Tail:
        return _share_beyond(sign * self.signed, sign * statistic)

    def critical(self, level: float) -> tuple[float, float]:
        count = len(self.values)
        rank = critical_rank(count, level)
        reach = int(np.ceil(np.sqrt(count * level * (1 - level))))
        low, high = self.values[max(rank - reach, 0)], self.values[min(rank + reach, count - 1)]
        return float(self.values[rank]), float(high - low) / 2 if low < np.inf else np.nan

    def tail(self, statistic: float) -> Tail:
        return _share_beyond(self.values, statistic)


def _share_beyond(values: np.ndarray, statistic: float) -> Tail:
    count, draws = int(np.sum(~(values < statistic))), len(values)
    return Tail(float((count + 1) / (draws + 1)), share_stderr(count, draws), not count)


def critical_rank(draws: int, level: float) -> int:
    """The order statistic, from 0, beyond which (count + 1)/(draws + 1) is at most 1 - level."""
    rank = int(-(-round((draws + 1) * level, 9) // 1)) - 1
    if rank >= draws:
        needed = int(-(-round(level / (1 - level), 6) // 1))
        raise ValueError(f"level {level:g} needs at least {needed} bootstrap draws; raise draws")
    return rank


def sign_of(side: str) -> int:
    return _SIDES[one_of("the alternative", side, _SIDES)]


def check_one_sided(dimension: int) -> None:
    if dimension != 1:
        raise ValueError(
            "a one-sided test needs one restriction; with more moments than parameters it also "
            "needs a penalised or a Wald method"
        )
