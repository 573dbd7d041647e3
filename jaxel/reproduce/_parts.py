"""A part of the paper: its printed cells, and how far ours are from them in standard errors."""

from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

FAMILY_ERROR = 0.05  # the chance that a table of correct cells shows any disagreement


@dataclass(frozen=True)
class Settings:
    """How the studies of a reproduction are run."""

    full: bool
    replications: int | None
    seed: int
    checkpoint: Path
    options: dict[str, Any]

    def run(self, name: str, quick: int, full: int) -> dict[str, Any]:
        """The keyword arguments of one study."""
        replications = self.replications
        if replications is None:
            replications = full if self.full else quick
        return {
            **self.options,
            "replications": replications,
            "seed": self.seed,
            "checkpoint": self.checkpoint / name,
        }


@dataclass(frozen=True)
class Part:
    """One table or figure of the paper, recomputed."""

    title: str
    remark: str
    table: pd.DataFrame
    figures: dict[str, Any] = field(default_factory=dict)  # by the ending of the file's name
    rows: tuple[str, ...] = ()  # of the comparison in the report, where there is one
    columns: tuple[str, ...] = ()
    cells: pd.DataFrame | None = None  # the comparison, if it is not the table itself

    @property
    def compared(self) -> pd.DataFrame:
        return self.table if self.cells is None else self.cells


def printed(name: str, keys: list[str] | None = None, across: str = "") -> pd.DataFrame:
    """One of the paper's tables; with ``keys``, one row a cell."""
    with (resources.files(__package__) / "printed" / f"{name}.csv").open() as file:
        table = pd.read_csv(file)
    return table if keys is None else table.melt(keys, var_name=across, value_name="paper")


def judged(table: pd.DataFrame, z: Any) -> pd.DataFrame:
    """The table with each cell's z, and whether that is within the Bonferroni limit."""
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
    """Compare quantiles. An infinite one agrees only with another."""
    with np.errstate(invalid="ignore"):
        z = (table.ours - _unrounded(table, unit)) / np.hypot(table.stderr, table.paper_stderr)
    infinite = np.isinf(table.ours) | np.isinf(table.paper)
    return judged(table, np.where(infinite, np.where(table.ours == table.paper, 0, np.inf), z))
