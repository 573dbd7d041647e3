"""How a calibration gives the reference law for a sample. Callers need not know which way."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._base.checks import warn
from jaxel._core.numerics import Seed, namespace
from jaxel._core.solver import Effort, escalated
from jaxel._engine.runs import MAX_CELLS, Cells
from jaxel._statistics.estimation import Profile, Restriction

from .bootstraps import Bootstrap, refitted, resampled
from .calibrated import BootstrapLaw, KnownLaw, critical_rank
from .kinds import Calibration, Conservative, Resampler, Slow, resampler_of

DRAWN = Effort(thorough=False, accuracy="draw")

Test = tuple[Profile, Restriction]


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
        return Cells(test[0].setting.used, rows).map(quantiles)  # type: ignore[attr-defined]


@dataclass(frozen=True, kw_only=True)
class _OfMoments(_Bootstrapped):
    """Resamples the combinations of the moments that the other parameters cannot move."""

    resampler: Resampler

    def simulate(self, tests: Sequence[Test], keys: list[Seed], effort: Effort) -> Bootstrap:
        ((profile, restriction),) = tests
        residuals = profile.residuals(restriction)
        definition = profile.specification.definition
        bootstrap = resampled(self.resampler, definition, residuals, profile.setting, keys, effort)
        if len(residuals.values) > 1 or len(restriction.rows) != 1:
            return bootstrap
        return bootstrap._replace(values=bootstrap.values * profile.orientation(restriction))


@dataclass(frozen=True)
class _OfErrors(_Bootstrapped):
    """Gives a linear model new errors, and fits it again."""

    at_once: int = MAX_CELLS
    slow: bool = False

    def simulate(self, tests: Sequence[Test], keys: list[Seed], effort: Effort) -> Bootstrap:
        profile, restriction = tests[0]
        if isinstance(settings := profile.setting, Cells):
            count = len(settings.rows.size)
            dtype = profile.problem.estimate.dtype
            copies = Restriction(*(jnp.tile(x.astype(dtype), (count, 1, 1)) for x in restriction))
            cases = settings._replace(rows=(settings.rows, copies))
        else:
            cases = Cells.of([(settings, restriction) for _, restriction in tests])
        specification = profile.specification
        return refitted(self.draws, self.slow, specification, profile.problem, cases, keys, effort)


@dataclass(frozen=True, kw_only=True)
class _Widest(_Bootstrapped):
    """At each rank, the more extreme of two bootstraps."""

    usual: _Bootstrapped
    slow: _Bootstrapped

    def simulate(self, tests: Sequence[Test], keys: list[Seed], effort: Effort) -> Bootstrap:
        bootstrap = self.usual.simulate(tests, keys, effort)
        xp = namespace(bootstrap.values)
        usual = xp.sort(bootstrap.values, axis=0)
        slow = xp.sort(self.slow.simulate(tests, keys, effort).values, axis=0)
        is_wider = (abs(slow) > abs(usual)) | xp.isnan(slow)
        return bootstrap._replace(values=xp.where(is_wider, slow, usual))


def reference_of(calibration: Calibration, has_regression: bool) -> Reference:
    """``has_regression`` is whether the model has errors that can be resampled."""
    if not hasattr(calibration, "draws"):
        return Reference()
    draws = calibration.draws
    usual: _Bootstrapped
    slow: _Bootstrapped
    if not (calibration.refits and has_regression):
        usual = _OfMoments(draws, calibration.any_length, resampler=resampler_of(calibration))
        slow = replace(usual, resampler=Slow(draws))
    elif type(calibration).resampler.__module__ == Calibration.__module__:
        usual = _OfErrors(draws, calibration.any_length)
        slow = replace(usual, slow=True)
    else:
        raise TypeError(
            f"{type(calibration).__name__}.resampler would never be called, as refits = True "
            "resamples the errors of a regression in jaxel's own way; remove one of them"
        )
    if not isinstance(calibration, Conservative):
        return usual
    return _Widest(draws, usual.any_length, usual.at_once, usual=usual, slow=slow)


def report_failures(failures: int, total: int, kind: str) -> None:
    if failures:
        warn(f"{failures} of {total} {kind} statistics failed, and count as infinite")
