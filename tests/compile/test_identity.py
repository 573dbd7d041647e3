"""A result follows a user's code and numbers as they are now, or is refused."""

import dataclasses
import importlib
import itertools
import json
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import LocalCluster

import jaxel
from jaxel._base import fingerprint
from jaxel.processes import AR, Custom

BEFORE, AFTER = 0.125, 0.75
SOURCE = """
import dataclasses, jax, jax.numpy as jnp, numpy as np, jaxel
from jaxel.processes import AR

GLOBAL, ARRAY = {value}, np.array([{value}])
class Holder:
    attribute = {value}
holder = Holder()
def helper():
    return {value}
def enclosed(cell):
    def number(default={value}):
        return {expression}
    return number
number = enclosed({value})

def draw(key, n):
    noise = jax.random.normal(key, (n,), jnp.float32)
    return jax.lax.scan(lambda x, e: (jnp.float32(number()) * x + e,) * 2, noise[0], noise)[1]
def moments(z, theta):
    return z - theta[0] - number() / 2
def combination(theta):
    return theta[0] + 4 * number() * theta[1]
def weight(r):
    return r ** (4 * number())
@dataclasses.dataclass(frozen=True)
class Rule(jaxel.Method):
    def points(self, moments):
        return moments[1:] + 2 * number() * moments[:-1]
@dataclasses.dataclass(frozen=True)
class Shifted(jaxel.models.Mean):
    def moments(self, data, theta):
        return data - theta[None] - number() / 2
@dataclasses.dataclass(frozen=True)
class Noisy(jaxel.calibrations.Calibration):
    draws: int = 19
    def resampler(self, moments, length, key):
        return lambda key: jax.random.normal(key, moments.shape, jnp.float32) + number() / 2

def covered(process=AR(0.0), calibration="chi2", method=jaxel.EL(), **options):
    table = jaxel.coverage(
        method, process, 40, calibration=calibration, width=False, replications=128, **options
    )
    return table[table.columns.intersection(["coverage", "power"])].to_numpy().ravel().tolist()
def law(method, **options):
    return [jaxel.critical_value(method, 1, 0.5, grid=40, replications=128, **options).value]
PLACES = dict(
    process=lambda **o: covered(jaxel.processes.Custom(draw), **o),
    moments=lambda **o: covered(model=jaxel.models.Moments(moments, 0.0), truth=0.0, **o),
    transform=lambda **o: covered(
        AR(0.0, 2), method=jaxel.EWC(8), transform=combination, alternatives=[0.7], **o
    ),
    weight=lambda **o: law(jaxel.PEBEL(weight=weight), **o),
    method=lambda **o: law(Rule(), **o),
    model=lambda **o: covered(model=Shifted(), truth=0.0, **o),
    calibration=lambda **o: covered(calibration=Noisy(), alternatives=[0.5], **o),
)
"""
PLACES = ["process", "moments", "transform", "weight", "method", "model", "calibration"]
QUICK = [("process", 0), ("process", 1)]


def write(folder, name, expression, value):
    (folder / f"{name}.py").write_text(SOURCE.format(expression=expression, value=value))
    importlib.invalidate_caches()


def reload(module, folder, expression):
    write(folder, module.__name__, expression, AFTER)
    importlib.reload(module)


def set_cell(module, folder):
    module.number.__closure__[0].cell_contents = AFTER


WAYS = {
    "global": ("GLOBAL", lambda m, _: setattr(m, "GLOBAL", AFTER)),
    "cell": ("cell", set_cell),
    "default": ("default", lambda m, _: setattr(m.number, "__defaults__", (AFTER,))),
    "attribute": ("holder.attribute", lambda m, _: setattr(m.holder, "attribute", AFTER)),
    "array": ("ARRAY[0]", lambda m, _: m.ARRAY.fill(AFTER)),
    "helper": ("helper()", lambda m, _: setattr(m, "helper", lambda: AFTER)),
    "reload": ("GLOBAL", lambda m, folder: reload(m, folder, "GLOBAL")),
    "steps": ("GLOBAL", lambda m, folder: reload(m, folder, "jnp.abs(-GLOBAL)")),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("modules")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        yield folder


@pytest.fixture(scope="module")
def client(folder):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=1, **local) as cluster, cluster.get_client() as client:
        yield client


