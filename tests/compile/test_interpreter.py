"""NumPy's way of running a trace, against XLA's."""

import subprocess
import sys
import types
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import jaxel
from jaxel import BEL, EBEL, EL, EWC, PBEL, PEBEL, NeweyWest, SelfNormalized, models
from jaxel._calibration import references
from jaxel._compile import Call, Stacked, UserCode, calls, graph, operations


def counted(x):
    def step(state):
        return state[0] * 1.7, state[1] + 1

    return lax.while_loop(lambda state: jnp.abs(state[0]).sum() < 90, step, (x, 0))


def index(x):
    return (x[0] * 4).astype(jnp.int32)  # some lie outside the array


FUNCTIONS = {
    "elementwise": lambda x: [
        f(x) for f in (jnp.exp, jnp.log, jnp.tanh, jnp.sign, jnp.round, jax.nn.sigmoid, lax.erf)
    ],
    "powers": lambda x: (x**3, x**-2, jnp.abs(x) ** 0.3, lax.rsqrt(x), x % 0.7, lax.round(2 * x)),
    "whole": lambda x: (
        index(x) // 3,
        index(x) % -2,
        lax.div(index(x), jnp.int32(0)),
        index(x) >> 1,
        lax.clz(index(x)),
        (x * 1e10).astype(jnp.int32),
        jnp.log(x).astype(jnp.int32),
    ),
    "shapes": lambda x: (
        x.T[::-2],
        jnp.stack([x, 2 * x], 1),
        jnp.concatenate([x, jnp.ones((1, 5))]),
        jnp.tile(x, (2, 1)),
        jnp.split(x, [2], 1),
        lax.pad(x, x[0, 0], [(1, -1, 1), (-1, 2, 0)]),
    ),
    "gathers": lambda x: (
        x[index(x)],
        x.at[:, index(x)].get(mode="fill"),
        jnp.take_along_axis(x, jnp.argsort(x, 1), 1),
        lax.dynamic_slice_in_dim(x, index(x)[0], 2, 1),
    ),
    "scatters": lambda x: (
        x.at[index(x)].add(1.0),
        x.at[index(x)[0]].set(x[1]),
        x.at[:, index(x)].multiply(2.0, mode="clip"),
        lax.dynamic_update_slice_in_dim(x, x[:2], index(x)[1], 0),
    ),
    "sums": lambda x: (
        x.sum(0),
        x.prod(),
        jnp.log(x).max(1),
        jnp.argmin(jnp.log(x), 1),
        lax.cumsum(x, 1, reverse=True),
        lax.cummax(x),
        jnp.sort(jnp.log(x), 0),
        jnp.searchsorted(jnp.sort(x[0]), x[1]),
    ),
    "algebra": lambda x: (
        x @ x.T,
        jnp.einsum("ij,ik->ijk", x, x),
        jnp.linalg.cholesky(x @ x.T),
        jnp.linalg.cholesky(-x @ x.T),
        jax.scipy.linalg.solve_triangular(x[:, :4], x, lower=True, trans=1),
        jnp.linalg.qr(x.T, mode="complete"),
        jnp.fft.irfft(jnp.fft.rfft(x, 8) ** 2),
    ),
    "control": lambda x: (
        counted(x),
        lax.scan(lambda a, b: (a * b + 1, a), x[0], x, reverse=True),
        lax.map(counted, x),
        lax.switch(index(x)[2], [jnp.sin, jnp.cos, jnp.abs], x),
    ),
    "derivatives": lambda x: jax.grad(lambda y: jax.nn.logsumexp(jax.nn.relu(y)[index(x)]))(x),
    "without a rule": lambda x: (jnp.linalg.eigvalsh(x @ x.T), jax.scipy.special.gammaln(x * x)),
    "draws": lambda x: jax.random.normal(jax.random.key(index(x)[0]), (3,)),
}


def applied(code, *arguments):
    return code(*arguments)


def assert_alike(found, expected):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        np.testing.assert_allclose(one, other, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_rule_gives_what_xla_gives_alone_and_in_lanes(name, rng):
    lanes = rng.normal(size=(6, 4, 5))
    for values in (lanes[0], Stacked(lanes)):
        call = Call(applied, (UserCode(FUNCTIONS[name]),), (values,))
        assert_alike(call.interpreted(), call.compiled())


EXTREME = [0.0, -0.0, 5e-324, -3e-310, 3e-308, 1e-170, 1e300, np.inf, -np.inf, np.nan, -745.0]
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


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2, 3))])
def test_random_functions_of_extreme_numbers(seed):
    """The two ways agree even on numbers that NumPy and XLA treat differently."""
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
            inputs = np.where(rng.uniform(size=(2, 4)) < share, rng.choice(EXTREME, (2, 4)), inputs)
            call = Call(applied, (code,), tuple(inputs))
            call._program()[0].is_interpretable = True  # whatever the last input was
            found = call.interpreted()
            interpreted += call._program()[0].is_interpretable
            np.testing.assert_allclose(found, call.compiled(), 1e-6, 0, err_msg=str(recipe))
    assert interpreted > 30


def test_a_loop_counts_toward_the_memory_of_a_lane():
    def spread(x):
        return lax.fori_loop(0, 2, lambda i, last: jnp.abs(x[:, None] - x[None] + last).mean(), 0.0)

    trace = UserCode(spread).trace_for(jax.ShapeDtypeStruct((100,), np.float32))
    assert trace.graph.largest == 100**2


