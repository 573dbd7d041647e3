"""Simulate the shipped tables. An interrupted run resumes from its checkpoint folder.

python scripts/make_tables.py CHECKPOINT_DIR
"""

import argparse
import itertools
import json
import sys
from pathlib import Path

import jax
import numpy as np

import jaxel
from jaxel._statistics.laws import brownian, grids, shipped
from jaxel._statistics.laws.law import TAILS
from jaxel._statistics.laws.simulate import Plan, simulate_laws

SEED = 20140101


def plan(table: shipped.Table, k: int) -> Plan:
    """Each cell runs until its 95% quantile is accurate. Tables with few cells can afford more."""
    most = 1_048_576 if table.penalties[1:] else 262_144
    first, rtol = max(65_536 // 2 ** (k - 1), 16_384), 0.007
    if table.name == "pbel" and k >= 4:
        rtol = 0.0095
    elif not table.fractions[1:]:
        first *= 4
    return Plan(TAILS, most, SEED, rtol=rtol, targets=[0.05], first_stage=first)


def simulate(table: shipped.Table, folder: Path) -> dict[str, np.ndarray]:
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
    parser.add_argument(
        "--output", default=Path(jaxel.__file__).parent / "_statistics" / "laws" / shipped.FILE
    )
    arguments = parser.parse_args()
    arrays = {}
    for table in shipped.TABLES:
        arrays |= simulate(table, arguments.checkpoint)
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
            }
            for table in shipped.TABLES
        },
    }
    np.savez_compressed(arguments.output, tails=TAILS, settings=json.dumps(settings), **arrays)


if __name__ == "__main__":
    main()
