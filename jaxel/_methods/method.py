"""The base class of every method, and what is read from its hooks and fields."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxel._base.checks import real
from jaxel._base.hooks import Extensible
from jaxel._base.results import marks_for, own_column
from jaxel._compile import UserCode
from jaxel._numerics import Count, Series, is_traced

from .blocks import Blocks, TracedBlocks
from .variances import (
    LagWindow,
    LongRunVariance,
    checked_bandwidth,
    checked_variance,
    kernel_name,
    label_of,
)

if TYPE_CHECKING:
    from .definition import Definition

# The columns of a method in a table. Every table has the first kind; the others appear if set.
_USUAL_FIELDS = ("b", "block_size", "c", "kernel", "bandwidth", "weight")
OPTIONAL_FIELDS = ("variance", "terms", "factor", "lags", "divergence", "adjust")
METHOD_FIELDS = (*_USUAL_FIELDS, *OPTIONAL_FIELDS)
DIVERGENCES = {"likelihood": -1.0, "exponential": 0.0, "euclidean": 1.0}


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


class Method(Extensible):
    """Base class for a blocking rule of your own.

    Subclass it as a frozen dataclass and define ``points``, which turns the moments into the N
    points that EL is applied to. With V for their mean log likelihood ratio, the statistic is 2 N V
    unless you define ``scale``. A field named ``c`` adds a penalty, and fields named ``kernel`` and
    ``bandwidth`` choose the variance estimate Ψ in it. A field named ``b`` is the block fraction,
    and it and ``c`` may be "auto". The rule must work for any n from 50 up. It must be linear in
    the moments and treat every column alike, and is refused if a trial shows otherwise.

    Attributes
    ----------
    score_statistic : bool
        Whether V is x̄'Ψ⁻¹x̄/2, for the mean x̄ of the points, and not their mean log ratio.

    Examples
    --------
    >>> import dataclasses, jaxel
    >>> @dataclasses.dataclass(frozen=True)
    ... class Pairs(jaxel.Method):
    ...     def points(self, moments):
    ...         return (moments[1:] + moments[:-1]) / 2
    ...     def scale(self, n):
    ...         return n - 1
    >>> x = [1.0, -2.0, -1.0, 3.0, 2.0, -1.0]
    >>> mine, bel = jaxel.statistic(Pairs(), x), jaxel.statistic(jaxel.BEL(block_size=2), x)
    >>> bool(abs(mine.value - bel.value) < 1e-12)
    True
    """

    score_statistic: ClassVar[bool] = False
    _plain = ("points",)
    _fast = ("run_time_blocks",)

    def points(self, moments: Array) -> Array:
        """Map (n, k) moments to the (N, k) points that EL is applied to, with JAX operations."""
        if (blocks := self.run_time_blocks()) is None:
            raise NotImplementedError(f"{type(self).__name__} must define points(self, moments)")
        return plain_points(blocks, self.run_time_size(len(moments)), moments)

    def scale(self, n: int) -> float:
        """The factor that turns the mean log likelihood ratio V into the statistic."""
        return 2 * count_of(self, n)

    def penalty_factor(self, n: int) -> float:
        """The penalty matrix is R = factor × Ψ / c. By default this is PBEL's N / n²."""
        return points_of(self, n) / n**2

    def run_time_blocks(self) -> Blocks | None:
        """Optional, for speed: this rule as one `Blocks` object that serves every block size."""
        return None

    def run_time_size(self, n: int) -> int:
        """The block size for `run_time_blocks`: floor(n b), the field ``block_size``, or 1."""
        b = fraction_of(self)
        if is_traced(b):
            raise TypeError("b can be differentiated only in jaxel.statistic, for a built-in rule")
        if is_traced(traced_size := getattr(self, "block_size", None)):
            return traced_size  # type: ignore[return-value]
        # 100 × 0.29 is 28.999...
        size = (getattr(self, "block_size", None) or 1) if b is None else int(n * b * (1 + 1e-12))
        if size < 1:
            raise ValueError(f"{self} makes empty blocks from {n} observations; b must be ≥ 1/{n}")
        if size > n:
            raise ValueError(f"a block of {size} is longer than the series, which has {n} rows")
        return size

    def __post_init__(self) -> None:
        if hasattr(self, "c") and not (is_auto(self.c) or is_traced(self.c)):
            if (c := real("c", self.c)) <= 0:
                raise ValueError(f"c must be positive (inf means no penalty), got {c:g}")
            self._set(c=c)
        if hasattr(self, "bandwidth"):
            self._set(bandwidth=checked_bandwidth(self.bandwidth))
        if isinstance(kernel := getattr(self, "kernel", None), LongRunVariance):
            checked_variance(kernel)
            if getattr(self, "bandwidth", 1) != 1:
                raise ValueError(f"bandwidth would have no effect beside kernel={kernel}")
        elif hasattr(self, "kernel") and not callable(kernel):
            self._set(kernel=kernel_name(kernel))

    def long_run_variance(self) -> LongRunVariance | None:
        """Return the estimate Ψ of a penalised or a score statistic; None for any other."""
        if not (is_penalized(self) or self.score_statistic):
            return None
        if isinstance(kernel := getattr(self, "kernel", "bartlett"), LongRunVariance):
            return kernel
        return LagWindow(kernel, getattr(self, "bandwidth", 1.0))

    def _refined(self, definition: "Definition") -> "Definition":
        """The definition that the public hooks give, with anything that a built-in method adds."""
        return definition

    def _set(self, **values: object) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)


