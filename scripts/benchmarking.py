"""What the benchmarks share. Import this before JAX or NumPy."""

import csv
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

os.environ["JAXEL_NO_CACHE"] = "1"
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"


RESULTS = Path(__file__).resolve().parents[1] / "docs" / "benchmarks.csv"


def report(measure: str, result: str) -> None:
    """Print it, and put it in place of the last such result, for scripts/write_tables.py."""
    print(f"{measure}: {result}", flush=True)
    lines = RESULTS.read_text(encoding="utf-8").splitlines()[1:] if RESULTS.exists() else []
    results = {tuple(row[:3]): row[3] for row in csv.reader(lines)}
    results[Path(sys.argv[0]).stem.removeprefix("benchmark_"), version("jax"), measure] = result
    with RESULTS.open("w", encoding="utf-8", newline="") as file:
        rows = [(*key, value) for key, value in results.items()]
        csv.writer(file, lineterminator="\n").writerows(
            [("script", "jax", "measure", "result"), *rows]
        )


def use_cores(count: int, first: int = 0) -> None:
    """Pin this process and its children."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[first : first + count])
    else:
        print("this system cannot pin a process, so jaxel uses every core")


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The best of some timings, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def has_gmm() -> bool:
    command = ["Rscript", "-e", "library(gmm)"]
    if shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode:
        return True
    print("R's gmm is not installed (Debian: r-cran-gmm), so it is not compared")
    return False


def has_statsmodels() -> bool:
    try:
        import statsmodels  # noqa: F401
    except ImportError:
        print("statsmodels is not installed, so it is not compared")
        return False
    return True


def run_r(program: str, data: Any = None) -> list[float]:
    """Run R code that prints numbers. ``data`` is readable from the file named ``input``."""
    with tempfile.TemporaryDirectory() as folder:
        if data is not None:
            data.tofile(os.path.join(folder, "input"))
        prelude = """suppressMessages(library(gmm))
        # gmm's multiplier has the other sign.
        solver <- function(x) -getLamb(x, type = "EL", method = "Wu")$lambda
        options(digits = 15)"""
        done = subprocess.run(
            ["Rscript", "-"],
            input=f"{prelude}\n{program}",
            cwd=folder,
            text=True,
            capture_output=True,
            check=True,
        )
    return [float("nan" if word == "NA" else word) for word in done.stdout.split()]


def in_fresh_process(program: str, cores: int, first: int = 0) -> tuple[list[float], float]:
    """Run Python code that prints numbers; return them, and the peak memory in MB."""
    prelude = f"import benchmarking, resource; benchmarking.use_cores({cores}, {first})\n"
    prelude += "import jaxel, numpy as np"
    peak = "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    command = [sys.executable, "-c", f"{prelude}\n{program}\n{peak}"]
    output = subprocess.check_output(
        command, cwd=os.path.dirname(os.path.abspath(__file__)), text=True
    )
    *numbers, size = map(float, output.split())
    return numbers, size / (1e6 if sys.platform == "darwin" else 1e3)
