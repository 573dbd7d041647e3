"""Figures from plain numbers. Matplotlib is imported on first use."""

import math
import sys
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def literal(text: object) -> str:
    """Keep a user's text from being read as mathematics, or hidden from a legend."""
    text = str(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def panels(rows: int, columns: int) -> tuple["Figure", np.ndarray]:
    """A figure that pyplot manages only if the user has it loaded, or is in a notebook."""
    options: dict[str, Any] = {"figsize": (4.4 * columns, 0.5 + 3 * rows), "layout": "constrained"}
    if "matplotlib.pyplot" in sys.modules or "ipykernel" in sys.modules:
        from matplotlib import pyplot

        figure = pyplot.figure(**options)
    else:
        from matplotlib.figure import Figure

        figure = Figure(**options)
    return figure, figure.subplots(rows, columns, squeeze=False)


def wrapped_panels(count: int, columns: int = 2) -> tuple["Figure", list["Axes"]]:
    """That many panels, in rows of so many columns."""
    figure, grid = panels(math.ceil(count / columns), min(count, columns))
    for spare in grid.ravel()[count:]:
        spare.remove()
    return figure, list(grid.ravel()[:count])


def add_legend(figure: "Figure") -> None:
    """Give the figure one legend for all its panels, to their right, where it hides no data."""
    handles = {}
    for ax in figure.axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            handles[label] = handle
    rows = int(4 * figure.get_figheight())  # that fit beside the panels
    legend = figure.legend(
        handles.values(),
        handles.keys(),
        loc="outside right center",
        ncols=math.ceil(len(handles) / rows),
        fontsize="small",
        frameon=False,
    )
    figure.set_figwidth(figure.get_figwidth() + legend.get_window_extent().width / figure.dpi)


class ProfileCurve(NamedTuple):
    """The statistic along one parameter, with what is marked on its panel."""

    name: str
    thetas: np.ndarray
    statistics: np.ndarray
    estimate: float
    critical: float
    pieces: Any


def draw_profiles(curves: list[ProfileCurve], level: float) -> "Figure":
    figure, axes = wrapped_panels(len(curves))
    for ax, curve in zip(axes, curves, strict=True):
        ax.plot(curve.thetas, curve.statistics, label="statistic")
        ax.axvline(curve.estimate, color="gray", linestyle=":", label="estimate")
        if np.isfinite(curve.critical):
            ax.axhline(curve.critical, color="black", linestyle="--", label="critical value")
            ax.set_ylim(0, 2 * curve.critical)
        for i, piece in enumerate(curve.pieces):
            ends = np.clip(piece, curve.thetas[0], curve.thetas[-1])
            ax.axvspan(*ends, alpha=0.15, label=None if i else f"{100 * level:g}% set")
        ax.set(xlabel=literal(curve.name), ylabel="statistic", xlim=curve.thetas[[0, -1]])
        ax.locator_params(axis="x", nbins=6)
    add_legend(figure)
    return figure


def draw_region(
    xs: np.ndarray,
    ys: np.ndarray,
    ratios: np.ndarray,
    estimate: Any,
    names: list[str],
    level: float,
    ax: "Axes | None",
) -> Any:
    """Shade where the statistic over the critical value is at most 1."""
    ax = panels(1, 1)[1][0, 0] if ax is None else ax
    heights = np.sqrt(np.minimum(ratios, 4))
    title = f"{100 * level:g}% joint region"
    if np.any(heights <= 1):
        ax.contourf(xs, ys, heights, levels=[-1, 1], colors="C0", alpha=0.25)
        ax.contour(xs, ys, heights, levels=[1], colors="C0")
    else:
        title += ": empty here"
    rows, columns = np.nonzero(np.isnan(heights))
    if len(rows):
        ax.plot(xs[columns], ys[rows], "x", color="C3", markersize=3, label="optimiser failed")
    ax.plot(*estimate, "k+", markersize=10, label="estimate")
    ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]), title=title)
    ax.legend(fontsize="small")
    return ax.figure
