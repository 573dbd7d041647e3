"""A confidence set in words."""

from typing import NamedTuple

import numpy as np

from jaxel._statistics.inference import Answer


class Pieces(NamedTuple):
    """The confidence set of one parameter as a user sees it: its intervals, and any notes."""

    pieces: tuple[tuple[float, float], ...]  # a failed end is NaN
    status: str
    notes: tuple[str, ...]

    @property
    def span(self) -> tuple[float, float]:
        return (self.pieces[0][0], self.pieces[-1][1]) if self.pieces else (np.nan, np.nan)


def pieces_of(answer: Answer, critical: float) -> Pieces:
    """Turn the ends that `infer` found into intervals."""
    assert answer.sets is not None
    (ends,), (used,), (gaps,), (skipped,) = answer.sets
    ends = answer.estimate + ends[used]
    gaps = gaps[used]
    pieces = tuple(zip(ends[::2].tolist(), ends[1::2].tolist(), strict=True))
    if critical == np.inf:
        note = "the critical value is infinite; use shorter blocks or a penalised method"
        return Pieces(pieces, "unbounded", (note,))
    status = "bounded"
    notes = []
    if np.isnan(ends).any():
        status = "failed"
        notes = [
            "the optimiser failed, so an end of the interval is NaN; a penalised method such as "
            "PBEL fails less often"
        ]
    elif not pieces:
        status = "empty"
        notes = ["the set is empty: the data reject the model at every value"]
    elif len(pieces) > 1:
        status = "pieces"
        notes = [f"the set is in {len(pieces)} pieces; low and high span them all"]
    elif np.isinf(ends).any():
        status = "unbounded"
        notes = ["the set is unbounded: the data do not pin this parameter down"]
    if (skipped := skipped[~np.isnan(skipped)]).size:
        nearest = answer.estimate[0] + min(skipped, key=abs)
        notes.append(
            f"the statistic could not be computed at {len(skipped)} value(s), of which the nearest "
            f"is {nearest:.3g}, so the set may have another piece there"
        )
    notes += [
        f"at {end:.6g} the statistic jumps past the critical value, as it can at the edge of the "
        "hull or of the parameter space"
        for end in ends[np.isfinite(ends) & (np.abs(gaps) > 4e-7)]
    ]
    return Pieces(pieces, status, tuple(notes))
