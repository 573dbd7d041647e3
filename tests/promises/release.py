"""What a release promises: its names, flags, columns, results and stored formats.

Run with a released jaxel on the path, this writes that release's fixtures:

    PYTHONPATH=RELEASED_CHECKOUT python tests/promises/release.py tests/fixtures/release-COMMIT
"""

import dataclasses
import inspect
import json
import re
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import typer
from typer.testing import CliRunner

import jaxel
import jaxel.reproduce
from jaxel import BEL, EBEL, EL, PBEL, PEBEL, SelfNormalized, models, processes
from jaxel._cli import app
from jaxel.processes import AR

MODULES = [jaxel, models, processes, jaxel.plots, jaxel.differentiable, jaxel.reproduce]
MODULES.append(jaxel.calibrations)
METHODS = [
    EL(),
    BEL(b=0.1),
    PBEL(b=0.1, c=0.2, kernel="parzen", bandwidth=0.5),
    EBEL("linear"),
    PEBEL(c=0.5),
    SelfNormalized(b=0.1),
]


def signature(function):
    return [
        [name, parameter.kind.name, re.sub(" at 0x[0-9a-f]+", "", repr(parameter.default))]
        for name, parameter in inspect.signature(function).parameters.items()
        if not name.startswith("_")
    ]


