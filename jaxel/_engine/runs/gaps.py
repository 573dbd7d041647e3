"""The replications that are still to be had, as ranges: a billion take no room."""

import itertools
from collections.abc import Iterator, Sequence


class Gaps:
    def __init__(self, start: int, stop: int) -> None:
        self.ranges = [(start, stop)]

    def hold(self, start: int, stop: int) -> bool:
        return any(low <= start and stop <= high for low, high in self.ranges)

    def fill(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Returns the parts that were missing."""
        overlaps = [(max(low, start), min(high, stop)) for low, high in self.ranges]
        left = [
            x
            for low, high in self.ranges
            for x in ((low, min(high, start)), (max(low, stop), high))
        ]
        self.ranges = [(low, high) for low, high in left if low < high]
        return [(low, high) for low, high in overlaps if low < high]


def chunks_for(gaps: Sequence[Gaps], size: int) -> Iterator[tuple[int, int]]:
    """Ranges of at most ``size``; each of the gaps holds such a range whole, or not at all."""
    edges = sorted({edge for one in gaps for bounds in one.ranges for edge in bounds})
    missing = [pair for pair in itertools.pairwise(edges) if any(one.hold(*pair) for one in gaps)]
    return ((at, min(at + size, high)) for low, high in missing for at in range(low, high, size))
