"""Simulate the shipped table. An interrupted run resumes from its checkpoint folder.

python scripts/make_tables.py CHECKPOINT_DIR [--keep OLD_TABLE]

With --keep, the laws of an earlier table are copied, and only those at new knots are simulated.
"""

import argparse
import json
import sys
from pathlib import Path

import jax
import numpy as np
from scipy import stats

from jaxel._engine import Schedule
from jaxel._tables import Plan, plain, rays, shipped, simulate_laws
from jaxel._tables.tail_function import TailFunction, straightened
from jaxel.processes._brownian import ROUGHNESS

SEED = 20140101
TARGETS = (0.1, 0.05, 0.01)
KNOTS = 48  # of each stored tail function
FAR_PENALTY = 10  # the laws beyond this c are there to support interpolation
FIELDS = {
    "values": ((KNOTS,), np.float32),
    "tails": ((KNOTS,), np.float32),
    "errors": ((3, KNOTS), np.float16),
    "infinite": ((4,), np.float32),
    "counts": ((3,), np.int32),
}

Arrays = dict[str, np.ndarray]  # by table and field, such as "pbel/tails"


def plan_for(table: shipped.Table, method: object, k: int) -> Plan:
    """Moving blocks run until the 99% quantile is accurate; that at 95% is then more so."""
    if table.name == "self-normalized":
        return Plan(Schedule(131_072 if k <= 3 else 32_768, SEED), None, TARGETS, "conditional")
    if not table.fractions[1:] or method.b < 0.001:
        return Plan(Schedule(max(262_144 // 2 ** (k - 1), 65_536), SEED), None, TARGETS)
    rtol, cap = (0.002, 196_608) if k <= 2 else (0.0033, 131_072) if k <= 5 else (0.004, 65_536)
    cap = 32_768 if getattr(method, "c", 0) > FAR_PENALTY else cap
    fineness = 2.0 if k <= 5 else 1.0
    return Plan(Schedule(cap, SEED, rtol), None, TARGETS, "conditional", fineness, pilot=4096)


def chi_square(k: int) -> TailFunction:
    """BEL's law as b falls to 0."""
    tails = 1 / (1 + np.exp(np.linspace(-12, 12, 2001)))
    return TailFunction(
        stats.chi2.isf(tails, k), tails, np.zeros((3, len(tails))), 0.0, np.zeros(3)
    )


def thinned(function: TailFunction) -> TailFunction:
    """Keep the knots that matter most, and count what is lost as an error of interpolation."""

    def part(kept: list[int]) -> TailFunction:
        values, tails, errors, *rest = function
        return TailFunction(values[kept], tails[kept], errors[:, kept], *rest)

    def gaps(kept: list[int]) -> np.ndarray:
        return np.abs(part(kept).at(function.values) - function.tails)

    # A gap counts against the knot's own error, so that noise uses up no knots.
    finite_tails = np.exp(-np.exp(straightened(function.tails, function.p_infinite)))
    allowed = function.errors[0] + 1e-4 * np.sqrt(finite_tails * (1 - finite_tails))
    kept = [0, len(function.values) - 1]
    while len(kept) < KNOTS:
        kept = sorted([*kept, int(np.argmax(gaps(kept) / allowed))])
    lost = np.maximum.reduceat(gaps(kept), np.minimum(kept, len(function.values) - 1))
    thin = part(kept)
    thin.errors[2] += np.maximum(lost, np.roll(lost, 1) * (np.arange(KNOTS) > 0)) / 2
    return thin


def described(plan: Plan) -> str:
    """What decides a law, in words that stay the same when `Plan` gains a field."""
    schedule = plan.schedule
    return (
        f"Plan(schedule=Schedule(replications={schedule.replications}, seed={schedule.seed}, "
        f"rtol={schedule.rtol}, least={schedule.least}), n={plan.n}, targets={plan.targets}, "
        f"estimator={plan.estimator!r}, fineness={plan.fineness}, asked={plan.asked!r}, "
        f"pilot={plan.pilot})"
    )


def recorded_settings() -> dict:
    """What the file records, as it reads back from JSON."""
    settings = {
        "format": shipped.FORMAT,
        "seed": SEED,
        "precision": "float64",
        "device": jax.devices()[0].device_kind,
        "jax": jax.__version__,
        "strides": plain.STRIDES,
        "paths on each grid": rays.LEVELS[3],
        "roughness": ROUGHNESS,
        "targets": TARGETS,
        "tables": {
            table.name: {
                "b": table.fractions,
                "c or c/b": table.penalties,
                "plan by k": [
                    described(plan_for(table, table.template, k + 1)) for k in range(table.max_k)
                ],
            }
            for table in shipped.TABLES
        },
    }
    return json.loads(json.dumps(settings))


def empty_arrays() -> Arrays:
    return {
        f"{table.name}/{field}": np.zeros(
            (table.max_k, len(table.fractions), len(table.penalties), *shape), dtype
        )
        for table in shipped.TABLES
        for field, (shape, dtype) in FIELDS.items()
    }


def keep(path: Path, arrays: Arrays, settings: dict) -> None:
    """Copy the laws of a table whose settings are today's, but for its knots."""
    with np.load(path, allow_pickle=False) as old:
        before = json.loads(str(old["settings"]))
        for name, now in settings["tables"].items():
            knots = before["tables"][name]
            rows, columns = (
                np.isclose(np.c_[knots[axis]], now[axis], atol=0, equal_nan=True).nonzero()
                for axis in ("b", "c or c/b")
            )
            for key in (f"{name}/{field}" for field in FIELDS):
                arrays[key][:, np.c_[rows[1]], columns[1]] = old[key][:, np.c_[rows[0]], columns[0]]
            knots |= {"b": now["b"], "c or c/b": now["c or c/b"]}
    if json.dumps(before) != json.dumps(settings):
        sys.exit(f"{path} was made with other settings, so its laws cannot be kept")


def store(arrays: Arrays, name: str, place: tuple, law: TailFunction, *counts: int) -> None:
    """``counts`` are those of the replications, the failures and the grid's points."""
    values, tails, errors, p_infinite, ends = thinned(law)
    stored = values, tails, np.log(errors + 1e-12), [p_infinite, *ends], counts
    for field, numbers in zip(FIELDS, stored, strict=True):
        arrays[f"{name}/{field}"][place] = numbers


def fill(arrays: Arrays, k: int, folder: Path) -> None:
    """Simulate each law for this k that the arrays lack."""
    store(arrays, "bel", (k - 1, 0, 0), chi_square(k), 1, 0, 0)
    by_plan: dict[tuple, dict] = {}
    for table in (table for table in shipped.TABLES if k <= table.max_k):
        replications = arrays[f"{table.name}/counts"][k - 1, ..., 0]
        for i, j in np.argwhere(replications == 0).tolist():
            if method := table.method(table.fractions[i], table.penalties[j]):
                name = "blocks" if table.fractions[1:] else table.name
                methods = by_plan.setdefault((name, plan_for(table, method, k)), {})
                methods[table.name, (k - 1, i, j)] = method
    for (name, plan), methods in by_plan.items():
        print(f"k = {k}: {len(methods)} laws of {name}", file=sys.stderr, flush=True)
        options = {"checkpoint": folder / f"{name}-{k}", "progress": False}
        results = simulate_laws([(method, k) for method in methods.values()], plan, options)
        for place, law in zip(methods, results, strict=True):
            store(arrays, *place, law.function, law.run.replications, law.failures, law.grid)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("--keep", type=Path, metavar="OLD_TABLE")
    parser.add_argument(
        "--output", type=Path, default=Path(shipped.__file__).with_name(shipped.FILE)
    )
    arguments = parser.parse_args()
    arrays = empty_arrays()
    settings = recorded_settings()
    if arguments.keep:
        keep(arguments.keep, arrays, settings)
    for k in range(1, max(table.max_k for table in shipped.TABLES) + 1):
        fill(arrays, k, arguments.checkpoint)
    np.savez_compressed(arguments.output, settings=json.dumps(settings), **arrays)


if __name__ == "__main__":
    main()
