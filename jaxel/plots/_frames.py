"""Plots of coverage, power, bounds, the choice of c and moving windows."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxel._base.checks import one_of
from jaxel._methods import METHOD_FIELDS

from ._drawing import add_legend, literal, panels, wrapped_panels

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLES = ["-", "--", "-.", (0, (5, 1, 1, 1, 1, 1))]  # a dotted line is the nominal level
_MARKERS = "os^Dv"


class _Group(NamedTuple):
    """The rows of one panel or one line."""

    label: str
    rows: "pd.DataFrame"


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
    # A grid's parameters name its processes, unless the table has other processes too.
    process = ["process"]
    if coordinates:
        is_grid = table.groupby(coordinates, dropna=False).process.nunique().max() == 1
        if is_grid or x_name in coordinates:
            process = coordinates
    return [name for name in [*process, "k", "n"] if name != x_name]


def _hashable(table: "pd.DataFrame") -> "pd.DataFrame":
    """A grid may have arrays among its parameters."""

    def frozen(value: object) -> object:
        return tuple(np.ravel(value).tolist()) if isinstance(value, list | np.ndarray) else value

    return table.assign(**{name: table[name].map(frozen) for name in _coordinates(table)})


def _varying(table: "pd.DataFrame", names: list[str]) -> list[str]:
    return [name for name in names if name in table and table[name].nunique(dropna=False) > 1]


def _groups(table: "pd.DataFrame", names: list[str]) -> list[_Group]:
    """Split a table by some columns, and label each part."""
    if not names:
        return [_Group("", table)]
    groups = []
    for key, rows in table.groupby(names, dropna=False, sort=False):
        words = [_word(name, value) for name, value in zip(names, key, strict=True)]
        groups.append(_Group(literal(", ".join(filter(None, words))), rows))
    return groups


def _lines(table: "pd.DataFrame", x_name: str | None) -> list[_Group]:
    """Split a panel's rows by test. A kernel or a weight is named only if a method has several."""
    names = _varying(table, [name for name in _settings(table) if name != x_name])
    for name in {"kernel", "bandwidth", "weight"} & set(names):
        if table.groupby("method")[name].nunique(dropna=False).max() == 1:
            names.remove(name)
    return _groups(table, ["method", *names])


def _word(name: str, value: object) -> str:
    """One setting in a label; nothing if it does not apply."""
    if value is None or value != value:
        return ""
    if isinstance(value, str) and name in ("method", "output", "process", "calibration"):
        return value
    return f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"


