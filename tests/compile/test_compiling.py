"""Compiled code: how much is kept, in memory and on disk, and what XLA is asked for."""

import errno
import gc
import io
import os
import threading
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import jaxel
from jaxel._compile import Call, UserCode, ValueCode, calls, disk, progress
from jaxel._engine import executors
from jaxel._numerics import fused, key_of, standard_key
from jaxel.processes import _brownian


@pytest.fixture
def entries(forget, tmp_path):
    """Use jaxel's cache, for even the quickest compilation. Calling the fixture lists it."""
    settings = {"jax_compilation_cache_dir": None, "jax_persistent_cache_min_compile_time_secs": 0}
    kept = {name: jax.config.values[name] for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    yield lambda: sorted(tmp_path.glob("cache/compiled/*/*-cache"))
    for name, value in kept.items():
        jax.config.update(name, value)


def apply(code, values):
    return code(values)


def compiled(function):
    return Call(apply, (UserCode(function),), (np.ones(2),)).compiled().tolist()


def test_the_next_process_finds_the_code_and_no_setting_changes(entries, forget):
    hits, settings = [], dict(jax.config.values)

    def listen(event, **_):
        hits.extend([event] * event.endswith("cache_hits"))

    first = compiled(jnp.cos)
    forget()
    jax.monitoring.register_event_listener(listen)
    assert compiled(jnp.cos) == first
    jax.monitoring.unregister_event_listener(listen)
    assert len(hits) == len(entries()) == 1 and dict(jax.config.values) == settings


def test_a_users_function_is_known_by_its_steps_and_given_its_numbers(entries):
    for factor in (2.0, 3.0, 2.0):
        assert compiled(lambda x, factor=factor: factor * x) == [factor] * 2
        assert compiled(lambda x, factor=factor: factor + x) == [factor + 1] * 2
    assert len(entries()) == 2


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b"", bytes.upper])
def test_a_damaged_entry_costs_only_time(entries, forget, damage):
    first = compiled(jnp.cos)
    (entry,) = entries()
    entry.write_bytes(damage(entry.read_bytes()))
    forget()
    assert compiled(jnp.cos) == first


def test_a_folder_that_others_can_write_to_is_not_used(entries, tmp_path):
    (folder := tmp_path / "cache" / "compiled").mkdir(parents=True)
    folder.chmod(0o777)
    assert compiled(jnp.abs) == [1, 1] and not entries()


def test_a_cache_that_cannot_be_had_costs_only_time(entries, forget, tmp_path, monkeypatch):
    def homeless(name):
        raise RuntimeError("Could not determine home directory")

    def work():
        forget()
        law = jaxel.critical_value(jaxel.EL(), grid=20, replications=64)
        return compiled(jnp.cos), law.value, law.source

    (tmp_path / "cache").write_text("a file in its place")
    blocked = work()
    monkeypatch.delenv("JAXEL_CACHE_DIR")
    monkeypatch.setattr("platformdirs.user_cache_dir", homeless)
    assert work() == blocked and blocked[2] == "simulation"


def test_the_oldest_code_is_released_in_memory_and_on_disk(entries, monkeypatch):
    monkeypatch.setattr(calls, "_MOST_PROGRAMS", 2)
    compiled(jnp.cos)
    (entry,) = entries()
    monkeypatch.setattr(disk, "MOST_BYTES", 2 * entry.stat().st_size)
    first = weakref.ref(next(iter(calls._programs)))
    for function in (jnp.sin, jnp.tan, jnp.abs, jnp.negative):
        compiled(function)
    assert first() is None and not entry.exists()
    assert len(calls._programs) == 2 and 0 < len(entries()) < 4


def test_jax_holds_no_code_that_was_released(forget, monkeypatch):
    monkeypatch.setattr(calls, "_MOST_PROGRAMS", 2)
    client = jax.devices()[0].client
    live = []
    for powers in ([2, 3], [4, 5, 6]):
        for power in powers:
            compiled(lambda x, power=power: x**power)
        gc.collect()
        live.append(len(client.live_executables()))
    assert live[1] <= live[0]


def test_a_users_own_cache_and_the_switch_are_respected(entries, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("JAXEL_NO_CACHE", "1")
        compiled(jnp.sin)
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "own"))
    compiled(jnp.tan)
    assert not entries()


