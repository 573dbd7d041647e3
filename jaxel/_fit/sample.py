"""One sample under one method and calibration. It keeps what a fit has found so far."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxel._calibration import (
    Bootstrap,
    BootstrapLaw,
    Calibration,
    KnownLaw,
    Reference,
    reference_of,
)
from jaxel._compile import codes_in
from jaxel._engine import PaddedRows, key_data
from jaxel._estimation import (
    Estimand,
    FittedModel,
    HansenProcedure,
    ModelKind,
    Procedure,
    Profile,
    Restriction,
    Sample,
    check_derivatives,
    covariance_of,
    fault_of,
)
from jaxel._inference import Answer, Choices, analyse, infer
from jaxel._methods import EWC, Cosines, Definition, Method, MethodNumbers
from jaxel._numerics import Seed, capacity_for
from jaxel.dual._problem import Effort

from .dataset import Dataset, collinear_term, lone_period_term

Tested = Estimand | Sequence[int]


class Pieces(NamedTuple):
    """The confidence set of one parameter as a user sees it: its intervals, and any notes."""

    pieces: tuple[tuple[float, float], ...]  # a failed end is NaN
    status: str
    notes: tuple[str, ...]

    @property
    def span(self) -> tuple[float, float]:
        return (self.pieces[0][0], self.pieces[-1][1]) if self.pieces else (np.nan, np.nan)


def pieces_of(answer: Answer, critical: float) -> Pieces:
    """Turn the ends that `infer` found into intervals."""
    assert answer.sets is not None
    (ends,), (used,), (gaps,), (skipped,) = answer.sets
    ends = answer.estimate + ends[used]
    gaps = gaps[used]
    pieces = tuple(zip(ends[::2].tolist(), ends[1::2].tolist(), strict=True))
    if critical == np.inf:
        note = "the critical value is infinite; use shorter blocks or a penalised method"
        return Pieces(pieces, "unbounded", (note,))
    status = "bounded"
    notes = []
    if np.isnan(ends).any():
        status = "failed"
        notes = [
            "the optimiser failed, so an end of the interval is NaN; a penalised method such as "
            "PBEL fails less often"
        ]
    elif not pieces:
        status = "empty"
        notes = ["the set is empty: the data reject the model at every value"]
    elif len(pieces) > 1:
        status = "pieces"
        notes = [f"the set is in {len(pieces)} pieces; low and high span them all"]
    elif np.isinf(ends).any():
        status = "unbounded"
        notes = ["the set is unbounded: the data do not pin this parameter down"]
    if (skipped := skipped[~np.isnan(skipped)]).size:
        nearest = answer.estimate[0] + min(skipped, key=abs)
        notes.append(
            f"the statistic could not be computed at {len(skipped)} value(s), of which the nearest "
            f"is {nearest:.3g}, so the set may have another piece there"
        )
    notes += [
        f"at {end:.6g} the statistic jumps past the critical value, as it can at the edge of the "
        "hull or of the parameter space"
        for end in ends[np.isfinite(ends) & (np.abs(gaps) > 4e-7)]
    ]
    return Pieces(pieces, status, tuple(notes))


def sample_of(values: np.ndarray, procedure: Procedure, reference: Reference) -> Sample:
    pads = procedure.pads(len(values)) and reference.any_length
    return Sample.of(values, capacity_for(len(values)) if pads else None)


def checked_start(data: Dataset, procedure: Procedure, fitted_model: FittedModel) -> FittedModel:
    """The one-step estimate, unless it is of no use."""
    check_derivatives(procedure.model_kind, fitted_model)
    if procedure.estimator == "likelihood" and not procedure.model_kind.connected:
        fitted_model = fitted_model._replace(converged=np.True_)  # it is only a start
    _check_estimate(data, fitted_model)
    return fitted_model


def _check_estimate(data: Dataset, fitted_model: FittedModel) -> None:
    if fault := fault_of(data.model, fitted_model):
        if term := collinear_term(data):
            raise ValueError(f"the moments are degenerate: {term}; remove it")
        if term := lone_period_term(data):
            fault += f". Here {term}; remove it, and that period if you wish"
        raise ValueError(fault)


def _key(estimand: Estimand) -> tuple[Estimand, int]:
    """A function may capture other numbers each time that it is given."""
    return estimand, id(estimand.function) if estimand.function else 0


@dataclass
class FittedSample:
    """One sample under one method and calibration, with the profiles and laws found so far.

    What is ``tested`` is an `Estimand`, or the positions of some parameters.
    """

    data: Dataset
    method: Method
    calibration: Calibration
    seed: int
    estimator: str
    model_kind: ModelKind
    is_hansen: bool = False  # whether a Wald method is to see all the moments
    _profiles: dict[tuple[int, ...], Profile] = field(default_factory=dict, init=False)
    _laws: dict[tuple[Estimand, int], KnownLaw | BootstrapLaw] = field(
        default_factory=dict, init=False
    )

    def __post_init__(self) -> None:
        self._procedure = Procedure.of(self.model_kind, Definition.of(self.method), self.estimator)
        if self.is_hansen:
            first = self._procedure.first_stage
            self._procedure = HansenProcedure(self.model_kind, first.definition, first.estimator)
        self._setting = MethodNumbers.of(self.method, self.n)
        self.reference = reference_of(self.calibration, self.model_kind.has_regression)

    @property
    def n(self) -> int:
        return self.model_kind.periods or len(self.data.values)

    @property
    def whole(self) -> Profile:
        return self._profile(tuple(range(len(self.data.columns))))

    def _profile(self, columns: tuple[int, ...]) -> Profile:
        if columns not in self._profiles:
            procedure = self._procedure
            sample = sample_of(self.data.values[:, columns], procedure, self.reference)
            analysis = analyse(
                procedure,
                sample,
                PaddedRows.one(Choices.only(self._setting)),
                Effort(thorough=False),
                check=functools.partial(checked_start, self.data, procedure),
            )
            _check_estimate(self.data, analysis.fitted_model)
            profile = analysis.profile(MethodNumbers(*(part[0] for part in analysis.settings.rows)))
            if procedure.definition.is_capped and not procedure.connected:
                # A scan goes so near the hull that it would always end up needing both phases.
                profile = replace(profile, effort=Effort(thorough=True))
            self._profiles[columns] = profile
        return self._profiles[columns]

    @property
    def sandwich(self) -> Method:
        """The method whose long-run variance the standard errors use."""
        if self._procedure.definition.linearised:
            return self.method
        return EWC() if Cosines(None).count(self.n) else EWC(1)

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        definition = (
            self._procedure.definition
            if self.sandwich is self.method
            else Definition.of(self.sandwich)
        )
        assert definition.variance is not None
        return covariance_of(definition.variance, self.whole.fitted_model)

    @property
    def noise(self) -> np.ndarray:
        """A regression's residuals, or else the moments at the estimate, as rows."""
        fitted_model = self.whole.fitted_model
        rows = (
            fitted_model.frame[:1] if self.model_kind.has_errors else fitted_model.residuals.values
        )
        return rows[:, : self.n]

    @property
    def bootstraps(self) -> list[Bootstrap]:
        """What each bootstrap so far took account of."""
        return [law.bootstrap for law in self._laws.values() if law.bootstrap]

    def profile_of(self, tested: Tested) -> tuple[Profile, Restriction]:
        """The profile on which to study an estimand, and its place on it."""
        estimand = Estimand.of(tested)
        if self.model_kind.is_location and (fixed := estimand.fixed):
            return Estimand.of(range(len(fixed))).on(self._profile(fixed))
        return estimand.on(self.whole)

    def dimension(self, tested: Tested) -> int:
        """Each free parameter can meet one constraint at no cost, whatever the blocks."""
        k, p = self.whole.fitted_model.jacobian.shape
        return k - p + Estimand.of(tested).size

    def statistics(
        self, tested: Tested, hypotheses: np.ndarray, signed: bool = False
    ) -> np.ndarray:
        return infer(*self.profile_of(tested), hypotheses=hypotheses, signed=signed).statistics

    def confidence_set(self, tested: Tested, critical: float) -> Pieces:
        answer = infer(*self.profile_of(tested), criticals=np.array([critical]))
        pieces = pieces_of(answer, critical)
        if not self.whole.procedure.steps:
            return pieces
        # The ends are observations, whose last digit the centring may have changed.
        values = self.data.values[:, 0]
        ends = [
            values[np.argmin(abs(values - x))] if abs(x) < np.inf else x for x in pieces.pieces[0]
        ]
        return pieces._replace(pieces=((float(ends[0]), float(ends[1])),))

    def least_statistic(self) -> float:
        """Over all θ."""
        if self.is_hansen:
            return self.statistics([], np.zeros((1, 0)))[0]
        return self.whole.lowest.value

    def check_unchanged(self) -> None:
        """Before the method itself is asked anything again."""
        for code in codes_in(self._procedure.definition):
            code.check_unchanged()
        if MethodNumbers.of(self.method, self.n) != self._setting:
            raise ValueError(f"{self.method} has changed since this fit was made; fit again")

    def law(self, tested: Tested) -> KnownLaw | BootstrapLaw:
        return self.laws([tested])[0]

    def laws(self, tested: Sequence[Tested]) -> list[KnownLaw | BootstrapLaw]:
        """For estimands of one size, which may then share a bootstrap."""
        estimands = [Estimand.of(one) for one in tested]
        new = [estimand for estimand in estimands if _key(estimand) not in self._laws]
        terms = self.calibration, self.method, self.n
        known = [KnownLaw(*terms, self.dimension(one), self.check_unchanged) for one in new]
        keys: list[Seed] = [(key_data(self.seed), purpose) for purpose in (0, 1)]
        laws = self.reference.laws(known, [self.profile_of(one) for one in new], keys)
        self._laws.update(zip(map(_key, new), laws, strict=True))
        return [self._laws[_key(estimand)] for estimand in estimands]
