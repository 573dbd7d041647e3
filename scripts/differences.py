"""The evidence behind docs/differences.md: it prints the figures, and writes the tables as CSV.

python scripts/differences.py FOLDER HadCRUT3v-nh.dat HadCRUT3v-sh.dat

The full reproduction goes into the folder, where it can be resumed.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import jaxel
from jaxel import BEL, PBEL, PEBEL, SelfNormalized
from jaxel.reproduce import reproduce

DOCS = Path(__file__).resolve().parents[1] / "docs"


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


def chosen_penalty(count: int = 1000) -> Iterator[dict]:
    """The paper's rule for c, written out, under the limit law and under a 100-point grid."""
    penalties = (0.001, 0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1, 2)
    methods, rng = [PEBEL(c=c) for c in penalties], np.random.default_rng(0)

    def statistics(samples: np.ndarray) -> np.ndarray:
        return np.stack([jaxel.statistic(method, samples).value for method in methods], axis=-1)

    def resampled(sample: np.ndarray) -> np.ndarray:
        blocks = (sample - sample.mean(axis=0)).reshape(20, 5, 5)
        return statistics(blocks[rng.integers(20, size=(100, 20))].reshape(100, 100, 5))

    def share(name: str, events: np.ndarray) -> dict[str, float]:
        return {name: events.mean(), f"{name}_stderr": events.std() / count**0.5}

    for rho in (0.5, 0.8):
        samples = np.array([jaxel.processes.AR(rho, 5).sample(100, seed) for seed in range(count)])
        values, bootstrap = statistics(samples), np.array([resampled(x) for x in samples])
        for label, grid in (("the limit", None), ("100 points", 100)):
            criticals = [jaxel.critical_value(method, 5, grid=grid).value for method in methods]
            covers = values <= criticals
            chosen = np.abs(np.sum(bootstrap <= criticals, axis=1) - 95).argmin(axis=1)
            usual = np.bincount(chosen).argmax()
            yield {
                "critical_values": label,
                "rho": rho,
                **share("rule", covers[np.arange(count), chosen]),
                **share("some", covers.any(axis=1)),
                "usual_c": penalties[usual],
            }


def agreement(folder: Path, north: Path, south: Path) -> None:
    summary = reproduce("tables", folder, full=True, north=north, south=south, log=print)
    summary.to_csv(DOCS / "agreement.csv", index=False)

    method = ["method", "block_size", "c"]
    cells = pd.read_csv(folder / "table4-cells.csv").groupby(method, dropna=False)
    differing = (cells.size() - cells.agrees.sum()).rename("differing").reset_index()
    table = pd.read_csv(folder / "table4.csv").query("hemisphere == 'north'")
    table = table[[*method, "paper_critical_value", "critical_value", "critical_stderr"]]
    table.merge(differing).round(4).to_csv(DOCS / "temperature.csv", index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("folder", "north", "south"):
        parser.add_argument(name, type=Path)
    arguments = parser.parse_args()
    scales()
    ceiling()
    blocks()
    pd.DataFrame(chosen_penalty()).round(4).to_csv(DOCS / "chosen-penalty.csv", index=False)
    agreement(**vars(arguments))
