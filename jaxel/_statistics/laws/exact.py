"""The laws that have a formula."""

from dataclasses import dataclass

from jaxel._statistics.methods import (
    EL,
    Cosines,
    Method,
    SelfNormalized,
    equivalent_of,
    has_built_in_rule,
)

from .answers import CriticalValue, PValue, plain_critical
from .law import Law, tail_of


@dataclass(frozen=True)
class ExactLaw(Law):
    """χ² with k degrees of freedom; or with ``terms``, Hotelling's T² on that many.

    For T² on ν terms, ν/(ν + T²) has a beta law.
    """

    k: int
    terms: int | None = None

    def critical(self, level: float) -> CriticalValue:
        from scipy import special

        if self.terms is None:
            return plain_critical(float(special.chdtri(self.k, tail_of(level))), 0, "exact")
        share = special.betaincinv((self.terms - self.k + 1) / 2, self.k / 2, tail_of(level))
        return plain_critical(float(self.terms * (1 / share - 1)), 0, "exact")

    def pvalue(self, statistic: float) -> PValue:
        from scipy import special

        if self.terms is None:
            return PValue(float(special.chdtrc(self.k, statistic)), 0.0, False, "exact")
        share = self.terms / (self.terms + statistic)
        value = special.betainc((self.terms - self.k + 1) / 2, self.k / 2, share)
        return PValue(float(value), 0.0, False, "exact")


def exact_law(method: Method, k: int, n: int | None) -> ExactLaw | None:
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
        return ExactLaw(k, variance.terms)
    return ExactLaw(k) if n is None and type(method) is EL else None
