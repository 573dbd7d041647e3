"""A table of Dickey-Fuller statistics on one core, beside NumPy and statsmodels."""

import warnings

from benchmarking import report, timed, use_cores

use_cores(1)

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from statsmodels.tsa.stattools import adfuller  # noqa: E402

import jaxel  # noqa: E402

N, REPLICATIONS, LOOPED = 100, 10**6, 500


def dickey_fuller(xp, steps, terms):
    """Along the last axis."""
    level = xp.cumsum(steps, axis=-1) - steps
    time = np.arange(N) - (N - 1) / 2
    for term in (np.ones(N), time)[:terms]:
        level, steps = (x - (x @ term / (term @ term))[..., None] * term for x in (level, steps))
    pairs = (level, level), (level, steps), (steps, steps)
    xx, xy, yy = (xp.einsum("...t,...t->...", a, b) for a, b in pairs)
    return xy / xp.sqrt(xx * (yy - xy**2 / xx) / (N - terms - 1))


def by_jaxel():
    statistics = [
        jaxel.CustomStatistic(lambda x, terms=terms: dickey_fuller(jnp, x[:, 0], terms), "lower")
        for terms in range(3)
    ]
    table = jaxel.critical_table(statistics, grid=N, replications=REPLICATIONS, progress=False)
    return table.value.to_numpy()


def by_numpy():
    rng = np.random.default_rng(0)
    batches = (rng.standard_normal((1000, N)) for _ in range(REPLICATIONS // 1000))
    draws = [[dickey_fuller(np, steps, terms) for terms in range(3)] for steps in batches]
    return np.quantile(np.hstack(draws), 0.05, axis=1)


def by_loop():
    walks = np.random.default_rng(0).standard_normal((LOOPED, N + 1)).cumsum(axis=1)
    return [adfuller(x, 0, kind, autolag=None)[0] for x in walks for kind in ("n", "c", "ct")]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (ours, values), (theirs, peer) = timed(by_jaxel), timed(by_numpy)
    loop = timed(by_loop)[0] * REPLICATIONS / LOOPED
    print(f"the values differ by {np.abs(values - peer).max():.3f}")
    result = f"{ours:.1f} s; {theirs / ours:.2f} times NumPy, {loop / ours:.0f} times adfuller"
    report("three Dickey-Fuller statistics at n = 100, a million of each", result)
