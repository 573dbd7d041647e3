"""Simulate how often a finite sample's hull holds the origin."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import fits_memory
from .._engine.run import Options, Run
from .._engine.task import Draw, Task
from .._kernels.dual import solve
from .._kernels.status import CONVERGED, FAILED
from .._methods.base import Method
from .._methods.family import Path, Rule
from ..processes._base import Process, Sampler
from .cells import MAX_CELLS, Cells, effort_of, grouped

_THINNING, _THINNED = 8, 256  # try every 8th point first, if that leaves this many


@dataclass(frozen=True)
class HullKernel:
    rule: Rule
    sampler: Sampler
    n: int
    k: int

    @property
    def footprint(self) -> int:
        return 16 * self.k * self.n

    def __call__(self, draw: Draw, parameters: Any) -> tuple[dict[str, Array], Array]:
        process, mean, cells = parameters
        sample = self.sampler(process, draw.key, self.n, draw.dtype, draw.precision)
        path = Path.of(sample.T - mean[:, None])

        def status(cell: dict[str, Array]) -> Array:
            cloud = self.rule(path, cell["size"])
            effort = effort_of(draw, "hull")
            if cloud.points.shape[1] < _THINNED * _THINNING or draw.last_resort:
                return solve(cloud.points, cloud.weights, None, effort).status
            # If some of the points surround the origin, all do; the quick phase proves full rank.
            mass = cloud.mass()[::_THINNING]
            some = solve(cloud.points[:, ::_THINNING], mass / jnp.sum(mass), None, effort)
            inside = some.status == CONVERGED
            effort = effort._replace(steps=jnp.where(inside, 0, effort.steps))
            return jnp.where(
                inside, CONVERGED, solve(cloud.points, cloud.weights, None, effort).status
            )

        statuses = cells.map(status)
        return {"status": statuses.astype(jnp.int8)}, jnp.all(statuses < FAILED)


def hull_statuses(
    cells: list[tuple[Method, Process, int]], replications: int, seed: int, options: Options
) -> list[tuple[np.ndarray, dict[str, str]]]:
    """For each (method, process, n), count the replications by status."""
    fits_memory("the statuses", 2.0 * MAX_CELLS * replications, "ask for fewer replications")
    settings = {
        "study": "coverage bounds",
        "cells": [{**m._identity(), **p._identity(n), "n": n, "k": p.k} for m, p, n in cells],
        "seed": seed,
    }
    groups = list(grouped([(method._rule(), process, n) for method, process, n in cells]))
    counts = {}
    with Run(settings, options) as run:
        run.expect(len(groups) * replications)
        for (rule, process, n), members in groups:
            kernel = HullKernel(rule, process._sampler, n, process.k)
            sizes = Cells.of(size=[cells[i][0]._size(n) for i in members])
            parameters = (process._parameters, process._mean(n), sizes)
            work = (len(members) + 2) * (process.k + 1) * n
            task = Task(kernel, parameters, seed, members, work, len(members))
            status = run.replicate(task, replications)
            for column, i in enumerate(members):
                counts[i] = np.bincount(status["status"][:, column], minlength=4), run.record
    return [counts[i] for i in range(len(cells))]


def share_stderr(count: float, total: int) -> float:
    """The binomial standard error, kept above zero at 0% and 100% by half a pseudo-count."""
    share = (count + 0.5) / (total + 1)
    return float(np.sqrt(share * (1 - share) / total))
