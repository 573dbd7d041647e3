"""Independent shocks with mean 0 and variance 1."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxel._base.checks import one_of, real, warn
from jaxel._base.defaults import DefaultName, DefaultNumber

NORMAL, DF = DefaultName("normal"), DefaultNumber(5)
_MAX_BURN_IN = 2**16


@dataclass(frozen=True)
class Innovations:
    """The law of a process's independent shocks."""

    name: str = "normal"
    df: float = 5.0

    def __post_init__(self) -> None:
        one_of("innovations", self.name, ["normal", "t", "skewed"])
        if not 2 < real("df", self.df) < math.inf:
            raise ValueError(f"df must be finite and above 2, for a finite variance; got {self.df}")

    @classmethod
    def of(cls, name: str, df: float) -> "Innovations":
        """From a user's arguments. Degrees of freedom alone ask for t."""
        if isinstance(df, DefaultNumber):
            return cls(str(name))
        shocks = cls("t" if isinstance(name, DefaultName) else name, df)
        if shocks.name != "t":
            warn(f'df is for innovations="t"; {name} innovations do not use it')
        return shocks

    def __call__(self, key: Array, shape: tuple[int, int]) -> Array:
        """Drawn in float32, so that both precisions see the same samples."""
        return self._single(key, shape).astype(float)

    def _single(self, key: Array, shape: tuple[int, int]) -> Array:
        if self.name == "normal":
            return jax.random.normal(key, shape, jnp.float32)
        if self.name == "skewed":
            return jax.random.exponential(key, shape, jnp.float32) - 1
        # Bailey's polar formula, which needs no rejection loop.
        radial, angular = jax.random.uniform(key, (2, *shape), jnp.float32)
        radius = jnp.sqrt((self.df - 2) * jnp.expm1(-2 / self.df * jnp.log1p(-radial)))
        return radius * jnp.cos(2 * math.pi * angular)

    @property
    def any_length(self) -> bool:
        return self.name != "t"

    @property
    def suffix(self) -> str:
        return {"normal": "", "t": f", t({self.df:g})", "skewed": ", skewed"}[self.name]


def burn_in(persistence: float) -> int:
    """Steps after which the start has shrunk to 1/1000; a power of two, to share compiled code."""
    steps = math.log(1e-3) / math.log(max(persistence, 0.5))
    if steps > _MAX_BURN_IN:
        raise ValueError(
            f"a persistence of {persistence:.6g} is too close to 1 for a stationary start, which "
            "only linear processes with normal innovations have exactly"
        )
    return 1 << math.ceil(math.log2(steps))
