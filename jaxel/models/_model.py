"""What inference needs from a model."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._base.hooks import Extensible
from jaxel._compile import UserCode
from jaxel._numerics import matmul, nearest_minimum, safe_inverse


class Estimate(NamedTuple):
    """The result of `Model.estimate`.

    The moments at ``theta + delta`` are ``moments(data, origin + delta)``, so a linear model can
    hand back residuals and a zero origin, and a series near 1e9 keeps its digits. A (k, k)
    ``weighting`` multiplies the moments, where the estimate does not weight them equally.

    Examples
    --------
    >>> import jax.numpy as jnp, jaxel
    >>> estimate = jaxel.models.Mean().estimate(jnp.array([[1.0], [5.0]]), jnp.array([0.5, 0.5]))
    >>> estimate.theta.tolist(), estimate.data.tolist()
    ([3.0], [[-2.0], [2.0]])
    """

    theta: Array
    data: Array
    origin: Array
    converged: Array | bool = True
    weighting: Array | None = None


class Model(Extensible):
    """Base class for a model of your own; `Moments` is shorter for a function of one row.

    Subclass it as a frozen dataclass, and define ``moments`` and ``initial``.

    Attributes
    ----------
    any_length : bool
        True if each row of the moments depends on that row of the data alone. The data may then be
        padded, so that several lengths share compiled code.
    connected : bool
        True if every confidence set is in one piece, so that jaxel need not look for others.
    separable : bool
        True if parameter j is the mean of column j. A test of some parameters then leaves out the
        other columns.
    linear : bool
        True if the moments are z_t (y_t - x_t'θ), with y in the first column, and ``estimate`` puts
        the residuals there. ``sides(data)`` returns x and z, with time as the last axis.
    stepwise : bool
        True if there is one column and one parameter, and the moment rises in steps at the data's
        values, as that of a quantile does.

    Examples
    --------
    >>> import dataclasses, jaxel
    >>> @dataclasses.dataclass(frozen=True)
    ... class Variance(jaxel.models.Model):
    ...     def moments(self, data, theta):
    ...         return data**2 - theta[0]
    ...     def initial(self, columns):
    ...         return [1.0]
    >>> jaxel.fit(3 * jaxel.processes.AR(0.0).sample(2000), Variance()).estimate.round()
    array([9.])
    """

    any_length: ClassVar[bool] = False
    connected: ClassVar[bool] = False
    separable: ClassVar[bool] = False
    linear: ClassVar[bool] = False
    stepwise: ClassVar[bool] = False
    _generalised: ClassVar[bool] = False  # whether it has GLM's ``_working_regression``
    _plain = ("moments",)
    _fast = (
        "estimate",
        "shape",
        "any_length",
        "connected",
        "separable",
        "linear",
        "stepwise",
        "_generalised",
    )

    def moments(self, data: Array, theta: Array) -> Array:
        """Map (n, columns) data to (m, k) moments with JAX; NaN puts θ outside its space.

        Lags or a periodogram may leave an m other than n, which is then the size of the sample.
        """
        raise NotImplementedError(f"{type(self).__name__} must define moments(self, data, theta)")

    def initial(self, columns: int) -> Any:
        """Where the search for the estimate begins, for data with this many columns."""
        raise NotImplementedError(f"{type(self).__name__} must define initial(self, columns)")

    def parameter_names(self, columns: list[str]) -> list[str]:
        """Name the parameters, given the names of the columns."""
        return [f"theta{i}" for i in range(np.size(self.initial(len(columns))))]

    def _with_columns(self, columns: list[str]) -> "Model":
        """The model for data whose columns have these names."""
        return self

    def objection(self, data: np.ndarray) -> str:
        """Why the model does not suit these (n, columns) data; empty if it does."""
        return ""

    def shape(self, columns: int) -> tuple[int, int]:
        """The numbers of moments and of parameters."""
        return self._dimensions(columns, 100)[1:]

    def _dimensions(self, columns: int, n: int) -> tuple[int, int, int]:
        """For n rows of data: the rows of the moments, their columns, and the parameters."""
        p = np.size(self.initial(columns))
        try:
            shape = UserCode(self.moments).shape_for(np.zeros((n, columns)), np.zeros(p)).shape
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "the moment function must be written with jax.numpy, and without Python branches "
                f"on its arguments ({type(error).__name__})"
            ) from None
        if len(shape) != 2 or not shape[0]:
            raise ValueError(f"moments must have a row for each period, but {n} rows gave {shape}")
        if self.any_length and shape[0] != n:
            raise ValueError(
                "moments that span rows cannot be padded to another length; remove any_length "
                "from the model"
            )
        if shape[1] < p:
            raise ValueError(f"{shape[1]} moment(s) cannot identify {p} parameters")
        return shape[0], shape[1], p

    def estimate(self, data: Array, shares: Array) -> Estimate:
        """One-step GMM with equal weights. The rows have shares that sum to one."""
        start = jnp.asarray(self.initial(data.shape[1]), data.dtype).reshape(-1)
        at_start = self.moments(data, start)
        if len(at_start) != len(shares):  # the moments span rows
            shares = jnp.full(len(at_start), 1 / len(at_start), shares.dtype)

        def size(theta: Array) -> Array:
            return jnp.sqrt(matmul(shares, self.moments(data, theta) ** 2))

        # A root does not depend on the weights, so then the moments can be put on one scale.
        spread = jnp.sqrt(matmul(shares, at_start**2))
        unit = jnp.ones_like(spread)
        if len(spread) == len(start):
            unit = jnp.where(spread > 0, safe_inverse(spread), 1)
        share = 1e-3 * jnp.linalg.norm(shares)  # of a standard error
        theta, converged = nearest_minimum(
            lambda x: unit * matmul(shares, self.moments(data, x)),
            start,
            lambda x: share * jnp.min(unit * size(x)),
        )
        return Estimate(theta, data, theta, converged)
