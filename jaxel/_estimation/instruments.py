"""The conditional likelihood ratio statistic of a linear model. docs/methods.md derives it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxel._methods import Cosines
from jaxel._numerics import (
    Series,
    inverse_form,
    matmul,
    orthonormal_basis,
    orthonormalize,
    safe_inverse,
    semidefinite_factor,
)

from .restriction import Restriction

_STRONG = 25, 50  # the concentrations between which the Wald statistic takes over

_HANDOVER = 0.6, 0.9  # normal scores; that of the mean is at most 0.47
_NEWTON_STEPS = 3


class _ReducedForm(NamedTuple):
    """The errors under a hypothesis, then the tested regressors, on the instruments left over."""

    coefficients: Array  # (1 + restrictions, instruments)
    covariance: Array  # of those, flattened
    turn: Array  # how much of the errors has been added to each tested regressor


def conditional_statistic(
    frame: Series,
    sides: tuple[Array, Array],
    restriction: Restriction,
    values: Array,
    cosines: Cosines,
    wald: Array,
) -> Array:
    """On the scale of Hotelling's T². The frame's first row holds the residuals."""
    coefficients, covariance, turn = _reduced_form(frame, sides, restriction, values, cosines)
    moments = coefficients[0]
    first_stage = coefficients[1:]
    restrictions, k = first_stage.shape
    excess = k - restrictions

    _, root, kept = semidefinite_factor(covariance[:k, :k])
    root = jnp.where(kept[:, None], root, 0)
    white = matmul(root, moments)
    anderson_rubin = jnp.sum(white**2)

    # Kleibergen's first stage, which under the hypothesis is independent of the moments.
    shared = matmul(covariance[k:, :k], root.T)
    first_stage -= matmul(shared, white).reshape(restrictions, k)
    directions, change, independent = orthonormalize(first_stage, jnp.ones_like(moments))

    def weakness_under(covariance: Array, rows: Array) -> Array:
        """The noise in some combinations of the reduced form, over the first stage's size."""
        blocks = covariance.reshape(rows.shape[1], k, -1, k)
        noise = jnp.sum(blocks * jnp.eye(k, dtype=blocks.dtype)[None, :, None], axis=(1, 3)) / k
        rows = matmul(change, rows)
        return jnp.maximum(jnp.sum(matmul(rows, noise) * rows), 0)

    # The bias of two-stage least squares grows with the surplus of instruments.
    identity = jnp.eye(restrictions, dtype=moments.dtype)
    unturned = jnp.concatenate([-turn[:, None], identity], axis=1)
    concentration = 1 / (weakness_under(covariance, unturned) * (1 + excess**2 / 4))
    low, high = _STRONG
    trust = jnp.clip((concentration - low) / (high - low), 0, 1) * independent.all()

    def blended(robust: Array) -> Array:
        return jnp.where(trust > 0, (1 - trust) * robust + trust * wald, robust)

    if not excess:
        return blended(inverse_form(covariance[:k, :k], moments)[0])

    variance = matmul(matmul(directions, covariance[:k, :k]), directions.T)
    score = inverse_form(variance, matmul(directions, moments))[0]
    terms = cosines.count(frame.real(frame.n))
    weakness = weakness_under(covariance[k:, k:] - matmul(shared, shared.T), identity)
    weakness *= (terms + anderson_rubin) / (terms - k)  # as `shared` is itself estimated

    # Wilks's logarithms, with Bartlett's factors, make the two parts independent and nearly χ².
    factor = terms - restrictions / 2
    tested = jnp.log1p(score / terms)
    misfit = jnp.maximum(jnp.log1p(anderson_rubin / terms) - tested, 0)
    misfit *= terms - restrictions - excess / 2
    chi2 = _as_chi2(factor * tested, misfit, weakness, restrictions, excess)
    return blended(terms * jnp.expm1(chi2 / factor))


