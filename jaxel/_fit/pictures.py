"""The numbers behind the plots of a fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxel.plots._drawing import ProfileCurve, draw_profiles, draw_region

from .sample import FittedSample

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _span(
    fitted: FittedSample, index: int, pieces: Sequence[tuple[float, float]], count: int
) -> np.ndarray:
    """Values that take in the estimate and every finite end, with a margin."""
    estimate = fitted.whole.fitted_model.estimate[index]
    marks = [estimate, *(end for piece in pieces for end in piece if np.isfinite(end))]
    margin = np.ptp(marks) / 4
    if not (np.size(pieces) and np.isfinite(pieces).all()):
        profile, restriction = fitted.profile_of([index])
        margin = 4 * margin + 5 / profile.distance(profile.path(restriction)[:, 0])
    return np.linspace(min(marks) - margin, max(marks) + margin, count)


def profiles(fitted: FittedSample, interval: Any) -> "Figure":
    curves = []
    for j, (name, pieces) in enumerate(zip(interval.names, interval.pieces, strict=True)):
        thetas = _span(fitted, j, pieces, 101)
        estimate = fitted.whole.fitted_model.estimate[j]
        values = fitted.statistics([j], thetas[:, None])
        curves.append(
            ProfileCurve(name, thetas, values, estimate, interval.critical_value[j], pieces)
        )
    return draw_profiles(curves, interval.level)


def region(
    fitted: FittedSample, names: tuple[str, ...], pair: list[int], level: float, ax: "Axes | None"
) -> "Figure":
    """Draw the joint region of two parameters, from the statistic on a grid."""
    critical = fitted.law(sorted(pair)).critical(level).value
    if not np.isfinite(critical):
        raise ValueError("the critical value is infinite, so the region is the whole plane")
    # The region's shadow on an axis is that parameter's set at the same critical value.
    xs, ys = (_span(fitted, j, fitted.confidence_set([j], critical).pieces, 61) for j in pair)
    (profile, restriction) = fitted.profile_of(pair)
    estimate = fitted.whole.fitted_model.estimate[pair]
    values = [
        [profile.at(restriction, np.array([x, y]) - estimate, False, critical) for x in xs]
        for y in ys
    ]
    labels = [names[j] for j in pair]
    return draw_region(xs, ys, np.array(values) / critical, estimate, labels, level, ax)
