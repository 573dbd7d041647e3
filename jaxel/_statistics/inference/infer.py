"""Tests and confidence sets of one sample, for a fit and for an experiment."""

from typing import Any, NamedTuple

from jaxel._core.numerics import Numbers, mapped
from jaxel._statistics.estimation import NonlinearProfile, Profile, Restriction

from .sets import ConfidenceSet, Inversion


class Answer(NamedTuple):
    """What `infer` found: the statistics of the hypotheses, and the confidence sets."""

    estimate: Any  # of the restricted values
    statistics: Any  # one for each hypothesis
    sets: ConfidenceSet | None  # stacked, one for each critical value


def infer(
    profile: Profile,
    restriction: Restriction,
    hypotheses: Numbers | tuple[()] = (),
    criticals: Numbers | tuple[()] = (),
    tolerance: float = 1e-11,
    signed: bool = False,
) -> Answer:
    """Test each row of ``hypotheses``, and invert the test at each of the ``criticals``.

    It is pure: given NumPy it runs at once, and given JAX arrays it is traced. No statistic
    depends on a level or a calibration, so each is solved once for all of them. If ``signed``,
    a statistic is negative where the data point below its hypothesis.
    """
    xp = profile.xp
    estimate = profile.estimate_of(restriction)
    statistics = sets = None
    if restriction.free.size or len(criticals) or signed or isinstance(profile, NonlinearProfile):
        _ = profile.centre  # found here, outside the loops that share it

    def statistic(row: Numbers) -> Any:
        value = profile.at(restriction, row - estimate)
        return value * profile.side(restriction, row - estimate) if signed else value

    if len(hypotheses):
        statistics = mapped(xp, statistic, hypotheses)
    if len(criticals):
        sets = mapped(xp, lambda u: Inversion(profile, restriction, u, tolerance).find(), criticals)
    return Answer(estimate, statistics, sets)
