"""Choose the block size and the penalty from the data."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxel._base.checks import dimension
from jaxel._compile import program
from jaxel._estimation import FittedModel, ModelKind, Procedure, Sample, estimator_for, prepare
from jaxel._methods import (
    Cosines,
    Definition,
    Method,
    MethodNumbers,
    check_sample,
    definitions_of,
    fraction_of,
    is_auto,
    penalty_of,
    with_fields,
)
from jaxel._numerics import Numbers, Resampling, Seed, each, key_of, namespace
from jaxel.dual._problem import Effort, escalated

# The values of c in Zhang and Shao's table for PEBEL.
PENALTIES = (0.001, 0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0, 2.0)
PENALTY_DRAWS = 100


class Choices(NamedTuple):
    """The run-time numbers of the candidates: a row for each block size, a column for each c."""

    settings: MethodNumbers
    lengths: Numbers  # of the blocks in each row
    resampling: Resampling | None = None  # of the block bootstrap that chooses c
    weights: Numbers | None = None  # of each period in that bootstrap
    criticals: Numbers | None = None  # the fixed-b ones for each level, row and column

    @classmethod
    def only(cls, setting: MethodNumbers) -> "Choices":
        size, *numbers = setting
        parts = np.full((1, 1), size, np.int32), *(np.full((1, 1), x, float) for x in numbers)
        return cls(MethodNumbers(*parts), np.ones(1))


class Candidates(NamedTuple):
    """The methods that "auto" chooses among: a row for each block size, a column for each c."""

    methods: list[list[Method]]
    procedure: Procedure
    settings: MethodNumbers  # of (rows, columns) arrays
    lengths: np.ndarray  # of the blocks in each row

    def choices(self, n: int, capacity: int) -> Choices:
        if len(self.methods[0]) == 1:
            return Choices(self.settings, self.lengths)
        size = max(round(n ** (1 / 3)), 1)
        blocks = Resampling(n, size, size, n // size)
        weights = np.pad(blocks.weights(n), (0, capacity - n))
        return Choices(self.settings, self.lengths, blocks, weights)


def candidates_of(
    method: Method, model_kind: ModelKind, n: int, columns: int, estimator: str | None = None
) -> Candidates:
    """Also checks that the method can be used on a sample of this shape."""
    moments = dimension(model_kind.shape(columns)[0])
    estimator = estimator_for(model_kind, columns, estimator)
    _check_combination(method, model_kind, estimator)
    n = model_kind.periods or n
    if Definition.of(method).conditional:
        _check_conditional(method, model_kind, n, moments)
    k = Procedure.of(model_kind, Definition.of(method)).dimension(columns)
    rows = [method]
    lengths = np.ones(1)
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
    definition, settings = definitions_of(methods, n)
    size, *numbers = np.moveaxis(np.array(settings, float), 2, 0)
    return Candidates(
        methods,
        Procedure.of(model_kind, definition, estimator),
        MethodNumbers(size.astype(np.int32), *numbers),
        lengths,
    )


def _check_conditional(method: Method, model_kind: ModelKind, n: int, instruments: int) -> None:
    cosines = method.long_run_variance()
    if not (model_kind.has_errors and type(cosines) is Cosines):
        raise ValueError(
            f"{method} works only for a linear model, and only with the cosine estimate of the "
            "variance; use EWC or Wald"
        )
    if cosines.count(n) <= instruments:
        raise ValueError(f"{method} needs more terms than the {instruments} instruments")


def _check_combination(method: Method, model_kind: ModelKind, estimator: str) -> None:
    if model_kind.periods and is_auto(penalty_of(method)):
        raise ValueError(
            'c="auto" resamples rows, and so cannot be used for moments that span several rows; '
            "give c a number"
        )
    if estimator == "likelihood" and method.score_statistic:
        raise ValueError(f'{method} has no likelihood to maximise; use estimator="two-step"')
    if model_kind.is_stepwise and estimator == "likelihood":
        raise ValueError(
            "a quantile's likelihood is flat at its top, so it has no single maximum; use the "
            "default estimator"
        )
    if model_kind.is_stepwise and not Definition.of(method).stays_in_hull:
        raise ValueError(
            "the interval of a quantile needs a statistic that grows away from the estimate, and "
            "a Euclidean or an adjusted statistic may not; use another method"
        )


class Tuning(NamedTuple):
    """The candidates that were chosen, and the evidence for the choice of c."""

    row: Any
    columns: Any  # one for each level if c is chosen, and otherwise one
    coverages: Any = None  # of each c, for each level
    failures: Any = 0


def tune(
    procedure: Procedure,
    fitted_model: FittedModel,
    sample: Sample,
    choices: Choices,
    criticals: Callable[[Choices, Numbers], Numbers],
    levels: Numbers | None,
    key: Seed | None,
    effort: Effort,
) -> Tuning:
    """Choose a block size and a c among the candidates.

    ``criticals(choices, row)`` gives the fixed-b critical values, by level and c, of that row.
    The block size is the nearest to the AR(1) plug-in rule for the Bartlett kernel (Andrews,
    1991). The c is the one whose bootstrap coverage is nearest to the level, or the smaller.
    """
    xp = namespace(fitted_model.estimate)
    settings, lengths = choices.settings, choices.lengths
    rho = xp.clip(xp.mean(fitted_model.persistence), -0.97, 0.97)
    wanted = xp.cbrt(
        1.5 * (2 * rho / (1 - rho**2)) ** 2 * xp.asarray(fitted_model.residuals.n, rho.dtype)
    )
    row: Any = xp.argmin(abs(xp.log(lengths / xp.maximum(wanted, 1)))) if len(lengths) > 1 else 0
    if settings.c.shape[1] == 1:
        return Tuning(row, xp.zeros(1, int))
    assert levels is not None
    settings = MethodNumbers(*(part[row] for part in settings))
    resampling = choices.resampling, choices.weights
    run = functools.partial(_bootstrap, procedure, sample, settings, *resampling, key)
    values = escalated(run, effort, lambda values: np.isnan(values).any())
    coverages = xp.mean(
        (values[None] <= criticals(choices, row)[:, None]).astype(rho.dtype), axis=1
    )
    columns = (abs(coverages - levels[:, None]) * (10 * PENALTY_DRAWS)).round().argmin(axis=1)
    return Tuning(row, columns, coverages, xp.sum(xp.isnan(values)))


@program(static=1)
def _bootstrap(
    procedure: Procedure,
    sample: Sample,
    settings: MethodNumbers,
    blocks: Resampling,
    shares: Array,
    key: Seed,
    effort: Effort,
) -> Array:
    """The (draws, penalties) statistics of non-overlapping block resamples, at their true θ."""
    truth = procedure.model_kind.model.estimate(sample.data, shares).theta
    blocks = Resampling(*(jnp.asarray(number, jnp.int32) for number in blocks))

    def one(key: Array) -> Array:
        data = sample.data[blocks.indices(key, len(sample.data))]
        fitted_model = prepare(procedure, True, sample._replace(data=data))
        delta = truth - fitted_model.estimate
        return lax.map(
            lambda one: procedure.solve(fitted_model, delta, one, effort).value, settings
        )

    return each(one, jax.random.split(key_of(key), PENALTY_DRAWS), sample.data.size)
