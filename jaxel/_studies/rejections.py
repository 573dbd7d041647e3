"""Size and power, from paired draws of a statistic under the null and an alternative."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxel._tables import Distribution, failure_note, is_beyond, level_note, share_stderr, widening

_AT_INFINITY = (
    "the null's critical value is infinite, so the size-adjusted test rejects a random share of "
    "the infinite statistics"
)


class Draws(NamedTuple):
    """One row's draws, on the same random numbers, with the sign at which large ones reject."""

    alternative: np.ndarray
    null: np.ndarray  # which gives the critical value of the size-adjusted test
    sized: np.ndarray  # the null that gives the size; another one only under a composite null

    @property
    def failures(self) -> int:
        parts = [self.alternative, self.null]
        if self.sized is not self.null:
            parts.append(self.sized)
        return int(sum(np.isnan(part).sum() for part in parts))


def rates_of(
    paired: Draws, level: float, critical: float | None, direction: int, drops_failures: bool
) -> dict[str, Any]:
    """One row's estimates. The ``direction`` is -1 if the draws have had their sign changed."""
    null, alternative = paired.null, paired.alternative
    row: dict[str, Any] = {}
    notes: list[str] = []
    spoilt: list[str] = []  # the rates that the failures could decide

    def enter(name: str, value: float, stderr: float, reach: float) -> None:
        if math.isnan(value) or (reach > stderr and not drops_failures):
            spoilt.append(name)
            value = stderr = math.nan
        row.update({name: value, f"{name}_stderr": stderr})

    if critical is not None:
        row["critical"] = critical
        for name, draws in {"size": paired.sized, "power": alternative}.items():
            law = Distribution.of(draws[~np.isnan(draws)])
            if not law.total:
                enter(name, math.nan, math.nan, math.inf)
                continue
            beyond = law.mass_above(direction * critical)
            share = beyond / law.total
            stderr = share_stderr(beyond, round(law.total))
            enter(name, share, stderr, np.isnan(draws).mean() * max(share, 1 - share))
            tied = law.mass_with_ties(direction * critical) - beyond
            if name not in spoilt and tied > max(stderr * law.total, 1):
                notes.append(
                    f"the statistic often equals the critical value, where the test does not "
                    f"reject; if it did, the {name} would be {share + tied / law.total:.2%}"
                )

    size = 1 - level
    known = null[~np.isnan(null)]
    if np.isnan(null).all() or np.isnan(alternative).all():
        enter("size_adjusted_power", math.nan, math.nan, math.inf)
    elif is_beyond(size, len(known)):
        row |= dict.fromkeys(["size_adjusted_power", "size_adjusted_power_stderr"], math.nan)
        notes.append(level_note(size, len(known)))
    else:
        power, stderr = _adjusted_power(null, alternative, size)
        enter("size_adjusted_power", power, stderr, _reach(null, alternative, size, power))
        if Distribution.of(known).quantile(level * len(known)) == np.inf:
            notes.append(_AT_INFINITY)

    failures = paired.failures
    if spoilt and drops_failures:
        notes.append("every replication failed with NaN, under the null or the alternative")
    elif spoilt:
        notes.append(failure_note(failures, " and ".join(spoilt)))
    return row | {"replications": len(null), "failures": failures, "note": "; ".join(notes)}


def _adjusted_power(null: np.ndarray, alternative: np.ndarray, size: float) -> tuple[float, float]:
    """The size-adjusted power among the draws that did not fail, with its standard error."""
    law = Distribution.of(null[~np.isnan(null)])
    count = np.count_nonzero(~np.isnan(alternative))

    def power_at(size: float) -> float:
        return float(law.cutoff(size).rejections(alternative).sum() / count)

    # A null draw that is rejected raises the critical value, which costs power at this slope.
    nearer = min(size, 1 - size)
    half = min(max(nearer / 5, 4 * math.sqrt(nearer / law.total)), nearer / 2)
    slope = (power_at(size + half) - power_at(size - half)) / (2 * half)
    power = power_at(size)
    cutoff = law.cutoff(size)
    gains = np.where(np.isnan(alternative), 0, cutoff.rejections(alternative) - power) / count
    costs = np.where(np.isnan(null), 0, cutoff.rejections(null) - size) * slope / law.total
    variance = np.sum((gains - costs) ** 2) + 0.5 / count**2  # as in share_stderr
    return power, math.sqrt(variance) * widening(size, law.total)


def _reach(null: np.ndarray, alternative: np.ndarray, size: float, power: float) -> float:
    """How far the failures move the adjusted power, if all favour the test or all count against."""
    if not (np.isnan(null).any() or np.isnan(alternative).any()):
        return 0.0
    moves = []
    for end in (np.inf, -np.inf):
        law = Distribution.of(np.where(np.isnan(null), -end, null))
        chances = law.cutoff(size).rejections(np.where(np.isnan(alternative), end, alternative))
        moves.append(abs(chances.mean() - power))
    return max(moves)
