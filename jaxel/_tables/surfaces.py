"""Response surfaces: quantiles smoothed across sample sizes, after MacKinnon (1996, 2010)."""

import dataclasses
import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxel._base.checks import probability, real, warn, whole
from jaxel._base.defaults import DefaultNumber
from jaxel._base.results import Result, labelled
from jaxel._compile import write_atomically
from jaxel._engine import Provenance

from .laws import LEAST_PVALUE, CriticalValue, ExactLaw, PValue, plain_critical, tail_of
from .migration import upgraded_surface
from .tail_function import TailFunction, TailLaw

if TYPE_CHECKING:
    import pandas as pd

_FORMAT = 2
MISFIT = 0.001  # the p-value below which a fit is rejected
_MOST_BYTES = 2**24
_NORMAL = NormalDist()
_LEVEL = DefaultNumber(0.95)
_IS_INFINITE = "infinite: the statistic itself is infinite with probability {:.2%}"


@dataclass(frozen=True, eq=False, repr=False)
class ResponseSurface(Result):
    """The result of `response_surface`. Each quantile is Σ β_j n^(-j × power).

    Attributes
    ----------
    name, tail, n, levels, replications, seed, failures
        What was simulated. ``failures`` is the sum over the sample sizes.
    power : float
        Usually 1. It is 1/2 for a supremum, or for a statistic that rests on the hull.
    tails : ndarray
        The tail probabilities, from large to small, whose quantiles were regressed on n.
    coefficients, covariances, fit_statistics : ndarray
        The results of each of those regressions. A fit statistic has a χ² law if the polynomial is
        right.
    at_values : ndarray or None
        Where a method is often infinite, its quantiles are too steep in n for a polynomial. Its
        tail probabilities at fixed values are then regressed too, and give the critical values,
        the p-values and the limit. A row has a value, its coefficients, and their covariances.
    masses : ndarray
        Rows of the same form for the atoms that every sample size has: the chance of that value or
        beyond, and then the chance of beyond alone. The last row is for infinity.
    rival : ndarray or None
        If the data chose between the powers 1 and 1/2, the coefficients for the power that was not
        chosen.
    rival_weight : float
        How likely it is that the other power is the right one. The gap between the two fits, times
        the root of this, is the ``grid_error`` of a critical value.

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
    _: dataclasses.KW_ONLY
    at_values: np.ndarray | None = None
    masses: np.ndarray
    rival: np.ndarray | None = None
    rival_weight: float = 0.0

    def _compared(self) -> Any:
        return [getattr(self, field.name) for field in dataclasses.fields(self)]

    def __repr__(self) -> str:
        return f"<ResponseSurface of {self.name}, n = {min(self.n)} to {max(self.n)}>"

    def _terms(self, n: float | None) -> np.ndarray:
        """The powers of 1/n."""
        size = np.inf if n in (None, np.inf) else whole("n", n)
        return (size**-self.power) ** np.arange(self.coefficients.shape[1])

    def _objection(self, n: int | None) -> str:
        """Why the surface has no answer at this sample size, with a warning; or else empty."""
        objection = ""
        if n not in (None, np.inf) and whole("n", n) < min(self.n):
            objection = (
                f"n = {n} is outside the simulated range, {min(self.n)} to {max(self.n)}; use "
                "critical_value or pvalue with that grid"
            )
        elif self.at_values is None and self._fit_pvalues().min() < MISFIT:
            objection = "the surface fits badly, so it gives no values; see to_frame()"
        if objection:
            warn(objection)
        return objection

    def _rows(self) -> list[int]:
        return [self.tails.tolist().index(tail_of(level)) for level in self.levels]

    def _fit_pvalues(self) -> np.ndarray:
        law = ExactLaw(len(self.n) - self.coefficients.shape[1])
        return np.array([law.pvalue(x).value for x in self.fit_statistics[self._rows()]])

    def _law(self, n: int | None) -> TailLaw:
        assert self.at_values is not None
        values, tails, stderrs = _fitted_tails(self.at_values, self._terms(n))
        errors = np.outer([1, 0, 0], stderrs)
        function = TailFunction.in_order(values, tails, errors, tails[-1], errors[:, -1])
        run = Provenance(self.replications, self.seed, None, None)
        return TailLaw.of(function, 0, run, n, "response surface")

    @property
    def _direction(self) -> int:
        return -1 if self.tail == "lower" else 1

    def _doubts(self, n: int | None) -> np.ndarray:
        """At each tail, the error that comes from not knowing the power."""
        if self.rival is None:
            return np.zeros(len(self.tails))
        inverse = 1 / (n or np.inf)
        orders = np.arange(self.rival.shape[1])
        own = self.coefficients @ inverse ** (self.power * orders)
        other = self.rival @ inverse ** ((1.5 - self.power) * orders)
        return self.rival_weight**0.5 * np.abs(own - other)

    def _curve(self, n: int | None) -> "_Curve":
        terms = self._terms(n)
        # Each quantile has its own regression, so their fitted values could cross.
        values = np.sort(self._direction * self.coefficients @ terms)
        knots = np.array(
            [values, self.tails, np.sqrt(self.covariances @ terms @ terms), self._doubts(n)]
        )
        masses = np.array(_fitted_tails(self.masses, terms))
        masses[0] *= self._direction
        masses[1] = np.clip(masses[1], 0, 1)
        for value, start, end in zip(
            masses[0, :-1:2], masses[1, :-1:2], masses[1, 1::2], strict=True
        ):
            is_before = (knots[0] < value) & (knots[1] > start)
            is_after = (knots[0] > value) & (knots[1] < end)
            edges = [[value, value], [start, end], [0, 0], [0, 0]]
            knots = np.hstack([knots[:, is_before], edges, knots[:, is_after]])
        return _Curve(knots, masses[:, :-1:2], float(masses[1, -1]), float(masses[2, -1]))

    def critical_value(self, n: int | None = None, level: float = _LEVEL) -> CriticalValue:
        """Return the critical value at a sample size; by default in the limit.

        The default level is 0.95, or the only one that the surface was built for.
        """
        if isinstance(level, DefaultNumber) and len(self.levels) == 1:
            level = self.levels[0]
        elif isinstance(level, DefaultNumber) and level not in self.levels:
            warn(f"the level is 0.95 by default, and the surface was built for {self.levels}")
        tail = tail_of(probability(level))
        if objection := self._objection(n):
            unknown = plain_critical(np.nan, np.nan, "response surface")
            return dataclasses.replace(unknown, note=objection, grid=n)
        if self.at_values is not None:
            _check_level(tail, self.tails)
            return dataclasses.replace(self._law(n).critical(level), failures=self.failures)
        curve = self._curve(n)
        values, tails, stderrs, doubts = curve.knots
        note = ""
        if tail <= curve.p_infinite:
            value, stderr, doubt, gap = np.inf, np.nan, np.nan, np.nan
            note = _IS_INFINITE.format(curve.p_infinite)
        else:
            _check_level(tail, tails)
            parts = values, stderrs, doubts
            value, stderr, doubt = (np.interp(_scores(tail), _scores(tails), x) for x in parts)
            gap = abs(value - np.interp(-tail, -tails, values))  # of two interpolations
        return CriticalValue(
            self._direction * float(value),
            float(stderr),
            grid_error=float(doubt),
            interpolation_error=float(gap),
            p_infinite=curve.p_infinite,
            p_infinite_stderr=curve.p_infinite_stderr,
            source="response surface",
            replications=self.replications,
            failures=self.failures,
            note=note,
            grid=n,
            seed=self.seed,
            total_error=math.hypot(stderr, doubt, gap),
        )

    def pvalue(self, statistic: float, n: int | None = None) -> PValue:
        """Return the p-value at a sample size; by default in the limit. It stops near 0.001."""
        observed = self._direction * real("statistic", statistic)
        if self._objection(n):
            return PValue(np.nan, np.nan, False, "response surface")
        if self.at_values is not None:
            return self._law(n).pvalue(observed)
        curve = self._curve(n)
        values, tails, stderrs, doubts = curve.knots
        known = [*curve.atoms.T.tolist(), (-np.inf, 1.0, 0.0)]
        if curve.p_infinite > LEAST_PVALUE:
            known.append((np.inf, curve.p_infinite, curve.p_infinite_stderr))
        for value, tail, stderr in known:
            rounding = np.clip(1e-6 * abs(value), 1e-12 * np.ptp(values), 1e-4 * np.ptp(values))
            if observed == value or abs(observed - value) <= rounding:
                return PValue(tail, stderr, False, "response surface")

        def read(x: float) -> float:
            return _NORMAL.cdf(-np.interp(x, values, _scores(tails)))

        at = float(np.clip(observed, values[0], values[-1]))
        error = float(np.interp(at, values, np.hypot(stderrs, doubts)))
        stderr = (read(at - error) - read(at + error)) / (2 if at == observed else 1)
        return PValue(read(observed), stderr, bool(observed > values[-1]), "response surface")

    def to_frame(self) -> "pd.DataFrame":
        """Return, for each level, the coefficients and their errors, and the test of the fit."""
        rows = self._rows()
        columns = {}
        for j in range(self.coefficients.shape[1]):
            name = f"beta_{j}" if j else "limit"
            columns[name] = self.coefficients[rows, j]
            columns[f"{name}_stderr"] = np.sqrt(self.covariances[rows, j, j])
        if self.rival is not None:
            doubts = self._doubts(None)[rows]
            columns["limit_total_error"] = np.hypot(columns["limit_stderr"], doubts)
        if self.at_values is not None:
            limits = [self._law(None).quantile(tail_of(level)) for level in self.levels]
            columns["limit"] = np.array([limit.value for limit in limits])
            columns["limit_stderr"] = np.array([limit.stderr for limit in limits])
        columns["fit_statistic"] = self.fit_statistics[rows]
        columns["fit_pvalue"] = self._fit_pvalues()
        return labelled(columns, self.levels, "level")

    def save(self, file: str | os.PathLike) -> None:
        """Write it as JSON: ``format``, and each attribute."""
        content = {name: np.asarray(value).tolist() for name, value in vars(self).items()}
        for rows in filter(None, (content.get("at_values"), content.get("masses"))):
            rows[-1] = [x if math.isfinite(x) else str(x) for x in rows[-1]]  # JSON has no inf
        write_atomically(Path(file), json.dumps({"format": _FORMAT, **content}).encode())

    @classmethod
    def load(cls, file: str | os.PathLike) -> "ResponseSurface":
        """Read what `save` wrote."""
        if Path(file).stat().st_size > _MOST_BYTES:
            raise ValueError(f"{file} is too large to be a saved response surface")
        try:
            stored = json.loads(Path(file).read_bytes())
            if (version := stored.pop("format")) in (1, _FORMAT):
                return cls._checked(upgraded_surface(stored))
        except (ValueError, LookupError, TypeError, AttributeError):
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
        widths = {"at_values": 1 + terms + terms**2, "masses": 1 + terms + terms**2, "rival": terms}
        for name, width in widths.items():
            if stored.get(name) is not None:
                arrays[name] = np.array(stored[name], float).reshape(-1, width)
        surface = cls(**{**stored, **arrays})
        return dataclasses.replace(surface, n=tuple(surface.n), levels=tuple(surface.levels))


class _Curve(NamedTuple):
    """The quantiles at one sample size, with a sign that makes them rise."""

    # In four rows: the value, its tail, its standard error, and its doubt. An atom has two knots.
    knots: np.ndarray
    atoms: np.ndarray  # in three rows: the value, the chance of it or more, and its standard error
    p_infinite: float
    p_infinite_stderr: float


def _fitted_tails(rows: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, ...]:
    """The values, their fitted tail probabilities, and the standard errors of those."""
    values, coefficients, covariances = np.split(rows, [1, 1 + len(terms)], axis=1)
    return values[:, 0], coefficients @ terms, np.sqrt(covariances @ np.outer(terms, terms).ravel())


def _check_level(tail: float, tails: np.ndarray) -> None:
    if not tails[-1] <= tail <= tails[0]:
        low, high = 1 - tails[[0, -1]]
        raise ValueError(f"the surface holds the levels from {low:.4g} to {high:.4g}")


def _scores(tails: np.ndarray | float) -> np.ndarray:
    return -np.vectorize(_NORMAL.inv_cdf)(np.clip(tails, 1e-12, 1 - 1e-12))
