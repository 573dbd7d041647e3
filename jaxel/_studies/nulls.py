"""Kernels that draw a statistic under the null: in the limit, or for n normal observations."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from .._engine.task import Draw
from .._kernels.linalg import inverse_form
from .._methods.base import Method
from .._methods.family import Family, Path, Windows
from .brownian import brownian, roughened
from .cells import Cells, effort_of
from .grids import EVEN_SIZES, SMALLEST_BLOCK, STRIDES, Grid, limit_grid

SMALLEST_FRACTION = SMALLEST_BLOCK / EVEN_SIZES[-1]


@dataclass(frozen=True)
class NullKernel:
    """Each cell's statistic on one path, on each nested grid."""

    family: Family
    k: int
    grid: Grid
    strides: tuple[int, ...] = (1,)
    rough: bool = False

    @property
    def footprint(self) -> int:
        return 16 * self.k * self.grid.count

    def __call__(self, draw: Draw, cells: Cells) -> tuple[dict[str, Array], Array]:
        values, weight, dither = brownian(draw, self.grid, self.k)
        even = values[:, self.grid.even_rows()] if self.grid.octaves else values
        psi = self.family.normalize(jnp.diff(even, axis=1, prepend=0) * self.grid.size**0.5)
        statistics = cells.map(lambda cell: self._statistics(draw, values, psi, dither, cell))
        outputs = {
            "statistic": statistics.astype(jnp.float32),
            "weight": weight.astype(jnp.float32),
        }
        return outputs, ~jnp.any(jnp.isnan(statistics))

    def _statistics(
        self, draw: Draw, values: Array, psi: Array | None, dither: Array, cell: dict[str, Array]
    ) -> Array:
        found = []
        for stride in self.strides:
            seen = values[:, stride - 1 :: stride]
            times, widths = self.grid.times[stride - 1 :: stride], self.grid.widths(stride)
            path = Path(roughened(seen) if self.rough else seen, times, widths)
            # Rounding the block size at random interpolates the law between grid points.
            exact = cell["size"] / stride
            size = jnp.floor(exact) + (dither < exact - jnp.floor(exact))
            size = jnp.clip(size, 1, len(times)).astype(jnp.int32)
            found.append(self.family.solve(path, psi, size, cell["c"], effort_of(draw)).value)
        return jnp.stack(found)


@dataclass(frozen=True)
class VanishingKernel(NullKernel):
    """Blocks too short for any grid. As b → 0 the statistic is W(1)'(I + Ψ b/c)⁻¹ W(1)."""

    def _statistics(
        self, draw: Draw, values: Array, psi: Array | None, dither: Array, cell: dict[str, Array]
    ) -> Array:
        spread = jnp.eye(self.k, dtype=draw.dtype)
        if psi is not None:
            spread += psi * (cell["size"] / (self.grid.size * cell["c"]))
        return inverse_form(spread, values[:, -1])[0][None]


def has_vanishing_blocks(method: Method) -> bool:
    if method._score or not isinstance(method._rule(), Windows):
        return False
    return (method._fraction or 0) < SMALLEST_FRACTION


def null_kernel(method: Method, k: int, n: int | None) -> NullKernel:
    """The kernel for n normal observations, or for the limit if n is None."""
    if n is not None:
        method._check_sample(n, k)
        return NullKernel(method._family, k, Grid(n))
    if getattr(method, "block_size", None) is not None:
        raise ValueError(
            f"the limit law of {method} depends on b = block_size/n: give b, or a sample size"
        )
    if has_vanishing_blocks(method):
        return VanishingKernel(method._family, k, limit_grid(method._with(b=None), k))
    grid = limit_grid(method, k)
    method._check_rule(grid.size, k)
    if method._fraction and grid.size * (1 - method._fraction) < STRIDES[-1] * (k + 1):
        raise ValueError(f"b = {method._fraction:g} leaves too few blocks for k = {k}; lower b")
    return NullKernel(method._family, k, grid, STRIDES, rough=not method._score)


def null_cells(methods: list[Method], kernel: NullKernel, n: int | None) -> Cells:
    def size(method: Method) -> float:
        if n is not None:
            return method._size(n)
        return round(kernel.grid.size * (method._fraction or 0), 9)

    return Cells.of(size=[float(size(m)) for m in methods], c=[float(m._c) for m in methods])
