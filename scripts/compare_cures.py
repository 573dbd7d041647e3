"""The cures for the hull, on the paper's hardest designs: a table of docs/which-method.md."""

import itertools
import warnings
from pathlib import Path

import pandas as pd

import jaxel
from jaxel import BEL, PBEL
from jaxel.processes import AR, Regression

SAMPLES, SEED, N = 2000, 2026, 100
DESIGNS = [AR(0.8, 2), AR(0.8, 5), Regression(0.8, 4)]
CURES = {
    "none": BEL(b=0.1),
    "penalty, c = 0.5": PBEL(b=0.1),
    "penalty, c = 0.01": PBEL(b=0.1, c=0.01),
    "adjustment": BEL(b=0.1, adjust=True),
    "Euclidean": BEL(b=0.1, divergence="euclidean"),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxel.JaxelWarning)
    rows = []
    for (name, method), process in itertools.product(CURES.items(), DESIGNS):
        table = jaxel.coverage(
            method,
            process,
            N,
            calibration=["fixed-b", "short-memory"],
            alternatives=[{0: 3.0}],  # about six standard errors of the first parameter
            draws=39,
            replications=SAMPLES,
            seed=SEED,
        )
        kept = ["calibration", "coverage", "stderr", "power", "power_stderr", "failures"]
        design = (
            "regression, k = 5" if isinstance(process, Regression) else f"mean, k = {process.k}"
        )
        rows.append(table[kept].assign(cure=name, design=design, n=N, samples=SAMPLES, seed=SEED))
    pd.concat(rows).round(4).to_csv(Path(__file__).parents[1] / "docs" / "cures.csv", index=False)