def in_clean_process(program, **variables):
    environment = {**os.environ, "JAXEL_NO_CACHE": "1", **variables}
    return subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)


@pytest.mark.parametrize(
    ("place", "half"),
    [
        pytest.param(*case, marks=[] if case in QUICK else pytest.mark.slow)
        for case in itertools.product(PLACES, (0, 1))
    ],
)
def test_every_change_is_followed_or_refused(
    place, half, folder, client, forget, tmp_path, computed
):
    ways = list(WAYS.items())[(PLACES.index(place) + half) % 2 :: 2]
    write(folder, "clean", "GLOBAL", AFTER)
    clean = json.loads(in_clean_process(f"import clean; print(clean.PLACES[{place!r}]())"))
    expected = pytest.approx(clean, rel=1e-5)
    for way, (expression, change) in ways:
        write(folder, name := f"{place}_{way}", expression, BEFORE)
        module, stored = importlib.import_module(name), tmp_path / way

        def run(module=module, **options):
            return module.PLACES[place](**options)

        before = run(checkpoint=stored)
        assert before != expected and run(client=client) == pytest.approx(before, rel=1e-5), way
        computed.clear()
        assert run(checkpoint=stored) == before and not computed, way

        change(module, folder)
        if way == "steps":  # the worker still holds the old module, and may not need it
            try:
                assert run(client=client) == expected
            except ValueError as error:
                assert "restart the workers" in str(error)
        else:
            with pytest.MonkeyPatch.context() as patch:
                patch.setenv("JAXEL_NO_CACHE", "1")  # or a stored law would answer
                assert run(client=client) == expected, way
        assert run() == expected, way
        with pytest.raises(ValueError, match="new folder"):
            run(checkpoint=stored)
    forget()
    assert run() == expected


def test_a_loop_over_a_captured_number_compiles_once(compilations, monkeypatch):
    monkeypatch.setenv("JAXEL_COMPILE", "always")

    def draw(key, n):
        return rho + jax.random.normal(key, (n,))

    coverages = []
    for rho in np.linspace(0, 0.3, 4):  # noqa: B007
        table = jaxel.coverage(jaxel.EL(), Custom(draw), 100, calibration="chi2", width=False)
        assert len(coverages) == 0 or not compilations
        coverages.append(table.coverage[0])
        compilations.clear()
    assert coverages[0] > 0.9 > coverages[1] > coverages[2] > coverages[3]


def test_the_disk_cache_tells_apart_functions_that_look_alike(forget, monkeypatch):
    def covered(rho):
        forget()
        process = Custom(AR(rho).draw)
        options = {"calibration": "chi2", "width": False, "replications": 512}
        return jaxel.coverage(jaxel.EL(), process, 100, **options).coverage[0]

    monkeypatch.setenv("JAXEL_COMPILE", "always")
    assert covered(0.1) > 0.8 and covered(0.9) < 0.5


def test_a_fit_is_not_mixed_with_a_later_version_of_its_model(rng):
    shift = np.zeros(1)
    model = jaxel.models.Moments(lambda z, theta: z - theta[0] - shift[0], 0.0)
    series, options = rng.normal(size=60), {"method": jaxel.EL(), "calibration": "chi2"}
    first = jaxel.fit(series, model, **options)
    statistic = first.test(0.2).statistic
    shift[0] = 1
    assert jaxel.fit(series, model, **options).estimate[0] == pytest.approx(series.mean() - 1)
    assert first.test(0.2).statistic == statistic


