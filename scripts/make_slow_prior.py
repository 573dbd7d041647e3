"""Make the prior over spectra by which the calibration "auto" allows for a slow component.

python scripts/make_slow_prior.py

For each number of cosines, it looks for the prior whose 95% intervals for a mean are shortest on
white noise and an AR(0.5), among those that miss at most 5% of the time under short memory and
10% on the rest of the family. Each constraint has a price that rises while it is broken, as in
Elliott, Müller and Watson (2015). No design of docs/which-method.md is simulated here.
"""

from pathlib import Path

import numpy as np
from scipy import fft, special

from jaxel._calibration import slow

COSINES = (1, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96)
KEPT = 40  # spectra that keep some weight
SAMPLES = 40  # from each spectrum
PRUNED_AT, STEPS = 80, 400
SLOWEST = 7 * np.log(2)  # n(1 - ρ) for a half-life of n/7
FAST_ROOTS = (0.0, 0.5, -0.6, -0.3, 0.2, 0.35, 0.6, 0.7)  # intervals are short on the first two


def family(q: int) -> tuple[np.ndarray, np.ndarray]:
    """Each spectrum's variances of the mean and of q cosines, and the size that it may have."""
    n = int(2.5 * q) + 1
    lags = np.arange(n)
    basis = fft.dct(np.eye(n), norm="ortho", axis=0)[: q + 1]
    overlaps = np.array([np.correlate(row, row, "full")[n - 1 :] for row in basis])
    overlaps[:, 1:] *= 2

    def from_correlations(correlations: np.ndarray) -> np.ndarray:
        variances = overlaps @ correlations
        return variances / variances[0]

    def autoregression(root: float) -> np.ndarray:
        return from_correlations(min(root, np.exp(-SLOWEST / n)) ** lags)

    def moving_average(coefficient: float) -> np.ndarray:
        return from_correlations(np.r_[1, coefficient / (1 + coefficient**2), np.zeros(n - 2)])

    def long_memory(d: float) -> np.ndarray:
        return from_correlations(np.r_[1, np.cumprod((lags[1:] - 1 + d) / (lags[1:] - d))])

    def reverting(rate: float) -> np.ndarray:
        return autoregression(np.exp(-rate / n))

    fast = [autoregression(root) for root in FAST_ROOTS]
    fast += [moving_average(-0.5), moving_average(-0.8)]
    others = [reverting(rate) for rate in np.geomspace(SLOWEST, 50, 8)]
    components = [reverting(SLOWEST), reverting(10), reverting(20), long_memory(0.3)]
    noises = [autoregression(root) for root in (0.0, 0.3, 0.6)]
    noises += [moving_average(-0.4), moving_average(-0.8)]  # a dip can hide a slow component too
    fractional = [noise * long_memory(d) for noise in noises for d in (0.1, 0.2, 0.3)]
    for noise in noises:
        others += [noise + size * part for part in components for size in 2.0 ** np.arange(8)]
    variances = np.array(fast + fractional + others)
    # Long memory ties the mean to the cosines most, and that is ignored here, so it gets a margin.
    allowed = np.repeat([0.05, 0.08, 0.10], [len(fast), len(fractional), len(others)])
    return variances / variances[:, 1:].mean(axis=1, keepdims=True), allowed


def tails(half_widths: np.ndarray, variances: np.ndarray, q: int) -> tuple[np.ndarray, np.ndarray]:
    """The chance of a miss under each spectrum, and its slope in the log of the half-width."""
    ratios = half_widths**2 / (variances * q)
    factor = q * ((8 * q + 1) / (8 * q + 3)) ** 2
    scores = np.sqrt(np.minimum(factor * np.log1p(ratios), 50))
    density = np.exp(-(scores**2) / 2) * (2 / np.pi) ** 0.5
    return special.erfc(scores / 2**0.5), -density * factor * ratios / (1 + ratios) / scores


def median_of(values: np.ndarray, weights: np.ndarray) -> float:
    return np.quantile(values, 0.5, weights=weights, method="inverted_cdf")


