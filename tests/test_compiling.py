"""Compiled code: how much is kept, in memory and on disk, and what XLA is asked for."""

import collections
import gc
import io
import os
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import jaxel
from jaxel._engine import compiled, compiling, persistence, progress
from jaxel._laws import brownian
from jaxel._numerics import fused, key_of, standard_key


@pytest.fixture
def forget(tmp_path, monkeypatch):
    """Use jaxel's own cache, in a new folder. Calling the fixture is like a new process."""
    monkeypatch.setenv("JAXEL_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiling, "_programs", collections.OrderedDict())
    kept = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield compiling._programs.clear
    jax.config.update("jax_compilation_cache_dir", kept)


@compiled(static=1)
def applied(function, values):
    return function(values)


def solve():
    return jaxel.statistic(jaxel.EL(), [-1.0, 3.0])


def test_the_next_process_neither_traces_nor_compiles(forget, compilations):
    settings, first = dict(jax.config.values), solve()
    forget()
    compilations.clear()
    assert solve() == first
    assert not compilations and dict(jax.config.values) == settings


def test_a_users_function_is_known_by_what_it_computes(forget, tmp_path):
    for factor in (2, 3, 2):
        assert applied(lambda x, factor=factor: factor * x, np.ones(2)).tolist() == [factor] * 2
    assert len(list(tmp_path.glob("compiled/*"))) == 2


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-9], lambda b: b[:999] + b"\1" + b[1000:], bytes.upper]
)
def test_a_damaged_entry_is_replaced(forget, tmp_path, damage):
    first = applied(jnp.cos, np.ones(2))
    (entry,) = tmp_path.glob("compiled/*")
    entry.write_bytes(damaged := damage(entry.read_bytes()))
    forget()
    assert list(applied(jnp.cos, np.ones(2))) == list(first)
    assert entry.read_bytes() != damaged


def test_two_writers_leave_one_whole_entry(forget, tmp_path):
    solve()
    ((signature, program),) = compiling._programs.items()
    store = persistence.StoredCode("batch", signature.device)

    def rewrite(_):
        store.save(program, signature, "", 1)
        return store.load(signature) is not None

    with ThreadPoolExecutor(2) as pool:
        assert all(pool.map(rewrite, range(10)))
    assert not list(tmp_path.glob("compiled/.*"))


def test_the_oldest_code_is_released_in_memory_and_on_disk(forget, tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "_MOST_PROGRAMS", 2)
    functions = [lambda x, i=i: x + i for i in range(5)]
    applied(functions[0], np.ones(2))
    (entry,) = tmp_path.glob("compiled/*")
    os.utime(entry, (0, 0))
    monkeypatch.setattr(persistence, "MOST_BYTES", 2.5 * entry.stat().st_size)
    first = weakref.ref(next(iter(compiling._programs.values())).run)
    for function in functions[1:]:
        applied(function, np.ones(2))
    assert first() is None and not entry.exists()
    assert len(compiling._programs) == len(list(tmp_path.glob("compiled/*"))) == 2


@pytest.mark.slow
def test_jax_holds_no_code_that_was_released(forget, monkeypatch):
    monkeypatch.setattr(compiling, "_MOST_PROGRAMS", 2)
    live = []
    for i in range(8):
        applied(lambda x, i=i: x * i + 1, np.ones(2))
        gc.collect()
        live.append(len(jax.devices()[0].client.live_executables()))
    assert live[-1] <= live[1]


def test_code_that_ignores_an_input_is_not_taken_for_code_without_it(forget):
    one = compiling.compiled(0)(lambda x: x + 1)
    two = compiling.compiled(0)(lambda x, ignored: x + 1)
    assert one(np.ones(2)).tolist() == two(np.ones(2), np.arange(2)).tolist() == [2, 2]


def test_a_users_own_cache_and_the_switch_are_respected(forget, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("JAXEL_NO_CACHE", "1")
        applied(jnp.sin, np.ones(2))
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "own"))
    applied(jnp.tan, np.ones(2))
    assert not (tmp_path / "compiled").exists()


@pytest.mark.parametrize("terminal", [True, False])
def test_a_slow_compilation_shows_on_a_terminal(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    with progress.compiling_notice():
        deadline = time.monotonic() + (60 if terminal else 0.1)
        while not screen.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
    assert ("compiling" in screen.getvalue()) == terminal


def test_an_option_that_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setattr(
        fused, "_CPU_OPTIONS", {"xla_no_such": 1, "xla_cpu_prefer_vector_width": 256}
    )
    assert fused._accepted_options.__wrapped__() == {"xla_cpu_prefer_vector_width": 256}


@pytest.mark.parametrize("reorders", [True, False])
def test_the_solver_needs_neither_the_attribute_nor_one_kind_of_sum(
    forget, monkeypatch, rng, reorders
):
    series = rng.normal(size=(301, 2))
    expected = jaxel.statistic(jaxel.PBEL(b=0.1), series, normalizer=np.eye(2)).value
    monkeypatch.setattr(fused, "set_xla_metadata", None)
    monkeypatch.setattr(fused, "_reorders_sums", lambda: reorders)
    jax.clear_caches()
    with jax.enable_x64(True):
        found = jaxel.statistic(jaxel.PBEL(b=0.1), jnp.asarray(series), normalizer=np.eye(2)).value
        assert float(found) == pytest.approx(expected, rel=1e-10)
    assert fused.tuned_path().startswith("no")


def test_written_out_keys_draw_what_jax_draws():
    def draws(key):
        key = jax.random.fold_in(jax.random.split(key, 3)[2], 77)
        return jax.random.bits(key, (3, 5)), jax.random.bits(key, (9,), jnp.uint8)

    key = key_of(np.array([5, 2**32 - 1], np.uint32))
    jax.tree.map(np.testing.assert_array_equal, jax.jit(draws)(key), draws(standard_key(key)))


def test_the_shipped_directions_give_scipys_sobol_points():
    points = (qmc.Sobol(1600, scramble=False).random(8) * 2**16).astype(np.uint16)
    np.testing.assert_array_equal(points[[1, 3, 7]], brownian._directions()[:3])
