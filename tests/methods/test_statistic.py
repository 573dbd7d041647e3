import subprocess
import sys

import numpy as np
import oracles
import pandas as pd
import pytest
from statsmodels.emplike.descriptive import DescStat

import jaxel
from jaxel import BEL, EBEL, EL, PBEL, PEBEL, SelfNormalized

METHODS = [EL(), BEL(b=0.1), PBEL(b=0.1, c=0.2), EBEL(), PEBEL(c=0.5), SelfNormalized()]


def value(method, moments, **options):
    return jaxel.statistic(method, moments, **options).value


@pytest.fixture
def moments():
    series = np.random.default_rng(1).normal(size=(41, 2))
    return series[1:] - 0.7 * series[:-1] + 0.02


@pytest.mark.parametrize("k", [1, 2, 13])
@pytest.mark.slow_after_first
def test_el_matches_statsmodels(rng, k):
    data = rng.normal(size=(80, k)) + 0.1
    peer = DescStat(data)
    expected = peer.test_mean(0)[0] if k == 1 else peer.mv_test_mean(np.zeros(k))[0]
    assert value(EL(), data) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("kernel", "bandwidth"),
    [("bartlett", 1), ("bartlett", 0.3), ("parzen", 0.5), ("quadratic-spectral", 1)],
)
@pytest.mark.slow_after_first
def test_pbel_matches_the_nested_form_and_the_primal(moments, kernel, bandwidth):
    n, m, c = 40, 4, 0.2
    moments = moments + 0.2
    points = oracles.block_means(moments, m)
    psi = oracles.normalizer(moments - moments.mean(0), kernel, bandwidth)
    scale = 2 * len(points) / m
    curvature = c * n / (m / n) * np.linalg.inv(psi) / scale
    found = jaxel.statistic(PBEL(b=0.1, c=c, kernel=kernel, bandwidth=bandwidth), moments)
    assert found.value == pytest.approx(scale * oracles.primal(points, curvature), rel=1e-6)
    if bandwidth == 0.3:
        least, shift = oracles.nested(points, curvature)
        assert found.value == pytest.approx(scale * least, rel=1e-6)
        np.testing.assert_allclose(found.shift, shift, rtol=1e-4)


@pytest.mark.parametrize(
    ("weight", "function"),
    [
        ("constant", np.ones_like),
        ("linear", lambda r: r),
        ("cosine", lambda r: (1 - np.cos(2 * np.pi * r)) / 2),
        (np.sqrt, np.sqrt),
    ],
)
@pytest.mark.slow_after_first
def test_expansive_methods_match_the_nested_form_and_the_primal(moments, weight, function):
    points = oracles.expanding_sums(moments, function)
    curvature = 0.5 * 40 * np.linalg.inv(oracles.normalizer(moments - moments.mean(0)))
    found = value(PEBEL(c=0.5, weight=weight), moments)
    assert found == pytest.approx(oracles.primal(points, curvature), rel=1e-6)
    assert value(EBEL(weight), moments) == pytest.approx(oracles.owen(points), rel=1e-6)
    if weight == "constant":
        assert found == pytest.approx(oracles.nested(points, curvature)[0], rel=1e-6)


def test_bel_matches_the_primal(moments):
    expected = 2 * 37 / 4 * oracles.primal(oracles.block_means(moments, 4))
    assert value(BEL(b=0.1), moments) == pytest.approx(expected, rel=1e-6)


def test_a_given_normalizer_need_not_come_from_centred_moments(moments):
    psi = oracles.normalizer(moments + 0.1)
    expected = 40 * moments.mean(0) @ np.linalg.solve(psi, moments.mean(0))
    assert value(SelfNormalized(), moments, normalizer=psi) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow_after_first
