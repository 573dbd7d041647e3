import numpy as np
import pytest
from oracles import inside_hull

import jaxel
from jaxel import BEL, EBEL, EL, PBEL, PEBEL, SelfNormalized, Status


def awkward_samples(rng, count, k):
    """Normal, heavy-tailed and 0/1 samples, sized so that about half hold the origin."""
    n = 2 * k + 2
    yield rng.normal(size=(count, n, k))
    yield rng.standard_t(0.7, size=(count, n, k))
    yield rng.integers(0, 2, size=(count, n, k)) - 0.5
    yield rng.integers(-1, 2, size=(count, n, k)).astype(float)
    on_face = rng.integers(0, 2, size=(count, n, k)) - 0.5
    on_face[..., 0] += 0.5
    yield on_face @ rng.integers(-3, 4, size=(count, k, k))


@pytest.mark.parametrize(
    ("k", "count"),
    [
        (1, 20),
        (3, 30),
        (14, 6),
        *[pytest.param(k, 300, marks=pytest.mark.slow) for k in (1, 2, 3, 5, 10, 20, 50)],
    ],
)
def test_status_agrees_with_a_linear_programme(rng, k, count):
    for batch in awkward_samples(rng, count, k):
        expected = [Status.CONVERGED if inside_hull(x) else Status.OUTSIDE for x in batch]
        np.testing.assert_array_equal(jaxel.statistic(EL(), batch).status, expected)


@pytest.mark.parametrize("k", [3, pytest.param(50, marks=pytest.mark.slow)])
@pytest.mark.parametrize("depth", [1e-3, 1e-7, 1e-10, 0, -1e-10])
def test_origin_near_a_face_of_a_simplex(rng, k, depth):
    # With k + 1 points the probabilities are the barycentric coordinates: a closed form.
    vertices = rng.normal(size=(32, k + 1, k))
    shares = np.append(np.full(k, (1 - depth) / k), depth)
    found = jaxel.statistic(EL(), vertices - (shares @ vertices)[:, None])
    expected = -2 * np.log((k + 1) * shares).sum() if depth > 0 else np.inf
    np.testing.assert_allclose(found.value, expected, rtol=1e-4)


@pytest.mark.parametrize("method", [BEL(block_size=10), EBEL()])
def test_ties_that_rounding_would_break_stay_on_the_face(method):
    ones = np.tile(np.eye(10)[0], 6)
    ones[45] = 1
    for sign in (1, -1):
        assert jaxel.statistic(method, sign * (ones - 0.1)).status == Status.OUTSIDE


def test_one_huge_point_does_not_hide_the_rest(rng):
    points = rng.normal(size=(30, 2))
    points[0] = [1e30, 3e29]
    assert jaxel.statistic(EL(), points).status == Status.CONVERGED


def test_an_outlier_rounds_only_its_own_blocks(rng):
    series = rng.normal(size=40)
    series[0] = 1e20
    points = np.convolve(series, np.ones(4) / 4, "valid")
    expected = jaxel.statistic(EL(), points).value / 4
    assert jaxel.statistic(BEL(block_size=4), series).value == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("method", [EL(), PBEL(b=0.2, c=0.1), PEBEL(c=0.1), SelfNormalized()])
@pytest.mark.slow_after_first
def test_constant_series(method):
    assert jaxel.statistic(method, np.zeros(20)).value == 0
    assert jaxel.statistic(method, np.full(20, 0.3)).value == np.inf


@pytest.mark.parametrize("k", [1, 5])
@pytest.mark.parametrize("method", [PBEL(b=0.1, c=0.2), PEBEL(c=1)])
@pytest.mark.slow_after_first
def test_penalised_methods_converge_far_from_the_data(rng, method, k):
    offsets = np.repeat([1, 1e2, 1e4, 1e6, 1e9], 6)[:, None, None]
    found = jaxel.statistic(method, rng.normal(size=(30, 200, k)) + offsets)
    assert np.all(found.status == Status.CONVERGED)


def test_a_singular_normalizer_keeps_the_constraint_it_does_not_relax(rng):
    moments = rng.normal(size=(40, 2)) + np.array([0, 9])
    assert jaxel.statistic(PBEL(b=0.1, c=1), moments, normalizer=np.diag([1, 0])).value == np.inf
    assert jaxel.statistic(PBEL(b=0.1, c=1), moments, normalizer=np.diag([0, 1])).value < np.inf


def test_beyond_the_digits_of_the_data_the_penalty_alone_gives_the_value(rng):
    offsets = np.exp(np.arange(25.0, 300, 5))
    moments = rng.normal(size=(len(offsets), 200, 1)) + offsets[:, None, None]
    found = jaxel.statistic(PBEL(b=0.1, c=0.2), moments, normalizer=1.0).value
    np.testing.assert_allclose(found, 0.2 / 0.1 * 200 * offsets**2, rtol=1e-8)  # (c/b) n x̄²/Ψ


def test_an_origin_on_a_face_of_points_of_very_different_sizes(rng):
    points = np.abs(rng.normal(size=(20_000, 8, 3))) * [1, -1, 1]
    points[:, :4] = [[0, 1, 0], [0, 0, 1], [0, -1, -1], [0, -0.3, 0.8]]
    points = points @ np.linalg.qr(rng.normal(size=(len(points), 3, 3)))[0]
    points *= 10 ** rng.uniform(-4.5, 4.5, (len(points), 8, 1))
    assert np.all(jaxel.statistic(EL(), points).status == Status.OUTSIDE)
