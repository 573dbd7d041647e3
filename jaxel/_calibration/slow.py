"""How far an estimate may be from the truth, if the series hides a slow component.

A series' slowest cosine transforms are nearly independent, with variances that its spectrum gives.
They weight a family of spectra, and under each the error of the estimate has a t law. The prior is
tuned so that the mixture holds its level over the family. docs/methods.md has the details.
"""

import functools
import math
from importlib import resources
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxel._numerics import Series, matmul, safe_inverse, semidefinite_factor

FILE = "slow_prior.npz"  # made by scripts/make_slow_prior.py

# The two-sided tail probabilities at which the law is found. It is interpolated between them.
_TAILS = np.array(
    [0.6, 0.35, 0.2, 0.14, 0.1, 0.07, 0.05, 0.035, 0.02, 0.01, 0.004, 1e-3, 1e-4, 1e-6]
)
_DISTANCES = np.geomspace(0.02, 1e4, 100)  # in standard deviations of the mixture
_MOST_STEPS = 2048  # a longer series is summed in blocks, as no cosine here is so fast

_normal_scores = np.vectorize(NormalDist().inv_cdf)


class _Prior(NamedTuple):
    """Spectra and their weights, for a number of cosines. Cosine 0 is the mean."""

    cosines: Array
    variances: Array  # (spectra, 1 + the most cosines)
    log_weights: Array
    is_slow: Array


class _Posterior(NamedTuple):
    """What a series' cosines say of each spectrum."""

    weights: Array
    scales: Array  # by which the spectrum's variances are multiplied
    freedom: Array  # of the scales


@functools.cache
def _shipped() -> dict[str, np.ndarray]:
    with (resources.files(__package__) / FILE).open("rb") as file:
        return dict(np.load(file))


def _prior(series: Series) -> _Prior:
    """That of the most cosines that are at most half of the series' length."""
    shipped = _shipped()
    counts = shipped["cosines"][2 * shipped["cosines"] <= series.values.shape[1]].astype(np.int32)
    row = jnp.sum(2 * counts[1:] <= series.n, dtype=jnp.int32)
    variances = shipped["variances"][:, :, : counts[-1] + 1]
    tables = counts, variances, shipped["log_priors"], shipped["is_slow"]
    return _Prior(*(jnp.asarray(table, series.values.dtype)[row] for table in tables))


