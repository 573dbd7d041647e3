"""Collect the chunks of one cell, which come from a checkpoint or from workers, in any order."""

from jaxel._engine.runs import Chunk, Outputs, Tally

from .cell import joined, tally_of


class Collector:
    """One cell's outputs for a range of replications. ``missing`` is what it still lacks."""

    def __init__(self, start: int, stop: int, tally: Tally | None) -> None:
        self.missing = [(start, stop)]
        self.devices: set[str] = set()
        self._tally = tally
        self._parts: dict[int, Outputs] = {}  # by their first replication

    def take(self, chunk: Chunk, column: int) -> None:
        """Keep what is still missing of one column of the chunk."""
        overlaps = [(max(low, chunk.start), min(high, chunk.stop)) for low, high in self.missing]
        if "tally" in chunk.outputs and not (self._tally and chunk[:2] in overlaps):
            return  # a tally cannot be split
        for low, high in ((low, high) for low, high in overlaps if low < high):
            rows = slice(low - chunk.start, high - chunk.start)
            part = {name: values[rows, column] for name, values in chunk.outputs.items()}
            if self._tally:
                earlier = self._parts[0]["tally"] if self._parts else 0
                self._parts[0] = {"tally": earlier + tally_of(self._tally, part, low)}
            else:
                self._parts[low] = part
            self.devices.add(chunk.device)
        before = [(low, min(high, chunk.start)) for low, high in self.missing]
        after = [(max(low, chunk.stop), high) for low, high in self.missing]
        self.missing = sorted((low, high) for low, high in before + after if low < high)

    def outputs(self) -> Outputs:
        return joined([self._parts[start] for start in sorted(self._parts)])
