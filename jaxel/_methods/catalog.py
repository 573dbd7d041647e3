"""The built-in methods: empirical likelihood, and the Wald statistics that the field uses.

The latter follow the rules of Lazarus, Lewis, Stock and Watson.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxel._base.checks import one_of, real, warn, whole
from jaxel._base.defaults import PENALTY
from jaxel._numerics import is_traced

from .blocks import MOVING, Blocks, Expanding, Weight, checked_weight
from .definition import Definition
from .method import (
    DIVERGENCES,
    Method,
    built_in_fields,
    fraction_of,
    is_auto,
    plain_points,
    points_of,
)
from .variances import BartlettLags, Cosines, LongRunVariance, checked_variance

Kernel = str | Callable[[Array], Array] | LongRunVariance


class Builtin(Method):
    """Moving blocks if ``weight`` is absent, expansive ones if it is present."""

    def __post_init__(self) -> None:
        super().__post_init__()
        b = fraction_of(self)
        size = getattr(self, "block_size", None)
        if sum(given is not None for given in (b, size, self._weight)) > 1:
            raise ValueError("give only one of b, block_size and weight")
        if b is not None and not (is_auto(b) or is_traced(b)):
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
        if "divergence" in built_in_fields(self):
            self._set(divergence=_checked_divergence(vars(self)["divergence"]))
            if vars(self)["adjust"] not in (True, False):
                raise TypeError(f"adjust must be True or False, got {vars(self)['adjust']!r}")

    def __repr__(self) -> str:
        shown = [
            f"{field.name}={getattr(value, '__name__', None) or repr(value)}"
            for field in dataclasses.fields(self)  # type: ignore[arg-type]
            if field.repr
            and (value := getattr(self, field.name)) is not None
            and (field.name == "c" or is_traced(value) or value != field.default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def points(self, moments: Array) -> Array:
        # Not by the hook, which is dropped for a subclass that builds on these points.
        return plain_points(
            Builtin.run_time_blocks(self), self.run_time_size(len(moments)), moments
        )

    def run_time_blocks(self) -> Blocks:
        return MOVING if self._weight is None else Expanding.of(self._weight)

    def scale(self, n: int) -> float:
        if self.score_statistic:
            return 2 * n
        return 2 * points_of(self, n) / self.run_time_size(n) if self._weight is None else 1.0

    def penalty_factor(self, n: int) -> float:
        return super().penalty_factor(n) if self._weight is None else 1 / (2 * n)

    @property
    def _weight(self) -> Any:
        return getattr(self, "weight", None)


def _checked_divergence(given: object) -> str | float:
    """A name where there is one, so that equal methods compare equal."""
    if isinstance(given, str):
        return one_of("divergence", given.lower(), DIVERGENCES)
    if not -3 <= (index := real("divergence", given)) <= 3:
        raise ValueError(f"a Cressie-Read index must lie in [-3, 3], got {index:g}")
    # Nearer than this, dividing by γ + 1 would cost more digits than the difference is worth.
    return next((name for name, known in DIVERGENCES.items() if abs(index - known) < 1e-8), index)


class _Blockwise(Builtin):
    """A built-in method whose blocks are given by b or by block_size."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if fraction_of(self) is None and getattr(self, "block_size", None) is None:
            raise ValueError(f"{type(self).__name__} needs b (a fraction) or block_size (a count)")


@dataclass(frozen=True, repr=False)
class EL(Builtin):
    """Owen's empirical likelihood, for independent observations.

    Parameters
    ----------
    divergence : {"likelihood", "exponential", "euclidean"} or float
        The measure of how far the probabilities are from equal ones. A number is a Cressie-Read
        index from -3 to 3, and the three names stand for -1, 0 and 1. Euclidean weights may be
        negative, so that statistic is finite outside the convex hull.
    adjust : bool
        Add the point -max(1, log(N)/2) x̄ (Chen, Variyath and Abraham, 2008). The statistic is then
        finite, and bounded above, so a region can be the whole space.

    Examples
    --------
    >>> import jaxel
    >>> print(f"{jaxel.statistic(jaxel.EL(), [-1.0, 3.0]).value:.4f}")  # -2 log(4 × 3/4 × 1/4)
    0.5754
    >>> print(f"{jaxel.statistic(jaxel.EL(divergence='euclidean'), [1.0, 3.0]).value:.1f}")
    8.0
    """

    _: dataclasses.KW_ONLY
    divergence: str | float = "likelihood"
    adjust: bool = False


