"""``jaxel.simulate`` and ``jaxel.replicate``: studies of a user's own function of the sample."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np

from jaxel._base.checks import fits_memory, real, several, warn, whole
from jaxel._base.defaults import SIMULATE_REPLICATIONS
from jaxel._base.results import numbered
from jaxel._core.numerics import PyTree
from jaxel._engine.driver import Cell, CellSummary, Provenance, Schedule, run_study
from jaxel._engine.runs import Options, Outputs, Tally
from jaxel._statistics.functions import Functions, KeptDraws, StudyFunction, by_output
from jaxel._statistics.sampling import Processes, Samples, checked_designs, process_rows
from jaxel.processes import Process

if TYPE_CHECKING:
    import pandas as pd

_SETTINGS = {"study": "simulation"}


@dataclass
class _MeanSummary(CellSummary):
    """The mean of one output, over the replications in which it is not NaN. It keeps no draws."""

    known: int = 0  # their number
    mean: float = 0.0
    squares: float = 0.0  # about the mean
    infinite: int = 0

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
            self.infinite += int(np.isinf(values).sum())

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
            "infinite": self.infinite,
            "precision": run.precision,
            "device": run.device,
        } | ({"note": "; ".join(run.notes(self.mean, self.stderr))} if run.rtol else {})


@dataclass
class _EstimatorSummary(_MeanSummary):
    """Also the mean squared distance from the truth, which is NaN for an output that has none."""

    truth: float = math.nan
    squared_errors: _MeanSummary = field(default_factory=_MeanSummary)

    def add(self, outputs: Outputs, tally: Tally | None) -> None:
        super().add(outputs, tally)
        with np.errstate(over="ignore"):
            squares = (outputs["values"].astype(float) - self.truth) ** 2
        self.squared_errors.add({"values": squares}, tally)

    def result(self, run: Provenance) -> dict[str, Any]:
        row = super().result(run)
        squares = self.squared_errors
        rmse = math.sqrt(squares.mean) if squares.known else math.nan
        errors = {
            "truth": self.truth,
            "bias": row["mean"] - self.truth,
            "bias_stderr": self.stderr if squares.known else math.nan,
            "rmse": rmse,
            "rmse_stderr": rmse and squares.stderr / (2 * rmse),  # by the delta method
        }
        return {name: row[name] for name in ("mean", "stderr", "sd")} | errors | row


class _FunctionCells(NamedTuple):
    """One process at one length, with a cell for each output of the function."""

    labels: dict[str, object]
    cells: dict[str, Cell]


def designs_of(
    function: Callable[..., PyTree],
    process: Processes,
    n: int | Iterable[int],
    summaries: Callable[[Process, list[str]], Iterable[CellSummary]],
) -> list[_FunctionCells]:
    """``summaries`` gives one for each output."""
    study_function = StudyFunction(function)
    lengths = [whole("n", value) for value in several("n", n)]
    processes = checked_designs(process, lengths)
    designs = []
    for design, labels in zip(processes, process_rows(processes), strict=True):
        for samples in (Samples(design, length) for length in lengths):
            bound = study_function.on(samples)
            setup = Functions(samples, width=len(bound.outputs))
            identity = samples.identity() | {"n": samples.n}
            pairs = zip(bound.outputs, summaries(design, bound.outputs), strict=True)
            cells = {
                name: Cell(identity | {"output": name}, setup, bound, summary, place)
                for place, (name, summary) in enumerate(pairs)
            }
            designs.append(_FunctionCells({**labels, "n": samples.n}, cells))
    return designs


def _truths(truth: object, design: Process, outputs: list[str]) -> list[float]:
    def resolved(given: object) -> object:
        if isinstance(given, Mapping):
            return {name: resolved(part) for name, part in given.items()}
        if isinstance(given, str) and given not in design._coordinates:
            raise ValueError(
                f"truth names {given!r}, and the parameters of {design} in a processes.grid are: "
                f"{', '.join(design._coordinates) or 'none'}"
            )
        return design._coordinates[given] if isinstance(given, str) else given

    values = by_output("truth", resolved(truth), outputs)
    return [real("truth", values[name]) if name in values else math.nan for name in outputs]


def simulate(
    function: Callable[..., PyTree],
    process: Processes,
    n: int | Iterable[int],
    *,
    truth: object = None,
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
        `processes.grid` has the value of the design.
    process, n
        One value or several, such as a `processes.grid`; every combination is run on the same
        random numbers.
    truth : float, array, str or dict, optional
        What the outputs estimate: a number, one for each output, the name of a parameter of the
        grid, or a dict of these by output.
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
        ``infinite`` counts ±inf, which leave no finite mean. With ``truth`` there are also the
        ``bias`` and the root mean squared error ``rmse``, each with its standard error.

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

    def summaries(design: Process, outputs: list[str]) -> list[_MeanSummary]:
        if truth is None:
            return [_MeanSummary() for _ in outputs]
        return [_EstimatorSummary(truth=value) for value in _truths(truth, design, outputs)]

    labels = {
        cell: {**design.labels, "output": name}
        for design in designs_of(function, process, n, summaries)
        for name, cell in design.cells.items()
    }
    results = run_study(_SETTINGS, list(labels), schedule, options)
    table = pd.DataFrame(
        [row | result for row, result in zip(labels.values(), results, strict=True)]
    )
    if failures := int(table.failures.sum()):
        warn(
            f"{failures} value(s) were NaN, and are left out of the means; see the column "
            "'failures'"
        )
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

    schedule = Schedule.of(replications, seed, None)
    count = schedule.replications
    designs = designs_of(function, process, n, lambda _, outputs: [KeptDraws() for _ in outputs])
    columns = {name for design in designs for name in (*design.labels, *design.cells)}
    size = 24.0 * count * len(designs) * (len(columns) + 1)
    fits_memory("the draws", size, "use fewer replications, or simulate for their means")
    cells = [cell for design in designs for cell in design.cells.values()]
    results = iter(run_study(_SETTINGS, cells, schedule, options))

    labels = pd.DataFrame([design.labels for design in designs])
    table = labels.take(np.repeat(labels.index, count)).reset_index(drop=True)
    table["replication"] = np.tile(np.arange(count), len(designs))
    parts = [{name: next(results)[0] for name in design.cells} for design in designs]
    if failures := sum(np.isnan(draws).sum() for part in parts for draws in part.values()):
        warn(f"{failures} value(s) are NaN, which pandas leaves out of its means")
    draws = pd.concat(map(pd.DataFrame, parts), ignore_index=True)
    draws = draws.rename(columns={name: f"output_{name}" for name in table})
    return numbered(pd.concat([table, draws], axis=1))
