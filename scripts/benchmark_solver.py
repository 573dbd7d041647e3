"""Time for one solve beside R's gmm and statsmodels: the same inputs, one core, float64."""

import warnings

from benchmarking import has_gmm, has_statsmodels, report, run_r, timed, use_cores

use_cores(1)

import numpy as np  # noqa: E402
from scipy import optimize  # noqa: E402

import jaxel  # noqa: E402

SHAPES = [(900, 1), (900, 2), (900, 5), (90, 2), (900, 10), (900, 50)]


def moving_averages(count: int, points: int, k: int) -> np.ndarray:
    """BEL's points at b = 0.1; shorter blocks for large k, so that the hull holds the origin."""
    size = points // (9 if k <= 5 else 4 * k)
    sums = np.random.default_rng(0).normal(size=(count, points + size, k)).cumsum(1)
    return (sums[:, size:] - sums[:, :-size]) / size


def gmm(batch: np.ndarray) -> tuple[float, np.ndarray]:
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
    return seconds, np.array(values)


def statsmodels(batch: np.ndarray) -> tuple[float, np.ndarray]:
    from statsmodels.emplike.descriptive import DescStat

    def solve(x: np.ndarray) -> float:
        k = x.shape[1]
        return (DescStat(x).test_mean(0) if k == 1 else DescStat(x).mv_test_mean(np.zeros(k)))[0]

    with warnings.catch_warnings(action="ignore"):
        return timed(lambda: np.array([solve(x) for x in batch]))


def compare(points: int, k: int, peers: dict) -> None:
    batch = moving_averages(2048 if k <= 10 else 128, points, k)
    seconds, found = timed(lambda: jaxel.statistic(jaxel.EL(), batch), repeats=20)
    inside = np.isfinite(found.value)
    line = f"{1e6 * seconds / len(batch):.1f} µs"
    for name, peer in peers.items():
        # Outside the hull the peers run to their iteration limits, which would flatter jaxel.
        peer_seconds, values = peer(batch[inside])
        each, close = (
            peer_seconds / inside.sum(),
            np.isclose(values, found.value[inside], rtol=1e-6),
        )
        line += f"; {each * len(batch) / seconds:.0f} times {name} ({close.mean():.0%} equal)"
    report(f"{points} points, k = {k}", line)


def scaling() -> None:
    for points in (1_000, 10_000, 100_000):
        batch = moving_averages(4_096_000 // points, points, 2)
        seconds, _ = timed(lambda batch=batch: jaxel.statistic(jaxel.EL(), batch), repeats=5)
        each = 1e9 * seconds / (len(batch) * points)
        report(f"{points:,} points, k = 2", f"{each:.1f} ns a point")


def hull() -> None:
    batch = moving_averages(1024, 900, 5)
    batch += batch.std() / 2  # so that some lie outside
    seconds, found = timed(lambda: jaxel.statistic(jaxel.EL(), batch), repeats=5)

    def inside(x: np.ndarray) -> bool:
        return optimize.linprog(np.zeros(900), A_eq=x.T, b_eq=np.zeros(5), bounds=(1, None)).success

    peer_seconds, verdicts = timed(lambda: [inside(x) for x in batch[:256]])
    same = np.mean(np.isfinite(found.value[:256]) == verdicts)
    result = f"{4 * peer_seconds / seconds:.0f} times SciPy's linprog ({same:.0%} equal)"
    report("the hull of 900 points, k = 5", result)


if __name__ == "__main__":
    installed = {"gmm": (gmm, has_gmm()), "statsmodels": (statsmodels, has_statsmodels())}
    for shape in SHAPES:
        compare(*shape, {name: peer for name, (peer, present) in installed.items() if present})
    scaling()
    hull()
