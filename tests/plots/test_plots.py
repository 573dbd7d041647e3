"""The panels of a grid can be compared at a glance."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxel


@pytest.fixture
def table():
    """Shaped as the result of `jaxel.coverage`. Only the second value of rho has both methods."""
    cells = itertools.product(["BEL", "PBEL"], [0.1, 0.2], [0.0, 0.5], [50, 100], [0.5, 1.0])
    table = pd.DataFrame(cells, columns=["method", "b", "rho", "n", "alternative"])
    table = table[(table.method == "PBEL") | (table.rho > 0)].sort_values(["n", "rho"])
    table = table.assign(process=table.rho.map("AR({})".format), k=1, block_size=np.nan, c=np.nan)
    design = table[["method", "b", "block_size", "c", "process", "rho", "k", "n", "alternative"]]
    power = table.alternative * (1 - table.rho)
    errors = dict.fromkeys(["stderr", "power_stderr", "size_adjusted_power_stderr"], 0.01)
    results = {"coverage": 0.95 - table.rho * table.b, "power": power, "size_adjusted_power": power}
    return design.assign(level=0.95, width=np.nan, **results, **errors)


@pytest.mark.parametrize("plot", ["coverage", "power", "size_power"])
def test_a_grid_shares_its_axes_colours_and_legend(table, plot):
    if plot == "size_power":
        table = table[table.alternative == 1]
    figure = getattr(jaxel.plots, plot)(table)
    figure.draw_without_rendering()
    titles = [f"rho = {rho}, n = {n}" for rho in (0, 0.5) for n in (50, 100)]
    assert [ax.get_title() for ax in figure.axes] == titles
    assert len({(ax.get_xlim(), ax.get_ylim()) for ax in figure.axes}) == 1

    (legend,) = figure.legends
    colours = {}
    for ax in figure.axes:
        assert not legend.get_window_extent().overlaps(ax.get_window_extent())
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            line = handle[0] if plot == "size_power" else handle
            assert colours.setdefault(label, line.get_color()) == line.get_color()
            assert all(ax.viewLim.contains(*point) for point in line.get_xydata())
    assert len(set(colours.values())) == len(legend.get_texts()) > 1


def test_a_hull_bound_is_drawn_where_it_is_below_the_level(table):
    table = table.assign(bound=np.where(table.method == "BEL", 1 - 0.4 * table.b, 1.0))
    lines = {line.get_label(): line for line in jaxel.plots.coverage(table).axes[-1].lines}
    assert [label for label in lines if "bound" in label] == ["hull bound of BEL"]
    bound = lines["hull bound of BEL"]
    np.testing.assert_allclose(bound.get_xydata(), [[0.1, 0.96], [0.2, 0.92]])
    assert bound.get_color() == lines["BEL"].get_color()
