"""Users' functions and processes: what tracing would change, and what they may ask for."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxel
from jaxel.processes import AR, Custom, Equation, grid

NORMAL = AR(0.0)
GENERATOR = np.random.default_rng(0)


def means(function, process=NORMAL, n=10, **options):
    return jaxel.simulate(function, process, n, **{"replications": 2000} | options)["mean"].tolist()


@pytest.mark.parametrize(
    "draw",
    [
        lambda key, n: GENERATOR.normal(size=n),
        lambda key, n: jax.random.normal(key, (n,)) + np.random.normal(),  # noqa: NPY002
        lambda key, n: jax.random.normal(key, (n,)) * random.choice([-1.0, 2.0]),
    ],
)
def test_a_process_that_draws_without_its_key_is_refused(draw):
    with pytest.raises(ValueError, match=r"Draw with jax\.random"):
        means(jnp.mean, draw)


def test_so_are_a_statistic_and_moments_that_do():
    with pytest.raises(ValueError, match="parameter named key"):
        means(lambda x: x[GENERATOR.integers(10, size=10)].mean())
    noisy = jaxel.models.Moments(lambda z, theta: z - theta + GENERATOR.normal(), 0.0)
    with pytest.raises(ValueError, match="random generators"):
        jaxel.fit(NORMAL.sample(50), noisy, method=jaxel.EL(), calibration="chi2")


def test_fixed_regressors_from_a_seeded_generator_are_allowed_at_their_own_length():
    dose = np.random.default_rng(1).uniform(size=7)

    def trial(key, n):
        return np.random.default_rng(1).uniform(size=7) + jax.random.normal(key, (n,)) / 100

    assert means(jnp.mean, trial, 7) == pytest.approx([dose.mean()], abs=4 / 100 / 14000**0.5)
    design = Equation(NORMAL, Custom(trial), coefficients=[0, 2])
    assert means(lambda x: x[:, 0].mean(), design, 7) == pytest.approx([2 * dose.mean()], abs=0.034)


@pytest.mark.parametrize(
    "fixed",
    [
        lambda key, n: np.random.default_rng(1).uniform(size=n),
        lambda key, n: jax.random.normal(jax.random.key(0), (n,)),
    ],
)
def test_a_process_or_its_errors_may_not_ignore_the_key(fixed):
    for process in (fixed, Equation(Custom(fixed), NORMAL)):
        with pytest.raises(ValueError, match="does not use its key"):
            means(jnp.mean, process)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[:, 1].sum(),
        lambda x: x[-11, 0],
        lambda x: x.at[10].set(0).sum(),
        lambda x: jax.vmap(lambda row: row[2])(x).sum(),
        lambda x: lax.scan(lambda total, row: (total + row[1], None), 0.0, x)[0],
    ],
)
def test_a_fixed_index_out_of_bounds_is_refused(function):
    with pytest.raises(ValueError, match="out of bounds for axis"):
        means(function)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x[jnp.arange(10) + 1] * x).sum(),
        lambda x: lax.fori_loop(0, 10, lambda t, total: total + x[t + 1, 0], 0.0),
        lambda x: jax.vmap(lambda t: x[t + 1, 0])(jnp.arange(10)).sum(),
    ],
)
def test_a_moving_index_out_of_bounds_is_found_by_a_trial(function):
    with pytest.raises(ValueError, match=r"out of bounds for an array of shape \(10, 1\)"):
        means(function)


def test_a_masked_read_out_of_bounds_is_allowed():
    later = np.arange(10) + 1
    masked = means(lambda x: jnp.where(later < 10, x[later, 0], 0).sum())
    assert masked == pytest.approx(means(lambda x: x[1:].sum()))
    clipped = means(lambda x: jnp.take(x[:, 0], later, mode="clip").sum())
    assert clipped == pytest.approx(means(lambda x: x[1:].sum() + x[-1, 0]))


def test_a_jitted_function_works_in_both_precisions():
    weights = np.arange(10.0) / 7
    weighted = jax.jit(lambda x: (x[:, 0] * weights).sum())
    before = weighted(np.ones((10, 1)))
    assert means(weighted) == pytest.approx(means(lambda x: x[:, 0] @ (weights + 0)), rel=1e-12)
    assert weighted(np.ones((10, 1))) == before


def test_parameters_are_filled_by_name_and_defaults_are_kept():
    def asked(x, rho, *, n, k, key=None):
        return {"all": rho + n + k, "has no key": key is None}

    assert means(asked, grid(AR, rho=[0.25, 0.5], k=2)) == [12.25, 1, 12.5, 1]
    with pytest.raises(TypeError, match=r"'phi'.*key, k, rho, n"):
        means(lambda x, phi: phi, grid(AR, rho=[0.5]))


def test_the_key_is_independent_of_the_sample_however_it_is_split():
    def process(key, n):
        return jax.vmap(jax.random.normal)(jax.random.split(key, n))

    def product(x, key):
        return (process(key, 10) * x[:, 0]).mean()

    assert means(product, process) == pytest.approx([0], abs=4 / 20_000**0.5)


def test_faster_steps_give_the_numbers_of_jax(x64):
    def process(key, n):
        first, second = jax.random.split(jax.random.fold_in(key, 3))
        return jax.random.normal(first, (n,)) + jax.random.randint(second, (n,), 0, 9, "int32")

    def outputs(x, key):
        return {"key": jax.random.key_data(key), "sums": jnp.cumsum(process(key, 40))[::13]}

    row = jaxel.replicate(outputs, NORMAL, 3, replications=1).iloc[0]
    key = jax.random.wrap_key_data(np.array([row["key[0]"], row["key[1]"]], np.uint32))
    found = [row[f"sums[{i}]"] for i in range(4)]
    assert found == pytest.approx(np.cumsum(process(key, 40))[::13].tolist(), rel=1e-12)


def test_a_panel_comes_as_it_is_but_not_to_a_method(tmp_path):
    def panel(key, n):
        return {"y": jax.random.normal(key, (3, n)), "group": jnp.arange(3)}

    def second(sample):
        return (sample["y"][sample["group"][1]] ** 2).mean()

    assert means(second, panel, checkpoint=tmp_path) == pytest.approx([1], abs=0.04)
    assert Custom(panel).sample(4)["y"].shape == (3, 4)
    with pytest.raises(ValueError, match="returns a panel"):
        jaxel.coverage(jaxel.EL(), panel, 10)


def test_limits_come_before_any_allocation():
    with pytest.raises(ValueError, match="over the limit"):
        means(jnp.mean, lambda key, n: np.zeros(n), 10**11)
    with pytest.raises(ValueError, match="over the limit"):
        means(lambda x: jnp.sort(x.T * x).max(axis=0).mean(), n=50_000)
    with pytest.raises(ValueError, match="over the limit"):
        jaxel.replicate(jnp.mean, NORMAL, 5, replications=10**9)
