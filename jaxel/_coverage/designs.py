"""The designs of a coverage experiment: what is true in each, and which can run together."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxel._base.checks import finite_array, several, whole
from jaxel._base.fingerprint import fingerprint, probe_series
from jaxel._base.results import labels_beside, marks_for
from jaxel._calibration import (
    Calibration,
    FixedB,
    KnownLaw,
    Reference,
    check_one_sided,
    named_calibrations,
    reference_of,
)
from jaxel._engine import MAX_CELLS, Cell, Options, PaddedRows, Task, members_of, study_capacity
from jaxel._estimation import (
    Estimand,
    Parameters,
    ParameterValues,
    check_model_indexes,
    check_smooth,
    checked_model,
    model_identity,
    model_kind_of,
)
from jaxel._inference import Candidates, candidates_of
from jaxel._methods import (
    Method,
    checked_method,
    fraction_of,
    identity_of,
    is_auto,
    penalty_of,
    rows_for,
    score,
)
from jaxel._samples import SampledSetup, Samples, checked_process, process_rows
from jaxel.models import Model
from jaxel.processes import Process

from .experiment import CoverageSimulator, Entry, Inputs
from .outcomes import OutcomeSummary, OutcomeTally

_SEARCH_WORK = 15  # solves in a search over the free parameters
_VERDICT_WORK = 2  # the same, if it stops at the first value that is not rejected


class Design(NamedTuple):
    """One method on one kind of sample. It has a row for each calibration and level."""

    samples: Samples
    method: Method
    model: Model
    candidates: Candidates
    hypotheses: np.ndarray  # the true values, then the alternatives
    estimand: Estimand  # what they are about; the rest of θ is profiled out
    sign: int  # of a one-sided test's alternative

    @property
    def periods(self) -> int:
        """The rows of the moments."""
        return self.candidates.procedure.model_kind.periods or self.samples.n

    def objection(self, calibration: Calibration) -> str:
        return calibration.objection(self.candidates.methods[-1][0], self.periods)

    def identities(
        self, decisions: list[tuple[Calibration, float]], draws: int
    ) -> list[dict[str, Any]]:
        """That of its cell for each calibration and level."""
        columns = self.samples.process.k
        is_score = self.candidates.procedure.definition.criterion is score
        common = {
            **identity_of(self.method),
            **self.samples.identity(self.candidates.settings, is_score),
            "k": columns,
            "n": self.samples.n,
            "model": model_identity(self.model, columns),
            "hypotheses": [[f"{value:.12g}" for value in row] for row in self.hypotheses],
        }
        # These are recorded only where they are not the default.
        p = self.model.shape(columns)[1]
        estimator = self.candidates.procedure.estimator
        if self.estimand != Estimand.of(range(p)):
            common["question"] = fingerprint(self.estimand.slopes(probe_series(1, p)[0]))
        common |= {"side": self.sign} if self.sign else {}
        common |= {"estimator": estimator} if estimator != "one-step" else {}
        names = {kind: name for name, kind in named_calibrations(draws, {}).items()}
        identities = []
        for calibration, level in decisions:
            own = {"level": level, "calibration": names.get(calibration, repr(calibration))}
            if calibration.slow_component == "possible":  # the repr of a subclass does not say so
                own["slow_component"] = "possible"
            identities.append(common | own)
        return identities


def labels_of(
    designs: list[Design], decisions: list[tuple[Calibration, float]]
) -> list[dict[str, Any]]:
    """The first columns of each row."""
    laws = [law for law, _ in decisions]
    marks = marks_for(laws, [law.name for law in laws])
    processes = process_rows([design.samples.process for design in designs])
    methods = labels_beside(rows_for([design.method for design in designs]), "method", processes)
    return [
        {
            **method,
            **process,
            "k": design.model.shape(design.samples.process.k)[0],
            "n": design.samples.n,
            "level": level,
            "calibration": law.name + mark,
        }
        for design, method, process in zip(designs, methods, processes, strict=True)
        for (law, level), mark in zip(decisions, marks, strict=True)
    ]


class Question(NamedTuple):
    """The arguments of `coverage` that say what is estimated and tested."""

    model: Model | None
    estimator: str | None
    truth: object
    alternatives: object
    parameters: object
    transform: Any
    sign: int


def designs_of(
    methods: object, processes: object, lengths: object, question: Question
) -> list[Design]:
    """Every combination of process, length and method, checked."""
    methods = [checked_method(value, auto=True) for value in several("methods", methods)]
    designs = []
    sizes = [whole("n", value, 2) for value in several("n", lengths)]
    checked = [checked_process(value, min(sizes)) for value in several("process", processes)]
    for process, n in itertools.product(checked, sizes):
        model = checked_model(process.default_model() if question.model is None else question.model)
        model = model._with_columns(_columns_of(process))
        samples = Samples(process, n)
        check_model_indexes(model, process.k)
        model_kind = model_kind_of(model, process.k, n)
        candidates = [
            candidates_of(method, model_kind, n, process.k, question.estimator)
            for method in methods
        ]
        check_smooth(model, process.k)
        values, estimand = _hypotheses(process, model, n, question)
        for method, choice in zip(methods, candidates, strict=True):
            if question.sign:
                excess = choice.procedure.dimension(process.k) - model.shape(process.k)[1]
                check_one_sided(excess + estimand.size)
            designs.append(Design(samples, method, model, choice, values, estimand, question.sign))
    return designs


def _columns_of(process: Process) -> list[str]:
    """The names that `fit` gives to those of a sample."""
    return [f"x{i + 1}" for i in range(process.k)]


def _hypotheses(
    process: Process, model: Model, n: int, question: Question
) -> tuple[np.ndarray, Estimand]:
    """The values that are tested, with the true one first, and what they are values of."""
    if (truth := process.truth(model, n) if question.truth is None else question.truth) is None:
        raise ValueError(f"give truth=, the value of θ under {process} for this model")
    if question.parameters is not None and question.transform is not None:
        raise ValueError("give parameters or transform, not both")
    parameters = Parameters(tuple(model.parameter_names(_columns_of(process))))
    truth = parameters.filled(truth, np.nan)
    others = question.alternatives
    estimand = Estimand.of(sorted(set(parameters.indices(question.parameters))))
    estimand = (
        estimand if question.transform is None else parameters.combination(question.transform)
    )

    def alternative(given: ParameterValues) -> np.ndarray:
        if (
            not (isinstance(given, Mapping) or hasattr(given, "to_dict"))
            and np.size(np.asarray(given)) == estimand.size
        ):
            return finite_array("alternatives", given).reshape(-1)
        return estimand.at(parameters.filled(given, truth))

    others = [others] if isinstance(others, Mapping) else others
    others = [] if others is None else several("alternatives", others)
    return np.array([estimand.at(truth), *map(alternative, others)]), estimand


class _Member(NamedTuple):
    """A design with its critical values. The last axis is for the candidates of "auto"."""

    design: Design
    thresholds: np.ndarray  # for each calibration and level
    tuning: np.ndarray  # the fixed-b ones for each level, by which c is chosen; or else empty


@dataclass(frozen=True)
class _Experiment(SampledSetup):
    """Designs that share their samples. Each has a column for every calibration and level."""

    simulator: CoverageSimulator
    samples: Samples
    levels: tuple[float, ...]
    longest: int  # of the study's lengths, which may share their code
    width: int = 1
    capacity: int = MAX_CELLS

    def task(self, cells: Sequence[Cell], replications: float) -> Task:
        simulator = self.simulator
        n = self.samples.n
        members = members_of(cells)
        hypotheses = members[0].design.hypotheses
        solves = len(members) * (simulator.resamples + 10 * simulator.width * self.width + 1)
        work = solves * (simulator.columns + 2)
        longest = self.longest if simulator.procedure.pads(self.longest) else 0
        length = None
        if (capacity := study_capacity(n, work * replications, longest)) and simulator.any_length:
            simulator = replace(simulator, n=capacity)
            length = n
        if simulator.searches:
            work *= (
                _VERDICT_WORK if len(hypotheses) == 1 and simulator.stops_early else _SEARCH_WORK
            )
        entries = [self._entry(member, simulator.n) for member in members]
        inputs = Inputs(length, hypotheses, np.array(self.levels), PaddedRows.of(entries))
        tally = OutcomeTally(len(hypotheses), simulator.width)
        return Task(simulator, inputs, work * n, tally, self.samples.source(simulator.n, streams=3))

    def _entry(self, member: _Member, capacity: int) -> Entry:
        tuning = member.tuning
        candidates = member.design.candidates
        shape = len(self.levels), *candidates.settings.c.shape
        choices = candidates.choices(self.samples.n, capacity)
        choices = choices._replace(criticals=tuning.reshape(shape) if tuning.size else None)
        return Entry(choices, member.thresholds.reshape(-1, *shape))


def cells_of(
    design: Design,
    laws: Sequence[Calibration],
    levels: list[float],
    width: bool,
    draws: int,
    longest: int,
    options: Options,
) -> list[Cell]:
    """A cell for each of the calibrations at each level."""
    procedure = design.candidates.procedure
    simulator = CoverageSimulator(
        procedure,
        tuple(reference_of(law, procedure.model_kind.has_regression) for law in laws),
        design.samples.n,
        design.samples.process.k,
        width and design.hypotheses.shape[1] == 1 and not design.sign,
        is_auto(fraction_of(design.method)),
        is_auto(penalty_of(design.method)),
        design.estimand,
        design.sign,
        keeps_ratios=len(design.hypotheses) > 1,
    )
    # Designs share a sample's estimate, and only that of the first stage is the same for all.
    capacity = MAX_CELLS if procedure == procedure.first_stage else 1
    decisions = [(law, level) for law in laws for level in levels]
    shared = simulator, design.samples, tuple(levels), longest
    setup = _Experiment(*shared, len(decisions), capacity)
    moments = procedure.dimension(simulator.columns)

    def thresholds(reference: Reference, law: Calibration, k: int, sign: int) -> np.ndarray:
        """For each level, and each method among which "auto" chooses."""
        methods = [method for row in design.candidates.methods for method in row]
        known = [KnownLaw(law, method, design.periods, k) for method in methods]
        return np.array(
            [[reference.threshold(one, p, sign) for one in known] for p in levels], float
        )

    k = moments - simulator.nuisance
    pairs = zip(simulator.references, laws, strict=True)
    own = np.concatenate([thresholds(*pair, k, design.sign) for pair in pairs])
    tuning = np.zeros((len(levels), 0))
    if simulator.chooses_c:
        tuning = thresholds(Reference(), FixedB(options=options), moments, 0)
    member = _Member(design, own, tuning)
    cells = []
    for place, identity in enumerate(design.identities(decisions, draws)):
        level = place % len(levels)
        is_whole_space = bool(np.isinf(own[place]).any())
        summary = OutcomeSummary(design.hypotheses, levels[level], simulator.width, is_whole_space)
        inputs = [own[place].tolist(), tuning[level].tolist()]
        cells.append(Cell(identity, setup, member, summary, place, inputs))
    return cells
