"""Whole studies beside R loops over gmm's solver, on one core, with compile time included."""

from benchmarking import has_gmm, report, run_r, timed, use_cores

use_cores(1)

import numpy as np  # noqa: E402

import jaxel  # noqa: E402

FRACTIONS = [b / 100 for b in range(2, 21, 2)]
RTOL = 0.005


def r_seconds(n: int, k: int, rho: float, count: int) -> list[float]:
    """Seconds a replication: for the shared sample, then for each b."""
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


def critical_values(with_r: bool) -> None:
    methods = [jaxel.BEL(b=b) for b in FRACTIONS]
    seconds, table = timed(lambda: jaxel.critical_table(methods, [1, 2], rtol=RTOL, progress=False))
    measure = "BEL quantiles to 0.5%; k = 1, 2; ten b"
    assert (table.stderr <= RTOL * table.value).all()
    if not with_r:
        report(measure, f"{seconds:.0f} s")
        return
    each_own = all_alike = 0.0
    for k in (1, 2):
        # A plain quantile has the standard error sqrt(p (1 - p) / R) times the law's slope.
        around = np.array(
            [[jaxel.critical_value(m, k, p).value for p in (0.94, 0.95, 0.96)] for m in methods]
        )
        needed = 0.95 * 0.05 * ((around[:, 2] - around[:, 0]) / 0.02 / (RTOL * around[:, 1])) ** 2
        path, *cells = r_seconds(10_000, k, 0, 200)
        each_own += path * needed.max() + np.dot(cells, needed)
        all_alike += (path + sum(cells)) * needed.max()
    result = f"{seconds:.0f} s; {all_alike / seconds:.0f} times R on shared paths of 10,000 points"
    report(
        measure, f"{result}, {each_own / seconds:.0f} times if R drops a cell once it is accurate"
    )


def coverage(with_r: bool) -> None:
    methods, count = [jaxel.BEL(b=b) for b in FRACTIONS], 200_000
    for k in (1, 2):

        def study(k: int = k) -> object:
            process = jaxel.processes.AR(0.5, k)
            return jaxel.coverage(
                methods, process, 100, width=False, replications=count, progress=False
            )

        seconds = timed(study)[0]
        result = f"{seconds:.1f} s"
        if with_r:
            result += f"; {count * sum(r_seconds(100, k, 0.5, 3000)) / seconds:.0f} times R"
        report(f"coverage at n = 100, k = {k}; ten b, {count:,} samples, no widths", result)


if __name__ == "__main__":
    present = has_gmm()
    critical_values(present)
    coverage(present)
