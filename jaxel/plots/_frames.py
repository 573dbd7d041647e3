"""Plots of coverage experiments, bounds and the choice of c."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxel._base.checks import one_of
from jaxel._io.drawing import literal, paired_panels, panels
from jaxel._statistics.methods import METHOD_FIELDS

if TYPE_CHECKING:
    import pandas as pd

_STYLES = ["-", "--", "-.", ":"]


def _settings(table: "pd.DataFrame") -> list[str]:
    """What tells one test from another. A method's columns come before the process."""
    names = list(table)
    own = names[1 : names.index("process")] if names[0] == "method" and "process" in names else []
    return list(dict.fromkeys([*METHOD_FIELDS, *own, "calibration", "level"]))


def _coordinates(table: "pd.DataFrame") -> list[str]:
    """The parameters of a grid of processes."""
    names = list(table)
    return names[names.index("process") + 1 : names.index("k")] if "process" in names else []


def _designs(table: "pd.DataFrame", x_name: str | None) -> list[str]:
    """What tells one design from another, if the horizontal axis has this column."""
    coordinates = _coordinates(table)
    process = coordinates if x_name in coordinates else ["process"]  # whose label would vary
    return [name for name in [*process, "k", "n"] if name != x_name]


def _hashable(table: "pd.DataFrame") -> "pd.DataFrame":
    """A grid may have arrays among its parameters."""

    def frozen(value: Any) -> Any:
        return tuple(np.ravel(value).tolist()) if isinstance(value, list | np.ndarray) else value

    return table.assign(**{name: table[name].map(frozen) for name in _coordinates(table)})


def _varying(table: "pd.DataFrame", names: list[str]) -> list[str]:
    return [name for name in names if name in table and table[name].nunique(dropna=False) > 1]


def _groups(table: "pd.DataFrame", names: list[str]) -> list[tuple[str, Any]]:
    """Split a table by some columns, and label each part."""

    def word(name: str, value: Any) -> str:
        if isinstance(value, str) and name in ("method", "output", "process", "calibration"):
            return value
        return f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"

    parts = table.groupby(names, dropna=False, sort=False) if names else [((), table)]
    return [
        (
            literal(
                ", ".join(
                    word(n, v) for n, v in zip(names, key, strict=True) if v == v and v is not None
                )
            ),
            part,
        )
        for key, part in parts
    ]


