"""One replication of a coverage experiment: run the procedure of a fit on a sample."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxel._calibration import Reference
from jaxel._engine import Draw, PaddedRows
from jaxel._estimation import Estimand, Procedure, Profile, Sample
from jaxel._inference import PENALTY_DRAWS, Analysis, Answer, Choices, analyse, infer
from jaxel._methods import MethodNumbers
from jaxel._numerics import Numbers, at_a_time, branch

COVERED, REJECTED, UNDECIDED = range(3)
_TOLERANCE = 1e-3  # of the ends of an interval


class Entry(NamedTuple):
    """The run-time numbers of one design."""

    choices: Choices
    thresholds: Numbers  # (calibrations, levels, rows, columns); see `Reference.threshold`


class Inputs(NamedTuple):
    """The run-time numbers of a group of designs."""

    length: Numbers | int | None  # None without padding
    hypotheses: Numbers
    levels: Numbers
    entries: PaddedRows


@dataclass(frozen=True)
class CoverageSimulator:
    """One replication. It has an output for each design, calibration and level, in that order."""

    procedure: Procedure
    references: tuple[Reference, ...]  # one for each calibration
    n: int  # with any padding
    columns: int
    width: bool
    chooses_b: bool
    chooses_c: bool
    estimand: Estimand
    sign: int  # of a one-sided test's alternative
    keeps_ratios: bool  # of each statistic to its critical value, for the size-adjusted power

    @property
    def resamples(self) -> int:
        draws = sum(reference.draws for reference in self.references)
        if self.chooses_c:
            draws += PENALTY_DRAWS
        return max(draws, 1)

    @property
    def footprint(self) -> int:
        return 16 * self.columns * self.n * at_a_time(self.resamples, self.columns * self.n)

    @property
    def searches(self) -> bool:
        return self.nuisance > 0 and not self.procedure.shifts

    @property
    def stops_early(self) -> bool:
        """Whether a search for a verdict alone can end at any point that is not rejected."""
        return self.searches and not (self.width or self.sign or self.estimand.function)

    @property
    def any_length(self) -> bool:
        return self.procedure.pads(self.n) and all(one.any_length for one in self.references)

    @property
    def nuisance(self) -> int:
        """The number of parameters that are profiled out."""
        return self.procedure.model_kind.shape(self.columns)[1] - self.estimand.size

    @property
    def _whitens(self) -> bool:
        """The bare statistic of a mean is the same without."""
        procedure = self.procedure
        is_bare = procedure.model_kind.is_location and procedure.definition.variance is None
        needs_more = self.width or self.resamples > 1 or self.chooses_b
        return needs_more or not is_bare or procedure.estimator != "one-step"

    def __call__(self, draw: Draw, inputs: Inputs) -> tuple[dict[str, Array], Array]:
        _, tuning_key, bootstrap_key = jax.random.split(draw.key, 3)
        analysis = analyse(
            self.procedure,
            self._sample(draw, inputs),
            inputs.entries._replace(rows=inputs.entries.rows.choices),
            draw.effort,
            levels=inputs.levels,
            key=tuning_key,
            whiten=self._whitens,
        )
        criticals = self._criticals(analysis, inputs, list(jax.random.split(bootstrap_key)))

        def outcomes(cell: tuple[MethodNumbers, Array]) -> dict[str, Array]:
            setting, critical = cell
            return self._outcomes(analysis.profile(setting), inputs.hypotheses, critical.ravel())

        def by_row(values: Array) -> Array:
            variants = analysis.tunings.columns.shape[1]
            shape = (-1, variants, *criticals.shape[1:], *values.shape[2:])
            return values.reshape(shape).swapaxes(1, 2).reshape(-1, *values.shape[2:])

        cells = analysis.settings._replace(rows=(analysis.settings.rows, criticals))
        outputs = jax.tree.map(by_row, cells.map(outcomes))
        undecided = jnp.any(outputs["verdict"] == UNDECIDED)
        return outputs, ~(undecided | jnp.any(jnp.isnan(outputs.get("width", 0.0))))

    def _sample(self, draw: Draw, inputs: Inputs) -> Sample:
        assert draw.sample is not None
        if inputs.length is None:
            return Sample(draw.sample)
        is_real = jnp.arange(self.n, dtype=jnp.int32)[:, None] < inputs.length
        return Sample(jnp.where(is_real, draw.sample, draw.sample[:1]), inputs.length)

    def _criticals(self, analysis: Analysis, inputs: Inputs, keys: list) -> Array:
        """(settings, calibrations, levels), with one level for a setting that chose its own c."""

        def chosen(table: Array, row: Array, columns: Array) -> Array:
            values = table[:, jnp.arange(len(inputs.levels)), row, columns]
            return values.reshape(len(table), len(columns), -1).swapaxes(0, 1)

        tunings = analysis.tunings
        known = jax.vmap(chosen)(inputs.entries.rows.thresholds, tunings.row, tunings.columns)
        known = known.reshape(-1, *known.shape[2:])
        test = self.estimand.on(analysis.profile(analysis.settings))
        criticals = [
            reference.criticals(known[:, i], test, self.sign, keys)
            for i, reference in enumerate(self.references)
        ]
        return jnp.stack(criticals, axis=1)

    def _outcomes(
        self, profile: Profile, hypotheses: Numbers, criticals: Array
    ) -> dict[str, Array]:
        view, restriction = self.estimand.on(profile)
        inverted = criticals if self.width else ()

        def answer() -> Answer:
            return infer(view, restriction, hypotheses, inverted, _TOLERANCE, bool(self.sign))

        if self.stops_early and len(hypotheses) == 1:
            bound = view.upper_bound(restriction, hypotheses[0] - view.estimate_of(restriction))
            is_open = ~(bound <= jnp.min(criticals))
            values = branch(jnp, is_open, lambda _: answer().statistics, bound[None])
            sets = None
        else:
            _, values, sets = answer()
        values = self.sign * values if self.sign else values
        sound = profile.fitted_model.converged & profile.fitted_model.identified
        verdict = jnp.where(values[None] <= criticals[:, None], COVERED, REJECTED)
        verdict = jnp.where(
            jnp.isnan(values)[None] | jnp.isnan(criticals)[:, None] | ~sound, UNDECIDED, verdict
        )
        outside = jnp.broadcast_to(jnp.isinf(values[0]), criticals.shape)
        outputs = {"verdict": verdict.astype(jnp.int8), "outside": outside}
        if self.keeps_ratios:
            ratio = jnp.where(criticals[:, None] == jnp.inf, 0, values[None] / criticals[:, None])
            ratio = jnp.maximum(ratio, 0)
            outputs["ratio"] = jnp.where(verdict == UNDECIDED, jnp.nan, ratio).astype(jnp.float32)
        if sets is not None:
            width = jnp.maximum(sets.width(jnp), 0)
            outputs["width"] = jnp.where(sound, width, jnp.nan).astype(jnp.float32)
        return outputs
