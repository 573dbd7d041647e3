"""The numbers behind the plots of a fit."""

from typing import Any

import numpy as np

from .._drawing import Curve, draw_profiles, draw_region
from .views import Views


def _span(views: Views, index: int, pieces: Any, count: int) -> np.ndarray:
    """Values that take in the estimate and every finite end, with a margin."""
    estimate = views.whole.problem.estimate[index]
    marks = [estimate, *(end for piece in pieces for end in piece if np.isfinite(end))]
    margin = np.ptp(marks) / 4
    if not (np.size(pieces) and np.isfinite(pieces).all()):
        surface, restriction = views.view([index])
        margin = 4 * margin + 5 / surface.distance(surface.path(restriction)[:, 0])
    return np.linspace(min(marks) - margin, max(marks) + margin, count)


def profiles(views: Views, interval: Any) -> Any:
    curves = []
    for j, (name, pieces) in enumerate(zip(interval.names, interval.pieces, strict=True)):
        thetas, estimate = _span(views, j, pieces, 101), views.whole.problem.estimate[j]
        values = views.statistics([j], thetas[:, None])
        curves.append(Curve(name, thetas, values, estimate, interval.critical_value[j], pieces))
    return draw_profiles(curves, interval.level)


def region(views: Views, names: tuple[str, ...], pair: list[int], level: float, ax: Any) -> Any:
    critical = views.reference(sorted(pair)).critical(level)[0]
    if not np.isfinite(critical):
        raise ValueError("the critical value is infinite, so the region is the whole plane")
    # The region's shadow on an axis is that parameter's set at the same critical value.
    xs, ys = (_span(views, j, views.confidence_set([j], critical).pieces, 61) for j in pair)
    (surface, restriction), estimate = views.view(pair), views.whole.problem.estimate[pair]
    values = [
        [surface.profile(restriction, np.array([x, y]) - estimate, False, critical) for x in xs]
        for y in ys
    ]
    labels = [names[j] for j in pair]
    return draw_region(xs, ys, np.array(values) / critical, estimate, labels, level, ax)
