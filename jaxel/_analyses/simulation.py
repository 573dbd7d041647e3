"""``jaxel.simulate``."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from jax import Array

from jaxel._base.checks import several, warn, whole
from jaxel._base.defaults import SIMULATE_REPLICATIONS
from jaxel._core.numerics import PyTree
from jaxel._engine.driver import Cell, CellSummary, Provenance, Schedule, run_study
from jaxel._engine.runs import Options, Outputs, Tally
from jaxel._statistics.functions import Functions, output_names
from jaxel._statistics.sampling import Processes, Samples, checked_process, process_rows

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class _MeanSummary(CellSummary):
    """The mean of one output, over the replications in which it is not NaN. It keeps no draws."""

    known: int = 0  # their number
    mean: float = 0.0
    squares: float = 0.0  # about the mean

    @np.errstate(invalid="ignore", over="ignore")
    def add(self, outputs: Outputs, tally: Tally | None) -> None:
        values = outputs["values"][~np.isnan(outputs["values"])].astype(float)
        if len(values):
            mean = values.mean()
            share = len(values) / (self.known + len(values))
            between = self.known * share * (mean - self.mean) ** 2
            self.squares += np.sum((values - mean) ** 2) + between
            self.mean = (1 - share) * self.mean + share * mean
            self.known += len(values)

    @property
    def sd(self) -> float:
        return math.sqrt(self.squares / (self.known - 1)) if self.known > 1 else math.nan

    @property
    def stderr(self) -> float:
        return self.sd / max(self.known, 1) ** 0.5

    def shortfall(self, rtol: float) -> float:
        return self.stderr / max(rtol * abs(float(self.mean)), 1e-300)

    def result(self, run: Provenance) -> dict[str, Any]:
        return {
            "mean": self.mean if self.known else np.nan,
            "stderr": self.stderr,
            "sd": self.sd,
            "replications": run.replications,
            "failures": run.replications - self.known,
            "precision": run.precision,
            "device": run.device,
        } | ({"note": "; ".join(run.notes(self.mean, self.stderr))} if run.rtol else {})


def function_cells(
    function: Callable[[Array], PyTree],
    names: list[str],
    samples: Samples,
    summary: Callable[[], CellSummary],
) -> list[Cell]:
    """A cell for each of the function's `output_names`."""
    setup = Functions(samples, width=len(names))
    identity = samples.identity() | {"n": samples.n}
    return [
        Cell(identity | {"output": name}, setup, function, summary(), place)
        for place, name in enumerate(names)
    ]


def simulate(
    function: Callable[[Array], PyTree],
    process: Processes,
    n: int | Iterable[int],
    *,
    replications: int = SIMULATE_REPLICATIONS,
    rtol: float | None = None,
    seed: int = 0,
    **options: Unpack[Options],
) -> "pd.DataFrame":
    """Simulate the mean of any function of a sample, such as an estimator's error.

    Parameters
    ----------
    function : callable
        A JAX function of an (n, k) sample. It returns a number, an array, or a dict of them.
    process, n
        One value or several, such as a `processes.grid`; every combination is run on the same
        random numbers.
    replications, seed, **options
        As for `critical_table`.
    rtol : float, optional
        Run each row until its standard error is at most this fraction of its mean. ``replications``
        is then a cap, by default 4,000,000, and a column ``note`` says where that was too few.

    Returns
    -------
    pandas.DataFrame
        A row for each design, n and ``output``: the ``mean``, its ``stderr``, and the ``sd``.
        ``failures`` counts NaN; the other columns are then those of the rest, with a warning.

    Examples
    --------
    >>> import jaxel
    >>> designs = jaxel.processes.grid(jaxel.processes.AR, rho=[0.0, 0.5])
    >>> table = jaxel.simulate(lambda x: {"variance": x.var()}, designs, n=200, replications=2000)
    >>> dict(zip(table.rho, table["mean"].round(1)))
    {0.0: 1.0, 0.5: 1.3}
    """
    import pandas as pd

    schedule = Schedule.of(replications, seed, rtol, low=2)
    processes = [checked_process(value) for value in several("process", process)]
    lengths = [whole("n", value) for value in several("n", n)]
    names = functools.cache(lambda length, k: output_names(function, length, k))
    labels = {}
    for design, design_labels in zip(processes, process_rows(processes), strict=True):
        for samples in (Samples(design, length) for length in lengths):
            for cell in function_cells(function, names(samples.n, design.k), samples, _MeanSummary):
                labels[cell] = {**design_labels, "n": samples.n, "output": cell.identity["output"]}
    results = run_study({"study": "simulation"}, list(labels), schedule, options)
    table = pd.DataFrame(
        [row | result for row, result in zip(labels.values(), results, strict=True)]
    )
    if failures := int(table.failures.sum()):
        warn(f"{failures} value(s) were NaN, and are in no mean; see the column 'failures'")
    return table
