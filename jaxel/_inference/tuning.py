"""Choose the block size and the penalty from the data."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import dimension, one_of
from .._estimation import ESTIMATORS, Problem, Procedure, Sample, prepare
from .._methods import (
    Form,
    Method,
    Setting,
    check_sample,
    forms_of,
    fraction_of,
    is_auto,
    penalty_of,
    with_fields,
)
from .._numerics import Resampling, each, key_of, namespace
from .._programs import program
from .._solver import Effort, escalated
from ..models import Model, _traced_model

# The values of c in Zhang and Shao's table for PEBEL.
PENALTIES = (0.001, 0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0, 2.0)
PENALTY_DRAWS = 100


class Candidates(NamedTuple):
    """The methods that "auto" chooses among: a row for each block size, a column for each c."""

    methods: list[list[Method]]
    procedure: Procedure
    settings: Setting  # of (rows, columns) arrays
    lengths: np.ndarray  # of the blocks in each row

    def numbers(self, n: int, capacity: int) -> tuple:
        """What `tune` takes; the last two are the resampling that chooses c."""
        if len(self.methods[0]) == 1:
            return self.settings, self.lengths, None, None
        size = max(round(n ** (1 / 3)), 1)
        blocks = Resampling(n, size, size, n // size)
        return self.settings, self.lengths, blocks, np.pad(blocks.shares(n), (0, capacity - n))


def candidates_of(
    method: Method, model: Model, n: int, columns: int, estimator: str = "one-step"
) -> Candidates:
    """Also checks that the method can be used on a sample of this shape."""
    model = _traced_model(model, columns)
    dimension(model.shape(columns)[0])
    _check_combination(method, model, one_of("estimator", estimator, ESTIMATORS))
    k = Procedure(model, Form.of(method)).dimension(columns)
    rows, lengths = [method], np.ones(1)
    if is_auto(fraction_of(method)):
        # Up to b = 1/(2k + 4), the limiting hull misses the origin under 0.2% of the time.
        largest = max(n // (2 * k + 4), 1)
        powers = 1.3 ** np.arange(np.log(largest) / np.log(1.3) + 1)
        lengths = np.unique(np.minimum(np.round(powers), largest))
        # A user's int(n b) must not fall short of the size.
        fractions = np.where(n * (lengths / n) < lengths, np.nextafter(lengths / n, 1), lengths / n)
        rows = [with_fields(method, b=b) for b in fractions.tolist()]
    auto = is_auto(penalty_of(method))
    methods = [[with_fields(row, c=c) for c in PENALTIES] if auto else [row] for row in rows]
    check_sample(methods[-1][0], n, k)
    form, settings = forms_of(methods, n)
    size, *numbers = np.moveaxis(np.array(settings, float), 2, 0)
    return Candidates(
        methods,
        Procedure(model, form, estimator),
        Setting(size.astype(np.int32), *numbers),
        lengths,
    )


def _check_combination(method: Method, model: Model, estimator: str) -> None:
    if estimator == "likelihood" and method.score_statistic:
        raise ValueError(f'{method} has no likelihood to maximise; use estimator="two-step"')
    if model.stepwise and estimator == "likelihood":
        raise ValueError("a quantile's likelihood is flat at its top; use the default estimator")
    if model.stepwise and not Form.of(method).stays_in_hull:
        raise ValueError(
            "the exact search for a quantile needs a statistic that grows away from the estimate, "
            "which the Euclidean and the adjusted ones need not"
        )


class Tuning(NamedTuple):
    row: Any
    columns: Any  # one for each level if c is chosen, and otherwise one
    coverages: Any = None  # of each c, for each level
    failures: Any = 0


def tune(
    procedure: Procedure,
    problem: Problem,
    sample: Sample,
    numbers: tuple,
    criticals: Callable[[Any], Any],
    levels: Any,
    key: Any,
    effort: Effort,
) -> Tuning:
    """``criticals(row)`` gives the fixed-b critical value for each level and each c of that row.

    The block size is the nearest to the AR(1) plug-in rule for the Bartlett kernel (Andrews,
    1991). The c is the one whose bootstrap coverage is nearest to the level, or the smaller.
    """
    xp, (settings, lengths, *resampling) = namespace(problem.estimate), numbers
    rho = xp.clip(xp.mean(problem.persistence), -0.97, 0.97)
    wanted = xp.cbrt(
        1.5 * (2 * rho / (1 - rho**2)) ** 2 * xp.asarray(problem.residuals.n, rho.dtype)
    )
    row = xp.argmin(abs(xp.log(lengths / xp.maximum(wanted, 1)))) if len(lengths) > 1 else 0
    if settings.c.shape[1] == 1:
        return Tuning(row, xp.zeros(1, int))
    settings = Setting(*(part[row] for part in settings))
    run = functools.partial(_bootstrap, procedure, sample, settings, *resampling, key)
    values = escalated(run, effort, lambda values: np.isnan(values).any())
    coverages = xp.mean((values[None] <= criticals(row)[:, None]).astype(rho.dtype), axis=1)
    columns = (abs(coverages - levels[:, None]) * (10 * PENALTY_DRAWS)).round().argmin(axis=1)
    return Tuning(row, columns, coverages, xp.sum(xp.isnan(values)))


@program(static=1)
def _bootstrap(
    procedure: Procedure,
    sample: Sample,
    settings: Setting,
    blocks: Resampling,
    shares: Array,
    key: Any,
    effort: Effort,
) -> Array:
    """The (draws, penalties) statistics of non-overlapping block resamples, at their true θ."""
    truth = procedure.model.estimate(sample.data, shares).theta
    blocks = Resampling(*(jnp.asarray(number, jnp.int32) for number in blocks))

    def one(key: Array) -> Array:
        data = sample.data[blocks.indices(key, len(sample.data))]
        problem = prepare(procedure, True, sample._replace(data=data))
        delta = truth - problem.estimate
        return lax.map(lambda one: procedure.solve(problem, delta, one, effort).value, settings)

    return each(one, jax.random.split(key_of(key), PENALTY_DRAWS), sample.data.size)
