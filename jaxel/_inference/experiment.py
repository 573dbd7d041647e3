"""The kernel of a coverage experiment: one sample, tested by many methods."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._engine.task import Draw
from .._methods.family import Path
from .._studies.cells import effort_of
from ..processes._base import Sampler
from .endpoints import endpoints
from .problem import Problem, Setup
from .sieve import fit_sieve
from .tuning import bootstrap_statistics, choose_penalty, choose_size

COVERED, REJECTED, UNDECIDED = range(3)


@dataclass(frozen=True)
class ExperimentKernel:
    """A cell holds candidate ``sizes`` and ``penalties``, and each pair's ``critical`` value."""

    setup: Setup
    sampler: Sampler
    n: int
    columns: int
    width: bool
    sieve_draws: int  # 0 for the other calibrations
    resamples: int  # in flight at once on an accelerator

    @property
    def footprint(self) -> int:
        return 16 * self.columns * self.n * self.resamples

    def __call__(self, draw: Draw, parameters: Any) -> tuple[dict[str, Array], Array]:
        process, hypotheses, cells = parameters
        sample_key, tuning_key, sieve_key = jax.random.split(draw.key, 3)
        data = self.sampler(process, sample_key, self.n, draw.dtype, draw.precision)
        plain = self.setup.family.normalizer is None and cells.rows["sizes"].shape[1] == 1
        problem = self.setup.prepare(data, whiten=not plain or self.width)
        sound = problem.converged & jnp.all(jnp.isfinite(data))
        effort = effort_of(draw)

        cells = cells._replace(
            rows={**cells.rows, **self._tuned(draw, problem, data, cells, tuning_key)}
        )
        if self.sieve_draws:
            cells.rows["critical"] = self._sieve_criticals(draw, problem, cells, sieve_key)

        def outcomes(cell: dict[str, Array]) -> dict[str, Array]:
            size, c, critical = cell["size"], cell["c"], cell["critical"]

            def test(theta: Array) -> Array:
                return self.setup.solve(problem, theta - problem.estimate, size, c, effort).value

            values = (
                test(hypotheses[0])[None] if len(hypotheses) == 1 else lax.map(test, hypotheses)
            )
            verdict = jnp.where(values <= critical, COVERED, REJECTED)
            verdict = jnp.where(jnp.isnan(values + critical) | ~sound, UNDECIDED, verdict)
            found = {"verdict": verdict.astype(jnp.int8), "outside": values[0] == jnp.inf}
            if self.width:
                low, high = endpoints(self.setup, problem, size, c, critical, effort, 1e-3)
                found["width"] = jnp.where(sound, high - low, jnp.nan).astype(jnp.float32)
            return found

        found = cells.map(outcomes)
        settled = jnp.all(found["verdict"] != UNDECIDED) & ~jnp.any(
            jnp.isnan(found.get("width", 0.0))
        )
        return found, settled

    def _tuned(
        self, draw: Draw, problem: Problem, data: Array, cells: Any, key: Array
    ) -> dict[str, Array]:
        rows = cells.rows
        if rows["critical"].shape[1:] == (1, 1):
            return {
                "size": rows["sizes"][:, 0],
                "c": rows["penalties"][:, 0],
                "critical": rows["critical"][:, 0, 0],
            }

        def choose(cell: dict[str, Array]) -> dict[str, Array]:
            row = choose_size(problem.residuals, cell["sizes"])
            size, penalties, criticals = (
                cell["sizes"][row],
                cell["penalties"],
                cell["critical"][row],
            )
            if len(penalties) == 1:
                return {"size": size, "c": penalties[0], "critical": criticals[0]}
            values = bootstrap_statistics(self.setup, data, size, penalties, key, effort_of(draw))
            coverages = jnp.mean((values <= criticals[None]).astype(draw.dtype), axis=0)
            column = choose_penalty(coverages, cell["level"])
            c = jnp.where(jnp.any(jnp.isnan(values)), jnp.nan, penalties[column])
            return {"size": size, "c": c, "critical": criticals[column]}

        return cells.map(choose)

    def _sieve_criticals(self, draw: Draw, problem: Problem, cells: Any, key: Array) -> Array:
        fit_key, draw_key = jax.random.split(key)
        family = self.setup.family

        def statistics(moments: Array) -> Array:
            path, psi = Path.of(moments), family.normalize(moments)
            return cells.map(
                lambda cell: family.solve(path, psi, cell["size"], cell["c"], effort_of(draw)).value
            )

        values = fit_sieve(problem.residuals, fit_key).replicate(
            statistics, draw_key, self.sieve_draws
        )

        def critical(cell: dict[str, Array]) -> Array:
            return jnp.where(
                jnp.any(jnp.isnan(cell["values"])), jnp.nan, jnp.sort(cell["values"])[cell["rank"]]
            )

        return cells._replace(rows={"values": values.T, "rank": cells.rows["rank"]}).map(critical)
