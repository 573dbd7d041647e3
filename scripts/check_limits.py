"""Compare the reported grid error with the change from grids 16 times finer, on shared paths."""

import numpy as np

import jaxel
from jaxel._engine import CellSummary, Schedule, run_study
from jaxel._methods import Definition
from jaxel._tables.extrapolation import extrapolated, rankings_of
from jaxel._tables.plain import LawCase, NullSimulator, draw_cell
from jaxel.processes._brownian import TimeGrid

METHODS = [jaxel.BEL(b=b) for b in (0.06, 0.1, 0.14)]
BAND = np.linspace(0.06, 0.04, 21)  # averaging nearby quantiles quiets the comparison
REPLICATIONS, PARTS = 32_768, 8


class Comparison(CellSummary):
    def _law(self, rows: np.ndarray, grids: slice):
        draws = {"statistic": self.outputs["statistic"][rows, grids]}
        return extrapolated(rankings_of(draws | {"weight": self.outputs["weight"][rows]})[0], ())

    def result(self, run) -> str:
        gaps = []
        for rows in np.split(np.arange(REPLICATIONS), PARTS):
            usual, fine = (self._law(rows, grids).inverse(BAND) for grids in (np.s_[2:], np.s_[:3]))
            gaps.append(np.mean(usual / fine - 1))
        law = self._law(np.arange(REPLICATIONS), np.s_[2:])
        values = law.inverse(BAND)
        reported = np.mean(
            [law.slope(tail, 0) for tail in BAND] * law.errors_at(values)[1] / values
        )
        error = np.std(gaps, ddof=1) / PARTS**0.5
        return f"{np.mean(gaps):+.2%} ± {error:.2%} from the finer grids; reported {reported:.2%}"


if __name__ == "__main__":
    for k in (1, 2, 4):
        strides = 1, 4, 16, 64, 256
        simulator = NullSimulator(
            Definition.of(METHODS[0]), k, TimeGrid(12_800), strides, rough=True
        )
        cases = [LawCase(method, method, simulator, None, ()) for method in METHODS]
        cells = [draw_cell(case, simulator.grid, finer=False) for case in cases]
        for cell in cells:
            cell.summary = Comparison()
        lines = run_study({"study": f"k = {k}"}, cells, Schedule(REPLICATIONS, 0), {})
        for method, line in zip(METHODS, lines, strict=True):
            print(f"{method}, k = {k}: {line}", flush=True)
