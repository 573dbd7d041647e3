"""Simulate the shipped tables. An interrupted run resumes from its checkpoint folder.

python scripts/make_tables.py CHECKPOINT_DIR [--refined]

The plain estimator makes every table. With --refined, the conditional one makes the rows on which
it gains most, which are then read in their place.
"""

import argparse
import dataclasses
import itertools
import json
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from jaxel._statistics.laws import brownian, grids, shipped
from jaxel._statistics.laws.law import TAILS
from jaxel._statistics.laws.simulate import Plan, simulate_laws

SEED = 20140101
REFINED = {"bel": 2, "pbel": 2, "self-normalized": 3}  # up to this k


def plain_plan(table: shipped.Table, k: int) -> Plan:
    """Each cell runs until its 95% quantile is accurate. Tables with few cells can afford more."""
    most = 1_048_576 if table.penalties[1:] else 262_144
    first, rtol = max(65_536 // 2 ** (k - 1), 16_384), 0.007
    if table.name == "pbel" and k >= 4:
        rtol = 0.0095
    elif not table.fractions[1:]:
        first *= 4
    return Plan(TAILS, most, SEED, rtol=rtol, targets=[0.05], first_stage=first)


def refined_plan(table: shipped.Table, k: int) -> Plan:
    most = 131_072 if table.fractions[1:] else 524_288
    plan = Plan(TAILS, most, SEED, rtol=0.001, targets=[0.1, 0.05], first_stage=16_384)
    return plan._replace(estimator="conditional", fineness=grids.fineness_for(plan.rtol))


def simulate(table: shipped.Table, plan: Callable, folder: Path) -> dict[str, np.ndarray]:
    shape = (table.max_k, len(table.fractions), len(table.penalties))
    arrays = {name: np.full((*shape, len(TAILS)), np.nan, np.float32) for name in shipped.CURVES}
    arrays |= {name: np.full(shape, np.nan, np.float32) for name in (*shipped.SCALARS, "grid")}
    knots = itertools.product(enumerate(table.fractions), enumerate(table.penalties))
    methods = {(i, j): method for (i, b), (j, c) in knots if (method := table.method(b, c))}
    for k in range(1, table.max_k + 1):
        print(f"{table.name}, k = {k}", file=sys.stderr)
        cells = [(method, k) for method in methods.values()]
        laws = simulate_laws(cells, plan(table, k), {"checkpoint": folder / f"{table.name}-{k}"})
        for knot, (law, record) in zip(methods, laws, strict=True):
            for name, array in arrays.items():
                array[k - 1, *knot] = {**law._asdict(), **record}[name]
    return {f"{table.name}/{name}": array for name, array in arrays.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("--refined", action="store_true")
    parser.add_argument("--output", type=Path)
    arguments = parser.parse_args()
    plan, tables, name = plain_plan, shipped.TABLES, shipped.FILE
    if arguments.refined:
        plan, name = refined_plan, shipped.REFINED_FILE
        tables = [
            dataclasses.replace(table, max_k=REFINED[table.name])
            for table in tables
            if table.name in REFINED
        ]
    arrays = {}
    for table in tables:
        arrays |= simulate(table, plan, arguments.checkpoint / plan.__name__)
    settings = {
        "format": shipped.FORMAT,
        "seed": SEED,
        "precision": "float64",
        "device": jax.devices()[0].device_kind,
        "jax": jax.__version__,
        "strides": grids.STRIDES,
        "roughness": brownian.ROUGHNESS,
        "tables": {
            table.name: {
                "b": table.fractions,
                "c or c/b": table.penalties,
                "first stage by k": [plan(table, k + 1).first_stage for k in range(table.max_k)],
                "rtol by k": [plan(table, k + 1).rtol for k in range(table.max_k)],
                "cap": plan(table, 1).replications,
                "estimator": plan(table, 1).estimator,
            }
            for table in tables
        },
    }
    output = arguments.output or Path(shipped.__file__).with_name(name)
    np.savez_compressed(output, tails=TAILS, settings=json.dumps(settings), **arrays)


if __name__ == "__main__":
    main()
