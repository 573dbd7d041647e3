"""The ways in which a user names parameters and gives them values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import finite_array, several


@dataclass(frozen=True)
class Parameters:
    names: tuple[str, ...]

    @property
    def every(self) -> list[int]:
        return list(range(len(self.names)))

    def indices(self, chosen: Any) -> list[int]:
        """The positions of parameters that are given by name or by position."""
        known: dict[Any, int] = {j: j for j in self.every}
        known |= {name: j for j, name in enumerate(self.names)}
        for parameter in (chosen := several("parameters", chosen)):
            if parameter not in known:
                raise ValueError(f"no parameter {parameter!r}; there are {', '.join(self.names)}")
        return [known[parameter] for parameter in chosen]

    def hypothesis(self, theta: Any) -> tuple[list[int], np.ndarray]:
        """The positions and values that a whole θ, or a mapping of some of it, fixes."""
        if hasattr(theta, "to_dict") and all(isinstance(name, str) for name in theta.index):
            theta = theta.to_dict()
        if isinstance(theta, Mapping):
            fixed, values = self.indices(list(theta)), finite_array("theta", list(theta.values()))
            if len(set(fixed)) != values.size:
                raise ValueError("give each parameter once, with one number")
            return sorted(fixed), values.reshape(-1)[np.argsort(fixed)]
        return self.every, self._complete(finite_array("theta", theta).reshape(-1))

    def whole(self, theta: Any) -> np.ndarray:
        return self._complete(self.hypothesis(theta)[1])

    def assignment(self, fixed: list[int], values: np.ndarray) -> str:
        pairs = zip(fixed, values, strict=True)
        return ", ".join(f"{self.names[j]} = {value:.12g}" for j, value in pairs)

    def _complete(self, values: np.ndarray) -> np.ndarray:
        if values.size != len(self.names):
            listed = ", ".join(self.names)
            raise ValueError(f"theta needs a value for each of {listed}; got {values.size}")
        return values
