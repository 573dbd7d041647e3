"""Differences from printed cells, in standard errors of both sides."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

FAMILY_ERROR = 0.05  # the chance that a table of correct cells shows any disagreement


def judged(table: pd.DataFrame, z: Any) -> pd.DataFrame:
    return table.assign(z=z, agrees=np.abs(z) <= -special.ndtri(FAMILY_ERROR / (2 * len(table))))


def _unrounded(table: pd.DataFrame, unit: float) -> np.ndarray:
    """The value nearest to ours that rounds to the printed one."""
    return np.clip(table.ours, table.paper - unit / 2, table.paper + unit / 2).to_numpy()


def percentages(table: pd.DataFrame, paper_replications: Any, unit: float) -> pd.DataFrame:
    """Compare shares on the arcsine scale, where the variance does not vanish near 100%."""
    ours, paper = (
        np.clip(values / 100, 0, 1) for values in (table.ours.to_numpy(), _unrounded(table, unit))
    )
    simulated = table.replications.to_numpy(float)
    own = np.divide(1, simulated, out=np.zeros(len(table)), where=simulated > 0)
    z = (
        2
        * (np.arcsin(np.sqrt(ours)) - np.arcsin(np.sqrt(paper)))
        / np.sqrt(own + 1 / paper_replications)
    )
    return judged(table, z)


def quantiles(table: pd.DataFrame, unit: float) -> pd.DataFrame:
    with np.errstate(invalid="ignore"):
        z = (table.ours - _unrounded(table, unit)) / np.hypot(table.stderr, table.paper_stderr)
    infinite = np.isinf(table.ours) | np.isinf(table.paper)
    return judged(table, np.where(infinite, np.where(table.ours == table.paper, 0, np.inf), z))
