"""The law that a statistic is compared with, and the kind that is held as quantiles."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxel._base.checks import warn
from jaxel._engine.driver import Provenance

from .answers import CriticalValue, PValue
from .quantiles import Quantiles

OUTSIDE_THE_HULL = (
    "the origin is outside the hull with probability {:.2%}, and the level allows {:.2%}; use "
    "shorter blocks or a penalised method"
)

# fmt: off
TAILS = np.array([
    0.999, 0.99, 0.975, 0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.25, 0.2, 0.15, 0.125, 0.1, 0.085,
    0.075, 0.06, 0.05, 0.04, 0.03, 0.025, 0.02, 0.015, 0.01, 0.0075, 0.005, 0.0035, 0.0025, 0.0015,
    0.001,
])
# fmt: on


def tail_of(level: float) -> float:
    return round(1 - level, 15)  # 1 - 0.95 is not 0.05 in binary


class Law:
    """A formula, a table, a simulation and a bootstrap all answer these two questions."""

    def critical(self, level: float) -> CriticalValue:
        raise NotImplementedError

    def pvalue(self, statistic: float) -> PValue:
        """The probability of a statistic at least this large."""
        raise NotImplementedError

    def one_sided(self, statistic: float, sign: int) -> PValue:
        """For a signed statistic, against values above (1) or below (-1), if both are as likely."""
        both = self.pvalue(abs(statistic))
        agrees = sign * statistic > 0
        value = both.value / 2 if agrees else 1 - both.value / 2
        return PValue(value, both.stderr / 2, bool(both.is_upper_bound and agrees), both.source)


class Reading(NamedTuple):
    """A quantile and its errors."""

    value: float
    stderr: float
    grid_error: float = 0.0
    interpolation_error: float = 0.0


@dataclass(frozen=True, kw_only=True)
class SimulatedLaw(Law):
    """A law from a study, whose critical values say how they were made and what limits them."""

    run: Provenance
    grid: int
    failures: int
    p_infinite: float
    p_infinite_stderr: float
    source: str = "simulation"
    why_infinite: str = OUTSIDE_THE_HULL

    def quantile(self, tail: float) -> Reading:
        raise NotImplementedError

    def critical(self, level: float) -> CriticalValue:
        tail = tail_of(level)
        reading = self.quantile(tail)
        run = self.run
        notes = []
        if abs(reading.value) == np.inf:
            notes.append(f"infinite: {self.why_infinite.format(self.p_infinite, tail)}")
        if abs(self.p_infinite - tail) < 3 * self.p_infinite_stderr:
            notes.append(
                "P(inf) is within 3 standard errors of 1 - level, so finiteness is in doubt"
            )
        if run.replications * min(tail, 1 - tail) < 10:
            notes.append("too few replications for this level: the standard error is unreliable")
        notes += run.notes(reading.value, reading.stderr)
        if self.failures:
            effect = "and decide" if math.isnan(reading.value) else "but cannot move"
            notes.append(f"{self.failures} replication(s) failed {effect} the value")
            warn(notes[-1])
        if run.rtol is not None and math.hypot(*reading[2:]) > run.rtol * abs(reading.value):
            notes.append(
                "the error of the grid and the interpolation is above rtol; see total_error"
            )
        return CriticalValue(
            *reading,
            self.p_infinite,
            self.p_infinite_stderr,
            self.source,
            run.replications,
            self.failures,
            "; ".join(notes),
            self.grid,
            run.seed,
            run.precision,
            run.device,
            total_error=math.hypot(*reading[1:]),
        )


def _logit(p: Any) -> Any:
    return np.log(p / (1 - p))


@dataclass(frozen=True)
class QuantileLaw(SimulatedLaw):
    """Between its tails, which decrease, log quantile is taken as linear in logit probability."""

    quantiles: Quantiles

    @classmethod
    def of(cls, law: Quantiles, run: Provenance, grid: int, source: str) -> "QuantileLaw":
        facts = {
            name: getattr(law, name) for name in ("failures", "p_infinite", "p_infinite_stderr")
        }
        return cls(law, run=run, grid=grid, source=source, **facts)

    def quantile(self, tail: float) -> Reading:
        """NaN marks a quantile that this law does not determine."""
        law = self.quantiles
        errors = np.broadcast_to(law.interpolation_error, law.tails.shape)
        columns = np.array([law.value, law.stderr, law.grid_error, errors])
        if (exact := np.flatnonzero(law.tails == tail)).size:
            return Reading(*columns[:, exact[0]].tolist())
        after = int(np.searchsorted(-law.tails, -tail))
        if 0 < after < len(law.tails):
            pair = columns[:, after - 1 : after + 1]
            ends = _logit(law.tails[after - 1 : after + 1])
            if pair[0, 0] == np.inf:
                return Reading(*pair[:, 0].tolist())
            if np.isfinite(pair[0, 1]):
                share = (_logit(tail) - ends[0]) / (ends[1] - ends[0])
                mixed = pair @ np.array([1 - share, share])
                value = pair[0, 0] ** (1 - share) * pair[0, 1] ** share
                # The gap between two ways to interpolate shows how far either can be trusted.
                mixed[0], mixed[3] = value, mixed[3] + abs(mixed[0] - value)
                return Reading(*mixed.tolist())
        return Reading(np.nan, np.nan, np.nan, np.nan)

    def pvalue(self, statistic: float) -> PValue:
        law = self.quantiles
        if statistic == np.inf and law.p_infinite >= law.tails[-1]:
            return PValue(law.p_infinite, law.p_infinite_stderr, False, self.source)
        known = np.isfinite(law.value)
        if law.failures and np.isnan(law.value).any():
            return PValue(np.nan, np.nan, False, self.source)
        if np.count_nonzero(known) < 2:
            return PValue(1.0, 1 - law.p_infinite, True, self.source)
        tails = law.tails[known]
        values = np.maximum.accumulate(law.value[known])
        errors = np.hypot(law.stderr, law.interpolation_error)[known]

        def read(x: float) -> float:
            if x <= values[0]:
                return float(1 - (1 - tails[0]) * max(x, 0) / values[0])
            return float(1 / (1 + np.exp(-np.interp(np.log(x), np.log(values), _logit(tails)))))

        at = min(statistic, values[-1])
        error = float(np.interp(at, values, errors))
        stderr = abs(read(at - error) - read(at + error)) / (1 if at == values[-1] else 2)
        return PValue(read(at), stderr, bool(statistic > values[-1]), self.source)
