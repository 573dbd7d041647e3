"""``jaxel.simulate`` and ``jaxel.replicate``: studies of a user's own function of the sample."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np

from jaxel._base.checks import fits_memory, one_of, real, several, warn, whole
from jaxel._base.defaults import SIMULATE_REPLICATIONS
from jaxel._base.results import free_name, labels_beside, numbered
from jaxel._engine import Cell, CellSummary, Options, Schedule, checked_options, run_study
from jaxel._numerics import PyTree
from jaxel._samples import (
    BoundFunction,
    Functions,
    KeptDraws,
    Processes,
    Samples,
    StudyFunction,
    as_mapping,
    by_output,
    checked_designs,
    process_rows,
)
from jaxel.processes import Process

from .means import EstimatorSummary, MeanSummary

if TYPE_CHECKING:
    import pandas as pd

_SETTINGS = {"study": "simulation"}


class _FunctionCells(NamedTuple):
    """One process at one length, with a cell for each output of the function."""

    labels: dict[str, object]
    cells: dict[str, Cell]


def designs_of(
    function: Callable[..., PyTree],
    process: Processes,
    n: int | Iterable[int],
    summaries: Callable[[Process, BoundFunction], Iterable[CellSummary]],
) -> list[_FunctionCells]:
    """``summaries`` gives one for each output."""
    study_function = StudyFunction(function)
    lengths = [whole("n", value) for value in several("n", n)]
    processes = checked_designs(process, lengths)
    shows_k = any(x.k != processes[0].k or "k" in x._coordinates for x in processes)
    designs = []
    for design, labels in zip(processes, process_rows(processes), strict=True):
        if shows_k:
            labels["k"] = design.k or None
        for samples in (Samples(design, length) for length in lengths):
            bound = study_function.on(samples)
            setup = Functions(samples, width=len(bound.outputs))
            identity = samples.identity() | {"n": samples.n}
            pairs = zip(bound.outputs, summaries(design, bound), strict=True)
            cells = {
                name: Cell(identity | {"output": name}, setup, bound, summary, place)
                for place, (name, summary) in enumerate(pairs)
            }
            designs.append(_FunctionCells({**labels, "n": samples.n}, cells))
    return designs


def _truths(truth: object, design: Process, function: BoundFunction) -> list[float]:
    def resolved(given: object) -> object:
        if isinstance(given := as_mapping(given), Mapping):
            return {name: resolved(part) for name, part in given.items()}
        if isinstance(given, list | tuple):
            return [resolved(part) for part in given]
        if isinstance(given, str) and given not in design._coordinates:
            raise ValueError(
                f"truth names {given!r}, and the parameters of {design} in a processes.grid are: "
                f"{', '.join(design._coordinates) or 'none'}"
            )
        return design._coordinates[given] if isinstance(given, str) else given

    values = by_output("truth", resolved(truth), function.returns)
    return [real("truth", values[x]) if x in values else math.nan for x in function.outputs]


def simulate(
    function: Callable[..., PyTree],
    process: Processes,
    n: int | Iterable[int],
    *,
    truth: object = None,
    failures: str = "nan",
    replications: int = SIMULATE_REPLICATIONS,
    rtol: float | None = None,
    seed: int = 0,
    **options: Unpack[Options],
) -> "pd.DataFrame":
    """Simulate the mean of any function of a sample, such as an estimator's error.

    Parameters
    ----------
    function : callable
        A JAX function of an (n, k) sample. It returns a number, an array, or a dict of them. Any
        further parameter without a default is filled by its name: ``key`` is a JAX key that is
        independent of the sample, ``n`` and ``k`` are its size, and each parameter of a
        `processes.grid` has the value of the design. For a function that is not written in JAX, see
        `numpy_function`.
    process, n
        One value or several, such as a `processes.grid`; every combination is run on the same
        random numbers.
    truth : float, array, str or dict, optional
        What the outputs estimate: a number, an array, the name of a parameter of the grid, or a
        dict of these by output. If the function returns a dict, different truths need a dict too.
    failures : {"nan", "drop"}
        A replication fails if it gives NaN, or if a `numpy_function` raises an exception. By
        default, a figure is NaN if the failures would move it by its standard error, were they as
        extreme as any other draw. "drop" gives the figures of the replications that did not fail,
        which may be a biased selection.
    replications, seed, **options
        As for `critical_table`.
    rtol : float, optional
        Run each row until its standard error is at most this fraction of its mean. ``replications``
        is then a cap, by default 4,000,000, and the ``note`` says where that was too few.

    Returns
    -------
    pandas.DataFrame
        A row for each design, n and ``output``: the ``mean``, its ``stderr``, and the ``sd``.
        ``failures`` counts NaN, and ``infinite`` counts ±inf, which leave no finite mean. With
        ``truth`` there are also the ``bias`` and the root mean squared error ``rmse``, each with
        its standard error. The ``note`` says why a figure is NaN. An output that never varied has
        the standard error of an event that was never seen, about 0.7/replications.

    Examples
    --------
    >>> import jaxel
    >>> designs = jaxel.processes.grid(jaxel.processes.AR, rho=[0.0, 0.5])
    >>> table = jaxel.simulate(lambda x: {"variance": x.var()}, designs, n=200, replications=2000)
    >>> dict(zip(table.rho, table["mean"].round(1)))
    {0.0: 1.0, 0.5: 1.3}
    """
    import pandas as pd

    checked_options(options, simulate)
    schedule = Schedule.of(replications, seed, rtol, low=2)
    drops = one_of("failures", failures, ["nan", "drop"]) == "drop"

    def summaries(design: Process, bound: BoundFunction) -> list[MeanSummary]:
        if truth is None:
            return [MeanSummary(is_random, drops) for is_random in bound.are_random]
        pairs = zip(bound.are_random, _truths(truth, design, bound), strict=True)
        return [EstimatorSummary(is_random, drops, truth=value) for is_random, value in pairs]

    labels = {
        cell: {**design.labels, "output": name}
        for design in designs_of(function, process, n, summaries)
        for name, cell in design.cells.items()
    }
    results = run_study(_SETTINGS, list(labels), schedule, options)
    rows = labels_beside(list(labels.values()), "process", results)
    table = pd.DataFrame([row | result for row, result in zip(rows, results, strict=True)])
    if (failed := int(table.failures.sum())) and not drops:
        warn(f"{failed} value(s) were NaN; see the columns 'failures' and 'note'")
    if infinite := int(table.infinite.sum()):
        warn(f"{infinite} value(s) were infinite, so their mean is not finite; see 'infinite'")
    return numbered(table)


def replicate(
    function: Callable[..., PyTree],
    process: Processes,
    n: int | Iterable[int],
    *,
    replications: int = SIMULATE_REPLICATIONS,
    seed: int = 0,
    **options: Unpack[Options],
) -> "pd.DataFrame":
    """Return the draws that `simulate` averages, for a picture or for a summary of your own.

    The arguments are those of `simulate`, and the two can share a checkpoint. A table that would
    need over 4 GiB while it is made is refused.

    Returns
    -------
    pandas.DataFrame
        A row for each design, n and ``replication``, and a column for each output. An output that
        has the name of another column gets ``output_`` in front. NaN is kept, with a warning.

    Examples
    --------
    >>> import jaxel
    >>> draws = jaxel.replicate(lambda x: {"largest": x.max()}, jaxel.processes.AR(0.0), n=10)
    >>> print(f"{draws.largest.median():.1f}")  # where Φ^10 is 1/2
    1.5
    """
    import pandas as pd

    checked_options(options, replicate)
    schedule = Schedule.of(replications, seed, None)
    count = schedule.replications
    designs = designs_of(function, process, n, lambda _, x: [KeptDraws() for _ in x.outputs])
    columns = {name for design in designs for name in (*design.labels, *design.cells)}
    size = 24.0 * count * len(designs) * (len(columns) + 1)
    fits_memory("the draws", size, "use fewer replications, or simulate for their means")
    cells = [cell for design in designs for cell in design.cells.values()]
    results = iter(run_study(_SETTINGS, cells, schedule, options))

    labels = pd.DataFrame(
        labels_beside([x.labels for x in designs], "process", [{"replication": 0}])
    )
    table = labels.take(np.repeat(labels.index, count)).reset_index(drop=True)
    table["replication"] = np.tile(np.arange(count), len(designs))
    parts = [{name: next(results)[0] for name in design.cells} for design in designs]
    if failures := sum(np.isnan(draws).sum() for part in parts for draws in part.values()):
        warn(f"{failures} value(s) are NaN, which pandas leaves out of its means")
    draws = pd.concat(map(pd.DataFrame, parts), ignore_index=True)
    draws = draws.rename(columns={x: free_name(x, "output", {*table, *draws}) for x in table})
    return numbered(pd.concat([table, draws], axis=1))