def _band(ax: Any, x: Any, y: Any, stderr: Any, span: Any, index: int, label: str) -> None:
    """A line with two standard errors either side. A value that has no x is drawn level."""
    x, y, stderr = (np.asarray(values, float) for values in (x, y, stderr))
    style = {"color": f"C{index % 10}", "linestyle": _STYLES[index // 10 % 4], "marker": "o"}
    if not np.isfinite(x).any():
        x = np.asarray(span, float)
        y = y[[0, 0]]
        stderr = stderr[[0, 0]]
        style |= {"linestyle": "--", "marker": ""}
    order = np.argsort(x)
    x = x[order]
    y = np.where(np.isfinite(y), y, np.nan)[order]
    stderr = stderr[order]
    ax.plot(x, y, markersize=3, label=label, **style)
    ax.fill_between(
        x, y - 2 * stderr, y + 2 * stderr, color=style["color"], alpha=0.15, linewidth=0
    )
    if len(x) == 1:
        ax.errorbar(x, y, 2 * stderr, color=style["color"])


def _numbers(column: "pd.Series") -> np.ndarray:
    return np.array([np.nan if isinstance(value, str) else value for value in column], float)


def _span(values: np.ndarray) -> list[float]:
    finite = values[np.isfinite(values)]
    if not len(finite):
        return [0, 1]
    return [finite.min(), finite.max()] if np.ptp(finite) else [finite[0] / 2, finite[0] * 1.5]


def coverage(table: "pd.DataFrame", against: str | None = None) -> Any:
    """Plot coverage, and width where there is one, with bands of two standard errors.

    Parameters
    ----------
    table : pandas.DataFrame
        From `jaxel.coverage`. Each process, k and n gets a panel.
    against : str, optional
        The column for the horizontal axis: "b", "block_size", "c", "n", "k", or a parameter of a
        grid. By default, the one of the first three that takes most values.

    Examples
    --------
    >>> import jaxel
    >>> methods = [jaxel.BEL(b=0.05), jaxel.BEL(b=0.1)]
    >>> table = jaxel.coverage(methods, jaxel.processes.AR(0.5, k=2), n=100, replications=500)
    >>> figure = jaxel.plots.coverage(table)
    >>> figure.axes[0].lines[0].get_xdata().tolist()  # one line, over b
    [0.05, 0.1]
    """
    choices = ["b", "block_size", "c"]
    table = _hashable(table[table.coverage.notna()])
    if against is not None and against not in choices:
        one_of("against", against, [*choices, "n", "k", *_coordinates(table)])
        table = table.assign(**{against: _axis(table[against])})
    if "alternative" in table:
        table = table.drop_duplicates(
            ["process", "k", "n", "method", *_varying(table, _settings(table))]
        )
    cells = _groups(table, _designs(table, against))
    shown = [("coverage", "stderr")]
    if table.width.notna().any():
        shown.append(("width", "width_stderr"))
    figure, axes = paired_panels(len(shown) * len(cells))
    for place, (title, cell) in enumerate(cells):
        row = axes[place * len(shown) : (place + 1) * len(shown)]
        x_name = against or max(choices, key=lambda name: cell[name].nunique())
        span = _span(_numbers(cell[x_name]))
        # "auto" has no place on the axis, so it is a line of its own.
        cell = cell.assign(
            method=cell.method.where(cell[x_name] != "auto", cell.method + f", {x_name} = auto")
        )
        lines = _groups(
            cell, ["method", *_varying(cell, [name for name in _settings(cell) if name != x_name])]
        )
        for ax, (y, stderr) in zip(row, shown, strict=True):
            for index, (label, line) in enumerate(lines):
                _band(ax, _numbers(line[x_name]), line[y], line[stderr], span, index, label)
            ax.set(title=title, xlabel=literal(x_name), ylabel="mean width" if y == "width" else y)
            if not np.isfinite(_numbers(cell[x_name])).any():
                ax.set(xlabel="", xticks=[])
            elif x_name == "c":
                ax.set_xscale("log")
        for level in cell.level.unique():
            row[0].axhline(level, color="black", linestyle=":", linewidth=1)
        row[0].legend(fontsize="x-small")
    return figure


def size_power(table: "pd.DataFrame") -> Any:
    """Plot each test's size-adjusted power against its size, with bars of two standard errors.

    A good test lies high up, on the dotted line of its nominal size.

    Parameters
    ----------
    table : pandas.DataFrame
        From `Fit.check`, `jaxel.power_table` with ``critical``, or `jaxel.coverage` with
        alternatives. Each design gets a panel.

    Examples
    --------
    >>> import jaxel
    >>> methods, process = [jaxel.EWC(6), jaxel.EWC(48)], jaxel.processes.AR(0.7)
    >>> table = jaxel.coverage(methods, process, 200, alternatives=[0.6], replications=500)
    >>> few, many = jaxel.plots.size_power(table).axes[0].containers
    >>> bool(many[0].get_xdata()[0] > few[0].get_xdata()[0])  # more terms, more false rejections
    True
    """
    if "size_adjusted_power" not in table:
        raise ValueError("the table has no power column; give coverage some alternatives")
    if "power" not in table:
        raise ValueError("the table has no sizes; give power_table the argument critical")
    if "size" not in table:
        table = table.assign(size=1 - table.coverage, size_stderr=table.stderr)
    table = table[table.power.notna()]
    cells = _groups(table, _varying(table, ["parameter", "process", "k", "n", "alternative"]))
    figure, axes = paired_panels(len(cells))
    for ax, (title, cell) in zip(axes, cells, strict=True):
        tests = _groups(cell, ["method", *_varying(cell, _settings(cell))])
        # Tests on the same samples can coincide, so their markers are hollow and differ.
        for (label, test), marker in zip(tests, itertools.cycle("os^Dv"), strict=False):
            errors = 2 * test.size_adjusted_power_stderr, 2 * test.size_stderr
            style: dict[str, Any] = {"fillstyle": "none", "markersize": 9, "elinewidth": 1}
            ax.errorbar(
                test["size"], test.size_adjusted_power, *errors, marker, label=label, **style
            )
        for level in cell.level.unique():
            ax.axvline(1 - level, color="black", linestyle=":", linewidth=1)
        ax.set(title=title, xlabel="size", ylabel="size-adjusted power", xlim=(0, None))
        ax.legend(fontsize="x-small")
    return figure


def power(table: "pd.DataFrame", against: str = "alternative", adjusted: bool = False) -> Any:
    """Plot power curves, with bands of two standard errors.

    Parameters
    ----------
    table : pandas.DataFrame
        From `jaxel.power_table`, or from `jaxel.coverage` with alternatives. Each design gets a
        panel.
    against : str
        The column for the horizontal axis: the alternative, "n", or a parameter of a grid. For a
        `jaxel.power_table`, the default is the parameter that takes most values.
    adjusted : bool
        Whether to draw the size-adjusted power.

    Examples
    --------
    >>> import jaxel
    >>> process, options = jaxel.processes.AR(0.5), {"width": False, "replications": 500}
    >>> table = jaxel.coverage(jaxel.EWC(), process, 100, alternatives=[0.2, 0.8], **options)
    >>> jaxel.plots.power(table).axes[0].lines[0].get_ydata().round().tolist()
    [0.0, 1.0]
    """
    if "size_adjusted_power" not in table:
        raise ValueError("the table has no power column; give coverage some alternatives")
    if not (adjusted or "power" in table):
        raise ValueError("pass adjusted=True, or give power_table the argument critical")
    y = "size_adjusted_power" if adjusted else "power"
    table = _hashable(table[table[y].notna()])
    if against == "alternative" and against not in table:
        against = max([*_coordinates(table), "n"], key=lambda name: table[name].nunique())
    x_name = one_of("against", against, table.columns)
    designs = ["parameter", *_designs(table, x_name), *["alternative"] * (x_name != "alternative")]
    table = table.assign(**{x_name: _axis(table[x_name])})
    cells = _groups(table, _varying(table, designs))
    figure, axes = paired_panels(len(cells))
    for ax, (title, cell) in zip(axes, cells, strict=True):
        settings = _varying(cell, [name for name in _settings(cell) if name != x_name])
        for index, (label, line) in enumerate(_groups(cell, ["method", *settings])):
            _band(ax, line[x_name], line[y], line[f"{y}_stderr"], [0, 1], index, label)
        for level in cell.level.unique():
            ax.axhline(1 - level, color="black", linestyle=":", linewidth=1)
        ylabel = "size-adjusted power" if adjusted else "power"
        ax.set(title=title, xlabel=literal(x_name), ylabel=ylabel, ylim=(0, 1.02))
        ax.legend(fontsize="x-small")
    return figure


def _axis(column: "pd.Series") -> np.ndarray:
    """Of vectors, the one coordinate that varies."""
    values = np.array(column.tolist()).reshape(len(column), -1)
    if values.shape[1] == 1 and values.dtype.kind in "fiu":
        return values[:, 0]
    if values.dtype.kind not in "fiu" or np.count_nonzero(np.ptp(values, axis=0)) > 1:
        raise ValueError(f"{column.name} must vary in one number; plot a part of the table")
    return values[:, np.argmax(np.ptp(values, axis=0))]


def bounds(table: "pd.DataFrame", *, against: str | None = None) -> Any:
    """Plot coverage bounds against 1/b, with a line for each k.

    Parameters
    ----------
    table : pandas.DataFrame
        From `jaxel.bound_table`. A method without a b is drawn as a level, dashed line.
    against : str, optional
        Another column for the horizontal axis: "b", "n", "k", or a parameter of a grid.

    Examples
    --------
    >>> import jaxel
    >>> figure = jaxel.plots.bounds(jaxel.bound_table([jaxel.BEL(b=1 / L) for L in (2, 3, 4)]))
    >>> figure.axes[0].lines[0].get_ydata().round(2).tolist()  # shorter blocks lift the bound
    [0.82, 0.96, 0.99]
    """
    figure, ((ax,),) = panels(1, 1)
    figure.set_size_inches(7.5, 4)
    table = _hashable(table)
    x = (1 / table.b).fillna(table.n / table.block_size)
    if against is not None:
        x = table[one_of("against", against, ["b", "block_size", "n", "k", *_coordinates(table)])]
    table = table.assign(_x=x if against is None else _axis(x))
    on_axis = ("b", "block_size") if against in (None, "b", "block_size") else ()
    others = [name for name in _settings(table) if name not in on_axis]
    designs = sorted(_designs(table, against), key=lambda name: name not in ("k", "n"))
    names = _varying(table, [*designs, *others])
    for _, part in _groups(table, ["method"]):
        for index, (label, line) in enumerate(_groups(part, ["method", *names])):
            label += " (upper bound)" * bool(line.is_upper_bound.any())
            span = _span(_numbers(table["_x"]))
            _band(ax, line["_x"], line.value, line.stderr, span, index, label)
    ax.set(xlabel=literal(against or "1/b"), ylabel="coverage bound")
    if x.isna().all():
        ax.set(xlabel="", xticks=[])
    figure.legend(fontsize="small", loc="outside right upper")
    return figure


def tuning(fit: Any) -> Any:
    """Plot the block-bootstrap coverage of each candidate, for a fit with ``c="auto"``.

    Examples
    --------
    >>> import jaxel
    >>> fit = jaxel.fit(jaxel.processes.AR(0.3).sample(200), method=jaxel.PBEL(b=0.1, c="auto"))
    >>> star = jaxel.plots.tuning(fit).axes[0].lines[1]
    >>> list(star.get_xdata()) == [fit.method.c]
    True
    """
    if (table := fit.tuning) is None:
        raise ValueError('this fit did not choose c; fit with c="auto"')
    figure, ((ax,),) = panels(1, 1)
    _band(ax, table.c, table.coverage, table.stderr, None, 0, "bootstrap coverage")
    chosen = table[table.chosen]
    ax.plot(chosen.c, chosen.coverage, "*", color="C3", markersize=12, label="chosen")
    ax.axhline(fit.level, color="black", linestyle=":", linewidth=1, label="nominal")
    ax.set(xlabel="c", ylabel="coverage", xscale="log")
    ax.legend(fontsize="small")
    return figure


def rolling(table: "pd.DataFrame") -> Any:
    """Plot each parameter's estimate and interval against the last period of its window.

    Parameters
    ----------
    table : pandas.DataFrame
        From `jaxel.rolling`. An unbounded interval runs to the edge, and a failed window is marked.

    Examples
    --------
    >>> import jaxel
    >>> table = jaxel.rolling(jaxel.processes.AR(0.3).sample(200), window=180, step=10)
    >>> jaxel.plots.rolling(table).axes[0].lines[0].get_xdata().tolist()  # where the windows end
    [179, 189, 199]
    """
    from matplotlib.ticker import MaxNLocator

    prefixes = [name.removesuffix("estimate") for name in table if name.endswith("estimate")]
    figure, axes = panels(len(prefixes), 1)
    figure.set_size_inches(7.5, 1 + 2.2 * len(prefixes))
    times = table.index.to_timestamp() if hasattr(table.index, "to_timestamp") else table.index
    worded = times.dtype.kind not in "fiuM"
    x = np.array([literal(time) for time in times]) if worded else times
    for (ax,), prefix in zip(axes, prefixes, strict=True):
        estimate, *ends = (table[prefix + name].to_numpy() for name in ("estimate", "low", "high"))
        low, high = _span(np.concatenate([estimate, *ends]))
        limits = low - (high - low) / 10, high + (high - low) / 10
        ax.plot(x, estimate, ".-", markersize=3, label="estimate")
        ax.fill_between(x, *np.clip(ends, *limits), alpha=0.2, linewidth=0, label="interval")
        if (failed := np.isnan(ends).any(axis=0)).any():
            ax.plot(x[failed], np.full(failed.sum(), low), "x", color="C3", label="no interval")
        ax.set(ylabel=literal(prefix[:-1] or "estimate"), ylim=limits)
        if worded:
            ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes[0, 0].legend(fontsize="small")
    axes[-1, 0].set_xlabel("last period of the window")
    return figure
