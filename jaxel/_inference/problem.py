"""A model fitted to one sample, and its statistic as a function of θ. Pure JAX."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernels.dual import Effort, Solution
from .._kernels.linalg import matmul
from .._kernels.search import least_squares_step
from .._kernels.status import OUTSIDE
from .._methods.evaluate import whitening
from .._methods.family import Family, Path
from ..models._base import Model


class Problem(NamedTuple):
    """Moments are ``transform`` times the model's; ``delta`` always means θ less the estimate.

    The fields are JAX arrays inside compiled code, and NumPy arrays outside it.
    """

    estimate: Any
    converged: Any
    frame: Any
    transform: Any
    residuals: Any  # the moments at the estimate
    jacobian: Any  # of their mean
    psi: Any  # None without a normaliser


@dataclass(frozen=True)
class Setup:
    """The part of an inference that shapes its compiled code."""

    model: Model
    family: Family

    def dimension(self, columns: int) -> int:
        """The number of moments that the statistic sees."""
        k, p = self.model._shape(columns)
        return k if self.family.normalizer is None else p

    def prepare(self, data: Array, whiten: bool = True) -> Problem:
        n = len(data)
        theta, frame, converged = self.model._estimate(data, jnp.full(n, 1 / n, data.dtype))
        zero = jnp.zeros_like(theta)
        moments = self.model._moments(frame, zero)
        jacobian = jax.jacfwd(lambda x: jnp.mean(self.model._moments(frame, x), axis=1))(zero)
        transform = jnp.eye(len(moments), dtype=data.dtype)
        if len(moments) > self.dimension(data.shape[1]):
            # The paper's G'W f. Its further factor (G'WG)⁻¹ cannot change the statistic.
            transform = jacobian.T
        if whiten:
            transform = matmul(whitening(matmul(transform, moments)).forward, transform)
        residuals = matmul(transform, moments)
        psi = None if self.family.normalizer is None else self.family.normalizer(residuals)
        jacobian = matmul(transform, jacobian)
        return Problem(theta, jnp.asarray(converged), frame, transform, residuals, jacobian, psi)

    def moments(self, problem: Problem, delta: Array) -> Array:
        return matmul(problem.transform, self.model._moments(problem.frame, delta))

    def solve(
        self, problem: Problem, delta: Array, size: Array, c: Array, effort: Effort
    ) -> Solution:
        moments = self.moments(problem, delta)
        defined = jnp.all(jnp.isfinite(moments))
        path = Path.of(jnp.where(defined, moments, 0))
        found = self.family.solve(path, problem.psi, size, c, effort)
        # Where the model is undefined, θ is outside the parameter space.
        value, status = (
            jnp.where(defined, found.value, jnp.inf),
            jnp.where(defined, found.status, OUTSIDE),
        )
        return found._replace(value=value, status=status)

    def centre(self, problem: Problem, size: Array) -> Array:
        """Where the points average to zero, and so the statistic is zero, if there is such a θ."""

        def mean(delta: Array) -> Array:
            return self.family.rule(Path.of(self.moments(problem, delta)), size).mean()

        def improve(_: Array, delta: Array) -> Array:
            jacobian, found = jax.jacfwd(lambda x: (mean(x),) * 2, has_aux=True)(delta)
            trial = delta + least_squares_step(jacobian, found)[0]
            return jnp.where(jnp.linalg.norm(mean(trial)) < jnp.linalg.norm(found), trial, delta)

        steps = 1 if self.model._connected else 8
        return lax.fori_loop(
            jnp.int32(0), jnp.int32(steps), improve, jnp.zeros_like(problem.estimate)
        )
