"""A composite null: any one of several processes, of which the least favourable decides.

The largest of many noisy estimates is too large. So a first run, on draws of its own, chooses the
process, and every figure that is reported comes from a second run.
"""

import collections
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxel._engine import CellSummary, Options, Schedule, run_study, within
from jaxel._samples import process_rows

from .custom import DrawSummary, Output
from .distribution import Cutoff, SampledLaw
from .laws import tail_of

_OTHER_SEED = 2**62  # the bit of the seed that the first run flips


def checked_composite(composite: object) -> bool:
    if not isinstance(composite, bool):
        raise TypeError(f"composite must be True or False, got {composite!r}")
    return composite


def named_nulls(nulls: Sequence[Output]) -> list[Output]:
    """One test under each of the nulls, each with a name that no other has.

    Only the chosen nulls are run again, so a checkpoint needs that name to tell apart processes
    that look alike.
    """
    names = [str(row["process"]) for row in process_rows([x.samples.process for x in nulls])]
    named = []
    for null, name in zip(nulls, names, strict=True):
        cell = replace(null.cell, identity=null.cell.identity | {"null": name})
        named.append(replace(null, cell=cell, null_name=name))
    return named


def first_run(
    summaries: Mapping[Output, CellSummary], schedule: Schedule, options: Options
) -> dict[Output, Any]:
    """The result of each null's summary, on draws that no reported figure uses."""
    cells = [replace(null.cell, summary=summary) for null, summary in summaries.items()]
    schedule = schedule._replace(seed=schedule.seed ^ _OTHER_SEED)
    settings = {"study": "least favourable null"}
    results = run_study(settings, cells, schedule, within(options, "choice"))
    return dict(zip(summaries, results, strict=True))


def strictest(cutoffs: Mapping[Output, Cutoff]) -> Output:
    """The null whose test rejects least: at the highest value, and there with the least chance."""
    highest = max(cutoffs.values(), key=lambda cutoff: cutoff.high)
    tied = [null for null, cutoff in cutoffs.items() if cutoff.high >= highest.low]
    return min(tied, key=lambda null: cutoffs[null].chance)


def least_favourable(
    by_test: Sequence[Sequence[Output]],
    levels: Sequence[float],
    schedule: Schedule,
    options: Options,
    read: Callable[[Sequence[float], SampledLaw], Mapping[float, Any]],
) -> list[tuple[Output, float, Any]]:
    """The least favourable null of each test, shape of sample and level, and what is ``read``.

    ``read`` is given the levels at which a null was chosen, and its law.
    """

    def summary(null: Output, levels: Sequence[float], read: Callable[..., Any]) -> DrawSummary:
        tails = [tail_of(level) for level in levels]
        return DrawSummary(null, tails, functools.partial(read, levels))

    families = [family for outputs in by_test for family in _by_shape(outputs)]
    summaries = {null: summary(null, levels, _cutoffs) for family in families for null in family}
    cutoffs = first_run(summaries, schedule, options)
    choices = [
        (strictest({null: cutoffs[null][level] for null in family}), level)
        for family in families
        for level in levels
    ]
    levels_of = collections.defaultdict(list)
    for null, level in choices:
        levels_of[null].append(level)
    cells = [replace(x.cell, summary=summary(x, own, read)) for x, own in levels_of.items()]
    results = run_study({"study": "critical values"}, cells, schedule, options)
    readings = dict(zip(levels_of, results, strict=True))
    return [(null, level, readings[null][level]) for null, level in choices]


def _by_shape(outputs: Sequence[Output]) -> list[list[Output]]:
    """The nulls that are rivals: those of one n and one k, which a user knows."""
    families = collections.defaultdict(list)
    for output in outputs:
        families[output.samples.process.k, output.samples.n].append(output)
    return [named_nulls(family) for family in families.values()]


def _cutoffs(levels: Sequence[float], law: SampledLaw) -> dict[float, Cutoff]:
    """The test at each level. Failures count as large, so a null that they decide is chosen."""
    return {level: law.draws.cutoff(tail_of(level)) for level in levels}