def _reduced_form(
    frame: Series,
    sides: tuple[Array, Array],
    restriction: Restriction,
    values: Array,
    cosines: Cosines,
) -> _ReducedForm:
    weights = frame.weights
    regressors, instruments = sides
    instruments = orthonormal_basis(instruments, weights)[0]

    def products(rows: Array, others: Array) -> Array:
        return matmul(rows * weights[None], others.T)

    free = matmul(restriction.free.T, regressors)
    rows = jnp.concatenate([frame.values[:1], matmul(restriction.moves.T, regressors)])
    null_errors = rows[0] - matmul(values, rows[1:])
    basis = orthonormalize(jnp.concatenate([free, null_errors[None]]), weights)[0]
    rows -= matmul(products(rows, basis[:-1]), basis[:-1])

    # Far out the errors are nearly a tested regressor. Turning it away from them changes nothing.
    squares = products(rows, rows)
    turn = matmul(squares[1:, 1:], values) / squares[0, 0]
    tested = rows[1:] + jnp.outer(turn, rows[0])
    null_errors = rows[0] - matmul(values, rows[1:])

    # Limited-information maximum likelihood for the free parameters: the errors are the
    # combination that the instruments explain least.
    left, correlations, right = jnp.linalg.svd(products(basis, instruments))
    canonical = matmul(left.T, basis)
    instruments = matmul(right, instruments)
    slopes = products(tested, instruments[: len(free)]) * safe_inverse(correlations[None, :-1])
    rows = jnp.concatenate([canonical[-1:], tested - matmul(slopes, canonical[:-1])])

    coefficients = products(rows, instruments)
    residuals = rows - matmul(coefficients, instruments)
    influence = (residuals[:, None] * instruments[None, len(free) :]).reshape(-1, len(weights))
    covariance = cosines(frame.like(influence)) / frame.real(frame.n)
    turn *= products(null_errors[None], canonical[-1:])[0, 0]
    return _ReducedForm(coefficients[:, len(free) :], covariance, turn)


def _as_chi2(score: Array, misfit: Array, weakness: Array, restrictions: int, excess: int) -> Array:
    """Moreira's ratio, moved to the χ² quantile that has its conditional p-value."""
    gap = (score + misfit) * weakness - 1
    root = jnp.sqrt(gap**2 + 4 * score * weakness)
    ratio = jnp.where(
        gap > 0, (gap + root) * safe_inverse(2 * weakness), 2 * score * safe_inverse(root - gap)
    )

    # Given the first stage, the ratio is exceeded as often as by χ² + share × another χ².
    share = ratio * weakness / (1 + ratio * weakness)
    chi2 = equivalent_chi2(ratio, share, restrictions, excess)
    return jnp.where(jnp.isnan(gap), jnp.nan, chi2)


def equivalent_chi2(value: Array, share: Array, first: int, second: int) -> Array:
    """The quantile of χ²(first) whose tail is that of χ²(first) + share × χ²(second) at a value.

    Wilson and Hilferty's cube root serves in the middle, where a saddlepoint is singular.
    """
    mean = first + share * second
    variance = 2 * (first + share**2 * second) / (9 * mean**2)
    normal = (jnp.cbrt(value / mean) - 1 + variance) / jnp.sqrt(variance)
    wanted = 2 / (9 * first)
    middle = first * jnp.maximum(1 - wanted + normal * wanted**0.5, 0) ** 3

    low, high = _HANDOVER
    weight = jnp.clip((normal - low) / (high - low), 0, 1)
    target = _saddlepoint(jnp.where(weight > 0, value, 3 * mean), share, first, second)
    tail = jnp.where(weight > 0, middle, 3 * first)
    for _ in range(_NEWTON_STEPS):
        root = jnp.sqrt(tail - first - first * jnp.log(tail / first))
        score = _normal_score(root, (tail - first) / (2 * first) ** 0.5)
        tail += (target - score) * 2 * root / (1 - first / tail)
    return jnp.where(weight > 0, middle + weight * (tail - middle), middle)


def _saddlepoint(value: Array, share: Array, first: int, second: int) -> Array:
    """The normal score of a value above the mean. With t the saddlepoint, u is 1 - 2t."""
    rest = 1 - share
    linear = value * rest - share * (first + second)
    radical = jnp.sqrt(linear**2 + 4 * value * share * first * rest)
    u = jnp.where(
        linear > 0,
        2 * first * rest * safe_inverse(linear + radical),
        (radical - linear) * safe_inverse(2 * value * share),
    )
    scaled = rest + share * u
    root = jnp.sqrt((1 - u) * value + first * jnp.log(u) + second * jnp.log(scaled))
    curvature = 2 * first / u**2 + 2 * second * (share / scaled) ** 2
    return _normal_score(root, (1 - u) / 2 * jnp.sqrt(curvature))


def _normal_score(root: Array, standardised: Array) -> Array:
    """Barndorff-Nielsen's r*."""
    return root + jnp.log(standardised / root) / root
