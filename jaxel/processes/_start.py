"""The stationary law of an autoregression's latest values, from which a sample starts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxel._base.checks import whole
from jaxel._numerics import Numbers, is_traced, matmul, namespace, rounding, spectral_radius

from ._traced import Traced, module_for, shown

MAX_STATE = 1000
_NEAREST_TO_ONE = 1e-9  # a root that is closer counts as a unit root
_DOUBLINGS = 40  # 2^40 periods outlast any root that is allowed


def in_units(covariance: Numbers, units: Numbers) -> Numbers:
    return covariance / units[:, None] / units[None]


def symmetric_root(covariance: Numbers) -> Numbers:
    """The symmetric root, which is unique and exists for a singular matrix too."""
    return _differentiable_root(covariance) if is_traced(covariance) else _rotated_root(covariance)


def _rotated_root(covariance: Numbers) -> Numbers:
    """A rotation of the root of the correlations, so a variable in small units keeps its digits."""
    xp = namespace(covariance)
    units = xp.sqrt(xp.diag(covariance))
    values, vectors = xp.linalg.eigh(in_units(covariance, xp.where(units > 0, units, 1)))
    factor = units[:, None] * vectors * xp.sqrt(xp.maximum(values, 0))[None]
    left, _, right = xp.linalg.svd(factor)
    return factor @ (left @ right).T


@jax.custom_jvp
def _differentiable_root(covariance: Array) -> Array:
    if len(covariance) == 1:
        return jnp.sqrt(covariance)
    is_usable = jnp.isfinite(covariance).all() & (jnp.diag(covariance) > 0).all()
    usable = jnp.where(is_usable, covariance, jnp.eye(len(covariance)))  # or LAPACK may not return
    with jax.default_matmul_precision("highest"):
        return jnp.where(is_usable, _rotated_root(usable), jnp.nan)


@_differentiable_root.defjvp
def _root_and_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """S dS + dS S = dC. Eigenvectors have no derivative where eigenvalues are equal, but S has."""
    root = _differentiable_root(*primals)
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(root))

    def product_rule(change: Array) -> Array:
        return matmul(root, change) + matmul(change, root)

    def solve(_: object, change: Array) -> Array:
        rotated = matmul(matmul(vectors.T, change), vectors) / (values[:, None] + values[None])
        return matmul(matmul(vectors, rotated), vectors.T)

    return root, lax.custom_linear_solve(product_rule, tangents[0], solve, symmetric=True)


def _doubled(power: Numbers, covariance: Numbers) -> tuple[Numbers, Numbers]:
    """From A^m and the covariance after m periods, those for 2m."""
    return power @ power, covariance + power @ covariance @ power.T


def _lyapunov(companion: Numbers, shocks: Numbers) -> Numbers:
    if len(companion) == 1:  # which spares the usual case the import of SciPy
        return shocks / (1 - companion**2)
    if is_traced(companion):
        return lax.fori_loop(0, _DOUBLINGS, lambda _, pair: _doubled(*pair), (companion, shocks))[1]
    from scipy import linalg

    return linalg.solve_discrete_lyapunov(companion, shocks)


def _state_covariance(companion: Numbers, covariance: Numbers) -> Numbers:
    """The equation is solved in each variable's own unit: its size after a few periods."""
    xp = module_for(companion, covariance)
    size = len(companion)
    k = len(covariance)
    shocks = xp.pad(covariance, (0, size - k))
    power, early = companion, shocks
    for _ in range((size - 1).bit_length() * (k > 1)):
        power, early = _doubled(power, early)
    units = xp.tile(xp.sqrt(xp.diag(early)[:k]), size // k)
    scaled = companion * units[None] / units[:, None]
    return _lyapunov(scaled, in_units(shocks, units)) * units[:, None] * units[None]


@jax.jit
def _traced_start(companion: Array, covariance: Array) -> Numbers:
    with jax.default_matmul_precision("highest"):
        return symmetric_root(_state_covariance(companion, covariance))


def stationary_start(lags: Numbers, covariance: Numbers, traced: Traced) -> tuple[Numbers, Numbers]:
    """Return a root of the state's covariance, and the largest root of the recursion."""
    k = len(covariance)
    size = whole("order × k", len(lags) * k, 0, MAX_STATE)
    if not size:
        return np.zeros((0, 0)), np.zeros(())
    xp = module_for(lags)
    companion = xp.vstack([xp.hstack(list(lags)), np.eye(size - k, size)])
    margin = _NEAREST_TO_ONE
    if is_traced(companion):
        radius = spectral_radius(lax.stop_gradient(companion), squarings=_DOUBLINGS)
        margin = max(margin, rounding(companion))
    else:
        radius = np.abs(np.linalg.eigvals(companion)).max()
    traced.require(
        radius <= 1 - margin,
        f"the coefficients are explosive or have a unit root (largest root {shown(radius, 4)}); "
        "a stationary process needs every root below 1",
    )
    if module_for(lags, covariance) is jnp:
        return _traced_start(companion, covariance), radius
    return symmetric_root(_state_covariance(companion, covariance)), radius
