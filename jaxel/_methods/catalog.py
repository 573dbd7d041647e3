"""The built-in methods."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import real, whole
from .._kernels.blocks import moving_sums, snap_to_zero
from .base import Method, is_auto, is_traced
from .family import Expanding, Rule, Windows
from .weights import PROBE, Weight, checked_weight, weight_values


class _Builtin(Method):
    """Moving blocks if ``weight`` is absent, expansive ones if it is present."""

    def __post_init__(self) -> None:
        super().__post_init__()
        b, size = self._fraction, getattr(self, "block_size", None)
        if sum(given is not None for given in (b, size, self._weight)) > 1:
            raise ValueError("give only one of b, block_size and weight")
        if b is not None and not is_auto(b):
            if not 0 < (b := real("b", b)) < 1:
                raise ValueError(
                    f"b is a fraction of the series and must lie in (0, 1), got {b:g}; "
                    "for a number of observations use block_size"
                )
            self._set(b=b)
        if size is not None:
            self._set(block_size=whole("block_size", size))
        if self._weight is not None:
            self._set(weight=checked_weight(self._weight))

    def __repr__(self) -> str:
        shown = [
            f"{field.name}={getattr(value, '__name__', None) or repr(value)}"
            for field in dataclasses.fields(self)  # type: ignore[arg-type]
            if (value := getattr(self, field.name)) is not None
            and (field.name == "c" or value != field.default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def points(self, moments: Array) -> Array:
        return self._points(jnp.asarray(moments).T).T

    def scale(self, n: int) -> float:
        return 1.0 if self._weight is not None else 2 * self._count(n) / self._size(n)

    @property
    def _weight(self) -> Any:
        return getattr(self, "weight", None)

    @property
    def _traced(self) -> bool:
        closure = callable(self._weight) and is_traced(weight_values(self._weight, PROBE))
        return closure or super()._traced

    def _rule(self) -> Rule:
        return Windows() if self._weight is None else Expanding(self._weight)

    def _points(self, moments: Array) -> Array:
        n = moments.shape[1]
        if self._weight is not None:
            omega = jnp.asarray(weight_values(self._weight, np.arange(1, n + 1) / n), moments.dtype)
            sums = jnp.cumsum(moments, axis=1)
            if moments.dtype == jnp.float64:
                sums = snap_to_zero(sums, jnp.cumsum(jnp.abs(moments), axis=1))
            return sums * (omega[None] / n)
        if (size := self._size(n)) == 1:
            return moments
        return snap_to_zero(moving_sums(moments, size), moving_sums(jnp.abs(moments), size)) / size

    def _size(self, n: int) -> int:
        if self._fraction is None:
            size = getattr(self, "block_size", None) or 1
        else:
            size = math.floor(n * self._fraction * (1 + 1e-12))  # 100 × 0.29 is 28.999...
        if size < 1:
            raise ValueError(f"{self} makes empty blocks from {n} observations; b must be ≥ 1/{n}")
        if size > n:
            raise ValueError(f"a block of {size} is longer than the series, which has {n} rows")
        return size

    def _count(self, n: int) -> int:
        return n - self._size(n) + 1

    def _penalty(self, n: int) -> float:
        return 1 / (2 * n) if self._weight is not None else super()._penalty(n)

    def _block_description(self, n: int) -> str:
        if self._weight is not None:
            return f"expanding, from 1 to {n}"
        return f"{self._size(n)} (b = {self._size(n) / n:.4g})"

    def _at(self, n: int) -> Self:
        if self._fraction is None and getattr(self, "block_size", None) is None:
            return self
        return self._with(b=self._size(n) / n, block_size=None)


class _Blockwise(_Builtin):
    def __post_init__(self) -> None:
        super().__post_init__()
        if self._fraction is None and getattr(self, "block_size", None) is None:
            raise ValueError(f"{type(self).__name__} needs b (a fraction) or block_size (a count)")


@dataclass(frozen=True, repr=False)
class EL(_Builtin):
    """Owen's empirical likelihood, for independent observations.

    Examples
    --------
    >>> import jaxel
    >>> print(f"{jaxel.statistic(jaxel.EL(), [-1.0, 3.0]).value:.4f}")  # -2 log(4 × 3/4 × 1/4)
    0.5754
    """


@dataclass(frozen=True, repr=False)
class BEL(_Blockwise):
    """Blockwise EL: the points are the means of all overlapping blocks.

    Parameters
    ----------
    b : float or "auto"
        Block size as a fraction of n; the size is floor(n b). "auto" is for `fit` and `coverage`.
    block_size : int
        The size itself, in place of ``b``.

    Examples
    --------
    >>> import jaxel
    >>> jaxel.BEL(b=0.1), jaxel.BEL(block_size=8)
    (BEL(b=0.1), BEL(block_size=8))
    """

    b: float | str | None = None
    block_size: int | None = dataclasses.field(default=None, kw_only=True)


@dataclass(frozen=True, repr=False)
class PBEL(_Blockwise):
    """Penalised blockwise EL, which is finite outside the hull.

    Parameters
    ----------
    b, block_size
        As for `BEL`.
    c : float or "auto"
        The penalty c*. Small values approach the self-normalised statistic; inf gives BEL.
    kernel : {"bartlett", "parzen", "quadratic-spectral"}
        The kernel of the normaliser Ψ.
    bandwidth : float
        Its bandwidth, as a fraction of n.

    Examples
    --------
    >>> import jaxel
    >>> jaxel.statistic(jaxel.PBEL(block_size=2, c=0.2), [1.0, 2.0, 4.0, 3.0]).status.name
    'CONVERGED'
    """

    b: float | str | None = None
    c: Any = 0.5
    _: dataclasses.KW_ONLY
    block_size: int | None = None
    kernel: str = "bartlett"
    bandwidth: float = 1.0


@dataclass(frozen=True, repr=False)
class EBEL(_Builtin):
    """Expansive blockwise EL: the points are weighted partial sums.

    Parameters
    ----------
    weight : {"constant", "linear", "cosine"} or callable
        ω(r) on (0, 1]: 1, r, the bell (1 - cos 2πr)/2, or a non-negative function of an array.

    Examples
    --------
    >>> import jaxel
    >>> print(jaxel.statistic(jaxel.EBEL(), [3.0, -1.0, -1.0]).value)  # all partial sums are > 0
    inf
    """

    weight: Weight = "constant"


@dataclass(frozen=True, repr=False)
class PEBEL(_Builtin):
    """Penalised expansive blockwise EL.

    Parameters
    ----------
    c, kernel, bandwidth
        As for `PBEL`.
    weight
        As for `EBEL`.

    Examples
    --------
    >>> import jaxel
    >>> jaxel.statistic(jaxel.PEBEL(c=0.1), [3.0, -1.0, -1.0]).status.name
    'CONVERGED'
    """

    c: Any = 0.1
    weight: Weight = "constant"
    _: dataclasses.KW_ONLY
    kernel: str = "bartlett"
    bandwidth: float = 1.0


@dataclass(frozen=True, repr=False)
class SelfNormalized(_Builtin):
    """The self-normalised score statistic n x̄'Ψ⁻¹x̄, where x̄ is the mean of the points.

    By default the points are the moments themselves.

    Parameters
    ----------
    b, block_size
        Use the points of `PBEL`; the statistic is then the limit of (b/c) PBEL as c → 0.
    weight
        Use the points of `PEBEL`; the statistic is then the limit of PEBEL/c.
    kernel, bandwidth
        As for `PBEL`.

    Examples
    --------
    >>> import jaxel
    >>> print(f"{jaxel.statistic(jaxel.SelfNormalized(), [0.0, 2.0]).value:.1f}")  # 2 × 1² / 0.5
    4.0
    """

    b: float | str | None = None
    _: dataclasses.KW_ONLY
    block_size: int | None = None
    weight: Weight | None = None
    kernel: str = "bartlett"
    bandwidth: float = 1.0

    _score = True


def unpenalized(method: Method) -> Method:
    """The method with the same points and no penalty."""
    if isinstance(method, PBEL):
        return BEL(method.b, block_size=method.block_size)
    if isinstance(method, PEBEL):
        return EBEL(method.weight)
    return method._with(c=math.inf) if method._penalized else method
