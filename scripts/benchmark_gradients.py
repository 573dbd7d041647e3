"""The memory of a large gradient, and a search by gradient beside a grid. On one core."""

from benchmarking import in_fresh_process, report

PRELUDE = """
from functools import partial
import jax
from benchmarking import timed
from jaxel import differentiable
from jaxel.processes import AR, ARMA, grid
method = jaxel.PBEL(b=0.1, c=0.5)
"""
GRADIENT = """
jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)
def objective(rho):
    options = dict(key=key, replications=100_000)
    null = partial(AR(rho).sample, 500)
    z = jaxel.CustomStatistic(lambda x, n: n**0.5 * abs(x.mean()) / x.std())
    return {}
print(timed(lambda: float(jax.jit(jax.grad(objective))(0.5)))[0])
"""
GRADIENTS = {
    "PBEL's coverage": "differentiable.coverage(method, null, 3.5, **options)",
    "PBEL's power": "differentiable.power(method, null, lambda key: null(key) + 0.2, **options)",
    "a z test's critical value": "differentiable.critical_value(z, null, **options)",
    "PBEL's coverage in c, for samples given as one array": (
        "differentiable.coverage(jaxel.PBEL(b=0.1, c=rho), "
        "jax.random.normal(key, (100_000, 500, 1)), 3.5)"
    ),
    "PBEL's coverage, for samples that the caller draws all at once": (
        "differentiable.coverage(method, jax.vmap(null)(jax.random.split(key, 100_000)), 3.5)"
    ),
}
SEARCH = """
critical = jaxel.critical_value(method).value
def covered(numbers, key):
    draw = partial(ARMA(**numbers).sample, 100)
    return differentiable.coverage(method, draw, critical, 0.2, key=key)
settings = dict(bounds=(-0.9, 0.9), steps=60, learning_rate=0.1, progress=False)
seconds, worst = timed(lambda: differentiable.tune(covered, {"ar": 0.0, "ma": 0.0}, **settings))
found = jaxel.coverage(method, ARMA(**worst.parameters), n=100, width=False, seed=1, progress=False)
print(seconds, found.coverage.item(), found.stderr.item())
"""
GRID = """
axis = np.linspace(-0.9, 0.9, 30)
study = partial(jaxel.coverage, n=100, width=False, seed=1, progress=False)
seconds, cells = timed(lambda: study(method, grid(ARMA, ar=axis, ma=axis)))
worst = cells.nsmallest(1, "coverage")
print(seconds, worst.coverage.item(), worst.stderr.item())
"""

if __name__ == "__main__":
    for name, objective in GRADIENTS.items():
        (seconds,), megabytes = in_fresh_process(PRELUDE + GRADIENT.format(objective), 1)
        report(f"the gradient of {name}", f"{seconds:.0f} s; {megabytes:.0f} MB at most")
    (searching, *found), _ = in_fresh_process(PRELUDE + SEARCH, 1)
    (gridding, *worst), _ = in_fresh_process(PRELUDE + GRID, 1)
    report(
        "the worst ARMA(1, 1), beside a 30 × 30 grid",
        f"{searching:.1f} s, {searching / gridding:.2f} of the grid's time; coverage "
        "{:.3f} ± {:.3f}, against {:.3f} ± {:.3f}".format(*found, *worst),
    )
