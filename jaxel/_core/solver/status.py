"""What a solve can end in."""

import enum
from typing import NamedTuple

from jax import Array


class Status(enum.IntEnum):
    """How a statistic was obtained. Arrays of statuses hold these integers.

    Attributes
    ----------
    CONVERGED
        The value is finite, and positive probabilities that attain it were found.
    OUTSIDE
        A separating direction proves the origin outside the convex hull, or on its boundary.
        The value is inf; a penalised method gives a finite one.
    FAILED
        Neither was proved. The value is NaN; in float32, try float64.
    INVALID
        The traced input held NaN or inf. The value is NaN.

    Examples
    --------
    >>> import jaxel
    >>> jaxel.statistic(jaxel.EL(), [1.0, 2.0, 3.0]).status.name
    'OUTSIDE'
    """

    CONVERGED = 0
    OUTSIDE = 1
    FAILED = 2
    INVALID = 3


# Plain integers, so that JAX treats them as weakly typed.
CONVERGED, OUTSIDE, FAILED, INVALID = (int(status) for status in Status)
RUNNING = -1


class Optimum(NamedTuple):
    """A solved dual. ``dual`` is λ, preceded by a - 1 when there is a penalty."""

    value: Array
    dual: Array
    status: Array
    iterations: Array
