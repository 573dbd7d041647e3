"""Roots near one, long memory, and variables in units far apart, against closed forms."""

import jax
import numpy as np
import pytest
from scipy import linalg, special

import jaxel
from jaxel.processes import AR, VAR, Custom, Fractional, Integrated


def assert_covariances(process, expected, units=(1,)):
    """Between the first period and each of them."""
    table = jaxel.simulate(lambda x: (x * x[:1] / np.square([units])).ravel(), process, 6)
    assert np.all(
        np.abs(table["mean"][: len(expected)] - expected) < 4 * table.stderr[: len(expected)]
    )


@pytest.mark.parametrize("d", [-0.45, 0.2, 0.45])
def test_fractional_covariances_are_hoskings(d):
    lags = np.arange(6)
    ratios = special.gamma(lags + d) / special.gamma(lags + 1 - d)
    assert_covariances(Fractional(d), ratios * special.gamma(1 - 2 * d) * np.sin(np.pi * d) / np.pi)


def test_an_integrated_series_sums_its_steps():
    steps = AR(0.5, 2).sample(20)
    levels = Integrated(AR(0.5, 2), local=-4).sample(20)
    np.testing.assert_allclose(levels - 0.8 * np.vstack([[0, 0], levels[:-1]]), steps, atol=1e-12)
    drifting = Custom(lambda key, n: 1 + jax.random.normal(key, (n,)), mean=1)
    assert Integrated(drifting).expectation(9) == pytest.approx([5])
    with pytest.raises(ValueError, match=r"Integrated\(Fractional"):
        Fractional(0.7)


def test_a_var_starts_alike_in_any_units():
    lags = np.array([[0.6, 0.3], [-0.2, 0.5]])
    covariance = np.array([[1, 0.4], [0.4, 2]])
    units = np.array([1e-8, 1e12])
    process = VAR(lags * units[:, None] / units, covariance * np.outer(units, units))
    root = process.parameters["start"] / units[:, None]
    np.testing.assert_allclose(root @ root.T, linalg.solve_discrete_lyapunov(lags, covariance))
    assert_covariances(process, np.diag(root @ root.T), units)