@dataclass(frozen=True, repr=False)
class BEL(_Blockwise):
    """Blockwise EL: the points are the means of all overlapping blocks.

    Parameters
    ----------
    b : float or "auto"
        The length of a block, as a fraction of the sample size n: a block has floor(n b) periods.
        In `fit` and `coverage`, "auto" chooses it from the data.
    block_size : int
        The number of periods in a block, in place of ``b``.
    divergence, adjust
        As for `EL`.

    Examples
    --------
    >>> import jaxel
    >>> series = [3.0, -1.0, -1.0, 3.0]  # the means of its pairs are 1, -1 and 1
    >>> print(f"{jaxel.statistic(jaxel.BEL(block_size=2), series).value:.4f}")  # log(32/27)
    0.1699
    """

    b: float | str | None = None
    _: dataclasses.KW_ONLY
    block_size: int | None = None
    divergence: str | float = "likelihood"
    adjust: bool = False


@dataclass(frozen=True, repr=False)
class PBEL(_Blockwise):
    """Penalised blockwise EL, which is finite outside the hull.

    Parameters
    ----------
    b, block_size, divergence, adjust
        As for `BEL`.
    c : float or "auto"
        The cost of missing the tested value, which is the paper's c*. A smaller c lets the
        confidence region extend further beyond the convex hull, and brings the test closer to
        `SelfNormalized`. If c is inf, no miss is allowed, and the statistic is that of `BEL`.
    kernel : {"bartlett", "parzen", "quadratic-spectral"}, callable or LongRunVariance
        The miss is measured against an estimate Ψ of the long-run variance. Give the kernel of that
        estimate, as for `LagWindow`, or another estimate altogether.
    bandwidth : float
        The bandwidth of that kernel, as a fraction of n.

    Examples
    --------
    >>> import jaxel
    >>> series = [1.0, 2.0, 4.0, 3.0]  # far from 0, where BEL is inf
    >>> [f"{jaxel.statistic(jaxel.PBEL(block_size=2, c=c), series).value:.1f}" for c in (0.2, 2)]
    ['8.1', '52.3']
    """

    b: float | str | None = None
    c: Any = PENALTY
    _: dataclasses.KW_ONLY
    block_size: int | None = None
    kernel: Kernel = "bartlett"
    bandwidth: float = 1.0
    divergence: str | float = "likelihood"
    adjust: bool = False


@dataclass(frozen=True, repr=False)
class EBEL(Builtin):
    """Expansive blockwise EL: the points are weighted partial sums.

    Parameters
    ----------
    weight : {"constant", "linear", "cosine"} or callable
        ω(r) on (0, 1]: 1, r, the bell (1 - cos 2πr)/2, or a non-negative function of an array.
    divergence, adjust
        As for `EL`.

    Examples
    --------
    >>> import jaxel
    >>> print(jaxel.statistic(jaxel.EBEL(), [3.0, -1.0, -1.0]).value)  # all partial sums are > 0
    inf
    """

    weight: Weight = "constant"
    _: dataclasses.KW_ONLY
    divergence: str | float = "likelihood"
    adjust: bool = False


@dataclass(frozen=True, repr=False)
class PEBEL(Builtin):
    """Penalised expansive blockwise EL.

    Parameters
    ----------
    c, kernel, bandwidth
        As for `PBEL`.
    weight, divergence, adjust
        As for `EBEL`.

    Examples
    --------
    >>> import jaxel
    >>> print(f"{jaxel.statistic(jaxel.PEBEL(c=0.1), [3.0, -1.0, -1.0]).value:.3f}")  # EBEL is inf
    0.066
    """

    c: Any = 0.1
    weight: Weight = "constant"
    _: dataclasses.KW_ONLY
    kernel: Kernel = "bartlett"
    bandwidth: float = 1.0
    divergence: str | float = "likelihood"
    adjust: bool = False


