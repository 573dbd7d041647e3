"""Small studies whose checkpoints stand for the stored formats.

With a release on the path, this file writes that release's fixture, or reads the checkpoints that
are already there, and saves the figures that it gives. With no study named, it reads the stored
surfaces too:

    PYTHONPATH=CHECKOUT python tests/promises/stored.py tests/fixtures/release-COMMIT [STUDY ...]
"""

import dataclasses
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxel
from jaxel import BEL, EBEL, EL, PBEL, PEBEL
from jaxel.processes import AR

REPLICATIONS = 128


@dataclasses.dataclass(frozen=True)
class Triangular(jaxel.Method):
    b: float
    c: float = np.inf

    def taper(self, n):
        return np.bartlett(round(n * self.b) + 2)[1:-1]

    def points(self, moments):
        w = self.taper(len(moments))
        return jax.vmap(lambda column: jnp.convolve(column, w / w.sum(), "valid"), 1, 1)(moments)

    def scale(self, n):
        w = self.taper(n)
        return 2 * (n - len(w) + 1) * (w @ w) / w.sum() ** 2


def limit(**options):
    methods = [BEL(b=0.1), BEL(b=0.133), PEBEL(c=1), Triangular(0.2)]
    return jaxel.critical_table(methods, **options)


def bounds(**options):
    return jaxel.bound_table([EL(), BEL(b=0.3), EBEL()], n=100, processes=AR(0.5, 2), **options)


def coverage(**options):
    methods = [PBEL(b=b / 50) for b in range(1, 7)]
    calibrations = ["fixed-b", "sieve", "chi2"]
    options |= {"alternatives": [0.5], "draws": 19}
    return jaxel.coverage(methods, AR(0.5), 50, [0.8, 0.9], calibrations, **options)


def sampled(**options):
    student = jaxel.CustomStatistic(lambda x: len(x) ** 0.5 * x.mean() / x.std(ddof=1), "lower")
    processes = [AR(0.0), AR(0.5)]
    return jaxel.critical_table([student, PBEL(b=0.2)], grid=30, process=processes, **options)


def simulation(**options):
    designs = jaxel.processes.grid(AR, rho=[0.0, 0.5])
    return jaxel.simulate(
        lambda x: {"mean": x.mean(), "ends": x[::9, 0]}, designs, [10, 19], **options
    )


def bootstrap(calibration="auto", **options):
    """Up to format 4, "auto" was the calibration that is now "short-memory"."""
    options |= {"calibration": calibration, "draws": 19, "width": False}
    return jaxel.coverage(PBEL(b=0.1), AR(0.5), 50, **options)


def surface_figures(surface):
    """A critical value in the limit and one at a finite n, each with its error and its p-value."""
    figures = []
    for n in (None, 80):
        critical = surface.critical_value(n, 0.9)
        figures += [critical.value, critical.stderr, surface.pvalue(critical.value / 2, n).value]
    return figures


STUDIES = {study.__name__: study for study in (limit, bounds, coverage, sampled, simulation)}
FIGURES = ["value", "p_infinite", "coverage", "width", "power", "mean", "sd"]

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    figures = {}
    bootstrap(replications=REPLICATIONS, checkpoint=folder / "bootstrap")
    for name in sys.argv[2:] or STUDIES:
        table = STUDIES[name](replications=REPLICATIONS, checkpoint=folder / name)
        figures[name] = table.filter(FIGURES).to_dict("list")
    if not sys.argv[2:]:
        for path in sorted(folder.parent.glob("surface-*.json")):
            figures[path.name] = surface_figures(jaxel.ResponseSurface.load(path))
    lines = (f"{json.dumps(name)}: {json.dumps(values)}" for name, values in figures.items())
    (folder / "figures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
