"""The paper's simulated tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import jaxel
from jaxel.processes import AR

from . import _compare
from ._parts import Part, Settings, printed

_ASSUMED_REPLICATIONS = 10_000  # the paper states none for its quantiles
_STEP = 0.005


def _percent(results: pd.DataFrame, name: str = "value") -> pd.DataFrame:
    kept = results[["replications", "failures"]]
    return kept.assign(ours=100 * results[name], stderr=100 * results["stderr"]).reset_index(
        drop=True
    )


def _beside(cells: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([cells.reset_index(drop=True), results], axis=1)


def table1(settings: Settings) -> Part:
    cells = printed("table1", ["n", "rho", "k"], "L").astype({"L": int})
    parts = []
    for (n, rho, k), group in cells.groupby(["n", "rho", "k"], sort=False):
        if np.isinf(n):
            methods = [jaxel.BEL(b=1 / L) for L in group.L]
            run = settings.run(f"table1-limit-{k}", 10_000, 50_000)
        else:
            methods = [jaxel.BEL(block_size=int(n // L)) for L in group.L]
            run = settings.run(f"table1-{n:g}-{rho}-{k}", 10_000, 50_000 if k == 1 else 10_000)
        parts.append(
            _beside(
                group, _percent(jaxel.bound_table(methods, n=n - 1, processes=AR(rho, k), **run))
            )
        )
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
        _compare.percentages(table, theirs, 0.01),
        {},
        ("n", "rho", "k"),
        ("L",),
    )


def table2(settings: Settings) -> Part:
    cells = printed("table2", ["rho", "k"], "n").astype({"n": int})
    parts = []
    for (rho, k), group in cells.groupby(["rho", "k"], sort=False):
        run = settings.run(f"table2-{rho}-{k}", 5_000, 10_000)
        parts.append(
            _beside(
                group,
                _percent(jaxel.bound_table(jaxel.EBEL(), n=group.n, processes=AR(rho, k), **run)),
            )
        )
    table = _compare.percentages(pd.concat(parts, ignore_index=True), 10_000, 0.01)
    return Part(
        "EBEL's coverage bounds, in %",
        "For rho = 0, ours are exact.",
        table,
        {},
        ("rho", "k"),
        ("n",),
    )


def table3(settings: Settings) -> Part:
    cells = printed("table3", ["k", "n", "b"], "rho").astype({"rho": float})
    parts = []
    for (k, n, b), group in cells.groupby(["k", "n", "b"], sort=False):
        processes = [AR(rho, k) for rho in group.rho]
        run = settings.run(f"table3-{k}-{n}-{b}", 2_000, 10_000)
        if k == 5:
            percentages = _percent(jaxel.coverage(jaxel.BEL(b=b), processes, n, **run), "coverage")
        else:
            percentages = _percent(
                jaxel.bound_table(
                    jaxel.BEL(block_size=round(n * b)), n=n - 1, processes=processes, **run
                )
            )
        parts.append(_beside(group, percentages))
    remark = (
        "The paper's replications are taken as 1,000, as in its figures. The bounds use n - m "
        "blocks, as in the first table."
    )
    table = _compare.percentages(pd.concat(parts, ignore_index=True), 1_000, 0.1)
    return Part(
        "BEL's coverage for k = 5, and its bound for k = 10, in %",
        remark,
        table,
        {},
        ("k", "n", "b"),
        ("rho",),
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
        jaxel.BEL(b=b) if np.isinf(c) else jaxel.PBEL(b=b, c=c)
        for b, c in zip(cells.b, cells.c, strict=True)
    ]
    table = _compare.quantiles(_quantiles(cells, methods, "table5", settings), 0.01)
    remark = f"c = inf is BEL, divided by 1 - b as the paper prints it. {_QUANTILE_REMARK}"
    return Part("95% quantiles of BEL and PBEL", remark, table, {}, ("b",), ("c", "k"))


def table6(settings: Settings) -> Part:
    cells = printed("table6", ["c"], "k").astype({"k": int})
    table = _quantiles(cells, [jaxel.PEBEL(c=c) for c in cells.c], "table6", settings)
    return Part(
        "95% quantiles of PEBEL",
        _QUANTILE_REMARK,
        _compare.quantiles(table, 0.001),
        {},
        ("c",),
        ("k",),
    )
