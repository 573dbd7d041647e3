import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxel
from jaxel import BEL, EBEL, EL, PBEL, PEBEL
from jaxel.processes import AR

INDICES = [0, 1, -2, -0.5, 2 / 3, 2]
X = AR(0.3, 2).sample(40) + 0.25


def block_means(x, size):
    return np.lib.stride_tricks.sliding_window_view(x, size, axis=0).mean(axis=2)


def primal(points, index, penalty=None):
    """An interior-point method, over the ratios u of the probabilities to 1/N."""
    count, u = len(points), np.ones(len(points))
    cost = points @ (np.zeros((2, 2)) if penalty is None else np.linalg.inv(penalty)) @ points.T
    cost /= count
    rows = np.vstack([np.ones(count), *points.T[: 2 * (penalty is None)]])
    target, corner = count * np.eye(len(rows))[0], np.zeros((len(rows), len(rows)))
    for barrier in np.logspace(0, -13, 300) * (index != 1):
        slopes = ((u**index - 1) / index if index else np.log(u)) + cost @ u - barrier / u
        curvature = np.diag(u ** (index - 1.0) + barrier / u**2) + cost
        system = np.block([[curvature, rows.T], [rows, corner]])
        step = np.linalg.solve(system, np.r_[-slopes, target - rows @ u])[:count]
        u = u + step / (1 if index == 1 else max(1, 2 * np.max(-step / u)))
    assert np.abs(step).max() < 1e-8 and np.allclose(rows @ u, target)
    if index == 0:
        return np.mean(special.xlogy(u, u) - u + 1) + u @ cost @ u / (2 * count)
    terms = (u ** (index + 1) - 1 - (index + 1) * (u - 1)) / (index * (index + 1))
    return np.mean(terms) + u @ cost @ u / (2 * count)


@pytest.mark.parametrize("index", INDICES)
@pytest.mark.slow_after_first
def test_each_divergence_matches_its_primal_with_and_without_the_penalty(index):
    points, psi = block_means(X, 2), np.array([[1.0, 0.3], [0.3, 0.5]])
    plain = jaxel.statistic(BEL(block_size=2, divergence=index), X).value
    assert plain == pytest.approx(39 * primal(points, index), rel=1e-7)
    method = PBEL(block_size=2, c=0.05, divergence=index)
    for shift in (0, 3):  # inside the hull, and outside
        found = jaxel.statistic(method, X + shift, normalizer=psi).value
        penalty = 39 * psi / (0.05 * 40**2)
        assert found == pytest.approx(39 * primal(points + shift, index, penalty), rel=1e-7)


@pytest.mark.parametrize("shift", [0, 1e-7, 50, 1e6])
def test_the_euclidean_statistic_is_its_closed_form_even_outside_the_hull(shift):
    x = X - X.mean(0) * (shift == 1e-7) + shift
    points = block_means(x, 2)
    mean, spread = points.mean(0), np.cov(points.T, bias=True)
    found = jaxel.statistic(BEL(block_size=2, divergence="euclidean"), x * [1e8, 1e-8]).value
    assert found == pytest.approx(39 * mean @ np.linalg.solve(spread, mean) / 2, rel=1e-7)


def test_the_boundary_is_finite_above_the_likelihoods_index_and_the_outside_never():
    on_face = np.array([[0.0, 1], [0, -1], [1, 0], [2, 3], [1, -2]])

    def value(index, x):
        return jaxel.statistic(EL(divergence=index), x).value

    # All the mass goes to the two points on the face, in equal parts.
    assert value(0, on_face) == pytest.approx(10 * np.log(5 / 2), rel=1e-8)
    assert value(-0.5, on_face) == pytest.approx(10 * 4 * (1 - (2 / 5) ** 0.5), rel=1e-6)
    assert (
        value(-2, on_face)
        == value(0, on_face + np.array([1e-6, 0]))
        == value(2, on_face + 1)
        == np.inf
    )
    constant = np.column_stack([on_face[:, 1], np.ones(5)])
    assert value(1, constant) == np.inf
    assert value(1, on_face[:, [0, 0]]) == pytest.approx(value(1, on_face[:, 0]))


@pytest.mark.parametrize("index", [0, -0.5])
def test_just_outside_the_hull_is_inf_and_an_interval_can_end_there(index):
    x, method = np.array([0.0, 0.3, 0.4, 1.1, 2.0]), EL(divergence=index)
    assert jaxel.statistic(method, x + 5e-11).value == np.inf
    with pytest.warns(
        jaxel.JaxelWarning
    ):  # the statistic jumps to inf from below the critical value
        fit = jaxel.fit(x, method=method, calibration="chi2", level=1 - 1e-7)
        interval = fit.confidence_interval()
    np.testing.assert_allclose([interval.low[0], interval.high[0]], [0, 2], atol=1e-9)


