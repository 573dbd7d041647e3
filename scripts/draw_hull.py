"""Draw docs/hull.png: why the convex hull caps coverage."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

import jaxel

N, SIZES = 100, (1, 10, 30)
PROCESS = jaxel.processes.AR(0.5, k=2)

if __name__ == "__main__":
    methods = [jaxel.BEL(block_size=size) for size in SIZES]
    bounds = jaxel.bound_table(methods, n=N, processes=PROCESS)
    samples = (PROCESS.sample(N, seed) for seed in range(100))
    # The first sample that shows the trouble.
    sample = next(x for x in samples if jaxel.statistic(methods[-1], x).value == np.inf)
    figure = Figure(figsize=(8, 3.1), layout="constrained")
    for ax, size, bound in zip(figure.subplots(1, 3), SIZES, bounds.itertuples(), strict=True):
        points = np.lib.stride_tricks.sliding_window_view(sample, size, axis=0).mean(axis=2)
        ax.fill(*points[ConvexHull(points).vertices].T, alpha=0.2)
        ax.plot(*points.T, ".", markersize=3)
        ax.plot(0, 0, "*", color="C3", markersize=12, label="true mean")
        held = f"{100 * bound.value:.1f} ± {100 * bound.stderr:.1f}%"
        ax.set(title=f"blocks of {size}", xlabel=f"inside in {held}\nof samples", box_aspect=1)
    figure.axes[-1].legend()
    figure.savefig(Path(__file__).parents[1] / "docs" / "hull.png", dpi=110)
