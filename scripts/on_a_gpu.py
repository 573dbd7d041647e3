"""Check and time jaxel on a real GPU, beside the machine's CPU. Each line is printed when known.

    scripts/run --cuda python scripts/on_a_gpu.py [PART ...]

That needs only a checkout, Python and NVIDIA's driver. With --rehearse, the GPU's code runs on a
CPU, and the largest studies are made smaller.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

# The card is shared with the processes that this one starts.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"

import jax
import jax.numpy as jnp
import numpy as np

import jaxel
from jaxel import BEL, PBEL, processes
from jaxel._numerics import wide
from jaxel.dual import _newton as newton
from jaxel.dual._problem import Effort, WeightedPoints
from jaxel.dual._solving import solve

ROOT = Path(__file__).resolve().parents[1]
TENTHS = [b / 100 for b in range(2, 21, 2)]
FIFTHS = (0.02, 0.05, 0.1, 0.15, 0.2)
PENALISED = [PBEL(b=b, c=c) for b in FIFTHS for c in (0.01, 2)]
HOST = {"device": "cpu", "batching": "narrow"}


def studies(is_rehearsal: bool) -> dict[str, Callable]:
    shrink = 10 if is_rehearsal else 1  # of the accuracy

    def table(methods: list, k: object, **fixed: object) -> Callable:
        return lambda **options: jaxel.critical_table(methods, k, **fixed, **options)

    def precise(k: int, longest: float) -> Callable:
        methods = [PBEL(b=b, c=c) for b in TENTHS for c in (0.01, 0.1, 0.5, 2)]
        methods += [BEL(b=b) for b in TENTHS if b <= longest]
        cap = 2048 if is_rehearsal else 10**7
        return table(methods[::shrink], k, rtol=0.001, replications=cap, estimator="conditional")

    def coverage(**options: object) -> object:
        designs = processes.grid(processes.AR, rho=[0.2, 0.8])
        methods = [BEL(b=0.1), PBEL(b=0.1, c=0.5)]
        return jaxel.coverage(methods, designs, 100, replications=20_000 // shrink, **options)

    bels = [BEL(b=b) for b in TENTHS]
    return {
        "paper-table": table([BEL(b=b) for b in FIFTHS] + PENALISED, [1, 2], rtol=0.005),
        "five-moments": table(PENALISED, 5, rtol=0.01 * shrink),
        "ten-moments": table([PBEL(b=0.07, c=0.1)], 10, rtol=0.02),
        "coverage": coverage,
        "plain-2": table(bels, 2, estimator="plain", replications=10**6 // shrink**3),
        "precise-2": precise(2, 0.18),
        "precise-5": precise(5, 0.1),
    }


def seconds_of(function: Callable) -> tuple[float, object]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def in_new_process(name: str, options: dict, cache: str, is_rehearsal: bool) -> dict:
    """The study's seconds, and its estimates with their errors."""
    job = json.dumps([name, options, is_rehearsal])
    environment = os.environ | {"JAXEL_CACHE_DIR": cache}
    return json.loads(
        subprocess.check_output([sys.executable, __file__, "--one", job], env=environment)
    )


def one_study(name: str, options: dict, is_rehearsal: bool) -> None:
    seconds, table = seconds_of(lambda: studies(is_rehearsal)[name](progress=False, **options))
    values = table["value" if "value" in table else "coverage"]
    print(json.dumps({"seconds": seconds, "values": list(values), "errors": list(table.stderr)}))


def time_study(name: str, is_rehearsal: bool) -> None:
    options = {"batching": "wide"}
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (in_new_process(name, options, cache, is_rehearsal) for _ in range(2))
        print(f"{name}: {cold['seconds']:.1f} s cold, {warm['seconds']:.1f} s warm", flush=True)
        host = in_new_process(name, HOST, cache, is_rehearsal)
    gap = np.nanmax(np.abs(np.subtract(cold["values"], host["values"])) / host["errors"])
    print(
        f"{name}: {host['seconds']:.1f} s cold on the CPU, whose values differ by at most "
        f"{gap:.2g} standard errors",
        flush=True,
    )


def best_of(function: Callable, *arguments: object) -> float:
    compiled = jax.jit(function).lower(*arguments).compile()
    return min(seconds_of(lambda: compiled(*arguments))[0] for _ in range(4))


def time_solves(is_rehearsal: bool) -> None:
    """Of 900 points with k = 2, beside a copy of them, and the code of docs/from-scratch.md."""
    page = (ROOT / "docs" / "from-scratch.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", page, re.S | re.M))
    scratch: dict = {}
    exec(code.partition("with jax.enable_x64")[0], scratch)

    def one_pass(rows: jax.Array, unknowns: jax.Array) -> tuple[jax.Array, jax.Array]:
        problem = newton.DualProblem(WeightedPoints(rows, None), None, jnp.int32(1))
        return newton.derivatives(problem, unknowns)

    def ours(points: jax.Array) -> jax.Array:
        effort = Effort(400, thorough=False, accuracy="draw")
        return solve(WeightedPoints(points.T, None), penalty, effort).value

    count = 256 if is_rehearsal else 2**16
    with jax.enable_x64(True), wide(True):
        penalty = jnp.eye(2) / 500
        series = jax.random.normal(jax.random.key(0), (count, 999, 2))
        points = jax.vmap(lambda x: scratch["block_means"](x, 100))(series)
        rows = points.mT.astype(jnp.float32)
        copied = 2 * rows.nbytes / best_of(lambda x: x + 1, rows)
        read = rows.nbytes / best_of(jax.vmap(one_pass), rows, jnp.zeros((count, 2), rows.dtype))
        print(f"a copy moves {copied / 1e9:.0f} GB/s; a Newton pass {read / copied:.0%} of that")
        quick = best_of(jax.vmap(ours), points)
        plain = best_of(jax.vmap(lambda x: scratch["maximise"](x, penalty)), points)
    each = f"{quick / count * 1e6:.2g} µs"
    print(f"a solve takes {each}, and {plain / quick:.1f} times that from scratch", flush=True)


def main() -> None:
    parts = ["check", "solves", *studies(False)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--rehearse", action="store_true")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        return one_study(*json.loads(arguments.one))
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)}")
    device = jax.devices()[0]
    if device.platform == "cpu" and not arguments.rehearse:
        parser.error("JAX finds no GPU; to run its code on this CPU, add --rehearse")
    print(f"{device.device_kind}, JAX {jax.__version__}", flush=True)
    failed = []
    for part in arguments.parts or parts:
        try:
            if part == "check":
                check = ["devices", "--check", "--wide", "--no-cache", "--minutes=30"]
                subprocess.run([sys.executable, "-m", "jaxel", *check], check=True)
            elif part == "solves":
                time_solves(arguments.rehearse)
            else:
                time_study(part, arguments.rehearse)
        except (subprocess.CalledProcessError, jax.errors.JaxRuntimeError) as error:
            print(f"{part} FAILED: {error}", flush=True)
            failed.append(part)
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