def test_derivatives_match_differences(x64):
    def value(shift):
        return jaxel.statistic(PBEL(b=0.1, divergence="exponential"), jnp.asarray(X) - shift).value

    slope = jax.jit(jax.value_and_grad(value))
    (high, high_slope), (low, low_slope) = slope(0.1 + 1e-5), slope(0.1 - 1e-5)
    np.testing.assert_allclose(slope(0.1)[1], (high - low) / 2e-5, 1e-6)
    np.testing.assert_allclose(
        jax.jit(jax.hessian(value))(0.1), (high_slope - low_slope) / 2e-5, 1e-5
    )


def test_adjustment_is_one_more_point():
    for x in (X, X + 9):
        points = block_means(x, 2)
        points = np.vstack([points, -np.log(39) / 2 * points.mean(0)])
        found = jaxel.statistic(BEL(block_size=2, adjust=True), x).value
        assert found == pytest.approx(jaxel.statistic(EL(), points).value / 2, rel=1e-9)


@pytest.mark.parametrize(
    "method",
    [BEL(b=0.2, adjust=True), pytest.param(PEBEL(adjust=True), marks=pytest.mark.slow)],
    ids=str,
)
def test_with_no_limit_law_fixed_b_is_exact_for_normal_data(method):
    row = jaxel.coverage(method, AR(0.0), 40, width=False, replications=4000).iloc[0]
    assert abs(row.coverage - 0.95) < 3.5 * row.stderr


def test_an_adjusted_region_can_be_the_whole_line():
    with pytest.warns(jaxel.JaxelWarning, match="unbounded"):
        fit = jaxel.fit(X[:6, 0], method=EL(adjust=True), calibration="chi2")
        assert fit.confidence_interval(0.99).high[0] == np.inf
    assert len(fit.probabilities()) == 7


def test_the_euclidean_limit_law_is_that_of_its_closed_form(rng):
    found, n, count = jaxel.critical_value(BEL(b=0.2, divergence="euclidean")), 1000, 20_000
    sums = np.pad(rng.normal(size=(count, n)).cumsum(axis=1), ((0, 0), (1, 0)))
    points = sums[:, 200:] - sums[:, :-200]
    beyond = np.mean(801 / 200 * points.mean(1) ** 2 / points.var(1) > found.value)
    error = np.hypot((0.0475 / count) ** 0.5, 0.1 * found.stderr / found.value)
    assert abs(beyond - 0.05) < 3.5 * error and found.p_infinite == 0


def test_bounds_and_laws_follow_the_divergence():
    methods = [BEL(b=0.5, divergence=0), BEL(b=0.5, divergence=1), BEL(b=0.5, adjust=True)]
    assert jaxel.bound_table(methods).value.tolist() == pytest.approx([0.5 + 1 / np.pi, 1, 1])
    for method in (EL(divergence=0), EL(adjust=True)):
        assert jaxel.critical_value(method, 2).value == pytest.approx(stats.chi2.ppf(0.95, 2))
    for method in (BEL(b=0.1, adjust=True), PEBEL(adjust=True)):
        with pytest.raises(ValueError, match="no fixed-b limit law"):
            jaxel.critical_value(method)


def test_names_and_indices_agree():
    assert EBEL(divergence=-1) == EBEL() and EL(divergence=0) == EL(divergence="exponential")
    with pytest.raises(ValueError, match="one of likelihood, exponential, euclidean"):
        EL(divergence="hellinger")
    with pytest.raises(ValueError, match=r"\[-3, 3\]"):
        EL(divergence=7)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("index", [-3, -2, -0.5, 0, 2 / 3, 1, 2, 3])
def test_hard_samples_are_solved(index, rng):
    x = rng.standard_t(3, size=(5000, 30, 3)) + rng.normal(size=(5000, 1, 3)) * 0.6
    inside = np.isfinite(jaxel.statistic(BEL(block_size=3), x).value) | (index == 1)
    found = jaxel.statistic(BEL(block_size=3, divergence=index), x).value
    np.testing.assert_array_equal(np.isfinite(found), inside)
    assert np.isfinite(jaxel.statistic(PBEL(block_size=3, divergence=index), x).value).all()
