"""The law that a calibration gives a sample: known beforehand, or from bootstrap draws."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._base.checks import one_of, warn
from jaxel._engine import MAX_CELLS, PaddedRows
from jaxel._estimation import Profile, Restriction
from jaxel._methods import Method
from jaxel._numerics import Seed
from jaxel._tables import CriticalValue, Distribution, Law, PValue, plain_critical
from jaxel.dual._problem import Effort, escalated

from .bootstraps import Bootstrap, Scheme, refitted, resampled, wider
from .kinds import Calibration, resampler_of

_SIDES = {"two-sided": 0, "less": -1, "greater": 1}

DRAWN = Effort(thorough=False, accuracy="draw")

Test = tuple[Profile, Restriction]


@dataclass(frozen=True)
class KnownLaw(Law):
    """What a calibration's own hooks say, for one method, length and number of restrictions."""

    calibration: Calibration
    method: Method
    n: int
    dimension: int
    check: Callable[[], object] = object  # that the method is still what it was
    bootstrap = None

    def critical(self, level: float) -> CriticalValue:
        self.check()
        value, stderr = self.calibration.critical(self.method, self.n, self.dimension, level)
        return plain_critical(value, stderr, self.calibration.name)

    def pvalue(self, statistic: float) -> PValue:
        self.check()
        value, stderr, *bound = self.calibration.tail(
            self.method, self.n, self.dimension, statistic
        )
        return PValue(value, stderr, any(bound), self.calibration.name)


@dataclass(frozen=True)
class BootstrapLaw(Law):
    """Bootstrap statistics. A failed one counts as inf, which can only widen an interval."""

    signed: np.ndarray
    bootstrap: Bootstrap | None = None  # without its values

    @functools.cached_property
    def _sizes(self) -> Distribution:
        return Distribution.of(np.abs(self.signed))

    def critical(self, level: float) -> CriticalValue:
        count = len(self.signed)
        spread = int(np.ceil(np.sqrt(count * level * (1 - level))))  # of the rank
        ranks = critical_rank(count, level) + 1 + np.array([-spread, 0, spread])
        low, value, high = self._sizes.quantile(ranks).tolist()
        return plain_critical(value, (high - low) / 2 if low < np.inf else np.nan, "bootstrap")

    def pvalue(self, statistic: float) -> PValue:
        return self._sizes.pvalue(statistic, "bootstrap")

    def one_sided(self, statistic: float, sign: int) -> PValue:
        return Distribution.of(sign * self.signed).pvalue(sign * statistic, "bootstrap")


