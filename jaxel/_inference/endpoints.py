"""The interval for a single parameter as a pure function, for batches and for derivatives."""

import jax.numpy as jnp
from jax import Array, lax

from .._kernels.dual import Effort
from .._kernels.search import crossing
from .problem import Problem, Setup


def endpoints(
    setup: Setup,
    problem: Problem,
    size: Array,
    c: Array,
    critical: Array,
    effort: Effort,
    tolerance: float,
) -> Array:
    """Return the ends, less the estimate, of the piece of the confidence set around its centre.

    An unbounded side is infinite. An empty set has both ends at the centre.
    """
    centre = setup.centre(problem, size)
    spread = jnp.sqrt(jnp.mean(problem.residuals**2) / problem.residuals.shape[1])
    stderr = spread / jnp.linalg.norm(problem.jacobian)
    bounded = jnp.isfinite(critical)
    critical = jnp.where(bounded, critical, 1)

    def ratio(delta: Array) -> Array:
        return setup.solve(problem, delta, size, c, effort).value / critical

    def reach(sign: Array) -> Array:
        found = crossing(lambda t: ratio(centre + sign * stderr * t), centre.dtype, tolerance)
        return sign * jnp.where(bounded, stderr * found, jnp.inf)

    reaches = lax.map(reach, jnp.array([-1, 1], centre.dtype))
    if len(problem.residuals) > 1:  # over-identified, so even the centre may be rejected
        reaches = jnp.where(bounded & (ratio(centre) > 1), 0, reaches)
    return centre + reaches
