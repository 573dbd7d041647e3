"""The dual of one moment at every mean of its points, with no Newton step.

For centred points y and a tilt u with every z = 1 + u y positive, put s = mean(1/z) and λ = s u.
Then λ is optimal for the points y + M at M = R λ + (1 - 1/s)/u, where the value is
V = mean(log z) + log s + R λ²/2. Neither mean depends on R, so one pass serves every penalty.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._core.numerics import matmul

# The tilts are τ/(sd(y) + τ max(-y)). They start close together, and end beside the hull.
_STRENGTHS = np.exp(np.polyval([7, 11.6, np.log(0.08)], np.linspace(0, 1, 20)))


class Curve(NamedTuple):
    """V, which is convex in M, at the nodes where there is no penalty."""

    mean: Array
    value: Array
    multiplier: Array  # the slope

    def halved(self) -> "Curve":
        """Every other node, each twice so that the shape is kept."""
        return Curve(*(jnp.repeat(part[::2], 2)[:-1] for part in self))

    def at(self, means: Array, penalty: Array) -> Array:
        """V at some means, under the penalty R. It is inf beyond the hull if that is 0."""
        nodes = self.mean + penalty * self.multiplier
        values = self.value + penalty * self.multiplier**2 / 2
        passed = (means[:, None] > nodes[None, 1:-1]).astype(jnp.float32)
        left = matmul(passed, jnp.ones_like(passed[0])).astype(jnp.int32)
        table = jnp.stack([nodes, values, self.multiplier], axis=1)
        pairs = jnp.concatenate([table[:-1], table[1:]], axis=1)
        start, first, first_slope, stop, last, last_slope = (
            pairs.at[left].get(mode="promise_in_bounds").T
        )

        # A rational piece that is convex too, and is exact for a parabola.
        tiny = jnp.finfo(means.dtype).tiny ** 0.25
        width = jnp.maximum(stop - start, tiny)
        t = jnp.clip((means - start) / width, 0, 1)
        chord = (last - first) / width
        below = jnp.maximum(chord - first_slope, tiny)
        above = jnp.maximum(last_slope - chord, tiny)
        sag = (1 - t) * below * above / (below * t + above * (1 - t))
        inside = jnp.maximum(first + width * t * (chord - sag), 0)

        # Past the last node the points hardly move, and the penalty takes the rest.
        excess = means - jnp.clip(means, nodes[0], nodes[-1])
        slope = jnp.where(excess > 0, self.multiplier[-1], self.multiplier[0])
        end = jnp.where(excess > 0, values[-1], values[0])
        return jnp.where(excess == 0, inside, end + excess * (slope + excess / (2 * penalty)))


def tilted_curve(centred: Array, count: Array | int) -> Curve:
    """For points with equal weights. Those beyond the first ``count`` must be zero."""
    centred = jnp.pad(centred, (0, -len(centred) % 4))
    count = jnp.asarray(count, centred.dtype)
    deviation = jnp.sqrt(matmul(centred, centred) / count)
    sides = jnp.stack([-centred, centred])
    extremes = jnp.stack([jnp.max(centred), -jnp.min(centred)])[:, None]
    strengths = jnp.asarray(_STRENGTHS, centred.dtype)[None]
    tilts = strengths / (deviation + strengths * extremes)

    # Written from the hull inwards, z keeps its digits in float32. Four share one logarithm.
    least = (deviation * tilts / strengths).astype(jnp.float32)[:, :, None]
    gaps = (extremes + sides).astype(jnp.float32).reshape(2, 4, -1)
    a, b, c, d = (
        least + tilts.astype(jnp.float32)[:, :, None] * gaps[:, None, i] for i in range(4)
    )
    product = (a * b) * (c * d)
    excess = (a * b * (c + d) + c * d * (a + b)) / product - 4
    ones = jnp.ones_like(gaps[0, 0])
    s_less_one = matmul(excess, ones).astype(centred.dtype) / count
    value = matmul(jnp.log(product), ones).astype(centred.dtype) / count + jnp.log1p(s_less_one)

    def joined(part: Array, sign: int) -> Array:
        return jnp.concatenate([sign * part[0, ::-1], jnp.zeros_like(part[0, :1]), part[1]])

    mean = s_less_one / (1 + s_less_one) / tilts
    return Curve(joined(mean, -1), joined(value, 1), joined((1 + s_less_one) * tilts, -1))
