"""The calibrations, and their names."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from jax import Array

from jaxel._base.checks import one_of, warn, whole
from jaxel._base.hooks import Extensible
from jaxel._compile import UserCode
from jaxel._engine import Options
from jaxel._methods import Method, chi2_factor, has_limit_law
from jaxel._numerics import Count, Series
from jaxel._tables import ExactLaw, fixed_b_critical, fixed_b_pvalue

from .sieve import fit_seasonal, fit_sieve


class Calibration(Extensible):
    """Base class for a calibration of your own. Subclass it as a frozen dataclass.

    For a law that does not depend on the sample, define ``critical`` and ``tail``. For a bootstrap,
    give it a field ``draws`` and define ``resampler``.

    Examples
    --------
    >>> import dataclasses, jax, jaxel
    >>> @dataclasses.dataclass(frozen=True)
    ... class Signs(jaxel.calibrations.Calibration):
    ...     draws: int = 99
    ...     def resampler(self, moments, length, key):
    ...         return lambda key: moments * jax.random.rademacher(key, (len(moments), 1), float)
    >>> jaxel.fit(jaxel.processes.AR(0.0).sample(200), calibration=Signs()).test(5).pvalue
    0.01
    """

    any_length: ClassVar[bool] = False  # whether ``resampler`` takes padded moments
    refits: ClassVar[bool] = False  # whether a linear model has its errors resampled instead
    slow_component: ClassVar[str] = ""  # "absent", "possible" or "assumed", if it says
    name: Any = property(lambda self: type(self).__name__)
    _plain = ("critical", "tail", "resampler")
    _fast = ("any_length", "refits", "name")

    def __post_init__(self) -> None:
        if hasattr(self, "draws"):
            object.__setattr__(self, "draws", whole("draws", self.draws, 19, 10**6))

    def objection(self, method: Method, n: int) -> str:
        """Why this calibration does not suit a method; empty if it does."""
        return ""

    def critical(self, method: Method, n: int, k: int, level: float) -> tuple[float, float]:
        """The critical value for k restrictions, and its Monte Carlo standard error."""
        raise NotImplementedError(f"{self.name} must define critical, or draws and resampler")

    def tail(self, method: Method, n: int, k: int, statistic: float) -> tuple[float, float, bool]:
        """The p-value, its standard error, and whether it is only an upper bound."""
        raise NotImplementedError(f"{self.name} must define tail, or draws and resampler")

    def resampler(self, moments: Array, length: Count, key: Array) -> Callable[[Array], Array]:
        """Fit the (n, k) moments at the estimate; return a JAX function that draws others by key.

        The draws must have mean zero. With ``any_length``, rows after ``length`` are padding.
        """
        raise NotImplementedError(f"{self.name} must define resampler")


@dataclass(frozen=True)
class ChiSquare(Calibration):
    """The limit for short blocks, "chi2": for BEL, the statistic times n/N is χ².

    Examples
    --------
    >>> import jaxel
    >>> print(f"{jaxel.calibrations.ChiSquare().critical(jaxel.EL(), 100, 1, 0.95)[0]:.3f}")
    3.841
    """

    name = "chi2"

    def objection(self, method: Method, n: int) -> str:
        if chi2_factor(method, n) is not None:
            return ""
        reason = "its points are not averages over blocks of about one length"
        if method.score_statistic:
            reason = "it divides by a variance estimate that stays random"
        cures = '"auto" or "fixed-b"' if has_limit_law(method) else '"auto", which is a bootstrap'
        return f"{type(method).__name__} has no χ² limit, as {reason}; use calibration {cures}"

    def critical(self, method: Method, n: int, k: int, level: float) -> tuple[float, float]:
        return ExactLaw(k).critical(level).value * (chi2_factor(method, n) or 0), 0.0

    def tail(self, method: Method, n: int, k: int, statistic: float) -> tuple[float, float, bool]:
        return ExactLaw(k).pvalue(statistic / (chi2_factor(method, n) or 0)).value, 0.0, False


@dataclass(frozen=True)
class FixedB(Calibration):
    """The limit in which blocks stay the same fraction of n, "fixed-b".

    A rule that has no such limit gets its law for n normal observations. ``options`` are the run
    options for any law that has to be simulated.

    Examples
    --------
    >>> import jaxel
    >>> method = jaxel.BEL(block_size=10)
    >>> print(f"{jaxel.calibrations.FixedB().critical(method, 100, 1, 0.95)[0]:.1f}")
    4.3
    """

    options: Options = field(default_factory=Options, compare=False, repr=False, kw_only=True)
    name = "fixed-b"

    def critical(self, method: Method, n: int, k: int, level: float) -> tuple[float, float]:
        return fixed_b_critical(method, n, k, level, self.options)

    def tail(self, method: Method, n: int, k: int, statistic: float) -> tuple[float, float, bool]:
        tail = fixed_b_pvalue(method, n, k, statistic, self.options)
        return tail.value, tail.stderr, tail.is_upper_bound


@dataclass(frozen=True)
class Sieve(Calibration):
    """Simulate the statistic under a VAR fitted to the moments, "sieve".

    Examples
    --------
    >>> import jaxel
    >>> series = jaxel.processes.AR(0.3).sample(200)
    >>> jaxel.fit(series, calibration=jaxel.calibrations.Sieve(draws=499)).test(5).pvalue
    0.002
    """

    draws: int = 499
    name = "sieve"
    any_length = True

    def resampler(self, moments: Array, length: Count, key: Array) -> Callable[[Array], Array]:
        return fit_sieve(_series(moments, length), key).draw


@dataclass(frozen=True)
class ShortMemory(Calibration):
    """A bootstrap that suits the model, for a series that hides no slow component, "short-memory".

    A regression, with or without instruments, keeps its regressors, gets new errors, and is fitted
    again; a GLM does so through its Pearson residuals. Any other model gets the `Sieve`, with a
    seasonal lag if the moments show one.

    Examples
    --------
    >>> import jaxel
    >>> series = jaxel.processes.Seasonal(0.6, 12).sample(240)
    >>> jaxel.fit(series, calibration="short-memory").summary().facts["Resampled"]
    'the moments, from an autoregression with a seasonal lag of 12'
    """

    draws: int = 499
    name = "short-memory"
    any_length = True
    refits = True
    slow_component = "absent"

    def resampler(self, moments: Array, length: Count, key: Array) -> Callable[[Array], Array]:
        return fit_seasonal(_series(moments, length), key)  # type: ignore[return-value]


@dataclass(frozen=True)
class Auto(ShortMemory):
    """The default of `fit`, "auto": `ShortMemory`, widened for a slow component.

    The series may also hold long memory with d up to 0.3, or a component whose half-life is up to a
    seventh of the sample. A test at 5% then rejects the truth at most about 10% of the time. The
    critical value is never below that of `ShortMemory` with the same seed.

    Examples
    --------
    >>> import jaxel
    >>> series = jaxel.processes.AR(0.0).sample(200)
    >>> usual = jaxel.fit(series, calibration=jaxel.calibrations.Auto()).confidence_interval()
    >>> short = jaxel.fit(series, calibration="short-memory").confidence_interval()
    >>> bool(usual.high[0] >= short.high[0])
    True
    """

    name = "auto"
    slow_component = "possible"


@dataclass(frozen=True)
class Conservative(ShortMemory):
    """Assume a slow component, whatever the sample shows, "conservative".

    The critical value is the larger of that of `ShortMemory`, and that under an autoregression
    whose half-life is a seventh of the sample. So the size is at most 5% for noise plus any
    component that is no slower. With its default method, an interval for a mean is about twice as
    wide as under `ShortMemory`.

    Examples
    --------
    >>> import jaxel
    >>> series = jaxel.processes.AR(0.0).sample(200)
    >>> usual = jaxel.fit(series, calibration="short-memory").confidence_interval()
    >>> wide = jaxel.fit(series, calibration="conservative").confidence_interval()
    >>> bool(wide.high[0] - wide.low[0] > usual.high[0] - usual.low[0])
    True
    """

    name = "conservative"
    slow_component = "assumed"


def _series(moments: Array, length: Count) -> Series:
    return Series(moments.T, None if isinstance(length, int) else length)


def _check_hooks(calibration: Calibration) -> None:
    """A hook that would never be called is refused."""
    name = type(calibration).__name__
    kind = type(calibration)
    written = [x for x in ("critical", "tail") if getattr(kind, x) is not getattr(Calibration, x)]
    if hasattr(calibration, "draws") and written:
        raise TypeError(
            f"{name}.{written[0]} would never be called, as a field named draws makes {name} a "
            "bootstrap; remove one of them"
        )
    if not hasattr(calibration, "draws") and kind.resampler is not Calibration.resampler:
        raise TypeError(f"{name}.resampler would never be called; give {name} a field named draws")


@dataclass(frozen=True)
class _TracedBootstrap:
    """A user's bootstrap, as a program sees it."""

    code: UserCode
    draws: int

    def resampler(self, moments: Array, length: Count, key: Array) -> Callable[[Array], Array]:
        return self.code.staged(moments, length, key, key)