@dataclass(frozen=True, repr=False)
class SelfNormalized(Builtin):
    """The self-normalised score statistic n x̄'Ψ⁻¹x̄, where x̄ is the mean of the points.

    By default the points are the moments themselves.

    Parameters
    ----------
    b, block_size
        Use the points of `PBEL`; the statistic is then the limit of (b/c) PBEL as c → 0.
    weight : str or callable, optional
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
    kernel: Kernel = "bartlett"
    bandwidth: float = 1.0

    score_statistic = True


@dataclass(frozen=True, repr=False)
class Wald(Builtin):
    """The Wald statistic n x̄'Ψ⁻¹x̄, with the moments replaced by their tangent at the estimate.

    Parameters
    ----------
    variance : LongRunVariance
        The estimate Ψ, which the standard errors of a fit then use too.

    Examples
    --------
    >>> import jaxel
    >>> method = jaxel.Wald(jaxel.LagWindow("bartlett", bandwidth=1.0))
    >>> print(f"{jaxel.critical_value(method).value ** 0.5:.1f}")  # Kiefer and Vogelsang's 4.77
    4.8
    """

    variance: LongRunVariance

    score_statistic = True

    def __post_init__(self) -> None:
        checked_variance(self.variance)

    def long_run_variance(self) -> LongRunVariance:
        return self.variance

    def _refined(self, definition: Definition) -> Definition:
        return dataclasses.replace(definition, linearised=True)


def _derived(rule: Callable[[Any], LongRunVariance]) -> Any:
    """A field that follows from the others."""
    return property(rule)


@dataclass(frozen=True, repr=False)
class EWC(Wald):
    """The Wald statistic with the equal-weighted cosine estimate of the long-run variance.

    For q restrictions and ν terms, its "fixed-b" law is ν q/(ν - q + 1) times F(q, ν - q + 1). For
    one restriction it is the square of the t statistic.

    Parameters
    ----------
    terms : int, optional
        The number ν of cosine transforms. By default floor(factor × n^(2/3)).
    factor : float
        The factor in that default.

    Examples
    --------
    >>> import jaxel
    >>> print(f"{jaxel.critical_value(jaxel.EWC(terms=11)).value ** 0.5:.3f}")  # Student's t
    2.201
    """

    terms: int | None = None
    factor: float = dataclasses.field(default=0.4, kw_only=True)
    variance: LongRunVariance = dataclasses.field(
        init=False,
        repr=False,
        compare=False,
        default=_derived(lambda self: Cosines(self.terms, self.factor)),
    )

    def __post_init__(self) -> None:
        if self.terms is not None:
            self._set(terms=whole("terms", self.terms, high=25_000))
        if not 0 < (factor := real("factor", self.factor)) <= 10:
            raise ValueError(f"factor must lie in (0, 10], got {factor:g}")
        self._set(factor=factor)
        if self.terms is not None and factor != EWC.factor:
            warn("factor sets the default number of terms, so it is not used beside terms")


@dataclass(frozen=True, repr=False)
class CLR(EWC):
    """Moreira's conditional likelihood ratio test, whose level holds with weak instruments too.

    It is for linear models, and uses the cosines of `EWC`, whose arguments and law it shares. With
    one instrument for each regressor it is Anderson and Rubin's test. With strong instruments it
    becomes `EWC`. With very weak ones, its confidence sets are unbounded.

    Examples
    --------
    >>> import jaxel
    >>> e, v, z = jaxel.processes.AR(0.3, k=3).sample(200).T
    >>> data = {"y": 2 * (z + v) + e + v, "x": z + v, "z": z}
    >>> fit = jaxel.fit(data, "y ~ x | z", method=jaxel.CLR(), calibration="fixed-b")
    >>> fit.test({"x": 2}).pvalue > 0.05 > fit.test({"x": 3}).pvalue
    True
    """

    def _refined(self, definition: Definition) -> Definition:
        return dataclasses.replace(super()._refined(definition), conditional=True)


@dataclass(frozen=True, repr=False)
class NeweyWest(Wald):
    """The Wald statistic with Newey and West's estimate of the long-run variance.

    With the calibration "chi2" it has normal critical values, as most software gives them.

    Parameters
    ----------
    lags : int, optional
        Lag j has the weight 1 - j/(lags + 1). By default lags + 1 is ceil(1.3 √n).

    Examples
    --------
    >>> import jaxel
    >>> print(f"{jaxel.statistic(jaxel.NeweyWest(lags=0), [0.0, 2.0, 0.0, 2.0]).value:.1f}")
    4.0
    """

    lags: int | None = None
    variance: LongRunVariance = dataclasses.field(
        init=False,
        repr=False,
        compare=False,
        default=_derived(lambda self: BartlettLags(self.lags)),
    )

    def __post_init__(self) -> None:
        if self.lags is not None:
            self._set(lags=whole("lags", self.lags, low=0))
