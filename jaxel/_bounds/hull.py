"""Simulate how often a finite sample's hull holds the origin."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._engine import Cell, CellSummary, PaddedRows, Provenance
from jaxel._methods import Definition, Method, MethodNumbers
from jaxel._numerics import Series
from jaxel._samples import MeanSimulator, Samples, TrueMeans
from jaxel._tables import share_shortfall
from jaxel.dual._problem import CONVERGED, FAILED, Effort, Status, WeightedPoints
from jaxel.dual._solving import solve

_THINNING, _THINNED = 8, 256  # try every 8th point first, if that leaves this many


@dataclass(frozen=True)
class StatusTally:
    """A bin for each `Status`."""

    size = len(Status)

    def __call__(self, outputs: dict[str, Array], indices: Array) -> tuple[Array, Array]:
        bins = outputs["status"].astype(jnp.int64)[:, :, None]
        return bins, jnp.ones_like(bins)


@dataclass(frozen=True)
class HullSimulator(MeanSimulator):
    """Simulates a "status" for each method: whether the true mean is inside the hull."""

    tally = StatusTally()

    def _outputs(
        self, moments: Series, mean: Array, settings: PaddedRows, effort: Effort
    ) -> tuple[dict[str, Array], Array]:
        series = moments.shared(mean)
        effort = replace(effort, accuracy="hull")
        index = self.definition.criterion.index  # type: ignore[attr-defined]

        def status(setting: MethodNumbers) -> Array:
            weighted_points = self.definition.weighted_points(series, setting.size)
            if weighted_points.points.shape[1] < _THINNED * _THINNING or effort.thorough:
                return solve(weighted_points, None, effort, index).status
            # If some of the points surround the origin, all do; the quick phase proves full rank.
            mass = weighted_points.mass()[::_THINNING]
            thinned = WeightedPoints(weighted_points.points[:, ::_THINNING], mass / jnp.sum(mass))
            some = solve(thinned, None, effort)
            inside = some.status == CONVERGED
            rest = replace(effort, steps=jnp.where(inside, 0, effort.steps))
            return jnp.where(inside, CONVERGED, solve(weighted_points, None, rest, index).status)

        statuses = settings.map(status)
        return {"status": statuses.astype(jnp.int8)}, jnp.all(statuses < FAILED)


class _StatusSummary(CellSummary):
    """The number of replications that ended in each `Status`."""

    def _counts(self) -> np.ndarray:
        if "tally" in self.outputs:
            return self.outputs["tally"][0]
        return np.bincount(self.outputs["status"], minlength=len(Status))

    def shortfall(self, rtol: float) -> float:
        counts = self._counts()
        return share_shortfall(counts[CONVERGED], counts.sum(), rtol)

    def result(self, run: Provenance) -> tuple[np.ndarray, Provenance]:
        return self._counts(), run


def hull_cell(method: Method, samples: Samples) -> Cell:
    setup = TrueMeans(HullSimulator, Definition.of(method), samples)
    return setup.cell(method, _StatusSummary(), n=samples.n, k=samples.process.k)
