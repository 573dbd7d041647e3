"""The size and power of the default and of the baselines: the evidence in docs/which-method.md.

python scripts/check_level.py [field] [held-out] [further] [hostile]

Rewrites those groups of docs/level.csv. Power is size-adjusted, against values 2.5 standard
deviations of the estimate below the truth and above it.
"""

import sys
import warnings
from pathlib import Path

import designs
import jax
import numpy as np
import pandas as pd

import jaxel

TABLE = Path(__file__).parents[1] / "docs" / "level.csv"
GROUPS = {
    "field": designs.FIELD,
    "held-out": designs.HELD_OUT,
    "further": designs.FURTHER,
    "hostile": designs.HOSTILE,
}
SAMPLES, SEED, FITS = 2000, 2026, 200


def study(design: designs.Design) -> list[dict]:
    process, n, model, truth, draws = design
    model = model or process.default_model()
    last = model.shape(process.k)[1] - 1
    truth = np.zeros(last + 1) + (process.truth(model, n) if truth is None else truth)
    warned = 0
    for seed in range(FITS):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            default = jaxel.fit(process.sample(n, seed), model).method
        warned += bool(caught)

    def estimate(key: jax.Array) -> jax.Array:
        return model.estimate(process.sample(n, key), np.full(n, 1 / n)).theta[last]

    with jax.enable_x64(True):
        spread = float(jax.lax.map(estimate, jax.random.split(jax.random.key(SEED), 4000)).std())
    tests = {
        "default": (default, "auto"),
        "EWC": (jaxel.EWC(), "fixed-b"),
        "Newey-West, normal": (jaxel.NeweyWest(), "chi2"),
    }
    rows = []
    for label, (method, calibration) in tests.items():
        found = jaxel.coverage(
            method,
            process,
            n,
            calibration=calibration,
            model=model,
            truth=truth,
            parameters=last,
            alternatives=truth[last] + np.array([-2.5, 2.5]) * spread,
            width=False,
            draws=draws,
            replications=SAMPLES,
            seed=SEED,
            progress=False,
        )
        row = {"test": label, "size": 1 - found.coverage[0], "size_stderr": found.stderr[0]}
        for i, side in enumerate(["below", "above"]):
            row[f"power_{side}"] = found.size_adjusted_power[i]
            row[f"power_{side}_stderr"] = found.size_adjusted_power_stderr[i]
        row["failures"] = found.failures[0]
        share = warned / FITS
        warning = {"warned": share, "warned_stderr": (share * (1 - share) / FITS) ** 0.5}
        rows.append(row | warning | {"n": n, "samples": SAMPLES, "draws": draws, "seed": SEED})
    return rows


if __name__ == "__main__":
    for group in sys.argv[1:] or GROUPS:
        rows = []
        for name, design in GROUPS[group].items():
            found = study(design)
            numbers = 100 * pd.DataFrame(found)[["size", "power_below", "power_above", "warned"]]
            cells = ["{:.1f} | {:.0f}, {:.0f}".format(*row) for row in numbers.to_numpy()]
            print("", name, *cells, f"{numbers.warned[0]:.0f}", "", sep=" | ", flush=True)
            rows += [{"group": group, "design": name} | row for row in found]
        others = [pd.read_csv(TABLE).query("group != @group")] if TABLE.exists() else []
        pd.concat([*others, pd.DataFrame(rows)]).round(4).to_csv(TABLE, index=False)
