"""Run by test_accelerators.py on 4 host devices."""

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxel

jax.config.update("jax_enable_x64", True)
batch = np.random.default_rng(0).normal(size=(8, 40, 2))


def total(moments, c):
    values = jaxel.statistic(jaxel.PBEL(b=0.1, c=c), moments).value
    return values.sum(), values


def check(function, moments):
    (_, values), (slopes, in_c) = jax.value_and_grad(function, (0, 1), has_aux=True)(moments, 0.5)
    np.testing.assert_allclose(values, expected, rtol=1e-9)
    np.testing.assert_allclose([np.sum(np.asarray(slopes) * batch**2), in_c], changes, rtol=1e-5)


def inside(moments, c):
    local = jax.shard_map(lambda *a: total(*a)[1], in_specs=(P("i"), P()), out_specs=P("i"))
    return (values := local(moments, c)).sum(), values


expected, step = total(batch, 0.5)[1], 1e-5
changes = [
    (total(batch + x * batch**2, 0.5 + c)[0] - total(batch - x * batch**2, 0.5 - c)[0]) / (2 * step)
    for x, c in step * np.eye(2)
]
mesh = jax.make_mesh((4,), ("i",), axis_types=(AxisType.Explicit,))
by_sample, by_time = (jax.device_put(batch, NamedSharding(mesh, s)) for s in (P("i"), P(None, "i")))
assert len(total(by_sample, 0.5)[1].sharding.device_set) == 4
np.testing.assert_allclose(total(by_time, 0.5)[1], expected, rtol=1e-9)
with jax.set_mesh(mesh):
    check(jax.jit(total), by_sample)
    check(jax.jit(inside), by_sample)
