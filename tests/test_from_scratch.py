"""The plain JAX of docs/from-scratch.md shares no code with jaxel, and agrees with it."""

import re

import jax
import numpy as np
import pytest
from refresh_examples import ROOT

import jaxel


@pytest.fixture(scope="module")
def page():
    text = (ROOT / "docs" / "from-scratch.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M))
    names = {}
    exec(code.partition("with jax.enable_x64")[0], names)
    return names


def test_the_statistic_is_jaxels_inside_and_outside_the_hull(page, rng, x64):
    samples = rng.normal(size=(200, 60, 2))
    statistics = jax.jit(jax.vmap(lambda series, c: page["statistic"](series, 15, c), (0, None)))
    for c in (0.01, 2.0, np.inf):
        expected = jaxel.statistic(jaxel.PBEL(block_size=15, c=c), samples).value
        np.testing.assert_allclose(statistics(samples, c), expected, rtol=1e-7)
    assert 0 < np.isinf(expected).sum() < 100


@pytest.mark.slow
def test_the_critical_value_is_jaxels(page, x64):
    value, stderr = page["critical_value"](jax.random.key(1), 100, 2, 10, 0.5, replications=20_000)
    expected = jaxel.critical_value(jaxel.PBEL(b=0.1, c=0.5), k=2, grid=100)
    assert abs(value - expected.value) < 4 * np.hypot(stderr, expected.stderr)
