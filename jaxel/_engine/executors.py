"""Run chunks on this machine's threads."""

import itertools
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

from .compute import Worker
from .devices import Placement
from .task import Chunk, Task

Ranges = Iterable[tuple[int, int]]
Receiver = Callable[[Chunk], None]


class Threads:
    def __init__(self, options: Any) -> None:
        self.placement = Placement.of(options)
        self.slots, self.least_chunk = self.placement.threads, self.placement.least_chunk
        self._worker = Worker(self.placement)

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
