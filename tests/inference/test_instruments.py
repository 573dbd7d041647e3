"""The conditional test, against its textbook forms."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxel
from jaxel import CLR, EWC, models
from jaxel._estimation.instruments import equivalent_chi2
from jaxel.processes import AR

pytestmark = pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")


def sample(strength, instruments, n=200, seed=0):
    e, v, *z = AR(0.0, 2 + instruments).sample(n, seed).T
    return e, strength * z[0] + e + v / 2, np.column_stack(z)


def test_with_one_instrument_it_is_anderson_and_rubins():
    y, x, z = sample(0.2, 1)
    fit = jaxel.fit((y, x, z), models.IV(), method=CLR(12), calibration="fixed-b")
    for value in (0.0, 1.0, -30.0):
        reduced = jaxel.fit(
            (y - value * x, z), models.Regression(), method=EWC(12), calibration="fixed-b"
        )
        assert_allclose(fit.test({1: value}).pvalue, reduced.test({1: 0}).pvalue, 1e-8)


def moreiras_pvalue(y, x, z, value, rng):
    """For independent errors of one variance, by simulation of the conditional law."""
    outcomes = np.column_stack([y, x])
    first = sm.OLS(outcomes, sm.add_constant(z)).fit()
    omega = np.cov(first.resid.T)
    explained = np.linalg.qr(z - z.mean(0))[0].T @ outcomes
    b, a = np.array([1, -value]), np.linalg.solve(omega, [value, 1])
    s, t = explained @ b / (b @ omega @ b) ** 0.5, explained @ a / (a @ omega @ a) ** 0.5

    def ratio(s):
        gap = np.sum(s**2, axis=-1) - t @ t
        return (gap + np.sqrt(gap**2 + 4 * (s @ t) ** 2)) / 2

    return np.mean(ratio(rng.normal(size=(200_000, len(s)))) > ratio(s))


def test_in_a_long_plain_sample_it_is_close_to_moreiras(rng):
    """The variances are estimated in different ways, each to about 3%."""
    y, x, z = sample(0.06, 4, 4000)
    fit = jaxel.fit((y, x, z), models.IV(), method=CLR(3000), calibration="fixed-b")
    values = np.linspace(-1, 0.5, 6)  # further out, no simulated ratio is as large
    ours = [fit.test({1: value}).pvalue for value in values]
    theirs = [moreiras_pvalue(y, x, z, value, rng) for value in values]
    assert min(theirs) < 0.05 < max(theirs)
    assert_allclose(*stats.norm.isf(np.array([ours, theirs]) / 2), rtol=0.1, atol=0.1)


@pytest.mark.parametrize("method", [CLR(20), EWC(20)])
def test_a_one_sided_test_is_refused_unless_the_instruments_are_strong(method):
    def fitted(strength):
        return jaxel.fit(sample(strength, 4), models.IV(), method=method, calibration="fixed-b")

    for strength in (0.05, 0.5):
        fit = fitted(strength)
        with pytest.raises(ValueError, match="too weak for a one-sided test"):
            fit.test({1: 0}, alternative="greater")
        with pytest.raises(ValueError, match="too weak for a one-sided test"):
            fit.transform(lambda theta: 2 * theta[1]).test(0, alternative="less")
    fit = fitted(2)
    assert fit.test({1: -0.1}, alternative="greater").pvalue == fit.test({1: -0.1}).pvalue / 2


def test_with_strong_instruments_it_is_the_wald_test():
    data = sample(2, 3)
    fits = [jaxel.fit(data, models.IV(), method=m(20), calibration="fixed-b") for m in (CLR, EWC)]
    ours, wald = (fit.confidence_interval(0.95, 1) for fit in fits)
    assert_allclose([ours.low, ours.high], [wald.low, wald.high], 1e-8)


@pytest.mark.parametrize(("strength", "seed"), [(0.0, 0), (0.1, 1), (0.15, 2), (1.0, 3)])
def test_a_set_holds_the_values_that_the_test_accepts(strength, seed):
    fit = jaxel.fit(sample(strength, 4, seed=seed), models.IV(), draws=99)
    assert isinstance(fit.method, CLR)
    (pieces,) = fit.confidence_interval(0.9, 1).pieces
    for value in np.tan(np.linspace(-1.57, 1.57, 41)):
        is_inside = any(low <= value <= high for low, high in pieces)
        assert is_inside == (fit.test({1: value}).pvalue > 0.1)


def test_it_does_not_depend_on_units_or_on_the_basis_of_the_instruments(rng):
    y, x, z = sample(0.2, 4)
    moved = 1e3 * (y + 2 * x) + 5, 1e-2 * x - 1, z @ rng.normal(size=(4, 4)) + 7
    plain, other = (
        jaxel.fit(data, models.IV(), method=CLR(), calibration="fixed-b")
        for data in ((y, x, z), moved)
    )
    assert_allclose(other.test({1: 2.3e5}).statistic, plain.test({1: 0.3}).statistic, 1e-6)


@pytest.mark.parametrize(("first", "second"), [(1, 1), (1, 4), (1, 19), (3, 9)])
def test_the_conditional_tail_is_that_of_a_quadrature(first, second, x64):
    """To within the quarter that docs/methods.md states."""
    for share in (0.0, 0.03, 0.1, 0.3, 0.7, 1.0):
        values = (first + share * second) * np.geomspace(0.5, 8, 200)
        chi2 = equivalent_chi2(values, share, first, second)
        assert (np.diff(chi2) >= 0).all()

        def given_direction(u, share=share, values=values[::10]):
            part = stats.beta.ppf(u, first / 2, second / 2)
            return stats.chi2.sf(values / (part + share * (1 - part)), first + second)

        exact = integrate.quad_vec(given_direction, 0, 1, epsabs=1e-9)[0]
        assert_allclose(stats.chi2.sf(chi2[::10], first), exact, rtol=0.25, atol=1e-8)
