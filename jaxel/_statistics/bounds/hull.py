"""Simulate how often a finite sample's hull holds the origin."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._core.numerics import Series
from jaxel._core.solver import CONVERGED, FAILED, Effort, Status, solve
from jaxel._engine.runs import Cells, Draw, Options, Run, Shelf, Task, grouped, study_capacity
from jaxel._statistics.methods import Definition, Method, Setting, identity_of
from jaxel._statistics.sampling import expectation_of, numbers_of, process_identity, source_of
from jaxel.processes import Process

_THINNING, _THINNED = 8, 256  # try every 8th point first, if that leaves this many


@dataclass(frozen=True)
class HullKernel:
    definition: Definition
    n: int
    k: int

    @property
    def footprint(self) -> int:
        return 16 * self.k * self.n

    def __call__(self, draw: Draw, parameters: Any) -> tuple[dict[str, Array], Array]:
        mean, length, cells = parameters
        assert draw.sample is not None
        moments = draw.sample.T - mean[:, None]
        series = Series(moments, length).like(moments).shared(mean)

        index = self.definition.criterion.index  # type: ignore[attr-defined]

        def status(size: Array) -> Array:
            weighted_points = self.definition.weighted_points(series, size)
            effort = Effort(draw.budget, draw.thorough, "hull", draw.final)
            if weighted_points.points.shape[1] < _THINNED * _THINNING or draw.thorough:
                return solve(*weighted_points, None, effort, index).status
            # If some of the points surround the origin, all do; the quick phase proves full rank.
            mass = weighted_points.mass()[::_THINNING]
            some = solve(weighted_points.points[:, ::_THINNING], mass / jnp.sum(mass), None, effort)
            inside = some.status == CONVERGED
            effort = replace(effort, steps=jnp.where(inside, 0, effort.steps))
            return jnp.where(inside, CONVERGED, solve(*weighted_points, None, effort, index).status)

        statuses = cells.map(status)
        return {"status": statuses.astype(jnp.int8)}, jnp.all(statuses < FAILED)


@dataclass(frozen=True)
class StatusTally:
    size = len(Status)

    def __call__(self, outputs: dict[str, Array], indices: Array) -> tuple[Array, Array]:
        bins = outputs["status"].astype(jnp.int64)[:, :, None]
        return bins, jnp.ones_like(bins)


def hull_statuses(
    cells: list[tuple[Method, Process, int]], replications: int, seed: int, options: Options
) -> list[tuple[np.ndarray, dict[str, str]]]:
    """For each (method, process, n), count the replications by status."""
    settings = {
        "study": "coverage bounds",
        "cells": [
            {**identity_of(m), **process_identity(p, n), "n": n, "k": p.k} for m, p, n in cells
        ],
        "seed": seed,
    }
    groups = list(
        grouped([(Definition.of(method), id(process), n) for method, process, n in cells])
    )
    counts = {}
    with Run(settings, options) as run:
        run.expect(len(groups) * replications)
        for (definition, _, n), members in groups:
            process = cells[members[0]][1]
            work = (len(members) + 2) * (process.k + 1)
            pads = definition.pads(n)
            capacity = study_capacity(n, work * replications) if pads else None
            kernel = HullKernel(definition, capacity or n, process.k)
            sizes = [Setting.of(cells[i][0], n).size for i in members]
            task = Task(
                kernel,
                (expectation_of(process, n), capacity and n, Cells.of(sizes)),
                seed,
                [Shelf(members)],
                work * n,
                len(members),
                StatusTally(),
                source_of(process, n, capacity),
                [*numbers_of(process, n), sizes],
            )
            outputs = run.replicate(task, replications)
            for column, i in enumerate(members):
                if "tally" in outputs:
                    counts[i] = outputs["tally"][0, column], run.record
                else:
                    counts[i] = np.bincount(outputs["status"][:, column], minlength=4), run.record
    return [counts[i] for i in range(len(cells))]