def names():
    """The parameters of each public function, class and method; None for other attributes."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            made_by_users = item not in (jaxel.Fit, jaxel.Status, jaxel.JaxelWarning)
            found[path] = signature(item) if callable(item) and made_by_users else None
            if inspect.isclass(item) and not issubclass(item, Warning | int):
                for member, value in inspect.getmembers(item):
                    if not member.startswith("_"):
                        is_method = inspect.isfunction(value)
                        found[f"{path}.{member}"] = signature(value) if is_method else None
    return found


def flags():
    return {
        f"{name} {flag}": repr(option.default)
        for name, command in typer.main.get_command(app).commands.items()
        for option in command.params
        for flag in option.opts + option.secondary_opts
    }


COMMANDS = [
    "table --method bel --k 2 --b 0.1 --grid 100 --replications 256",
    "bound --method ebel --n 50",
    "coverage --method bel --b 0.1 --n 100 --k 2 --rho 0.5 --alternative 1 --replications 64",
    "fit - --method el --calibration chi2",
    "devices",
]


def columns(command):
    content = "x\n" + "".join(f"{value}\n" for value in sample(1)[:, 0])
    result = CliRunner().invoke(app, [*command.split(), "--format", "json"], input=content)
    return list(json.loads(result.stdout)[0])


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


def sample(k, n=200):
    noise = np.random.RandomState(k).normal(size=(n + 1, k))  # a stream that NumPy has frozen
    return noise[1:] + 0.5 * noise[:-1]


def table(frame):
    kept = frame.drop(columns=["grid", "seed"], errors="ignore").select_dtypes("number")
    return {name: values.tolist() for name, values in kept.items()}


def fitted(data, model=None, **options):
    fit = jaxel.fit(data, model, **options)
    whole = fit.test(fit.estimate + 0.1)
    return table(fit.summary().table) | {"whole": [whole.statistic, whole.pvalue]}


def instrumented(strength):
    e, v, *z = sample(4).T
    x = strength * sum(z) + e + v
    return 2 * x + e, x, np.column_stack(z)


def mean_and_variance(z, theta):
    return jnp.array([z - theta[0], (z - theta[0]) ** 2 - theta[1]])


student = jaxel.CustomStatistic(lambda x: len(x) ** 0.5 * x.mean() / x.std(ddof=1), "lower")

RESULTS = {
    "statistics": lambda: {
        str(method): [jaxel.statistic(method, sample(2)).value] for method in METHODS
    },
    "look-ups": lambda: {
        str(method): [jaxel.critical_value(method, 2).value, jaxel.pvalue(method, 3.0).value]
        for method in (EL(), BEL(b=0.073), PBEL(b=0.13, c=0.07), EBEL(), PEBEL(), SelfNormalized())
    },
    "formulas": lambda: table(jaxel.bound_table([EL(), EBEL(), PBEL(b=0.2)], [1, 2], [9, None])),
    "samples": lambda: {
        str(process): process.sample(5, seed=3).ravel().tolist()
        for process in (
            processes.ARMA(0.5, 0.3, innovations="t"),
            processes.VAR([[0.5, 0.2], [0, 0.3]]),
            processes.GARCH(),
            processes.Regression(0.5, coefficients=1),
            processes.BlockBootstrap(range(12), 3, "circular"),
        )
    },
    "mean": lambda: fitted(sample(2)),
    "short mean": lambda: fitted(sample(2, 170).cumsum(0)[::2] / 9 + sample(2, 85)),
    "regression": lambda: fitted(sample(2), models.Regression()),
    "tuned": lambda: fitted(sample(1), method=PBEL(b="auto", c="auto"), calibration="fixed-b"),
    "instruments": lambda: fitted(
        instrumented(1), models.IV(intercept=False), method=BEL(b=0.05), calibration="fixed-b"
    ),
    "moments": lambda: fitted(
        sample(1), models.Moments(mean_and_variance, [0, 1]), method=EL(), calibration="chi2"
    ),
    "user's rule": lambda: fitted(sample(1), method=Triangular(0.05), calibration="chi2"),
    "default instruments": lambda: fitted(instrumented(1), models.IV()),
    "two steps": lambda: fitted(
        instrumented(1), models.IV(), method=jaxel.NeweyWest(), estimator="two-step"
    ),
    "logit": lambda: fitted(np.c_[sample(1) > 0, sample(2)], models.GLM("binomial")),
    "quantile": lambda: fitted(sample(1), models.Quantile(0.8)),
    "conservative": lambda: fitted(sample(1), calibration="conservative"),
    "surface": lambda: table(
        jaxel.response_surface(student, [8, 16, 32], 0.9, replications=1000).to_frame()
    ),
    "to an accuracy": lambda: table(
        jaxel.critical_table([BEL(b=0.1), BEL(b=0.25)], grid=40, rtol=0.012)
    ),
    "own statistic to an accuracy": lambda: table(jaxel.critical_table(student, grid=8, rtol=0.01)),
}

# Each takes the number of replications and the run options.
STUDIES = {
    "limit": lambda count, **options: jaxel.critical_table(
        [BEL(b=0.1), BEL(b=0.133), PEBEL(c=1), Triangular(0.2)], replications=count, **options
    ),
    "bounds": lambda count, **options: jaxel.bound_table(
        [EL(), BEL(b=0.3), EBEL()], n=100, processes=AR(0.5, 2), replications=count, **options
    ),
    "coverage": lambda count, **options: jaxel.coverage(
        [PBEL(b=b / 50) for b in range(1, 7)],
        AR(0.5),
        50,
        [0.8, 0.9],
        ["fixed-b", "sieve", "chi2"],
        alternatives=[0.5],
        draws=19,
        replications=count,
        **options,
    ),
    "sampled": lambda count, **options: jaxel.critical_table(
        [student, PBEL(b=0.2)], grid=30, process=[AR(0.0), AR(0.5)], replications=count, **options
    ),
    "simulation": lambda count, **options: jaxel.simulate(
        lambda x: {"mean": x.mean(), "ends": x[::9, 0]},
        processes.grid(AR, rho=[0.0, 0.5]),
        [10, 19],
        replications=count,
        **options,
    ),
}
STORED, RESUMED = 128, 320


def record(folder):
    found = {"names": names(), "flags": flags()}
    found["columns"] = {command: columns(command) for command in COMMANDS}
    found["results"] = {name: result() for name, result in RESULTS.items()}
    for name, study in STUDIES.items():
        study(STORED, checkpoint=folder / name)
        found["results"][name] = table(study(RESUMED))
    lines = [
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for part, entries in found.items()
    ]
    (folder / "promised.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxel.JaxelWarning)
    record(Path(sys.argv[1]))
