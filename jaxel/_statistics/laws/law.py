"""A null law, held as quantiles at fixed tail probabilities."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .quantiles import Quantiles

# fmt: off
TAILS = np.array([
    0.999, 0.99, 0.975, 0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.25, 0.2, 0.15, 0.125, 0.1, 0.085,
    0.075, 0.06, 0.05, 0.04, 0.03, 0.025, 0.02, 0.015, 0.01, 0.0075, 0.005, 0.0035, 0.0025, 0.0015,
    0.001,
])
# fmt: on


def tail_of(level: float) -> float:
    return round(1 - level, 15)  # 1 - 0.95 is not 0.05 in binary


class Reading(NamedTuple):
    value: float
    stderr: float
    grid_error: float
    interpolation_error: float


class Tail(NamedTuple):
    value: float
    stderr: float
    is_upper_bound: bool = False


def _logit(p: Any) -> Any:
    return np.log(p / (1 - p))


@dataclass(frozen=True)
class Law:
    """Between its tails, which decrease, log quantile is taken as linear in logit probability."""

    quantiles: Quantiles
    source: str
    record: dict[str, Any]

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

    def tail(self, statistic: float) -> Tail:
        """The probability of a statistic at least this large."""
        law = self.quantiles
        if statistic == np.inf and law.p_infinite >= law.tails[-1]:
            return Tail(law.p_infinite, law.p_infinite_stderr)
        known = np.isfinite(law.value)
        if law.failures and np.isnan(law.value).any():
            return Tail(np.nan, np.nan)
        if np.count_nonzero(known) < 2:
            return Tail(1.0, 1 - law.p_infinite, True)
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
        return Tail(read(at), stderr, bool(statistic > values[-1]))


def share_stderr(count: float, total: int) -> float:
    """The binomial standard error, kept above zero at 0% and 100% by half a pseudo-count."""
    share = (count + 0.5) / (total + 1)
    return float(np.sqrt(share * (1 - share) / total))
