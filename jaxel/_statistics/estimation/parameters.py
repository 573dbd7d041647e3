"""The ways in which a user names parameters and gives them values."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxel._base.checks import finite_array, several, warn
from jaxel._engine.programs import UserCode

from .estimands import Estimand
from .statements import Expression, linear_hypothesis
from .validity import check_function

ParameterValues = ArrayLike | Mapping | str


@dataclass(frozen=True)
class Parameters:
    """The names of θ's entries, for reading what a user says about them."""

    names: tuple[str, ...]

    @property
    def every(self) -> list[int]:
        return list(range(len(self.names)))

    def indices(self, chosen: object) -> list[int]:
        """The positions of parameters that are given by name or by position; all for None."""
        if chosen is None:
            return self.every
        known: dict[Any, int] = {j: j for j in self.every}
        known |= {name: j for j, name in enumerate(self.names)}
        chosen = [
            x if x in known or str(x) not in known else str(x)
            for x in several("parameters", chosen)
        ]
        for parameter in chosen:
            if known.get(str(parameter), known.get(parameter)) != known.get(parameter):
                message = f"{parameter} is taken as a position; for the name, write '{parameter}'"
                warn(message)
            if parameter not in known:
                raise ValueError(f"no parameter {parameter!r}; there are {', '.join(self.names)}")
        return [known[parameter] for parameter in chosen]

    def hypothesis(self, theta: Any) -> tuple[list[int], np.ndarray]:
        """The positions and values that a whole θ, or a mapping of some of it, fixes."""
        if isinstance(theta := self._named(theta), Mapping):
            fixed = self.indices(list(theta))
            values = finite_array("theta", list(theta.values()))
            if len(set(fixed)) != values.size:
                raise ValueError("give each parameter once, with one number")
            return sorted(fixed), values.reshape(-1)[np.argsort(fixed)]
        return self.every, self._complete(finite_array("theta", theta).reshape(-1))

    def statement(self, text: str) -> tuple[Estimand, np.ndarray]:
        """What some linear equations ask, and the values that they give it."""
        rows, values = linear_hypothesis(text, self.names)
        order = np.argsort(np.argmax(rows != 0, axis=1), kind="stable")
        return Estimand.linear(rows[order]), values[order]

    def combination(self, given: Callable | str) -> Estimand:
        """One function of θ: JAX code, or arithmetic such as "a / b"."""
        if isinstance(given, str):
            with contextlib.suppress(ValueError):
                estimand, values = self.statement(given)
                if estimand.size == 1 and not values.any():
                    return estimand
            given = Expression(given, self.names)
        check_function(given, len(self.names))
        return Estimand(function=UserCode(given))

    def whole(self, theta: Any) -> np.ndarray:
        return self._complete(self.hypothesis(theta)[1])

    def filled(self, theta: Any, others: Any) -> np.ndarray:
        """A number for all, a whole θ, or some of it by name with ``others`` for the rest."""
        if not isinstance(theta := self._named(theta), Mapping) and np.size(theta) == 1:
            theta = np.full(len(self.names), np.ravel(theta)[0])
        fixed, values = self.hypothesis(theta)
        whole = np.zeros(len(self.names)) + others
        whole[fixed] = values
        return self._complete(whole[~np.isnan(whole)])

    def _named(self, theta: Any) -> Any:
        """A Series goes by name, unless its index only counts."""
        if not hasattr(theta, "to_dict") or np.ndim(theta) != 1:
            return theta
        names = [str(label) for label in theta.index]
        by_name = all(isinstance(x, str) for x in theta.index) or set(names) <= set(self.names)
        return dict(zip(names, theta, strict=True)) if by_name else theta

    def assignment(self, fixed: list[int], values: np.ndarray) -> str:
        pairs = zip(fixed, values, strict=True)
        return ", ".join(f"{self.names[j]} = {value:.12g}" for j, value in pairs)

    def _complete(self, values: np.ndarray) -> np.ndarray:
        if values.size != len(self.names):
            listed = ", ".join(self.names)
            raise ValueError(f"theta needs a value for each of {listed}; got {values.size}")
        return values
