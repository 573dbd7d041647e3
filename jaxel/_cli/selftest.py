"""Checks and timings of the devices, beside the CPU and values that are known without jaxel.

Each row of a report is printed when it is done, and none can lose another.
"""

import contextlib
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxel import BEL, EBEL, EL, PBEL, bound_table, coverage, critical_table, fit, simulate
from jaxel._engine import MOST_KEPT, Options, Placement
from jaxel.processes import AR

from .running import say

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]

HOST: Options = {"device": "cpu", "precision": "float64", "batching": "narrow", "progress": False}


class Job(NamedTuple):
    """One row of a report."""

    labels: Row
    run: Callable[[], Row]  # which gives the other columns, with "check"


def report_of(jobs: Iterable[Job], minutes: float) -> Iterator[Row]:
    """A row is begun only if the slowest so far would still end within the ``minutes``."""
    deadline = time.monotonic() + 60 * minutes
    slowest = 0.0
    for job in jobs:
        began = time.monotonic()
        if began + slowest >= deadline:
            found: Row = {"check": "not run", "note": "for lack of time; raise --minutes"}
        else:
            try:
                found = job.run()
            except Exception as error:  # a device's faults are what the report is for
                found = {"check": "FAILED", "note": f"{type(error).__name__}: {error}"}
        slowest = max(slowest, time.monotonic() - began)
        row = job.labels | found
        shown = {name: f"{x:.4g}" if isinstance(x, float) else x for name, x in row.items()}
        say("; ".join(f"{name} {value}" for name, value in shown.items()))
        yield row


def timed(study: Callable[[], "pd.DataFrame"]) -> tuple["pd.Series", Row]:
    """The first row of a study, and its times. Only the same call again needs no other code."""
    seconds = []
    with _always_compiled():
        for _ in range(2):
            began = time.perf_counter()
            result = study().iloc[0]
            seconds.append(time.perf_counter() - began)
    first, again = seconds
    return result, {
        "compiling_seconds": max(first - again, 0.0),
        "running_seconds": again,
        "per_second": round(result.replications / again),
    }


@contextlib.contextmanager
def _always_compiled() -> Iterator[None]:
    """Or a small study would be interpreted the first time, and compiled the second."""
    before = os.environ.get("JAXEL_COMPILE", "")
    os.environ["JAXEL_COMPILE"] = "always"
    try:
        yield
    finally:
        os.environ["JAXEL_COMPILE"] = before


def modes(batching: str = "auto") -> list[Options]:
    """Each precision that the default devices offer, the default one first."""
    precisions = dict.fromkeys([Placement.of({}).precision, "float32"])
    return [{"precision": x, "batching": batching, "progress": False} for x in precisions]


def has_accelerator() -> bool:
    return Placement.of({}).wide


def comparisons() -> Iterator[Job]:
    """One small table in each mode, beside the same on the host."""

    def cell(options: Options) -> "pd.Series":
        table = critical_table(PBEL(b=0.1, c=0.2), k=2, grid=100, replications=2048, **options)
        return table.iloc[0]

    def compared(mode: Options) -> Row:
        reference = cell(HOST)
        row = cell(mode)
        gap = abs(row.value - reference.value) / reference.stderr
        return dict(row[["device", "value"]]) | {
            "cpu_float64": reference.value,
            "gap_in_stderr": gap,
            "check": "ok" if gap < 0.1 else "FAILED",
        }

    # Wide batches, so that even a lone CPU is checked against different code.
    for mode in modes("wide"):
        yield Job({"precision": mode["precision"]}, partial(compared, mode))


class _Study(NamedTuple):
    """One check: a study whose first row is compared with the CPU's."""

    name: str
    run: Callable[..., "pd.DataFrame"]
    columns: list[str]  # of its value and that value's error
    truth: float | None = None  # where it is known without jaxel


