"""A million hard solves of known status: near the hull, tied, badly scaled.

They are solved on the CPU's schedule, and then on the accelerator's, which must agree.
"""

import warnings
from collections.abc import Iterator

import jax
import numpy as np
from scipy import stats

import jaxel
from jaxel import Status
from jaxel._compile import calls
from jaxel._numerics import wide

COUNT = 50_000  # for each of 5 kinds and each dimension
DIMENSIONS = (1, 2, 3, 5)


def samples(rng: np.random.Generator, k: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """A name, points, and whether the origin is inside their hull.

    The first k points surround the origin within the plane x_1 = 0, the last has x_1 = -depth, and
    the rest have x_1 > 0. So the origin is inside exactly if the depth is positive.
    """
    n = 500 // k + 1  # enough numbers for the float32 steps to be used
    side = rng.integers(-1, 2, COUNT)

    def built(points: np.ndarray, depth: np.ndarray) -> np.ndarray:
        points[:, :, 0] = np.abs(points[:, :, 0]) + (points[:, :, 0] == 0)
        points[:, :k] = np.pad(np.vstack([np.eye(k - 1), -np.ones(k - 1)]), ((0, 0), (1, 0)))
        points[:, -1, 0] = -depth
        return points

    def rotation() -> np.ndarray:
        return np.linalg.qr(rng.normal(size=(COUNT, k, k)))[0]

    def near(low: float) -> np.ndarray:
        return built(rng.normal(size=(COUNT, n, k)), side * 10 ** rng.uniform(low, 0, COUNT))

    def tied() -> np.ndarray:
        return built(rng.integers(-2, 3, (COUNT, n, k)).astype(float), side)

    mixing = np.triu(rng.integers(-2, 3, (COUNT, k, k)), 1) + np.eye(k)
    kinds = {
        "near the hull": lambda: near(-10) @ rotation(),
        "tied": lambda: tied() @ mixing,
        "scaled columns": lambda: near(-8) * 10 ** rng.uniform(-100, 100, (COUNT, 1, k)),
        "scaled points": lambda: near(-4) @ rotation() * 10 ** rng.uniform(-4, 4, (COUNT, n, 1)),
        "tied and repeated": lambda: 0.1 * tied()[:, :, [*range(k), 0]],
    }
    for name, make in kinds.items():
        yield name, make(), side > 0


def solved(is_wide: bool) -> np.ndarray:
    """The value of each solve. It prints how many failed or have the wrong status."""
    calls._by_key.clear()  # the programs of the other schedule
    totals = np.zeros(3, int)
    values = []
    for k in DIMENSIONS:
        for name, points, inside in samples(np.random.default_rng(k), k):
            with wide(is_wide):
                result = jaxel.statistic(jaxel.EL(), points)
            failed = result.status >= Status.FAILED
            wrong = ~failed & ((result.status == Status.CONVERGED) != inside)
            print(f"k = {k}, {name}: {failed.sum()} failed, {wrong.sum()} wrong", flush=True)
            totals += COUNT, failed.sum(), wrong.sum()
            values.append(result.value)
    schedule = "wide" if is_wide else "narrow"
    print("JAX {}, {}: {:,} solves, {} failed, {} wrong".format(jax.__version__, schedule, *totals))
    return np.reshape(values, (len(DIMENSIONS), -1))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxel.JaxelWarning)
    narrow_values, wide_values = solved(False), solved(True)
    critical = stats.chi2.ppf(0.95, DIMENSIONS)[:, None]
    differing = np.sum((narrow_values > critical) != (wide_values > critical))
    finite = np.isfinite(narrow_values)
    gap = np.abs(wide_values[finite] / narrow_values[finite] - 1).max()
    print(f"{differing} decisions at 5% differ, and the values by at most {gap:.1e} of themselves")
