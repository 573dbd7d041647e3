"""The laws that have a formula."""

from typing import NamedTuple

from jaxel._statistics.methods import (
    EL,
    Cosines,
    Method,
    SelfNormalized,
    equivalent_of,
    has_built_in_rule,
)


class ChiSquareLaw(NamedTuple):
    k: int

    def quantile(self, tail: float) -> float:
        from scipy import special

        return float(special.chdtri(self.k, tail))

    def tail(self, statistic: float) -> float:
        from scipy import special

        return float(special.chdtrc(self.k, statistic))


class Hotelling(NamedTuple):
    """T² with these degrees of freedom, for which ν/(ν + T²) has a beta law."""

    k: int
    terms: int

    def quantile(self, tail: float) -> float:
        from scipy import special

        share = special.betaincinv((self.terms - self.k + 1) / 2, self.k / 2, tail)
        return float(self.terms * (1 / share - 1))

    def tail(self, statistic: float) -> float:
        from scipy import special

        share = self.terms / (self.terms + statistic)
        return float(special.betainc((self.terms - self.k + 1) / 2, self.k / 2, share))


def exact_law(method: Method, k: int, n: int | None) -> ChiSquareLaw | Hotelling | None:
    """In the limit, or for n normal observations."""
    equivalent = equivalent_of(method, n) if has_built_in_rule(method) else None
    variance = equivalent and equivalent.method._variance()
    if (
        equivalent
        and type(variance) is Cosines
        and equivalent.method == SelfNormalized(kernel=variance)
    ):
        assert variance.terms is not None
        if variance.terms < k:
            raise ValueError(f"{method} cannot test {k} restrictions; give it at least {k} terms")
        return Hotelling(k, variance.terms)
    return ChiSquareLaw(k) if n is None and type(method) is EL else None
