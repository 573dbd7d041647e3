"""What can be checked of GPUs and TPUs without one."""

import json
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import pytest
from simulators import as_built_in, outputs_of
from studies import STUDIES, first_task
from typer.testing import CliRunner

import jaxel
from jaxel import BEL, EBEL, EL, PBEL, PEBEL, SelfNormalized
from jaxel._calibration import Scheme, Sieve, resampled
from jaxel._cli import app
from jaxel._compile import calls
from jaxel._engine import compute, devices
from jaxel._engine.compute import batched, cast
from jaxel._engine.task import Task, key_data
from jaxel._methods import Definition, MethodNumbers
from jaxel._numerics import Series, backend
from jaxel._samples.sampling import Samples
from jaxel.dual._problem import Effort
from jaxel.processes import AR

QUICK = ["coverage", "simulate"]  # to compile
WIDE_CAST = re.compile(r"bitcast_convert.*[<x]f64>")  # which a TPU cannot compile


@pytest.mark.parametrize("study", STUDIES)
def test_simulators_lower_for_cuda_and_tpu(study, monkeypatch):
    task = first_task(STUDIES[study])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # inner batches turn wide too
    for platform, precision in [("cuda", "float64"), ("tpu", "float32")]:
        indices, one = np.zeros((1, 64), np.uint32), np.int32(1)
        samples = task.source and np.zeros((1, 64, *task.source.kinds.shape), precision)
        stages = [(task.simulator, task.parameters, samples)]
        stages += [(*task.source[:2], None)] if task.source else []
        for simulator, parameters, samples in stages:
            with jax.enable_x64(precision == "float64"):
                export = jax.export.export(
                    jax.jit(batched(simulator, precision, 64)), platforms=[platform]
                )
                exported = export(
                    indices,
                    samples,
                    one,
                    key_data(0),
                    *cast((compute.QUICK, parameters), precision),
                )
            module = exported.mlir_module()
            assert bool(re.search(r"[<x]f64>", module)) == (precision == "float64")
            assert "xla_cpu_small_call" not in module
            assert not (task.source and WIDE_CAST.search(module))  # `fit` shares these steps


def test_only_a_cpu_reads_the_bits_of_a_float64(x64, monkeypatch):
    def casts():
        def value_and_slopes(x):
            return jax.value_and_grad(lambda x: jaxel.statistic(BEL(b=0.1), x).value)(x)

        jax.clear_caches()
        return WIDE_CAST.search(jax.jit(value_and_slopes).lower(np.zeros((60, 2))).as_text())

    assert casts()
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert not casts()
    jax.clear_caches()


def test_a_missing_part_of_jax_changes_no_number():
    program = """
import sys, jax, jax.extend.random
sys.modules["jax.experimental.xla_metadata"] = None
sys.modules["jax.experimental.compilation_cache"] = None
del jax.extend.random.define_prng_impl
import jaxel
from jaxel._numerics import tuned_path
assert tuned_path().startswith("no")
print(jaxel.critical_table(jaxel.BEL(b=0.1), 2, grid=50, replications=256).value[0])"""
    environment = {**os.environ, "JAXEL_COMPILE": "always"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment)
    expected = jaxel.critical_table(BEL(b=0.1), 2, grid=50, replications=256).value[0]
    assert float(printed) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "study",
    [pytest.param(s, marks=[] if s in QUICK else pytest.mark.slow) for s in STUDIES],
)
def test_wide_batches_give_the_results_of_the_cpu_path(study, monkeypatch):
    expected = STUDIES[study]()
    monkeypatch.setattr(devices, "_MAX_LANES", 32)
    np.testing.assert_allclose(STUDIES[study](batching="wide"), expected, rtol=1e-6)
    # The draws are the same. Far below any standard error here, but above a tally's rounding.
    single = STUDIES[study](batching="wide", precision="float32")
    np.testing.assert_allclose(single, expected, rtol=1e-3)


EVERY = [EL(), BEL(b=0.06), PBEL(b=0.1, c=0.2), EBEL(), PEBEL(c=1), SelfNormalized()]