def _draw(calibration: Calibration, moments: Array, length: Count, *keys: Array) -> Array:
    return calibration.resampler(moments, length, keys[0])(keys[1])


Resampler = Sieve | ShortMemory | _TracedBootstrap


def resampler_of(calibration: Any) -> Resampler:
    """Of a calibration that has ``draws``."""
    for kind in (Sieve, ShortMemory):
        if type(calibration).resampler is kind.resampler:
            return kind(calibration.draws)
    return _TracedBootstrap(UserCode(_draw, calibration), calibration.draws)


def named_calibrations(draws: int, options: Options) -> dict[str, Calibration]:
    bootstraps = Auto(draws), ShortMemory(draws), Conservative(draws), Sieve(draws)
    kinds = *bootstraps, FixedB(options=options), ChiSquare()
    return {kind.name: kind for kind in kinds}


def check_draws_are_used(draws: int, default: int, calibrations: Sequence[Calibration]) -> None:
    if draws != default and not any(getattr(one, "draws", 0) == draws for one in calibrations):
        warn(
            f"draws = {draws} is not used: it is for a bootstrap that is given by its name, such "
            'as calibration="auto". An object such as Auto(999) has its own number'
        )


def calibration_of(given: object, draws: int, options: Options) -> Calibration:
    """A calibration, from itself or from its name."""
    if isinstance(given, Calibration):
        if type(given).__hash__ in (None, object.__hash__):
            raise TypeError(f"decorate {given.name} with @dataclass(frozen=True)")
        _check_hooks(given)
        return given
    named = named_calibrations(draws, options)
    return named[one_of("calibration", given, named)]
