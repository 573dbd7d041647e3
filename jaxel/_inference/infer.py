"""The one function behind a fit and behind each sample of a coverage experiment."""

from typing import Any, NamedTuple

from .._estimation import Curved, Restriction, Surface
from .._numerics import mapped
from .sets import ConfidenceSet, Line


class Answer(NamedTuple):
    estimate: Any  # of the restricted values
    statistics: Any  # one for each hypothesis
    sets: ConfidenceSet | None  # stacked, one for each critical value


def infer(
    surface: Surface,
    restriction: Restriction,
    hypotheses: Any = (),
    criticals: Any = (),
    tolerance: float = 1e-11,
    signed: bool = False,
) -> Answer:
    """Test each row of ``hypotheses``, and invert the test at each of the ``criticals``.

    It is pure: given NumPy it runs at once, and given JAX arrays it is traced. No statistic
    depends on a level or a calibration, so each is solved once for all of them. If ``signed``,
    a statistic is negative where the data point below its hypothesis.
    """
    xp, estimate = surface.xp, surface.estimate_of(restriction)
    statistics = sets = None
    if restriction.free.size or len(criticals) or signed or isinstance(surface, Curved):
        _ = surface.centre  # found here, outside the loops that share it

    def statistic(row: Any) -> Any:
        value = surface.profile(restriction, row - estimate)
        return value * surface.side(restriction, row - estimate) if signed else value

    if len(hypotheses):
        statistics = mapped(xp, statistic, hypotheses)
    if len(criticals):
        sets = mapped(xp, lambda u: Line(surface, restriction, u, tolerance).find(), criticals)
    return Answer(estimate, statistics, sets)
