"""What the engine runs."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxel._base.checks import whole
from jaxel._core.numerics import capacity_for

MAX_REPLICATIONS = 2**31 - 1  # an index is folded into its key as 32 bits

_WORTH_COMPILING = 5e8  # numbers that are processed in about the time of a compilation
_WORTH_SHARING = 1e8

Outputs = dict[str, np.ndarray]


class Draw(NamedTuple):
    """One replication, and the terms on which it is being tried."""

    key: Array  # a function of the seed and the index alone
    shared_key: Array  # a function of the seed alone
    position: Array  # the index
    dtype: Any  # to compute in
    budget: Array  # steps that an iterative method may take
    thorough: bool  # whether to try what is slow to compile or to run
    final: bool = True  # no attempt in a higher precision follows
    sample: Array | None = None  # from the task's source


class Kernel(Hashable, Protocol):
    """A hashable, pure function of one draw. Equal kernels share compiled code."""

    @property
    def footprint(self) -> int:
        """Roughly how many numbers one replication holds at once."""

    def __call__(self, draw: Draw, parameters: Any, /) -> tuple[dict[str, Array], Array]:
        """Return the outputs, and whether they are settled; if not, it is tried harder."""


class Tally(Hashable, Protocol):
    """How outputs reduce to whole numbers, whose sums are exact in any order."""

    @property
    def size(self) -> int:
        """The number of bins for each column."""

    def __call__(self, outputs: dict[str, Array], indices: Array, /) -> tuple[Array, Array]:
        """Return (replications, columns, entries) bins, and what is added to each."""


class Shelf(NamedTuple):
    """Some columns of a task's outputs, which a checkpoint stores together."""

    label: Any  # JSON that tells them from the others of the study
    columns: Any = ...


class Source(NamedTuple):
    """A kernel whose output "sample" goes to another."""

    kernel: Kernel
    parameters: Any
    shape: tuple[int, int]  # of a sample


class Load(NamedTuple):
    """What the size of a batch depends on."""

    footprint: int
    sample: int
    tallied: bool
    vectorises: bool


@dataclass(frozen=True)
class Task:
    kernel: Kernel
    parameters: Any  # a pytree of NumPy arrays; changing their values compiles nothing
    seed: int
    shelves: Sequence[Shelf]
    work: float  # numbers processed for each replication; it only sizes the chunks
    columns: int | None = None  # beyond these, the first axis of an output is padding
    tally: Tally | None = None  # for a run too long to keep its outputs
    source: Source | None = None
    numbers: Sequence[Any] = ()  # that a checkpoint must match, and that its settings may miss
    keeps: bool = True  # whether a short run keeps its outputs, in place of the tally
    vectorises: bool = False  # whether even a CPU gains from taking many replications at once
    interpreted: bool = False  # whether NumPy runs it, as it is too small to compile

    @property
    def load(self) -> Load:
        sample = math.prod(self.source.shape) if self.source else 1
        return Load(self.kernel.footprint, sample, self.tally is not None, self.vectorises)


class Chunk(NamedTuple):
    start: int
    stop: int
    outputs: Outputs  # of each replication; or their (1, columns, bins) "tally"
    device: str


def checked_seed(seed: object) -> int:
    return whole("seed", seed, low=0, high=2**63 - 1)


def checked_replications(replications: object, low: int = 1) -> int:
    return whole("replications", replications, low=low, high=MAX_REPLICATIONS)


def key_data(seed: int) -> np.ndarray:
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


def study_capacity(n: int, work: float, longest: int = 0) -> int | None:
    """The size to pad n to, unless ``work`` numbers for each period repay code of its own.

    Where that costs little, it is the size for the ``longest`` of a study's lengths.
    """
    shared = capacity_for(max(n, longest))
    own = capacity_for(n)
    if work * (shared - own) < _WORTH_SHARING and shared > own:
        return shared
    waste = max(own - n, n / 10)  # even masks that hide nothing have a cost
    return own if work * waste < _WORTH_COMPILING else None
