"""``jaxel fit``."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from .._checks import probability
from .._files.reader import read_table
from .._inference.data import formula_variables
from .._inference.fit import DEFAULT_CALIBRATION, DEFAULT_METHOD
from .._inference.fit import fit as run_fit
from . import arguments as a
from .running import Destination, say


def fit(
    file: Annotated[
        str, Argument(help="CSV, TSV, a whitespace table or xlsx; - is standard input.")
    ],
    column: Annotated[
        list[str] | None, Option(help="A name or position; repeat it for several means.")
    ] = None,
    formula: Annotated[str | None, Option(help='"y ~ x", or "y ~ x | z" with instruments.')] = None,
    method: Annotated[str | None, Option(help=f"By default {DEFAULT_METHOD}.")] = None,
    b: Annotated[str | None, Option("--b", help="Block fraction, or auto.")] = None,
    c: Annotated[str | None, Option("--c", help="Penalty, or auto.")] = None,
    block_size: a.BlockSize = None,
    kernel: a.Kernel = None,
    bandwidth: a.Bandwidth = None,
    weight: a.Weight = None,
    calibration: Annotated[str, Option(help="sieve, fixed-b or chi2.")] = DEFAULT_CALIBRATION,
    level: float = 0.95,
    null: Annotated[float, Option(help="The value that each parameter is tested against.")] = 0.0,
    missing: Annotated[str, Option(help="trim the ends, drop inner rows too, or raise.")] = "trim",
    na: Annotated[list[str] | None, Option(help="A further mark of a missing value.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,")] = None,
    delimiter: Annotated[str | None, Option(help="One character, tab, space or none.")] = None,
    encoding: str | None = None,
    sheet: str | None = None,
    draws: Annotated[int, Option("--draws", "--replications", help="Sieve draws.")] = 999,
    seed: a.Seed = 0,
    format: a.Format = None,
    output: a.Output = None,
    plot: a.Plot = None,
    no_cache: a.NoCache = False,
) -> None:
    """Estimate a mean or a regression from a file, with confidence intervals."""
    destination = Destination(format, output, plot)
    probability(level)
    if column and formula:
        raise ValueError("give --column or --formula, not both")
    if Path(file).exists() and any(
        path and path.exists() and path.samefile(file) for path in (output, plot)
    ):
        raise ValueError("the output would overwrite the data; name another file")
    settings = {
        "b": b,
        "c": c,
        "block_size": block_size,
        "kernel": kernel,
        "bandwidth": bandwidth,
        "weight": weight,
    }
    chosen = None
    if method or any(settings.values()):
        method = method or "pbel"
        if method.lower() in ("bel", "pbel") and not (b or block_size):
            settings["b"] = str(DEFAULT_METHOD.b)
        chosen, *others = a.methods_from(method, **settings)
        if others:
            raise ValueError("fit takes one method, and one value for each of its options")

    wanted = formula_variables(formula) if formula else column
    frame = read_table(
        file,
        wanted,
        na=na or (),
        decimal=decimal,
        delimiter=delimiter,
        encoding=encoding,
        sheet=sheet,
    )
    say(_what_was_read(frame))
    if "times" in frame.attrs and frame.isna().any(axis=None):
        labels = [
            f"{line} ({time})" for line, time in zip(frame.index, frame.attrs["times"], strict=True)
        ]
        frame = frame.set_axis(labels).rename_axis("line")
    fitted = run_fit(
        frame,
        formula,
        method=chosen,
        calibration=calibration,
        level=level,
        missing=missing,
        draws=draws,
        seed=seed,
    )
    summary = fitted.summary(null=null)
    facts = {
        "method": repr(fitted.method),
        "calibration": calibration,
        "level": level,
        "n": fitted.n,
    }
    table = summary.table.assign(**facts, note="; ".join(summary.notes))
    destination.write(table, fitted.plot, text=f"{summary}\n", digits=12)


def _what_was_read(frame: Any) -> str:
    parts = [
        f"read {frame.attrs['source']}: {len(frame)} rows, lines {frame.index[0]} to "
        f"{frame.index[-1]}"
    ]
    if times := frame.attrs.get("times"):
        parts.append(f"{times[0]} to {times[-1]}")
    for name, values in frame.select_dtypes(np.number).items():
        parts.append(f"{name} ranges from {values.min():.12g} to {values.max():.12g}")
    return "; ".join(parts)
