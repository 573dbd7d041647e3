"""The law that one statistic is compared with: known beforehand, or drawn for its sample."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine import Cells, compiled
from .._laws import Tail, share_stderr
from .._methods import Form, Method
from .._numerics import Series, each, key_of, standard_key
from .._solver import Effort
from .kinds import Calibration, Sieve


@compiled(static=2)
def resampled(
    calibration: Any, form: Form, residuals: Series, settings: Any, keys: Any, effort: Effort
) -> Array:
    """Bootstrap statistics: (draws,) for one setting, and (draws, cells) for `Cells` of them."""
    own = type(calibration).resampler is Sieve.resampler
    handed = (lambda key: key) if own else standard_key
    draw = calibration.resampler(residuals.values.T, residuals.n, handed(key_of(keys[0])))

    def statistics(key: Array) -> Array:
        series = residuals.like(draw(handed(key)).T.astype(residuals.values.dtype))
        # Filtered residuals do not tie, so their sums need no bound on rounding.
        series = series._replace(sums=jnp.cumsum(series.values, axis=1)) if own else series.shared()
        psi = form.normalize(series)

        def statistic(setting: Any) -> Array:
            return form.solve(series, psi, setting, effort).value

        return settings.map(statistic) if isinstance(settings, Cells) else statistic(settings)

    return each(
        statistics, jax.random.split(key_of(keys[1]), calibration.draws), residuals.values.size
    )


@dataclass(frozen=True)
class Tabulated:
    calibration: Calibration
    method: Method
    n: int
    dimension: int

    def critical(self, level: float) -> tuple[float, float]:
        return self.calibration.critical(self.method, self.n, self.dimension, level)

    def tail(self, statistic: float) -> Tail:
        return Tail(*self.calibration.tail(self.method, self.n, self.dimension, statistic))


@dataclass(frozen=True)
class Draws:
    """Sorted bootstrap statistics. A failed one is inf, which can only widen an interval."""

    values: np.ndarray

    def critical(self, level: float) -> tuple[float, float]:
        count = len(self.values)
        rank = critical_rank(count, level)
        reach = int(np.ceil(np.sqrt(count * level * (1 - level))))
        low, high = self.values[max(rank - reach, 0)], self.values[min(rank + reach, count - 1)]
        return float(self.values[rank]), float(high - low) / 2 if low < np.inf else np.nan

    def tail(self, statistic: float) -> Tail:
        count, draws = int(np.sum(self.values >= statistic)), len(self.values)
        return Tail(float((count + 1) / (draws + 1)), share_stderr(count, draws), not count)


def critical_rank(draws: int, level: float) -> int:
    """The order statistic, from 0, beyond which (count + 1)/(draws + 1) is at most 1 - level."""
    rank = int(-(-round((draws + 1) * level, 9) // 1)) - 1
    if rank >= draws:
        needed = int(-(-round(level / (1 - level), 6) // 1))
        raise ValueError(f"level {level:g} needs at least {needed} sieve draws; raise draws")
    return rank
