"""The Wald statistics that the field uses, with the rules of Lazarus, Lewis, Stock and Watson."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from .._checks import real, whole
from .._numerics import Cosines, NeweyWestKernel
from .catalog import Builtin, SelfNormalized
from .method import Method


class Wald(Builtin):
    """n x̄'Ψ⁻¹x̄, for moments that are replaced by their tangent at the estimate."""

    score_statistic = True

    def normalizer(self) -> Any:
        raise NotImplementedError

    def resolved(self, n: int | None) -> Method | None:
        """A method with the same law at this length, or in the limit; None if there is none."""
        raise NotImplementedError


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

    Examples
    --------
    >>> import jaxel
    >>> print(f"{jaxel.critical_value(jaxel.EWC(terms=11)).value ** 0.5:.3f}")  # Student's t
    2.201
    """

    terms: int | None = None
    factor: float = dataclasses.field(default=0.4, kw_only=True)

    def __post_init__(self) -> None:
        if self.terms is not None:
            self._set(terms=whole("terms", self.terms, high=25_000))
        if not 0 < (factor := real("factor", self.factor)) <= 10:
            raise ValueError(f"factor must lie in (0, 10], got {factor:g}")
        self._set(factor=factor)

    def normalizer(self) -> Cosines:
        return Cosines(self.terms, self.factor)

    def resolved(self, n: int | None) -> "EWC | None":
        if n is None:
            return EWC(self.terms) if self.terms else None
        if not 0 < (terms := int(self.normalizer().count(n))) < n:
            raise ValueError(
                f"{self} takes {terms} cosines from {n} observations; give terms from 1 to {n - 1}"
            )
        return EWC(terms)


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

    def __post_init__(self) -> None:
        if self.lags is not None:
            self._set(lags=whole("lags", self.lags, low=0))

    def normalizer(self) -> NeweyWestKernel:
        return NeweyWestKernel(lags=self.lags)

    def resolved(self, n: int | None) -> Method | None:
        if n is None:
            return None
        if (width := self.normalizer().width(n)) > n:
            raise ValueError(f"{self} needs fewer lags than the {n} observations")
        return SelfNormalized(bandwidth=width / n)
