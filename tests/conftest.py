import collections

import jax
import numpy as np
import pytest

from jaxel._compile import calls
from jaxel._engine import compute, executors


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        # Tests use short runs, whose large errors draw a warning. The manual's examples may not.
        if item.path.name.startswith("test_") and item.path.name != "test_manual.py":
            item.add_marker(pytest.mark.filterwarnings("ignore:the critical value .* has an error"))
    seen = set()
    for item in (item for item in items if item.get_closest_marker("slow_after_first")):
        if item.function in seen:
            item.add_marker("slow")
        seen.add(item.function)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that grows whenever JAX lowers a program."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert seen, "JAX has renamed the event"
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def computed(monkeypatch):
    """The number of replications in each chunk that is computed."""
    sizes, original = [], compute.Worker.compute

    def spy(self, task, start, stop, total):
        sizes.append(stop - start)
        return original(self, task, start, stop, total)

    monkeypatch.setattr(compute.Worker, "compute", spy)
    return sizes


@pytest.fixture
def forget(tmp_path, monkeypatch):
    """Start with no programs and an empty cache. Calling the fixture is like a new process."""

    def start_again():
        monkeypatch.setattr(calls, "_programs", collections.OrderedDict())
        monkeypatch.setattr(calls, "_by_key", {})
        executors._account.cache_clear()

    monkeypatch.setenv("JAXEL_CACHE_DIR", str(tmp_path / "cache"))
    start_again()
    return start_again
