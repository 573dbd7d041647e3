"""Settings for the tests and for the examples in docstrings."""

import ctypes
import gc
import logging
import mmap
import os
import platform
from pathlib import Path

import jax
import pytest

from jaxel._compile import calls

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep out of the user's cache folder, and share compiled code between the run's processes."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["JAXEL_CACHE_DIR"] = str(shared / "cache")


class MemoryKeeper:
    """Frees what compiling has left behind, or a worker would grow to over 3 GB."""

    limit = 1.2e9  # bytes between tests; a compilation takes up to half as much again

    def held(self):
        """The bytes of this process, once glibc has given back what is free."""
        ctypes.CDLL(None).malloc_trim(0)
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE

    def release(self):
        if platform.libc_ver()[0] != "glibc" or self.held() < self.limit:
            return
        calls._programs.clear()
        calls._by_key.clear()
        jax.clear_caches()
        gc.collect()
        self.limit = max(self.limit, self.held() + 2e8)  # or every test would compile anew


@pytest.fixture(scope="session")
def memory_keeper():
    return MemoryKeeper()


@pytest.fixture(autouse=True)
def bounded_memory(memory_keeper):
    yield
    memory_keeper.release()


@pytest.fixture(autouse=True)
def no_loop_so_far():
    """Or what one test compiles would depend on those before it."""
    for program in calls._programs:
        program.spent = 0.0
        program.is_interpretable = True


@pytest.fixture(autouse=True)
def faults():
    """What jaxel logs about its interpreter. A test fails unless it leaves this list empty."""
    records = []
    handler = logging.Handler()
    handler.emit = records.append
    logging.getLogger("jaxel").addHandler(handler)
    yield records
    logging.getLogger("jaxel").removeHandler(handler)
    assert not records, "\n".join(map(logging.Formatter().format, records))
