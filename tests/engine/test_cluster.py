"""Dask, with workers in processes of their own on this machine."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import jax
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from test_engine import chunks, wait_for

import jaxel
from jaxel._engine import cluster
from jaxel._engine import executors as engine


def start_workers(client, count):
    command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
    command += ["--no-nanny", "--nthreads=1", "--host=127.0.0.1", "--no-dashboard"]
    command += ["--dashboard-address=127.0.0.1:0"]
    workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(count)]
    client.wait_for_workers(count, timeout=120)
    return workers


@pytest.fixture
def pair():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        LocalCluster(n_workers=0, **local) as scheduler,
        scheduler.get_client() as client,
    ):
        workers = start_workers(client, 2)
        yield client, workers
        for worker in workers:
            worker.kill()
            worker.wait()


def test_wide_workers_give_the_plain_table_compile_once_and_survive_a_kill(
    pair, tmp_path, monkeypatch
):
    (client, workers), noise = (
        pair,
        jaxel.processes.Custom(lambda key, n: jax.random.normal(key, (n,))),
    )

    def widen():
        from jaxel._engine import devices

        devices.Placement.wide, devices._MAX_LANES = True, 256

    def lanes():
        from jaxel._compile import calls

        launches = [x.key.statics for x in calls._programs if x.key.function.__name__ == "launch"]
        return sorted(
            batching[1] for kernel, _, batching in launches if "Sampler" not in str(kernel)
        )

    def table(count, **options):
        return jaxel.critical_table(
            jaxel.EWC(5), grid=30, process=noise, replications=count, **options
        )

    client.run(widen)
    monkeypatch.setattr(engine, "_CHUNK_WORK", 1)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(table, 100_000, client=client, checkpoint=tmp_path)
        wait_for(lambda: len(chunks(tmp_path)) > 10 or running.done())
        workers[0].kill()
        assert not running.done()
        found = running.result(timeout=240)
    by_address = table(100_000, client=client.scheduler.address)
    assert "0-1024.npz" in {path.name for path in chunks(tmp_path)}  # four of the workers' batches
    assert list(client.run(lanes).values()) == [[256]]
    monkeypatch.undo()
    pd.testing.assert_frame_equal(found, table(100_000))
    pd.testing.assert_frame_equal(by_address, found)


def test_workers_choose_the_precision_and_their_faults_are_named(pair, monkeypatch):
    def table(process):
        return jaxel.simulate(lambda x: x[0, 0], process, 5, replications=64, client=client)

    def single():
        from jaxel._engine import devices

        devices.has_float64 = lambda device: False

    def fatal(key, n):
        if os.getpid() != here:
            os._exit(1)
        return jax.random.normal(key, (n,))

    client, here = pair[0], os.getpid()
    client.run(single)
    assert table(jaxel.processes.AR(0.0)).precision[0] == "float32"
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="another version"):
        patch.setattr(cluster, "source_digest", lambda: "other")
        table(jaxel.processes.AR(0.0))
    monkeypatch.setattr(cluster.Cluster, "slots", lambda self, task: 1)
    with pytest.raises(MemoryError, match=r"each worker that ran one chunk .* died.*pre-empted"):
        table(fatal)


SCHEDULER = """
import asyncio, sys
sys.modules["jaxel"] = sys.modules["jax"] = None
from distributed import Scheduler

async def serve():
    async with Scheduler(host="127.0.0.1", port=0, dashboard_address="127.0.0.1:0") as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()

asyncio.run(serve())
"""
CLIENT = """
import sys, jaxel
print(jaxel.critical_table(jaxel.EWC(5), grid=30, replications=256, client=sys.argv[1]).value[0])
"""


@pytest.mark.filterwarnings("ignore:fragile failed with ZeroDivisionError")
def test_users_studies_give_the_same_numbers_and_a_lost_scheduler_is_named(pair, tmp_path):
    client, _ = pair
    walk = jaxel.processes.Integrated()
    designs = jaxel.processes.grid(jaxel.processes.Integrated, local=[-3.0, -6.0])

    def ends(x, key, n):
        return {"last": x[-1, 0] / n, "noisy": x.mean() + jax.random.normal(key)}

    @jaxel.numpy_function
    def fragile(x, rng, local):
        return rng.normal(local) / int(x[0, 0] < 1)

    steps = jaxel.numpy_function(lambda rng, n: rng.normal(size=n))
    in_numpy = jaxel.processes.grid(lambda local: steps, local=[1, 2])

    def studies(**options):
        options = {"n": 9, "replications": 500, **options}
        return [
            jaxel.replicate(ends, designs, **options),
            jaxel.simulate(ends, designs, truth="local", **options),
            jaxel.power_table(jaxel.CustomStatistic(ends), designs, null=walk, **options),
            jaxel.simulate(fragile, in_numpy, failures="drop", **options),
        ]

    for found, expected in zip(studies(client=client), studies(), strict=True):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-12)

    with (
        pytest.MonkeyPatch.context() as patch,
        pytest.raises(ValueError, match=r"runs Python 3\.1"),
    ):
        patch.setattr(cluster, "sys", type("Other", (), {"version_info": (3, 99)}))
        studies(client=client)

    with ThreadPoolExecutor(1) as pool:
        options = {"client": client.scheduler.address, "checkpoint": tmp_path}
        running = pool.submit(jaxel.simulate, ends, walk, 1000, replications=10**7, **options)
        wait_for(lambda: chunks(tmp_path) or running.done())
        client.cluster.sync(client.cluster.scheduler.close)
        with pytest.raises(ConnectionError, match="scheduler was lost") as lost:
            running.result()
    assert str(tmp_path) in lost.value.__notes__[0]


def test_the_scheduler_needs_no_jaxel_and_the_client_no_device():
    quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen([sys.executable, "-c", SCHEDULER], **quiet) as scheduler:
        workers = []
        try:
            address = scheduler.stdout.readline().strip()
            with Client(address, set_as_default=False) as client:
                workers = start_workers(client, 1)
            environment = {**os.environ, "JAX_PLATFORMS": "absent"}  # so that none can start
            command = [sys.executable, "-c", CLIENT, address]
            printed = subprocess.check_output(command, env=environment, timeout=240)
        finally:
            for process in (*workers, scheduler):
                process.kill()
                process.wait()
    expected = jaxel.critical_table(jaxel.EWC(5), grid=30, replications=256).value[0]
    assert float(printed) == pytest.approx(expected, rel=1e-6)
