"""Settings for the tests and for the examples in docstrings."""

import logging
import os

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