def _cosine_basis(series: Series, prior: _Prior) -> Array:
    """Orthonormal cosines at the centres of the blocks; zero beyond the prior's number."""
    capacity = series.values.shape[1]
    block = -(-capacity // _MOST_STEPS)
    n = series.real(series.n)
    orders = np.arange(prior.variances.shape[1], dtype=series.values.dtype)[:, None]
    times = np.arange(block / 2, capacity + block / 2, block, dtype=series.values.dtype)[None]
    heights = jnp.where(orders <= prior.cosines, np.sqrt(np.minimum(orders + 1, 2)), 0)
    return jnp.cos(orders * times * (np.pi / n)) * (heights / n**0.5)


def _transforms(rows: Array, basis: Array) -> Array:
    block = -(-rows.shape[1] // _MOST_STEPS)
    rows = jnp.pad(rows, ((0, 0), (0, -rows.shape[1] % block)))
    return matmul(rows.reshape(len(rows), -1, block).sum(axis=2), basis.T)


def _posterior(prior: _Prior, squares: Array, expected: Array, shares: Array) -> _Posterior:
    """From the squared cosines, and their variances under each spectrum.

    ``shares`` is what the estimate has left of each cosine's degree of freedom.
    """
    freedom = jnp.maximum(jnp.sum(shares), 1)
    expected = jnp.maximum(expected, 1e-6)
    scales = jnp.maximum(matmul(1 / expected, shares * squares) / freedom, 1e-20)
    spread = matmul(jnp.log(expected), shares)
    log_weights = prior.log_weights - spread / 2 - freedom / 2 * jnp.log(scales)
    return _Posterior(jax.nn.softmax(log_weights), scales, freedom)


class SlowLaw(NamedTuple):
    """The law of the mean of some moments at the truth: a mixture of t laws, one for each spectrum.

    The mean is ``loadings`` times independent terms, whose variances depend on the spectrum.
    """

    weights: Array  # (spectra,)
    variances: Array  # (spectra, terms)
    loadings: Array  # (moments, terms)
    freedom: Array

    def means(self, draws: int, key: Array) -> Array:
        """Rows at which to evaluate the statistic: a few quantiles of one moment, or else draws."""
        if len(self.loadings) > 1:
            return self._drawn(draws, key)
        sizes = self._sizes(_tails(draws))
        return jnp.concatenate([-sizes[::-1], 0 * sizes[:1], sizes])[:, None]

    def draws(self, statistics: Array, draws: int) -> Array:
        """The statistic's law as this many values, given its values at the `means`."""
        if len(self.loadings) > 1:
            return statistics
        # Its signed root is nearly a straight line in the normal score, between two quantiles.
        knots = -_normal_scores(_tails(draws) / 2)
        knots = np.concatenate([-knots[::-1], [0], knots])
        scores = _normal_scores(np.arange(1, draws + 1) / (draws + 1))
        places = np.interp(scores, knots, np.arange(len(knots))).round(6)
        below, above = np.floor(places).astype(np.int32), np.ceil(places).astype(np.int32)
        # Neither weight is zero, as a root may be infinite.
        share = np.where(below == above, 0.5, places - below).astype(statistics.dtype)
        share = share.reshape(-1, *[1] * (statistics.ndim - 1))
        roots = jnp.sign(statistics) * jnp.sqrt(jnp.abs(statistics))
        roots = (1 - share) * roots[below] + share * roots[above]
        return roots * jnp.abs(roots)

    def _drawn(self, draws: int, key: Array) -> Array:
        dtype = self.weights.dtype
        # A row for each term, so that the idle cosines of a padded series change no other draw.
        shape = 1 + self.variances.shape[1], draws
        normals = jax.random.normal(key, shape, jnp.float32).astype(dtype).T
        # Each spectrum gets its share of the draws exactly.
        ranks = (np.arange(draws, dtype=dtype) + 0.5) / draws
        spectra = jnp.sum(ranks[:, None] > jnp.cumsum(self.weights)[None, :-1], 1, jnp.int32)
        uncertain_scale = jnp.exp(normals[:, :1] * lax.rsqrt(2 * self.freedom))
        terms = jnp.sqrt(self.variances)[spectra] * normals[:, 1:] * uncertain_scale
        return matmul(terms, self.loadings.T)

    def _sizes(self, tails: np.ndarray) -> Array:
        """The sizes that one moment's mean exceeds with these probabilities."""
        dtype = self.weights.dtype
        variances = jnp.maximum(matmul(self.variances, self.loadings[0] ** 2), 1e-25)
        typical = matmul(self.weights, variances)
        squares = jnp.outer(typical / variances, jnp.asarray(_DISTANCES**2, dtype))

        # Wallace's normal score of Student's t, as its own function is slow to compile.
        freedom = self.freedom
        scores = jnp.sqrt(freedom * jnp.log1p(squares / freedom))
        scores *= (8 * freedom + 1) / (8 * freedom + 3)
        beyond = matmul(self.weights, _normal_tails(scores))

        # On these scales the tail is nearly a straight line between two distances.
        depths = jnp.log(-jnp.log(jnp.clip(beyond, 1e-30, 0.999)))[None]
        wanted = np.log(-np.log(tails)).astype(dtype)[:, None]
        steps = (wanted - depths[:, :-1]) / jnp.maximum(jnp.diff(depths), 1e-9)
        passed = jnp.sum(jnp.clip(steps, 0, 1), axis=1)
        step = float(np.log(_DISTANCES[1] / _DISTANCES[0]))
        return jnp.sqrt(typical) * float(_DISTANCES[0]) * jnp.exp(passed * step)


def _normal_tails(scores: Array) -> Array:
    """P(|Z| > score) to 0.3%, after Börjesson and Sundberg. With erfc, a fit would import SciPy."""
    density = jnp.exp(-(scores**2) / 2) / (2 * math.pi) ** 0.5
    return 2 * density / (0.661 * scores + 0.339 * jnp.sqrt(scores**2 + 5.51))


def _tails(draws: int) -> np.ndarray:
    """Those of the `_TAILS` that this many draws can reach."""
    return _TAILS[: np.count_nonzero(2 / (draws + 1) < _TAILS) + 1]


def slow_law_of_moments(moments: Series) -> SlowLaw:
    """The law for white moments at the estimate.

    Several moments count as one series, since perhaps only one is slow. Their mean square is less
    noisy than one series, and so less often looks slow, which the prior's √k allows for.
    """
    prior = _prior(moments)
    transforms = _transforms(moments.centred().values, _cosine_basis(moments, prior))
    k = len(transforms)
    prior = prior._replace(log_weights=prior.log_weights - prior.is_slow * (math.log(k) / 2))
    orders = jnp.arange(transforms.shape[1], dtype=transforms.dtype)
    shares = ((orders > 0) & (orders <= prior.cosines)).astype(transforms.dtype)
    posterior = _posterior(prior, jnp.mean(transforms**2, axis=0), prior.variances, shares)
    # Each cosine, rescaled from its own variance to the mean's, is one observation of the scale.
    rescaling = prior.variances[:, :1] / prior.variances * shares[None]
    variances = rescaling / (posterior.freedom * moments.real(moments.n))
    return SlowLaw(posterior.weights, variances, transforms, posterior.freedom)


class SlowErrors:
    """The spectrum of a regression's errors, as far as its residuals show it."""

    def __init__(self, residuals: Series, regressors: Array) -> None:
        """``regressors`` are those that the fit has taken out, with a mean square of 1."""
        n = residuals.real(residuals.n)
        unit = safe_inverse(jnp.linalg.norm(residuals.values)) * n**0.5
        self._residuals = residuals = residuals.like(residuals.values * unit)
        self._prior = prior = _prior(residuals)
        self._basis = _cosine_basis(residuals, prior)
        regressors = residuals.masked(regressors) / n**0.5
        rows = _transforms(jnp.concatenate([residuals.values, regressors]), self._basis)

        # Each cosine of the residuals is a mixture of the errors' cosines, and of faster ones.
        orders = jnp.arange(rows.shape[1], dtype=rows.dtype)
        identity = jnp.diag((orders <= prior.cosines).astype(rows.dtype))
        left = identity - matmul(rows[1:].T, rows[1:])
        shares = jnp.maximum(jnp.diag(left), 0)
        faster = jnp.maximum(shares - jnp.sum(left**2, axis=1), 0)
        last = prior.variances[:, prior.cosines.astype(jnp.int32)]
        expected = matmul(prior.variances, left**2) + jnp.outer(last, faster)
        self._posterior = _posterior(prior, rows[0] ** 2, expected, shares)

    def products(self, factors: Array) -> Series:
        """The residuals times each row."""
        return self._residuals.like(factors * self._residuals.values)

    def law_of_products(self, factors: Array) -> SlowLaw:
        """That of the mean of the errors times each row. A fast row meets no slow wave."""
        weights, scales, freedom = self._posterior
        fast = semidefinite_factor(self._fast_covariance(factors))[0]
        loadings = jnp.concatenate([fast, _transforms(factors, self._basis)], axis=1)
        variances = self._prior.variances * scales[:, None]
        variances = jnp.pad(variances, ((0, 0), (len(fast), 0)), constant_values=1)
        return SlowLaw(
            weights, variances, loadings / self._residuals.real(self._residuals.n), freedom
        )

    def _fast_covariance(self, factors: Array) -> Array:
        """What the frequencies above the cosines add to that of the sums of the products."""
        residuals = self._residuals
        n = residuals.real(residuals.n)
        rows = jnp.concatenate([residuals.values, factors])
        capacity = rows.shape[1]
        slow = matmul(_transforms(rows, self._basis), self._basis)
        slow = jnp.repeat(slow, -(-capacity // _MOST_STEPS), axis=1)[:, :capacity]

        # At twice the length no lag wraps round, so the sum does not depend on the padding.
        size = 2 << (capacity - 1).bit_length()
        waves = jnp.fft.rfft(residuals.masked(rows - slow), size)
        copies = np.r_[1, np.full(size // 2 - 1, 2), 1].astype(rows.dtype)
        of_errors = (jnp.abs(waves[0]) * np.sqrt(copies))[None]
        parts = jnp.concatenate([waves[1:].real * of_errors, waves[1:].imag * of_errors], axis=1)
        return matmul(parts, parts.T) / (size * n)
