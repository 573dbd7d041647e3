import dataclasses
import errno
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from simulators import as_built_in, outputs_of

import jaxel
from jaxel import BEL, PBEL
from jaxel._compile import calls, progress, write_atomically
from jaxel._engine import Placement, compute, stored
from jaxel._engine import executors as engine
from jaxel._engine.task import Task

METHODS = [BEL(b=0.1), BEL(b=0.2)]
ARGUMENTS = ["table", "--method=bel", "--b=0.1,0.2", "--k=2", "--grid=100", "--format=json"]
NUMBERS = ["value", "stderr", "p_infinite"]


def table(replications=4000, **options):
    return jaxel.critical_table(METHODS, 2, grid=100, replications=replications, **options)


def chunks(folder):
    return sorted(Path(folder).glob("*/*.npz"))


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(engine, "_CHUNK_WORK", 3e5)
    monkeypatch.setenv("JAXEL_COMPILE", "always")  # what is interpreted is one chunk


@as_built_in
@dataclasses.dataclass(frozen=True)
class Stubborn:
    """Every third replication needs the careful phase, and every seventh the last resort."""

    footprint = 3 * 2**14

    def __call__(self, draw, parameters):
        settled = (draw.position % 3 > 0) | draw.effort.thorough
        settled &= (draw.position % 7 > 0) | (draw.dtype == jnp.float64) & draw.effort.thorough
        outputs = {
            "draw": jax.random.uniform(draw.key, (), jnp.float32),
            "settled": settled,
            "bits": jnp.int32(8 * draw.dtype.itemsize),
        }
        return jax.tree.map(lambda output: output[None], outputs), settled


def replicate(stop, start=0, seed=0, **options):
    return outputs_of(Task(Stubborn(), (), 1, seed=seed), start, stop, options)


def test_draws_depend_on_the_seed_and_the_index_alone():
    draws = replicate(3000)["draw"]
    np.testing.assert_array_equal(replicate(2000, 1234, batching="wide")["draw"], draws[1234:2000])
    assert np.mean(replicate(3000, seed=2**32)["draw"] == draws) < 0.01


def test_what_float32_cannot_settle_is_redone_in_float64():
    found = replicate(100, precision="float32", batching="wide")
    assert found["settled"].all()
    np.testing.assert_array_equal(found["bits"], np.where(np.arange(100) % 7, 32, 64))


def test_a_batch_is_no_wider_than_the_replications():
    worker, task = (
        compute.Worker(Placement("float64", "wide", "auto")),
        Task(Stubborn(), (), 1),
    )
    assert [worker.attempts(task, total)[0].batching.lanes for total in (1, 100, 10**6)] == [
        1,
        128,
        512,
    ]


@pytest.mark.parametrize(("numbers", "lanes"), [(2**18, {32, 64}), (1, {1024})])
def test_the_width_follows_the_memory_of_a_users_function(monkeypatch, numbers, lanes):
    """The guess is 1,024 lanes, and the CPU stands for a device with 192 MB to spare."""

    def mean_periodogram(x):
        return jnp.mean(jnp.abs(jnp.fft.rfft(x[:, 0], numbers)) ** 2)

    launch, widths = compute.Worker._launch, []

    def spy(self, task, attempt, *rest):
        results = launch(self, task, attempt, *rest)
        widths.append(attempt.batching.lanes)
        return results

    monkeypatch.setattr(compute.Worker, "_launch", spy)
    options = {"replications": 300 if numbers > 1 else 4096, "batching": "wide"}
    jaxel.simulate(mean_periodogram, jaxel.processes.AR(0.0), 1000, **options)
    assert len(set(widths)) == 1 and widths[0] in lanes


@pytest.mark.parametrize(
    "error",
    [
        jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Failed to allocate request for 4.00GiB"),
        jax.errors.JaxRuntimeError("Failed to create cuFFT batched plan with scratch allocator"),
        ValueError("RESOURCE_EXHAUSTED: Out of memory allocating 536873064 bytes"),
        MemoryError(),
    ],
)
def test_out_of_memory_halves_the_batch(monkeypatch, error):
    expected, launch, widths = replicate(700)["draw"], compute.Worker._launch, []

    def cramped(self, task, attempt, *rest):
        widths.append(attempt.batching.lanes)
        if attempt.batching.lanes > 128:
            raise error
        return launch(self, task, attempt, *rest)

    monkeypatch.setattr(compute.Worker, "_launch", cramped)
    np.testing.assert_array_equal(replicate(700, batching="wide")["draw"], expected)
    assert widths[:4] == [512, 256, 128, 128]


