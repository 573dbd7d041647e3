import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxel
from jaxel import BEL, EBEL, EL, PBEL, PEBEL, SelfNormalized, Status


def central_differences(function, point, step=1e-5):
    shifts = np.eye(len(point)) * step
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in shifts])


@pytest.mark.parametrize("method", [BEL(b=0.1), PBEL(b=0.1, c=0.2), EBEL(), SelfNormalized()])
def test_composed_derivatives_match_finite_differences(x64, rng, method):
    noise = rng.normal(size=(2, 41, 2))
    batch = noise[:, 1:] - 0.9 * noise[:, :-1]
    batch[:, :4] = [[2, 0], [-3, 2], [0, -4], [1, 2]]  # partial sums that surround the origin

    def value(theta, sample):
        moments = sample + theta[1] * sample**2 - theta[None] * 0.1
        return jaxel.statistic(method, moments).value

    def derivatives(theta, sample):
        gradient = jax.grad(value)
        return jax.jacfwd(lambda theta: (gradient(theta, sample),) * 2, has_aux=True)(theta)

    theta = np.array([0.05, 0.02])
    compiled = jax.jit(jax.vmap(derivatives, (None, 0)))
    hessians, gradients = compiled(theta, batch)
    slopes = central_differences(lambda t: np.array([value(t, x) for x in batch]), theta)
    np.testing.assert_allclose(gradients, slopes.T, rtol=1e-5)
    curvatures = central_differences(lambda t: compiled(t, batch)[1], theta)
    np.testing.assert_allclose(hessians, curvatures.swapaxes(0, 1), rtol=1e-5)


def test_derivatives_in_c_and_in_the_weight_function(x64, rng):
    series = rng.normal(size=40)

    def value(tuning):
        return jaxel.statistic(PEBEL(c=tuning[0], weight=lambda r: r ** tuning[1]), series).value

    tuning = np.array([0.4, 0.7])
    gradient = jax.jit(jax.grad(value))(tuning)
    np.testing.assert_allclose(gradient, central_differences(value, tuning), rtol=1e-5)


def test_a_bad_sample_has_its_status_zero_derivatives_and_no_effect_on_others(rng):
    batch = rng.normal(size=(3, 12)).astype(np.float32)
    batch[1] += 10
    batch[2, 5] = np.nan

    def value(shift, sample):
        found = jaxel.statistic(EL(), sample - shift)
        return found.value, found

    def everything(sample):
        return jax.grad(value, has_aux=True)(0.0, sample), jax.hessian(value, has_aux=True)(
            0.0, sample
        )[0]

    (gradient, found), hessian = jax.jit(jax.vmap(everything))(batch)
    assert found.value.dtype == jnp.float32
    assert list(found.status) == [Status.CONVERGED, Status.OUTSIDE, Status.INVALID]
    expected = [jaxel.statistic(EL(), batch[0]).value, np.inf, np.nan]
    np.testing.assert_allclose(found.value, expected, rtol=1e-4)
    assert gradient[0] != 0
    np.testing.assert_array_equal([gradient[1:], hessian[1:]], 0)


def test_float32_stays_float32_under_strict_promotion(x64, rng):
    batch = rng.normal(size=(2, 40, 2))
    method = PBEL(b=0.1, c=0.2, kernel="parzen")
    with jax.numpy_dtype_promotion("strict"):
        found = jaxel.statistic(method, jnp.asarray(batch, jnp.float32))
    assert found.value.dtype == found.shift.dtype == jnp.float32
    np.testing.assert_allclose(found.value, jaxel.statistic(method, batch).value, rtol=1e-4)


def test_numpy_data_is_computed_in_float64_inside_a_callers_jit():
    def value():
        return jaxel.statistic(EL(), jaxel.processes.AR(0.3).sample(12)).value

    inside = []
    jax.jit(lambda: inside.append(value()))()
    assert inside == [value()]
