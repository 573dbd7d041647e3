"""The one maximisation behind every EL statistic, as pure JAX functions.

`objective` is the concave function, `pseudo_log` is the logarithm inside it, and `solve` finds its
maximum V. docs/methods.md says which points and which penalty give each statistic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxel._numerics import is_semidefinite

from . import _solving
from ._newton import objective, pseudo_log
from ._problem import Effort, WeightedPoints

__all__ = ["Maximum", "objective", "pseudo_log", "solve"]


class Maximum(NamedTuple):
    """The result of `solve`.

    Attributes
    ----------
    value
        V. It is inf if the origin is outside the hull and no penalty reaches it, and NaN if the
        status is FAILED or INVALID.
    unknowns
        a, and then λ. Point x has the probability 1/(N (a + λ'x)). Where the value is not finite,
        they are 1 and zeros.
    status
        A `Status` code.

    Examples
    --------
    >>> import jaxel
    >>> jaxel.Status(jaxel.dual.solve([[1.0], [3.0]]).status.item()).name
    'OUTSIDE'
    """

    value: Array
    unknowns: Array
    status: Array


def solve(points: ArrayLike, penalty: ArrayLike | None = None) -> Maximum:
    """Maximise the `objective`, or prove that it has no maximum.

    It computes in the dtype of the points, which is float32 unless JAX has 64-bit numbers enabled,
    and works under ``jit``, ``vmap``, ``grad`` and ``hessian``. Derivatives come from the envelope
    and implicit function theorems, and are zero where the value is not finite.

    Parameters
    ----------
    points : array of shape (N, k)
        The points x.
    penalty : array of shape (k, k), optional
        The positive semi-definite matrix R. By default it is zero. Any other matrix, like NaN or
        inf among the points, gives the status INVALID.

    Returns
    -------
    Maximum

    Examples
    --------
    The points -1 and 3 have mean zero under the probabilities 3/4 and 1/4.

    >>> import jaxel
    >>> found = jaxel.dual.solve([[-1.0], [3.0]])
    >>> a, multiplier = found.unknowns
    >>> print(f"V = {found.value:.4f}, and -1 has the probability {0.5 / (a - multiplier):.2f}")
    V = 0.1438, and -1 has the probability 0.75
    """
    points = jnp.asarray(points)
    if points.ndim != 2 or not points.size:
        raise ValueError(
            f"points must have shape (N, k), got {points.shape}; for a batch, use jax.vmap"
        )
    if jnp.iscomplexobj(points):
        raise TypeError("points must be real, got complex numbers")
    dtype = points.dtype if jnp.issubdtype(points.dtype, jnp.floating) else jnp.result_type(float)
    points = points.astype(jnp.promote_types(dtype, jnp.float32))
    if penalty is not None:
        penalty = jnp.asarray(penalty, points.dtype)
        if penalty.shape != (points.shape[1],) * 2:
            raise ValueError(
                f"penalty must have shape {(points.shape[1],) * 2}, got {penalty.shape}"
            )
    return _solve(points, penalty)


@jax.jit
def _solve(points: Array, penalty: Array | None) -> Maximum:
    if penalty is not None:
        penalty = (penalty + penalty.T) / 2  # all that the objective sees of it
        penalty = jnp.where(is_semidefinite(penalty), penalty, jnp.nan)
    solution = _solving.solve(WeightedPoints(points.T, None), penalty, Effort())
    a = 1 - jnp.sum(solution.multiplier * solution.shift)
    return Maximum(solution.value, jnp.concatenate([a[None], solution.multiplier]), solution.status)
