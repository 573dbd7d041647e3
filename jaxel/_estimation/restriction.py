"""The part of θ that a hypothesis is about."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxel._numerics import Numbers, namespace, triangular_inverse


class Restriction(NamedTuple):
    """A hypothesis gives values to ``rows @ θ``, for any independent rows."""

    rows: Any  # (q, p)
    moves: Any  # (p, q): each changes one of those values by 1
    free: Any  # (p, p - q): these change none

    @classmethod
    def of(cls, fixed: Sequence[int], parameters: int) -> "Restriction":
        """Fix some coordinates."""
        axes = np.eye(parameters)
        return cls(axes[list(fixed)], axes[:, list(fixed)], np.delete(axes, list(fixed), axis=1))

    @classmethod
    def spanned(cls, rows: Numbers) -> "Restriction":
        """Fix some independent combinations."""
        xp = namespace(rows)
        rotation, triangle = xp.linalg.qr(rows.T, mode="complete")
        moves = rotation[:, : len(rows)] @ triangular_inverse(triangle[: len(rows)]).T
        return cls(rows, moves, rotation[:, len(rows) :])
