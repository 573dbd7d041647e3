"""Turn the outcomes of a coverage experiment into shares and widths, with standard errors."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._core.numerics import (
    BIN_SHIFT,
    BINS,
    INFINITE_BIN,
    bin_edges,
    binned_quantiles,
    bits_of,
    counts_in_bins,
)
from jaxel._engine.runs import Outputs
from jaxel._statistics.laws import share_stderr

from .experiment import COVERED, REJECTED, UNDECIDED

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

    Last come the ratios to the critical value in each bin, for each hypothesis.
    """

    hypotheses: int
    width: bool
    rated: bool

    @property
    def size(self) -> int:
        return 4 + self.hypotheses + BINS * (2 * self.width + self.hypotheses * self.rated)

    def __call__(self, outputs: dict[str, Array], indices: Array) -> tuple[Array, Array]:
        events = _events(jnp, outputs).astype(jnp.int64)
        count = 4 + self.hypotheses
        parts = [(jnp.broadcast_to(jnp.arange(count), events.shape), events)]
        if self.width:
            place, rest = jnp.divmod(
                bits_of(outputs["width"][..., None]).astype(jnp.int64), 2**BIN_SHIFT
            )
            parts += [(count + place, jnp.ones_like(rest)), (count + BINS + place, rest)]
        if self.rated:
            place = (bits_of(outputs["ratio"]) >> BIN_SHIFT).astype(jnp.int64)
            starts = self.size - BINS * jnp.arange(self.hypotheses, 0, -1)
            parts += [(place + starts[None, None], jnp.ones_like(place))]
        bins, amounts = (jnp.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        return bins, amounts


def summaries(
    outputs: Outputs, tally: OutcomeTally, hypotheses: np.ndarray, level: float, total: int
) -> list[dict[str, Any]]:
    """One row for each alternative, from the outputs of one column."""
    if "tally" in outputs:
        cuts = np.cumsum([4 + len(hypotheses), 2 * BINS * tally.width])
        counts, bins, ratios = np.split(outputs["tally"][0], cuts)
        widths = _binned_widths(*bins.reshape(2, -1)) if tally.width else None
        ratios = ratios.reshape(-1, BINS)
    else:
        counts = _events(np, outputs).sum(axis=0)
        widths = _kept_widths(outputs["width"].astype(float)) if tally.width else None
        ratios = counts_in_bins(outputs["ratio"].T) if tally.rated else None
    covered, inside, unbounded, failed, _, *rejected = counts

    def share(name: str, error: str, count: float) -> dict[str, float]:
        return {name: count / total, error: share_stderr(count, total)}

    row = share("coverage", "stderr", covered) | share("bound", "bound_stderr", inside)
    row |= dict.fromkeys(_WIDTHS, np.nan) | (widths or {})
    row |= share("unbounded", "unbounded_stderr", np.nan if widths is None else unbounded)
    row |= {"replications": total, "failures": int(failed)}
    return [
        row
        | {"alternative": theta.item() if theta.size == 1 else tuple(theta.tolist())}
        | share("power", "power_stderr", count)
        | (_adjusted(ratios[0], ratios[i], 1 - level) if tally.rated else _UNADJUSTED)
        for i, (theta, count) in enumerate(zip(hypotheses[1:], rejected, strict=True), 1)
    ] or [row]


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
    known = widths[~np.isnan(widths)]
    bounded = known[known < np.inf]
    return _widths(
        bounded,
        np.ones_like(bounded),
        len(known),
        lambda p: np.quantile(known, p, method="nearest"),
    )


def _binned_widths(counts: np.ndarray, rests: np.ndarray) -> dict[str, float]:
    edges = bin_edges()
    used = np.flatnonzero(counts[:INFINITE_BIN])
    means = edges[used] + rests[used] / counts[used] / 2**BIN_SHIFT * np.diff(edges)[used]
    return _widths(
        means, counts[used], counts[:-1].sum(), lambda p: binned_quantiles(counts[:-1], p)
    )


def _widths(
    bounded: np.ndarray, counts: np.ndarray, known: int, quantiles: Callable[[Any], Any]
) -> dict[str, float]:
    if (count := counts.sum()) < 2:
        return {"width": np.inf, "width_median": np.inf} if known > count else {}
    mean, reach = bounded @ counts / count, 1 / np.sqrt(known)  # two errors of the median's rank
    low, median, high = quantiles(np.clip([0.5 - reach, 0.5, 0.5 + reach], 0, 1))
    stderr = np.sqrt((bounded - mean) ** 2 @ counts / (count - 1) / count)
    measures = mean, stderr, median, (high - low) / 4 if median < np.inf else np.nan
    return dict(zip(_WIDTHS, measures, strict=True))