@pytest.mark.parametrize(
    ("method", "k", "replications"),
    [
        pytest.param(PBEL(b=0.1, c=0.2), 2, 2048, marks=pytest.mark.slow),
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


@as_built_in
@dataclass(frozen=True)
class Echo:
    settled_in: str
    footprint = 5

    def __call__(self, draw, parameters):
        return {"sample": draw.sample[None]}, np.bool_(draw.dtype == self.settled_in)


def test_a_users_process_stays_the_same_sample_when_redone_in_float64():
    process = jaxel.processes.Custom(lambda key, n: jax.random.normal(key, (n,)))

    def samples(settled_in):
        task = Task(Echo(settled_in), (), 1, source=Samples(process, 5).source())
        return outputs_of(task, 0, 4, {"precision": "float32"})["sample"]

    np.testing.assert_array_equal(samples("float32"), samples("float64"))


def test_without_float64_the_default_is_float32(monkeypatch):
    monkeypatch.setattr(devices, "has_float64", lambda device: False)
    options = {"n": 20, "process": AR(0.5), "replications": 64}
    assert jaxel.coverage_bound(EBEL(), **options).precision == "float32"
    with pytest.raises(ValueError, match="lacks float64"):
        jaxel.coverage_bound(EBEL(), precision="float64", **options)


@pytest.mark.parametrize("platform", ["METAL", "mps", "tpu", "new"])
def test_float64_is_not_assumed(platform):
    assert not backend.has_float64(type("Device", (), {"platform": platform})())


def test_studies_run_under_a_transfer_guard():
    def results():
        tables = [STUDIES[name]() for name in QUICK]
        tables.append(jaxel.bound_table(EL(), n=5, processes=AR(0.5), replications=300_000).value)
        return [table.to_numpy().tolist() for table in tables]

    expected = results()
    jax.config.update("jax_transfer_guard", "disallow")  # for the workers' threads too
    try:
        assert results() == expected
    finally:
        jax.config.update("jax_transfer_guard", "allow")


def test_everything_runs_without_a_cpu_backend(monkeypatch):
    def run():
        series = AR(0.3).sample(200)
        tables = [STUDIES[name]() for name in ("limit", "coverage")]
        tables.append(jaxel.bound_table(EBEL(), n=20, processes=AR(0.5), replications=64).value)
        return [*(table.to_numpy().tolist() for table in tables), jaxel.fit(series).summary()]

    def only_default(*arguments, backend=None, **options):
        if backend == "cpu" or "cpu" in arguments:
            raise RuntimeError("Unknown backend cpu")
        return found

    expected, found = run(), jax.local_devices()
    for name in ("devices", "local_devices"):
        monkeypatch.setattr(jax, name, only_default)
    assert run() == expected


def test_the_sieve_of_a_long_series_fits_an_accelerator(x64, monkeypatch):
    monkeypatch.setattr(backend, "on_cpu", lambda: False)
    method, n = PBEL(b=0.1), 1_000_000

    def draws(values, key):
        keys, setting = jax.random.split(key), MethodNumbers.of(method, n)
        return resampled(
            Scheme(Sieve()),
            Definition.of(method),
            Series(values),
            setting,
            keys,
            Effort(thorough=False),
        )

    lowered = jax.jit(draws).lower(jax.ShapeDtypeStruct((1, n), float), jax.random.key(0))
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 2 * 2**30


def test_a_small_problem_stays_on_the_host(monkeypatch):
    gpu = type("Device", (), {"platform": "gpu"})()
    monkeypatch.setattr(calls, "float64_device", lambda: gpu)
    assert calls._device_for(400 * 5).platform == "cpu"
    assert calls._device_for(10**6) is gpu


@pytest.mark.parametrize(
    ("method", "k", "grid"),
    [
        (EBEL(), 2, None),
        *[
            (m, k, grid)
            for m in [*EVERY, EBEL("linear"), EBEL("cosine")]
            for k, grid in [(1, None), (5, None), (5, 500)]
        ],
    ],
    ids=str,
)
@pytest.mark.slow
def test_float32_settles_nearly_all_by_itself(method, k, grid, monkeypatch):
    launches, doubled, count = compute.Worker._launches, [], 1024

    def spy(self, task, left, attempt):
        doubled.append(len(left) * (attempt.dtype != self.placement.precision))
        return launches(self, task, left, attempt)

    monkeypatch.setattr(compute.Worker, "_launches", spy)
    double, single = (
        jaxel.critical_table(method, k, grid=grid, replications=count, precision=precision).iloc[0]
        for precision in ("float64", "float32")
    )
    assert sum(doubled) < 0.01 * count and not single.failures
    assert single.value == double.value or abs(single.value - double.value) < double.stderr / 4
    assert abs(single.p_infinite - double.p_infinite) <= double.p_infinite_stderr / 4


def test_statistic_and_its_gradient_on_four_devices():
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "4"}
    script = Path(__file__).with_name("sharded.py")
    assert subprocess.run([sys.executable, "-W", "error", script], env=environment).returncode == 0


@pytest.mark.slow
def test_the_self_test_passes_here():
    result = CliRunner().invoke(app, ["devices", "--check", "--format=json"])
    assert (result.exit_code, [row["check"] for row in json.loads(result.stdout)]) == (
        0,
        ["ok"] * 15,
    )