def critical_rank(draws: int, level: float) -> int:
    """The order statistic, from 0, beyond which (count + 1)/(draws + 1) is at most 1 - level."""
    rank = int(-(-round((draws + 1) * level, 9) // 1)) - 1
    if rank >= draws:
        needed = int(-(-round(level / (1 - level), 6) // 1))
        raise ValueError(f"level {level:g} needs at least {needed} bootstrap draws; raise draws")
    return rank


def sign_of(side: str) -> int:
    return _SIDES[one_of("the alternative", side, _SIDES)]


def check_one_sided(dimension: int) -> None:
    if dimension != 1:
        raise ValueError(
            "a one-sided test needs one restriction; with more moments than parameters it also "
            "needs a penalised or a Wald method"
        )


@dataclass(frozen=True)
class Reference:
    """A calibration, as a program sees it. This one's law does not depend on the sample."""

    draws: int = 0
    any_length: bool = True

    def laws(
        self, known: Sequence[KnownLaw], tests: Sequence[Test], keys: list[Seed]
    ) -> Sequence[KnownLaw | BootstrapLaw]:
        """For a fit: the law of each test. ``known`` is what the calibration says beforehand."""
        return known

    def threshold(self, known: KnownLaw, level: float, sign: int) -> float:
        """Before an experiment: the critical value, or its rank among a bootstrap's draws."""
        # The law is symmetric, so one tail holds half of what lies beyond a critical value.
        return known.critical(2 * level - 1 if sign else level).value

    def criticals(self, thresholds: Array, test: Test, sign: int, keys: list[Seed]) -> Array:
        """In an experiment: the (settings, levels) critical values of one sample."""
        return thresholds


@dataclass(frozen=True)
class _Bootstrapped(Reference):
    """A calibration whose law comes from resampling each sample."""

    at_once: int = 1  # tests that can share their draws

    def simulate(self, tests: Sequence[Test], keys: list[Seed], effort: Effort) -> Bootstrap:
        """A column of statistics for each test, or for each setting of a lone test."""
        raise NotImplementedError

    def laws(
        self, known: Sequence[KnownLaw], tests: Sequence[Test], keys: list[Seed]
    ) -> list[BootstrapLaw]:
        laws = []
        for start in range(0, len(tests), self.at_once):
            batch = tests[start : start + self.at_once]
            run = functools.partial(self.simulate, batch, keys)
            bootstrap = escalated(run, DRAWN, lambda drawn: np.isnan(drawn.values).any())
            for values in np.atleast_2d(bootstrap.values.T)[: len(batch)]:
                report_failures(np.isnan(values).sum(), self.draws, known[0].calibration.name)
                laws.append(BootstrapLaw(values, bootstrap._replace(values=None)))
        return laws

    def threshold(self, known: KnownLaw, level: float, sign: int) -> float:
        return critical_rank(self.draws, level)

    def criticals(self, thresholds: Array, test: Test, sign: int, keys: list[Seed]) -> Array:
        def quantiles(cell: tuple[Array, Array]) -> Array:
            values, wanted = cell
            return jnp.where(jnp.any(jnp.isnan(values)), jnp.nan, jnp.sort(values)[wanted])

        values = self.simulate([test], keys, test[0].effort).values
        values = sign * values if sign else jnp.abs(values)
        rows = values.T, thresholds.astype(jnp.int32)
        return PaddedRows(test[0].setting.used, rows).map(quantiles)  # type: ignore[attr-defined]


@dataclass(frozen=True, kw_only=True)
class _OfMoments(_Bootstrapped):
    """Resamples the combinations of the moments that the other parameters cannot move."""

    scheme: Scheme

    def simulate(self, tests: Sequence[Test], keys: list[Seed], effort: Effort) -> Bootstrap:
        ((profile, restriction),) = tests
        residuals = profile.residuals(restriction)
        definition = profile.procedure.definition
        bootstrap = resampled(self.scheme, definition, residuals, profile.setting, keys, effort)
        if len(residuals.values) > 1 or len(restriction.rows) != 1:
            return bootstrap
        return bootstrap._replace(values=bootstrap.values * profile.orientation(restriction))


@dataclass(frozen=True, kw_only=True)
class _OfErrors(_Bootstrapped):
    """Gives a linear model new errors, and fits it again."""

    at_once: int = MAX_CELLS
    scheme: Scheme

    def simulate(self, tests: Sequence[Test], keys: list[Seed], effort: Effort) -> Bootstrap:
        profile, restriction = tests[0]
        if isinstance(settings := profile.setting, PaddedRows):
            count = len(settings.rows.size)
            dtype = profile.fitted_model.estimate.dtype
            copies = Restriction(*(jnp.tile(x.astype(dtype), (count, 1, 1)) for x in restriction))
            cases = settings._replace(rows=(settings.rows, copies))
        else:
            cases = PaddedRows.of([(settings, restriction) for _, restriction in tests])
        procedure = profile.procedure
        return refitted(self.scheme, procedure, profile.fitted_model, cases, keys, effort)


@dataclass(frozen=True, kw_only=True)
class _Widest(_Bootstrapped):
    """At each rank, the more extreme of two bootstraps."""

    usual: _Bootstrapped
    slow: _Bootstrapped

    def simulate(self, tests: Sequence[Test], keys: list[Seed], effort: Effort) -> Bootstrap:
        bootstrap = self.usual.simulate(tests, keys, effort)
        slow = self.slow.simulate(tests, keys, effort)
        return bootstrap._replace(values=wider(bootstrap.values, slow.values))


def reference_of(calibration: Calibration, has_regression: bool) -> Reference:
    """``has_regression`` is whether the model has errors that can be resampled."""
    if not hasattr(calibration, "draws"):
        return Reference()
    draws = calibration.draws
    scheme = Scheme(resampler_of(calibration), weighs_slow=calibration.slow_component == "possible")
    usual: _OfMoments | _OfErrors
    if not (calibration.refits and has_regression):
        usual = _OfMoments(draws, calibration.any_length, scheme=scheme)
    elif type(calibration).resampler.__module__ == Calibration.__module__:
        usual = _OfErrors(draws, calibration.any_length, scheme=scheme)
    else:
        raise TypeError(
            f"{type(calibration).__name__}.resampler would never be called, as refits = True "
            "resamples the errors of a regression in jaxel's own way; remove one of them"
        )
    if calibration.slow_component != "assumed":
        return usual
    slow = replace(usual, scheme=replace(scheme, assumes_slow=True))
    return _Widest(draws, usual.any_length, usual.at_once, usual=usual, slow=slow)


def report_failures(failures: int, total: int, kind: str) -> None:
    if failures:
        warn(f"{failures} of {total} {kind} statistics failed, and count as infinite")
