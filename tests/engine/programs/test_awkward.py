"""Interpreted and compiled functions agree, even on numbers where NumPy and XLA do not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxel._engine.programs import Call, UserCode

AWKWARD = [0.0, -0.0, 5e-324, -3e-310, 3e-308, 1e-170, 1e300, np.inf, -np.inf, np.nan, -745.0]
STEPS = [
    lambda a, b: a * b,
    lambda a, b: a / b,
    lambda a, b: a - b,
    lambda a, b: jnp.exp(a),
    lambda a, b: jnp.log(jnp.abs(a)),
    lambda a, b: jnp.sign(a),
    lambda a, b: jnp.round(a),
    lambda a, b: jnp.maximum(a, b),
    lambda a, b: jnp.arctan2(a, b),
    lambda a, b: jnp.copysign(1.0, a),
    lambda a, b: a**-1,
    lambda a, b: 1.0 * (a == 0),
    lambda a, b: jnp.sort(a),
    lambda a, b: jnp.cumprod(a),
    lambda a, b: jnp.where(a > b, a, b),
    lambda a, b: (lax.complex(a, b) ** 2).real,
    lambda a, b: jnp.cumsum(a.astype(jnp.bfloat16)).astype(a.dtype),
    lambda a, b: a.astype(jnp.float32).astype(a.dtype),
    lambda a, b: a.astype(jnp.int32).astype(a.dtype),
]


def called(code, *arguments):
    return code(*arguments)


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2, 3))])
def test_random_functions_of_awkward_numbers(seed):
    rng = np.random.default_rng(seed)
    interpreted = 0
    for _ in range(25):
        recipe = rng.integers([len(STEPS), 2, 2], size=(3, 3))

        def function(a, b, recipe=recipe):
            for step, first, second in recipe:
                a, b = STEPS[step]((a, b)[first], (a, b)[second]), a
            return a

        code = UserCode(function)
        for share in (0, 0.1, 0.1, 0.3, 1):
            inputs = rng.normal(size=(2, 4))
            inputs = np.where(rng.uniform(size=(2, 4)) < share, rng.choice(AWKWARD, (2, 4)), inputs)
            call = Call(called, (code,), tuple(inputs))
            call._program()[0].spent = 0.0  # or one awkward input would leave it compiled
            found = call.interpreted()
            interpreted += call._program()[0].spent < np.inf
            np.testing.assert_allclose(found, call.compiled(), 1e-6, 0, err_msg=str(recipe))
    assert interpreted > 30


def test_a_loop_counts_toward_the_memory_of_a_lane():
    def spread(x):
        return lax.fori_loop(0, 2, lambda i, last: jnp.abs(x[:, None] - x[None] + last).mean(), 0.0)

    trace = UserCode(spread).trace_for(jax.ShapeDtypeStruct((100,), np.float32))
    assert trace.graph.largest == 100**2
