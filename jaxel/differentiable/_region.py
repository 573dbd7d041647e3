"""The parameters of a search as one vector, with their bounds and their scales."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from jaxel._base.checks import finite_array, float_array
from jaxel._numerics import PyTree


class _Curved(NamedTuple):
    """A bound that is a function, and the numbers that it acts on."""

    project: Callable[[PyTree], PyTree]
    packing: "Packing"
    places: slice


class Packing(NamedTuple):
    """How the numbers of a vector make up the parameters."""

    tree: PyTreeDef
    shapes: list[tuple[int, ...]]

    @classmethod
    def of(cls, parameters: PyTree) -> "Packing":
        leaves, tree = jax.tree.flatten(parameters)
        return cls(tree, [leaf.shape for leaf in leaves])

    def parameters(self, numbers: np.ndarray) -> PyTree:
        """Any leading axes of the numbers are kept."""
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes])
        parts = zip(np.split(numbers, ends[:-1], axis=-1), self.shapes, strict=True)
        return self.tree.unflatten([x.reshape(x.shape[:-1] + shape) for x, shape in parts])


def vector_of(parameters: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(parameters)]).astype(float)


@dataclass
class Region:
    """Where a search may go. It is held in float64, whatever the precision of the objective."""

    packing: Packing
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    curved: list[_Curved]

    @classmethod
    def of(cls, start: PyTree, bounds: object) -> "Region":
        """The region that a user's arguments describe."""

        def is_list_of_numbers(part: PyTree) -> bool:
            return isinstance(part, list) and not any(map(np.ndim, jax.tree.leaves(part)))

        start = jax.tree.map(lambda x: finite_array("start", x), start, is_leaf=is_list_of_numbers)
        numbers = vector_of(start)
        unbounded = np.full_like(numbers, np.inf)
        region = cls(Packing.of(start), numbers, -unbounded, unbounded, [])
        region._bound(bounds, start, 0)
        if np.any(np.abs(region.nearest(numbers) - numbers) > 1e-5 * region._sizes()):
            raise ValueError("start lies outside the bounds")
        region.start = np.clip(numbers, region.low, region.high)
        return region

    def _bound(self, bounds: object, part: PyTree, first: int) -> None:
        """Record the bounds of a part of the parameters, whose numbers begin at ``first``."""
        places = slice(first, first + len(vector_of(part)))
        if callable(bounds):
            self.curved.append(_Curved(bounds, Packing.of(part), places))
        elif isinstance(bounds, Mapping):
            if not (isinstance(part, Mapping) and set(bounds) <= set(part)):
                raise ValueError(
                    f"bounds names {list(bounds)}, so start must be a dict that has them"
                )
            for name in part:  # in JAX's order, since it has been through jax.tree.map
                self._bound(bounds.get(name), part[name], first)
                first += len(vector_of(part[name]))
        elif bounds is not None:
            self.low[places], self.high[places] = _ends(bounds, part)

    def nearest(self, numbers: np.ndarray) -> np.ndarray:
        numbers = np.clip(numbers, self.low, self.high)
        for project, packing, places in self.curved:
            given = jax.tree.map(jnp.asarray, packing.parameters(numbers[places]))
            numbers[places] = vector_of(project(given))
        return numbers

    def groups(self) -> np.ndarray:
        """Numbers on one curved bound must share their scale, or they stop at a wrong point."""
        groups = np.arange(len(self.start))
        for bound in self.curved:
            groups[bound.places] = bound.places.start
        return groups

    def _sizes(self) -> np.ndarray:
        sizes = np.abs(self.start)
        for bound in self.curved:
            sizes[bound.places] = sizes[bound.places].max()
        return sizes

    def scales(self) -> np.ndarray:
        """A guess at how far each number has to move: across its bounds, or by its own size."""
        sizes = self._sizes()
        widths = self.high - self.low
        keeps_sign = (sizes > 0) & ((self.low >= 0) | (self.high <= 0))
        bounded = np.where(keeps_sign, np.minimum(widths, 10 * sizes), widths)
        scales = np.where(np.isfinite(widths), bounded, sizes)
        return np.where(scales > 0, scales, 1)


def _ends(bounds: object, part: PyTree) -> tuple[np.ndarray, np.ndarray]:
    # With two parameters, SciPy's pairs would pass for the two ends.
    if isinstance(bounds, tuple | list) and any(isinstance(end, tuple) for end in bounds):
        raise TypeError(
            "bounds must be (low, high), and not a pair for each number; give each end as a list, "
            f"as in ([0, -5], [1, 5]). Got {bounds!r}"
        )
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise TypeError(f"bounds must be (low, high), a function or a dict of them: {bounds!r}")
    low = float_array("the lower bound", -np.inf if bounds[0] is None else bounds[0])
    high = float_array("the upper bound", np.inf if bounds[1] is None else bounds[1])
    shapes = Packing.of(part).shapes
    for shape in shapes:
        if not {low.shape, high.shape} <= {shape[axis:] for axis in range(len(shape) + 1)}:
            raise ValueError(f"each bound must be one number or have the shape {shape}: {bounds}")
    if not np.all(low <= high):
        raise ValueError(f"a lower bound must not be above its upper bound, got {bounds}")
    return (
        vector_of([np.broadcast_to(low, shape) for shape in shapes]),
        vector_of([np.broadcast_to(high, shape) for shape in shapes]),
    )
