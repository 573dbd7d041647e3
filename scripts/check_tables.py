"""Check 100 shipped critical values by how often they reject, in a plain simulation.

python scripts/check_tables.py [NUMBERS_FOR_EACH_CELL]

The check uses NumPy's normals and `jaxel.statistic`, and nothing of the table's estimator. Its grid
is finer than the table's, and its rate is extrapolated in 1/√n and 1/n from three nested grids.
A third of the cells have a P(inf) of over half their tail. EBEL is left out, as an even grid does
not reach its limit. The rows go to docs/table-check.csv.
"""

import itertools
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxel
from jaxel._tables import shipped

LEVELS = (0.8, 0.9, 0.95, 0.975, 0.99)
WEIGHTS = {1: 8 / 3, 4: -2, 16: 1 / 3}  # of each grid, by how many times coarser it is
AT_ONCE = 250_000  # numbers; up to this, all block sizes share their code


def drawn_cells(rng: np.random.Generator) -> list[tuple]:
    near, others = [], []
    for table in (table for table in shipped.TABLES if not table.name.startswith("ebel")):
        for b, c in itertools.product(table.fractions, table.penalties):
            if (method := table.method(b, c)) is None or b < 0.02:
                continue
            for k, level in itertools.product(range(1, table.max_k + 1), LEVELS):
                share = shipped.shipped_law(method, k).p_infinite / (1 - level)
                if share < 1:
                    (near if share > 0.5 else others).append((method, k, level))
    counts = (near, 33), (others, 67)
    return [
        cells[i] for cells, count in counts for i in rng.choice(len(cells), count, replace=False)
    ]


def checked(method: jaxel.Method, k: int, level: float, numbers: int, seed: int) -> dict:
    critical = jaxel.critical_value(method, k, level)
    n = max(3200, 2 * critical.grid)  # every b of the table gives whole blocks on n/16 points
    rng = np.random.default_rng(seed)
    batch = 1 << max(AT_ONCE // (n * k), 1).bit_length() - 1
    rejections = []
    for _ in range(numbers // (n * k * batch)):
        samples = rng.standard_normal((batch, n, k), np.float32).astype(float)
        parts = []
        for weight in WEIGHTS.values():
            values = jaxel.statistic(method, samples).value
            assert not np.isnan(values).any()
            parts.append(weight * (values > critical.value))
            samples = sum(samples[:, i::4] for i in range(4))
        rejections.extend(sum(parts))
    rate = np.mean(rejections)
    stderr = np.std(rejections) / len(rejections) ** 0.5
    return {
        "method": repr(method),
        "k": k,
        "level": level,
        "value": critical.value,
        "p_infinite": critical.p_infinite,
        "level_error": critical.level_error,
        "n": n,
        "replications": len(rejections),
        "rate": rate,
        "rate_stderr": stderr,
        "z": (rate - (1 - level)) / np.hypot(stderr, critical.level_error),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxel.JaxelWarning)  # of values with a large error
    numbers = int(float(sys.argv[1])) if sys.argv[1:] else 100_000_000
    rows = []
    for seed, cell in enumerate(drawn_cells(np.random.default_rng(0))):
        rows.append(checked(*cell, numbers, seed))
        print(*(f"{x:.4g}" if isinstance(x, float) else x for x in rows[-1].values()), flush=True)
    table = pd.DataFrame(rows)
    path = Path(__file__).resolve().parents[1] / "docs" / "table-check.csv"
    table.to_csv(path, index=False, float_format="%.5g", lineterminator="\n")
    sizes = table.z.abs()
    print(f"{(sizes < 2).sum()} of {len(table)} are within two errors; at most {sizes.max():.1f}")
