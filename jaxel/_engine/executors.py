"""Where chunks run: on this machine's threads, or on a Dask cluster."""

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
    def __init__(self, placement: Placement) -> None:
        self.slots = placement.threads
        self._worker = Worker(placement)

    def run(self, task: Task, ranges: Ranges, receive: Receiver) -> None:
        def compute(start: int, stop: int) -> None:
            # Received here, so an interrupt of the main thread loses no finished chunk.
            receive(self._worker.compute(task, start, stop))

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


def _compute_remotely(task: Task, start: int, stop: int, placement: Placement) -> Chunk:
    return Worker(placement).compute(task, start, stop)


class Cluster:
    """Chunks are independent, so the scheduler simply reruns those of a worker that dies."""

    def __init__(self, client: Any, placement: Placement) -> None:
        try:
            import distributed
        except ImportError:
            raise ValueError("a cluster needs Dask: install jaxel's 'cluster' extra") from None
        self._owned = isinstance(client, str)
        if self._owned:
            try:
                client = distributed.Client(client, timeout=10, set_as_default=False)
            except (OSError, ValueError) as error:
                raise ValueError(
                    f"no Dask scheduler answers at {client}; check the address ({error})"
                ) from None
        elif not isinstance(client, distributed.Client):
            raise TypeError(f"client must be a Dask Client or an address, got {client!r}")
        self._client, self._placement = client, placement

    @property
    def slots(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    def run(self, task: Task, ranges: Ranges, receive: Receiver) -> None:
        from distributed import as_completed

        waiting = iter(ranges)
        running: set[Any] = set()
        queue = as_completed(loop=self._client.loop)

        def top_up() -> None:
            # A surplus lets an adaptive cluster see that more workers would help.
            for bounds in itertools.islice(waiting, max(4 * self.slots + 60 - len(running), 0)):
                future = self._client.submit(
                    _compute_remotely, task, *bounds, self._placement, pure=False
                )
                running.add(future)
                queue.add(future)

        try:
            top_up()
            for future in queue:
                receive(future.result())
                running.remove(future)
                top_up()
        except KeyboardInterrupt:
            for future in running:
                if future.status == "finished":
                    receive(future.result())
            raise
        finally:
            self._client.cancel(list(running))

    def close(self) -> None:
        if self._owned:
            self._client.close()