def test_a_compiler_that_runs_out_of_registers_is_asked_once(monkeypatch, forget):
    tries = []

    def failing(*_, **__):
        tries.append(1)
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: ptxas: Register allocation failed")

    monkeypatch.setattr(calls, "compile_through_cache", failing)
    with pytest.raises(jax.errors.JaxRuntimeError, match="Register allocation"):
        replicate(700, batching="wide")
    assert len(tries) == 1


def test_the_stages_of_a_study_have_one_width(forget):
    process = jaxel.processes.AR(0.5)
    found = jaxel.simulate(jnp.var, process, 20, rtol=0.002, batching="wide")
    assert found.replications[0] > 20_000 and len(calls._programs) == 1


def test_one_bar_rises_through_a_pilot_its_stages_and_two_lengths(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)  # running a notebook imports it
    options = {"estimator": "conditional", "rtol": 0.004, "progress": True}
    jaxel.critical_table(BEL(b=0.1), 2, grid=[30, 30], **options)
    shares = [int(x) for x in re.findall(r"(\d+)%, about .* left", capsys.readouterr().err)]
    assert len(shares) >= 6 and shares == sorted(shares) and shares[-1] > 90
    assert shares[len(shares) // 2 - 1] <= 55 and max(shares) < 100


def test_four_devices_give_the_table_of_one():
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "4"}
    command = [sys.executable, "-m", "jaxel", *ARGUMENTS, "--replications=4000"]
    found = pd.DataFrame(json.loads(subprocess.check_output(command, env=environment)))
    assert set(found.device) == {"4 x cpu"}
    np.testing.assert_allclose(found[NUMBERS], table()[NUMBERS], rtol=1e-9)


def test_only_the_cells_in_use_are_stored(tmp_path):
    table(256, checkpoint=tmp_path)
    with np.load(chunks(tmp_path)[0]) as chunk:
        assert chunk["statistic"].shape[1:] == (len(METHODS), 1)


def test_a_rerun_resumes_and_more_replications_extend(tmp_path, small_chunks, computed):
    first = table(checkpoint=tmp_path)
    computed.clear()
    pd.testing.assert_frame_equal(table(checkpoint=tmp_path), first)
    fewer, more = table(1001, checkpoint=tmp_path), table(5000, checkpoint=tmp_path)
    assert sum(computed) == 1000
    pd.testing.assert_frame_equal(more, table(5000))
    pd.testing.assert_frame_equal(fewer, table(1001))


@pytest.mark.parametrize(
    ("change", "named"),
    [({"seed": 3}, "seed: 0 there, 3 here"), ({"precision": "float32"}, "precision")],
)
def test_other_settings_are_refused_by_name(tmp_path, change, named):
    table(checkpoint=tmp_path)
    with pytest.raises(ValueError, match=named):
        table(checkpoint=tmp_path, **change)


def test_a_changed_weight_function_is_another_setting(tmp_path):
    def run(power):
        method = jaxel.PEBEL(weight=lambda r: r**power)
        jaxel.critical_table(method, grid=20, replications=64, checkpoint=tmp_path)

    run(1)
    with pytest.raises(ValueError, match="fingerprint"):
        run(2)


def test_damaged_chunks_are_recomputed(tmp_path, small_chunks):
    expected = table(checkpoint=tmp_path)
    cut, flipped, empty, misplaced, *_ = chunks(tmp_path)
    misplaced.write_bytes(cut.read_bytes())
    cut.write_bytes(cut.read_bytes()[:-50])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    empty.write_bytes(b"")
    with pytest.warns(jaxel.JaxelWarning, match="4 damaged"):
        pd.testing.assert_frame_equal(table(checkpoint=tmp_path), expected)


def test_a_read_error_deletes_nothing(tmp_path, monkeypatch, computed):
    expected, before, read = table(256, checkpoint=tmp_path), chunks(tmp_path), Path.read_bytes

    def failing(path):
        if path.suffix == ".npz":
            raise OSError(errno.EIO, "Input/output error")
        return read(path)

    computed.clear()
    with monkeypatch.context() as patch, pytest.raises(OSError, match="To resume"):
        patch.setattr(Path, "read_bytes", failing)
        table(256, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(table(256, checkpoint=tmp_path), expected)
    assert chunks(tmp_path) == before and not computed


def test_a_full_disk_keeps_finished_chunks_and_says_how_to_resume(
    tmp_path, small_chunks, monkeypatch
):
    def write(path, content, **options):
        if len(chunks(tmp_path)) >= 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        write_atomically(path, content, **options)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="To resume"):
        patch.setattr(stored, "write_atomically", write)
        table(checkpoint=tmp_path)
    assert len(chunks(tmp_path)) >= 3
    pd.testing.assert_frame_equal(table(checkpoint=tmp_path), table())


