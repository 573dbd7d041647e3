"""The commands that simulate, and those that report on the machine."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Exit, Option

import jaxel
from jaxel._base.defaults import BOUND_REPLICATIONS, COVERAGE_DRAWS, COVERAGE_REPLICATIONS

from . import arguments as a
from .running import Destination, say

# Without these a table of critical values fits 100 columns. total_error includes the first two.
_DETAILS = ["grid_error", "interpolation_error", "level_error", "value_scaled"]


def table(
    context: Context,
    method: a.Methods,
    k: a.K = "1",
    b: a.B = None,
    c: a.C = None,
    level: a.Levels = "0.95",
    block_size: a.BlockSize = None,
    kernel: a.Kernel = None,
    bandwidth: a.Bandwidth = None,
    weight: a.Weight = None,
    divergence: a.Divergence = None,
    adjust: a.Adjust = False,
    terms: a.Terms = None,
    lags: a.Lags = None,
    grid: Annotated[
        int | None, Option(help="The law for this many normals, not the limit.")
    ] = None,
    rtol: a.Rtol = None,
    estimator: Annotated[str, Option(help="auto, conditional or plain Monte Carlo.")] = "auto",
    replications: a.Replications = None,
    seed: a.Seed = 0,
    checkpoint: a.Checkpoint = None,
    scheduler: a.Scheduler = None,
    precision: a.Precision = None,
    format: a.Format = None,
    output: a.Output = None,
    all_columns: Annotated[
        bool, Option("--all-columns", help=f"In text too, show {', '.join(_DETAILS)}.")
    ] = False,
    no_cache: a.NoCache = False,
) -> None:
    """Simulate a table of critical values."""
    destination = Destination(format, output)
    values = jaxel.critical_table(
        a.methods_from(method, a.method_options(context)),
        a.numbers("--k", k),
        a.numbers("--level", level),
        grid=grid,
        estimator=estimator,
        **a.study_options(context),
    )
    if destination.format == "text" and not all_columns:
        values = values.drop(columns=_DETAILS, errors="ignore")
    destination.write(values, digits=4)


def bound(
    context: Context,
    method: a.Methods,
    k: a.K = "1",
    n: Annotated[str, Option("--n", help="Sample sizes; inf is the limit.")] = "inf",
    b: a.B = None,
    c: a.C = None,
    block_size: a.BlockSize = None,
    weight: a.Weight = None,
    divergence: a.Divergence = None,
    adjust: a.Adjust = False,
    rho: a.Rho = None,
    theta: a.Theta = None,
    innovations: a.Innovations = "normal",
    how: Annotated[str, Option(help="auto, simulate, or upper for Proposition 3.1.")] = "auto",
    replications: a.FixedReplications = BOUND_REPLICATIONS,
    rtol: a.Rtol = None,
    seed: a.Seed = 0,
    checkpoint: a.Checkpoint = None,
    scheduler: a.Scheduler = None,
    precision: a.Precision = None,
    format: a.Format = None,
    output: a.Output = None,
    plot: a.Plot = None,
    no_cache: a.NoCache = False,
) -> None:
    """Give the most that a method's confidence region can cover."""
    destination = Destination(format, output, plot)
    bounds = jaxel.bound_table(
        a.methods_from(method, a.method_options(context)),
        n=a.numbers("--n", n),
        processes=a.processes_from(k, rho, theta, innovations),
        how=how,
        **a.study_options(context),
    )
    destination.write(bounds, lambda: jaxel.plots.bounds(bounds))


def coverage(
    context: Context,
    method: a.Methods,
    n: Annotated[str, Option("--n", help="Sample sizes.")],
    k: a.K = "1",
    b: a.B = None,
    c: a.C = None,
    level: a.Levels = "0.95",
    calibration: Annotated[str, Option(help=f"One or more of {a.CALIBRATIONS}.")] = "fixed-b",
    block_size: a.BlockSize = None,
    kernel: a.Kernel = None,
    bandwidth: a.Bandwidth = None,
    weight: a.Weight = None,
    divergence: a.Divergence = None,
    adjust: a.Adjust = False,
    terms: a.Terms = None,
    lags: a.Lags = None,
    rho: a.Rho = None,
    theta: a.Theta = None,
    innovations: a.Innovations = "normal",
    alternative: Annotated[
        list[str] | None,
        Option(
            "--alternative",
            "--side",
            help="less or greater, as in fit; or false means, for the power. Repeat it for both.",
        ),
    ] = None,
    quantile: a.Quantile = None,
    width: Annotated[bool, Option(help="Find interval widths when k is 1.")] = True,
    draws: Annotated[int, Option(help="Bootstrap draws in each sample.")] = COVERAGE_DRAWS,
    replications: a.FixedReplications = COVERAGE_REPLICATIONS,
    rtol: a.Rtol = None,
    seed: a.Seed = 0,
    checkpoint: a.Checkpoint = None,
    scheduler: a.Scheduler = None,
    precision: a.Precision = None,
    format: a.Format = None,
    output: a.Output = None,
    plot: a.Plot = None,
    no_cache: a.NoCache = False,
) -> None:
    """Simulate the coverage of confidence regions for a mean or a quantile."""
    destination = Destination(format, output, plot)
    side = "two-sided"
    false_means = []
    for text in alternative or []:
        if text in ("two-sided", "less", "greater"):
            side = text
        else:
            false_means += a.numbers("--alternative", text)
    results = jaxel.coverage(
        a.methods_from(method, a.method_options(context)),
        a.processes_from(k, rho, theta, innovations),
        a.numbers("--n", n),
        a.numbers("--level", level),
        a.words(calibration),
        alternatives=false_means or None,
        model=None if quantile is None else jaxel.models.Quantile(quantile),
        alternative=side,
        width=width,
        draws=draws,
        **a.study_options(context),
    )
    destination.write(results, lambda: jaxel.plots.coverage(results), digits=4)


