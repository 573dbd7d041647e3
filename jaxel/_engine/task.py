"""What the engine runs."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from .._checks import whole

MAX_REPLICATIONS = 2**31 - 1  # an index is folded into its key as 32 bits

Outputs = dict[str, np.ndarray]


class Draw(NamedTuple):
    """One replication, and the terms on which it is being tried."""

    key: Array  # a function of the seed and the index alone
    shared_key: Array  # a function of the seed alone
    position: Array  # the index
    dtype: Any  # to compute in
    precision: str  # of the run; it stays "float32" when a replication is redone in float64
    budget: Array  # steps that an iterative method may take
    last_resort: bool  # no later attempt follows


class Kernel(Hashable, Protocol):
    """A hashable, pure function of one draw. Equal kernels share compiled code."""

    @property
    def footprint(self) -> int:
        """Roughly how many numbers one replication holds at once."""

    def __call__(self, draw: Draw, parameters: Any, /) -> tuple[dict[str, Array], Array]:
        """Return the outputs, and whether they are settled; if not, it is tried harder."""


@dataclass(frozen=True)
class Task:
    kernel: Kernel
    parameters: Any  # a pytree of NumPy arrays; changing their values compiles nothing
    seed: int
    label: Any  # JSON that tells this task from the others of its study
    work: float  # numbers processed for each replication; it only sizes the chunks
    columns: int | None = None  # beyond these, the first axis of an output is padding


class Chunk(NamedTuple):
    start: int
    stop: int
    outputs: Outputs
    device: str


def checked_seed(seed: Any) -> int:
    return whole("seed", seed, low=0, high=2**63 - 1)


def checked_replications(replications: Any, low: int = 1) -> int:
    return whole("replications", replications, low=low, high=MAX_REPLICATIONS)


def key_data(seed: int) -> np.ndarray:
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)
