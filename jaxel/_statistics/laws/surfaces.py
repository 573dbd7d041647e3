"""Response surfaces: quantiles smoothed across sample sizes, after MacKinnon (1996, 2010)."""

import dataclasses
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from jaxel._base.checks import dimension, probability, real, several, warn, whole
from jaxel._base.results import Result, labelled
from jaxel._engine.driver import Provenance, Schedule
from jaxel._engine.programs import write_atomically
from jaxel._engine.runs import Options, within
from jaxel._statistics.methods import Definition, Method, checked_method
from jaxel._statistics.sampling import Processes, checked_process
from jaxel.processes import AR

from .answers import CriticalValue, PValue
from .custom import CustomStatistic, direction_of, sampled_laws
from .exact import ExactLaw
from .law import SimulatedLaw, TailLaw, tail_of
from .simulate import Plan, simulate_laws
from .tail_function import TailFunction

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 2
_MOST_BYTES = 2**24
_NORMAL = NormalDist()
_SCORES = np.arange(-31, 32) / 10  # of the tail probabilities that p-values are read between
_MISFIT = 0.001
_OFTEN_INFINITE = 0.002


@dataclass(frozen=True, eq=False, repr=False)
class ResponseSurface(Result):
    """The result of `response_surface`. Each quantile is Σ β_j n^(-j × power).

    Attributes
    ----------
    name, tail, n, levels, replications, seed, failures
        What was simulated. ``failures`` is the sum over the sample sizes.
    power : float
        1, or 1/2 for a statistic that rests on the hull.
    tails : ndarray
        The falling tail probabilities that have a regression.
    coefficients, covariances, fit_statistics : ndarray
        Of each. A statistic is χ² if the polynomial is right.
    at_values : ndarray or None
        Where a method is often infinite, its quantiles are too steep in n for a polynomial. Its
        tail probabilities at fixed values are then regressed too, and give the critical values,
        the p-values and the limit. A row has a value, its coefficients, and their covariances.

    Examples
    --------
    >>> import jaxel, pathlib, tempfile
    >>> z = jaxel.CustomStatistic(lambda x: x.sum() / len(x) ** 0.5)
    >>> surface = jaxel.response_surface(z, n=[5, 10, 20], replications=5000)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     surface.save(file := pathlib.Path(folder, "z.json"))
    ...     jaxel.ResponseSurface.load(file) == surface
    True
    """

    name: str
    tail: str
    n: tuple[int, ...]
    levels: tuple[float, ...]
    replications: int
    seed: int
    failures: int
    power: float
    tails: np.ndarray
    coefficients: np.ndarray
    covariances: np.ndarray
    fit_statistics: np.ndarray
    at_values: np.ndarray | None = dataclasses.field(default=None, kw_only=True)

    def _compared(self) -> Any:
        return [getattr(self, field.name) for field in dataclasses.fields(self)]

    def __repr__(self) -> str:
        return f"<ResponseSurface of {self.name}, n = {min(self.n)} to {max(self.n)}>"

    def _terms(self, n: float | None) -> tuple[np.ndarray, str]:
        """The powers of 1/n, and any warning."""
        size = np.inf if n in (None, np.inf) else whole("n", n)
        note = ""
        if not (min(self.n) <= size <= max(self.n) or size == np.inf):
            note = f"n = {size} is outside the simulated range, {min(self.n)} to {max(self.n)}"
            warn(note)
        return (size**-self.power) ** np.arange(self.coefficients.shape[1]), note

    def _law(self, n: int | None) -> TailLaw:
        assert self.at_values is not None
        terms, note = self._terms(n)
        values, coefficients, covariances = np.split(self.at_values, [1, 1 + len(terms)], axis=1)
        tails = coefficients @ terms
        errors = np.outer([1, 0, 0], np.sqrt(covariances @ np.outer(terms, terms).ravel()))
        function = TailFunction.in_order(values[:, 0], tails, errors, tails[-1], errors[:, -1])
        run = Provenance(self.replications, self.seed, None, None, caveats=[note] * bool(note))
        return TailLaw.of(function, 0, run, n, "response surface")

    def _quantiles(self, n: float | None) -> tuple[np.ndarray, np.ndarray, str]:
        """At each tail, with their standard errors, and any warning."""
        terms, note = self._terms(n)
        direction = -1 if self.tail == "lower" else 1
        # Each quantile has its own regression, so their fitted values could cross.
        values = direction * np.sort(direction * self.coefficients @ terms)
        return values, np.sqrt(self.covariances @ terms @ terms), note

    def critical_value(self, n: int | None = None, level: float = 0.95) -> CriticalValue:
        """Return the critical value at a sample size; by default in the limit."""
        tail = tail_of(probability(level))
        if not self.tails[-1] <= tail <= self.tails[0]:
            low, high = 1 - self.tails[[0, -1]]
            raise ValueError(f"the surface holds the levels from {low:.4g} to {high:.4g}")
        if self.at_values is not None:
            return dataclasses.replace(self._law(n).critical(level), failures=self.failures)
        values, errors, note = self._quantiles(n)
        value, stderr = (np.interp(_scores(tail), _scores(self.tails), x) for x in (values, errors))
        straight = np.interp(-tail, -self.tails, values)
        gap = float(abs(value - straight))  # between two ways to interpolate
        return CriticalValue(
            float(value),
            float(stderr),
            grid_error=0.0,
            interpolation_error=gap,
            p_infinite=0.0,
            p_infinite_stderr=0.0,
            source="response surface",
            replications=self.replications,
            failures=self.failures,
            note=note,
            grid=n,
            seed=self.seed,
            total_error=float(np.hypot(stderr, gap)),
        )

    def pvalue(self, statistic: float, n: int | None = None) -> PValue:
        """Return the p-value at a sample size; by default in the limit. It stops near 0.001."""
        direction = -1 if self.tail == "lower" else 1
        observed = direction * real("statistic", statistic)
        if self.at_values is not None:
            return self._law(n).pvalue(observed)
        values, errors, _ = self._quantiles(n)
        values = direction * values

        def read(x: float) -> float:
            return _NORMAL.cdf(-np.interp(x, values, _scores(self.tails)))

        at = float(np.clip(observed, values[0], values[-1]))
        error = float(np.interp(at, values, errors))
        stderr = (read(at - error) - read(at + error)) / (2 if at == observed else 1)
        return PValue(read(at), stderr, bool(observed > values[-1]), "response surface")

    def to_frame(self) -> "pd.DataFrame":
        """Return, for each level, the coefficients and their errors, and the test of the fit."""
        rows = [self.tails.tolist().index(tail_of(level)) for level in self.levels]
        columns = {}
        for j in range(self.coefficients.shape[1]):
            name = f"beta_{j}" if j else "limit"
            columns[name] = self.coefficients[rows, j]
            columns[f"{name}_stderr"] = np.sqrt(self.covariances[rows, j, j])
        if self.at_values is not None:
            limits = [self._law(None).quantile(tail_of(level))[:2] for level in self.levels]
            columns["limit"], columns["limit_stderr"] = np.transpose(limits)
        law = ExactLaw(len(self.n) - self.coefficients.shape[1])
        columns["fit_statistic"] = self.fit_statistics[rows]
        columns["fit_pvalue"] = np.array([law.pvalue(x).value for x in self.fit_statistics[rows]])
        return labelled(columns, self.levels, "level")

    def save(self, file: str | os.PathLike) -> None:
        """Write it as JSON: ``format``, and each attribute."""
        content = {name: np.asarray(value).tolist() for name, value in vars(self).items()}
        if self.at_values is not None:  # JSON has no infinity
            content["at_values"][-1][0] = "inf"
        write_atomically(Path(file), json.dumps({"format": FORMAT, **content}).encode())

    @classmethod
    def load(cls, file: str | os.PathLike) -> "ResponseSurface":
        """Read what `save` wrote."""
        if Path(file).stat().st_size > _MOST_BYTES:
            raise ValueError(f"{file} is too large to be a saved response surface")
        try:
            stored = json.loads(Path(file).read_bytes())
            if (version := stored.pop("format")) in (1, FORMAT):
                return cls._checked(stored)
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ValueError(f"{file} is damaged, or is not a saved response surface") from None
        raise ValueError(f"{file} has format {version}; upgrade jaxel")

    @classmethod
    def _checked(cls, stored: dict[str, Any]) -> "ResponseSurface":
        names = "tails", "coefficients", "covariances", "fit_statistics"
        arrays: dict[str, Any] = {name: np.array(stored[name], float) for name in names}
        rows, terms = arrays["coefficients"].shape
        shapes = [(rows,), (rows, terms), (rows, terms, terms), (rows,)]
        if [x.shape for x in arrays.values()] != shapes or stored["tail"] not in ("upper", "lower"):
            raise ValueError
        if stored.get("at_values") is not None:
            arrays["at_values"] = np.array(stored["at_values"], float).reshape(
                -1, 1 + terms + terms**2
            )
        surface = cls(**{**stored, **arrays})
        return dataclasses.replace(surface, n=tuple(surface.n), levels=tuple(surface.levels))


