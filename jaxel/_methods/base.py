"""The base class of every method, and the hooks a new blocking rule fills in."""

import copy
import dataclasses
import functools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import one_of, real
from .._fingerprint import fingerprint, probe_series
from .._kernels.backend import host_device
from .._kernels.normalizers import KERNELS, Normalizer
from .family import Custom, Family, Rule

AUTO = "auto"


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == AUTO


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


class Method:
    """Base class for a blocking rule of your own.

    Subclass it as a frozen dataclass and define ``points``, and ``scale`` if the statistic is not
    2 N V. A field named ``c`` adds the penalty of PBEL, with R = N Ψ / (c n²); fields named
    ``kernel`` and ``bandwidth`` choose Ψ. A field named ``b`` is read as the block fraction when a
    grid is chosen for the limit law. The rule must work for any n from 50 up. It must be linear in
    the moments and treat every column alike, and is refused if a trial shows otherwise.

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

    _score = False

    def points(self, moments: Array) -> Array:
        """Map (n, k) moments to the (N, k) points that EL is applied to, with JAX operations."""
        raise NotImplementedError(f"{type(self).__name__} must define points(self, moments)")

    def scale(self, n: int) -> float:
        """The factor that turns V, the mean log ratio, into the statistic."""
        return 2 * self._count(n)

    def __post_init__(self) -> None:
        if hasattr(self, "c") and not (is_auto(self.c) or is_traced(self.c)):
            if (c := real("c", self.c)) <= 0:
                raise ValueError(f"c must be positive (inf means no penalty), got {c:g}")
            self._set(c=c)
        if hasattr(self, "kernel"):
            name = str(self.kernel).lower().replace("_", "-").replace(" ", "-")
            self._set(
                kernel=one_of("kernel", {"qs": "quadratic-spectral"}.get(name, name), KERNELS)
            )
        if hasattr(self, "bandwidth"):
            if not 0 < (bandwidth := real("bandwidth", self.bandwidth)) <= 1:
                raise ValueError(f"bandwidth is a fraction of n in (0, 1], got {bandwidth:g}")
            self._set(bandwidth=bandwidth)

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _with(self, **values: Any) -> Self:
        changed = copy.copy(self)
        changed._set(**values)
        return changed

    @property
    def _c(self) -> Any:
        return getattr(self, "c", math.inf)

    @property
    def _penalized(self) -> bool:
        return is_traced(self._c) or is_auto(self._c) or self._c != math.inf

    @property
    def _normalizer(self) -> Normalizer | None:
        if not (self._penalized or self._score):
            return None
        return Normalizer(getattr(self, "kernel", "bartlett"), getattr(self, "bandwidth", 1.0))

    @property
    def _static(self) -> Self:
        """This method with c set aside, as a key for compiled code."""
        return self._with(c=1.0) if self._penalized else self

    @property
    def _family(self) -> Family:
        return Family(self._rule(), self._normalizer, self._score)

    @property
    def _fraction(self) -> float | None:
        """The block fraction b, if the method has one."""
        return getattr(self, "b", None)

    @property
    def _automatic(self) -> bool:
        return is_auto(self._c) or is_auto(self._fraction)

    @property
    def _traced(self) -> bool:
        return any(is_traced(leaf) for leaf in jax.tree.leaves(vars(self)))

    def _rule(self) -> Rule:
        return Custom(self._static)

    def _points(self, moments: Array) -> Array:
        """``points`` with time as the last axis."""
        points = jnp.asarray(self.points(moments.T))
        if points.ndim != 2 or points.shape[1] != moments.shape[0]:
            raise ValueError(
                f"{type(self).__name__}.points must return an (N, k) array, got shape "
                f"{points.shape} for moments of shape {moments.T.shape}"
            )
        return points.T.astype(moments.dtype)

    def _count(self, n: int) -> int:
        return jax.eval_shape(self._points, jax.ShapeDtypeStruct((1, n), jnp.float32)).shape[1]

    def _size(self, n: int) -> int:
        """The block size m, for rules that take one at run time."""
        return 1

    def _penalty(self, n: int) -> float:
        """The factor in R = factor × Ψ / c."""
        return self._count(n) / n**2

    def _at(self, n: int) -> Self:
        """The method whose limit law calibrates a sample of n, where b means m/n."""
        return self

    def _check_sample(self, n: int, k: int) -> None:
        count = self._count(n)
        if (n if self._score else count) <= k:
            raise ValueError(
                f"too few points: {self} makes {count} from {n} observations, and k = {k} needs "
                f"at least {k + 1}; use a longer series, shorter blocks or fewer moments "
                "(time runs along the rows)"
            )
        self._check_rule(n, k)

    def _check_rule(self, n: int, k: int) -> None:
        """Whitening and the simulated paths would be wrong for a rule that is not equivariant."""
        custom = isinstance(self._rule(), Custom) and not self._static._traced
        if custom and not _commutes_with_linear_maps(self._static, n, min(k, 2)):
            raise ValueError(
                f"{type(self).__name__}.points must be linear in the moments and treat every "
                "column alike; put any other transformation into the moments"
            )

    def _probe(self, moments: np.ndarray) -> np.ndarray:
        """The points of concrete moments, even inside a caller's trace."""
        with jax.core.eval_context(), jax.enable_x64(True), jax.default_device(host_device()):
            return np.asarray(self._points(jnp.asarray(moments)))

    def _block_description(self, n: int) -> str:
        return f"{self._count(n)} blocks by the rule's own design"

    def _columns(self) -> dict[str, Any]:
        """The method as cells of a table."""
        row: dict[str, Any] = {"method": type(self).__name__}
        for name in ("b", "block_size", "c", "kernel", "bandwidth", "weight"):
            value = getattr(self, name, None)
            row[name] = getattr(value, "__name__", "custom") if callable(value) else value
        return row

    def _identity(self) -> dict[str, Any]:
        """What stored results are matched by. A user's code is known by what it computes."""
        identity = self._columns()
        if isinstance(self._rule(), Custom) or callable(getattr(self, "weight", None)):
            points = self._probe(probe_series(1, 3200))
            identity["fingerprint"] = fingerprint(points, self.scale(3200))
        return identity


@functools.lru_cache(maxsize=256)
def _commutes_with_linear_maps(method: Method, n: int, k: int) -> bool:
    moments, mixing = probe_series(k, n) - 3, np.array([[-70.0, 20.0], [30.0, 50.0]])[:k, :k]
    try:
        plain, mixed = method._probe(moments), method._probe(mixing @ moments)
    except (jax.errors.UnexpectedTracerError, jax.errors.TracerArrayConversionError):
        return True  # the rule closes over a value that is being differentiated
    return bool(np.abs(mixing @ plain - mixed).max() <= 1e-4 * np.abs(mixed).max())


def checked_method(method: Any, *, auto: bool = False) -> Method:
    if not isinstance(method, Method):
        raise TypeError(f"method must be an object such as jaxel.BEL(b=0.1), got {method!r}")
    if not (dataclasses.is_dataclass(method) and type(method).__hash__ is not None):
        raise TypeError(f"decorate {type(method).__name__} with @dataclass(frozen=True)")
    if method._automatic and not auto:
        raise ValueError(
            f'{method} chooses "auto" values from data: use jaxel.fit, or give numbers'
        )
    return method
