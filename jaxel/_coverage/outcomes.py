"""Turn the outcomes of a coverage experiment into shares and widths, with standard errors."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._engine import CellSummary, Provenance, next_stop
from jaxel._numerics import BIN_SHIFT, BINS, INFINITE_BIN, bin_edges, bits_of, counts_in_bins
from jaxel._tables import Distribution, is_beyond, level_note, share_shortfall, share_stderr

from .experiment import COVERED, REJECTED, UNDECIDED

_WHOLE_SPACE = "the critical value is infinite, so the region is the whole parameter space"
_NO_RATIOS = "the checkpoint lacks the statistics that size-adjusted power needs"
_WIDTHS = ["width", "width_stderr", "width_median", "width_median_stderr"]
_UNADJUSTED = dict.fromkeys(["size_adjusted_power", "size_adjusted_power_stderr"], np.nan)


def _events(xp: ModuleType, outputs: Any) -> Any:
    """Along a last axis: covered, inside the hull, unbounded, failed, and each rejection."""
    verdicts = outputs["verdict"]
    outside = outputs["outside"]
    widths = outputs.get("width", xp.zeros(outside.shape))
    failed = xp.any(verdicts == UNDECIDED, axis=-1) | xp.isnan(widths)
    inside = ~outside & (verdicts[..., 0] != UNDECIDED)
    first = xp.stack([verdicts[..., 0] == COVERED, inside, widths == xp.inf, failed], axis=-1)
    return xp.concatenate([first, verdicts == REJECTED], axis=-1)


@dataclass(frozen=True)
class OutcomeTally:
    """The count of each event; then the widths in each bin, and the sum of their other bits.

    Last come the ratios to the critical value in each bin, for each hypothesis if there are
    alternatives.
    """

    hypotheses: int
    width: bool

    @property
    def size(self) -> int:
        size = 4 + self.hypotheses
        if self.width:
            size += 2 * BINS
        if self.hypotheses > 1:
            size += self.hypotheses * BINS
        return size

    def __call__(self, outputs: dict[str, Array], indices: Array) -> tuple[Array, Array]:
        events = _events(jnp, outputs).astype(jnp.int64)
        count = 4 + self.hypotheses
        parts = [(jnp.broadcast_to(jnp.arange(count), events.shape), events)]
        if self.width:
            place, rest = jnp.divmod(
                bits_of(outputs["width"][..., None]).astype(jnp.int64), 2**BIN_SHIFT
            )
            parts += [(count + place, jnp.ones_like(rest)), (count + BINS + place, rest)]
        if self.hypotheses > 1:
            place = (bits_of(outputs["ratio"]) >> BIN_SHIFT).astype(jnp.int64)
            starts = self.size - BINS * jnp.arange(self.hypotheses, 0, -1)
            parts += [(place + starts[None, None], jnp.ones_like(place))]
        bins, amounts = (jnp.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        return bins, amounts


@dataclass
class OutcomeSummary(CellSummary):
    """The rows of one design, calibration and level: one for each alternative."""

    hypotheses: np.ndarray
    level: float
    width: bool
    is_whole_space: bool  # whether a critical value is infinite

    def _counts(self) -> np.ndarray:
        """Of each of the `_events`."""
        if "tally" in self.outputs:
            return self.outputs["tally"][0, : 4 + len(self.hypotheses)]
        return _events(np, self.outputs).sum(axis=0)

    def needed(self, done: int, rtol: float) -> int:
        return next_stop(done, share_shortfall(self._counts()[0], done, rtol))

    def result(self, run: Provenance) -> list[dict[str, Any]]:
        outputs = self.outputs
        total = run.replications
        covered, inside, unbounded, failed, _, *rejected = counts = self._counts()
        if "tally" in outputs:
            bins, ratios = np.split(outputs["tally"][0, len(counts) :], [2 * BINS * self.width])
            widths = _binned_widths(*bins.reshape(2, -1)) if self.width else {}
            ratios = ratios.reshape(-1, BINS)
        else:
            widths = _kept_widths(outputs["width"].astype(float)) if self.width else {}
            ratios = counts_in_bins(outputs["ratio"].T) if rejected else np.zeros((0, BINS))

        def share(name: str, error: str, count: float) -> dict[str, float]:
            return {name: count / total, error: share_stderr(count, total)}

        row: dict[str, Any] = share("coverage", "stderr", covered)
        row |= share("bound", "bound_stderr", inside) | dict.fromkeys(_WIDTHS, np.nan) | widths
        row |= share("unbounded", "unbounded_stderr", unbounded if self.width else np.nan)
        row |= {"replications": total, "failures": int(failed)}
        has_ratios = not rejected or ratios[0, -1] <= failed  # a ratio is NaN only after a failure
        notes = [_WHOLE_SPACE] if self.is_whole_space else []
        if not has_ratios:
            notes.append(_NO_RATIOS)
        elif rejected and is_beyond(1 - self.level, total):
            has_ratios = False
            notes.append(f"for size-adjusted power, {level_note(1 - self.level, total)}")
        notes += run.notes(row["coverage"], row["stderr"])
        last = {"precision": run.precision, "device": run.device, "note": "; ".join(notes)}
        return [
            row
            | {"alternative": theta.item() if theta.size == 1 else tuple(theta.tolist())}
            | share("power", "power_stderr", count)
            | (_adjusted(ratios[0], ratios[i], 1 - self.level) if has_ratios else _UNADJUSTED)
            | last
            for i, (theta, count) in enumerate(zip(self.hypotheses[1:], rejected, strict=True), 1)
        ] or [row | last]


def _adjusted(null: np.ndarray, alternative: np.ndarray, size: float) -> dict[str, float]:
    """The power once all critical values are scaled alike, so that the test has exactly this size.

    A failure counts against the test: as a rejection of the truth, and as no rejection otherwise.
    """
    total = null.sum()
    sizes = np.append(0, np.cumsum(null[::-1])) / total
    powers = np.append([0, 0], np.cumsum(alternative[-2::-1])) / total
    error = np.sqrt(size * (1 - size) / total)
    low, power, high = np.interp(size + np.array([-2, 0, 2]) * error, sizes, powers)
    stderr = np.hypot(share_stderr(power * total, total), (high - low) / 4)
    return dict(zip(_UNADJUSTED, (power, stderr), strict=True))


def _kept_widths(widths: np.ndarray) -> dict[str, float]:
    bounded = widths[widths < np.inf]
    return _widths(bounded, np.ones_like(bounded), Distribution.of(widths[~np.isnan(widths)]))


def _binned_widths(counts: np.ndarray, rests: np.ndarray) -> dict[str, float]:
    edges = bin_edges()
    used = np.flatnonzero(counts[:INFINITE_BIN])
    means = edges[used] + rests[used] / counts[used] / 2**BIN_SHIFT * np.diff(edges)[used]
    return _widths(means, counts[used], Distribution.binned(counts[:-1]))


def _widths(bounded: np.ndarray, counts: np.ndarray, known: Distribution) -> dict[str, float]:
    """The mean of the bounded widths, and the median of all that are known."""
    if (count := counts.sum()) < 2:
        return {"width": np.inf, "width_median": np.inf} if known.total > count else {}
    mean = bounded @ counts / count
    stderr = np.sqrt((bounded - mean) ** 2 @ counts / (count - 1) / count)
    shares = np.clip(0.5 + np.array([-1, 0, 1]) / np.sqrt(known.total), 0, 1)  # ± two errors
    nearest = np.rint(shares * (known.total - 1)) + 1
    low, median, high = known.quantile(nearest if known.widths is None else shares * known.total)
    measures = mean, stderr, median, (high - low) / 4 if median < np.inf else np.nan
    return dict(zip(_WIDTHS, measures, strict=True))
