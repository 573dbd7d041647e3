"""Figures from plain numbers. Matplotlib is imported on first use."""

import sys
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def literal(text: object) -> str:
    """Keep a user's text from being read as mathematics, or hidden from a legend."""
    text = str(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def panels(rows: int, columns: int) -> tuple[Any, np.ndarray]:
    """A figure that pyplot manages only if the user has it loaded, or is in a notebook."""
    options: dict[str, Any] = {"figsize": (5.2 * columns, 3.5 * rows), "layout": "constrained"}
    if "matplotlib.pyplot" in sys.modules or "ipykernel" in sys.modules:
        from matplotlib import pyplot

        figure: Any = pyplot.figure(**options)
    else:
        from matplotlib.figure import Figure

        figure = Figure(**options)
    return figure, figure.subplots(rows, columns, squeeze=False)


def paired_panels(count: int) -> tuple[Any, list["Axes"]]:
    """That many panels, two to a row."""
    figure, grid = panels(-(-count // 2), min(count, 2))
    for spare in grid.ravel()[count:]:
        spare.remove()
    return figure, list(grid.ravel()[:count])


class ProfileCurve(NamedTuple):
    """The statistic along one parameter, with what is marked on its panel."""

    name: str
    thetas: np.ndarray
    statistics: np.ndarray
    estimate: float
    critical: float
    pieces: Any


def draw_profiles(curves: list[ProfileCurve], level: float) -> Any:
    figure, axes = paired_panels(len(curves))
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
    axes[0].legend(loc="upper center", fontsize="small", ncols=2)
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
