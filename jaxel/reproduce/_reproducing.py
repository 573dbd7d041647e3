"""Run parts of the reproduction, and write their files and one self-contained HTML page."""

import base64
import functools
import html
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

import jaxel

from ._parts import FAMILY_ERROR, Part, Settings
from ._simulations import SIMULATIONS
from ._temperature import DATA_REMARK, TemperatureStudy, seasons_of, table4, temperature_study

_TABLES = [f"table{i}" for i in range(1, 7)]
_FIGURES = [f"figure{i}" for i in range(1, 10)]
_TEMPERATURE = ["table4", "figure6"]
_GROUPS = {
    "all": _TABLES + _FIGURES,
    "tables": _TABLES,
    "figures": _FIGURES,
    "temperature": _TEMPERATURE,
}

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 72em; margin: 2em auto; padding: 0 1em; }
table { border-collapse: collapse; font-size: 12px; } .wide { overflow-x: auto; }
th, td { border: 1px solid #ccc; padding: 2px 6px; text-align: right; white-space: nowrap; }
th { background: #f3f3f3; } .differs { background: #ffd9d4; font-weight: bold; }
small { color: #555; } img { max-width: 100%; }
"""


def reproduce(
    parts: str | Iterable[str] = "all",
    output: str | os.PathLike = "reproduction",
    *,
    full: bool = False,
    north: str | os.PathLike | None = None,
    south: str | os.PathLike | None = None,
    replications: int | None = None,
    seed: int = 0,
    log: Callable[[str], object] = lambda message: None,
    **options: Any,
) -> pd.DataFrame:
    """Recompute the paper, into CSV, LaTeX and PNG files and ``report.html``.

    The same call resumes an interrupted run, and ``full=True`` extends a quick one.

    Parameters
    ----------
    parts : str or sequence of str
        "table1" to "table6", "figure1" to "figure9", "tables", "figures", "temperature" or "all".
    output : path
        A folder. Unless ``checkpoint`` names another place, the checkpoints go inside it.
    full : bool
        Use at least the paper's numbers of replications.
    north, south : path, optional
        The files of `temperature_study`. Without them, its table and figure are skipped.
    replications : int, optional
        One number for every part.
    log : callable
        Is given a line as each part starts.
    seed, **options
        As for `jaxel.critical_table`.

    Returns
    -------
    pandas.DataFrame
        For each part, the printed cells compared, how many agree, and the failed replications.

    Examples
    --------
    A run this short warns of its large errors.

    >>> import tempfile, warnings
    >>> from jaxel.reproduce import reproduce
    >>> with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
    ...     reproduce("table6", folder, replications=256).cells.tolist()
    [20]
    """
    asked = [parts] if isinstance(parts, str) else list(parts)
    names = list(dict.fromkeys(name for word in asked for name in _GROUPS.get(word, [word])))
    if unknown := [name for name in names if name not in _GROUPS["all"]]:
        raise ValueError(
            f"no part {unknown[0]!r}; choose from {', '.join([*_GROUPS, *_GROUPS['all']])}"
        )
    files = [file for file in (north, south) if file is not None]
    if len(files) == 1 or (not files and set(asked) & {"temperature", *_TEMPERATURE}):
        raise ValueError(
            "the temperature study needs both monthly HadCRUT files; give north= and south="
        )
    for file in files:
        seasons_of(file)  # a bad file should stop the run now, and not after the other parts
    folder = Path(output)
    checkpoint = Path(options.pop("checkpoint", None) or folder / "checkpoints")
    settings = Settings(full, replications, seed, checkpoint, options)
    folder.mkdir(parents=True, exist_ok=True)

    @functools.cache
    def temperature() -> TemperatureStudy:
        return temperature_study(*files, **settings.run("temperature", 1_000, 1_000))

    rows: list[dict[str, Any]] = []
    sections = []
    for name in names:
        if name in _TEMPERATURE and not files:
            rows.append({"part": name, "title": "skipped: needs the temperature files"})
            continue
        log(name)
        if name == "table4":
            part = table4(temperature(), settings.run("temperature-traced", 1_000, 1_000))
        elif name == "figure6":
            title = "Moments of the temperature regression"
            study = temperature()
            part = Part(title, DATA_REMARK, study.seasons, {"": study.plot()})
        else:
            part = SIMULATIONS[name](settings)
        sections.append(_section(name, part, _save(name, part, folder)))
        failures = part.table.filter(like="failures").sum().sum()
        row = {"part": name, "title": part.title, "failures": failures}
        if part.rows:
            row |= {"cells": len(part.compared), "agree": part.compared.agrees.sum()}
        rows.append(row)
    summary = pd.DataFrame(rows, columns=["part", "title", "cells", "agree", "failures"])
    (folder / "report.html").write_text(_page(summary, sections), encoding="utf-8")
    return summary


def _save(name: str, part: Part, folder: Path) -> list[Path]:
    for format, suffix in (("csv", "csv"), ("latex", "tex")):
        (folder / f"{name}.{suffix}").write_text(
            jaxel.format_table(part.table, format), encoding="utf-8"
        )
    if part.cells is not None:
        text = jaxel.format_table(part.cells, "csv")
        (folder / f"{name}-cells.csv").write_text(text, encoding="utf-8")
    images = [folder / f"{name}{ending}.png" for ending in part.figures]
    for image, figure in zip(images, part.figures.values(), strict=True):
        figure.savefig(image, dpi=100)
        if figure.canvas.manager is not None:  # pyplot would keep it alive
            from matplotlib import pyplot

            pyplot.close(figure)
    return images


def _comparison(part: Part) -> str:
    def label(names: tuple[str, ...], values: Any) -> str:
        return html.escape(
            ", ".join(
                value if isinstance(value, str) else f"{name} = {value:g}"
                for name, value in zip(names, values, strict=True)
                if value == value
            )
        )

    def cell(row: "pd.Series") -> str:
        error = f" ± {row.stderr:.2g}" if row.stderr > 1e-4 else ""
        marked = "" if row.agrees else ' class="differs"'
        return (
            f"<td{marked}>{row.paper:g}<br>{row.ours:.4g}<small>{error}<br>z = "
            f"{row.z:.1f}</small></td>"
        )

    lines: list[str] = []
    for key, cells in part.compared.groupby(list(part.rows), sort=False, dropna=False):
        cells = cells.sort_values(list(part.columns), kind="stable")
        if not lines:
            heads = (label(part.columns, values) for values in cells[list(part.columns)].to_numpy())
            lines.append("<tr><th></th>" + "".join(f"<th>{head}</th>" for head in heads) + "</tr>")
        lines.append(
            f"<tr><th>{label(part.rows, key)}</th>{''.join(map(cell, cells.itertuples()))}</tr>"
        )
    return f"<table>{''.join(lines)}</table>"


def _plain(table: pd.DataFrame) -> str:
    return str(
        table.to_html(index=False, na_rep="", border=0, float_format=lambda value: f"{value:.4g}")
    )


def _section(name: str, part: Part, images: list[Path]) -> str:
    pieces = [f"<h2>{html.escape(f'{name}: {part.title}')}</h2><p>{html.escape(part.remark)}</p>"]
    if "replications" in part.table:
        pieces.append(f"<p>Up to {part.table.replications.max():,.0f} replications a cell.</p>")
    for image in images:
        encoded = base64.b64encode(image.read_bytes()).decode()
        pieces.append(
            f'<img alt="{html.escape(part.title)}" src="data:image/png;base64,{encoded}">'
        )
    if not images:
        table = _comparison(part) if part.rows else _plain(part.table)
        pieces.append(f'<div class="wide">{table}</div>')
    return "\n".join(pieces)


def _page(summary: pd.DataFrame, sections: list[str]) -> str:
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><title>Zhang and Shao, recomputed</title>
<style>{_STYLE}</style>
<h1>Zhang and Shao, recomputed</h1>
<p>The tables and figures of “On the Coverage Bound Problem of Empirical Likelihood Methods for Time
Series”, by jaxel {jaxel.__version__}. Each cell shows the printed value, ours with its standard
error, and the difference z in standard errors of both, after allowing for rounding. A cell is
shaded if z passes the Bonferroni limit that keeps false alarms to {FAMILY_ERROR:.0%} a table.</p>
{_plain(summary)}
{"".join(sections)}
</html>
"""
