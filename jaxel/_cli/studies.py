"""``jaxel table``, ``jaxel bound`` and ``jaxel coverage``."""

from typing import Annotated

from typer import Context, Option

import jaxel
from jaxel._base.defaults import BOUND_REPLICATIONS, COVERAGE_DRAWS, COVERAGE_REPLICATIONS

from . import arguments as a
from .running import Destination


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
    calibration: Annotated[
        str, Option(help="One or more of fixed-b, chi2, sieve, auto, conservative.")
    ] = "fixed-b",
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
        str | None, Option(help="less or greater, as in fit; or false means, for the power.")
    ] = None,
    side: a.Side = "two-sided",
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
    direction = "two-sided"
    if alternative in ("two-sided", "less", "greater"):
        direction = alternative
        alternative = None
    results = jaxel.coverage(
        a.methods_from(method, a.method_options(context)),
        a.processes_from(k, rho, theta, innovations),
        a.numbers("--n", n),
        a.numbers("--level", level),
        a.words(calibration),
        alternatives=None if alternative is None else a.numbers("--alternative", alternative),
        model=None if quantile is None else jaxel.models.Quantile(quantile),
        alternative=direction,
        side=side,
        width=width,
        draws=draws,
        **a.study_options(context),
    )
    destination.write(results, lambda: jaxel.plots.coverage(results), digits=4)
