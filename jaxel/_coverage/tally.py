"""Turn the outcomes of a coverage experiment into shares and widths, with standard errors."""

from typing import Any

import numpy as np

from .._engine import Outputs
from .._laws import share_stderr
from .experiment import COVERED, REJECTED, UNDECIDED


def summaries(outputs: Outputs, hypotheses: np.ndarray) -> list[dict[str, Any]]:
    verdicts, total = outputs["verdict"], len(outputs["verdict"])

    def share(name: str, error: str, events: np.ndarray) -> dict[str, float]:
        return {name: events.mean(), error: share_stderr(events.sum(), total)}

    failed = np.any(verdicts == UNDECIDED, axis=1)
    row = share("coverage", "stderr", verdicts[:, 0] == COVERED)
    row |= share("bound", "bound_stderr", ~outputs["outside"] & (verdicts[:, 0] != UNDECIDED))
    names = [
        "width",
        "width_stderr",
        "width_median",
        "width_median_stderr",
        "unbounded",
        "unbounded_stderr",
    ]
    row |= dict.fromkeys(names, np.nan)
    if "width" in outputs:
        widths = outputs["width"].astype(float)
        failed |= np.isnan(widths)
        row |= share("unbounded", "unbounded_stderr", widths == np.inf) | _widths(widths)
    row |= {"replications": total, "failures": int(failed.sum())}
    powers = [
        {"alternative": theta.item() if theta.size == 1 else tuple(theta.tolist())}
        | share("power", "power_stderr", verdicts[:, j] == REJECTED)
        for j, theta in enumerate(hypotheses)
    ]
    return [row | power for power in powers[1:]] or [row]


def _widths(widths: np.ndarray) -> dict[str, float]:
    known = np.sort(widths[~np.isnan(widths)])
    bounded = known[known < np.inf]
    if len(bounded) < 2:
        return {"width": np.inf, "width_median": np.inf} if len(known) > len(bounded) else {}
    reach = 1 / np.sqrt(len(known))  # two standard errors of the median's rank
    low, median, high = np.quantile(
        known, np.clip([0.5 - reach, 0.5, 0.5 + reach], 0, 1), method="nearest"
    )
    return {
        "width": bounded.mean(),
        "width_stderr": bounded.std(ddof=1) / np.sqrt(len(bounded)),
        "width_median": median,
        "width_median_stderr": (high - low) / 4 if median < np.inf else np.nan,
    }
