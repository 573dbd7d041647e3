"""Settings for the tests and for the examples in docstrings."""

import os

import jax
import pytest

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the tests out of the user's cache folder."""
    os.environ["JAXEL_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))
