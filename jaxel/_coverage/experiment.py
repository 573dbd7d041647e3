"""The kernel of a coverage experiment: one sample, tested by many methods."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._calibration import Calibration, FixedB, critical_rank, refits, refitted, resampled_on
from .._engine import Cells, Draw, Options
from .._estimation import (
    Problem,
    Procedure,
    Question,
    Restriction,
    Sample,
    Surface,
    improved,
    prepare,
)
from .._inference import PENALTY_DRAWS, infer, tune
from .._methods import Setting
from .._numerics import at_a_time
from .._solver import Effort
from .designs import Design

COVERED, REJECTED, UNDECIDED = range(3)
_TOLERANCE = 1e-3  # of the ends of an interval


class Entry(NamedTuple):
    """The run-time numbers of one design."""

    candidates: tuple
    criticals: Any  # (calibrations, levels, rows, columns); NaN for a bootstrap
    tuning: Any  # the fixed-b ones that choose c


@dataclass(frozen=True)
class ExperimentKernel:
    """Its outputs have a column for each design, calibration and level, in that order."""

    procedure: Procedure
    bootstraps: tuple[Any, ...]  # for each calibration: itself if it draws, or else None
    n: int  # with any padding
    columns: int
    width: bool
    chooses: tuple[bool, bool]  # b, and c
    question: Question
    sign: int  # of a one-sided test's alternative
    rated: bool = False  # whether to keep each statistic over its critical value

    @property
    def resamples(self) -> int:
        draws = sum(law.draws for law in self.bootstraps if law)
        return max(draws + PENALTY_DRAWS * self.chooses[1], 1)

    @property
    def footprint(self) -> int:
        return 16 * self.columns * self.n * at_a_time(self.resamples, self.columns * self.n)

    @property
    def searches(self) -> bool:
        profiles = self.question.size < self.procedure.model.shape(self.columns)[1]
        return profiles and not self.procedure.shifts

    @property
    def any_length(self) -> bool:
        return self.procedure.pads(self.n) and all(law.any_length for law in self.bootstraps if law)

    def entry(self, design: Design, laws: Any, levels: list[float], options: Options) -> Entry:
        methods, whole = design.candidates.methods, self.procedure.dimension(self.columns)

        def criticals(law: Calibration, k: int, levels: list[float] = levels) -> np.ndarray:
            if hasattr(law, "draws"):
                return np.full((len(levels), len(methods), len(methods[0])), np.nan)
            found = [
                law.critical(m, design.n, k, p)[0] for p in levels for row in methods for m in row
            ]
            return np.reshape(found, (len(levels), len(methods), -1))

        tuning = criticals(FixedB(options=options), whole) if self.chooses[1] else None
        numbers = design.candidates.numbers(design.n, self.n)
        k = whole - self.procedure.model.shape(self.columns)[1] + self.question.size
        # A known law is symmetric, so one tail holds half of what lies beyond a critical value.
        sided = [2 * p - 1 for p in levels] if self.sign else levels
        return Entry(numbers, np.array([criticals(law, k, sided) for law in laws]), tuning)

    def ranks(self, levels: list[float]) -> list[Any]:
        return [
            law and np.array([critical_rank(law.draws, p) for p in levels])
            for law in self.bootstraps
        ]

    def __call__(self, draw: Draw, parameters: Any) -> tuple[dict[str, Array], Array]:
        length, hypotheses, levels, ranks, entries = parameters
        _, tuning_key, bootstrap_key = jax.random.split(draw.key, 3)
        procedure, effort = self.procedure, Effort(draw.budget, draw.thorough, "draw", draw.final)
        assert draw.sample is not None
        sample = Sample(data := draw.sample, length)
        if length is not None:
            real = jnp.arange(self.n, dtype=length.dtype)[:, None] < length
            sample = Sample(jnp.where(real, data, data[:1]), length)
        plain = procedure.model.separable and procedure.form.normalizer is None
        plain &= not (self.width or any(self.bootstraps) or any(self.chooses))
        plain &= procedure.estimator == "one-step"
        problem = prepare(procedure, not plain, sample)

        def tuned(entry: Entry) -> tuple[Setting, Array]:
            """The settings, and their (calibrations, levels) critical values.

            There is one setting, unless each level chooses its own c.
            """
            row, columns, _, failures = tune(
                procedure,
                problem,
                sample,
                entry.candidates,
                lambda row: entry.tuning[:, row],
                levels,
                tuning_key,
                effort,
            )
            setting = Setting(*(part[row, columns] for part in entry.candidates[0]))
            criticals = entry.criticals[:, jnp.arange(len(levels)), row, columns]
            criticals = criticals.reshape(len(criticals), len(columns), -1).swapaxes(0, 1)
            return setting._replace(c=jnp.where(failures > 0, jnp.nan, setting.c)), criticals

        chosen = entries.map(tuned)
        variants = chosen[1].shape[1]
        settings, criticals = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), chosen)
        cells, keys = Cells(entries.used * variants, settings), jax.random.split(bootstrap_key)
        # An estimate that depends on the blocks has a kernel to itself.
        problem = improved(procedure, problem, jax.tree.map(lambda x: x[0], settings), effort)
        for i, law in enumerate(self.bootstraps):
            if law:
                values = self._bootstrap(law, problem, cells, keys, effort)
                values = self.sign * values if self.sign else jnp.abs(values)
                wanted = jnp.tile(ranks[i].reshape(variants, -1), (len(chosen[1]), 1))
                drawn_criticals = cells._replace(rows=(values.T, wanted)).map(_quantiles)
                criticals = criticals.at[:, i].set(drawn_criticals)

        def outcomes(cell: tuple[Setting, Array]) -> dict[str, Array]:
            surface = Surface(procedure, problem, cell[0], effort)
            return self._outcomes(surface, hypotheses, cell[1].ravel())

        def by_row(values: Array) -> Array:
            shape = (-1, variants, *criticals.shape[1:], *values.shape[2:])
            return values.reshape(shape).swapaxes(1, 2).reshape(-1, *values.shape[2:])

        found = jax.tree.map(by_row, cells._replace(rows=(settings, criticals)).map(outcomes))
        undecided = jnp.any(found["verdict"] == UNDECIDED)
        return found, ~(undecided | jnp.any(jnp.isnan(found.get("width", 0.0))))

    def _bootstrap(self, law: Calibration, problem: Problem, cells: Cells, *how: Any) -> Array:
        procedure = self.procedure
        surface, restriction = self.question.on(Surface(procedure, problem, cells))  # type: ignore[arg-type]
        if refits(law, procedure):
            count, dtype = len(cells.rows.size), problem.estimate.dtype
            copies = Restriction(*(jnp.tile(x.astype(dtype), (count, 1, 1)) for x in restriction))
            cases = cells._replace(rows=(cells.rows, copies))
            return refitted(law, procedure, problem, cases, *how).values
        return resampled_on(law, surface, restriction, *how).values

    def _outcomes(self, surface: Surface, hypotheses: Array, criticals: Array) -> dict[str, Array]:
        (view, restriction), inverted = self.question.on(surface), criticals if self.width else ()
        _, values, sets = infer(
            view, restriction, hypotheses, inverted, _TOLERANCE, bool(self.sign)
        )
        values = self.sign * values if self.sign else values
        sound = surface.problem.converged & surface.problem.identified
        verdict = jnp.where(values[None] <= criticals[:, None], COVERED, REJECTED)
        verdict = jnp.where(
            jnp.isnan(values)[None] | jnp.isnan(criticals)[:, None] | ~sound, UNDECIDED, verdict
        )
        outside = jnp.broadcast_to(jnp.isinf(values[0]), criticals.shape)
        found = {"verdict": verdict.astype(jnp.int8), "outside": outside}
        if self.rated:
            ratio = jnp.where(criticals[:, None] == jnp.inf, 0, values[None] / criticals[:, None])
            ratio = jnp.maximum(ratio, 0)
            found["ratio"] = jnp.where(verdict == UNDECIDED, jnp.nan, ratio).astype(jnp.float32)
        if sets is not None:
            width = jnp.maximum(sets.width(jnp), 0)
            found["width"] = jnp.where(sound, width, jnp.nan).astype(jnp.float32)
        return found


def _quantiles(cell: tuple[Array, Array]) -> Array:
    values, ranks = cell
    return jnp.where(jnp.any(jnp.isnan(values)), jnp.nan, jnp.sort(values)[ranks])
