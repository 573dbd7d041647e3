"""The paper's study of hemispheric temperatures, and the critical values behind its table."""

import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import jaxel

from ._parts import Part, judged, percentages, printed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PENALTIES = (0.05, 0.1, 0.2, 1.0, 2.0)
METHODS: list[jaxel.Method] = [
    *(
        method
        for size in (4, 8)
        for method in (
            *(jaxel.PBEL(block_size=size, c=c) for c in _PENALTIES),
            jaxel.BEL(block_size=size),
        )
    ),
    *(jaxel.PEBEL(c=c) for c in _PENALTIES),
    jaxel.EBEL(),
]
MODEL = jaxel.models.Regression(intercept=False)
DATA_REMARK = "The paper used HadCRUT3v, so results on a later release differ from its own."

_KEYS = ["hemisphere", "method", "block_size", "c"]
_PAPER_SAMPLES, _UNIT = 1000, 0.001
_PAPER_PATHS = 10_000  # behind its critical values; it does not say


@dataclass(frozen=True, eq=False)
class TemperatureStudy:
    """The result of `temperature_study`.

    Attributes
    ----------
    table : pandas.DataFrame
        For each hemisphere and method: the slope, its 95% fixed-b interval, and the coverage under
        non-overlapping block bootstraps with blocks of 4 and of 8.
    seasons : pandas.DataFrame
        hemisphere, year, JJA, DJF, and the moment at the estimate.

    Examples
    --------
    >>> import pandas as pd
    >>> from jaxel.reproduce import TemperatureStudy
    >>> seasons = pd.DataFrame({"hemisphere": "north", "year": [1850, 1851], "moment": [0.1, -0.1]})
    >>> TemperatureStudy(pd.DataFrame(), seasons).plot().axes[0].get_title()
    'north'
    """

    table: pd.DataFrame
    seasons: pd.DataFrame

    def plot(self) -> "Figure":
        """Draw the moments at the estimate against the year; return the figure."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 5), layout="constrained")
        groups = self.seasons.groupby("hemisphere")
        for ax, (name, part) in zip(
            figure.subplots(len(groups), squeeze=False)[:, 0], groups, strict=True
        ):
            ax.plot(part.year, part.moment)
            ax.axhline(0, color="black", linewidth=0.5)
            ax.set(title=name, xlabel="year", ylabel="JJA × residual")
        return figure


def seasons_of(file: str | os.PathLike, first: int = 1850, last: int = 2009) -> pd.DataFrame:
    """June to August, and the December to February that follows, for each year."""
    frame = jaxel.read_table(file, ["1", "2"], time="none")  # the months are checked below
    months: dict[int, float] = {}
    for line, time, anomaly in frame.itertuples():
        # The Met Office writes 1850-01; a re-export has 1850.01.
        match = re.fullmatch(
            r"(\d{4})[-./](0[1-9]|1[0-2])(-\d\d)?",
            time if isinstance(time, str) else f"{time:.6f}".removesuffix("0000"),
        )
        if not match or isinstance(anomaly, str):
            raise ValueError(
                f"{file}, line {line}: expected a month such as 1850-01 and an anomaly, got "
                f"{time}, {anomaly}"
            )
        if (month := 12 * int(match[1]) + int(match[2]) - 1) in months:
            raise ValueError(f"{file}, line {line}: the month {time} appears twice")
        months[month] = anomaly
    years = np.arange(first, last + 1)
    seasons = {"year": years}
    for name, start in (("JJA", 5), ("DJF", 11)):
        wanted = 12 * years[:, None] + start + np.arange(3)
        values = pd.Series(months).reindex(wanted.ravel())
        if values.isna().any():
            year, month = divmod(values.index[values.isna()][0], 12)
            raise ValueError(f"{file} has no value for {year}-{month + 1:02}, which {name} needs")
        seasons[name] = values.to_numpy().reshape(-1, 3).mean(axis=1)
    return pd.DataFrame(seasons)


def temperature_study(
    north: str | os.PathLike,
    south: str | os.PathLike,
    *,
    years: tuple[int, int] = (1850, 2009),
    replications: int = 1000,
    seed: int = 0,
    **options: Any,
) -> TemperatureStudy:
    """Regress winter on summer temperature anomalies, without an intercept, by every method.

    The paper used HadCRUT3v, which is in its authors' archive; docs/differences.md says where.
    Later releases give other numbers.

    Parameters
    ----------
    north, south : path
        Monthly HadCRUT series: in the Climatic Research Unit's layout, or with the month (1850-01
        or 1850.01) and then the anomaly.
    years : (int, int)
        The first and the last summer.
    replications, seed, **options
        For the bootstrap, as in `jaxel.coverage`.

    Returns
    -------
    TemperatureStudy

    Examples
    --------
    >>> from jaxel.reproduce import temperature_study
    >>> files = "HadCRUT3v-nh.dat", "HadCRUT3v-sh.dat"  # the data do not come with jaxel
    >>> try:
    ...     print(temperature_study(*files).table.groupby("hemisphere").estimate.first())
    ... except ValueError as error:
    ...     print(error)
    cannot read HadCRUT3v-nh.dat: No such file or directory; check the path
    """
    both = {"north": seasons_of(north, *years), "south": seasons_of(south, *years)}
    return study_of(both, "fixed-b", {**options, "replications": replications, "seed": seed})


def study_of(both: dict[str, pd.DataFrame], calibration: Any, options: Any) -> TemperatureStudy:
    tables = []
    for hemisphere, seasons in both.items():
        data = seasons[["DJF", "JJA"]]
        table = pd.DataFrame([_interval(data, method, calibration) for method in METHODS])
        seasons["moment"] = data.JJA * (data.DJF - table.estimate[0] * data.JJA)
        folder = options.get("checkpoint")
        run = {**options, "checkpoint": folder and Path(folder) / hemisphere}
        bootstraps = [jaxel.processes.BlockBootstrap(data, size) for size in (4, 8)]
        results = jaxel.coverage(
            METHODS, bootstraps, len(data), 0.95, calibration, model=MODEL, width=False, **run
        )
        for size, (_, part) in zip((4, 8), results.groupby("process", sort=False), strict=True):
            for name in ("coverage", "stderr", "bound", "failures"):
                table[f"{name}_{size}"] = part[name].to_numpy()
        settings = results[["method", "block_size", "c"]][: len(table)].assign(
            hemisphere=hemisphere
        )
        tables.append(pd.concat([settings, table], axis=1))
    stacked = pd.concat(
        [seasons.assign(hemisphere=name) for name, seasons in both.items()], ignore_index=True
    )
    return TemperatureStudy(pd.concat(tables, ignore_index=True), stacked)


def _interval(data: pd.DataFrame, method: jaxel.Method, calibration: Any) -> dict[str, Any]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxel.JaxelWarning)  # they go into the table
        fit = jaxel.fit(data, MODEL, method=method, calibration=calibration)
        interval = fit.confidence_interval(0.95)
    note = "; ".join(dict.fromkeys(str(warning.message) for warning in caught))
    return {
        "estimate": fit.estimate[0],
        "low": interval.low[0],
        "high": interval.high[0],
        "critical_value": interval.critical_value[0],
        "critical_stderr": interval.critical_stderr[0],
        "note": note,
    }


@dataclass(frozen=True)
class Implied(jaxel.calibrations.Calibration):
    """For each method, the statistic at the ends of the printed northern interval."""

    values: tuple[float, ...]

    def critical(self, method: jaxel.Method, n: int, k: int, level: float) -> tuple[float, float]:
        return self.values[METHODS.index(method)], 0.0


def _implied(north: pd.DataFrame, paper: pd.DataFrame) -> Implied:
    def mean_statistic(method: jaxel.Method, ends: Any) -> float:
        with warnings.catch_warnings(action="ignore", category=jaxel.JaxelWarning):
            fit = jaxel.fit(north[["DJF", "JJA"]], MODEL, method=method, calibration="fixed-b")
        return float(f"{np.mean([fit.test(end).statistic for end in ends]):.4g}")

    return Implied(tuple(map(mean_statistic, METHODS, paper[["low", "high"]].to_numpy())))


def _cells(table: pd.DataFrame, paper: pd.DataFrame, replications: int, doubt: Any) -> Any:
    """Each printed cell beside ours. ``doubt`` is the relative error of its critical value."""
    parts = []
    for name in ("low", "high"):
        cells = table[_KEYS].assign(cell=name, paper=paper[name], ours=table[name])
        # A width grows like the root of the critical value, and EBEL's about like that value.
        slope = (table.high - table.low) / np.where(table.method.str.endswith("EBEL"), 2, 4)
        cells["stderr"] = slope * table.critical_stderr / table.critical_value
        error = np.hypot(np.hypot(cells.stderr, slope * doubt), _UNIT / 12**0.5)
        parts.append(cells.assign(z=(cells.ours - cells.paper) / error))
    for size in (4, 8):
        name = f"coverage_{size}"
        cells = table[_KEYS].assign(cell=name, paper=paper[name], ours=100 * table[name])
        cells = cells.assign(stderr=100 * table[f"stderr_{size}"], replications=replications)
        parts.append(percentages(cells, _PAPER_SAMPLES, 0.1))
    cells = pd.concat(parts, ignore_index=True)
    return judged(cells, cells.z)


def table4(study: TemperatureStudy, run: dict[str, Any]) -> Part:
    table = study.table
    paper = printed("table4")
    both = {str(name): part.copy() for name, part in study.seasons.groupby("hemisphere")}
    implied = _implied(both["north"], paper)
    # The error of a plain quantile is that of its tail probability, times the law's slope.
    slopes = [
        np.ptp([jaxel.calibrations.FixedB().critical(m, 160, 1, p)[0] for p in (0.94, 0.96)]) / 0.02
        for m in METHODS
    ]
    doubt = np.tile(slopes, 2) * (0.0475 / _PAPER_PATHS) ** 0.5 / table.critical_value
    cells = _cells(table, paper, run["replications"], doubt)
    traced = _cells(study_of(both, implied, run).table, paper, run["replications"], 0)
    cells = cells.assign(traced=traced.ours, traced_z=traced.z, traced_agrees=traced.agrees)

    beside = ["low", "high", "coverage_4", "stderr_4", "coverage_8", "stderr_8", "critical_value"]
    paper[["coverage_4", "coverage_8"]] /= 100
    table = table.join(paper.drop(columns=_KEYS).add_prefix("paper_"))
    table["paper_critical_value"] = np.tile(implied.values, 2)
    pairs = (c for name in beside for c in (f"paper_{name}", name) if c in table)
    first = [*_KEYS, "estimate", *pairs]
    table = table[[*first, *(name for name in table if name not in [*first, "note"]), "note"]]
    remark = (
        f"{DATA_REMARK} With the critical values that the printed northern intervals imply, "
        f"{cells.traced_agrees.sum()} of the {len(cells)} cells agree."
    )
    title = "Temperature intervals and bootstrap coverage"
    return Part(title, remark, table, rows=tuple(_KEYS), columns=("cell",), cells=cells)
