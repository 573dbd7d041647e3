"""`jaxel.dual`: the solver against its own objective, which JAX differentiates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxel
from jaxel import Status, dual
from jaxel._numerics import interpreted, wide
from jaxel.dual import _newton as newton
from jaxel.dual import _passes as passes
from jaxel.dual._problem import WeightedPoints

pytestmark = pytest.mark.usefixtures("x64")


def test_the_pseudo_log_meets_the_logarithm_with_two_derivatives():
    slope = jax.grad(dual.pseudo_log)
    for z in (0.25 - 1e-9, 0.25 + 1e-9):
        found = dual.pseudo_log(z, 0.25), slope(z, 0.25), jax.grad(slope)(z, 0.25)
        np.testing.assert_allclose(found, [np.log(0.25), 4, -16], rtol=1e-6)
    assert jax.grad(slope)(-3.0, 0.25) == pytest.approx(-16)


@pytest.mark.parametrize("schedule", ["narrow", "wide", "interpreted"])
@pytest.mark.parametrize(("n", "k", "penalised"), [(20, 1, False), (300, 3, True), (70, 12, True)])
def test_the_written_out_derivatives_are_those_of_the_objective(rng, schedule, n, k, penalised):
    points, unknowns = rng.normal(size=(n, k)), np.append(1 + 0.2 * penalised, np.ones(k))
    assert (unknowns[0] + points @ unknowns[1:] < 1 / n).any()  # some z lie on the parabola
    penalty = np.eye(k) + 0.3 if penalised else None
    free = slice(0 if penalised else 1, None)
    start = jnp.array(unknowns - np.eye(k + 1)[0])[free]
    with wide(schedule == "wide"), interpreted(schedule == "interpreted"):
        cloud = passes.prepared(WeightedPoints(jnp.array(points.T), None), start)
        padded = None if penalty is None else jnp.pad(penalty, (1, 0))
        gradient, curvature = jax.jit(newton.derivatives)(
            newton.DualProblem(cloud, padded, 0), start
        )
    expected = jax.grad(dual.objective)(unknowns, points, penalty)[free]
    np.testing.assert_allclose(gradient, expected, rtol=1e-9)
    expected = jax.hessian(dual.objective)(unknowns, points, penalty)[free, free]
    np.testing.assert_allclose(-curvature, expected, rtol=1e-9)


@pytest.mark.parametrize("penalty", [None, np.zeros((2, 2)), np.array([[0.5, 0.2], [0.2, 0.1]])])
def test_the_maximum_is_scipys_and_has_the_envelopes_slope(rng, penalty):
    points = 0.4 + rng.normal(size=(30, 2))
    loss = jax.jit(jax.value_and_grad(lambda x: -dual.objective(x, points, penalty)))
    best = optimize.minimize(loss, [1.0, 0, 0], jac=True, options={"gtol": 1e-10})
    found = dual.solve(points, penalty)
    assert found.status == Status.CONVERGED and found.value == pytest.approx(-best.fun, rel=1e-9)
    np.testing.assert_allclose(found.unknowns, best.x, atol=1e-6)
    slopes = jax.grad(lambda x: dual.solve(x, penalty).value)(points)
    expected = jax.grad(dual.objective, 1)(found.unknowns, points, penalty)
    np.testing.assert_allclose(slopes, expected, atol=1e-9)


def test_pbel_is_a_multiple_of_the_maximum_for_its_blocks(rng):
    series, psi = rng.normal(size=(50, 2)), np.eye(2) + 0.5
    blocks = np.lib.stride_tricks.sliding_window_view(series, 10, axis=0).mean(axis=2)
    value = dual.solve(blocks, 41 * psi / (0.3 * 50**2)).value
    statistic = jaxel.statistic(jaxel.PBEL(b=0.2, c=0.3), series, normalizer=psi).value
    assert 2 * 41 * value / 10 == pytest.approx(statistic, rel=1e-9)


def test_a_batch_has_a_status_for_each_member(rng):
    points = rng.normal(size=(4, 30, 2))
    points[1] += 9
    points[2, 0, 0] = np.nan
    penalties = np.array([np.eye(2), np.zeros((2, 2)), np.eye(2), -np.eye(2)])
    found = jax.vmap(dual.solve)(points, penalties)
    assert found.status.tolist() == [Status.CONVERGED, Status.OUTSIDE, *[Status.INVALID] * 2]
    assert found.value[1] == np.inf and np.isnan(found.value[2:]).all()


@pytest.mark.parametrize("shapes", [[(5,)], [(2, 5, 1)], [(0, 2)], [(5, 2), (3, 3)]])
def test_a_wrong_shape_is_named(shapes):
    with pytest.raises(ValueError, match="must have shape"):
        dual.solve(*map(np.ones, shapes))
