"""Compare the reported grid error with the change from grids 16 times finer, on shared paths."""

import numpy as np

import jaxel
from jaxel._engine.runs import Cells, Run, Shelf, Task
from jaxel._statistics.laws.brownian import steps_of
from jaxel._statistics.laws.grids import Grid
from jaxel._statistics.laws.nulls import NullSimulator
from jaxel._statistics.laws.quantiles import quantiles
from jaxel._statistics.laws.rankings import Kept
from jaxel._statistics.methods import Definition

METHODS = [jaxel.BEL(b=b) for b in (0.06, 0.1, 0.14)]
BAND = np.linspace(0.06, 0.04, 21)  # averaging nearby quantiles quiets the comparison
REPLICATIONS, PARTS = 32_768, 8

if __name__ == "__main__":
    for k in (1, 2, 4):
        kernel = NullSimulator(
            Definition.of(METHODS[0]), k, Grid(12_800), (1, 4, 16, 64, 256), rough=True
        )
        with Run({"study": f"k = {k}"}, {}) as run:
            run.expect(REPLICATIONS)
            found = run.replicate(
                Task(
                    kernel,
                    (
                        steps_of(kernel.grid, None, kernel.cosines),
                        Cells.of([kernel.cell(method) for method in METHODS]),
                    ),
                    0,
                    [Shelf(None)],
                    1e5,
                ),
                REPLICATIONS,
            )
        for column, method in enumerate(METHODS):
            draws, weights = found["statistic"][:, column], found["weight"]
            gaps = []
            for part, mass in zip(np.split(draws, PARTS), np.split(weights, PARTS), strict=True):
                usual, fine = (
                    quantiles(Kept(grids, mass), BAND).value for grids in (part[:, 2:], part[:, :3])
                )
                gaps.append(np.mean(usual / fine - 1))
            law = quantiles(Kept(draws[:, 2:], weights), BAND)
            print(
                f"{method}, k = {k}: {np.mean(gaps):+.2%} ± "
                f"{np.std(gaps, ddof=1) / PARTS**0.5:.2%} from "
                f"the finer grids; reported {np.mean(law.grid_error / law.value):.2%}"
            )