def tuned(q: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the spectra that are kept: the variances, the log prior, and which are slow."""
    rng = np.random.default_rng(q)
    variances, allowed = family(q)
    squares = np.repeat(variances[:, 1:], SAMPLES, axis=0)
    squares *= rng.normal(size=squares.shape) ** 2
    scales = squares @ (1 / variances[:, 1:]).T / q
    log_likelihood = -(np.log(variances[:, 1:]).sum(axis=1) + q * np.log(scales)) / 2
    log_likelihood -= log_likelihood.max(axis=1, keepdims=True)
    log_likelihood = np.maximum(log_likelihood, -25).astype(np.float32)  # subnormals are slow
    of_mean = (scales * variances[:, 0]).astype(np.float32)

    # Every sample serves every spectrum, with an importance weight.
    importance = special.softmax(log_likelihood, axis=1)
    importance /= importance.sum(axis=0)
    wanted = 0.5 * importance[:, 0] + 0.3 * importance[:, 1] + 0.2 * importance.mean(axis=1)

    # To save time, the sizes use each pair of a sample and a spectrum only by chance.
    chances = np.minimum(importance * 800, 1)
    samples, spectra = np.nonzero(rng.random(chances.shape) < chances)
    shares = importance[samples, spectra] / chances[samples, spectra]
    shares /= np.bincount(spectra, shares)[spectra]

    kept = np.arange(len(variances))
    log_prior = np.where(allowed == 0.05, 2, 0).astype(np.float32)
    prices = np.full(len(variances), 0.02)
    momentum, energy = np.zeros((2, len(variances)))
    half_widths = 2 * np.sqrt(np.mean(of_mean, axis=1))
    for step in range(STEPS):
        posterior = special.softmax(log_likelihood[:, kept] + log_prior[kept], axis=1)
        for _ in range(1 if step else 12):  # Newton's method for the 95% interval
            misses, slopes = tails(half_widths[:, None], of_mean[:, kept], q)
            miss, slope = (np.sum(posterior * x, axis=1) for x in (misses, slopes))
            half_widths *= np.exp(np.clip(-np.log(miss / 0.05) * miss / slope, -0.4, 0.4))

        true_misses, true_slopes = tails(half_widths[samples], of_mean[samples, spectra], q)
        excess = np.bincount(spectra, shares * true_misses) / allowed
        prices = np.maximum(prices * np.clip(excess**0.5, 0.8, 1.2), 1e-4)
        charges = prices * np.minimum(excess, 1.2) ** 8
        cost = wanted + np.bincount(samples, shares * true_slopes * charges[spectra], len(wanted))
        # The typical sample of white noise counts more than the few that look slow.
        from_median = np.log(half_widths / median_of(half_widths, importance[:, 0]))
        cost += 2 * importance[:, 0] * np.exp(-((from_median / 0.2) ** 2) / 2)
        gradient = -(cost / slope) @ (posterior * (misses - miss[:, None]))

        momentum[kept] += 0.3 * (gradient - momentum[kept])
        energy[kept] += max(0.05, 1 / (step + 1)) * (gradient**2 - energy[kept])
        log_prior -= 0.2 * (1 - step / STEPS) * momentum / np.sqrt(energy + 1e-12)
        if step == PRUNED_AT:
            use = (wanted / 2 + 0.5 / len(wanted)) @ posterior
            use[allowed == 0.05] = np.inf
            kept = np.argsort(-use)[:KEPT]

    widths = [
        median_of(half_widths, importance[:, i]) / (1.96 * variances[i, 0] ** 0.5) for i in (0, 1)
    ]
    print(f"{q} cosines: worst size over its limit {excess.max():.2f}, widths", np.round(widths, 2))
    return variances[kept], special.log_softmax(log_prior[kept]), allowed[kept] > 0.05


if __name__ == "__main__":
    all_variances = np.ones((len(COSINES), KEPT, COSINES[-1] + 1), np.float32)
    log_priors = np.zeros((len(COSINES), KEPT), np.float32)
    is_slow = np.zeros((len(COSINES), KEPT), bool)
    for row, count in enumerate(COSINES):
        all_variances[row, :, : count + 1], log_priors[row], is_slow[row] = tuned(count)
    path = Path(slow.__file__).with_name(slow.FILE)
    np.savez_compressed(
        path, cosines=COSINES, variances=all_variances, log_priors=log_priors, is_slow=is_slow
    )
