"""A law as the distribution of its simulated draws, with their ties and their failures."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxel._base.checks import warn
from jaxel._numerics import bin_edges

from .laws import LEAST_PVALUE, ROUNDING, CriticalValue, PValue, Reading, SimulatedLaw, share_stderr

# The relative gap within which draws may tie. It allows for float32, which JAX uses for the mean of
# booleans in either precision. Few other draws may lie within _APART times as far.
_TIE, _APART = 1e-5, 10
_WIDEST_TIE = 1e-3  # of the spread, so that a constant that is added to a statistic makes no ties


class Cutoff(NamedTuple):
    """A test of exact size. It rejects above ``high``, and with a ``chance`` from ``low`` to there.

    The two ends differ only by rounding, and only at an atom.
    """

    low: float
    high: float
    chance: float

    def rejections(self, draws: np.ndarray) -> np.ndarray:
        """The chance that it rejects each draw; 0 for a failure."""
        return np.where(draws > self.high, 1, self.chance * (draws >= self.low))


class Distribution(NamedTuple):
    """Masses at rising values. In a histogram, each is spread evenly over the width of its bin."""

    values: np.ndarray
    cumulative: np.ndarray  # the mass below each value, and last the total
    widths: np.ndarray | None = None

    @classmethod
    def of(cls, draws: np.ndarray) -> "Distribution":
        """The distribution of draws of mass 1. One that failed, and so is NaN, counts as inf."""
        values = np.sort(np.where(np.isnan(draws), np.inf, draws))
        return cls(values, np.arange(len(values) + 1.0))

    @classmethod
    def binned(cls, masses: np.ndarray) -> "Distribution":
        """The distribution of a histogram: the mass in each finite bin, and then that at inf."""
        edges = bin_edges()
        used = np.flatnonzero(masses)
        values = np.append(edges[:-1], np.inf)[used]
        widths = np.append(np.diff(edges), 0)[used]
        return cls(values, np.append(0.0, np.cumsum(masses[used], dtype=float)), widths)

    @property
    def total(self) -> float:
        return float(self.cumulative[-1])

    def place_of(self, mass: ArrayLike) -> np.ndarray:
        """The position of the least value that has this much mass at or below it."""
        places = np.searchsorted(self.cumulative, np.asarray(mass) - ROUNDING) - 1
        return np.clip(places, 0, len(self.values) - 1)

    def quantile(self, mass: ArrayLike) -> np.ndarray:
        """The least value with this much mass at or below it: for draws, an order statistic."""
        places = self.place_of(mass)
        values = self.values[places].astype(float)
        if self.widths is None:
            return values
        below = self.cumulative[places]
        return values + self.widths[places] * (mass - below) / (self.cumulative[places + 1] - below)

    def mass_from(self, values: ArrayLike) -> np.ndarray:
        """The mass at each of these values and above."""
        places = np.searchsorted(self.values, values)
        below = self.cumulative[places]
        if self.widths is not None:  # the bin before may reach past the value
            before = np.maximum(places - 1, 0)
            with np.errstate(invalid="ignore", divide="ignore"):
                beyond = np.fmax(1 - (values - self.values[before]) / self.widths[before], 0)
            below = below - np.fmin(beyond, 1) * (below - self.cumulative[before])
        return self.total - below

    def _finite_part(self) -> tuple[np.ndarray, float]:
        """The finite values, and the range of the middle 90% of them."""
        first = np.searchsorted(self.values, -np.inf, side="right")
        finite = self.values[first : np.searchsorted(self.values, np.inf)]
        cut = len(finite) // 20
        return finite, float(finite[-1 - cut] - finite[cut]) if len(finite) else 0.0

    def tie_width(self, scale: float) -> float:
        """The gap that rounding may leave between equal draws, if they come from this scale."""
        finite, spread = self._finite_part()
        whole = float(finite[-1] - finite[0]) if len(finite) else 0.0
        spread = spread if spread > _TIE * whole else whole  # one atom may hold nearly all
        return min(_TIE * scale, max(_WIDEST_TIE * spread, 2 * float(np.spacing(scale))))

    def atom_at(self, value: float) -> tuple[float, float] | None:
        """The least and the greatest of the draws that equal this value but for rounding.

        They must be repeated, and stand apart from the others. So a continuous law has none.
        """
        if self.widths is not None or not np.isfinite(value):
            return None
        finite, spread = self._finite_part()
        for scale in (max(abs(value), spread), abs(value) / 10):
            ends = value + self.tie_width(scale) * np.array([-_APART, -1, 1, _APART])
            far_low, low = np.searchsorted(finite, ends[:2])
            high, far_high = np.searchsorted(finite, ends[2:], side="right")
            repeated = finite[low + 1 : high][np.diff(finite[low:high]) == 0]
            if len(repeated) and high - low > 0.9 * (far_high - far_low):
                return float(repeated[0]), float(repeated[-1])
        return None

    def mass_with_ties(self, value: float) -> float:
        """The mass at this value and above, with any atom that only rounding puts below it."""
        atom = self.atom_at(value)
        return float(self.mass_from(value if atom is None else min(atom[0], value)))

    def mass_above(self, value: float) -> float:
        """The mass above this value and its ties."""
        top = max([value, *(self.atom_at(value) or ())])
        return float(self.mass_from(np.nextafter(top, np.inf))) if top < np.inf else 0.0

    def cutoff(self, size: float) -> Cutoff:
        """The test that rejects exactly this share of the mass, at its upper end."""
        value = float(self.quantile((1 - size) * self.total))
        ties = [value, *(self.atom_at(value) or ())]
        beyond = self.mass_above(value)
        chance = (size * self.total - beyond) / (self.mass_with_ties(value) - beyond)
        return Cutoff(min(ties), max(ties), chance)

    def atoms(self, least_share: float) -> list[float]:
        """A value for each finite atom that holds at least twice this share of the draws."""
        probes = self.quantile(np.arange(least_share / 2, 1, least_share) * self.total)
        finite, spread = self._finite_part()
        width = self.tie_width(max(spread, np.abs(finite).max(initial=0)))
        is_tied = np.isclose(probes[1:], probes[:-1], 0, width)
        ends = filter(None, map(self.atom_at, np.unique(probes[1:][is_tied])))
        return sorted({high for _, high in ends})

    def pvalue(self, observed: float, source: str) -> PValue:
        """The p-value. The observed value counts as one more draw, so that it is never 0."""
        beyond = self.mass_with_ties(observed)
        stderr = share_stderr(beyond, round(self.total))
        return PValue((beyond + 1) / (self.total + 1), stderr, not beyond, source)


@dataclass(frozen=True)
class SampledLaw(SimulatedLaw):
    """A law that is held as its draws. Times the ``direction``, large ones reject."""

    draws: Distribution
    direction: int

    def _ranked(self, rank: int) -> float:
        return float(self.draws.quantile(rank)) if rank > 0 else -math.inf

    def quantile(self, tail: float) -> Reading:
        """The quantile; NaN if the failures, placed at either end, move it by its error."""
        count = self.run.replications - self.failures
        if count < 2:
            return Reading(math.nan, math.nan, level_error=math.nan)
        rank = min(int(self.draws.place_of((1 - tail) * count)) + 1, count)
        spread = math.sqrt(count * tail * (1 - tail))  # of the rank
        window = min(math.ceil(2 * spread), rank - 1, count - rank) or 1
        stderr = (self._ranked(rank + window) - self._ranked(rank - window)) * spread / (2 * window)
        value = self._ranked(rank)
        if self.failures:
            highest = int(self.draws.place_of((1 - tail) * self.run.replications)) + 1
            for moved in (self._ranked(highest), self._ranked(highest - self.failures)):
                if moved != value and not abs(moved - value) < stderr < math.inf:
                    return Reading(math.nan, math.nan, level_error=math.nan)
        if atom := self.draws.atom_at(value):  # so that no tie of it is beyond it
            value = max(value, atom[1])
            if 0 < (rounded := float(f"{value:.7g}")) - value < self.draws.tie_width(abs(value)):
                value = rounded
        return Reading(self.direction * value, stderr, level_error=spread / count)

    def tail(self, value: float) -> tuple[float, float]:
        beyond = self.draws.mass_with_ties(self.direction * value)
        return beyond / self.run.replications, share_stderr(beyond, self.run.replications)

    def critical(self, level: float) -> CriticalValue:
        critical = super().critical(level)
        value = self.direction * critical.value
        beyond = self.draws.mass_above(value) / self.run.replications
        tied = self.draws.mass_with_ties(value) / self.run.replications - beyond
        if not (np.isfinite(value) and tied > 2 * critical.level_error):
            return critical
        note = (
            f"the law has an atom of {tied:.2%} here: the statistic equals this value that often, "
            f"and rejecting beyond it has size {beyond:.2%}"
        )
        return replace(critical, note="; ".join(filter(None, [critical.note, note])))

    def pvalue(self, statistic: float) -> PValue:
        """The p-value. A failure counts as beyond the statistic, which can only raise it."""
        pvalue = self.draws.pvalue(self.direction * statistic, self.source)
        failed = self.failures / self.run.replications
        if failed > max(pvalue.stderr, LEAST_PVALUE):
            warn(
                f"{self.failures} replication(s) failed and could have moved the p-value by more "
                "than its standard error, so it is NaN"
            )
            return PValue(math.nan, math.nan, False, self.source)
        if self.failures:
            warn(f"{self.failures} replication(s) failed, so the p-value is an upper bound")
        return replace(pvalue, is_upper_bound=pvalue.is_upper_bound or bool(self.failures))
