"""A user's process that is written in plain Python."""

import dataclasses
import itertools
import warnings

import jax
import numpy as np
from jax import Array

from jaxel._engine import NumpyFunction, ProcessCall, PythonSource, Shipped, tried
from jaxel._numerics import PyTree

_REPEATS = 20  # after which a process that never used its generator is taken to be fixed


class PythonProcess:
    """A `numpy_function` of ``(rng, n)``. Calling it with a JAX key calls back to Python."""

    def __init__(self, wrapped: NumpyFunction) -> None:
        self._function = wrapped.function
        self._name = str(getattr(wrapped, "__name__", "<lambda>")).replace(
            "<lambda>", "the process"
        )

    def _call(self, n: int, design: str = "") -> ProcessCall:
        shipped = Shipped.of(self._function, self._name)
        return ProcessCall(function=shipped, design=design or f"n = {n}", n=n)

    def at(self, n: int, design: str = "") -> PythonSource:
        """Try it at this length, to find the shapes of a sample."""
        call = self._call(n, design)
        trial = tried(call, itertools.repeat(None), lambda result: result is None)
        sample = call.sample_of(trial.result)
        kinds = jax.tree.map(_kind, sample)
        shapes = [kind.shape for kind in jax.tree.leaves(kinds)]
        return PythonSource(dataclasses.replace(call, seconds=trial.seconds, shapes=shapes), kinds)

    def sample(self, n: int, seed: int) -> PyTree:
        """That of the first replication of a study with this seed."""
        return _drawn(self._call(n), seed)

    def __call__(self, key: Array, n: int) -> PyTree:
        call, kinds = self.at(n)
        kinds = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype)), kinds
        )

        def on_host(words: Array) -> PyTree:
            high, low = np.asarray(words).tolist()
            sample = _drawn(call, high << 32 | low)
            return jax.tree.map(lambda array, kind: array.astype(kind.dtype), sample, kinds)

        return jax.pure_callback(on_host, kinds, jax.random.key_data(key), vmap_method="sequential")


def _kind(array: np.ndarray) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, np.float64 if array.dtype.kind == "f" else array.dtype)


def _drawn(call: ProcessCall, seed: int) -> PyTree:
    with call.function.running():
        return call.sample_of(call.result(seed, 0))


def check_random(call: ProcessCall) -> None:
    """Refuse a process that ignores its generator and repeats itself, as with a seed of its own."""
    rng = np.random.default_rng(0)
    untouched = rng.bit_generator.state
    seen = set()
    with call.function.running(), warnings.catch_warnings(record=True, action="ignore"):
        for index in range(_REPEATS):
            call.function.reseed([index])
            try:
                sample = call.sample_of(call.function.call(rng, call.n))
            except Exception:  # it worked in its trial, so it does not always do the same
                return
            seen.add(b"".join(array.tobytes() for array in jax.tree.leaves(sample)))
            if len(seen) > 1 or rng.bit_generator.state != untouched:
                return
    raise ValueError(
        f"{call.function.name} does not use its rng, and gives the same sample in every "
        "replication. Draw from that rng, and set no seed of your own"
    )
