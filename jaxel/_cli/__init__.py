"""The command line."""

import typer

from jaxel import __version__

from . import commands, estimate
from .running import guarded

app = typer.Typer(
    help="Empirical likelihood for time series: critical values, coverage and inference.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    commands.table,
    commands.bound,
    commands.coverage,
    estimate.fit,
    commands.reproduce,
    commands.devices,
    commands.benchmark,
):
    # A description that is given here is wrapped, where one that typer finds would be cut short.
    app.command(short_help=_command.__doc__)(guarded(_command))


@app.callback(invoke_without_command=True)
def _top(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    if version:
        print(__version__)
        raise typer.Exit


def main() -> None:
    app(prog_name="jaxel")
