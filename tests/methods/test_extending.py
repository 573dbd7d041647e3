"""A user's blocking rule, and derivatives for research: public names only."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from test_transforms import central_differences

import jaxel
from jaxel import PEBEL, differentiable
from jaxel.processes import AR


@dataclass(frozen=True)
class Tapered(jaxel.Method):
    b: float
    c: float = np.inf

    def taper(self, n):
        m = round(n * self.b)
        return np.sin(np.pi * (np.arange(m) + 0.5) / m)

    def points(self, moments):
        w = self.taper(len(moments))
        return jax.vmap(lambda column: jnp.convolve(column, w / w.sum(), "valid"), 1, 1)(moments)

    def scale(self, n):
        w = self.taper(n)
        return 2 * (n - len(w) + 1) * (w @ w) / w.sum() ** 2


def test_a_users_rule_gets_every_study():
    method = Tapered(b=0.06)
    limit = jaxel.critical_value(method, replications=4096)
    # Tapering shortens a block, so the law lies between χ² and that of plain blocks.
    low, high = stats.chi2.ppf(0.95, 1), jaxel.critical_value(jaxel.BEL(b=0.06)).value
    assert low - 3.3 * limit.stderr < limit.value < high + 3.3 * limit.stderr
    row = jaxel.coverage(method, AR(0.0), 100, calibration="chi2", replications=2000).iloc[0]
    bound = jaxel.coverage_bound(method, n=100, replications=2000)
    assert 0.9 < row.coverage < bound.value
    series = AR(0.3).sample(100)
    interval = jaxel.fit(series, method=method, calibration="chi2").confidence_interval()
    assert jaxel.statistic(method, series - interval.low).value == pytest.approx(
        interval.critical_value[0], rel=1e-6
    )


@dataclass(frozen=True)
class Mapped(jaxel.Method):
    function: object

    def points(self, moments):
        return self.function(moments)


@pytest.mark.parametrize(
    "function", [lambda x: jnp.clip(x, -2, 2), lambda x: x.at[::2, 1].multiply(2), lambda x: x + 1]
)
def test_a_rule_that_the_studies_would_get_wrong_is_refused(function):
    with pytest.raises(ValueError, match="linear in the moments"):
        jaxel.critical_value(Mapped(function), 2)
    with pytest.raises(ValueError, match="linear in the moments"):
        jaxel.fit(AR(0.3, 2).sample(100), method=Mapped(function))


@pytest.mark.parametrize("wrap", [jax.jit, lambda function: function])
def test_a_rule_may_close_over_what_is_differentiated(x64, rng, wrap):
    series = jnp.asarray(rng.normal(size=50))

    def value(t):
        return jaxel.statistic(Mapped(lambda x: x[1:] + t * x[:-1]), series).value

    # At t = 0 the points are series[1:], and they move along series[:-1].
    slopes = jax.grad(lambda x: jaxel.statistic(jaxel.EL(), x).value)(series[1:])
    np.testing.assert_allclose(wrap(jax.grad(value))(0.0), slopes @ series[:-1], rtol=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda t: Tapered(b=0.1, c=t[0] * t[1]),
        lambda t: PEBEL(c=t[0], weight=lambda r: r ** t[1]),
    ],
)
@pytest.mark.slow_after_first
def test_interval_ends_are_differentiable_in_the_tuning_and_the_data(x64, rng, build):
    series, direction = rng.normal(size=(2, 60))

    def ends(t):
        found = differentiable.interval(build(t), series + t[2] * direction, t[3])
        return found, found

    point = np.array([0.3, 0.8, 0.1, 1.5])
    compiled = jax.jit(jax.jacrev(ends, has_aux=True))
    jacobian, found = compiled(point)
    np.testing.assert_allclose(
        jacobian.T, central_differences(lambda t: compiled(t)[1], point, 1e-4), rtol=1e-4
    )
    for end in np.asarray(found):
        assert jaxel.statistic(build(point), series + 0.1 * direction - end).value == pytest.approx(
            1.5, rel=1e-7
        )


def test_smoothed_power_is_differentiable_and_close_to_the_plain_share(x64, rng):
    null = rng.normal(size=(400, 40, 1))

    def power(t):
        return differentiable.power(
            PEBEL(c=t[0], weight=lambda r: r ** t[1]), null, null + t[2], 0.9
        )

    point = np.array([0.3, 0.8, 0.4])
    compiled = jax.jit(jax.value_and_grad(power))
    value, gradient = compiled(point)
    np.testing.assert_allclose(
        gradient, central_differences(lambda t: compiled(t)[0], point), rtol=1e-4
    )
    method = PEBEL(c=0.3, weight=lambda r: r**0.8)
    plain = np.mean(
        jaxel.statistic(method, null + 0.4).value
        > np.quantile(jaxel.statistic(method, null).value, 0.9)
    )
    assert abs(value - plain) < np.sqrt(plain * (1 - plain) / 400)
