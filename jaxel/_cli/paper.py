"""``jaxel reproduce``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from . import arguments as a
from .running import Destination, say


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
