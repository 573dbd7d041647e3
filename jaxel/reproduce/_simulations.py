"""The paper's simulated tables and figures.

Its source holds no images, so the grids of the figures follow its text.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxel
from jaxel import BEL, EBEL, PBEL, PEBEL
from jaxel.processes import AR, Process, Regression

from ._parts import Part, Settings, percentages, printed, quantiles

_ASSUMED_REPLICATIONS = 10_000  # the paper states none for its quantiles
_STEP = 0.005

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


class _Design(NamedTuple):
    """What one column of a figure's panels shows."""

    methods: Sequence[jaxel.Method]
    process: Callable[[float], Process]  # of its autoregressive coefficient
    calibration: str = "fixed-b"


def _percent(results: pd.DataFrame, name: str = "value") -> pd.DataFrame:
    kept = results[["replications", "failures"]]
    percents = kept.assign(ours=100 * results[name], stderr=100 * results["stderr"])
    return percents.reset_index(drop=True)


def _beside(cells: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([cells.reset_index(drop=True), results], axis=1)


def table1(settings: Settings) -> Part:
    cells = printed("table1", ["n", "rho", "k"], "L").astype({"L": int})
    parts = []
    for (n, rho, k), group in cells.groupby(["n", "rho", "k"], sort=False):
        if np.isinf(n):
            methods = [BEL(b=1 / L) for L in group.L]
            run = settings.run(f"table1-limit-{k}", 10_000, 50_000)
        else:
            methods = [BEL(block_size=int(n // L)) for L in group.L]
            run = settings.run(f"table1-{n:g}-{rho}-{k}", 10_000, 50_000 if k == 1 else 10_000)
        bounds = jaxel.bound_table(methods, n=n - 1, processes=AR(rho, k), **run)
        parts.append(_beside(group, _percent(bounds)))
    table = pd.concat(parts, ignore_index=True)
    limit = np.isinf(table.n)
    theirs = np.where(
        table.k == 1, np.where(limit, 100_000, 50_000), np.where(limit, 50_000, 10_000)
    )
    remark = (
        "The printed cells match n - m blocks, one fewer than the definition gives, so ours use "
        "n - 1 observations and the same m. For n = inf and k = 1, ours are Theorem 3.1."
    )
    return Part(
        "BEL's coverage bounds, in %",
        remark,
        percentages(table, theirs, 0.01),
        rows=("n", "rho", "k"),
        columns=("L",),
    )


def table2(settings: Settings) -> Part:
    cells = printed("table2", ["rho", "k"], "n").astype({"n": int})
    parts = []
    for (rho, k), group in cells.groupby(["rho", "k"], sort=False):
        run = settings.run(f"table2-{rho}-{k}", 5_000, 10_000)
        bounds = jaxel.bound_table(EBEL(), n=group.n, processes=AR(rho, k), **run)
        parts.append(_beside(group, _percent(bounds)))
    table = percentages(pd.concat(parts, ignore_index=True), 10_000, 0.01)
    return Part(
        "EBEL's coverage bounds, in %",
        "For rho = 0, ours are exact.",
        table,
        rows=("rho", "k"),
        columns=("n",),
    )


def table3(settings: Settings) -> Part:
    cells = printed("table3", ["k", "n", "b"], "rho").astype({"rho": float})
    parts = []
    for (k, n, b), group in cells.groupby(["k", "n", "b"], sort=False):
        processes = [AR(rho, k) for rho in group.rho]
        run = settings.run(f"table3-{k}-{n}-{b}", 2_000, 10_000)
        if k == 5:
            ours = _percent(jaxel.coverage(BEL(b=b), processes, n, **run), "coverage")
        else:
            method = BEL(block_size=round(n * b))
            ours = _percent(jaxel.bound_table(method, n=n - 1, processes=processes, **run))
        parts.append(_beside(group, ours))
    remark = (
        "The paper's replications are taken as 1,000, as in its figures. The bounds use n - m "
        "blocks, as in the first table."
    )
    table = percentages(pd.concat(parts, ignore_index=True), 1_000, 0.1)
    return Part(
        "BEL's coverage for k = 5, and its bound for k = 10, in %",
        remark,
        table,
        rows=("k", "n", "b"),
        columns=("rho",),
    )


def _quantiles(
    cells: pd.DataFrame, methods: Sequence[jaxel.Method], name: str, settings: Settings
) -> pd.DataFrame:
    parts = []
    for k, group in cells.assign(method=methods).groupby("k"):
        levels = [0.95 - _STEP, 0.95, 0.95 + _STEP]
        results = jaxel.critical_table(
            group.method, k, levels, **settings.run(f"{name}-{k}", 20_000, 100_000)
        )
        divisor = (1 - results.b).where(results.method == "BEL", 1).to_numpy()
        below, at, above = (results.value / divisor).to_numpy().reshape(-1, 3).T
        with np.errstate(invalid="ignore"):
            slope = np.where(np.isfinite(above), (above - below) / 2, at - below) / _STEP
        ours = results[["replications", "failures"]][1::3].assign(
            ours=at,
            stderr=(results["stderr"] / divisor).to_numpy()[1::3],
            paper_stderr=slope * np.sqrt(0.95 * 0.05 / _ASSUMED_REPLICATIONS),
        )
        parts.append(_beside(group.drop(columns="method"), ours.reset_index(drop=True)))
    return pd.concat(parts, ignore_index=True)


_QUANTILE_REMARK = (
    f"The paper states no error; it is taken as that of {_ASSUMED_REPLICATIONS:,} plain "
    "replications."
)


def table5(settings: Settings) -> Part:
    cells = printed("table5", ["b"], "column")
    cells[["c", "k"]] = cells.pop("column").str.split("/", expand=True).astype(float)
    cells = cells.astype({"k": int})
    methods = [
        BEL(b=b) if np.isinf(c) else PBEL(b=b, c=c) for b, c in zip(cells.b, cells.c, strict=True)
    ]
    table = quantiles(_quantiles(cells, methods, "table5", settings), 0.01)
    remark = f"c = inf is BEL, divided by 1 - b as the paper prints it. {_QUANTILE_REMARK}"
    return Part("95% quantiles of BEL and PBEL", remark, table, rows=("b",), columns=("c", "k"))


def table6(settings: Settings) -> Part:
    cells = printed("table6", ["c"], "k").astype({"k": int})
    table = _quantiles(cells, [PEBEL(c=c) for c in cells.c], "table6", settings)
    return Part(
        "95% quantiles of PEBEL",
        _QUANTILE_REMARK,
        quantiles(table, 0.001),
        rows=("c",),
        columns=("k",),
    )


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
    name: str,
    title: str,
    settings: Settings,
    *designs: _Design,
    sizes: tuple[int, ...] = (100, 400),
) -> Part:
    tables = []
    for rho in _RHOS:
        for i, design in enumerate(designs):
            run = settings.run(f"{name}-{rho}-{i}", 500, 1_000)
            run["calibration"] = design.calibration
            tables.append(jaxel.coverage(design.methods, design.process(rho), sizes, **run))
    table = pd.concat(tables, ignore_index=True)
    figures = {f"-n{n}": jaxel.plots.coverage(table[table.n == n]) for n in sizes}
    return Part(
        title, "The nominal level is 95%, and the bands are two standard errors.", table, figures
    )


def _mean(methods: Sequence[jaxel.Method], k: int, calibration: str = "fixed-b") -> _Design:
    return _Design(methods, lambda rho: AR(rho, k), calibration)


def _regression(methods: Sequence[jaxel.Method], regressors: int) -> _Design:
    return _Design(methods, lambda rho: Regression(rho, regressors))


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
    designs = _regression(_EXPANSIVE, 1), _regression(_EXPANSIVE, 4)
    return _coverage("figure8", "EBEL and PEBEL for regressions", settings, *designs)


def figure9(settings: Settings) -> Part:
    # χ² is no approximation to PBEL at a small c.
    large_c = [method for method in _BY_B if getattr(method, "c", 2) == 2]
    designs = []
    for k in (1, 2):
        designs += [_mean(_BY_B, k), _mean(large_c, k, "chi2")]
    part = _coverage("figure9", "Fixed-b against χ² calibration", settings, *designs, sizes=(100,))
    figure = jaxel.plots.coverage(part.table.assign(width=float("nan")))
    return Part(part.title, part.remark, part.table, {"": figure})


SIMULATIONS = {
    part.__name__: part
    for part in (
        *(table1, table2, table3, table5, table6),
        *(figure1, figure2, figure3, figure4, figure5, figure7, figure8, figure9),
    )
}