def _scores(tails: np.ndarray | float) -> np.ndarray:
    return -np.vectorize(_NORMAL.inv_cdf)(tails)


def response_surface(
    statistic: Method | CustomStatistic,
    n: Iterable[int],
    levels: float | Iterable[float] = (0.9, 0.95, 0.99),
    *,
    k: int = 1,
    process: Processes = None,
    degree: int | None = None,
    replications: int = 100_000,
    seed: int = 0,
    **options: Unpack[Options],
) -> ResponseSurface:
    """Simulate quantiles at several sample sizes, and smooth them by weighted regression on 1/n.

    A statistic that rests on the hull is regressed on powers of 1/√n. A fit that is rejected at
    one of the ``levels`` draws a warning.

    Parameters
    ----------
    statistic : CustomStatistic or Method
    n : sequence of int
        At least three sizes. Each gets random numbers of its own.
    levels : float or sequence
        Those to report. Any other from 0.001 to 0.999 is interpolated.
    k, process, replications, seed, **options
        As for `critical_table`; the replications are for each size.
    degree : int, optional
        Of the polynomial. By default 2, or 3 if that fits badly, while a test of the fit remains.

    Returns
    -------
    ResponseSurface

    Examples
    --------
    >>> import jaxel
    >>> t = jaxel.CustomStatistic(lambda x: len(x) ** 0.5 * x.mean() / x.std(ddof=1))
    >>> surface = jaxel.response_surface(t, n=[8, 12, 20, 50], levels=0.9)
    >>> print(f"{surface.critical_value(n=10, level=0.9).value:.1f}")  # t(9) gives 1.38
    1.4
    """
    sizes = sorted({whole("n", value, 2) for value in several("n", n)})
    levels = [probability(level) for level in several("levels", levels)]
    if len(sizes) < 3:
        raise ValueError("a response surface needs at least three sample sizes")
    most = len(sizes) - 2
    degrees = [min(2, most), min(3, most)] if degree is None else [whole("degree", degree, 0, most)]
    wanted = [tail_of(level) for level in levels]
    tails = np.unique([*wanted, *(round(_NORMAL.cdf(score), 6) for score in _SCORES)])[::-1]
    plan = Plan(Schedule.of(replications, seed, None, 1000), targets=tails.tolist())

    laws = [_law_at(statistic, size, dimension(k), process, plan, options) for size in sizes]
    values, errors, *_ = np.transpose(
        [[law.quantile(tail) for law in laws] for tail in plan.targets]
    )
    failures = np.array([law.failures for law in laws])
    usable = (np.isfinite(values) & (errors > 0) & np.isfinite(errors)).all(axis=0)
    if not usable[np.isin(tails, wanted)].all():
        raise ValueError(
            "at one of these levels a quantile is infinite, tied, or decided by the "
            f"{failures.sum()} failure(s); see critical_table at the smallest n"
        )
    if failures.any():
        warn(f"{failures.sum()} replication(s) failed but cannot move these levels' quantiles")

    power = 0.5 if isinstance(statistic, Method) and _rests_on_hull(statistic) else 1.0
    name = str(statistic.name) if isinstance(statistic, CustomStatistic) else repr(statistic)
    is_steep = power < 1 and max(law.p_infinite for law in laws) > _OFTEN_INFINITE
    for order in degrees:
        terms = np.array(sizes, float)[:, None] ** (-power * np.arange(order + 1))
        fits = [
            _regressed(terms, *pair)
            for pair in zip(values.T[usable], errors.T[usable], strict=True)
        ]
        coefficients, covariances, fit_statistics = map(np.array, zip(*fits, strict=True))
        surface = ResponseSurface(
            name,
            "lower" if direction_of(statistic) < 0 else "upper",
            tuple(sizes),
            tuple(levels),
            plan.schedule.replications,
            plan.schedule.seed,
            int(failures.sum()),
            power,
            tails[usable],
            coefficients,
            covariances,
            fit_statistics,
            at_values=_regressed_tails(laws, terms, values[-1]) if is_steep else None,
        )
        if (least := surface.to_frame().fit_pvalue.min()) >= 10 * _MISFIT:
            break
    if least < _MISFIT:
        warn(
            f"the surface fits badly (p = {least:.1g}), so its errors are too small; raise degree, "
            "or leave out the smallest n"
        )
    return surface


