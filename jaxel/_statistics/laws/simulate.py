"""Simulate null laws, for a fixed number of replications or to a given accuracy."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxel._base.checks import fits_memory
from jaxel._base.fingerprint import fingerprint
from jaxel._engine.programs import is_frozen
from jaxel._engine.runs import (
    Options,
    Outputs,
    Run,
    Shelf,
    Task,
    grouped,
    identity_of_task,
    is_from_a_release,
    study_capacity,
    tallied,
)
from jaxel._statistics.methods import Method, fraction_of, identity_of, score, simplest

from .brownian import GROUPS, Steps, steps_of
from .conditional import conditional_kernel
from .grids import EVEN_SIZES, Grid, fineness_for
from .nulls import NullKernel, VanishingKernel, null_kernel
from .quantiles import Quantiles, quantiles
from .rankings import Kept, LawTally, Tallied

MIN_REPLICATIONS = GROUPS
_PLAIN_SPREAD = 0.7  # a plain 95% quantile's relative error, times the root of the replications
_PATH_COST = 4  # drawing a path takes as long as this many cells
_WORTH_CONDITIONING = 7e8  # numbers that need not be processed


class Plan(NamedTuple):
    """With ``rtol``, a cell stops early once its ``targets`` are that accurate."""

    tails: np.ndarray
    replications: int
    seed: int
    n: int | None = None
    rtol: float | None = None
    targets: Sequence[float] = ()
    first_stage: int = 8192
    estimator: str = "plain"
    fineness: float = 1.0  # of the grids

    def settled(self, cells: list[tuple[Method, int]], options: Options) -> "Plan":
        """Choose the grids, and leave "auto" only where conditioning repays its compilation."""
        if is_from_a_release(options.get("checkpoint")):
            return self._replace(estimator="plain")
        plan = self._replace(fineness=fineness_for(self.rtol) if self.n is None else 1.0)
        paths = min((_PLAIN_SPREAD / self.rtol) ** 2, self.replications) if self.rtol else 0
        points = paths * (self.n or EVEN_SIZES[0]) * plan.fineness
        counts = collections.Counter(k for _, k in cells)
        # With several moments each end needs a solve, so less of the work is saved.
        saved = sum(
            points * (_PATH_COST + count) * (2 if k == 1 else 0.7) for k, count in counts.items()
        )
        if self.estimator == "plain" or (self.estimator == "auto" and saved < _WORTH_CONDITIONING):
            return plan._replace(estimator="plain")
        return plan._replace(first_stage=self.first_stage // 4)

    def kernel(self, method: Method, k: int) -> NullKernel:
        plain = null_kernel(method, k, self.n, self.fineness)
        if self.estimator == "plain":
            return plain
        return conditional_kernel(plain, everywhere=self.estimator == "conditional")


class Simulated(NamedTuple):
    quantiles: Quantiles
    record: dict[str, Any]  # grid, precision, device


def simulate_laws(cells: list[tuple[Method, int]], plan: Plan, options: Options) -> list[Simulated]:
    """Return the law of each (method, k). Cells of one form and one k share their paths."""
    identities = [identity_of(method) for method, _ in cells]
    if plan.n is None:
        cells = [(simplest(method), k) for method, k in cells]
    kernels = [plan.kernel(method, k) for method, k in cells]
    largest = max(kernels, key=lambda kernel: kernel.footprint)
    fits_memory("one path", 8.0 * largest.footprint, "use a smaller grid or k")

    settings = {
        "study": "critical values",
        "k": sorted({k for _, k in cells}),
        "methods": [
            {**identity, "k": k} for identity, (_, k) in zip(identities, cells, strict=True)
        ],
        "grid": plan.n,
        "seed": plan.seed,
    }
    results: dict[int, Simulated] = {}
    order = list(range(len(cells)))
    if any(kernel.tally.stratified for kernel in kernels):  # cells of one b can share a pass
        order.sort(key=lambda i: fraction_of(cells[i][0]) or 0)
    groups = [(x, [order[i] for i in places]) for x, places in grouped([kernels[i] for i in order])]
    with Run(settings, options) as run:
        run.expect(len(groups) * first_stop(plan))
        for kernel, members in groups:
            laws = _simulate_group(run, kernel, {i: cells[i][0] for i in members}, plan)
            for i, law in laws.items():
                if isinstance(kernel, VanishingKernel):
                    # The first-order effect of b is under (k + 1) b of the value.
                    slack = (kernel.k + 1) * (fraction_of(cells[i][0]) or 0)
                    law = law._replace(grid_error=slack * law.value)
                results[i] = Simulated(law, {"grid": kernel.grid.count, **run.record})
    return [results[i] for i in range(len(cells))]


def first_stop(plan: Plan) -> int:
    if plan.rtol is None:
        return plan.replications
    rarest = min(min(tail, 1 - tail) for tail in plan.targets)
    return min(plan.replications, max(plan.first_stage, _rounded_up(100 / rarest)))


def _rounded_up(replications: float) -> int:
    return int(np.ceil(replications / 1024)) * 1024


def _padded(kernel: NullKernel, cells: int, plan: Plan) -> tuple[NullKernel, Steps]:
    capacity = None
    if plan.n and kernel.definition.pads(plan.n):
        capacity = study_capacity(plan.n, (cells + 1) * (kernel.k + 1) * first_stop(plan))
    steps = steps_of(kernel.grid, capacity, kernel.cosines)
    return dataclasses.replace(kernel, grid=Grid(capacity)) if capacity else kernel, steps


def _task(kernel: NullKernel, steps: Steps, methods: dict[int, Method], plan: Plan) -> Task:
    cells = [kernel.cell(method, plan.n) for method in methods.values()]
    label: list = list(methods)
    if kernel.tally.stratified or plan.fineness > 1:  # so that one folder can hold several kinds
        label = [label, type(kernel).__name__, plan.n or kernel.grid.count]
    return Task(
        kernel,
        (steps, kernel.cells(list(methods.values()), plan.n)),
        plan.seed,
        [Shelf(label)],
        work=(len(cells) + 1) * kernel.work,
        columns=len(cells),
        tally=kernel.tally,
        keeps=not kernel.tally.stratified,
        numbers=[*jax.tree.leaves(cells), kernel.definition.criterion is score],
    )


def traced_identity(method: Method, k: int, plan: Plan, precision: str) -> list[str]:
    """What a user's rule adds to the name of its law. It is empty for a built-in method."""
    if is_frozen(method):
        return []
    kernel, steps = _padded(plan.kernel(method, k), 1, plan)
    task = _task(kernel, steps, {0: method}, plan)
    return [*identity_of_task(task, precision), fingerprint(*task.numbers, digits=11)]


