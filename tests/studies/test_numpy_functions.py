"""Functions in plain Python, as estimators, statistics and processes."""

import os
import random
import signal
import subprocess
import sys
import threading
import time
import warnings

import numpy as np
import pandas as pd
import psutil
import pytest
from scipy import stats

import jaxel
from jaxel import numpy_function, replicate, simulate
from jaxel._engine import executors
from jaxel.processes import AR, Custom, Integrated, grid

N = 6
NORMAL = AR(0.0)


@pytest.fixture(autouse=True)
def cores(monkeypatch):
    """One core, unless a test asks for more, as processes take a while to start."""

    def use(count):
        monkeypatch.setattr(executors, "core_count", lambda: count)

    use(1)
    return use


def first_values(process=NORMAL, count=300):
    return replicate(lambda x: x[0, 0], process, N, replications=count).value.to_numpy()


def test_it_sees_the_samples_of_a_jax_function_and_names_its_outputs_alike():
    def outputs(x, n, rho):
        return {"z": x[0, 0] * n, "a": (x[1:3, 0] + rho, x[3, 0] > 0)}

    def spoiling(x, n, rho):
        assert type(x) is np.ndarray and x.dtype == float
        found = outputs(x.copy(), n, rho)
        x[:] = np.nan
        return found

    designs = grid(AR, rho=[0.0, 0.5])
    tables = [
        replicate(f, designs, N, replications=300) for f in (numpy_function(spoiling), outputs)
    ]
    pd.testing.assert_frame_equal(*tables, rtol=1e-12)


def test_results_of_pandas_and_scipy_keep_their_names():
    @numpy_function
    def fitted(x):
        return {"fit": pd.Series({"mu": x.mean(), "a": 1.0}), "t": stats.ttest_1samp(x[:, 0], 0)}

    truth = {"fit": {"mu": 0, "a": 3}}
    table = simulate(fitted, NORMAL, N, truth=truth, replications=20).set_index("output")
    assert list(table.index[:4]) == ["fit.mu", "fit.a", "t.statistic", "t.pvalue"]
    assert table.bias["fit.a"] == -2


def test_the_critical_value_and_the_power_of_students_test():
    test = jaxel.CustomStatistic(numpy_function(lambda x, n: n**0.5 * x.mean() / x.std(ddof=1)))
    exact = stats.t.ppf(0.95, N - 1)
    table = jaxel.critical_table(
        [test, jaxel.CustomStatistic(lambda x: x[0, 0])], grid=N, replications=4000
    )
    assert all(abs(table.value - [exact, stats.norm.ppf(0.95)]) < 3.5 * table.stderr)
    shifted = numpy_function(lambda rng, n: rng.normal(1, 1, n))
    row = jaxel.power_table(test, shifted, N, null=NORMAL, critical=exact, replications=2000).iloc[
        0
    ]
    assert abs(row.power - stats.nct.sf(exact, N - 1, N**0.5)) < 3.5 * row.power_stderr


@numpy_function
def fragile(x):
    if x[0, 0] > 1.5:
        raise np.linalg.LinAlgError(f"no fit at {x[0, 0]:.6f}")
    if x[0, 0] < -2:
        return None
    if x[0, 0] < -1:
        warnings.warn(f"slow at {x[0, 0]:.6f}", RuntimeWarning, stacklevel=1)
    return {"value": x[0, 0], "one": 1}


def test_exceptions_and_warnings_are_counted_and_the_first_of_each_is_reported(tmp_path):
    z = first_values()
    for count in (300, 300, 100):  # computed, then read from the checkpoint, whole and in part
        with pytest.warns(jaxel.JaxelWarning) as caught:
            table = simulate(
                fragile, NORMAL, N, replications=count, failures="drop", checkpoint=tmp_path
            )
        own = z[:count]
        raised, warned = np.flatnonzero(own > 1.5), np.flatnonzero((own < -1) & (own >= -2))
        assert {str(warning.message) for warning in caught} == {
            f"fragile {event} in {len(found)} replication(s), first in replication {found[0]} of "
            f"AR(0), n = {N}: {message} at {z[found[0]]:.6f}"
            for event, found, message in [
                ("failed with LinAlgError", raised, "no fit"),
                ("gave the warning RuntimeWarning", warned, "slow"),
            ]
        }
        kept = own[(own >= -2) & (own <= 1.5)]
        row = table.set_index("output").loc["value"]
        assert row.failures == count - len(kept) and row["mean"] == pytest.approx(kept.mean())
        assert f"LinAlgError in {len(raised)} replication(s)" in row.note


