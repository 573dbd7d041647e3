"""Find the overshoot γ for which a random walk S_t + γ ξ_t has a Brownian motion's mean range.

The plain walk's mean maximum is known exactly (Spitzer), so only the gain from γ is simulated.
The ends of the walk add a term in n^(-1/2), which the last line extrapolates away.
"""

import numpy as np

CANDIDATES = np.array([0.45, 0.5])
BATCHES, BATCH = 100, 2000


def overshoot(n: int, rng: np.random.Generator) -> tuple[float, float]:
    missed = np.sqrt(2 * n / np.pi) - np.sum(1 / np.sqrt(2 * np.pi * np.arange(1, n + 1)))
    roots = []
    for _ in range(BATCHES):
        steps = rng.standard_normal((BATCH, n + 1))
        walk = steps.cumsum(1)
        gains = [np.mean(np.ptp(walk + g * steps, 1) - np.ptp(walk, 1)) / 2 for g in CANDIDATES]
        roots.append(np.polyval(np.polyfit(gains, CANDIDATES, 1), missed))
    return float(np.mean(roots)), float(np.std(roots, ddof=1) / np.sqrt(BATCHES))


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    (coarse, coarse_error), (fine, fine_error) = (overshoot(n, generator) for n in (256, 1024))
    print(f"n = 256: {coarse:.4f} ± {coarse_error:.4f}; n = 1024: {fine:.4f} ± {fine_error:.4f}")
    print(f"limit: {2 * fine - coarse:.4f} ± {np.hypot(2 * fine_error, coarse_error):.4f}")
