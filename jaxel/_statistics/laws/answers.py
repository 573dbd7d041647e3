"""Critical values and p-values as users get them, with their errors and doubts."""

import math
from dataclasses import dataclass, field

from jaxel._base.results import Result


@dataclass(frozen=True, eq=False)
class CriticalValue(Result):
    """The result of `critical_value`, on the scale of `statistic`.

    Attributes
    ----------
    value
        The quantile of the statistic. An infinite statistic counts as a large one, so the value is
        inf if the statistic is infinite more often than 1 - level.
    stderr, grid_error, interpolation_error
        The Monte Carlo standard error; the estimated error of simulating the limit on a finite time
        grid; and that of interpolating between stored values.
    total_error
        The root of the sum of their squares. If it is over 5% of the value, there is a warning.
    level_error
        The total error of the probability that the statistic exceeds this value. It stays small
        even where ``p_infinite`` is close to 1 - level, and the value itself is very uncertain.
    p_infinite, p_infinite_stderr
        The probability that the statistic is infinite.
    source
        "exact", "shipped table", "cache", "simulation" or "response surface".
    grid, replications, failures, seed, precision, device
        How the law was simulated.
    note
        Why the value is infinite or doubtful; otherwise empty.

    Examples
    --------
    >>> import jaxel
    >>> u = jaxel.critical_value(jaxel.BEL(b=0.4), k=2)
    >>> u.value, u.source
    (inf, 'shipped table')
    """

    value: float
    stderr: float
    grid_error: float
    interpolation_error: float
    p_infinite: float
    p_infinite_stderr: float
    source: str
    replications: int
    failures: int
    note: str
    grid: int | None = None
    seed: int | None = None
    precision: str | None = None
    device: str | None = None
    total_error: float = field(default=0.0, kw_only=True)
    level_error: float = field(default=math.nan, kw_only=True)

    def __float__(self) -> float:
        return self.value


@dataclass(frozen=True, eq=False)
class PValue(Result):
    """The result of `pvalue`.

    Attributes
    ----------
    value, stderr
        The probability of a statistic at least as large.
    is_upper_bound
        True if the p-value is smaller than the simulation can measure. That limit is usually 0.001.
    source
        As for `CriticalValue`.

    Examples
    --------
    >>> import jaxel
    >>> p = jaxel.pvalue(jaxel.BEL(b=0.05), 500.0)
    >>> round(p.value, 6), p.is_upper_bound
    (0.001, True)
    """

    value: float
    stderr: float
    is_upper_bound: bool
    source: str

    def __float__(self) -> float:
        return self.value


def plain_critical(value: float, stderr: float, source: str) -> CriticalValue:
    """One that has no error but that of Monte Carlo, and nothing to note."""
    return CriticalValue(
        value,
        stderr,
        0,
        0,
        0,
        0,
        source,
        0,
        0,
        "",
        total_error=stderr,
        level_error=math.nan if stderr else 0.0,
    )
