"""The paper's simulated figures. Its source holds no images, so the grids follow its text."""

from collections.abc import Callable
from typing import Any

import pandas as pd

import jaxel
from jaxel import BEL, EBEL, PBEL, PEBEL
from jaxel.processes import AR, Process, Regression

from ._parts import Part, Settings

_RHOS = (0.2, 0.5, 0.8, -0.5)
_FRACTIONS = [i / 100 for i in range(2, 23, 2)]
_PENALTIES = (0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0, 2.0)

_BY_B = [
    *(BEL(b=b) for b in _FRACTIONS),
    *(PBEL(b=b, c=c) for c in (0.01, 2.0) for b in _FRACTIONS),
]
_BY_C = [
    *(BEL(b=b) for b in (0.05, 0.1)),
    *(PBEL(b=b, c=c) for b in (0.05, 0.1) for c in _PENALTIES),
]
_EXPANSIVE = [EBEL(), *(PEBEL(c=c) for c in _PENALTIES)]

Column = tuple[list[Any], Callable[[float], Process], str]  # methods, process, calibration


def figure1(settings: Settings) -> Part:
    methods = [*(BEL(b=1 / L) for L in [*range(2, 21), 30, 40, 50]), EBEL()]
    # The cost of a hull test grows like k², so the quick run takes fewer of the large ones.
    parts = [
        jaxel.bound_table(methods, k, 5000, **settings.run(f"figure1-{k}", 5_000 // k, 10_000))
        for k in (5, 10, 15, 20, 50)
    ]
    table = pd.concat(parts, ignore_index=True)
    remark = "5,000 independent normals. EBEL's bounds are exact."
    return Part("Coverage bounds as k grows", remark, table, {"": jaxel.plots.bounds(table)})


def _coverage(
    name: str, title: str, settings: Settings, *columns: Column, sizes: tuple[int, ...] = (100, 400)
) -> Part:
    tables = []
    for rho in _RHOS:
        for i, (methods, process, calibration) in enumerate(columns):
            run = settings.run(f"{name}-{rho}-{i}", 500, 1_000)
            tables.append(
                jaxel.coverage(methods, process(rho), sizes, calibration=calibration, **run)
            )
    table = pd.concat(tables, ignore_index=True)
    figures = {f"-n{n}": jaxel.plots.coverage(table[table.n == n]) for n in sizes}
    return Part(
        title, "The nominal level is 95%, and the bands are two standard errors.", table, figures
    )


def _mean(methods: list[Any], k: int, calibration: str = "fixed-b") -> Column:
    return methods, lambda rho: AR(rho, k), calibration


def _regression(methods: list[Any], regressors: int) -> Column:
    return methods, lambda rho: Regression(rho, regressors), "fixed-b"


def figure2(settings: Settings) -> Part:
    return _coverage("figure2", "BEL and PBEL for one mean", settings, _mean(_BY_B, 1))


def figure3(settings: Settings) -> Part:
    return _coverage(
        "figure3", "BEL and PBEL for 2 and 5 means", settings, _mean(_BY_B, 2), _mean(_BY_C, 5)
    )


def figure4(settings: Settings) -> Part:
    return _coverage("figure4", "EBEL and PEBEL for one mean", settings, _mean(_EXPANSIVE, 1))


def figure5(settings: Settings) -> Part:
    return _coverage(
        "figure5",
        "EBEL and PEBEL for 2 and 5 means",
        settings,
        _mean(_EXPANSIVE, 2),
        _mean(_EXPANSIVE, 5),
    )


def figure7(settings: Settings) -> Part:
    return _coverage(
        "figure7",
        "BEL and PBEL for regressions",
        settings,
        _regression(_BY_B, 1),
        _regression(_BY_C, 4),
    )


def figure8(settings: Settings) -> Part:
    columns = _regression(_EXPANSIVE, 1), _regression(_EXPANSIVE, 4)
    return _coverage("figure8", "EBEL and PEBEL for regressions", settings, *columns)


def figure9(settings: Settings) -> Part:
    # χ² is no approximation to PBEL at a small c.
    large_c = [method for method in _BY_B if getattr(method, "c", 2) == 2]
    columns = [column for k in (1, 2) for column in (_mean(_BY_B, k), _mean(large_c, k, "chi2"))]
    part = _coverage("figure9", "Fixed-b against χ² calibration", settings, *columns, sizes=(100,))
    figure = jaxel.plots.coverage(part.table.assign(width=float("nan")))
    return Part(part.title, part.remark, part.table, {"": figure})
