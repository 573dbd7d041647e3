"""The cures for the hull, on the paper's hardest designs: a table of docs/which-method.md."""

import warnings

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
    print("coverage under fixed-b; under auto; power of auto (largest standard error, failures)")
    for name, method in CURES.items():
        cells = []
        for process in DESIGNS:
            table = jaxel.coverage(
                method,
                process,
                N,
                calibration=["fixed-b", "auto"],
                alternatives=[{0: 3.0}],  # about six standard errors of the first parameter
                draws=39,
                replications=SAMPLES,
                seed=SEED,
                progress=False,
            )
            numbers = 100 * table.coverage[0], 100 * table.coverage[1], 100 * table.power[1]
            error = 100 * table[["stderr", "power_stderr"]].max(axis=None)
            cells.append(
                "{:.0f}, {:.0f}, {:.0f} ({:.1f}, {})".format(*numbers, error, table.failures.sum())
            )
        print("", name, *cells, "", sep=" | ", flush=True)