def start(folder, replications):
    def heed_interrupts():  # a shell's background jobs ignore them
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    # In small chunks, much of the time goes to writing, which is where a kill could do harm.
    program = (
        "from jaxel._engine import executors; executors._CHUNK_WORK, executors._BIN_WORK = 2e6, 0\n"
        "from jaxel._cli import main; main()"
    )
    command = [
        sys.executable,
        "-c",
        program,
        *ARGUMENTS,
        f"--replications={replications}",
        f"--checkpoint={folder}",
    ]
    return subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=heed_interrupts,
    )


@pytest.mark.filterwarnings("ignore:os.fork:RuntimeWarning")
@pytest.mark.parametrize(("kills", "replications"), [(1, 270_000), (20, 500_000)])
@pytest.mark.slow_after_first
def test_interrupted_killed_and_doubled_runs_end_in_the_same_table(
    tmp_path, rng, kills, replications
):
    for kind in [signal.SIGINT] + [signal.SIGKILL] * kills:
        before, process = len(chunks(tmp_path)), start(tmp_path, replications)
        wait_for(lambda before=before: len(chunks(tmp_path)) > before)
        time.sleep(rng.uniform(0, 0.05))
        process.send_signal(kind)
        _, errors = process.communicate()
        assert process.returncode == (130 if kind == signal.SIGINT else -kind)
        assert kind == signal.SIGKILL or "To resume" in errors
    twins = [start(tmp_path, replications) for _ in range(2)]
    outputs = [process.communicate()[0] for process in twins]
    expected = table(replications)[NUMBERS]
    for output in outputs:
        np.testing.assert_array_equal(pd.DataFrame(json.loads(output))[NUMBERS], expected)
    np.testing.assert_array_equal(table(replications, checkpoint=tmp_path)[NUMBERS], expected)


def test_a_stopped_worker_gives_the_replications_that_it_finished(monkeypatch):
    worker, launch = compute.Worker(Placement("float64", "narrow", "auto")), compute.Worker._launch

    def stopping(self, *arguments):
        worker.stopped = True
        return launch(self, *arguments)

    expected = replicate(100)
    monkeypatch.setattr(compute.Worker, "_launch", stopping)
    chunk = worker.compute(Task(Stubborn(), (), compute._FIRST_WORK / 10), 0, 100, 100)
    assert chunk[:2] == (0, 10) and chunk.outputs["settled"].all()
    np.testing.assert_array_equal(chunk.outputs["draw"][:, 0], expected["draw"][:10])


OWN_STUDY = """
import sys, jaxel
from jaxel.processes import Integrated
test, options = jaxel.CustomStatistic(lambda x: x.max()), {"replications": 150_000}
def study(**more):
    more |= options
    if name == "power":
        return jaxel.power_table(test, Integrated(local=1), 999, null=Integrated(), **more)
    return jaxel.replicate(test.function, Integrated(), 999, **more)
"""


@pytest.mark.parametrize("name", ["power", "draws"])
@pytest.mark.slow
def test_a_users_study_resumes_after_a_kill(tmp_path, computed, name):
    program = f"name = {name!r}{OWN_STUDY}"
    with subprocess.Popen(
        [sys.executable, "-c", f"{program}study(checkpoint=sys.argv[1])", tmp_path]
    ) as process:
        wait_for(lambda: chunks(tmp_path))
        process.kill()
    exec(program, space := {})
    resumed = space["study"](checkpoint=tmp_path)
    count = sum(computed)
    pd.testing.assert_frame_equal(resumed, space["study"]())
    assert 0 < count < sum(computed) - count


def test_b_c_and_level_compile_nothing_new(compilations):
    jaxel.critical_table(PBEL(b=0.1, c=0.2), grid=100, replications=128)
    compilations.clear()
    jaxel.critical_table(
        [PBEL(b=b / 50, c=c) for b in range(1, 18) for c in (0.01, 2)],
        1,
        [0.5, 0.9],
        grid=100,
        replications=300,
    )
    assert not compilations