def plain_points(blocks: Blocks, size: int, moments: Array) -> Array:
    points = blocks.points(Series(jnp.asarray(moments).T), size)
    return points[:, : blocks.count(len(moments), size)].T


def fraction_of(method: Method) -> Any:
    return getattr(method, "b", None)


def penalty_of(method: Method) -> Any:
    return getattr(method, "c", math.inf)


def is_penalized(method: Method) -> bool:
    return is_traced(c := penalty_of(method)) or c != math.inf


def with_fields(method: Method, **values: object) -> Any:
    changed = copy.copy(method)
    for name, value in values.items():
        object.__setattr__(changed, name, value)
    return changed


def checked_points(method: Method, moments: Array) -> Array:
    """``points``, with time as the last axis."""
    points = jnp.asarray(method.points(moments.T))
    if points.ndim != 2 or points.shape[1] != moments.shape[0]:
        raise ValueError(
            f"{type(method).__name__}.points must return an (N, k) array, got shape "
            f"{points.shape} for moments of shape {moments.T.shape}"
        )
    return points.T.astype(moments.dtype)


@dataclass(frozen=True)
class Plain(Blocks):
    """The default fast path: a method's ``points``, compiled for each size and length."""

    code: UserCode
    any_length = False

    def points(self, series: Series, size: Count) -> Array:
        return series.without_residue(self.code(series.values))

    def count(self, n: Count, size: Count) -> Any:
        return self.code.shape_for(jax.ShapeDtypeStruct((1, n), jnp.float32)).shape[1]


def blocks_of(method: Method) -> Blocks:
    # c is set aside, so that its values share compiled code.
    bare = with_fields(method, c=1.0) if is_penalized(method) else method
    blocks = method.run_time_blocks()
    return TracedBlocks.of(blocks) if blocks else Plain(UserCode(checked_points, bare))


def size_of(method: Method, n: int) -> int:
    return 0 if method.run_time_blocks() is None else method.run_time_size(n)


def count_of(method: Method, n: int) -> int:
    return blocks_of(method).count(n, size_of(method, n))


def points_of(method: Method, n: int) -> int:
    """The number of blocks, and of any point that adjustment adds."""
    return count_of(method, n) + variant_of(method).get("adjust", False)


def built_in_fields(method: Method) -> dict[str, Any]:
    """A user's rule may have fields of the same names, with another meaning."""
    kind = next(kind for kind in type(method).__mro__ if kind.__module__.startswith("jaxel."))
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {field.name: field for field in fields if field.init}


def variant_of(method: Method) -> dict[str, Any]:
    """The divergence and the adjustment, for a method that has them."""
    names = [name for name in ("divergence", "adjust") if name in built_in_fields(method)]
    return {name: getattr(method, name) for name in names}


def columns_of(method: Method) -> dict[str, Any]:
    """The method as cells of a table."""
    fields = built_in_fields(method)
    row: dict[str, Any] = {"method": type(method).__name__}
    for name in METHOD_FIELDS:
        value: object = getattr(method, name, None)
        if name in _USUAL_FIELDS or (name in fields and value != fields[name].default):
            row[name] = _cell(value)
    return row


def rows_for(methods: Sequence[Method]) -> list[dict[str, Any]]:
    """`columns_of` each, with any fields of a user's, and numbered if they still look alike."""
    rows = []
    for method in methods:
        row = columns_of(method)
        for field in dataclasses.fields(method):  # type: ignore[arg-type]
            if field.name not in row and field.name not in built_in_fields(method) and field.init:
                row[own_column(field.name, "method")] = _cell(getattr(method, field.name))
        rows.append(row)
    marks = marks_for(methods, [repr(row) for row in rows])
    return [row | {"method": row["method"] + mark} for row, mark in zip(rows, marks, strict=True)]


def _cell(value: object) -> object:
    if isinstance(value, LongRunVariance):
        return label_of(value)
    return getattr(value, "__name__", "custom") if callable(value) else value
