"""The paper's temperature table cell by cell, and the critical values that lie behind it."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import jaxel

from ._compare import judged, percentages
from ._parts import Part, printed
from ._temperature import DATA_REMARK, METHODS, MODEL, TemperatureStudy, study_of

_KEYS = ["hemisphere", "method", "block_size", "c"]
_PAPER_SAMPLES, _UNIT = 1000, 0.001
_PAPER_PATHS = 10_000  # behind its critical values; it does not say


@dataclass(frozen=True)
class Implied(jaxel.calibrations.Calibration):
    """For each method, the statistic at the ends of the printed northern interval."""

    values: tuple[float, ...]

    def critical(self, method: jaxel.Method, n: int, k: int, level: float) -> tuple[float, float]:
        return self.values[METHODS.index(method)], 0.0


def _implied(north: pd.DataFrame, paper: pd.DataFrame) -> Implied:
    def mean_statistic(method: jaxel.Method, ends: Any) -> float:
        with warnings.catch_warnings(action="ignore", category=jaxel.JaxelWarning):
            fit = jaxel.fit(north[["DJF", "JJA"]], MODEL, method=method, calibration="fixed-b")
        return float(f"{np.mean([fit.test(end).statistic for end in ends]):.4g}")

    return Implied(tuple(map(mean_statistic, METHODS, paper[["low", "high"]].to_numpy())))


def _cells(table: pd.DataFrame, paper: pd.DataFrame, replications: int, doubt: Any) -> Any:
    """``doubt`` is the relative error of the paper's critical values."""
    parts = []
    for name in ("low", "high"):
        cells = table[_KEYS].assign(cell=name, paper=paper[name], ours=table[name])
        # A width grows like the root of the critical value, and EBEL's about like that value.
        slope = (table.high - table.low) / np.where(table.method.str.endswith("EBEL"), 2, 4)
        cells["stderr"] = slope * table.critical_stderr / table.critical_value
        error = np.hypot(np.hypot(cells.stderr, slope * doubt), _UNIT / 12**0.5)
        parts.append(cells.assign(z=(cells.ours - cells.paper) / error))
    for size in (4, 8):
        name = f"coverage_{size}"
        cells = table[_KEYS].assign(cell=name, paper=paper[name], ours=100 * table[name])
        cells = cells.assign(stderr=100 * table[f"stderr_{size}"], replications=replications)
        parts.append(percentages(cells, _PAPER_SAMPLES, 0.1))
    cells = pd.concat(parts, ignore_index=True)
    return judged(cells, cells.z)


def table4(study: TemperatureStudy, run: dict[str, Any]) -> Part:
    table = study.table
    paper = printed("table4")
    both = {str(name): part.copy() for name, part in study.seasons.groupby("hemisphere")}
    implied = _implied(both["north"], paper)
    # The error of a plain quantile is that of its tail probability, times the law's slope.
    slopes = [
        np.ptp([jaxel.calibrations.FixedB().critical(m, 160, 1, p)[0] for p in (0.94, 0.96)]) / 0.02
        for m in METHODS
    ]
    doubt = np.tile(slopes, 2) * (0.0475 / _PAPER_PATHS) ** 0.5 / table.critical_value
    cells = _cells(table, paper, run["replications"], doubt)
    traced = _cells(study_of(both, implied, run).table, paper, run["replications"], 0)
    cells = cells.assign(traced=traced.ours, traced_z=traced.z, traced_agrees=traced.agrees)

    beside = ["low", "high", "coverage_4", "stderr_4", "coverage_8", "stderr_8", "critical_value"]
    paper[["coverage_4", "coverage_8"]] /= 100
    table = table.join(paper.drop(columns=_KEYS).add_prefix("paper_"))
    table["paper_critical_value"] = np.tile(implied.values, 2)
    pairs = (c for name in beside for c in (f"paper_{name}", name) if c in table)
    first = [*_KEYS, "estimate", *pairs]
    table = table[[*first, *(name for name in table if name not in [*first, "note"]), "note"]]
    remark = (
        f"{DATA_REMARK} With the critical values that the printed northern intervals imply, "
        f"{cells.traced_agrees.sum()} of the {len(cells)} cells agree."
    )
    title = "Temperature intervals and bootstrap coverage"
    return Part(title, remark, table, rows=tuple(_KEYS), columns=("cell",), cells=cells)
