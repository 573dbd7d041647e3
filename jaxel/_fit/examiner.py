"""Tests and intervals of any question about a fit, with the warnings that go with them."""

from typing import Any

import numpy as np

from .._calibration import check_one_sided, sign_of
from .._checks import probability, warn
from . import diagnostics
from .findings import ConfidenceInterval, HypothesisTest
from .views import Asked, Views


class Examiner:
    def __init__(self, views: Views, level: float) -> None:
        self.views, self._level = views, level
        self.notes: list[str] = []

    def warn(self, message: str | None) -> None:
        if message:
            self.notes += [message] * (message not in self.notes)
            warn(message)

    def check_hull(self, views: Views, k: int, level: float) -> None:
        rho = self.views.whole.problem.persistence.mean()
        self.warn(diagnostics.hull_warning(views.method, views.n, k, rho, level))

    def level(self, level: float | None) -> float:
        level = self._level if level is None else probability(level)
        self.check_hull(self.views, len(self.views.whole.problem.jacobian), level)
        return level

    def test(self, asked: Asked, values: Any, words: str, alternative: str) -> HypothesisTest:
        if sign := sign_of(alternative):
            check_one_sided(self.views.dimension(asked))
            words += f", against {alternative}"
        (statistic,) = self.views.statistics(asked, values[None], signed=bool(sign))
        return self.judged(self.views, asked, statistic, words, sign)

    def judged(
        self, views: Views, asked: Asked, statistic: float, words: str, sign: int = 0
    ) -> HypothesisTest:
        dimension = views.dimension(asked)
        if np.isnan(statistic):
            self.warn(f"the optimiser failed under the hypothesis {words}")
            return HypothesisTest(np.nan, np.nan, np.nan, False, dimension, words)
        law = views.reference(asked)
        tail = law.one_sided(statistic, sign) if sign else law.tail(statistic)
        return HypothesisTest(float(abs(statistic)), *tail, dimension, words)

    def intervals(self, named: list[tuple[str, Asked]], level: float | None) -> ConfidenceInterval:
        level, sets, criticals = self.level(level), [], []
        self.views.draw([asked for _, asked in named])
        for name, asked in named:
            criticals.append(self.views.reference(asked).critical(level))
            sets.append(self.views.confidence_set(asked, criticals[-1][0]))
            for note in sets[-1].notes:
                self.warn(f"{name}: {note}")
        values, errors = np.array(criticals).T
        return ConfidenceInterval(
            np.array([found.pieces[0][0] if found.pieces else np.nan for found in sets]),
            np.array([found.pieces[-1][1] if found.pieces else np.nan for found in sets]),
            tuple(found.status for found in sets),
            tuple(found.pieces for found in sets),
            values,
            errors,
            tuple(name for name, _ in named),
            tuple("; ".join(found.notes) for found in sets),
            level,
        )