def _simulate_group(
    run: Run, kernel: NullKernel, methods: dict[int, Method], plan: Plan
) -> dict[int, Quantiles]:
    draws: dict[int, Kept | Tallied | None] = dict.fromkeys(methods)
    laws: dict[int, Quantiles] = {}
    start = 0
    stop = first_stop(plan)
    kernel, steps = _padded(kernel, len(methods), plan)
    while True:
        active = list(draws)
        task = _task(kernel, steps, {i: methods[i] for i in active}, plan)
        outputs = run.replicate(task, stop, start, plan.replications)
        wanted = []
        for column, i in enumerate(active):
            joined = _joined(draws.pop(i), outputs, column, kernel.tally)
            needed = stop
            if plan.rtol is not None and stop < plan.replications:
                needed = _needed(quantiles(joined, np.array(plan.targets)), plan.rtol)
            if needed > stop:
                draws[i] = joined
                wanted.append(needed)
            else:
                laws[i] = quantiles(joined, plan.tails)
        if not wanted:
            return laws
        target = np.clip(1.05 * min(wanted), 1.25 * stop, 3 * stop)
        start = stop
        stop = min(_rounded_up(target), plan.replications)
        run.expect(stop - start)


def _joined(
    earlier: Kept | Tallied | None, outputs: Outputs, column: int, tally: LawTally
) -> Kept | Tallied:
    if "tally" not in outputs:
        new = Kept(outputs["statistic"][:, column], outputs["weight"])
        return Kept(*map(np.concatenate, zip(earlier, new, strict=True))) if earlier else new
    if isinstance(earlier, Kept):
        kept = {"statistic": earlier.statistics[:, None], "weight": earlier.weights}
        earlier = Tallied(tallied(tally, kept, 0)[0])
    return Tallied(outputs["tally"][0, column] + (earlier.bins if earlier else 0))


def _needed(law: Quantiles, rtol: float) -> int:
    """The replications at which each quantile is accurate, or clearly infinite."""
    doubt = 3 * law.p_infinite_stderr / np.maximum(np.abs(law.p_infinite - law.tails), 1e-12)
    excess = np.where(np.isfinite(law.value), law.stderr / (rtol * law.value), doubt)
    return int(np.ceil(law.replications * min(excess.max(), 100) ** 2))
