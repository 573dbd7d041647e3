"""Compile a kernel into a program over a list of replication indices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from numpy.typing import ArrayLike

from jaxel._core.numerics import PyTree, first_rows, key_of

from .task import Draw, Kernel


class Batching(NamedTuple):
    """Each device runs up to ``rounds`` batches of ``lanes`` replications in one launch."""

    devices: tuple[Any, ...]
    lanes: int
    rounds: int

    @property
    def capacity(self) -> int:
        return len(self.devices) * self.lanes * self.rounds


class Terms(NamedTuple):
    dtype: str
    thorough: bool
    final: bool = True


def cast(parameters: PyTree, dtype: str) -> Any:
    def convert(leaf: ArrayLike) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype({"f": dtype, "i": "int32"}.get(leaf.dtype.kind, leaf.dtype))

    return jax.tree.map(convert, parameters)


def replication(
    kernel: Kernel,
    terms: Terms,
    index: Array,
    sample: Array | None,
    seed: Array,
    budget: Array,
    parameters: PyTree,
) -> tuple[dict[str, Array], Array]:
    own, shared = jax.random.split(key_of(seed))
    key = jax.random.fold_in(own, index)
    dtype = jnp.dtype(terms.dtype)
    sample = None if sample is None else sample.astype(dtype)
    draw = Draw(key, shared, index, dtype, budget, terms.thorough, terms.final, sample)
    return kernel(draw, parameters)


def batched(kernel: Kernel, terms: Terms, lanes: int) -> Callable[..., Any]:
    """Return the function that one device runs on (rounds, lanes) indices, and their samples."""

    def run(indices: Array, samples: Array | None, rounds: Array, *common: Any) -> Any:
        def one(lane: tuple[Array, Array | None]) -> Any:
            return replication(kernel, terms, *lane, *common)

        def batch(row: tuple[Array, Array | None]) -> Any:
            if lanes > 1:
                return jax.vmap(one)(row)
            return jax.tree.map(lambda output: output[None], one(jax.tree.map(lambda x: x[0], row)))

        return first_rows(batch, (indices, samples), rounds)

    return run


def launch(kernel: Kernel, terms: Terms, batching: Batching, *arguments: Any) -> Any:
    """Run `batched` on each device's share of the indices."""
    run = batched(kernel, terms, batching.lanes)
    if len(batching.devices) > 1:
        split = PartitionSpec(None, "lanes")
        whole = PartitionSpec()
        run = jax.shard_map(
            run,
            mesh=Mesh(np.array(batching.devices), ("lanes",)),
            in_specs=(split, split, whole, whole, whole, whole),
            out_specs=split,
            check_vma=False,  # nothing is exchanged between devices
        )
    return run(*arguments)
