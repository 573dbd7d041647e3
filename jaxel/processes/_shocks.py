"""Independent shocks with mean 0 and variance 1, for a sample and for its burn-in.

A burn-in is run and thrown away, where a process has no exact stationary start. Its shocks come
from a stream of their own, which is counted back from the start of the sample. So designs share
their random numbers, however long the burn-in of each is.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxel._base.checks import one_of, real, warn
from jaxel._base.defaults import DefaultName, DefaultNumber
from jaxel._numerics import Numbers, PyTree, is_traced

from ._traced import Traced, module_for, shown

NORMAL, DF = DefaultName("normal"), DefaultNumber(5)
MOST_PERIODS = 2**16
_BLOCK = 16  # periods that are drawn from one key; every burn-in is a multiple of it
_FIRST_BLOCK = np.uint32(2**31)  # beyond the keys that splitting gives
_is_one_stream = contextvars.ContextVar("one stream", default=False)

# From a process's numbers, its state and some shocks, the state after those shocks.
Advance = Callable[[PyTree, Array, Array], Array]


class _Unknown(float):
    """It holds the place of traced degrees of freedom."""


@dataclass(frozen=True)
class Innovations:
    """The law of a process's independent shocks."""

    name: str = "normal"
    df: float = field(default=5.0, compare=False)  # for labels; a draw gets it as a number

    def __post_init__(self) -> None:
        one_of("innovations", self.name, ["normal", "t", "skewed"])
        if not 2 < real("df", self.df) < math.inf:
            raise ValueError(f"df must be finite and above 2, for a finite variance; got {self.df}")

    @classmethod
    def of(cls, name: str, df: float, traced: Traced) -> "Innovations":
        """From a user's arguments. Degrees of freedom alone ask for t."""
        if isinstance(df, DefaultNumber) and name != "t":
            return cls(str(name))
        name = "t" if isinstance(name, DefaultName) else name
        if is_traced(df):
            traced.df = traced.number("df", df)
            traced.require(traced.df > 2, "df must be above 2")
        shocks = cls(name, _Unknown(DF) if is_traced(df) else df)
        if shocks.name != "t":
            warn(f'df is for innovations="t"; {name} innovations do not use it')
        elif not is_traced(df):
            traced.df = np.array(df, float)  # so that other values share the compiled code
        return shocks

    def __call__(self, key: Array, shape: tuple[int, int], df: Array | None = None) -> Array:
        """Drawn in float32, so that both precisions see the same samples."""
        if self.name == "normal":
            return jax.random.normal(key, shape, jnp.float32).astype(float)
        if self.name == "skewed":
            return (jax.random.exponential(key, shape, jnp.float32) - 1).astype(float)
        assert df is not None
        # Bailey's polar formula for t, which needs no rejection loop.
        radial, angular = jax.random.uniform(key, (2, *shape), jnp.float32)
        df = jnp.asarray(df, jnp.float32)
        square = (df - 2) * jnp.expm1(-2 / df * jnp.log1p(-radial))
        square = jnp.where(radial == 0, 0, square)  # a root has no derivative at 0
        return (jnp.sqrt(square) * jnp.cos(2 * math.pi * angular)).astype(float)

    @property
    def any_length(self) -> bool:
        return self.name != "t"

    @property
    def suffix(self) -> str:
        df = "traced" if isinstance(self.df, _Unknown) else f"{self.df:g}"
        return {"normal": "", "t": f", t({df})", "skewed": ", skewed"}[self.name]


def burn_in(persistence: float | Numbers, traced: Traced, most: int = MOST_PERIODS) -> int:
    """Periods after which the start has shrunk to 1/1000; a power of two, to share compiled code.

    A traced persistence gives a length that no shape can have. It is kept in ``traced``, for
    `shocks_and_start`, and the result is 0.
    """
    xp = module_for(persistence)
    periods = math.log(1e-3) / xp.log(xp.maximum(persistence, 0.5))
    is_possible = (periods > 0) & (periods <= most)
    traced.require(
        is_possible,
        f"a persistence of {shown(persistence)} is too close to 1 for a stationary start, which "
        "only linear processes with normal innovations have exactly",
    )
    doublings = xp.ceil(xp.log2(xp.where(is_possible, periods, _BLOCK)))
    if not is_traced(persistence):
        return 1 << int(doublings)
    traced.burn_in = 1 << doublings.astype(jnp.int32)
    return 0


@contextlib.contextmanager
def one_stream() -> Iterator[None]:
    """Draw a burn-in and its sample in one piece, as jaxel 0.3 did for the checkpoints it made."""
    token = _is_one_stream.set(True)
    try:
        yield
    finally:
        _is_one_stream.reset(token)


def shocks_and_start(
    innovations: Innovations,
    traced: Traced | None,
    key: Array,
    shape: tuple[int, int],
    *,
    early: int,
    lags: int,
    start_from: Callable[[Array], Array],
    advance: Advance,
    numbers: PyTree,
) -> tuple[Array, Array]:
    """Draw shocks of this shape, and the state that comes before them.

    The first ``early`` rows come before the sample. The first state is made from ``lags`` shocks of
    its own. A traced burn-in is then run here, on the shocks that plain numbers would give it, so
    that both give one sample.
    """
    rows, k = shape
    df = traced.df if traced else None
    early = 0 if _is_one_stream.get() else early
    own = innovations(key, (lags + rows - early, k), df)
    shocks, start = own[lags:], start_from(own[:lags])
    blocks = math.ceil(early / _BLOCK)
    if early:
        block = functools.partial(_block, innovations, key, k, df)
        before = jax.vmap(block)(jnp.asarray(np.arange(blocks, dtype=np.uint32)[::-1]))
        shocks = jnp.concatenate([before.reshape(-1, k)[-early:], shocks])
    if traced is not None and traced.burn_in is not None:
        run = functools.partial(_run, innovations, advance, k, blocks)
        start = _through_loop(run, (numbers, start, df), (key, traced.burn_in))
    return shocks, start


def _block(innovations: Innovations, key: Array, k: int, df: Array | None, age: Array) -> Array:
    """The shocks of the periods that end ``age`` blocks before the sample."""
    return innovations(jax.random.fold_in(key, _FIRST_BLOCK + age), (_BLOCK, k), df)


def _run(
    innovations: Innovations,
    advance: Advance,
    k: int,
    later: int,
    inputs: tuple[PyTree, Array, Array | None],
    fixed: tuple[Array, Array],
) -> Array:
    """The state after a traced burn-in, which ends ``later`` blocks before the sample."""
    numbers, start, df = inputs
    key, periods = fixed
    blocks = jnp.asarray(periods) // _BLOCK

    def step(done: Array, state: Array) -> Array:
        age = (later + blocks - 1 - done).astype(np.uint32)
        return advance(numbers, state, _block(innovations, key, k, df, age))

    return lax.fori_loop(jnp.int32(0), blocks, step, start)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _through_loop(run: Callable[[PyTree, PyTree], Array], inputs: PyTree, fixed: PyTree) -> Array:
    """JAX cannot run a loop of traced length backwards, so ``grad`` gets a forward Jacobian."""
    return run(inputs, fixed)


@_through_loop.defjvp
def _value_and_tangent(
    run: Callable[[PyTree, PyTree], Array], primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    inputs, fixed = primals
    flat, unflatten = ravel_pytree(inputs)
    jacobian = jax.jacfwd(lambda flat: run(unflatten(flat), fixed))(flat)
    change = ravel_pytree(tangents[0])[0]
    return _through_loop(run, inputs, fixed), jnp.matmul(jacobian, change, precision="highest")
