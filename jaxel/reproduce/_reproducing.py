"""Run parts of the reproduction, and write their files."""

import functools
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

import jaxel

from . import _figures, _report, _tables
from ._parts import Part, Settings
from ._records import table4
from ._temperature import DATA_REMARK, TemperatureStudy, seasons_of, temperature_study

_TABLES = [f"table{i}" for i in range(1, 7)]
_FIGURES = [f"figure{i}" for i in range(1, 10)]
_TEMPERATURE = ["table4", "figure6"]
_GROUPS = {
    "all": _TABLES + _FIGURES,
    "tables": _TABLES,
    "figures": _FIGURES,
    "temperature": _TEMPERATURE,
}


def reproduce(
    parts: str | Iterable[str] = "all",
    output: str | os.PathLike = "reproduction",
    *,
    full: bool = False,
    north: str | os.PathLike | None = None,
    south: str | os.PathLike | None = None,
    replications: int | None = None,
    seed: int = 0,
    log: Callable[[str], Any] = lambda message: None,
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
            "the temperature study needs both monthly HadCRUT files: --north and --south"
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
            rows.append({"part": name, "title": "skipped: needs --north and --south"})
            continue
        log(name)
        if name == "table4":
            part = table4(temperature(), settings.run("temperature-traced", 1_000, 1_000))
        elif name == "figure6":
            title = "Moments of the temperature regression"
            study = temperature()
            part = Part(title, DATA_REMARK, study.seasons, {"": study.plot()})
        else:
            part = getattr(_tables if name in _TABLES else _figures, name)(settings)
        sections.append(_report.section(name, part, _save(name, part, folder)))
        rows.append(
            {
                "part": name,
                "title": part.title,
                "failures": part.table.filter(like="failures").sum().sum(),
            }
        )
        if part.rows:
            rows[-1] |= {"cells": len(part.compared), "agree": part.compared.agrees.sum()}
    summary = pd.DataFrame(rows, columns=["part", "title", "cells", "agree", "failures"])
    (folder / "report.html").write_text(_report.page(summary, sections), encoding="utf-8")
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
