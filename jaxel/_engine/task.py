"""What the engine runs: a simulator of one replication, with its numbers."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from jaxel._base.checks import whole
from jaxel._compile import COMPILED_NUMBER, is_worth_compiling
from jaxel._numerics import Count, PyTree, capacity_for, first_rows, mapped
from jaxel.dual._problem import Effort

from .numpy_functions import EstimatorCall, Incident, ProcessCall, PythonCall

MAX_CELLS = 16  # enough to spread the cost of a sample, few enough to bound the stored results

Outputs = dict[str, np.ndarray]  # each of shape (replications, columns, ...)


class Draw(NamedTuple):
    """What a simulator is given for one replication."""

    key: Array  # a function of the seed and the index alone
    shared_key: Array  # a function of the seed alone
    position: Array  # the index
    dtype: np.dtype  # to compute in
    effort: Effort  # for the solver
    sample: PyTree = None  # from the task's source


class Simulator(Hashable, Protocol):
    """A pure function that computes one replication. Equal simulators share compiled code."""

    @property
    def footprint(self) -> int:
        """Roughly how many numbers one replication holds at once."""

    def __call__(self, draw: Draw, parameters: PyTree, /) -> tuple[dict[str, Array], Array]:
        """Return the outputs, and whether they are decided. If not, it is tried harder."""


class Tally(Hashable, Protocol):
    """How outputs reduce to histograms of whole numbers, whose sums are exact in any order."""

    @property
    def size(self) -> int:
        """The number of bins for each column."""

    def __call__(self, outputs: dict[str, Array], indices: Array, /) -> tuple[Array, Array]:
        """Return (replications, columns, entries) bins, and what is added to each."""


class Source(NamedTuple):
    """A simulator whose output "sample" goes to another."""

    simulator: Simulator
    parameters: PyTree
    kinds: PyTree  # of a sample: the `jax.ShapeDtypeStruct` of each of its arrays


class PythonSource(NamedTuple):
    """A user's process in plain Python, whose samples go to a simulator."""

    call: ProcessCall
    kinds: PyTree  # as for a `Source`; a series may have rows to spare


class Load(NamedTuple):
    """What the size of a batch depends on."""

    footprint: int
    sample: int
    outputs: int
    tallied: bool
    lanes: int
    ends_in_python: bool


@dataclass(frozen=True)
class Task:
    """A simulator with its numbers, and all that a worker needs to run it."""

    simulator: Simulator
    parameters: PyTree  # of NumPy arrays; changing their values compiles nothing
    work: float  # numbers processed for each replication
    tally: Tally | None = None  # for a run too long to keep its outputs
    source: Source | PythonSource | None = None
    estimator: EstimatorCall | None = None  # it turns the output "sample" into "values"
    always_tallied: bool = False  # even in a short run
    outputs: int = 1  # numbers from each replication, if they are many
    lanes: int = 0  # for a user's own function, the replications that a CPU takes at once
    seed: int = 0
    expected: int = 0  # indices in the whole study, which set the width of all its batches
    columns: Sequence[int] = (0,)  # of the outputs; the others are padding, or are not wanted
    interpreted: bool = False  # whether NumPy runs it, as it is too small to compile

    @property
    def load(self) -> Load:
        sample = sum(x.size for x in jax.tree.leaves(self.source.kinds)) if self.source else 1
        return Load(
            self.simulator.footprint,
            sample,
            self.outputs,
            tallied=self.tally is not None,
            lanes=self.lanes,
            ends_in_python=self.estimator is not None,
        )

    @property
    def python_calls(self) -> list[PythonCall]:
        drawing = self.source.call if isinstance(self.source, PythonSource) else None
        return [call for call in (drawing, self.estimator) if call is not None]


class Chunk(NamedTuple):
    """The results of the replications from ``start`` up to ``stop``."""

    start: int
    stop: int
    outputs: Outputs  # of each replication; or their (1, columns, bins) "tally"
    device: str
    incidents: Sequence[Incident] = ()  # of a user's Python functions


Ranges = Iterable[tuple[int, int]]  # each is a start and a stop
Receiver = Callable[[Chunk], None]


def checked_seed(seed: object) -> int:
    return whole("seed", seed, low=0, high=2**63 - 1)


def key_data(seed: int) -> np.ndarray:
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


def study_capacity(n: int, work: float, longest: int = 0) -> int | None:
    """The size to pad n to, unless ``work`` numbers for each period repay code of its own.

    Where that costs little, it is the size for the ``longest`` of a study's lengths.
    """
    shared = capacity_for(max(n, longest))
    own = capacity_for(n)
    # Padding counts five times here, as a study that small may be interpreted.
    if shared > own and not is_worth_compiling(5 * work * (shared - own) * COMPILED_NUMBER):
        return shared
    waste = max(own - n, n / 10)  # even masks that hide nothing have a cost
    return None if is_worth_compiling(work * waste * COMPILED_NUMBER) else own


class PaddedRows(NamedTuple):
    """The numbers of several cells, padded to MAX_CELLS rows so that any count shares code."""

    used: Count
    rows: PyTree

    @classmethod
    def of(cls, rows: Sequence[PyTree]) -> "PaddedRows":
        """Each row is a pytree of numbers."""
        padded = [*rows, *[rows[-1]] * (MAX_CELLS - len(rows))]
        return cls(np.int32(len(rows)), jax.tree.map(lambda *leaves: np.array(leaves), *padded))

    @classmethod
    def one(cls, row: PyTree) -> "PaddedRows":
        """Without padding, for work that is done in Python."""
        return cls(np.int32(1), jax.tree.map(lambda leaf: np.asarray(leaf)[None], row))

    def row(self, position: jax.Array) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[position], self.rows)

    def map(self, function: Callable[[PyTree], PyTree]) -> PyTree:
        """Apply a function to each row in use; the other rows of the result are zero."""
        if not isinstance(self.used, jax.Array):
            return mapped(np, function, self.rows)
        return first_rows(function, self.rows, self.used)
