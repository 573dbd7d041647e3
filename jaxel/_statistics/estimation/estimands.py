"""What a test or an interval is about: some combinations of θ, or a smooth function of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .nonlinear import NonlinearProfile, tangent_of
from .profile import Profile
from .restriction import Restriction


@dataclass(frozen=True)
class Estimand:
    """One of the three fields is given."""

    fixed: tuple[int, ...] = ()  # the positions of some parameters
    rows: tuple[tuple[float, ...], ...] = ()
    function: Any = None

    @classmethod
    def of(cls, given: "Sequence[int] | Estimand") -> "Estimand":
        return given if isinstance(given, Estimand) else cls(tuple(given))

    @classmethod
    def linear(cls, rows: np.ndarray) -> "Estimand":
        """Rows that only pick parameters, in order, ask just what their positions do."""
        fixed = np.argmax(rows, axis=1)
        if np.array_equal(rows, np.eye(rows.shape[1])[np.unique(fixed)]):
            return cls(tuple(fixed.tolist()))
        return cls(rows=tuple(map(tuple, rows.tolist())))

    @property
    def size(self) -> int:
        return len(self.fixed) + len(self.rows) + (self.function is not None)

    def on(self, profile: Profile) -> tuple[Profile, Restriction]:
        if self.function is not None:
            parts = profile.specification, profile.problem, profile.setting, profile.effort
            return (
                nonlinear := NonlinearProfile(*parts, function=self.function)
            ), nonlinear.tangent
        if self.rows:
            return profile, Restriction.spanned(np.array(self.rows))
        return profile, Restriction.of(self.fixed, len(profile.problem.estimate))

    def at(self, theta: np.ndarray) -> np.ndarray:
        """The values that it asks about."""
        if self.function is not None:
            return tangent_of(self.function, theta)[0][None]
        return self.slopes(theta) @ theta

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        """Their derivatives."""
        if self.function is not None:
            return tangent_of(self.function, theta)[1][None]
        return np.array(self.rows) if self.rows else np.eye(len(theta))[list(self.fixed)]
