"""Checks of the devices: against the CPU, and against values that are known without jaxel."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxel._analyses.coverage import coverage
from jaxel._analyses.fit import fit
from jaxel._analyses.simulation import simulate
from jaxel._engine.driver import MOST_KEPT
from jaxel._engine.runs import Options, Placement
from jaxel._statistics.bounds import bound_table
from jaxel._statistics.laws import critical_table
from jaxel._statistics.methods import BEL, EBEL, EL, PBEL
from jaxel.processes import AR

if TYPE_CHECKING:
    import pandas as pd

_REPLICATIONS = 8192
_SECONDS = 0.3
_MOST_TIMED = 2**21
HOST: Options = {"device": "cpu", "precision": "float64", "batching": "narrow", "progress": False}


def modes() -> list[Options]:
    """Each precision that the default devices offer."""
    precisions = dict.fromkeys([Placement.of({}).precision, "float32"])
    return [{"precision": precision, "progress": False} for precision in precisions]


def compared(host: Options, modes: list[Options]) -> Iterator[dict[str, Any]]:
    """One small table in each mode, beside the same on the host."""

    def cell(options: Options) -> Any:
        table = critical_table(PBEL(b=0.1, c=0.2), k=2, grid=100, replications=2048, **options)
        return table.iloc[0]

    reference = cell(host)
    for mode in modes:
        # Wide batches, so that even a lone CPU is checked against different code.
        row = cell({**mode, "batching": "wide"})
        gap = abs(row.value - reference.value) / reference.stderr
        yield dict(row[["device", "precision", "value"]]) | {
            "cpu_float64": reference.value,
            "gap_in_stderr": gap,
            "check": "ok" if gap < 0.1 else "FAILED",
        }


class _Study(NamedTuple):
    """One check: a study whose first row is compared with the CPU's."""

    name: str
    run: Callable[..., "pd.DataFrame"]
    columns: list[str]  # of its value and that value's error
    truth: float | None = None  # where it is known without jaxel


def _studies() -> list[_Study]:
    half = BEL(b=0.5)
    outside = ["p_infinite", "p_infinite_stderr"]
    table = [BEL(b=b / 100) for b in range(6, 22, 2)]
    sieve = partial(coverage, calibration="sieve", draws=19, width=False)
    return [
        _Study("limit law", partial(critical_table, half), outside, 1 / 2 - 1 / math.pi),
        _Study(
            "conditional tallies",
            partial(critical_table, half, estimator="conditional"),
            outside,
            1 / 2 - 1 / math.pi,
        ),
        _Study("8 cells, k = 2", partial(critical_table, table, 2), ["value", "stderr"]),
        _Study(
            "hull bound",
            partial(bound_table, EBEL(), n=50, how="simulate"),
            ["value", "stderr"],
            1 - 2 * math.comb(100, 50) / 4**50,
        ),
        _Study(
            "coverage tallies",
            partial(_long_coverage, EL(), AR(0.0), 5, calibration="chi2"),
            ["bound", "bound_stderr"],
            1 - 2 / 2**5,
        ),
        _Study(
            "sieve",
            partial(sieve, PBEL(b=0.1, kernel="parzen"), AR(0.0), 100),
            ["coverage", "stderr"],
        ),
        _Study("simulate", partial(simulate, jnp.var, AR(0.0), 50), ["mean", "stderr"], 49 / 50),
    ]


def _long_coverage(*arguments: object, replications: int, **options: object) -> "pd.DataFrame":
    """Too long to keep its outputs."""
    return coverage(*arguments, replications=MOST_KEPT + replications, **options)  # type: ignore[arg-type]


def _speed(study: _Study, options: Options) -> int:
    """Replications a second, in a run that is long enough to time. Compiling is left out."""

    def timed(replications: int) -> tuple[float, int]:
        start = time.perf_counter()
        done = study.run(replications=replications, **options).replications[0]
        return time.perf_counter() - start, done

    replications = _REPLICATIONS
    while (timing := timed(replications))[0] < _SECONDS and replications < _MOST_TIMED:
        replications *= 4
    seconds, done = min(timing, timed(replications))
    return round(done / seconds)


def checked(host: Options, modes: list[Options]) -> Iterator[dict[str, Any]]:
    """The gaps are in standard errors. The CPU has the same draws."""
    for study in _studies():
        on_host = study.run(replications=_REPLICATIONS, **host).iloc[0][study.columns[0]]
        for mode in modes:
            result = study.run(replications=_REPLICATIONS, **mode).iloc[0]
            value, error = result[study.columns]
            reference = on_host if study.truth is None else study.truth
            gap_to_cpu = abs(value - on_host) / error
            is_sound = not result.failures and gap_to_cpu < 1
            row = _agreement(study.name, value, error, reference, is_sound)
            row |= {"gap_to_cpu": gap_to_cpu, **result[["device", "precision"]]}
            yield row | {"per_second": _speed(study, mode)}
    # Long enough to leave the host. On ±1 in equal numbers EL's interval is ±z/√n, to order 1/n.
    series = np.resize([-1.0, 1.0], 400_000)
    (high,) = fit(series, method=EL(), calibration="chi2").confidence_interval().high
    row = _agreement("fit: a mean", high * len(series) ** 0.5, 1e-5, NormalDist().inv_cdf(0.975))
    yield row | {"precision": "float64"}


def _agreement(
    name: str, value: float, error: float, truth: float, sound: bool = True
) -> dict[str, Any]:
    gap = abs(value - truth) / error
    row = {"study": name, "value": value, "stderr": error, "reference": truth}
    return row | {"gap_in_stderr": gap, "check": "ok" if gap < 4 and sound else "FAILED"}
