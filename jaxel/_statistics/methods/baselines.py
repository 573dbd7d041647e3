"""The Wald statistics that the field uses, with the rules of Lazarus, Lewis, Stock and Watson."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxel._base.checks import real, warn, whole
from jaxel._core.numerics import Series

from .catalog import Builtin
from .variances import BartlettLags, Cosines, LongRunVariance, checked_variance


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
    _linearised = True

    def __post_init__(self) -> None:
        checked_variance(self.variance)

    def normalizer(self) -> LongRunVariance:
        """Return the estimate of the long-run variance."""
        return self.variance

    def resolved(self, n: int | None) -> "Wald | None":
        """Return the method with any setting that depends on n filled in.

        If n is None, which stands for the limit, a method that has such a setting gives None.
        """
        variance = self._variance()._at_length(n)
        return Wald(variance) if variance else None

    def _variance(self) -> LongRunVariance:
        given = self.normalizer()
        return given if isinstance(given, LongRunVariance) else _OfSeries(given)

    def _facts(self, n: int) -> dict[str, str]:
        return self._variance()._facts(n)


@dataclass(frozen=True)
class _OfSeries(LongRunVariance):
    """A subclass may give a bare function as its ``normalizer``."""

    function: Callable[[Series], Array]

    def estimate(self, moments: Array) -> Array:
        return self.function(Series(moments.T))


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

    _conditional = True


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
