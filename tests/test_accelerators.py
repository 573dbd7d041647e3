"""What can be checked of GPUs and TPUs without one."""

import re

import jax
import numpy as np
import pytest

import jaxel
from jaxel import BEL, EBEL, EL, PBEL, PEBEL, SelfNormalized
from jaxel._engine import devices
from jaxel._engine import run as engine
from jaxel._engine.batches import Terms, batched, cast
from jaxel._engine.task import Draw, key_data
from jaxel._sampling import drawn
from jaxel.processes import AR, GARCH, Regression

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
}


class CapturedError(Exception):
    pass


@pytest.mark.parametrize("study", STUDIES)
def test_kernels_lower_for_cuda_and_tpu(study, monkeypatch):
    def capture(self, task, *_):
        raise CapturedError(task)

    monkeypatch.setattr(engine.Run, "replicate", capture)
    with pytest.raises(CapturedError) as captured:
        STUDIES[study]()
    (task,) = captured.value.args
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # inner batches turn wide too
    for platform, precision in [("cuda", "float64"), ("cuda", "float32"), ("tpu", "float32")]:
        run = jax.jit(batched(task.kernel, Terms(precision, precision, False), 64))
        indices, one = np.zeros((1, 64), np.uint32), np.int32(1)
        with jax.enable_x64(precision == "float64"):
            exported = jax.export.export(run, platforms=[platform])(
                indices, one, key_data(0), one, cast(task.parameters, precision)
            )
        module = exported.mlir_module()
        assert bool(re.search(r"[<x]f64>", module)) == (precision == "float64")
        assert "xla_cpu_small_call" not in module


@pytest.mark.parametrize("study", STUDIES)
def test_wide_batches_give_the_results_of_the_cpu_path(study, monkeypatch):
    expected = STUDIES[study]()
    monkeypatch.setattr(devices, "_MAX_LANES", 8)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    np.testing.assert_allclose(STUDIES[study](batching="wide"), expected, rtol=1e-6)


EVERY = [EL(), BEL(b=0.06), PBEL(b=0.1, c=0.2), EBEL(), PEBEL(c=1), SelfNormalized()]


@pytest.mark.parametrize(
    ("method", "k", "replications"),
    [
        (PBEL(b=0.1, c=0.2), 2, 2048),
        *[pytest.param(m, k, 4096, marks=pytest.mark.slow) for m in EVERY for k in (1, 2, 5, 10)],
    ],
    ids=str,
)
def test_float32_is_within_a_tenth_of_a_standard_error(method, k, replications):
    double, single = (
        jaxel.critical_table(method, k, replications=replications, precision=precision).iloc[0]
        for precision in ("float64", "float32")
    )
    assert (single.precision, single.failures, double.failures) == ("float32", 0, 0)
    print(method, k, abs(single.value - double.value) / double.stderr)
    assert abs(single.value - double.value) < 0.1 * double.stderr


def test_a_users_process_stays_the_same_sample_when_redone_in_float64():
    process = jaxel.processes.Custom(lambda key, n: jax.random.normal(key, (n,)))
    key = jax.random.key(0)

    def sample(key, dtype):
        return drawn(process, Draw(key, key, 0, dtype, "float32", 0, False), key, 5)

    single = sample(key, np.float32)
    with jax.enable_x64(True):
        redone = jax.jit(lambda key: sample(key, np.float64))(key)
    np.testing.assert_array_equal(single, redone)


def test_without_float64_the_default_is_float32(monkeypatch):
    monkeypatch.setattr(devices, "has_float64", lambda device: False)
    assert (
        jaxel.coverage_bound(EBEL(), n=20, process=AR(0.5), replications=64).precision == "float32"
    )
