"""The numbers behind the plots of a fit."""

from typing import Any

import numpy as np

from ..plots import _drawing
from .analysis import Analysis
from .results import ConfidenceInterval
from .sets import confidence_set


def _span(analysis: Analysis, index: int, pieces: Any, count: int) -> np.ndarray:
    """Values that take in the estimate and every finite end, with a margin."""
    surface = analysis.surface
    estimate = surface.problem.estimate[index]
    marks = [estimate, *(end for piece in pieces for end in piece if np.isfinite(end))]
    margin = np.ptp(marks) / 4
    if not (np.size(pieces) and np.isfinite(pieces).all()):
        margin = 4 * margin + 5 / surface.distance(surface.path([index])[:, 0])
    return np.linspace(min(marks) - margin, max(marks) + margin, count)


def profiles(analysis: Analysis, interval: ConfidenceInterval) -> Any:
    curves = []
    for j, (name, pieces) in enumerate(zip(interval.names, interval.pieces, strict=True)):
        thetas, critical = _span(analysis, j, pieces, 101), interval.critical_value[j]
        values = [analysis.statistic([j], np.array([theta])) for theta in thetas]
        estimate = analysis.surface.problem.estimate[j]
        curves.append(_drawing.Curve(name, thetas, np.array(values), estimate, critical, pieces))
    return _drawing.profiles(curves, interval.level)


def region(
    analysis: Analysis, names: tuple[str, ...], pair: list[int], level: float, ax: Any
) -> Any:
    critical = analysis.reference(sorted(pair)).critical(level)[0]
    if not np.isfinite(critical):
        raise ValueError("the critical value is infinite, so the region is the whole plane")
    surface, positions = analysis.view(pair)
    xs, ys = (
        _span(analysis, j, confidence_set(surface, position, critical).pieces, 61)
        for j, position in zip(pair, positions, strict=True)
    )
    values = [
        [analysis.statistic(pair, np.array([x, y]), restarts=False, enough=critical) for x in xs]
        for y in ys
    ]
    estimate = analysis.surface.problem.estimate[pair]
    return _drawing.region(
        xs, ys, np.array(values) / critical, estimate, [names[j] for j in pair], level, ax
    )
