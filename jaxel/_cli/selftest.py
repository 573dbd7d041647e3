"""Checks of the devices: against the CPU, and against values that are known without jaxel."""

import math
import time
from collections.abc import Callable, Iterator
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxel._analyses.coverage import coverage
from jaxel._analyses.fit import fit
from jaxel._engine.runs import Options, Placement
from jaxel._statistics.bounds import bound_table
from jaxel._statistics.laws import critical_table
from jaxel._statistics.methods import BEL, EBEL, EL, PBEL
from jaxel.processes import AR

_REPLICATIONS = 8192
HOST: Options = {"device": "cpu", "precision": "float64", "batching": "narrow", "progress": False}


def modes() -> list[Options]:
    """Each precision that the default devices offer."""
    precisions = dict.fromkeys([Placement.of({}).precision, "float32"])
    return [{"precision": precision, "progress": False} for precision in precisions]


def compared(host: Options, modes: list[Options]) -> Iterator[dict[str, Any]]:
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


def _studies() -> Iterator[tuple[str, Callable[..., Any], list[str], float | None]]:
    """A name, the study, the columns of its value and error, and the true value if known."""
    yield (
        "limit law: P(inf) for BEL at b = 1/2",
        lambda **options: critical_table(BEL(b=0.5), **options),
        ["p_infinite", "p_infinite_stderr"],
        1 / 2 - 1 / math.pi,
    )
    yield (
        "bound: a random walk of 50 steps",
        lambda **options: bound_table(EBEL(), n=50, how="simulate", **options),
        ["value", "stderr"],
        1 - 2 * math.comb(100, 50) / 4**50,
    )
    yield (
        "coverage: the hull of 5 normals",
        lambda **options: coverage(EL(), AR(0.0), 5, calibration="chi2", **options),
        ["bound", "bound_stderr"],
        1 - 2 / 2**5,
    )
    yield (
        "sieve: coverage, against the host",
        lambda **o: coverage(
            PBEL(b=0.1, kernel="parzen"),
            AR(0.0),
            100,
            calibration="sieve",
            draws=19,
            width=False,
            **o,
        ),
        ["coverage", "stderr"],
        None,
    )


def checked(host: Options, modes: list[Options]) -> Iterator[dict[str, Any]]:
    for name, study, columns, truth in _studies():
        if truth is None:
            truth = study(replications=_REPLICATIONS, **host).iloc[0][columns[0]]
        for mode in modes:
            for _ in range(2):  # the first run compiles
                start = time.perf_counter()
                result = study(replications=_REPLICATIONS, **mode).iloc[0]
            speed = round(_REPLICATIONS / (time.perf_counter() - start))
            value, error = result[columns]
            row = _agreement(name, value, error, truth, not result.failures)
            yield row | dict(result[["device", "precision"]]) | {"per_second": speed}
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