def reproduce(
    context: Context,
    part: Annotated[
        list[str] | None,
        Argument(help="table1 to table6, figure1 to figure9, tables, figures or all."),
    ] = None,
    output: Annotated[Path, Option(metavar="DIR", help="The folder for the results.")] = Path(
        "reproduction"
    ),
    full: Annotated[
        bool, Option("--full", help="Use the paper's numbers of replications.")
    ] = False,
    north: Annotated[
        Path | None, Option(metavar="FILE", help="Monthly HadCRUT series, north.")
    ] = None,
    south: Annotated[
        Path | None, Option(metavar="FILE", help="Monthly HadCRUT series, south.")
    ] = None,
    replications: a.Replications = None,
    seed: a.Seed = 0,
    checkpoint: a.Checkpoint = None,
    scheduler: a.Scheduler = None,
    precision: a.Precision = None,
    format: Annotated[str | None, Option(help="Of the summary: text, csv, json or latex.")] = None,
    no_cache: a.NoCache = False,
) -> None:
    """Recompute the tables and figures of Zhang and Shao, beside the printed ones."""
    from jaxel.reproduce import reproduce as run

    destination = Destination(format, None)
    options = a.study_options(context)
    summary = run(part or "all", output, full=full, north=north, south=south, log=say, **options)
    destination.write(summary)
    say(f"the report is {output / 'report.html'}")


def devices(
    format: a.Format = None,
    output: a.Output = None,
    no_cache: a.NoCache = False,
    check: Annotated[
        bool, Option("--check", help="Run and time every study there: a report for an issue.")
    ] = False,
    wide: Annotated[
        bool, Option("--wide", help="With --check, run a GPU's code even on a CPU.")
    ] = False,
    minutes: a.Minutes = 5.0,
) -> None:
    """Show what will be used, and check it against float64 on the CPU."""
    import jax

    from jaxel._compile import cache_folder
    from jaxel._engine import core_count

    from . import selftest

    destination = Destination(format, output)
    say(f"jaxel {jaxel.__version__}, JAX {jax.__version__}, backend {jax.default_backend()}")
    say(f"devices: {', '.join(map(str, jax.local_devices()))}; {core_count()} CPU core(s)")
    if not check:  # a report is for others to read
        say(f"cache: {cache_folder() or 'off'}")
    jobs = selftest.checks("wide" if wide else "auto") if check else selftest.comparisons()
    _write_report(selftest.report_of(jobs, minutes), destination, digits=4 if check else 7)


def benchmark(
    replications: Annotated[
        int | None, Option(help="For each timing; by default 10000, or 200000 on a GPU.")
    ] = None,
    format: a.Format = None,
    output: a.Output = None,
    no_cache: a.NoCache = False,
    minutes: a.Minutes = 5.0,
) -> None:
    """Time a table on the default devices beside float64 on the CPU, for reporting."""
    import jax

    from jaxel._engine import Schedule
    from jaxel._numerics import tuned_path
    from jaxel._tables import MIN_REPLICATIONS

    from . import selftest

    destination = Destination(format, output)
    if replications is not None:
        Schedule.of(replications, 0, None, MIN_REPLICATIONS)  # bad input is no failed row
    say(f"tuned path on the CPU: {tuned_path()}")
    rows = selftest.report_of(selftest.timings(replications), minutes)
    versions = {"jax": jax.__version__, "tuned": tuned_path()}
    _write_report((row | versions for row in rows), destination, digits=4)


def _write_report(rows: Iterable[dict[str, Any]], destination: Destination, digits: int) -> None:
    import pandas as pd

    table = pd.DataFrame(rows)
    destination.write(table, digits=digits)
    if (table.check == "FAILED").any():
        raise Exit(1)