def _panels_by_design(
    table: "pd.DataFrame", designs: list[str], measures: int = 1
) -> tuple["Figure", list[tuple["pd.DataFrame", list["Axes"]]]]:
    """A figure, and for each design its rows of the table and a panel for each measure.

    The parameters that vary are the panels' titles, and the others are the figure's. The panels
    of one measure share their vertical axis.
    """
    designs = [name for name in designs if name in table]
    varying = _varying(table, designs)
    if varying:  # the panels go by each parameter in turn, whatever the order of the rows
        table = table.iloc[np.lexsort([table[name].factorize()[0] for name in reversed(varying)])]
    cells = _groups(table, varying or designs)
    if measures > 1:
        columns = measures
    elif len(varying) > 1 and table[varying[-1]].nunique() in (2, 3, 4):
        columns = table[varying[-1]].nunique()  # so that each column has one value of it
    else:
        columns = 2 if len(cells) in (2, 4) else 3
    figure, axes = wrapped_panels(measures * len(cells), columns)
    for place, ax in enumerate(axes):
        ax.set_title(cells[place // measures].label, fontsize="medium")
        ax.locator_params(axis="x", nbins=6)
        if place >= measures:
            ax.sharey(axes[place % measures])
        if measures == 1 and place % columns:
            ax.tick_params(labelleft=False)
            ax.yaxis.label.set_visible(False)
    if varying:
        (common,) = _groups(table, [name for name in designs if name not in varying])
        figure.suptitle(common.label, x=0.01, horizontalalignment="left", fontsize="medium")
    rows = [axes[start : start + measures] for start in range(0, len(axes), measures)]
    return figure, [(cell.rows, row) for cell, row in zip(cells, rows, strict=True)]


def _finish(figure: "Figure") -> "Figure":
    """Share the horizontal axis between the panels that have the same one, and add the legend."""
    firsts: dict[str, Axes] = {}
    for ax in figure.axes:
        first = firsts.setdefault(ax.get_xlabel(), ax)
        if first is not ax:
            ax.sharex(first)
    for first in firsts.values():
        first.autoscale(axis="x")
    add_legend(figure)
    return figure


def _number_of(label: str, seen: list[str]) -> int:
    """A line's place among all of a figure's, so that it has one colour in every panel."""
    if label not in seen:
        seen.append(label)
    return seen.index(label)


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


def _hull_bound(ax: Any, x: Any, bound: Any, span: Any, index: int, label: str) -> None:
    """The cap on a line's coverage, in its colour."""
    bound = np.asarray(bound, float)
    if np.isfinite(x).sum() < 2:
        x = np.asarray(span, float)
        bound = bound[[0, 0]]
    order = np.argsort(x)
    style = {"color": f"C{index % 10}", "linestyle": (0, (4, 2)), "linewidth": 1}
    ax.plot(x[order], bound[order], label=f"hull bound of {label}", **style)


def _numbers(column: "pd.Series") -> np.ndarray:
    return np.array([np.nan if isinstance(value, str) else value for value in column], float)


def _span(values: np.ndarray) -> list[float]:
    finite = values[np.isfinite(values)]
    if not len(finite):
        return [0, 1]
    return [finite.min(), finite.max()] if np.ptp(finite) else [finite[0] / 2, finite[0] * 1.5]


def coverage(table: "pd.DataFrame", against: str | None = None) -> "Figure":
    """Plot coverage, and width where there is one, with bands of two standard errors.

    A method's hull bound is drawn too, if it falls below the level.

    Parameters
    ----------
    table : pandas.DataFrame
        From `jaxel.coverage`. Each process, k and n gets a panel, and the panels share their axes.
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
    shown = [("coverage", "stderr")]
    if table.width.notna().any():
        shown.append(("width", "width_stderr"))
    figure, designs = _panels_by_design(table, _designs(table, against), len(shown))
    labels: list[str] = []
    for cell, row in designs:
        x_name = against or max(choices, key=lambda name: cell[name].nunique())
        span = _span(_numbers(cell[x_name]))
        # "auto" has no place on the axis, so it is a line of its own.
        cell = cell.assign(
            method=cell.method.where(cell[x_name] != "auto", cell.method + f", {x_name} = auto")
        )
        for ax, (y, stderr) in zip(row, shown, strict=True):
            for label, line in _lines(cell, x_name):
                index = _number_of(label, labels)
                _band(ax, _numbers(line[x_name]), line[y], line[stderr], span, index, label)
                if y == "coverage" and "bound" in line and (line.bound < line.level).any():
                    _hull_bound(ax, _numbers(line[x_name]), line.bound, span, index, label)
            ax.set(xlabel=literal(x_name), ylabel="mean width" if y == "width" else y)
            if not np.isfinite(_numbers(cell[x_name])).any():
                ax.set(xlabel="", xticks=[])
            elif x_name == "c":
                ax.set_xscale("log")
        for level in cell.level.unique():
            row[0].axhline(level, color="black", linestyle=":", linewidth=1)
    return _finish(figure)


def size_power(table: "pd.DataFrame") -> "Figure":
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
    table = _hashable(table[table.power.notna()])
    figure, designs = _panels_by_design(table, ["parameter", *_designs(table, None), "alternative"])
    labels: list[str] = []
    for cell, (ax,) in designs:
        for label, test in _lines(cell, None):
            index = _number_of(label, labels)
            ax.errorbar(
                test["size"],
                test.size_adjusted_power,
                xerr=2 * test.size_stderr,
                yerr=2 * test.size_adjusted_power_stderr,
                # Tests on the same samples can coincide, so their markers are hollow and differ.
                fmt=_MARKERS[index % len(_MARKERS)],
                fillstyle="none",
                markersize=9,
                color=f"C{index % 10}",
                elinewidth=1,
                label=label,
            )
        for level in cell.level.unique():
            ax.axvline(1 - level, color="black", linestyle=":", linewidth=1)
        ax.set(xlabel="size", ylabel="size-adjusted power")
    _finish(figure).axes[0].set_xlim(left=0)
    return figure


def power(table: "pd.DataFrame", against: str = "alternative", adjusted: bool = False) -> "Figure":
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
    names = ["parameter", *_designs(table, x_name)]
    if x_name != "alternative":
        names.append("alternative")
    table = table.assign(**{x_name: _axis(table[x_name])})
    figure, designs = _panels_by_design(table, names)
    labels: list[str] = []
    for cell, (ax,) in designs:
        for label, line in _lines(cell, x_name):
            index = _number_of(label, labels)
            _band(ax, line[x_name], line[y], line[f"{y}_stderr"], [0, 1], index, label)
        for level in cell.level.unique():
            ax.axhline(1 - level, color="black", linestyle=":", linewidth=1)
        ylabel = "size-adjusted power" if adjusted else "power"
        ax.set(xlabel=literal(x_name), ylabel=ylabel, ylim=(0, 1.02))
    return _finish(figure)


def _axis(column: "pd.Series") -> np.ndarray:
    """A column as numbers. If it holds vectors, that is the one coordinate that varies."""
    values = np.array(column.tolist()).reshape(len(column), -1)
    if values.shape[1] == 1 and values.dtype.kind in "fiu":
        return values[:, 0]
    if values.dtype.kind not in "fiu" or np.count_nonzero(np.ptp(values, axis=0)) > 1:
        raise ValueError(f"{column.name} must vary in one number; plot a part of the table")
    return values[:, np.argmax(np.ptp(values, axis=0))]


def bounds(table: "pd.DataFrame", *, against: str | None = None) -> "Figure":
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
    figure.set_size_inches(6, 4)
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
            if line.is_upper_bound.any():
                label += " (upper bound)"
            span = _span(_numbers(table["_x"]))
            _band(ax, line["_x"], line.value, line.stderr, span, index, label)
    ax.set(xlabel=literal(against or "1/b"), ylabel="coverage bound")
    if x.isna().all():
        ax.set(xlabel="", xticks=[])
    add_legend(figure)
    return figure


def tuning(fit: Any) -> "Figure":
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
    add_legend(figure)
    return figure


def rolling(table: "pd.DataFrame") -> "Figure":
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
    axes[-1, 0].set_xlabel("last period of the window")
    add_legend(figure)
    return figure
