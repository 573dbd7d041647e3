"""The command line."""

import typer

from jaxel import __version__

from . import estimate, machine, paper, studies
from .running import guarded

app = typer.Typer(
    help="Empirical likelihood for time series: critical values, coverage and inference.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    studies.table,
    studies.bound,
    studies.coverage,
    estimate.fit,
    paper.reproduce,
    machine.devices,
    machine.benchmark,
):
    app.command()(guarded(_command))


@app.callback(invoke_without_command=True)
def _top(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    if version:
        print(__version__)
        raise typer.Exit


def main() -> None:
    app(prog_name="jaxel")