@pytest.mark.parametrize("has_hard_links", [True, False])
def test_a_file_is_whole_or_as_it_was(tmp_path, monkeypatch, has_hard_links):
    def failing(number):
        def call(*_):
            raise OSError(number, os.strerror(number))

        return call

    if not has_hard_links:
        monkeypatch.setattr(os, "link", failing(errno.EPERM))
    path = tmp_path / "folder" / "file"
    for content in (b"first", b"second"):
        disk.write_atomically(path, content, replace=False)
    assert path.read_bytes() == b"first"
    disk.write_atomically(path, b"third")
    monkeypatch.setattr(os, "replace", failing(errno.ENOSPC))
    monkeypatch.setattr(os, "rename", failing(errno.ENOSPC))
    with pytest.raises(OSError, match="No space"):
        disk.write_atomically(path, b"fourth")
    assert path.read_bytes() == b"third" and list(path.parent.iterdir()) == [path]


def test_the_programs_of_a_study_compile_side_by_side(forget, monkeypatch):
    """Neither compilation may end until the other has begun."""
    both, compile_one = threading.Barrier(2, timeout=120), calls.compile_through_cache

    def meeting(*arguments, **options):
        both.wait()
        return compile_one(*arguments, **options)

    monkeypatch.setattr(executors, "core_count", lambda: 2)
    monkeypatch.setattr(calls, "compile_through_cache", meeting)
    table = jaxel.simulate(jnp.mean, jaxel.processes.AR(0.0), [3, 4], replications=64)
    assert len(table) == len(calls._programs) == 2


def test_a_study_says_when_it_compiles(forget, capsys):
    jaxel.bound_table(jaxel.BEL(b=0.4), n=50, processes=jaxel.processes.AR(0.5), progress=True)
    assert "compiling" in capsys.readouterr().err


@pytest.mark.parametrize("terminal", [True, False])
def test_a_compilation_shows_on_a_terminal(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    with progress.compiling_notice():
        assert ("compiling" in screen.getvalue()) == terminal


def test_an_option_that_xla_lacks_is_left_out(forget, monkeypatch):
    monkeypatch.setattr(calls, "compiler_options", lambda *_: {"xla_no_such": 1})
    assert compiled(jnp.negative) == [-1, -1]


def test_the_solver_does_not_need_the_attribute(forget, monkeypatch, rng):
    series = rng.normal(size=(70, 1))
    expected = jaxel.statistic(jaxel.BEL(b=0.1), series).value
    monkeypatch.setattr(fused, "set_xla_metadata", None)
    jax.clear_caches()
    with jax.enable_x64(True):
        found = jaxel.statistic(jaxel.BEL(b=0.1), jnp.asarray(series)).value
        assert float(found) == pytest.approx(expected, rel=1e-10)
    assert fused.tuned_path().startswith("no")


def test_the_shortcuts_of_a_users_study_give_what_jax_gives(rng, x64):
    def function(key, divisor, whole, values):
        indexes = jax.random.randint(key, (40, 50), 0, 50, jnp.int32)
        return whole % divisor, indexes, values[indexes, 0], values.cumsum(0), values.T.cumsum(1)

    def seeded(code, seed, *arrays):
        return code(standard_key(key_of(seed)), *arrays)

    seed, values = np.array([5, 7], np.uint32), rng.normal(size=(50, 3))
    for divisor in (0, 1, 2, 3, 50, 2**16 + 1, 2**31 - 1, 2**31 + 1, 2**32 - 1):
        whole = rng.integers(2**32, size=1000)
        whole[:500] = whole[:500] // max(divisor, 1) * divisor - np.arange(500) % 2
        arrays = np.uint32(divisor), np.append(whole, 2**32 - 1).astype(np.uint32), values
        found = Call(seeded, (ValueCode(function),), (seed, *arrays)).compiled()
        expected = function(jax.random.wrap_key_data(seed), *map(jnp.asarray, arrays))
        jax.tree.map(np.testing.assert_array_equal, found[:3], expected[:3])
        np.testing.assert_allclose(found[3], np.cumsum(values, 0), atol=1e-13)
        np.testing.assert_allclose(found[4], np.cumsum(values.T, 1), atol=1e-13)


def test_written_out_keys_draw_what_jax_draws():
    def draws(key):
        key = jax.random.fold_in(jax.random.split(key, 3)[2], 77)
        return jax.random.bits(key, (3, 5)), jax.random.bits(key, (9,), jnp.uint8)

    key = key_of(np.array([5, 2**32 - 1], np.uint32))
    jax.tree.map(np.testing.assert_array_equal, jax.jit(draws)(key), draws(standard_key(key)))


def test_the_shipped_directions_give_scipys_sobol_points():
    points = (qmc.Sobol(1600, scramble=False).random(8) * 2**16).astype(np.uint16)
    np.testing.assert_array_equal(points[[1, 3, 7]], _brownian._directions()[:3])
