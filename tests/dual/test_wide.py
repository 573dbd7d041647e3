"""The accelerator's schedule gives the answers of the CPU's."""

from functools import partial

import check_solver
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jaxel
from jaxel._numerics import DroppingLoop, affine_recursion, autoregress, in_one_pass, wide
from jaxel.dual._problem import CONVERGED, FAILED, OUTSIDE, Effort, WeightedPoints
from jaxel.dual._radius import Rays, crossings
from jaxel.dual._solving import solve

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
@partial(jax.vmap, in_axes=(0, 0, None))
def quickly(points, count, penalty):
    return solve(
        WeightedPoints(points, count), penalty, Effort(400, thorough=False, accuracy="draw")
    )


def solved(points, counts, penalty, is_wide):
    with wide(is_wide):
        return quickly(points, counts, penalty)


def test_hard_solves_are_proved_or_left_undecided(monkeypatch):
    monkeypatch.setattr(check_solver, "COUNT", 256)
    for name, points, inside in check_solver.samples(np.random.default_rng(0), 2):
        if name == "tied and repeated":  # its rank is too low for any quick phase
            continue
        counts = np.full(256, points.shape[1], np.int32)
        status = solved(points.swapaxes(1, 2), counts, None, True).status
        assert np.all((status == np.where(inside, CONVERGED, OUTSIDE)) | (status == FAILED)), name
        left = solved(points.swapaxes(1, 2), counts, None, False).status == FAILED
        assert np.sum((status == FAILED) & ~left) <= 8, name  # which rounding may tip either way


@pytest.mark.parametrize("penalty", [None, 0.1 * np.eye(2)], ids=["EL", "penalised"])
def test_values_equal_those_of_the_narrow_schedule(rng, penalty):
    points = rng.normal(size=(256, 2, 40)) + rng.normal(size=(256, 2, 1))
    counts = rng.integers(10, 41, 256).astype(np.int32)
    points = np.where(np.arange(40) < counts[:, None, None], points, points[:, :, :1])
    narrow, found = (solved(points, counts, penalty, is_wide) for is_wide in (False, True))
    assert (penalty is None) == np.any(narrow.status == OUTSIDE)
    np.testing.assert_array_equal(found.status, narrow.status)
    np.testing.assert_allclose(found.value, narrow.value, rtol=1e-5)


@pytest.mark.parametrize("float32_first", [False, True])
def test_radii_equal_those_of_the_narrow_schedule(rng, float32_first):
    """The second batch has its real points in the first of two tiles."""
    batches = [
        WeightedPoints(jnp.array(rng.normal(size=(32, 1, 50))), jnp.int32(40)),
        WeightedPoints(jnp.array(rng.normal(size=(8, 1, 400))), jnp.int32(170), jnp.int32(200)),
    ]
    penalties, targets = rng.uniform(0, 0.1, (40, 1, 1)), rng.choice([0.5, 4.0], 40)
    aims = penalties, np.ones((40, 1)), targets, np.full(40, 1e-3), np.full(40, 100, np.int32)
    problem = batches, Rays(*map(jnp.array, aims)), jnp.zeros((32, 2))
    expected = crossings(*problem).radius
    with wide(True):
        found = crossings(*problem, float32_first).radius
    assert np.all(expected > 0)
    np.testing.assert_allclose(found, expected, rtol=1e-5 if float32_first else 1e-9)


def test_finished_problems_are_dropped_from_nested_batches():
    widths = []

    def advance(data, state):
        jax.debug.callback(lambda _: widths.append(1), state)
        return state + data["step"]

    count_up = DroppingLoop(lambda data, state: state < data["end"], advance, narrowing=8)
    steps = np.arange(1, 5)
    ends = np.append(np.zeros(13, int), [3, 50, 100])  # so 12 of the 64 are unfinished

    def end_of(step, end):
        return count_up({"step": step, "end": end}, jnp.int64(0))

    found = jax.vmap(jax.vmap(end_of, (None, 0)), (0, None))(steps, ends)
    np.testing.assert_array_equal(found, -(-ends // steps[:, None]) * steps[:, None])
    jax.effects_barrier()
    assert len(widths) <= 2 * 100 * 8  # two rounds; for 100 × 64, if none were dropped


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_one_pass_skips_points_without_weight(rng, size):
    weights, x = np.append(rng.uniform(size=size), 0), np.append(rng.normal(size=size), np.nan)
    sums = in_one_pass(lambda w, x, a: [w * jnp.exp(a * x)], weights, x, 2.0)
    maxima = in_one_pass(lambda w, x: [x], weights, x, combine=jax.lax.max)
    assert sums[0] == pytest.approx(weights[:-1] @ np.exp(2 * x[:-1]), rel=1e-12)
    assert maxima[0] == max(x[:-1].max(), 0)


@pytest.mark.parametrize(("lags", "n"), [([0.999], 5000), ([1.6, -0.64], 3), ([0, 0, 0.9], 70)])
def test_blocked_autoregressions_are_scipys(rng, lags, n):
    start, shocks = rng.normal(size=(len(lags), 2)), rng.normal(size=(n, 2))
    with wide(True):
        found = autoregress(jnp.array(lags), start, shocks)
    polynomial = np.append(1, np.negative(lags))
    for i in range(2):
        state = signal.lfiltic([1], polynomial, start[:, i])
        expected = signal.lfilter([1], polynomial, shocks[:, i], zi=state)[0]
        np.testing.assert_allclose(found[:, i], expected, atol=1e-10)


def test_wide_samples_are_the_narrow_ones(rng):
    var = jaxel.processes.VAR(0.2 * rng.normal(size=(2, 3, 3)))
    slopes = rng.uniform(0.5, 1.3, (300, 2))

    def both():
        return var.sample(300, jax.random.key(0)), affine_recursion(slopes, 0.1, jnp.ones(2))

    with wide(True):
        found = jax.jit(both)()
    for one, expected in zip(found, jax.jit(both)(), strict=True):
        np.testing.assert_allclose(one, expected, atol=1e-12)
