"""Measure speed and memory, and print the tables of docs/performance.md.

    scripts/run python scripts/benchmark.py [PART ...]

Each measurement has a new process with no cache, pinned to one core unless it says otherwise.
The peers are statsmodels, and R with the package gmm (on Debian, r-cran-gmm).
"""

import os

# These must be set before NumPy is imported.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import collections
import functools
import multiprocessing
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxel

Row = dict[str, str]
FRACTIONS = [b / 100 for b in range(2, 21, 2)]


# Measuring


class Measured(NamedTuple):
    """One call, and what it cost."""

    result: Any
    seconds: float
    megabytes: float  # the most that its process has held


def scaled(count: int, least: int = 1) -> int:
    """A number of replications or repeats, which a rehearsal cuts to a hundredth."""
    return max(count // 100, least) if os.environ.get("BENCHMARK_REHEARSAL") else count


def timed(function: Callable[[], Any], repeats: int = 1) -> Measured:
    """The quickest of some calls."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return Measured(result, min(seconds), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)


def prepare(cores: int) -> None:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    warnings.simplefilter("ignore")


def apart(function: Callable[..., Any], *arguments: Any, cores: int = 1) -> Any:
    """Call a function in a new process."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, prepare, (cores,)) as pool:
        return pool.submit(function, *arguments).result()


def compilations() -> collections.Counter:
    """From now on, how often each program is compiled."""
    import jax

    counts: collections.Counter = collections.Counter()

    def count(event: str, duration: float, fun_name: str = "", **_: object) -> None:
        if event.endswith("backend_compile_duration"):
            counts[fun_name] += 1

    jax.monitoring.register_event_duration_secs_listener(count)
    return counts


@functools.cache
def has_gmm() -> bool:
    if not shutil.which("Rscript"):
        return False
    return not subprocess.run(["Rscript", "-e", "library(gmm)"], capture_output=True).returncode


def run_r(program: str, data: np.ndarray | None = None) -> list[float]:
    """Run R code that prints numbers. It finds ``data`` in the file named ``input``."""
    prelude = """suppressMessages(library(gmm))
    solver <- function(x) -getLamb(x, type = "EL", method = "Wu")$lambda  # gmm's has the other sign
    options(digits = 15)
    """
    with tempfile.TemporaryDirectory() as folder:
        if data is not None:
            data.tofile(Path(folder, "input"))
        printed = subprocess.check_output(
            ["Rscript", "-"], input=prelude + program, cwd=folder, text=True
        )
    return [float("nan" if word == "NA" else word) for word in printed.split()]


# One solve


def moving_averages(count: int, points: int, k: int) -> np.ndarray:
    """BEL's points at b = 0.1; shorter blocks for large k, so that the hull holds the origin."""
    size = points // (9 if k <= 5 else 4 * k)
    sums = np.random.default_rng(0).normal(size=(count, points + size, k)).cumsum(1)
    return (sums[:, size:] - sums[:, :-size]) / size


def solved_by_gmm(batch: np.ndarray) -> tuple[np.ndarray, float]:
    count, points, k = batch.shape
    seconds, *values = run_r(
        f"""data <- array(readBin("input", "double", {batch.size}), c({k}, {points}, {count}))
        xs <- lapply(1:{count}, function(i) t(matrix(data[, , i], {k})))
        seconds <- Inf
        for (i in 1:3) seconds <- min(seconds, system.time(found <- lapply(xs, solver))[3])
        ratio <- function(x, l) 2 * sum(log(1 + x %*% l))
        cat(seconds, suppressWarnings(mapply(ratio, xs, found)))""",
        batch,
    )
    return np.array(values), seconds


def solved_by_statsmodels(batch: np.ndarray) -> tuple[np.ndarray, float]:
    from statsmodels.emplike.descriptive import DescStat

    def solve(x: np.ndarray) -> float:
        k = x.shape[1]
        return (DescStat(x).test_mean(0) if k == 1 else DescStat(x).mv_test_mean(np.zeros(k)))[0]

    run = timed(lambda: np.array([solve(x) for x in batch]))
    return run.result, run.seconds


def one_solve(points: int, k: int) -> Row:
    batch = moving_averages(scaled(2048 if k <= 10 else 128, 4), points, k)
    ours = timed(lambda: jaxel.statistic(jaxel.EL(), batch).value, repeats=20)
    each = ours.seconds / len(batch)
    row = {"points": str(points), "k": str(k), "a solve": f"{1e6 * each:.1f} µs"}
    # Outside the hull the peers run to their iteration limits, which would flatter jaxel.
    inside = np.isfinite(ours.result)
    peers = {"gmm": solved_by_gmm} if has_gmm() else {}
    for name, peer in (peers | {"statsmodels": solved_by_statsmodels}).items():
        values, seconds = peer(batch[inside])
        equal = np.isclose(values, ours.result[inside], rtol=1e-6).mean()
        row[f"times {name}"] = f"{seconds / inside.sum() / each:.0f} ({equal:.0%} equal)"
    return row


def solver() -> Iterator[Row]:
    for points, k in [(90, 2), (900, 1), (900, 2), (900, 5), (900, 10), (900, 50)]:
        yield apart(one_solve, points, k)


# Studies


def r_seconds(n: int, k: int, rho: float, count: int) -> list[float]:
    """The seconds that R takes for one replication: for the shared sample, then for each b."""
    return run_r(
        f"""draw <- function(i) {{
          x <- matrix(rnorm({n * k}), {n})
          x[1, ] <- x[1, ] / sqrt(1 - {rho}^2)
          if ({rho} != 0) x <- filter(x, {rho}, "recursive")
          rbind(0, apply(unclass(x), 2, cumsum))
        }}
        cat(system.time(paths <- lapply(1:{count}, draw))[3] / {count}, "")
        sizes <- c({", ".join(str(round(n * b)) for b in FRACTIONS)})
        for (m in sizes) cat(system.time(for (s in paths) {{
          x <- (s[(m + 1):{n + 1}, , drop = FALSE] - s[1:({n + 1} - m), , drop = FALSE]) / m
          try(suppressWarnings(2 * sum(log(1 + x %*% solver(x))) / m), silent = TRUE)
        }})[3] / {count}, "")"""
    )


def accuracy() -> float:
    return 0.5 / scaled(100, 10)


def bel_table() -> Measured:
    methods = [jaxel.BEL(b=b) for b in FRACTIONS]
    run = timed(lambda: jaxel.critical_table(methods, [1, 2], rtol=accuracy(), progress=False))
    assert (run.result.stderr <= accuracy() * run.result.value).all()
    return run


def bel_table_in_r() -> float:
    """Seconds on shared paths of 10,000 points, with each cell dropped once it is accurate."""
    seconds = 0.0
    for k in (1, 2):
        # A plain quantile has the standard error sqrt(p (1 - p) / R) times the law's slope.
        below, at, above = (
            np.array([jaxel.critical_value(jaxel.BEL(b=b), k, level).value for b in FRACTIONS])
            for level in (0.94, 0.95, 0.96)
        )
        needed = 0.95 * 0.05 * ((above - below) / 0.02 / (accuracy() * at)) ** 2
        path, *cells = r_seconds(10_000, k, 0, scaled(200))
        seconds += path * needed.max() + np.dot(cells, needed)
    return seconds


def bel_coverage(k: int) -> Measured:
    methods = [jaxel.BEL(b=b) for b in FRACTIONS]
    options = {"width": False, "replications": scaled(200_000), "progress": False}
    return timed(lambda: jaxel.coverage(methods, jaxel.processes.AR(0.5, k), 100, **options))


def studies() -> Iterator[Row]:
    def row(study: str, ours: Measured, in_r: Callable[[], float]) -> Row:
        cells = {"study": study, "time": f"{ours.seconds:.1f} s"}
        if has_gmm():
            cells["times R"] = f"{in_r() / ours.seconds:.0f}"
        return cells

    yield row("quantiles to 0.5%, k = 1 and 2", apart(bel_table), lambda: apart(bel_table_in_r))
    for k in (1, 2):
        yield row(
            f"coverage at n = 100, k = {k}, 200,000 samples, no widths",
            apart(bel_coverage, k),
            lambda k=k: scaled(200_000) * sum(apart(r_seconds, 100, k, 0.5, scaled(3000))),
        )


# A statistic that is not EL


def dickey_fuller(xp: Any, steps: Any, terms: int) -> Any:
    """The t statistic along the last axis, after removing so many of a constant and a trend."""
    n = steps.shape[-1]
    level = xp.cumsum(steps, axis=-1) - steps
    for term in (np.ones(n), np.arange(n) - (n - 1) / 2)[:terms]:
        level, steps = (x - (x @ term / (term @ term))[..., None] * term for x in (level, steps))
    pairs = (level, level), (level, steps), (steps, steps)
    xx, xy, yy = (xp.einsum("...t,...t->...", a, b) for a, b in pairs)
    return xy / xp.sqrt(xx * (yy - xy**2 / xx) / (n - terms - 1))


def unit_root_table() -> Row:
    import jax.numpy as jnp
    from statsmodels.tsa.stattools import adfuller

    count, looped = scaled(10**6), scaled(500)
    rng = np.random.default_rng(0)

    def by_jaxel() -> Any:
        functions = [lambda x, i=i: dickey_fuller(jnp, x[:, 0], i) for i in range(3)]
        tests = [jaxel.CustomStatistic(function, "lower") for function in functions]
        return jaxel.critical_table(tests, grid=100, replications=count, progress=False)

    def by_numpy() -> np.ndarray:
        batches = (rng.standard_normal((1000, 100)) for _ in range(count // 1000))
        draws = [[dickey_fuller(np, steps, terms) for terms in range(3)] for steps in batches]
        return np.quantile(np.hstack(draws), 0.05, axis=1)

    def by_loop() -> list:
        walks = rng.standard_normal((looped, 101)).cumsum(axis=1)
        return [adfuller(x, 0, kind, autolag=None) for x in walks for kind in ("n", "c", "ct")]

    ours, vectorised, loop = timed(by_jaxel), timed(by_numpy), timed(by_loop)
    assert (abs(ours.result.value - vectorised.result) < 6 * ours.result.stderr).all()
    return {
        "study": "three Dickey-Fuller statistics at n = 100, a million of each",
        "time": f"{ours.seconds:.1f} s",
        "times NumPy": f"{vectorised.seconds / ours.seconds:.2f}",
        "times adfuller": f"{loop.seconds * count / looped / ours.seconds:.0f}",
    }


def statistic() -> Iterator[Row]:
    yield apart(unit_root_table)


# Gradients

GRADIENTS = {
    "coverage": "PBEL's coverage",
    "power": "PBEL's power",
    "critical": "a z test's critical value",
    "drawn": "PBEL's coverage, for samples that the caller draws all at once",
}


def gradient(name: str) -> Measured:
    import jax

    from jaxel.differentiable import coverage, critical_value, power

    jax.config.update("jax_enable_x64", True)
    key, count = jax.random.key(0), scaled(100_000)
    method = jaxel.PBEL(b=0.1, c=0.5)
    z = jaxel.CustomStatistic(lambda x, n: n**0.5 * abs(x.mean()) / x.std())

    def objective(rho: Any) -> Any:
        null = functools.partial(jaxel.processes.AR(rho).sample, 500)
        options = {"key": key, "replications": count}
        if name == "coverage":
            return coverage(method, null, 3.5, **options)
        if name == "power":
            return power(method, null, lambda key: null(key) + 0.2, **options)
        if name == "critical":
            return critical_value(z, null, **options)
        return coverage(method, jax.vmap(null)(jax.random.split(key, count)), 3.5)

    return timed(lambda: float(jax.jit(jax.grad(objective))(0.5)))


def gradients() -> Iterator[Row]:
    for name, words in GRADIENTS.items():
        run = apart(gradient, name)
        cost = {"time": f"{run.seconds:.0f} s", "memory": f"{run.megabytes:.0f} MB"}
        yield {"the gradient of": words} | cost


# Fits


def profile_interval() -> Row:
    import statsmodels.api as sm

    data = sm.datasets.stackloss.load_pandas()
    y, x = data.endog.to_numpy(), data.exog.to_numpy()

    def by_jaxel() -> list[float]:
        fit = jaxel.fit((y, x), jaxel.models.Regression(), method=jaxel.EL(), calibration="chi2")
        interval = fit.confidence_interval(parameters=1)
        return [interval.low[0], interval.high[0]]

    ours = timed(by_jaxel, scaled(20))
    peer = timed(lambda: sm.OLS(y, sm.add_constant(x)).fit().conf_int_el(1), scaled(2))
    np.testing.assert_allclose(ours.result, peer.result, atol=1e-3)
    return {
        "fit": "a profile interval on stackloss",
        "time": f"{1e3 * ours.seconds:.0f} ms",
        "speed": f"{peer.seconds / ours.seconds:.0f} times statsmodels",
    }


def efficient_estimate() -> Row:
    x = np.random.RandomState(0).normal(1, 2, 400)

    def moments(z: Any, theta: Any) -> Any:
        mean, sd = theta
        return mean - z, sd**2 - (z - mean) ** 2, z**3 - mean * (mean**2 + 3 * sd**2)

    model = jaxel.models.Moments(moments, [1, 2])
    ours = timed(lambda: jaxel.fit(x, model, method=jaxel.EL(), estimator="likelihood"), scaled(50))
    seconds, *estimate = run_r(
        """x <- readBin("input", "double", 400)
        g <- function(t, x)
          cbind(t[1] - x, t[2]^2 - (x - t[1])^2, x^3 - t[1] * (t[1]^2 + 3 * t[2]^2))
        seconds <- min(replicate(5, system.time(for (i in 1:5) gel(g, x, c(1, 2)))[3])) / 5
        cat(seconds, coef(gel(g, x, c(1, 2))))""",
        x,
    )
    np.testing.assert_allclose(ours.result.estimate, estimate, atol=1e-2)
    return {
        "fit": "an EL estimate of 2 parameters from 3 moments, n = 400",
        "time": f"{1e3 * ours.seconds:.0f} ms",
        "speed": f"{seconds / ours.seconds:.1f} times gmm's gel",
    }


def fits() -> Iterator[Row]:
    yield apart(profile_interval)
    if has_gmm():
        yield apart(efficient_estimate)


# Waiting


def frame_of(seed: int) -> Any:
    import pandas as pd

    series = np.random.default_rng(seed).normal(size=(5, 200))
    for t in range(1, 200):
        series[:, t] += series[:, t - 1] / 2
    z1, z2, v, u, w = series
    x = z1 + z2 / 2 + v
    hit = 1.0 * (w + 1.5 * u > 0)
    return pd.DataFrame({"y": 1 + x + u + v / 2, "x": x, "w": w, "z1": z1, "z2": z2, "hit": hit})


def mean_and_variance(z: Any, theta: Any) -> Any:
    return z - theta[0], (z - theta[0]) ** 2 - theta[1]


FITS = {
    "a mean": lambda data: jaxel.fit(data.y),
    "a regression": lambda data: jaxel.fit(data, "y ~ x + w"),
    "instruments": lambda data: jaxel.fit(data, "y ~ x | z1 + z2"),
    "a logit": lambda data: jaxel.fit(data, "hit ~ w", family="binomial"),
    "a quantile": lambda data: jaxel.fit(data.y, jaxel.models.Quantile(0.9)),
    "your own moments": lambda data: jaxel.fit(
        data.w, jaxel.models.Moments(mean_and_variance, [0.0, 1.0])
    ),
}


def summaries(name: str, count: int) -> list[float]:
    """The seconds of each of so many fits and their summaries."""
    import jax.numpy  # noqa: F401 (its import is not timed)

    frames = [frame_of(seed % 3) for seed in range(count)]
    return [timed(lambda x=x: str(FITS[name](x).summary())).seconds for x in frames]


def waiting() -> Iterator[Row]:
    for name in FITS:
        first, *later = apart(summaries, name, scaled(30, 2))
        yield {"fit": name, "first": f"{first:.1f} s", "later": f"{1e3 * min(later):.0f} ms"}


# Memory


def long_fit() -> None:
    series = jaxel.processes.AR(0.5).sample(scaled(10**6))
    for kernel in ("bartlett", "parzen", "quadratic-spectral"):
        method = jaxel.PBEL(b=0.1, c=0.2, kernel=kernel)
        jaxel.fit(series, method=method, calibration="fixed-b").confidence_interval()
    jaxel.fit(series, draws=39).confidence_interval()


def long_table(replications: int) -> None:
    method = jaxel.SelfNormalized()
    jaxel.critical_table(method, grid=10, replications=scaled(replications), progress=False)


def wide_bounds() -> None:
    methods = [jaxel.BEL(b=1 / L) for L in [*range(2, 21), 30, 40, 50]]
    dimensions = [5, 10, 15, 20, 50][: scaled(5)]
    table = jaxel.bound_table(methods, dimensions, 5000, replications=64, progress=False)
    assert not table.failures.any()


def memory() -> Iterator[Row]:
    jobs = {
        "fits of a mean at n = 1,000,000, on one core": (long_fit, 1),
        "a table of 2 million replications": (functools.partial(long_table, 2 * 10**6), 2),
        "a table of 20 million replications": (functools.partial(long_table, 2 * 10**7), 2),
        "bounds at n = 5,000, up to k = 50": (wide_bounds, 2),
    }
    for name, (job, cores) in jobs.items():
        yield {"job": name, "memory": f"{apart(timed, job, cores=cores).megabytes:.0f} MB"}


def loops_of_fits() -> list[Row]:
    data = jaxel.processes.AR(0.3, 2).sample(4000)
    regression = jaxel.models.Regression()
    compiled = compilations()

    def fresh(i: int) -> object:
        model = jaxel.models.Moments(lambda z, theta: z - theta[0] - i, 0.0)
        return jaxel.fit(data[:100, 0], model, method=jaxel.EL(), calibration="chi2")

    def loop(name: str, step: Callable[[int], object], start: int, count: int) -> Row:
        compiled.clear()
        began = time.perf_counter()
        for i in range(start, start + scaled(count)):
            step(i)
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        return {
            "loop": name,
            "time": f"{time.perf_counter() - began:.0f} s",
            "most compilations of a program": str(max(compiled.values(), default=0)),
            "memory at its end": f"{pages * resource.getpagesize() / 1e6:.0f} MB",
        }

    def blocks(size: int) -> object:
        return jaxel.fit(data[:1000, 0], method=jaxel.PBEL(block_size=size)).summary()

    return [
        loop("means at n = 100 to 399", lambda n: jaxel.fit(data[:n, 0]).summary(), 100, 300),
        loop(
            "regressions at those n", lambda n: jaxel.fit(data[:n], regression).summary(), 100, 300
        ),
        loop("300 block sizes", blocks, 1, 300),
        loop("3,000 lengths", lambda n: jaxel.fit(data[:n, 0], draws=19).summary(), 100, 3000),
        loop("300 new moment functions", fresh, 0, 300),
    ]


def loops() -> Iterator[Row]:
    yield from apart(loops_of_fits)


# Cores, and another checkout


def warm_table() -> float:
    methods = [jaxel.BEL(b=b) for b in (0.08, 0.1, 0.15, 0.2)]
    table = functools.partial(jaxel.critical_table, methods, 2, progress=False)
    table(replications=scaled(270_000))
    return timed(lambda: table(replications=scaled(10**6))).seconds


def cores() -> Iterator[Row]:
    ratio = apart(warm_table) / apart(warm_table, cores=2)
    yield {"study": "a million paths for four BEL cells", "two cores": f"{ratio:.2f} times one"}


def seconds_of(job: str) -> float:
    if job == "a table":
        return bel_table().seconds
    if job == "coverage":
        return bel_coverage(2).seconds
    if job == "a first fit":
        return summaries("a regression", 1)[0]
    return min(summaries("a regression", scaled(30, 2)))


def beside(checkout: Path) -> Iterator[Row]:
    """Each job runs twice under each checkout, by turns."""
    roots = [checkout.resolve(), Path(__file__).resolve().parents[1]]
    for job in ("a first fit", "a later fit", "a table", "coverage"):
        seconds = []
        for root in 2 * roots:
            sys.path.insert(0, str(root))  # which a new process inherits
            seconds.append(apart(seconds_of, job))
            del sys.path[0]
        theirs, ours = min(seconds[::2]), min(seconds[1::2])
        yield {"job": job, "time": f"{ours:.3g} s", "of the other's": f"{ours / theirs:.0%}"}


# The report

PARTS = {
    part.__name__: part
    for part in (solver, studies, statistic, cores, gradients, fits, waiting, loops, memory)
}


def print_table(title: str, rows: Iterable[Row]) -> None:
    """Print Markdown, each row as soon as it is known."""
    print(f"\n## {title}\n")
    for i, row in enumerate(rows):
        if i == 0:
            print(f"| {' | '.join(row)} |\n{'|---' * len(row)}|")
        print(f"| {' | '.join(row.values())} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT", help="compare with another one")
    parser.add_argument("--rehearse", action="store_true", help="only check that the parts run")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)}")
    if sys.platform != "linux":
        parser.error("the benchmarks pin their processes to cores, which needs Linux")
    if arguments.beside and not (arguments.beside / "jaxel" / "__init__.py").exists():
        parser.error(f"{arguments.beside} is no checkout of jaxel")
    os.environ["JAXEL_NO_CACHE"] = "1"
    if arguments.rehearse:
        os.environ["BENCHMARK_REHEARSAL"] = "1"
        print("This is a rehearsal on less work than the tables say, so its figures mean nothing.")
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(f"JAX {version('jax')}, on {processor[1] if processor else os.uname().machine}")
    if not has_gmm():
        print("R's gmm is not installed, so it is left out.")
    if arguments.beside:
        print_table(f"beside {arguments.beside}", beside(arguments.beside))
    for name in arguments.parts or ([] if arguments.beside else PARTS):
        print_table(name, PARTS[name]())


if __name__ == "__main__":
    main()
