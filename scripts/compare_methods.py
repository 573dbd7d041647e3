"""Compare coverage, width and power across methods: the evidence for the default of ``fit``.

python scripts/compare_methods.py CHECKPOINT_DIR

Needs statsmodels. Writes docs/which-method.csv and docs/which-method.png, and prints the tables of
docs/which-method.md. Every sample gets a full bootstrap of its own.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats
from statsmodels.stats.sandwich_covariance import S_hac_simple

import jaxel
from jaxel import BEL, EBEL, EWC, PBEL, PEBEL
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


def methods(process: Process, n: int) -> dict[str, dict[str, jaxel.Method]]:
    model = jaxel.models.Regression() if isinstance(process, Regression) else None
    default = jaxel.fit(AR(0.0, process.k).sample(n), model).method
    return {
        "auto": {"default": default},
        "fixed-b": {
            "BEL(0.1)": BEL(b=0.1),
            "PBEL(0.1, 0.01)": PBEL(b=0.1, c=0.01),
            "PBEL(0.1, 2)": PBEL(b=0.1, c=2),
            "EWC": EWC(),
            "EBEL": EBEL(),
            "PEBEL(0.1)": PEBEL(c=0.1),
        },
        "chi2": {"BEL(0.1) chi2": BEL(b=0.1)},
    }


def newey_west(process: Process, n: int) -> tuple[dict[str, float], np.ndarray]:
    """Wald tests with the customary lags. Also returns an alternative three standard errors off."""
    keys = jax.random.split(jax.random.key(SEED), SAMPLES[n])
    samples = np.asarray(jax.jit(jax.vmap(lambda key: process.sample(n, key)))(keys), float)
    estimates, covariances = [], []
    for sample in samples:
        if isinstance(process, Regression):
            x = np.column_stack([np.ones(n), sample[:, 1:]])
            bread = np.linalg.inv(x.T @ x)
            estimate = bread @ x.T @ sample[:, 0]
            moments = x * (sample[:, 0] - x @ estimate)[:, None]
        else:
            estimate, bread = sample.mean(0), np.eye(process.k) / n
            moments = sample - estimate
        estimates.append(estimate)
        covariances.append(bread @ S_hac_simple(moments, int(4 * (n / 100) ** (2 / 9))) @ bread)
    alternative = np.round(3 * np.std(estimates, axis=0) / np.sqrt(process.k), 3)

    def accepted(theta: np.ndarray) -> tuple[float, float]:
        errors = np.array(estimates) - theta
        wald = np.einsum("si,sij,sj->s", errors, np.linalg.inv(covariances), errors)
        share = np.mean(wald <= stats.chi2.ppf(0.95, process.k))
        return share, np.sqrt(share * (1 - share) / len(wald))

    (coverage, stderr), (missed, power_stderr) = accepted(0 * alternative), accepted(alternative)
    row = {
        "coverage": coverage,
        "stderr": stderr,
        "power": 1 - missed,
        "power_stderr": power_stderr,
    }
    if process.k == 1:
        widths = 2 * stats.norm.ppf(0.975) * np.sqrt(np.ravel(covariances))
        row["width_median"] = np.median(widths)
        row["width_median_stderr"] = stats.mstats.mjci(widths, [0.5])[0]
    return {**row, "failures": 0}, alternative


def study(design: Design, n: int, folder: Path) -> pd.DataFrame:
    peer, alternative = newey_west(design.process, n)
    # Both numbers give a test of exactly 5%. Fewer draws only add noise to the critical value.
    draws = 199 if n == 100 or design.process.k == 1 else 39
    parts = [pd.DataFrame([{"label": "Newey-West", **peer}])]
    for calibration, named in methods(design.process, n).items():
        found = jaxel.coverage(
            named.values(),
            design.process,
            n,
            calibration=calibration,
            alternatives=[alternative],
            draws=draws,
            replications=SAMPLES[n],
            seed=SEED,
            checkpoint=folder / calibration,
        )
        parts.append(found.assign(label=list(named))[parts[0].columns.union(["label"], sort=False)])
    table = pd.concat(parts, ignore_index=True)
    if design.process.k == 1:
        oracle = 2 * stats.norm.ppf(0.975) * design.long_run_sd / np.sqrt(n)
        table["width_ratio"] = table.pop("width_median") / oracle
        table["width_ratio_stderr"] = table.pop("width_median_stderr") / oracle
    key = {"group": design.group, "process": repr(design.process), "k": design.process.k, "n": n}
    settings = {"samples": SAMPLES[n], "draws": draws, "seed": SEED}
    return pd.concat([pd.DataFrame(key, table.index), table.assign(**settings)], axis=1)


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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    folder, parts = parser.parse_args().checkpoint, []
    for n in SAMPLES:
        for i, design in enumerate(designs()):
            parts.append(study(design, n, folder / f"{n}-{i}"))
            print(n, design.process.k, design.process, parts[-1].coverage[1], file=sys.stderr)
    table = pd.concat(parts, ignore_index=True)
    table.round(4).to_csv(DOCS / "which-method.csv", index=False)
    picture(table).savefig(DOCS / "which-method.png", dpi=90)
    print(table.pivot_table("coverage", "label", "group", ["min", "max"]).round(3))
    mild = table[
        (table.n == 400) & table.process.str.fullmatch(r"AR\((-?0.5|0.2)\)") & (table.k == 1)
    ]
    print(mild.pivot_table(["width_ratio", "power"], "label", "process").round(3))
    print(table[(table.label == "default") & (table.group == "other")].to_string())


if __name__ == "__main__":
    main()
