"""Print the figures and the tables of docs/differences.md.

python scripts/differences.py FOLDER HadCRUT3v-nh.dat HadCRUT3v-sh.dat

The full reproduction goes into the folder, where it can be resumed.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from benchmark import Row, print_table

import jaxel
from jaxel import BEL, PBEL, PEBEL, SelfNormalized
from jaxel.reproduce import reproduce


def show(label: str, result: jaxel.Bound | jaxel.CriticalValue, factor: float = 1) -> None:
    print(f"{label}: {factor * result.value:.4f} ± {factor * result.stderr:.4f}")


def scales() -> None:
    bel = jaxel.critical_value(BEL(b=0.2))
    show("BEL, b = 0.2, k = 1 (printed 6.72)", bel)
    show("  divided by 1 - b", bel, 1 / 0.8)
    show("PBEL, b = 0.2, c = 2, k = 1 (printed 5.09)", jaxel.critical_value(PBEL(b=0.2, c=2)))


def ceiling() -> None:
    show(
        "PBEL, b = 0.34, c = 0.01, k = 2 (printed 2.81)",
        jaxel.critical_value(PBEL(b=0.34, c=0.01), 2),
    )
    score = jaxel.critical_value(SelfNormalized(b=0.34), 2, replications=100_000)
    show("  its ceiling, c/b times the self-normalised quantile", score, 0.01 / 0.34)
    show("PEBEL, c = 2, k = 2 (printed 2.413)", jaxel.critical_value(PEBEL(c=2), 2))
    show(
        "  for 100 observations",
        jaxel.critical_value(PEBEL(c=2), 2, grid=100, replications=100_000),
    )


def blocks() -> None:
    for n in (50, 49):
        bound = jaxel.coverage_bound(BEL(block_size=25), n=n, replications=400_000)
        show(f"BEL's bound with {n - 24} blocks of 25 (printed 73.61)", bound, 100)
        bound = jaxel.coverage_bound(BEL(block_size=25), 2, n, replications=400_000)
        show("  for k = 2 (printed 37.22)", bound, 100)
    show("BEL's limiting bound at b = 1/2 (printed 81.70)", jaxel.coverage_bound(BEL(b=0.5)), 100)


def chosen_penalty(count: int = 1000) -> Iterator[Row]:
    """The paper's rule for c, written out, under the limit law and under a 100-point grid."""
    penalties = (0.001, 0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1, 2)
    methods, rng = [PEBEL(c=c) for c in penalties], np.random.default_rng(0)

    def statistics(samples: np.ndarray) -> np.ndarray:
        return np.stack([jaxel.statistic(method, samples).value for method in methods], axis=-1)

    def resampled(sample: np.ndarray) -> np.ndarray:
        blocks = (sample - sample.mean(axis=0)).reshape(20, 5, 5)
        return statistics(blocks[rng.integers(20, size=(100, 20))].reshape(100, 100, 5))

    def share(events: np.ndarray) -> str:
        return f"{100 * events.mean():.1f} ± {events.std() / count**0.5:.1%}"

    for rho in (0.5, 0.8):
        samples = np.array([jaxel.processes.AR(rho, 5).sample(100, seed) for seed in range(count)])
        values, bootstrap = statistics(samples), np.array([resampled(x) for x in samples])
        for label, grid in (("the limit", None), ("100 points", 100)):
            criticals = [jaxel.critical_value(method, 5, grid=grid).value for method in methods]
            covers = values <= criticals
            chosen = np.abs(np.sum(bootstrap <= criticals, axis=1) - 95).argmin(axis=1)
            usual = np.bincount(chosen).argmax()
            yield {
                "critical values": label,
                "ρ": str(rho),
                "the rule covers": share(covers[np.arange(count), chosen]),
                "some candidate c covers": share(covers.any(axis=1)),
                "c chosen most often": f"{penalties[usual]:g}",
            }


def agreement(folder: Path, north: Path, south: Path) -> Iterator[Row]:
    summary = reproduce("tables", folder, full=True, north=north, south=south)
    for part in summary.itertuples():
        yield {
            "table": f"{part.part.removeprefix('table')}. {part.title}",
            "cells that agree": f"{part.agree:.0f} of {part.cells:.0f}",
            "failed replications": f"{part.failures:.0f}",
        }


def temperature(folder: Path) -> Iterator[Row]:
    """The methods of table 4 that have a cell that differs."""
    cells = pd.read_csv(folder / "table4-cells.csv")
    methods = cells.groupby(["method", "block_size", "c"], dropna=False)
    differing = (methods.size() - methods.agrees.sum()).rename("differing").reset_index()
    table = pd.read_csv(folder / "table4.csv").query("hemisphere == 'north'")
    for row in table.merge(differing).query("differing > 0").itertuples():
        yield {
            "method": row.method,
            "m": "" if np.isnan(row.block_size) else f"{row.block_size:g}",
            "c": "" if np.isnan(row.c) else f"{row.c:g}",
            "critical value: the paper's": f"{row.paper_critical_value:.2f}",
            "jaxel's": f"{row.critical_value:.3f} ± {row.critical_stderr:.3f}",
            "cells that differ, of 8": str(row.differing),
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("folder", "north", "south"):
        parser.add_argument(name, type=Path)
    arguments = parser.parse_args()
    scales()
    ceiling()
    blocks()
    print_table("the choice of c", chosen_penalty())
    print_table("agreement", agreement(arguments.folder, arguments.north, arguments.south))
    print_table("the temperature table", temperature(arguments.folder))
