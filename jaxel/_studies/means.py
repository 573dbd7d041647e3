"""The mean of one output of a user's function, and its errors as an estimator."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxel._engine import CellSummary, Outputs, Provenance, Tally
from jaxel._tables import failure_note, share_stderr

_FEWEST_TO_STOP = 30  # draws that did not fail; the standard error of fewer is mostly noise


def _unit_of(values: np.ndarray) -> float:
    """A power of two near the largest finite value, so that no square overflows or vanishes."""
    largest = max(-values.min(initial=0), values.max(initial=0))
    if not math.isfinite(largest):
        largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    return math.ldexp(0.5, math.frexp(largest)[1]) if largest else 0.0


@dataclass
class _RunningMean:
    """Of the draws so far, none of which is NaN. It keeps no draws."""

    count: int = 0
    least: float = math.inf
    greatest: float = -math.inf
    _unit: float = 0.0  # of the next two; 0 while all draws are 0
    _mean: float = 0.0
    _squares: float = 0.0  # about the mean

    @np.errstate(invalid="ignore", over="ignore")
    def add(self, values: np.ndarray) -> None:
        if not len(values):
            return
        self.least = min(self.least, float(values.min()))
        self.greatest = max(self.greatest, float(values.max()))
        self._unit = self._unit or _unit_of(values)
        values = values / (self._unit or 1)
        mean = values.mean()
        share = len(values) / (self.count + len(values))
        between = self.count * share * (mean - self._mean) ** 2
        self._squares += np.sum((values - mean) ** 2) + between
        self._mean = (1 - share) * self._mean + share * mean
        self.count += len(values)

    @property
    def is_constant(self) -> bool:
        return self.count > 1 and self.least == self.greatest and math.isfinite(self.least)

    @property
    def mean(self) -> float:
        if self.is_constant:
            return self.least
        return float(self._mean) * (self._unit or 1) if self.count else math.nan

    @property
    def sd(self) -> float:
        if self.is_constant:
            return 0.0
        return (
            self._unit * (self._squares / (self.count - 1)) ** 0.5 if self.count > 1 else math.nan
        )

    @property
    def stderr(self) -> float:
        return self.sd / max(self.count, 1) ** 0.5

    def is_moved_by(self, failures: int) -> bool:
        """Whether failures that were as extreme as any draw would move it by a standard error."""
        if not failures:
            return False
        if self.is_constant:  # they may be an event that was never seen
            return failures / (self.count + failures) > share_stderr(0, self.count)
        reach = max(self.greatest - self.mean, self.mean - self.least)
        return not reach * failures / (self.count + failures) < self.stderr


@dataclass
class MeanSummary(CellSummary):
    """The mean of one output."""

    is_random: bool  # whether the sample or a key enters it
    drops_failures: bool
    draws: _RunningMean = field(default_factory=_RunningMean)
    failures: int = 0
    infinite: int = 0

    def add(self, outputs: Outputs, tally: Tally | None) -> None:
        values = np.asarray(outputs["values"], float)
        has_failed = np.isnan(values)
        self.draws.add(values[~has_failed] if has_failed.any() else values)
        self.failures += int(np.count_nonzero(has_failed))
        self.infinite += int(np.count_nonzero(np.isinf(values)))

    @property
    def _is_unseen(self) -> bool:
        """Whether it could vary and never has, like an event that is too rare for the run."""
        return self.is_random and self.draws.is_constant

    @property
    def _stderr(self) -> float:
        return share_stderr(0, self.draws.count) if self._is_unseen else self.draws.stderr

    def _is_spoilt(self, draws: _RunningMean) -> bool:
        return not self.drops_failures and draws.is_moved_by(self.failures)

    def shortfall(self, rtol: float) -> float:
        if self.infinite or self._is_spoilt(self.draws):  # more replications would not help
            return 0.0
        if self.draws.count < _FEWEST_TO_STOP:
            return math.inf
        allowed = rtol * abs(self.draws.mean)
        if not allowed:
            return math.inf if self._stderr else 0.0
        return self._stderr / allowed

    def result(self, run: Provenance) -> dict[str, Any]:
        figures = {"mean": self.draws.mean, "stderr": self._stderr, "sd": self.draws.sd}
        if self._is_spoilt(self.draws):
            figures = dict.fromkeys(figures, math.nan)
        return figures | {
            "replications": run.replications,
            "failures": self.failures,
            "infinite": self.infinite,
            "precision": run.precision,
            "device": run.device,
            "note": "; ".join([*self._notes(run), *self._exceptions()]),
        }

    def _exceptions(self) -> list[str]:
        return [
            f"{one.kind} in {len(one.replications):,} replication(s), first in replication "
            f"{one.replications[0]}: {one.message}"
            for one in self.incidents
            if one.is_failure
        ]

    def _notes(self, run: Provenance) -> list[str]:
        if self._is_spoilt(self.draws):
            return [failure_note(self.failures, "the mean")]
        if self.infinite:
            return [f"{self.infinite:,} value(s) were infinite, so there is no finite mean"]
        notes = []
        if self.draws.count < 2:
            notes.append(f"only {self.draws.count} replication(s) did not fail")
        if self._is_unseen:
            notes.append(
                "every replication gave the same value, so the standard error is that of an event "
                "that was never seen"
            )
        if run.rtol and self.shortfall(run.rtol) > 1:
            notes.append(f"rtol was not reached within {run.replications:,} replications")
        return notes


@dataclass
class EstimatorSummary(MeanSummary):
    """Also the mean squared distance from the truth, which is NaN for an output that has none."""

    truth: float = math.nan
    unit: float = 0.0  # of the errors; 0 while all are 0
    squared_errors: _RunningMean = field(default_factory=_RunningMean)

    def add(self, outputs: Outputs, tally: Tally | None) -> None:
        super().add(outputs, tally)
        with np.errstate(over="ignore", invalid="ignore"):
            errors = outputs["values"].astype(float) - self.truth
            self.unit = self.unit or _unit_of(errors)
            self.squared_errors.add((errors[~np.isnan(errors)] / (self.unit or 1)) ** 2)

    def result(self, run: Provenance) -> dict[str, Any]:
        row = super().result(run)
        squares = self.squared_errors
        root = math.sqrt(squares.mean)
        rmse = (self.unit or 1) * root
        rmse_stderr = self.unit * squares.stderr / (2 * root) if root else 0.0  # the delta method
        if self._is_unseen and squares.count:  # what the unseen event would add
            rmse_stderr = math.hypot(rmse, math.sqrt(self._stderr)) - rmse
        if self._is_spoilt(self.draws):
            rmse = rmse_stderr = math.nan
        elif squares.count and self._is_spoilt(squares):
            rmse = rmse_stderr = math.nan
            notes = [
                *self._notes(run),
                failure_note(self.failures, "the rmse"),
                *self._exceptions(),
            ]
            row["note"] = "; ".join(notes)
        errors = {
            "truth": self.truth,
            "bias": row["mean"] - self.truth,
            "bias_stderr": row["stderr"] if squares.count else math.nan,
            "rmse": rmse,
            "rmse_stderr": rmse_stderr,
        }
        return {name: row[name] for name in ("mean", "stderr", "sd")} | errors | row
