"""The size and power of the default and of the baselines: the evidence in docs/which-method.md.

python scripts/check_level.py [GROUP or DESIGN ...] [--tests auto EWC ...]

Rewrites those rows of docs/level.csv. Power is size-adjusted, against values 2.5 standard
deviations of the estimate below the truth and above it. Where outliers more than double that, as
with weak instruments, it is taken from the interquartile range.
"""

import argparse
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
    "models": designs.MODELS,
    "other models": designs.OTHER_MODELS,
    "slow": designs.SLOW,
}
SAMPLES, SEED = 2000, 2026
TESTS = ["auto", "short-memory", "conservative", "EWC", "Newey-West"]


def spread_of(design: designs.Design) -> float:
    process, n, model, _, _ = design

    def estimate(key: jax.Array) -> jax.Array:
        return model.estimate(process.sample(n, key), np.full(n, 1 / n)).theta[-1]

    with jax.enable_x64(True):
        estimates = np.asarray(jax.lax.map(estimate, jax.random.split(jax.random.key(SEED), 4000)))
    robust = np.ptp(np.nanquantile(estimates, [0.25, 0.75])) / 1.349
    return estimates.std() if estimates.std() < 2 * robust else robust


def study(design: designs.Design, group: str, wanted: list[str]) -> list[dict]:
    process, n, model, truth, _ = design
    model = model or process.default_model()
    last = model.shape(process.k)[1] - 1
    truth = np.zeros(last + 1) + (process.truth(model, n) if truth is None else truth)
    design = design._replace(model=model, truth=truth)

    def default(calibration: str) -> tuple[jaxel.Method, str]:
        with warnings.catch_warnings(action="ignore"):
            return jaxel.fit(process.sample(n), model, calibration=calibration).method, calibration

    tests = {
        "short-memory": default("short-memory"),
        "EWC": (jaxel.EWC(), "fixed-b"),
        "Newey-West": (jaxel.NeweyWest(), "chi2"),
    }
    if group in ("slow", "hostile"):
        tests["auto"] = default("auto")  # elsewhere it is enough that "short-memory" holds
        tests["conservative"] = default("conservative")
    alternatives = truth[last] + np.array([-2.5, 2.5]) * spread_of(design)
    rows = []
    for label in (label for label in wanted if label in tests):
        method, calibration = tests[label]
        # Fewer draws keep the size, and cost a little power.
        draws = 39 if label == "auto" and group != "slow" else design.draws
        table = jaxel.coverage(
            method,
            process,
            n,
            calibration=calibration,
            model=model,
            truth=truth,
            parameters=last,
            alternatives=alternatives,
            width=group == "slow",
            draws=draws,
            replications=SAMPLES,
            seed=SEED,
            progress=False,
        )
        row = {"test": label, "size": 1 - table.coverage[0], "size_stderr": table.stderr[0]}
        for i, side in enumerate(["below", "above"]):
            row[f"power_{side}"] = table.size_adjusted_power[i]
            row[f"power_{side}_stderr"] = table.size_adjusted_power_stderr[i]
        row |= dict(table.filter(["width_median", "width_median_stderr", "failures"]).iloc[0])
        rows.append(row | {"n": n, "samples": SAMPLES, "draws": draws, "seed": SEED})
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*")
    parser.add_argument("--tests", nargs="+", choices=TESTS, default=TESTS)
    arguments = parser.parse_args()
    wanted = set(arguments.designs or GROUPS)
    names = [name for group in GROUPS.values() for name in group]
    for group, members in GROUPS.items():
        for name in (name for name in members if {group, name} & wanted):
            results = study(members[name], group, arguments.tests)
            print(name, *(f"{row['test']}: {row['size']:.1%}" for row in results), flush=True)
            rows = pd.DataFrame([{"group": group, "design": name} | row for row in results])
            table = pd.concat([pd.read_csv(TABLE), rows])
            table = table.drop_duplicates(["design", "test"], keep="last")
            table = table.sort_values("design", key=lambda x: x.map(names.index), kind="stable")
            table.round(4).to_csv(TABLE, index=False)
