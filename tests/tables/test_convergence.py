"""The limit of a user's rule is extrapolated only where that is borne out."""

import math
from dataclasses import dataclass

import pytest
from users import MyBEL

import jaxel


@dataclass(frozen=True)
class Strips(jaxel.Method):
    """The series is read as a square field, and a point is the mean of one of six strips."""

    def points(self, moments):
        side = math.isqrt(len(moments)) // 6 * 6
        return moments[: side**2].reshape(side, 6, side // 6, -1).mean(axis=(0, 2))


@dataclass(frozen=True)
class SlowScale(MyBEL):
    """Its limit is that of BEL, which it nears like 1/√n."""

    excess: float = 0.0

    def scale(self, n):
        return super().scale(n) * (1 + self.excess / n**0.5)


def test_a_rule_on_a_lattice_is_refused_a_limit_and_gets_the_law_of_its_own_size():
    with pytest.raises(ValueError, match="sample size as grid"):
        jaxel.critical_table(Strips())
    found, stderr = jaxel.calibrations.FixedB().critical(Strips(), 144, 1, 0.8)
    six = jaxel.critical_value(jaxel.EL(), 1, 0.8, grid=6, seed=1)
    assert abs(found - six.value) < 4 * math.hypot(stderr, six.stderr)


def test_a_slow_rule_has_an_error_that_reaches_its_limit_or_is_refused():
    row = jaxel.critical_table(SlowScale(0.1, excess=4.0), replications=20_000).iloc[0]
    limit = jaxel.critical_value(jaxel.BEL(b=0.1))
    assert abs(row.value - limit.value) < 3 * math.hypot(row.total_error, limit.total_error)
    with pytest.raises(ValueError, match="does not settle like 1/n"):
        jaxel.critical_table(SlowScale(0.1, excess=15.0), replications=20_000)
