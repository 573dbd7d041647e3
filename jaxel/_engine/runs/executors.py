"""Run chunks on this machine's threads."""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

from jaxel._engine.programs import compiles, split

from .compute import Worker
from .devices import Placement
from .task import Chunk, Task

Ranges = Iterable[tuple[int, int]]
Receiver = Callable[[Chunk], None]


_WORTH_COMPILING = 2e7  # numbers processed


@functools.lru_cache(maxsize=256)
def _account(kernel: Hashable) -> list[float]:
    return [0.0]


class Threads:
    def __init__(self, options: Any) -> None:
        self.placement = Placement.of(options)
        self.slots = self.placement.threads
        self.least_chunk = self.placement.least_chunk
        self._worker = Worker(self.placement)

    def interprets(self, task: Task, total: int, later: int) -> bool:
        """Whether NumPy would finish this, and all like it so far and ``later``, before XLA."""
        placement = self.placement
        if task.tally or placement.wide or placement.precision != "float64":
            return False
        account = _account(split(task.kernel, []))
        account[0] += task.work * total
        repays = account[0] + task.work * later > _WORTH_COMPILING
        return len(placement.devices) == 1 and not compiles(repays)

    def run(self, task: Task, ranges: Ranges, total: int, receive: Receiver) -> None:
        def compute(start: int, stop: int) -> None:
            # Received here, so an interrupt of the main thread loses no finished chunk.
            receive(self._worker.compute(task, start, stop, total))

        waiting = iter(ranges)
        with ThreadPoolExecutor(self.slots) as pool:
            try:
                first = itertools.islice(waiting, 2 * self.slots)
                running = {pool.submit(compute, *bounds) for bounds in first}
                while running:
                    finished, running = wait(running, return_when=FIRST_COMPLETED)
                    for future in finished:
                        future.result()
                        if bounds := next(waiting, None):
                            running.add(pool.submit(compute, *bounds))
            except BaseException:
                self._worker.stopped = True
                raise

    def close(self) -> None:
        """Threads hold nothing between runs."""
