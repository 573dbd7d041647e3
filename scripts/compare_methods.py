"""Coverage and width on the paper's designs, for "short-memory" and for other methods.

Writes docs/which-method.csv and docs/which-method.png, and prints the figures that
docs/which-method.md gives. Every sample gets a full bootstrap of its own.
"""

import multiprocessing
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import jaxel
from jaxel import BEL, EBEL, EWC, PBEL, PEBEL, NeweyWest
from jaxel.processes import AR, ARMA, GARCH, MA, VAR, Process, Regression

DOCS = Path(__file__).parents[1] / "docs"
SEED = 2026
SAMPLES = {100: 4000, 400: 2000}
RHOS, THETAS = (-0.5, 0.2, 0.5, 0.8), (-0.5, 0.2, 0.5, 0.95)


class Design(NamedTuple):
    group: str
    process: Process
    long_run_sd: float = np.nan


def designs() -> Iterator[Design]:
    for k in (1, 2, 5):
        yield from (Design("paper: mean", AR(rho, k), 1 / (1 - rho)) for rho in RHOS)
        yield from (Design("paper: mean", MA(theta, k), 1 + theta) for theta in THETAS)
    yield from (Design("paper: regression", Regression(rho, m)) for m in (1, 4) for rho in RHOS)
    yield Design("other", ARMA(0.7, 0.5), 5)
    yield Design("other", ARMA(0.9, -0.6), 4)
    yield Design("other", GARCH(0.15, 0.8), 1)
    yield Design("other", AR(0.5, innovations="t", df=3), 2)
    yield Design("other", AR(0.5, innovations="skewed"), 2)
    yield Design("other", AR(0.5, 5, innovations="skewed"))
    yield Design("other", VAR([[0.5, 0.4], [0.1, 0.6]], [[1, 0.6], [0.6, 1]]))
    yield Design("other", VAR(np.diag([0.85, 0.5, 0.2, 0, -0.5])))
    yield Design("other", AR(0.95), 20)
    yield Design("other", AR(0.95, 2))


def tests(process: Process, n: int) -> dict[str, tuple[jaxel.Method, str]]:
    default = jaxel.fit(AR(0.0, process.k).sample(n), process.default_model()).method
    return {
        "short-memory": (default, "short-memory"),
        "BEL(0.1)": (BEL(b=0.1), "fixed-b"),
        "BEL(0.1) chi2": (BEL(b=0.1), "chi2"),
        "PBEL(0.1, 0.01)": (PBEL(b=0.1, c=0.01), "fixed-b"),
        "EBEL": (EBEL(), "fixed-b"),
        "PEBEL(0.1)": (PEBEL(c=0.1), "fixed-b"),
        "EWC": (EWC(), "fixed-b"),
        "Newey-West chi2": (NeweyWest(), "chi2"),
    }


def study(design: Design, n: int) -> pd.DataFrame:
    process, oracle = design.process, 2 * stats.norm.ppf(0.975) * design.long_run_sd / np.sqrt(n)
    # Both numbers give a test of exactly 5%. Fewer draws only add noise to the critical value.
    settings = {"replications": SAMPLES[n], "draws": 199 if process.k == 1 else 39, "seed": SEED}
    rows = []
    for label, (method, calibration) in tests(process, n).items():
        found = jaxel.coverage(method, process, n, 0.95, calibration, progress=False, **settings)
        row = {"group": design.group, "process": repr(process), "k": process.k, "n": n}
        row |= {"label": label, **found.iloc[0][["coverage", "stderr", "failures"]]}
        row["width_ratio"] = found.width_median[0] / oracle
        rows.append(row | {"width_ratio_stderr": found.width_median_stderr[0] / oracle} | settings)
    return pd.DataFrame(rows)


def studies(n: int) -> pd.DataFrame:
    parts = []
    for design in designs():
        parts.append(study(design, n))
        print(n, design.process.k, design.process, parts[-1].coverage[0], file=sys.stderr)
    return pd.concat(parts)


def picture(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    order = table.groupby("label").coverage.mean().sort_values().index
    axes = figure.subplots(1, 3, sharey=True)
    for ax, (group, part) in zip(axes, table.groupby("group", sort=False), strict=True):
        for offset, (n, cells) in zip((0.15, -0.15), part.groupby("n"), strict=True):
            rows = order.get_indexer(cells.label) + offset
            ax.errorbar(
                cells.coverage, rows, xerr=2 * cells.stderr, fmt=".", alpha=0.6, label=f"n = {n}"
            )
        ax.axvline(0.95, color="black", linestyle=":", linewidth=1)
        ax.set(
            title=group,
            xlabel="coverage of a nominal 95%",
            yticks=range(len(order)),
            yticklabels=order,
        )
    axes[0].legend(loc="upper left", fontsize="small")
    return figure


def main() -> None:
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        table = pd.concat(pool.map(studies, SAMPLES), ignore_index=True)
    table.round(4).to_csv(DOCS / "which-method.csv", index=False)
    picture(table).savefig(DOCS / "which-method.png", dpi=90)
    print(table.pivot_table("coverage", "label", "group", ["min", "max"]).round(3))
    mild = table[(table.n == 400) & table.process.str.fullmatch(r"AR\((-?0.5|0.2)\)")]
    print(mild.pivot_table("width_ratio", "label", "process").round(3))
    print(table[table.label == "short-memory"].nsmallest(8, "coverage").to_string())


if __name__ == "__main__":
    main()
