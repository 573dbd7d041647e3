"""``jaxel fit``."""

from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Argument, Context, Option

import jaxel
from jaxel._base.checks import probability
from jaxel._base.defaults import FIT_CALIBRATION, FIT_DRAWS, PENALTY

from . import arguments as a
from .running import Destination, say

if TYPE_CHECKING:
    from jaxel._files import FileContents


def fit(
    context: Context,
    file: Annotated[
        str, Argument(help="Text, Excel, Stata or Parquet, packed or not; - is standard input.")
    ],
    column: Annotated[
        list[str] | None, Option(help="A name or position; repeat it for several means.")
    ] = None,
    formula: Annotated[str | None, Option(help='"y ~ x", or "y ~ x | z" with instruments.')] = None,
    method: Annotated[
        str | None, Option(help=f"One of {', '.join(a.METHODS)}; by default that of jaxel.fit.")
    ] = None,
    b: Annotated[
        str | None,
        Option("--b", help="Block fraction or auto; by default 1/√n, or 1.5/√n for a formula."),
    ] = None,
    c: Annotated[str | None, Option("--c", help=f"Penalty or auto; {PENALTY} for pbel.")] = None,
    block_size: a.BlockSize = None,
    kernel: a.Kernel = None,
    bandwidth: a.Bandwidth = None,
    weight: a.Weight = None,
    terms: a.Terms = None,
    lags: a.Lags = None,
    divergence: a.Divergence = None,
    adjust: a.Adjust = False,
    estimator: Annotated[
        str | None, Option(help="one-step, iterated, two-step or likelihood.")
    ] = None,
    family: Annotated[str | None, Option(help="binomial or poisson, with a formula.")] = None,
    weights: Annotated[str | None, Option(help="The column of weights, with a formula.")] = None,
    quantile: a.Quantile = None,
    test: Annotated[
        list[str] | None, Option(help='Test "a + b = 1, c = 0" in place of the summary; repeat it.')
    ] = None,
    alternative: Annotated[str, Option(help="two-sided, less or greater.")] = "two-sided",
    calibration: Annotated[str, Option(help=f"One of {a.CALIBRATIONS}.")] = FIT_CALIBRATION,
    level: Annotated[float, Option(help="The confidence level.")] = 0.95,
    null: Annotated[float, Option(help="The value that each parameter is tested against.")] = 0.0,
    missing: Annotated[str, Option(help="trim the ends, drop inner rows too, or raise.")] = "trim",
    na: Annotated[
        list[str] | None, Option(help="A further mark of a missing value, or none.")
    ] = None,
    zero: Annotated[list[str] | None, Option(help="A mark that stands for 0, such as -.")] = None,
    ignore: Annotated[list[str] | None, Option(help="A word beside values, such as mm.")] = None,
    time: Annotated[str | None, Option(help="The column of times, or none.")] = None,
    heading: Annotated[int | None, Option(help="The line of the heading; 0 for none.")] = None,
    skip: Annotated[list[str] | None, Option(help="Lines to leave out, as in 3,60-62.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,")] = None,
    delimiter: Annotated[str | None, Option(help="One character, tab, space or none.")] = None,
    encoding: Annotated[str | None, Option(help="That of a text file, such as cp850.")] = None,
    sheet: Annotated[str | None, Option(help="Which sheet of a workbook.")] = None,
    table: Annotated[int | None, Option(help="Which of several tables, from 1.")] = None,
    member: Annotated[str | None, Option(help="Which file of a zip archive.")] = None,
    draws: Annotated[int, Option("--draws", "--replications", help="Bootstrap draws.")] = FIT_DRAWS,
    seed: a.Seed = 0,
    window: Annotated[int | None, Option(help="Fit each window of this many rows.")] = None,
    step: Annotated[int, Option(help="Rows from one window to the next.")] = 1,
    expanding: Annotated[bool, Option("--expanding", help="Start each window at row 1.")] = False,
    format: a.Format = None,
    output: a.Output = None,
    plot: a.Plot = None,
    no_cache: a.NoCache = False,
) -> None:
    """Estimate a mean or a regression from a file, with confidence intervals."""
    from jaxel._data import CALENDAR, DataPart, Periods, formula_variables, weights_of
    from jaxel._files import ReadingOptions, contents_of
    from jaxel._fit import default_block_size, with_bounds

    destination = Destination(format, output, plot)
    probability(level)
    if column and formula:
        raise ValueError("give --column or --formula, not both")
    if weights and not formula:
        raise ValueError('--weights needs --formula; a weighted mean is "y ~ 1"')
    if formula and quantile is not None:
        raise ValueError("--quantile is of one column, so it takes no --formula")
    if (test and window is not None) or (alternative != "two-sided" and not test):
        raise ValueError("--alternative needs --test, and --test takes no --window")
    model = formula if quantile is None else jaxel.models.Quantile(quantile)
    if window is None and (expanding or step != 1):
        raise ValueError("--step and --expanding need --window")
    destination.spare(file)
    settings = a.method_options(context)
    _method(method or "pbel", settings, 1)  # refuse bad options before reading a large file

    wanted = column
    optional = []
    if formula:
        wanted = formula_variables(formula)
        optional = [name for name in wanted if name in CALENDAR]
        if weights and weights not in wanted:
            wanted.append(weights)
    contents = contents_of(file, member, wanted, ReadingOptions.of(context.params), optional)
    say(_what_was_read(contents))
    frame, timeline, order = contents
    size = default_block_size(window or len(frame.dropna()), mean=not formula)
    chosen = _method(method or "pbel", settings, size) if method or settings else None
    options: dict[str, Any] = {
        "calibration": calibration,
        "level": level,
        "missing": missing,
        "method": chosen,
        "draws": draws,
        "seed": seed,
        "estimator": estimator,
        "family": family,
        "weights": weights,
    }
    if timeline and window is not None:  # a window is known by its last period
        frame = frame.set_axis([timeline.written(row) for row in range(len(frame))])
    dates = timeline.parts[0].name if timeline and timeline.is_date_column else None
    part = DataPart(frame, "x", is_indexed=True, dates=dates)
    numbers = weights_of(weights, [part]) if weights else None
    data = Periods([part], timeline, order.rows, order.remark, numbers)
    if window is not None:
        windows = jaxel.rolling(
            data, model, window=window, step=step, expanding=expanding, **options
        )
        windows.index.name = "period" if timeline else "line"
        destination.write(windows, lambda: jaxel.plots.rolling(windows), digits=6)
        return
    fitted = jaxel.fit(data, model, **options)
    if test:
        import pandas as pd

        tests = pd.DataFrame([vars(fitted.test(one, alternative=alternative)) for one in test])
        destination.write(
            with_bounds(tests[["hypothesis", *tests.columns[:-1]]]), fitted.plot, digits=6
        )
        return
    summary = fitted.summary(null=null)
    facts = {
        "method": repr(fitted.method),
        "calibration": calibration,
        "level": level,
        "n": fitted.n,
    }
    rows = summary.table.assign(**facts, note="; ".join(summary.notes))
    destination.write(rows, fitted.plot, text=f"{summary}\n", digits=12)


def _method(name: str, settings: dict[str, Any], default_size: int) -> "jaxel.Method":
    if name.lower() in ("bel", "pbel") and not {"b", "block_size"} & set(settings):
        settings = {**settings, "block_size": str(default_size)}
    method, *others = a.methods_from(name, settings)
    if others:
        raise ValueError("fit takes one method, and one value for each of its options")
    return method


def _what_was_read(contents: "FileContents") -> str:
    frame, timeline, order = contents
    parts = [
        f"read {frame.attrs['source']}: {np.sum(order.rows >= 0)} rows, lines {frame.index.min()} "
        f"to {frame.index.max()}"
    ]
    if timeline:
        parts.append(f"{timeline.written(0)} to {timeline.written(-1)}")
    for name, values in frame.select_dtypes(np.number).items():
        parts.append(f"{name} ranges from {values.min():.12g} to {values.max():.12g}")
    return "; ".join(parts)
