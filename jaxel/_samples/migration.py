"""Samples as jaxel 0.3 drew them, with which the checkpoints that it made are verified."""

import copy
from collections.abc import Iterator

from jax import Array

from jaxel._numerics import PyTree
from jaxel.processes import Process
from jaxel.processes._shocks import MOST_PERIODS, one_stream


class _OneStream(Process):
    """Its burn-in and its sample are one draw of shocks. The law is that of the process itself."""

    def __init__(self, process: Process) -> None:
        self.parameters = process
        self.k = process.k

    def _drawn(self, key: Array, n: int) -> PyTree:
        with one_stream():
            return self.parameters.sample(n, key)


def earlier_forms(process: Process) -> Iterator[Process]:
    """Each way in which it may have been drawn. A grid gave all its designs the longest burn-in."""
    yield _OneStream(process)
    own = vars(process).get("_burn_in", 0) if process._coordinates else 0
    doubled = 1 << own.bit_length()
    lags = own - doubled // 2  # an `Equation` adds these to a power of two
    while own and doubled <= MOST_PERIODS:
        longer = copy.copy(process)
        vars(longer)["_burn_in"] = doubled + lags
        yield _OneStream(longer)
        doubled *= 2