def test_a_law_is_not_stored_under_a_rule_that_was_edited_while_it_ran(forget, monkeypatch):
    power = [1.0]
    method = jaxel.PEBEL(weight=lambda r: r ** power[0])
    simulate = jaxel._tables.lookup.simulate_laws

    def edited_first(*arguments):
        power[0] = 3.0
        return simulate(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(jaxel._tables.lookup, "simulate_laws", edited_first)
        jaxel.critical_value(method, grid=40, replications=128)
    power[0] = 1.0
    assert jaxel.critical_value(method, grid=40, replications=128).source == "simulation"
    assert jaxel.critical_value(method, grid=40, replications=128).source == "cache"


def test_a_rule_that_is_edited_from_one_built_in_law_to_another_is_refused(tmp_path):
    """Neither version is traced, as EBEL with a constant or a linear weight stands in for it."""
    power = 0

    @dataclasses.dataclass(frozen=True)
    class PartialSums(jaxel.Method):
        def points(self, moments):
            n = len(moments)
            return jnp.cumsum(moments, axis=0) / n * (jnp.arange(1, n + 1)[:, None] / n) ** power

        def scale(self, n):
            return 1.0

    with warnings.catch_warnings(action="ignore", category=jaxel.JaxelWarning):
        jaxel.critical_table(PartialSums(), replications=128, checkpoint=tmp_path)
    power = 1
    with pytest.raises(ValueError, match="made by other code"):
        jaxel.critical_table(PartialSums(), replications=128, checkpoint=tmp_path)


def test_source_that_was_edited_after_import_matches_nothing(monkeypatch):
    imported = fingerprint.source_digest()
    monkeypatch.setattr(fingerprint, "_read_source", lambda: "edited")
    assert fingerprint.source_digest() not in (imported, "edited")


def test_without_jit_a_rule_sees_real_values(rng):
    seen = []

    def moments(z, theta):
        seen.append(isinstance(theta, jax.core.Tracer))
        return z - theta[0]

    series, options = rng.normal(size=30), {"method": jaxel.EL(), "calibration": "chi2"}
    with jax.disable_jit():
        found = jaxel.fit(series, jaxel.models.Moments(moments, 0.0), **options).test(0.2)
    assert found.statistic == pytest.approx(jaxel.fit(series, **options).test(0.2).statistic)
    assert not all(seen)


def test_a_hook_that_would_not_be_called_is_refused_by_name(rng):
    @dataclasses.dataclass(frozen=True)
    class Refitting(jaxel.calibrations.Calibration):
        draws: int = 19
        refits = True

        def resampler(self, moments, length, key):
            return lambda key: -moments

    @dataclasses.dataclass(frozen=True)
    class NoDraws(jaxel.calibrations.ChiSquare):
        resampler = Refitting.resampler

    for calibration in (Refitting(), NoDraws()):
        with pytest.raises(TypeError, match="resampler would never be called"):
            jaxel.fit(rng.normal(size=(60, 2)), jaxel.models.Regression(), calibration=calibration)


def test_a_function_that_calls_back_to_python_is_never_taken_on_trust(tmp_path):
    shift = [0.0]

    def draw(key, n):
        kind = jax.ShapeDtypeStruct((), jnp.float32)
        return jax.random.normal(key, (n,)) + jax.pure_callback(lambda: np.float32(shift[0]), kind)

    def covered(**options):
        options |= {"calibration": "chi2", "width": False, "replications": 128}
        return jaxel.coverage(jaxel.EL(), Custom(draw), 40, **options).coverage[0]

    assert covered(checkpoint=tmp_path) == covered(checkpoint=tmp_path) > 0.8
    shift[0] = 2.0
    with pytest.raises(ValueError, match="made by other code"):
        covered(checkpoint=tmp_path)
    assert covered() == 0


def test_rolling_in_threads_keeps_each_threads_warnings(rng):
    trend, noise = np.cumsum(rng.normal(size=160) + 1), rng.normal(size=160)

    def notes(series):
        options = {"method": jaxel.EWC(), "calibration": "fixed-b"}
        return jaxel.rolling(series, window=100, step=20, **options).note.tolist()

    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(2) as pool:
        alone = [notes(trend), notes(noise)]
        assert list(pool.map(notes, [trend, noise] * 2)) == alone * 2
    assert all(alone[0]) and not any(alone[1])


@pytest.mark.parametrize("first", ["import jaxel", "pass"])
def test_a_fork_after_jax_has_started_is_refused(first):
    program = f"""
import os, warnings, jax
{first}
warnings.simplefilter("ignore")
jax.numpy.ones(2).block_until_ready()
if os.fork() == 0:
    import jaxel
    try:
        jaxel.statistic(jaxel.EL(), [-1.0, 3.0])
    except RuntimeError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""
    assert "spawn" in in_clean_process(program, OPENBLAS_NUM_THREADS="1")
