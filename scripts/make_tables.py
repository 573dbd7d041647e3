"""Simulate the shipped table. An interrupted run resumes from its checkpoint folder.

python scripts/make_tables.py CHECKPOINT_DIR
"""

import argparse
import itertools
import json
import sys
from pathlib import Path

import jax
import numpy as np
from scipy import stats

from jaxel._engine.driver import Schedule
from jaxel._statistics.laws import brownian, grids, rays, shipped
from jaxel._statistics.laws.simulate import Plan, simulate_laws
from jaxel._statistics.laws.tail_function import TailFunction, straightened

SEED = 20140101
TARGETS = (0.1, 0.05, 0.01)
KNOTS = 48  # of each stored tail function
FAR_PENALTY = 10  # the laws beyond this c are there to support interpolation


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


def laws_for(k: int, folder: Path) -> dict[tuple, tuple[TailFunction, tuple[int, int, int]]]:
    """For each (table, b, c): its law, and the numbers of replications, failures and points."""
    by_plan: dict[tuple, dict] = {}
    laws = {("bel", 0, 0): (chi_square(k), (1, 0, 0))}
    for table in (table for table in shipped.TABLES if k <= table.max_k):
        for (i, b), (j, c) in itertools.product(
            *map(enumerate, (table.fractions, table.penalties))
        ):
            if (method := table.method(b, c)) and (table.name, i, j) not in laws:
                name = "blocks" if table.fractions[1:] else table.name
                by_plan.setdefault((name, plan_for(table, method, k)), {})[table.name, i, j] = (
                    method
                )
    for (name, plan), methods in by_plan.items():
        print(f"k = {k}: {len(methods)} laws of {name}", file=sys.stderr, flush=True)
        options = {"checkpoint": folder / f"{name}-{k}", "progress": False}
        results = simulate_laws([(method, k) for method in methods.values()], plan, options)
        for place, law in zip(methods, results, strict=True):
            laws[place] = law.function, (law.run.replications, law.failures, law.grid)
    return laws


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument(
        "--output", type=Path, default=Path(shipped.__file__).with_name(shipped.FILE)
    )
    arguments = parser.parse_args()
    fields = {
        "values": ((KNOTS,), np.float32),
        "tails": ((KNOTS,), np.float32),
        "errors": ((3, KNOTS), np.float16),
        "infinite": ((4,), np.float32),
        "counts": ((3,), np.int32),
    }
    arrays = {
        f"{table.name}/{field}": np.zeros(
            (table.max_k, len(table.fractions), len(table.penalties), *shape), dtype
        )
        for table in shipped.TABLES
        for field, (shape, dtype) in fields.items()
    }
    for k in range(1, max(table.max_k for table in shipped.TABLES) + 1):
        for (name, *place), (function, counts) in laws_for(k, arguments.checkpoint).items():
            values, tails, errors, p_infinite, ends = thinned(function)
            stored = values, tails, np.log(errors + 1e-12), [p_infinite, *ends], counts
            for field, numbers in zip(fields, stored, strict=True):
                arrays[f"{name}/{field}"][k - 1, *place] = numbers
    settings = {
        "format": shipped.FORMAT,
        "seed": SEED,
        "precision": "float64",
        "device": jax.devices()[0].device_kind,
        "jax": jax.__version__,
        "strides": grids.STRIDES,
        "paths on each grid": rays.LEVELS[3],
        "roughness": brownian.ROUGHNESS,
        "targets": TARGETS,
        "tables": {
            table.name: {
                "b": table.fractions,
                "c or c/b": table.penalties,
                "plan by k": [
                    repr(plan_for(table, table.template, k + 1)) for k in range(table.max_k)
                ],
            }
            for table in shipped.TABLES
        },
    }
    np.savez_compressed(arguments.output, settings=json.dumps(settings), **arrays)


if __name__ == "__main__":
    main()
