"""What a study is made of: cells, the setups that they share, and their summaries."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from .numpy_functions import Incident
from .options import next_stop
from .tallies import tallied
from .task import MAX_CELLS, Outputs, Tally, Task

_WORK_PER_SECOND = 4e7  # by which Python's time counts beside compiled work


class Setup:
    """What cells must have in common to be computed together: their samples and their simulator.

    Subclass it as a frozen dataclass. Cells whose setups are equal form a group.
    """

    capacity = MAX_CELLS  # the most members that one task can take
    bundle = 1  # the replications that its simulator makes from each index
    width = 1  # the columns of the outputs that belong to each member

    def task(self, cells: Sequence["Cell"], replications: float) -> Task:
        """The task for the `members_of` these cells. The replications decide on any padding."""
        raise NotImplementedError

    def kind_of(self, member: Any) -> Hashable:
        """Only members of one kind share a task."""
        return None

    def earlier_forms(self) -> Iterable["Setup"]:
        """Setups with the same law but other draws, which an earlier jaxel may have stored."""
        return ()


class CellSummary:
    """Adds up the outputs of one cell, and says whether it needs more.

    By default it keeps them in ``outputs``: each draw, or in a long run their "tally".
    """

    outputs: Mapping[str, np.ndarray] = MappingProxyType({})
    incidents: Sequence[Incident] = ()  # of a user's Python functions, once the cell is finished
    _foreseen: float | None = None

    def add(self, outputs: Outputs, tally: Tally | None) -> None:
        """Take the outputs of the next replications. They have no axis for the columns."""
        if tally is not None:
            earlier = tally_of(tally, self.outputs, 0) if self.outputs else 0
            self.outputs = {"tally": earlier + outputs["tally"]}
        else:
            self.outputs = joined([self.outputs, outputs]) if self.outputs else outputs

    def shortfall(self, rtol: float) -> float:
        """How many times larger the standard error is than ``rtol`` allows."""
        raise NotImplementedError

    def needed(self, done: int, rtol: float) -> int:
        """The replications at which to ask again; ``done`` if those are enough."""
        shortfall = self.shortfall(rtol)
        self._foreseen = done * min(shortfall, 100) ** 2
        return next_stop(done, shortfall)

    def foreseen(self, rtol: float) -> float | None:
        """The replications that it is likely to need in all, if it can tell by now."""
        return self._foreseen

    def result(self, run: "Provenance") -> Any:
        """What `run_study` returns for this cell."""
        raise NotImplementedError


class Provenance(NamedTuple):
    """How the replications of one cell were run."""

    replications: int
    seed: int | None
    precision: str | None
    device: str | None
    rtol: float | None = None

    def notes(self, value: float, stderr: float) -> list[str]:
        """What a user should know about an estimate from these replications."""
        if self.rtol is not None and stderr > self.rtol * abs(value):
            return [f"rtol was not reached within {self.replications:,} replications"]
        return []


@dataclass(eq=False)
class Cell:
    """One estimate of a study, such as the law of one method or one row of a coverage table."""

    identity: dict[str, Any]  # JSON that fixes what it computes; a checkpoint knows it by this
    setup: Setup
    member: Any  # what the setup computes for it: a method, a function or a design
    summary: CellSummary
    place: int = 0  # among the columns of its member
    inputs: Sequence[Sequence[float]] = ()  # critical values that its outputs rest on


def members_of(cells: Iterable[Cell]) -> list[Any]:
    """Each once, in order."""
    return list({id(cell.member): cell.member for cell in cells}.values())


def task_of(cells: Sequence[Cell], replications: float, seed: int) -> Task:
    """The task of a group, with a column for each of its cells."""
    setup = cells[0].setup
    starts = {id(member): i * setup.width for i, member in enumerate(members_of(cells))}
    columns = [starts[id(cell.member)] + cell.place for cell in cells]
    task = setup.task(cells, replications)
    work = task.work + _WORK_PER_SECOND * sum(call.seconds for call in task.python_calls)
    return replace(task, work=work, seed=seed, columns=columns)


def grouped(cells: Sequence[Cell], apart: Sequence[Hashable] = ()) -> list[list[Cell]]:
    """Cells of one setup, as many as a task takes. Those that differ in ``apart`` stay apart."""
    families: dict[Hashable, dict[int, list[Cell]]] = {}
    for cell, mark in zip(cells, apart or [None] * len(cells), strict=True):
        family = families.setdefault((cell.setup, cell.setup.kind_of(cell.member), mark), {})
        family.setdefault(id(cell.member), []).append(cell)
    groups = []
    for members in (list(family.values()) for family in families.values()):
        most = members[0][0].setup.capacity
        for start in range(0, len(members), most):
            groups.append([cell for member in members[start : start + most] for cell in member])
    return groups


def joined(parts: Sequence[Mapping[str, np.ndarray]]) -> Outputs:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def tally_of(tally: Tally, outputs: Mapping[str, np.ndarray], start: int) -> np.ndarray:
    """The (1, bins) tally of one cell's outputs, which begin at replication ``start``."""
    if "tally" in outputs:
        return outputs["tally"]
    return tallied(tally, {name: values[:, None] for name, values in outputs.items()}, start)