@pytest.mark.parametrize("rule", [lambda shapes, renamed: None, lambda shapes: lambda: None])
def test_a_step_that_jax_has_changed_costs_only_time(rule, rng, monkeypatch, forget, faults):
    monkeypatch.setitem(operations.RULES, "cumsum", lambda shapes, **_: rule(shapes))
    values = rng.normal(size=5)
    assert_alike(Call(applied, (UserCode(jnp.cumsum),), (values,)).run(), np.cumsum(values))
    assert "JAX may have changed" in faults.pop().getMessage()


@pytest.mark.parametrize("part", ["Literal", "jaxprs_in_params", "Step.bind", "Graph._append"])
def test_studies_run_if_a_trace_can_no_longer_be_read(part, monkeypatch, forget, faults):
    def study():
        def draw(key, n):
            return lax.scan(lambda x, e: (rho * x + e,) * 2, 0.0, jax.random.normal(key, (n,)))[1]

        return jaxel.simulate(lambda x: jnp.mean(x**2), draw, 20, replications=64)["mean"][0]

    expected = {}
    for rho in (0.2, 0.7):
        expected[rho] = study()
    forget()
    monkeypatch.setattr(graph, "core", types.SimpleNamespace(**vars(graph.core)))
    owner, _, name = part.rpartition(".")
    monkeypatch.delattr(getattr(graph, owner or "core"), name)
    if name != "_append":  # which stands for a fault that only a user's trace shows
        graph.is_readable.cache_clear()
    try:
        for rho in (0.2, 0.7):
            assert study() == pytest.approx(expected[rho], rel=1e-12)
    finally:
        graph.is_readable.cache_clear()
    assert faults
    faults.clear()


def two_moments(z, theta):
    return z[0] - theta[0], (z[0] - theta[0]) ** 2 - theta[1]


@dataclass(frozen=True)
class Signs(jaxel.calibrations.Calibration):
    draws: int = 19

    def resampler(self, moments, length, key):
        return lambda key: moments * jax.random.rademacher(key, (len(moments), 1), float)


METHODS = [EL(), BEL(b=0.05), PBEL(b=0.1), EBEL(), PEBEL(), SelfNormalized(), EWC(), NeweyWest()]
MODELS = [
    ("y", None),
    (["y", "x"], "y ~ x"),
    (["y", "x", "z", "w"], "y ~ x | z + w"),
    (["hit", "x"], models.GLM("binomial")),
    ("y", models.Quantile(0.7)),
    (["y", "x"], models.Moments(two_moments, [0.0, 1.0])),
]
CALIBRATIONS = ["auto", "sieve", Signs()]


@pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")
@pytest.mark.parametrize(
    "seed", [0, 2, 5, *(pytest.param(x, marks=pytest.mark.slow) for x in (1, 3, 4, *range(6, 18)))]
)
def test_every_way_gives_the_same_statistics_and_draws(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    columns, model = MODELS[seed % 6]
    method, calibration = METHODS[(seed + seed // 6) % 8], CALIBRATIONS[rng.integers(3)]
    z, w, v, u = rng.normal(size=(4, rng.integers(70, 100)))
    frame = pd.DataFrame({"y": z + w + v + u, "x": z + w + v, "z": z, "w": w, "hit": 1.0 * (u > v)})
    results, drawn = [], []
    draws = references.BootstrapLaw
    monkeypatch.setattr(references, "BootstrapLaw", lambda *x: drawn.append(x[0]) or draws(*x))
    for way in ("never", "always"):
        monkeypatch.setenv("JAXEL_COMPILE", way)
        fit = jaxel.fit(frame[columns], model, method=method, calibration=calibration, draws=19)
        test = fit.test({0: fit.estimate[0] + fit.stderr[0]})
        results.append([*fit.estimate, *fit.stderr, test.statistic, test.pvalue])
    np.testing.assert_allclose(*results, rtol=1e-9)
    np.testing.assert_allclose(*drawn, rtol=1e-9, atol=1e-12)


def test_a_small_study_is_the_same_either_way(monkeypatch):
    tables = []
    for way in ("never", "always"):
        monkeypatch.setenv("JAXEL_COMPILE", way)
        process = jaxel.processes.AR(0.5)
        tables.append(jaxel.coverage(PBEL(b=0.1), process, 50, replications=64))
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)  # widths are kept in float32


def test_a_first_fit_compiles_nothing(rng, forget, compilations):
    compilations.clear()
    jaxel.fit(rng.normal(size=200), method=EWC(), calibration="fixed-b").summary()
    assert not compilations


def test_a_loop_compiles_once_it_has_cost_as_much_as_compiling(forget, compilations, monkeypatch):
    call = Call(applied, (UserCode(jnp.cumsum),), (np.ones(5),))
    call.run()
    (program,) = calls._programs
    monkeypatch.setattr(calls, "_PROGRAM", 4.5 * program.spent)
    monkeypatch.setattr(calls, "_EQUATION", 0)
    monkeypatch.setattr(calls, "_PASSES", 0)
    counts = []
    for _ in range(8):
        compilations.clear()
        assert call.run().tolist() == [1, 2, 3, 4, 5]
        counts.append(len(compilations))
    assert np.flatnonzero(counts).tolist() == [3]  # the fifth call in all


@pytest.mark.parametrize(
    ("program", "unwanted"),
    [
        ("from jaxel._cli import app", ["jax", "pandas", "scipy"]),
        (
            "jaxel.critical_value(jaxel.BEL(b=0.1))",
            ["pandas", "scipy.stats", "jaxel._fit"],
        ),
    ],
)
def test_only_what_is_needed_is_imported(program, unwanted):
    check = f"import sys, jaxel; {program}; print(*set({unwanted}) & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).split() == []
