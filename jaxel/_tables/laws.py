"""What the law of a statistic answers: critical values and p-values, with their errors.

A law has a formula, or is simulated. A simulated one is held as a tail function (tail_function.py)
or as the distribution of its draws (distribution.py).
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxel._base.checks import warn
from jaxel._base.results import Result
from jaxel._engine import Provenance

OUTSIDE_THE_HULL = (
    "the true value is outside the hull with probability {:.2%}, and the level allows {:.2%}; use "
    "shorter blocks or a penalised method"
)

LEAST_PVALUE = 0.001  # below this a simulated p-value is only a bound
_LARGE_ERROR = 0.05  # of a critical value
ROUNDING = 1e-6  # of a mass, where one draw has about 1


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
    """A critical value that has no error but that of Monte Carlo, and nothing to note."""
    return CriticalValue(
        value=value,
        stderr=stderr,
        grid_error=0,
        interpolation_error=0,
        p_infinite=0,
        p_infinite_stderr=0,
        source=source,
        replications=0,
        failures=0,
        note="",
        total_error=stderr,
        level_error=math.nan if stderr else 0.0,
    )


def tail_of(level: float) -> float:
    return round(1 - level, 15)  # 1 - 0.95 is not 0.05 in binary


def share_stderr(count: float, total: int) -> float:
    """The binomial standard error, kept above zero at 0% and 100% by half a pseudo-count."""
    share = (count + 0.5) / (total + 1)
    return float(np.sqrt(share * (1 - share) / total))


def share_shortfall(count: float, total: int, rtol: float) -> float:
    """How many times larger a share's error is than ``rtol`` allows. 0 is never accurate."""
    return share_stderr(count, total) * total / (rtol * max(count, 0.5))


def is_beyond(tail: float, total: float) -> bool:
    """Whether too few of so many draws lie beyond the quantile with this tail to show where it is.

    With fewer than three, a tenth of the estimates are off by over three standard errors.
    """
    return total * min(tail, 1 - tail) < 3 - ROUNDING


def widening(tail: float, total: float) -> float:
    """The factor for a standard error that rests on few draws: the spread of Student's t."""
    beyond = max(total * min(tail, 1 - tail), 3)
    return (beyond / (beyond - 2)) ** 0.5 if beyond < 10 - ROUNDING else 1.0


def level_note(tail: float, total: int) -> str:
    needed = round(10 / min(tail, 1 - tail))
    return f"too few of {total:,} replications lie beyond this level; use {needed:,} or more"


def failure_note(failures: int, figure: str) -> str:
    return (
        f"{failures:,} replication(s) failed with NaN, and could have moved {figure} by more than "
        'its standard error; failures="drop" gives the figures of the others'
    )


class Law:
    """What a statistic is compared with: a formula, a table, a simulation or a bootstrap."""

    def critical(self, level: float) -> CriticalValue:
        raise NotImplementedError

    def pvalue(self, statistic: float) -> PValue:
        """The probability of a statistic at least this large."""
        raise NotImplementedError

    def one_sided(self, statistic: float, sign: int) -> PValue:
        """The p-value of a signed statistic against values above (1) or below (-1), by symmetry."""
        both = self.pvalue(abs(statistic))
        agrees = sign * statistic > 0
        value = both.value / 2 if agrees else 1 - both.value / 2
        return PValue(value, both.stderr / 2, bool(both.is_upper_bound and agrees), both.source)


@dataclass(frozen=True)
class ExactLaw(Law):
    """χ² with k degrees of freedom; or with ``terms``, Hotelling's T² on that many.

    For T² on ν terms, ν/(ν + T²) has a beta law.
    """

    k: int
    terms: int | None = None

    def critical(self, level: float) -> CriticalValue:
        from scipy import special

        if self.terms is None:
            return plain_critical(float(special.chdtri(self.k, tail_of(level))), 0, "exact")
        share = special.betaincinv((self.terms - self.k + 1) / 2, self.k / 2, tail_of(level))
        return plain_critical(float(self.terms * (1 / share - 1)), 0, "exact")

    def pvalue(self, statistic: float) -> PValue:
        from scipy import special

        if self.terms is None:
            return PValue(float(special.chdtrc(self.k, statistic)), 0.0, False, "exact")
        share = self.terms / (self.terms + statistic)
        value = special.betainc((self.terms - self.k + 1) / 2, self.k / 2, share)
        return PValue(float(value), 0.0, False, "exact")


class Reading(NamedTuple):
    """A quantile and its errors."""

    value: float
    stderr: float
    grid_error: float = 0.0
    interpolation_error: float = 0.0
    level_error: float = 0.0  # the total error of the tail at this value


@dataclass(frozen=True, kw_only=True)
class SimulatedLaw(Law):
    """A law from a study, whose critical values say how they were made and what limits them."""

    run: Provenance
    grid: int | None
    failures: int
    p_infinite: float
    p_infinite_stderr: float
    source: str = "simulation"
    why_infinite: str = OUTSIDE_THE_HULL
    spread: float = 0.0  # what an error is compared with, where the law's values pass through 0

    def quantile(self, tail: float) -> Reading:
        raise NotImplementedError

    def tail(self, value: float) -> tuple[float, float]:
        """The estimated chance of this value or more, however small, and its standard error."""
        raise NotImplementedError

    def critical(self, level: float) -> CriticalValue:
        tail = tail_of(level)
        reading = self.quantile(tail)
        run = self.run
        notes = []
        if is_beyond(tail, run.replications) and not 2 * tail <= self.p_infinite:
            reading = Reading(math.nan, math.nan, math.nan, math.nan, math.nan)
            notes.append(level_note(tail, run.replications))
            warn(notes[-1])
        reading = reading._replace(stderr=reading.stderr * widening(tail, run.replications))
        if abs(reading.value) == np.inf:
            notes.append(f"infinite: {self.why_infinite.format(self.p_infinite, tail)}")
        if abs(self.p_infinite - tail) < 3 * self.p_infinite_stderr:
            notes.append(
                "the chance of an infinite statistic is within 3 standard errors of 1 - level, so "
                "it is in doubt whether the critical value is finite"
            )
        notes += run.notes(reading.value, reading.stderr)
        if self.failures:
            effect = "and could have moved" if math.isnan(reading.value) else "but cannot move"
            notes.append(
                f"{self.failures} replication(s) failed {effect} the value by its standard error"
            )
            warn(notes[-1])
        lasting = math.hypot(reading.grid_error, reading.interpolation_error)
        if run.rtol is not None and lasting > run.rtol * abs(reading.value):
            notes.append(
                "the error that comes from the time grid and from interpolation is above rtol, "
                "and more replications cannot reduce it; see total_error"
            )
        total = math.hypot(reading.stderr, lasting)
        if total > _LARGE_ERROR * max(abs(reading.value), self.spread):
            notes.append(
                f"the critical value {reading.value:.4g} has an error of {total:.2g}, which is "
                f"over 5%; a test that uses it has the size {tail:.2%} ± {reading.level_error:.2%}"
            )
            warn(notes[-1])
        return CriticalValue(
            value=reading.value,
            stderr=reading.stderr,
            grid_error=reading.grid_error,
            interpolation_error=reading.interpolation_error,
            p_infinite=self.p_infinite,
            p_infinite_stderr=self.p_infinite_stderr,
            source=self.source,
            replications=run.replications,
            failures=self.failures,
            note="; ".join(notes),
            grid=self.grid,
            seed=run.seed,
            precision=run.precision,
            device=run.device,
            total_error=total,
            level_error=reading.level_error,
        )