def test_a_function_that_always_fails_raises_its_own_error_and_one_that_mostly_does_is_run():
    def misspelt(x):
        return x.maen()

    with pytest.raises(AttributeError, match="maen") as error:
        simulate(numpy_function(misspelt), NORMAL, N, replications=10**9)
    assert error.traceback[-1].name == "misspelt"
    with pytest.warns(jaxel.JaxelWarning, match="ZeroDivisionError"):
        seldom = numpy_function(lambda x: 1 / int(x[0, 0] > 1.5))
        table = simulate(seldom, NORMAL, N, replications=300, failures="drop")
    assert table.failures[0] == (first_values() <= 1.5).sum()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: "0.5", "real numbers"),
        (lambda x: None, "returns no number"),
        (lambda x: x[x > 0], "same outputs"),
        (lambda x, key: 0, "may ask for: rng"),
        (lambda x, lock=threading.Lock(): 0, "cannot be sent"),  # noqa: B008
    ],
)
def test_refusals(function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        simulate(numpy_function(function), NORMAL, N, replications=50)


def test_jax_cannot_call_one():
    with pytest.raises(TypeError, match="outermost"):
        simulate(lambda x: numpy_function(np.median)(x), NORMAL, N)


def test_no_generator_repeats_and_the_numbers_do_not_depend_on_the_workers(cores):
    own, law = np.random.default_rng(1), stats.norm()

    @numpy_function
    def draws(x, rng, law):
        values = x[0, 0], x[1, 0], rng.normal(), own.normal(), law.rvs(), random.gauss()
        return {"draws": np.array([*values, np.random.normal()]), "pid": os.getpid()}  # noqa: NPY002

    def states():
        return str([own.bit_generator.state, random.getstate(), law.random_state.get_state()])

    process = grid(
        lambda law: numpy_function(lambda rng, n: [rng.normal(), *law.rvs(n - 1)]), law=[law]
    )
    before = states()
    alone = replicate(draws, process, N, replications=400)
    assert states() == before
    cores(2)
    shared = replicate(draws, process, N, replications=500)
    assert os.getpid() not in set(shared.pid)
    values = shared.filter(like="draws").to_numpy()
    np.testing.assert_array_equal(values[:400], alone.filter(like="draws"))
    assert len(np.unique(values)) == values.size
    assert stats.kstest(values.ravel(), "norm").pvalue > 1e-3


def test_workers_see_a_module_as_it_is_now_and_a_crash_is_named(cores, tmp_path, monkeypatch):
    (tmp_path / "own_module.py").write_text("SHIFT = 0\ndef shifted(x):\n    return SHIFT\n")
    monkeypatch.syspath_prepend(tmp_path)
    import own_module

    cores(2)
    own_module.SHIFT = 7
    assert simulate(numpy_function(own_module.shifted), NORMAL, N, replications=9)["mean"][0] == 7
    here = os.getpid()
    with pytest.raises(RuntimeError, match="has died"):
        simulate(numpy_function(lambda x: os.getpid() == here or os._exit(1)), NORMAL, N)


def test_a_checkpoint_never_answers_for_other_code(tmp_path, computed):
    def run(limit=9.0, scale=(1,), **options):
        scale = list(scale)  # no digest sees into a list
        function = numpy_function(lambda x: min(scale[0] * x[0, 0], limit))
        return simulate(function, NORMAL, N, replications=4000, checkpoint=tmp_path, **options)

    first = run()
    computed.clear()
    assert run().equals(first) and sum(computed) < 400
    with pytest.raises(ValueError, match="made by other code"):
        run(scale=[2], assume_unchanged=True)
    with pytest.raises(ValueError, match="assume_unchanged=True"):
        run(limit=8.0)  # no replication shows this edit
    assert run(limit=8.0, assume_unchanged=True).equals(first)


def test_it_runs_to_an_accuracy():
    row = simulate(numpy_function(lambda x: x[0, 0] ** 2), NORMAL, N, rtol=0.02).iloc[0]
    assert abs(row["mean"] - 1) < 3.5 * row.stderr <= 3.5 * 0.02 * row["mean"]
    assert 2048 < row.replications < 10_000


def test_a_process_under_a_method_and_inside_another_process():
    process = Custom(numpy_function(lambda rng, n: rng.standard_t(4, n)))
    bound = jaxel.coverage_bound(
        jaxel.EL(), n=4, process=process, how="simulate", replications=2000
    )
    assert abs(bound.value - 7 / 8) < 3.5 * bound.stderr
    assert process.sample(N)[0, 0] == first_values(process)[0]
    steps = Custom(numpy_function(lambda rng, n: rng.normal(size=n)))
    row = simulate(lambda x: x[-1, 0] ** 2, Integrated(steps), N, replications=500).iloc[0]
    assert abs(row["mean"] - N) < 3.5 * row.stderr


@pytest.mark.parametrize("wrap", [numpy_function, lambda function: function])
def test_a_failed_sample_is_a_failure_whatever_the_function_makes_of_it(wrap):
    @numpy_function
    def counts(rng, n):
        if rng.random() < 0.3:
            raise OverflowError("exploded")
        return {"counts": rng.integers(1, 5, (2, n))}

    with pytest.warns(jaxel.JaxelWarning, match="counts failed with OverflowError.*exploded"):
        function = wrap(lambda x: x["counts"].min() > 0)
        row = simulate(function, counts, N, replications=400, failures="drop").iloc[0]
    assert row["mean"] == 1 and stats.binomtest(row.failures, 400, 0.3).pvalue > 1e-3


def test_coverage_reports_a_failing_process_once():
    def fragile(rng, n):
        if rng.random() < 0.2:
            raise RuntimeError("no sample")
        return rng.normal(size=n)

    with pytest.warns(jaxel.JaxelWarning) as caught:
        table = jaxel.coverage(jaxel.EL(), numpy_function(fragile), 20, truth=0, replications=200)
    assert sum("no sample" in str(warning.message) for warning in caught) == 1
    assert table.coverage.isna().all()


def test_a_process_with_a_seed_of_its_own_is_refused():
    fixed = numpy_function(lambda rng, n: np.random.default_rng(0).normal(size=n))
    with pytest.raises(ValueError, match="does not use its rng"):
        first_values(fixed)


STUDY = """
import sys, time, jaxel
@jaxel.numpy_function
def slow(x, rng):
    time.sleep(0.004)
    return x.max() + rng.normal()
def study(**options):
    return jaxel.simulate(slow, jaxel.processes.AR(0.0), 6, replications=1200, **options)
"""


@pytest.mark.parametrize("kind", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow_after_first
def test_a_killed_study_leaves_no_process_and_resumes_to_the_same_table(tmp_path, computed, kind):
    heed = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    command = [sys.executable, "-c", f"{heed}{STUDY}study(checkpoint=sys.argv[1])", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not list(tmp_path.glob("*/*.npz")):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        workers = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(kind)
        errors = process.communicate(timeout=60)[1]  # which waits for all that share the pipe
    assert kind == signal.SIGKILL or "To resume" in errors
    running = psutil.wait_procs(workers, timeout=2)[1]
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in running)
    exec(STUDY, space := {})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(time, "sleep", lambda seconds: None)
        resumed = space["study"](checkpoint=tmp_path)
        assert 0 < sum(computed) < 1200
        pd.testing.assert_frame_equal(resumed, space["study"]())