def test_linear_maps_change_nothing(moments, method):
    expected = value(method, moments)
    assert np.isfinite(expected)
    for matrix in (
        np.diag([1e8, 1e-8]),
        np.diag([1e200, 1e-200]),
        np.array([[1, 1], [0, 1e-7]]),
        np.array([[1, 0, 1], [0, 1, 0]]),
        np.array([[1e8, 0.3, 0], [0, 0.7, 1e-8]]),
        np.array([[0, 1, 0], [0, 0, 1]]),
    ):
        assert value(method, moments @ matrix) == pytest.approx(expected, rel=1e-6)


def test_pbel_rises_in_c_up_to_bel(moments):
    values = [value(PBEL(b=0.1, c=c), moments) for c in np.logspace(-4, 8, 13)]
    assert np.all(np.diff(values) > 0)
    assert values[-1] == pytest.approx(value(BEL(b=0.1), moments), rel=1e-6)
    assert value(PBEL(b=0.1, c=np.inf), moments) == value(BEL(b=0.1), moments)


def test_limits_in_c(moments):
    c = 1e-10
    score = value(SelfNormalized(b=0.1), moments)
    assert value(PBEL(b=0.1, c=c), moments) * 0.1 / c == pytest.approx(score, rel=1e-6)
    score = value(SelfNormalized(weight="constant"), moments)
    assert value(PEBEL(c=c), moments) / c == pytest.approx(score, rel=1e-6)
    assert value(PEBEL(c=1e10), moments) == pytest.approx(value(EBEL(), moments), rel=1e-6)


def test_batch_size_and_container_change_nothing(rng):
    batch = rng.normal(size=(3, 7, 40, 2))
    method = PBEL(b=0.1, c=0.2)
    singly = [[value(method, sample) for sample in row] for row in batch]
    np.testing.assert_allclose(value(method, batch), singly, rtol=1e-12)
    assert value(method, pd.DataFrame(batch[0, 0])) == value(method, batch[0, 0].tolist())


def test_block_size_is_safe_against_rounding(rng):
    series = rng.normal(size=100)
    assert value(BEL(b=0.29), series) == value(BEL(block_size=29), series) < np.inf


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: value(EL(), [1, np.nan, -1]), "NaN"),
        (lambda: value(PBEL(b=0.5), [1, np.inf, -1, 2]), "NaN or infinite"),
        (lambda: value(SelfNormalized(), [1, np.nan, -1]), "NaN"),
        (lambda: value(EL(), np.ma.masked_equal([1, -2, 3], 3)), "masked"),
        (lambda: BEL(b=1), r"\(0, 1\)"),
        (lambda: BEL(), "needs b"),
        (lambda: BEL(b=0.1, block_size=2), "only one"),
        (lambda: PBEL(b=0.1, c=0), "positive"),
        (lambda: PBEL(b=0.1, kernel="box"), "one of"),
        (lambda: EBEL(lambda r: r - 0.5), "non-negative"),
        (lambda: value(BEL(block_size=9), np.ones(5)), "longer than the series"),
        (lambda: value(BEL(b=0.01), np.ones(5)), "empty blocks"),
        (lambda: value(EL(), np.ones((3, 3))), "too few points"),
        (lambda: value(EL(), np.broadcast_to(1.0, (10**10, 1))), "GiB"),
        (lambda: value(PEBEL(), np.ones((9, 2)), normalizer=-np.eye(2)), "semi-definite"),
        (lambda: value(BEL(b="auto"), np.ones(9)), "jaxel.fit"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize("moments", [["a", "b"], [1j, 2], [[1, 2], [3]]])
def test_input_that_is_not_real_numbers_is_a_type_error(moments):
    with pytest.raises(TypeError, match="real numbers"):
        value(EL(), moments)


def test_import_changes_no_setting_and_loads_nothing_heavy():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxel;"
        "jaxel.statistic(jaxel.EL(), [1, -2]); assert dict(jax.config.values) == before;"
        "assert not {'pandas', 'matplotlib', 'dask'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
