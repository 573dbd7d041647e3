"""Run chunks on a Dask cluster. The workers' hardware decides how, and the client's does not."""

import dataclasses
import functools
import itertools
import uuid
from collections.abc import Callable
from typing import Any

import jax

from .._fingerprint import source_digest
from .compute import Worker
from .devices import Placement
from .executors import Ranges, Receiver
from .task import Chunk, Task

_OTHER_VERSION = "a worker has another version of jaxel than the client, or none; install the same"


@functools.lru_cache(maxsize=64)
def _token(kernel: Any, structure: Any) -> str:
    return uuid.uuid4().hex


@functools.lru_cache(maxsize=64)
def _known(token: str, placement: Placement) -> dict[str, Any]:
    return {"worker": Worker(placement)}


def _compute(token: str, placement: Placement, task: Task, *bounds: int) -> Chunk:
    """A user's function arrives as a new object each time, so the first copy stands for all."""
    known, (leaves, structure) = _known(token, placement), jax.tree.flatten(task.parameters)
    kernel, structure = known.setdefault("code", (task.kernel, structure))
    task = dataclasses.replace(task, kernel=kernel, parameters=structure.unflatten(leaves))
    return known["worker"].compute(task, *bounds)


def _checked(digest: str, function: Callable[..., Any], *arguments: Any) -> Any:
    if digest != source_digest():
        raise ValueError(_OTHER_VERSION)
    return function(*arguments)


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
        wanted = {name: options[name] for name in Placement._fields if name in options}
        try:
            # In this order, float32 is taken if some worker has nothing better.
            self.placement = min(self._ask(Placement.of, wanted))
        except BaseException as error:
            self.close()
            if isinstance(error, ImportError | AttributeError):
                raise ValueError(f"{_OTHER_VERSION} ({error})") from None
            raise

    def _submit(self, *call: Any, **where: Any) -> Any:
        return self._client.submit(_checked, source_digest(), *call, pure=False, **where)

    def _ask(self, *call: Any) -> list[Any]:
        """The answer of each worker; or of the first to start, if there is none yet."""
        answers = self._client.run(_checked, source_digest(), *call, on_error="return").values()
        for answer in answers:
            if isinstance(answer, Exception) and not isinstance(answer, OSError):  # or it has died
                raise answer
        return [x for x in answers if not isinstance(x, Exception)] or [
            self._submit(*call).result()
        ]

    @property
    def slots(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    def least_chunk(self, task: Task, total: int) -> int:
        """Enough to fill the widest worker, unless that would leave others with nothing."""
        widest = max(self._ask(Placement.least_chunk, self.placement, task, total))
        return min(widest, -(-total // max(len(self._client.nthreads()), 1)))

    def run(self, task: Task, ranges: Ranges, total: int, receive: Receiver) -> None:
        from distributed import KilledWorker, as_completed

        waiting, token = iter(ranges), _token(task.kernel, jax.tree.structure(task.parameters))
        running: set[Any] = set()
        queue = as_completed(loop=self._client.loop)

        def top_up() -> None:
            # A surplus lets an adaptive cluster see that more workers would help.
            for bounds in itertools.islice(waiting, max(4 * self.slots + 60 - len(running), 0)):
                running.add(
                    future := self._submit(_compute, token, self.placement, task, *bounds, total)
                )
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
                "a chunk killed each worker that ran it, most likely for want of memory; give the "
                "workers more, or fewer threads, or use a smaller n or k"
            ) from None
        finally:
            self._client.cancel(list(running))

    def close(self) -> None:
        if self._owned:
            self._client.close()
