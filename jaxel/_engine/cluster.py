"""Run chunks on a Dask cluster. The workers' hardware decides how, and the client's does not."""

import contextlib
import functools
import itertools
import pickle
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import jax

from jaxel._base.fingerprint import source_digest

from .compute import Worker, identity_of_task
from .devices import Placement
from .task import Chunk, Load, Ranges, Receiver, Task

_OTHER_VERSION = (
    "a worker has another version of jaxel than the client, or none; install the same, and "
    "restart whatever was running while it changed"
)


@functools.lru_cache(maxsize=4)
def _opened(pickled: bytes, x64: bool, placement: Placement) -> tuple[Worker, Task]:
    """A worker opens a task once, under the client's setting of 64-bit numbers."""
    try:
        with jax.enable_x64(x64):
            return Worker(placement), cloudpickle.loads(pickled)
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"a worker cannot find a function of yours ({error}); give the workers the module "
            "that the client has, and restart them"
        ) from None


def _compute(pickled: bytes, x64: bool, placement: Placement, *bounds: int) -> Chunk:
    worker, task = _opened(pickled, x64, placement)
    return worker.compute(task, *bounds)


_digest_here = functools.cache(source_digest)


def _checked(digest: str, function: Callable[..., Any], *arguments: Any) -> Any:
    if digest != _digest_here():
        raise ValueError(_OTHER_VERSION)
    return function(*arguments)


def _sealed(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """A scheduler unpickles what it passes on. This shows it only bytes, so it needs no jaxel."""
    content = pickle.dumps(functools.partial(function, *arguments))
    return lambda: pickle.loads(content)()


@contextlib.contextmanager
def _reporting_loss() -> Iterator[None]:
    """Dask has several errors for a scheduler that has gone."""
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError

    try:
        yield
    except (CancelledError, ClosedClientError, CommClosedError, TimeoutError) as error:
        raise ConnectionError(
            f"the connection to the Dask scheduler was lost ({type(error).__name__}); start it "
            "again. With checkpoint=, a study then goes on from its finished chunks"
        ) from None


def _check_python(client: Any) -> None:
    """A task holds bytecode, which crashes another version of Python."""
    versions = client.get_versions(check=False)
    workers = [("worker", about) for about in versions["workers"].values()]
    here = "{}.{}".format(*sys.version_info)
    for name, about in [("scheduler", versions["scheduler"]), *workers]:
        there = ".".join(about["host"]["python"].split(".")[:2])
        if there != here:
            raise ValueError(
                f"the cluster's {name} runs Python {there} and this process runs {here}; Dask "
                "needs the same version in the client, the scheduler and the workers"
            )


class Cluster:
    """Chunks are independent, so the scheduler simply reruns those of a worker that dies."""

    def __init__(self, options: Any) -> None:
        try:
            import distributed
        except ImportError:
            raise ValueError("a cluster needs Dask: install jaxel's 'cluster' extra") from None
        client = options["client"]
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
        self._client = client
        self._digest = source_digest()
        wanted = {name: options[name] for name in Placement._fields if name in options}
        try:
            _check_python(client)
            # In this order, float32 is taken if some worker has nothing better.
            self.placement = min(self._ask(Placement.of, wanted))
        except BaseException as error:
            self.close()
            if isinstance(error, ImportError | AttributeError):
                raise ValueError(f"{_OTHER_VERSION} ({error})") from None
            raise

    def _submit(self, *call: Any) -> Any:
        return self._client.submit(_sealed(_checked, self._digest, *call), pure=False)

    @_reporting_loss()
    def _ask(self, *call: Any) -> list[Any]:
        """The answer of each worker; or of the first to start, if there is none yet."""
        answers = self._client.run(_sealed(_checked, self._digest, *call), on_error="return")
        for answer in answers.values():
            if isinstance(answer, Exception) and not isinstance(answer, OSError):  # or it has died
                raise answer
        living = [x for x in answers.values() if not isinstance(x, Exception)]
        return living or [self._submit(*call).result()]

    @_reporting_loss()
    def slots(self, task: Task) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    def least_chunk(self, load: Load, total: int) -> int:
        """Enough to fill the widest worker, unless that would leave others with nothing."""
        widest = max(self._ask(Placement.least_chunk, self.placement, load, total))
        return min(widest, -(-total // max(len(self._client.nthreads()), 1)))

    @_reporting_loss()
    def run(self, task: Task, ranges: Ranges, total: int, receive: Receiver) -> None:
        from distributed import KilledWorker, as_completed

        for dtype in {self.placement.precision, "float64"}:
            identity_of_task(task, dtype)  # the workers must trace the same
        waiting = iter(ranges)
        sent = cloudpickle.dumps(task), jax.config.read("jax_enable_x64"), self.placement
        running: set[Any] = set()
        queue = as_completed(loop=self._client.loop)

        def top_up() -> None:
            # A surplus lets an adaptive cluster see that more workers would help.
            for bounds in itertools.islice(
                waiting, max(4 * self.slots(task) + 60 - len(running), 0)
            ):
                future = self._submit(_compute, *sent, *bounds, total)
                running.add(future)
                queue.add(future)

        try:
            top_up()
            for future in queue:
                receive(future.result())
                running.remove(future)
                top_up()
        except (KeyboardInterrupt, KilledWorker) as error:
            for future in running:
                if future.status == "finished":
                    receive(future.result())
            if isinstance(error, KeyboardInterrupt):
                raise
            raise MemoryError(
                "each worker that ran one chunk of the replications died. If they were pre-empted "
                "or killed from outside, run the study again, with checkpoint= to keep its "
                "progress. If they ran out of memory, give them more, or fewer threads, or use a "
                "smaller n or k"
            ) from None
        finally:
            if self._client.status == "running":
                self._client.cancel(list(running))

    def prepare(self, task: Task, total: int, foreseen: int) -> None:
        """Each worker compiles for itself, when it gets a chunk."""

    def interprets(self, task: Task, total: int, later: int) -> bool:
        return False

    def close(self) -> None:
        if self._owned:
            self._client.close()
