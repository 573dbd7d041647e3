"""``jaxel.simulate``."""

import itertools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np
from jax import Array

from jaxel._base.checks import several, warn, whole
from jaxel._core.numerics import PyTree
from jaxel._engine.runs import Options, Run, checked_replications, checked_seed
from jaxel._statistics.functions import function_task, output_names
from jaxel._statistics.sampling import Processes, checked_process, process_identity, process_rows

if TYPE_CHECKING:
    import pandas as pd

_STAGE = 2**22  # numbers that are held at once


class _Sums(NamedTuple):
    """Of each output, over the replications in which it is not NaN."""

    known: np.ndarray  # their number
    mean: np.ndarray
    squares: np.ndarray  # about the mean

    @classmethod
    def of(cls, values: np.ndarray) -> "_Sums":
        is_known = ~np.isnan(values)
        count = is_known.sum(axis=0)
        mean = np.sum(values, axis=0, where=is_known) / np.maximum(count, 1)
        return cls(count, mean, np.sum((values - mean) ** 2, axis=0, where=is_known))

    def joined(self, other: "_Sums") -> "_Sums":
        count = self.known + other.known
        share = other.known / np.maximum(count, 1)
        between = self.known * share * (other.mean - self.mean) ** 2
        mean = (1 - share) * self.mean + share * other.mean
        return _Sums(count, mean, self.squares + other.squares + between)


def simulate(
    function: Callable[[Array], PyTree],
    process: Processes,
    n: int | Iterable[int],
    *,
    replications: int = 10_000,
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

    replications = checked_replications(replications, 2)
    seed = checked_seed(seed)
    processes = [checked_process(value) for value in several("process", process)]
    lengths = [whole("n", value) for value in several("n", n)]
    cases = list(itertools.product(zip(processes, process_rows(processes), strict=True), lengths))
    shapes = {(length, design.k) for (design, _), length in cases}
    names = {shape: output_names(function, *shape) for shape in shapes}
    cells = [{**process_identity(design, length), "n": length} for (design, _), length in cases]

    rows = []
    with Run({"study": "simulation", "cells": cells, "seed": seed}, options) as run:
        run.expect(len(cases) * replications)
        for i, ((design, labels), length) in enumerate(cases):
            outputs = names[length, design.k]
            task = function_task(function, design, length, seed, [i, outputs])
            stage = max(_STAGE // len(outputs), 1)
            total = None
            with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
                for start in range(0, replications, stage):
                    stop = min(start + stage, replications)
                    values = run.replicate(task, stop, start, replications)["values"]
                    part = _Sums.of(values.astype(float))
                    total = total.joined(part) if total else part
                assert total is not None
                sds = np.sqrt(total.squares / np.where(total.known > 1, total.known - 1, np.nan))
            rows += [
                {
                    **labels,
                    "n": length,
                    "output": name,
                    "mean": mean if count else np.nan,
                    "stderr": sd / max(count, 1) ** 0.5,
                    "sd": sd,
                    "replications": replications,
                    "failures": replications - count,
                    **run.record,
                }
                for name, count, mean, sd in zip(outputs, total.known, total.mean, sds, strict=True)
            ]
    table = pd.DataFrame(rows)
    if failures := int(table.failures.sum()):
        warn(f"{failures} value(s) were NaN, and are in no mean; see the column 'failures'")
    return table
