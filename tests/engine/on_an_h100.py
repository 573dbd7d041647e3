"""Compile for an H100 and print counts as JSON. It needs a process of its own, for the plugin."""

import json
import sys

import jax
import numpy as np
from gpu_compiler import CARDS, compiled_for
from gpu_costs import Program
from studies import STUDIES, first_task

import jaxel
from jaxel._compile import at_once
from jaxel._engine.compute import QUICK, cast, launch
from jaxel._engine.devices import Batching
from jaxel._engine.task import key_data
from jaxel._samples.sampling import Samples
from jaxel.processes import AR, ARMA, GARCH, VAR

LANES = 512


def program(*arguments):
    return Program(compiled(*arguments).as_text())


def compiled(simulator, parameters, shape=None):
    def run(*arguments):
        return launch(simulator, "float64", Batching((None,), LANES, 1, True), *arguments)

    samples = shape and jax.ShapeDtypeStruct((1, LANES, *shape), "float64")
    lanes = np.zeros((1, LANES), np.uint32), samples, np.int32(1), key_data(0)
    with at_once(), jax.default_device(None):
        jaxpr = jax.make_jaxpr(run)(*lanes, *cast((QUICK, parameters), "float64"))
        return compiled_for(CARDS["H100"], jaxpr)


def study(name):
    task = first_task(STUDIES[name])
    sampler = [program(*task.source[:2])] if task.source else []
    main = program(task.simulator, task.parameters, task.source and task.source.kinds.shape)
    return sum(one.costs({}).launches for one in [*sampler, main])


def step(case):
    """The bytes of the first Newton loop's body and of drawing the paths, and the matrix products.

    The bytes are given as multiples of those of the points in float32.
    """
    estimator, k = case.split("-")
    options = {
        "grid": 1600 if estimator == "plain" else 200,
        "estimator": estimator,
        "replications": 10**5,
    }
    task = first_task(lambda: jaxel.critical_table(jaxel.PBEL(b=0.1), int(k), **options))
    name, paths = ("x0x0", 1) if estimator == "plain" else ("x0x1x0x0", 16)
    text = compiled(task.simulator, task.parameters).as_text()
    parts = Program(text).parts({})
    size = LANES * paths * 4 * int(k) * options["grid"]
    (body,) = (part.costs.bytes / size for part in parts if part.name == name)
    (drawing,) = (part.costs.bytes / size for part in parts if part.name == "")
    return {"step": body, "paths": drawing, "products": text.count(" dot(") + text.count("gemm")}


def sampler(name):
    process = {
        "independent": AR(0.0),
        "AR": AR([0.5, 0.2], 2),
        "ARMA": ARMA(0.9, [0.3, 0.1], innovations="t"),
        "VAR": VAR([0.2 * np.eye(3) + 0.1, 0.1 * np.eye(3)]),
        "GARCH": GARCH(),
    }[name]
    compiled = program(*Samples(process, 10_000).source()[:2])
    assert not compiled.costs({}).waits  # so no loop is left uncounted
    return compiled.costs({}).launches


if __name__ == "__main__":
    function = {"study": study, "step": step, "sampler": sampler}[sys.argv[1]]
    print(json.dumps({name: function(name) for name in sys.argv[2:]}))
