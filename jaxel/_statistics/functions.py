"""A user's function of a sample, as the setup of a study."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._core.numerics import PyTree
from jaxel._engine.driver import Cell, Setup, members_of
from jaxel._engine.programs import UserCode, afresh, at_once
from jaxel._engine.runs import MAX_CELLS, Draw, Task

from .sampling import Samples

_PASSES = 20  # over a sample, that a function is taken to make


@dataclass(frozen=True)
class _FunctionSimulator:
    """Its output "values" has a column for each number that the functions return."""

    code: UserCode
    size: int  # of a sample

    @property
    def footprint(self) -> int:
        return 16 * self.size

    def __call__(self, draw: Draw, parameters: tuple[()]) -> tuple[dict[str, Array], Array]:
        return {"values": self.code(draw.sample)}, jnp.bool_(True)


def _flat(functions: Sequence[Callable[[Array], PyTree]], sample: Array) -> Array:
    parts = jax.tree.leaves([function(sample) for function in functions])
    return jnp.concatenate([jnp.ravel(jnp.asarray(part)).astype(sample.dtype) for part in parts])


@dataclass(frozen=True)
class Functions(Setup):
    """Its members are functions of the samples, each with ``width`` of `output_names`."""

    samples: Samples
    width: int = 1
    capacity: int = MAX_CELLS

    def task(self, cells: Sequence[Cell], replications: float) -> Task:
        size = self.samples.n * self.samples.process.k
        simulator = _FunctionSimulator(UserCode(functools.partial(_flat, members_of(cells))), size)
        return Task(simulator, (), _PASSES * size, source=self.samples.source(), vectorises=True)


def output_names(function: Callable[[Array], PyTree], n: int, k: int) -> list[str]:
    """One for each number that it returns. Also checks that it can be traced."""
    if not callable(function):
        raise TypeError(f"give a function of an (n, k) sample, got {function!r}")
    try:
        with at_once(), afresh():
            results = jax.eval_shape(lambda sample: function(sample), np.zeros((n, k)))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "the function is traced by JAX, so write it with jax.numpy in place of NumPy, and with "
            f"jnp.where in place of branches and masks on the data ({type(error).__name__})"
        ) from None
    except (TypeError, ValueError, IndexError) as error:
        error.add_note(
            f"The function gets a sample of shape {(n, k)}; x[:, 0] is its first column."
        )
        raise
    names = []
    for path, part in jax.tree.leaves_with_path(results):
        if jnp.issubdtype(part.dtype, jnp.complexfloating):
            raise TypeError("the function must return real numbers, got complex ones")
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
        places = [""] if part.size == 1 else [str(list(at)) for at in np.ndindex(part.shape)]
        names += [stem + place for place in places]
    if not names:
        raise ValueError("the function returns no number; end it with a return statement")
    return names
