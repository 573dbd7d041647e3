"""One small study of each kind, and the task that it would run."""

from unittest import mock

import jax.numpy as jnp

import jaxel
from jaxel import BEL, EL, PBEL, PEBEL
from jaxel._engine import Run
from jaxel.processes import AR, GARCH, Instrumented, Regression

STUDIES = {
    "limit": lambda **o: (
        jaxel.critical_table(PEBEL(c=1, kernel="parzen"), 2, replications=256, **o).value
    ),
    "bound": lambda **o: jaxel.bound_table(BEL(b=0.08), 12, 90, replications=256, **o).value,
    "coverage": lambda **o: jaxel.coverage(BEL(b=0.1), GARCH(), 50, replications=256, **o)[
        ["coverage", "width"]
    ],
    "sieve": lambda **o: (
        jaxel.coverage(
            PBEL(b="auto", c="auto"),
            Regression(0.5),
            50,
            0.9,
            "sieve",
            draws=19,
            replications=32,
            **o,
        ).coverage
    ),
    "auto": lambda **o: (
        jaxel.coverage(
            jaxel.EWC(),
            Regression(0.5),
            50,
            0.9,
            "auto",
            parameters=1,
            draws=19,
            replications=32,
            **o,
        ).width
    ),
    "conditional": lambda **o: (
        jaxel.critical_table(PBEL(b=0.1), estimator="conditional", replications=1024, **o).value
    ),
    "conditional, k = 2": lambda **o: (
        jaxel.critical_table(
            BEL(b=0.1), 2, grid=100, estimator="conditional", replications=1024, **o
        ).value
    ),
    "custom": lambda **o: (
        jaxel.critical_table(jaxel.CustomStatistic(jnp.max), grid=30, replications=256, **o).value
    ),
    "simulate": lambda **o: jaxel.simulate(jnp.std, AR(0.5), 30, replications=256, **o)["mean"],
    "instruments": lambda **o: jaxel.coverage(
        jaxel.CLR(), Instrumented(instruments=3), 100, parameters=1, replications=64, **o
    )[["coverage", "width_median"]],
    "conservative": lambda **o: (
        jaxel.coverage(
            jaxel.EWC(4), AR(0.5), 50, 0.9, "conservative", draws=19, replications=32, **o
        ).width
    ),
    "tilting": lambda **o: (
        jaxel.critical_table(EL(divergence=0), 2, grid=50, replications=256, **o).value
    ),
}


class _CapturedError(Exception):
    pass


def first_task(study):
    def capture(self, task, *_, **__):
        raise _CapturedError(task)

    try:
        with mock.patch.object(Run, "compute", capture):
            study()
    except _CapturedError as captured:
        return captured.args[0]
    raise AssertionError("the study computed nothing")
