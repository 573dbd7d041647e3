"""What the parts of a reproduction share."""

from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

import pandas as pd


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
        replications = (
            (full if self.full else quick) if self.replications is None else self.replications
        )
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
