"""Block bootstraps of a user's data."""

from typing import Any

from jax import Array
from numpy.typing import ArrayLike

from jaxel._base.checks import dimension, one_of, whole
from jaxel._core.numerics import Resampling
from jaxel._engine.programs import UserCode, program
from jaxel.models import Estimate, Model

from ._process import Process
from ._traced import Traced


@program(static=1)
def _estimate(code: UserCode, data: Array, weights: Array) -> Estimate:
    return code(data, weights)


class BlockBootstrap(Process):
    """Resample blocks of your own data.

    In `coverage`, the true parameter is the one that holds under the resampling itself.

    Parameters
    ----------
    data : array of shape (n,) or (n, k)
        The series to resample.
    block_size : int
        The number of periods in a block.
    scheme : {"nonoverlapping", "moving", "circular"}
        Blocks start at multiples of their size; at any period; or at any, wrapping round the end.

    Examples
    --------
    >>> from jaxel import processes
    >>> sample = processes.BlockBootstrap(range(12), block_size=3).sample(6)
    >>> sample[:, 0] % 3
    array([0., 1., 2., 0., 1., 2.])
    """

    any_length = True

    def __init__(self, data: ArrayLike, block_size: int, scheme: str = "nonoverlapping") -> None:
        traced = Traced()
        data = traced.array("data", data).copy()
        self._traced = traced.kept()
        if data.ndim not in (1, 2) or not data.size:
            raise ValueError(f"data must have shape (n,) or (n, k), got {data.shape}")
        scheme = one_of(
            "scheme", str(scheme).replace("-", ""), ["nonoverlapping", "moving", "circular"]
        )
        rows = len(data)
        size = whole("block_size", block_size)
        step = size if scheme == "nonoverlapping" else 1
        starts = rows if scheme == "circular" else (rows - size) // step + 1
        if size > rows or starts < 2:
            raise ValueError(f"blocks of {block_size} are too long to resample {rows} rows")
        self.parameters = data.reshape(rows, -1)
        self._resampling = Resampling(rows, size, step, starts)
        self.k = dimension(self.parameters.shape[1])
        self._label = f"BlockBootstrap({block_size}, {scheme})"

    def draw(self, key: Array, n: int) -> Array:
        return self.parameters[self._resampling.indices(key, n)]

    def expectation(self, n: int) -> Any:
        return self._resampling.weights(n) @ self.parameters

    def truth(self, model: Model, n: int) -> Any:
        if model.separable:
            return self.expectation(n)
        estimate = _estimate(UserCode(model.estimate), self.parameters, self._resampling.weights(n))
        if not estimate.converged:
            raise ValueError("the model's estimate on the resampled data did not converge")
        return estimate.theta
