"""The numbers of a process, which are plain or are traced by ``grad``, ``jit`` or ``vmap``."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxel._base.checks import finite_array, real
from jaxel._numerics import Condition, Numbers, is_traced


def has_tracers(*values: object) -> bool:
    return any(map(is_traced, jax.tree.leaves(values)))


def module_for(*values: object) -> ModuleType:
    """NumPy for plain numbers, so that building a process compiles nothing."""
    return jnp if has_tracers(*values) else np


def shown(number: float | Numbers, digits: int = 6) -> str:
    return "traced" if is_traced(number) else f"{number:.{digits}g}"


@jax.tree_util.register_dataclass
@dataclass
class Traced:
    """What a process settles at once for plain numbers, but must carry if they are traced.

    A constructor reads and checks its arguments through it. A field is None if it is not traced,
    except that t innovations always keep their ``df`` here.
    """

    is_valid: Array | None = None
    df: Any = None
    burn_in: Numbers | None = None

    def require(self, holds: Condition, message: str) -> None:
        """Refuse plain numbers now. Traced ones are not known yet, so their sample will be NaN."""
        if is_traced(holds):
            self.is_valid = jnp.logical_and(holds, True if self.is_valid is None else self.is_valid)
        elif not holds:
            raise ValueError(message)

    def array(self, name: str, values: ArrayLike) -> Any:
        """Finite real numbers, as a NumPy array or a traced one."""
        if not has_tracers(values):
            return finite_array(name, values)
        traced = jnp.asarray(values)
        if jnp.issubdtype(traced.dtype, jnp.complexfloating):
            raise TypeError(f"{name} must be real, got complex numbers")
        self.require(jnp.isfinite(traced).all(), f"{name} must be finite")
        return traced.astype(float)

    def number(self, name: str, value: float) -> Any:
        """One real number, as a float or a traced scalar."""
        if not is_traced(value):
            return real(name, value)
        if np.shape(value):
            raise TypeError(f"{name} must be one number, got shape {np.shape(value)}")
        return self.array(name, value)

    def include(self, part: "Traced | None") -> None:
        """A process that is made of others is valid only if they are."""
        if part is not None and part.is_valid is not None:
            self.require(part.is_valid, "a part of the process was built from invalid numbers")

    def kept(self) -> "Traced | None":
        return self if jax.tree.leaves(self) else None

    def checked(self, sample: Array) -> Array:
        """A product and not a choice, so that the derivatives are NaN too."""
        if self.is_valid is None:
            return sample
        return sample * jnp.where(self.is_valid, 1, jnp.nan).astype(sample.dtype)