def _rests_on_hull(method: Method) -> bool:
    return Definition.of(method).stays_in_hull and not method.score_statistic


def _law_at(
    tested: Method | CustomStatistic,
    n: int,
    k: int,
    process: Processes,
    plan: Plan,
    options: Options,
) -> SimulatedLaw:
    """At one sample size, with random numbers of its own."""
    seed = int(np.random.SeedSequence([plan.schedule.seed, n]).generate_state(1, np.uint64)[0] >> 1)
    plan = plan._replace(n=n, schedule=plan.schedule._replace(seed=seed))
    options = within(options, f"n-{n}")
    law: SimulatedLaw
    if process is None and not isinstance(tested, CustomStatistic):
        (law,) = simulate_laws([(checked_method(tested), k)], plan, options)
    else:
        design = AR(0.0, k) if process is None else checked_process(process)
        (law,) = sampled_laws([tested], [design], plan, options)
    return law


def _regressed_tails(laws: list[SimulatedLaw], terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The rows of `ResponseSurface.at_values`. The last is for P(inf)."""
    finite = np.unique(values[np.isfinite(values)])
    rows = []
    for value in [*finite, 1.5 * finite[-1], np.inf]:
        tails, errors = np.transpose([law.tail(value) for law in laws])
        coefficients, covariance, _ = _regressed(terms, tails, np.maximum(errors, 1e-6))
        rows.append([value, *coefficients, *covariance.ravel()])
    return np.array(rows)


def _regressed(
    terms: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The coefficients of weighted least squares, their covariance, and the residual χ²."""
    scale = terms.max(axis=0)
    mapping = np.linalg.pinv(terms / scale / errors[:, None]) / scale[:, None]
    coefficients = mapping @ (values / errors)
    return (
        coefficients,
        mapping @ mapping.T,
        np.sum(((values - terms @ coefficients) / errors) ** 2),
    )