def _studies() -> list[_Study]:
    """Those that compile soonest come first."""
    half = BEL(b=0.5)
    outside = ["p_infinite", "p_infinite_stderr"]
    table = [BEL(b=b / 100) for b in range(6, 22, 2)]
    plain = partial(critical_table, estimator="plain")
    sieve = partial(coverage, calibration="sieve", draws=19, width=False)
    return [
        _Study("simulate", partial(simulate, jnp.var, AR(0.0), 50), ["mean", "stderr"], 49 / 50),
        _Study(
            "hull bound",
            partial(bound_table, EBEL(), n=50, how="simulate"),
            ["value", "stderr"],
            1 - 2 * math.comb(100, 50) / 4**50,
        ),
        _Study(
            "coverage tallies",
            partial(_long_coverage, EL(), AR(0.0), 5, calibration="chi2", width=False),
            ["bound", "bound_stderr"],
            1 - 2 / 2**5,
        ),
        _Study("limit law", partial(plain, half), outside, 1 / 2 - 1 / math.pi),
        _Study("8 cells, k = 2", partial(plain, table, 2), ["value", "stderr"]),
        _Study(
            "conditional tallies",
            partial(critical_table, half, estimator="conditional"),
            outside,
            1 / 2 - 1 / math.pi,
        ),
        _Study(
            "sieve",
            partial(sieve, PBEL(b=0.1, kernel="parzen"), AR(0.0), 100),
            ["coverage", "stderr"],
        ),
    ]


def _long_coverage(*arguments: Any, replications: int, **options: Any) -> "pd.DataFrame":
    """Too long to keep its outputs."""
    return coverage(*arguments, replications=MOST_KEPT + replications, **options)


def checks(batching: str) -> Iterator[Job]:
    """Every study in the default precision, and then in float32."""
    replications = 2**16 if has_accelerator() else 2**13
    studies = _studies()

    @cache
    def on_host(place: int) -> float:
        study = studies[place]
        return float(study.run(replications=replications, **HOST).iloc[0][study.columns[0]])

    def checked(place: int, mode: Options) -> Row:
        """The gaps are in standard errors. The CPU has the same draws."""
        study = studies[place]
        result, timing = timed(partial(study.run, replications=replications, **mode))
        value, error = result[study.columns]
        reference = on_host(place) if study.truth is None else study.truth
        gap_to_cpu = abs(value - on_host(place)) / error
        row = _agreement(value, error, reference, not result.failures and gap_to_cpu < 1)
        return row | {"gap_to_cpu": gap_to_cpu, "device": result.device} | timing

    yield Job({"study": "fit: a mean", "precision": "float64"}, _checked_fit)
    for mode in modes(batching):
        for place, study in enumerate(studies):
            labels = {"study": study.name, "precision": mode["precision"]}
            yield Job(labels, partial(checked, place, mode))


def _checked_fit() -> Row:
    """Long enough to leave the host. On ±1 in equal numbers EL's interval is ±z/√n, to 1/n."""
    series = np.resize([-1.0, 1.0], 400_000)
    (high,) = fit(series, method=EL(), calibration="chi2").confidence_interval().high
    return _agreement(high * len(series) ** 0.5, 1e-5, NormalDist().inv_cdf(0.975), True)


def _agreement(value: float, error: float, truth: float, is_sound: bool) -> Row:
    gap = abs(value - truth) / error
    row: Row = {"value": value, "stderr": error, "reference": truth}
    return row | {"gap_in_stderr": gap, "check": "ok" if gap < 4 and is_sound else "FAILED"}


def timings(replications: int | None) -> Iterator[Job]:
    """A plain table of eight cells on the host and in each mode, for three numbers of moments."""
    methods = [BEL(b=b / 100) for b in range(6, 22, 2)]
    on_host = replications or 10_000
    on_device = replications or (200_000 if has_accelerator() else on_host)
    paces: dict[int, float] = {}

    def measured(k: int, options: Options) -> Row:
        count = on_host if options is HOST else on_device
        table = partial(critical_table, methods, k, estimator="plain", replications=count)
        cell, timing = timed(partial(table, **options))
        if options is HOST:
            paces[k] = timing["per_second"]
        row = dict(cell[["device", "value", "stderr"]])
        row["paths_per_second"] = timing.pop("per_second")
        row["times_cpu"] = row["paths_per_second"] / paces.get(k, math.nan)
        return row | timing | {"check": "FAILED" if cell.failures else "ok"}

    for k in (1, 2, 5):
        for options in (HOST, *modes()):
            yield Job({"k": k, "precision": options["precision"]}, partial(measured, k, options))
