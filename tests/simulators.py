"""Running a simulator of the tests' own on the engine."""

import contextlib

import numpy as np

import jaxel
from jaxel._engine import Run


def as_built_in(simulator):
    """The engine runs only jaxel's own simulators, so a test's must pass for one."""
    simulator.__module__ = jaxel.plots.__name__
    setattr(jaxel.plots, simulator.__name__, simulator)
    return simulator


def outputs_of(task, start, stop, options):
    """Those of its first column."""
    chunks = []
    with contextlib.closing(Run(options)) as run:
        run.compute(task, [(start, stop)], chunks.append)
    parts = [chunk.outputs for chunk in sorted(chunks)]
    return {name: np.concatenate([part[name][:, 0] for part in parts]) for name in parts[0]}
