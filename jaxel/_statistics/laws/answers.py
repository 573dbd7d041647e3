"""Critical values and p-values as users get them, with their errors and doubts."""

import math
from dataclasses import dataclass, field

import numpy as np

from jaxel._base.checks import warn
from jaxel._base.results import Result

from .law import Law


@dataclass(frozen=True, eq=False)
class CriticalValue(Result):
    """The result of `critical_value`, on the scale of `statistic`.

    Attributes
    ----------
    value
        The unconditional quantile: an infinite statistic counts as a large one.
    stderr, grid_error, interpolation_error
        The Monte Carlo standard error, and estimates of the two systematic errors.
    total_error
        The root of the sum of their squares.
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
        True if the statistic lies beyond the law's last finite quantile, usually that of 0.001.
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


def simulation_notes(
    value: float, stderr: float, tail: float, rtol: float | None, replications: int, failures: int
) -> list[str]:
    """What limits any simulated quantile. Failures also draw a warning."""
    notes = []
    if replications * min(tail, 1 - tail) < 10:
        notes.append("too few replications for this level: the standard error is unreliable")
    if rtol is not None and stderr > rtol * abs(value):
        notes.append(f"rtol was not reached within {replications:,} replications")
    if failures:
        effect = "and decide the value" if math.isnan(value) else "but cannot move the value"
        notes.append(f"{failures} replication(s) failed {effect}")
        warn(notes[-1])
    return notes


def critical_of(law: Law, tail: float, rtol: float | None = None) -> CriticalValue:
    reading = law.quantile(tail)
    summary = law.quantiles
    notes = []
    if reading.value == np.inf:
        notes.append(
            f"infinite: the origin is outside the hull with probability {summary.p_infinite:.2%}, "
            f"and the level allows {tail:.2%}; use shorter blocks or a penalised method"
        )
    if abs(summary.p_infinite - tail) < 3 * summary.p_infinite_stderr:
        notes.append("P(inf) is within 3 standard errors of 1 - level, so finiteness is in doubt")
    notes += simulation_notes(*reading[:2], tail, rtol, summary.replications, summary.failures)
    if rtol is not None and math.hypot(*reading[2:]) > rtol * reading.value:
        notes.append("the error of the grid and the interpolation is above rtol; see total_error")
    return CriticalValue(
        *reading,
        summary.p_infinite,
        summary.p_infinite_stderr,
        law.source,
        summary.replications,
        summary.failures,
        "; ".join(notes),
        **law.record,
        total_error=math.hypot(*reading[1:]),
    )
