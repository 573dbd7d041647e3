"""The size and power of the default and of the baselines: the evidence in docs/which-method.md.

python scripts/check_level.py [GROUP or DESIGN ...]

Rewrites those rows of docs/level.csv. Power is size-adjusted, against values 2.5 standard
deviations of the estimate below the truth and above it. Where outliers more than double that, as
with weak instruments, it is taken from the interquartile range.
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
    "models": designs.MODELS,
    "other models": designs.OTHER_MODELS,
    "slow": designs.SLOW,
}
SAMPLES, SEED = 2000, 2026


def share(name: str, events: np.ndarray) -> dict[str, float]:
    return {name: events.mean(), f"{name}_stderr": events.std() / len(events) ** 0.5}


def in_fits(design: designs.Design, count: int) -> dict[str, float]:
    """How often a fit and its test of the truth warn, and how often they reject without that."""
    process, n, model, truth, draws = design
    warned, rejected = np.zeros((2, count), bool)
    for seed in range(count):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = jaxel.fit(process.sample(n, seed), model, draws=draws, seed=seed)
            rejected[seed] = fit.test({len(truth) - 1: truth[-1]}).pvalue <= 0.05
        warned[seed] = bool(caught)
    return share("warned", warned) | share("silent", rejected & ~warned) | {"fits": count}


def spread_of(design: designs.Design) -> float:
    process, n, model, _, _ = design

    def estimate(key: jax.Array) -> jax.Array:
        return model.estimate(process.sample(n, key), np.full(n, 1 / n)).theta[-1]

    with jax.enable_x64(True):
        estimates = np.asarray(jax.lax.map(estimate, jax.random.split(jax.random.key(SEED), 4000)))
    robust = np.ptp(np.nanquantile(estimates, [0.25, 0.75])) / 1.349
    return estimates.std() if estimates.std() < 2 * robust else robust


def study(design: designs.Design, group: str) -> list[dict]:
    process, n, model, truth, draws = design
    model = model or process.default_model()
    last = model.shape(process.k)[1] - 1
    truth = np.zeros(last + 1) + (process.truth(model, n) if truth is None else truth)
    design = design._replace(model=model, truth=truth)

    def default(calibration: str) -> tuple[jaxel.Method, str]:
        with warnings.catch_warnings(action="ignore"):
            return jaxel.fit(process.sample(n), model, calibration=calibration).method, calibration

    tests = {
        "default": default("auto"),
        "EWC": (jaxel.EWC(), "fixed-b"),
        "Newey-West, normal": (jaxel.NeweyWest(), "chi2"),
    }
    if group in ("slow", "hostile"):
        tests["conservative"] = default("conservative")
    alternatives = truth[last] + np.array([-2.5, 2.5]) * spread_of(design)
    rows = []
    for label, (method, calibration) in tests.items():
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
    rows[0] |= in_fits(design, 1000 if group == "slow" else 200)
    return rows


if __name__ == "__main__":
    wanted = set(sys.argv[1:] or GROUPS)
    names = [name for group in GROUPS.values() for name in group]
    for group, members in GROUPS.items():
        for name in (name for name in members if {group, name} & wanted):
            results = study(members[name], group)
            print(name, *(f"{row['test']}: {row['size']:.1%}" for row in results), flush=True)
            rows = pd.DataFrame([{"group": group, "design": name} | row for row in results])
            others = [pd.read_csv(TABLE).query("design != @name")] if TABLE.exists() else []
            table = pd.concat([*others, rows])
            table = table.sort_values("design", key=lambda x: x.map(names.index), kind="stable")
            table.round(4).to_csv(TABLE, index=False)
