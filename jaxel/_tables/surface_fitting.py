"""``jaxel.response_surface``: simulate laws at several sample sizes, and regress them on 1/n."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any, NamedTuple, Unpack

import numpy as np

from jaxel._base.checks import dimension, probability, real, several, warn, whole
from jaxel._base.defaults import DIMENSION
from jaxel._engine import Options, Schedule, checked_options, within
from jaxel._methods import Definition, Method, checked_method
from jaxel._samples import Processes, Samples

from .critical import simulate_laws
from .custom import CustomStatistic, null_designs, sampled_laws
from .distribution import SampledLaw
from .laws import SimulatedLaw, is_beyond, level_note, share_stderr, tail_of
from .plan import Plan
from .surfaces import MISFIT, ResponseSurface

_TAILS = [round(NormalDist().cdf(score / 10), 6) for score in range(-31, 32)]  # for p-values
_OFTEN_INFINITE = 0.002
_LEAST_ATOM, _LARGE_ATOM = 0.001, 0.01
_HANDICAP = 2  # in χ², by which the power 1/2 must beat the usual one

Statistic = Method | CustomStatistic


class _Laws(NamedTuple):
    """The laws of one output of one statistic, at each sample size."""

    name: str
    tested: Statistic
    direction: int
    by_size: list[SimulatedLaw]


def response_surface(
    statistic: Statistic | Iterable[Statistic],
    n: Iterable[int],
    levels: float | Iterable[float] = (0.9, 0.95, 0.99),
    *,
    k: int = DIMENSION,
    process: Processes = None,
    degree: int | None = None,
    power: float | None = None,
    replications: int = 100_000,
    seed: int = 0,
    **options: Unpack[Options],
) -> Any:
    """Simulate quantiles at several sample sizes, and smooth them by weighted regression on 1/n.

    A surface whose fit is rejected at one of the ``levels`` gives only NaN, with a warning.

    Parameters
    ----------
    statistic : CustomStatistic or Method, or several
        Several statistics, or the outputs of one, share their samples.
    n : sequence of int
        At least three sizes. Each gets random numbers of its own.
    levels : float or sequence
        Those to report. Any other from 0.001 to 0.999 is interpolated.
    k, process, replications, seed, **options
        As for `critical_table`; the replications are for each size.
    degree : int, optional
        The degree of the polynomial. By default it is 2, or 3 if that fits badly and there are
        enough sample sizes to test the fit.
    power : float, optional
        The polynomial is in n^(-power). Most statistics near their limit like 1/n, and a supremum
        like 1/√n. For a `CustomStatistic` the data choose between 1 and 1/2 by default, and the
        doubt about that choice is a part of the ``total_error``.

    Returns
    -------
    ResponseSurface
        For a list of statistics, or one with several outputs, a dict of surfaces by name.

    Examples
    --------
    >>> import jaxel
    >>> t = jaxel.CustomStatistic(lambda x: len(x) ** 0.5 * x.mean() / x.std(ddof=1))
    >>> surface = jaxel.response_surface(t, n=[8, 12, 20, 50], levels=0.9)
    >>> print(f"{surface.critical_value(n=10, level=0.9).value:.1f}")  # t(9) gives 1.38
    1.4
    """
    checked_options(options, response_surface)
    sizes = sorted({whole("n", value, 2) for value in several("n", n)})
    levels = [probability(level) for level in several("levels", levels)]
    if len(sizes) < 3:
        raise ValueError("a response surface needs at least three sample sizes")
    most = len(sizes) - 2
    degrees = [min(2, most), min(3, most)] if degree is None else [whole("degree", degree, 0, most)]
    if power is not None and not 0 < (power := real("power", power)) <= 4:
        raise ValueError(f"power must lie in (0, 4], as 0.5 or 1 do; got {power:g}")
    tails = np.unique([*map(tail_of, levels), *_TAILS])[::-1]
    plan = Plan(Schedule.of(replications, seed, None, 1000), targets=tails.tolist())
    for tail in map(tail_of, levels):
        if is_beyond(tail, replications):
            raise ValueError(level_note(tail, replications))

    surfaces = {
        laws.name: _surface(laws, sizes, levels, degrees, power, plan)
        for laws in _simulated(several("statistic", statistic), sizes, k, process, plan, options)
    }
    is_one = len(surfaces) == 1 and not isinstance(statistic, Iterable)
    return surfaces.popitem()[1] if is_one else surfaces


def _simulated(
    statistics: list[Statistic],
    sizes: list[int],
    k: int,
    process: Processes,
    plan: Plan,
    options: Options,
) -> list[_Laws]:
    """The laws of each output. Each sample size has random numbers of its own."""
    design, *others = null_designs(k, process, sizes)
    if others:
        raise ValueError("a response surface is for one process and one k")
    is_normal = process is None and not any(isinstance(x, CustomStatistic) for x in statistics)
    all_samples = [Samples(design, n) for n in sizes]
    laws: dict[str, _Laws] = {}
    for samples in all_samples:
        words = np.random.SeedSequence([plan.schedule.seed, samples.n]).generate_state(1, np.uint64)
        schedule = plan.schedule._replace(seed=int(words[0] >> 1))
        own = replace(plan, n=samples.n, schedule=schedule)
        stored = within(options, f"n-{samples.n}")
        found: list[tuple[str, Statistic, int, SimulatedLaw]]
        if is_normal:
            cases = [(checked_method(method), dimension(k)) for method in statistics]
            pairs = zip(statistics, simulate_laws(cases, own, stored), strict=True)
            found = [(repr(method), method, 1, law) for method, law in pairs]
        else:
            found = [
                (_name_of(x.tested, x.labels, len(statistics)), x.tested, x.direction, law)
                for x, law in sampled_laws(statistics, [samples], own, stored)
            ]
        for name, tested, direction, law in found:
            laws.setdefault(name, _Laws(name, tested, direction, [])).by_size.append(law)
    if any(len(one.by_size) != len(sizes) for one in laws.values()):
        raise ValueError("each statistic needs a name of its own, and the same outputs at every n")
    return list(laws.values())


def _name_of(tested: Statistic, labels: dict[str, Any], statistics: int) -> str:
    if not isinstance(tested, CustomStatistic):
        return repr(tested)
    if "output" not in labels:
        return labels["method"]
    return labels["output"] if statistics == 1 else f"{labels['method']}: {labels['output']}"


def _surface(
    laws: _Laws,
    sizes: list[int],
    levels: list[float],
    degrees: list[int],
    power: float | None,
    plan: Plan,
) -> ResponseSurface:
    tails = np.array(plan.targets)
    values, errors, *_ = np.transpose([[law.quantile(x) for law in laws.by_size] for x in tails])
    failures = sum(law.failures for law in laws.by_size)
    usable = (np.isfinite(values) & (errors > 0) & np.isfinite(errors)).all(axis=0)
    if not usable[np.isin(tails, [tail_of(level) for level in levels])].all():
        raise ValueError(
            f"at one of these levels a quantile of {laws.name} is infinite, tied, or decided by "
            f"the {failures} failed replication(s), so it cannot be smoothed; critical_table at "
            "the smallest n shows which"
        )
    if not 1e-150 < np.median(errors[:, usable]) < 1e150:  # a surface stores their squares
        raise ValueError(f"the values of {laws.name} are too small or too large; rescale it")
    if failures:
        warn(f"{failures} replication(s) failed, too few to move a quantile by its standard error")
    on_hull = isinstance(laws.tested, Method) and _rests_on_hull(laws.tested)
    is_steep = on_hull and max(law.p_infinite for law in laws.by_size) > _OFTEN_INFINITE
    masses = _masses(laws)

    def fitted(degree: int, power: float) -> ResponseSurface:
        terms = np.array(sizes, float)[:, None] ** (-power * np.arange(degree + 1))
        pairs = zip(values.T[usable], errors.T[usable], strict=True)
        coefficients, covariances, fits = zip(*(_regressed(terms, *x) for x in pairs), strict=True)
        return ResponseSurface(
            laws.name,
            "lower" if laws.direction < 0 else "upper",
            tuple(sizes),
            tuple(levels),
            plan.schedule.replications,
            plan.schedule.seed,
            failures,
            power,
            tails[usable],
            np.array(coefficients),
            np.array(covariances),
            np.array(fits),
            at_values=_rows(terms, _tails_at(laws.by_size, values[-1])) if is_steep else None,
            masses=_rows(terms, masses),
        )

    for degree in degrees:
        if power is None and degree and isinstance(laws.tested, CustomStatistic):
            surface = _likelier(fitted(degree, 1.0), fitted(degree, 0.5))
        else:
            surface = fitted(degree, power or (0.5 if on_hull else 1.0))
        if (least := surface.to_frame().fit_pvalue.min()) >= 10 * MISFIT:
            break
    if least < MISFIT and not is_steep:
        warn(
            f"the surface fits badly (p = {least:.1g}), so it gives no values; leave out the "
            f"smallest n, give another power, or raise degree to {degree + 1}, which needs "
            f"{degree + 3} sample sizes"
        )
    return surface


def _rests_on_hull(method: Method) -> bool:
    return Definition.of(method).stays_in_hull and not method.score_statistic


def _likelier(usual: ResponseSurface, slow: ResponseSurface) -> ResponseSurface:
    """The better fit, with Akaike's weight for the other.

    The quantiles come from the same draws, so their mean χ² counts as one.
    """
    gain = float(np.mean(usual.fit_statistics - slow.fit_statistics))
    chosen, other, lead = (slow, usual, gain) if gain > _HANDICAP else (usual, slow, -gain)
    weight = 1 / (1 + math.exp(min(lead / 2, 50)))
    return replace(chosen, rival=other.coefficients, rival_weight=weight)


Tails = list[tuple[float, Sequence[tuple[float, float]]]]  # a value, and its tail at each size


def _tails_at(laws: list[SimulatedLaw], values: np.ndarray) -> Tails:
    """The tails at fixed values, for `ResponseSurface.at_values`."""
    finite = np.unique(values[np.isfinite(values)])
    return [(x, [law.tail(x) for law in laws]) for x in [*finite, 1.5 * finite[-1], np.inf]]


def _masses(laws: _Laws) -> Tails:
    """The atoms and P(inf), for `ResponseSurface.masses`. An atom that moves with n is refused."""
    draws = [law.draws for law in laws.by_size if isinstance(law, SampledLaw)]
    atoms = draws[-1].atoms(_LEAST_ATOM) if draws else []
    shared = [atom for atom in atoms if all(one.atom_at(atom) for one in draws)]
    for one in draws:
        if {*map(one.atom_at, one.atoms(_LARGE_ATOM))} - {*map(one.atom_at, shared)}:
            raise ValueError(
                f"{laws.name} is discrete, with atoms that move with n, and a surface would smooth "
                "them away; use critical_table and pvalue at your own n"
            )

    def shares(counts: Iterable[float]) -> list[tuple[float, float]]:
        total = laws.by_size[0].run.replications
        return [(count / total, share_stderr(count, total)) for count in counts]

    masses: Tails = []
    for atom in shared:
        masses.append((laws.direction * atom, shares(x.mass_with_ties(atom) for x in draws)))
        masses.append((laws.direction * atom, shares(x.mass_above(atom) for x in draws)))
    return [*masses, (np.inf, [(law.p_infinite, law.p_infinite_stderr) for law in laws.by_size])]


def _rows(terms: np.ndarray, tails_by_value: Tails) -> np.ndarray:
    """A row for each value: itself, the coefficients of its tail, and their covariances."""
    rows = []
    for value, estimates in tails_by_value:
        tails, errors = np.transpose(estimates)
        floor = max(errors.max() / 10, 1e-6) if errors.min() == 0 else 1e-6
        coefficients, covariance, _ = _regressed(terms, tails, np.maximum(errors, floor))
        rows.append([value, *coefficients, *covariance.ravel() * errors.any()])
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
