"""Cut ranges of replications into chunks, and hand them to this machine's threads or a cluster."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from jaxel._base.checks import fits_memory
from jaxel._compile import INTERPRETED_NUMBER, compiles, split

from .cluster import Cluster
from .compute import Worker
from .devices import Placement, core_count
from .options import Options, checked_options
from .python_workers import PythonWorkers
from .shipping import is_inside_a_call
from .task import Ranges, Receiver, Task

_CHUNK_WORK = 4e7  # long enough that saving a chunk costs little beside computing it
_BIN_WORK = 500  # the same, for each bin of a tally
MOST_AHEAD = 8  # programs that are compiled before their turn
_PATIENCE = 4  # seconds for which an interrupt waits for the launches that are under way


@functools.lru_cache(maxsize=256)
def _account(simulator: Hashable) -> list[float]:
    """The work that this process has asked of a simulator so far."""
    return [0.0]


class Threads:
    """Runs chunks here: one on each core, or one at a time on an accelerator."""

    def __init__(self, options: Options) -> None:
        self.placement = Placement.of(options)
        self.least_chunk = self.placement.least_chunk
        self._worker = Worker(self.placement, PythonWorkers(core_count()))
        self._compilers = ThreadPoolExecutor(min(core_count(), MOST_AHEAD))

    def slots(self, task: Task) -> int:
        """The chunks in flight."""
        return self._worker.python.count if task.estimator else self.placement.threads

    def interprets(self, task: Task, total: int, later: int) -> bool:
        """Whether NumPy would finish this, and all like it so far and ``later``, before XLA."""
        is_small = self._is_small(task, total + later)
        _account(split(task.simulator, []))[0] += task.work * total
        return is_small

    def _is_small(self, task: Task, replications: int) -> bool:
        """A user's own study is always compiled, so that its numbers never depend on its size."""
        placement = self.placement
        if task.tally or task.lanes or task.python_calls:
            return False
        if placement.wide or placement.precision != "float64":
            return False
        work = _account(split(task.simulator, []))[0] + task.work * replications
        return len(placement.devices) == 1 and not compiles(work * INTERPRETED_NUMBER)

    def prepare(self, task: Task, total: int, foreseen: int) -> None:
        """Compile on a spare core. Any error is left to come again in the task's own turn."""
        if core_count() > 1 and not self._is_small(task, foreseen):
            self._compilers.submit(self._worker.prepare, task, total)

    def run(self, task: Task, ranges: Ranges, total: int, receive: Receiver) -> None:
        def compute(start: int, stop: int) -> None:
            # Received here, so an interrupt of the main thread loses no finished replication.
            if not self._worker.stopped:
                receive(self._worker.compute(task, start, stop, total))

        if task.python_calls:
            if is_inside_a_call():  # its threads would wait for the outer call to end
                raise ValueError("a numpy_function cannot run a study of another numpy_function")
            self._worker.python.start()
        slots = self.slots(task)
        waiting = iter(ranges)
        pool = ThreadPoolExecutor(slots)
        running: set[Future] = set()
        try:
            for bounds in itertools.islice(waiting, 2 * slots):
                running.add(pool.submit(compute, *bounds))
            while running:
                finished, running = wait(running, return_when=FIRST_COMPLETED)
                for future in finished:
                    future.result()
                    if more := next(waiting, None):
                        running.add(pool.submit(compute, *more))
        except BaseException:
            self._worker.stopped = True
            wait(running, _PATIENCE)
            raise
        finally:
            pool.shutdown(wait=False)

    def close(self) -> None:
        self._compilers.shutdown(wait=False, cancel_futures=True)
        self._worker.python.close(at_once=self._worker.stopped)


class Run:
    """Cuts ranges of replications into chunks, and computes them. Close it afterwards."""

    def __init__(self, options: Options) -> None:
        is_local = checked_options(options).get("client") is None
        self._executor = Threads(options) if is_local else Cluster(options)
        self.precision = self._executor.placement.precision
        self.assumes_unchanged = options.get("assume_unchanged", False)
        self.close = self._executor.close

    def prepare(self, task: Task, foreseen: int) -> None:
        """Begin to compile a task, of whose simulator so many replications may be asked."""
        self._executor.prepare(task, task.expected, foreseen)

    def compute(
        self, task: Task, ranges: Sequence[tuple[int, int]], receive: Receiver, later: int = 0
    ) -> None:
        """Give each chunk to ``receive``, in any order and from any thread.

        ``later`` is the number of replications that the same simulator may be asked for after this.
        """
        fits_memory("one replication", 8.0 * task.simulator.footprint, "use a smaller n, grid or k")
        total = ranges[-1][1] - ranges[0][0]
        if self._executor.interprets(task, total, later):
            task = dataclasses.replace(task, interpreted=True)
        size = self._chunk_size(task, total)
        chunks = (
            (at, min(at + size, high)) for low, high in ranges for at in range(low, high, size)
        )
        self._executor.run(task, chunks, task.expected or total, receive)

    def _chunk_size(self, task: Task, total: int) -> int:
        if task.interpreted:  # threads would only wait for each other
            return total
        # Whole rounds of equal chunks, so that no slot idles at the end.
        slots = self._executor.slots(task)
        bins = task.tally.size * len(task.columns) if task.tally else 0
        rounds = round(total * task.work / (slots * max(_CHUNK_WORK, _BIN_WORK * bins)))
        least = self._executor.least_chunk(task.load, task.expected or total)
        return max(-(-total // (slots * max(rounds, 1))), least)
