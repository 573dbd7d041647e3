"""The ways in which a user names parameters, gives them values, and writes hypotheses."""

import ast
import contextlib
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxel._base.checks import finite_array, several, warn
from jaxel._compile import UserCode

from .estimands import Estimand
from .validity import check_function

ParameterValues = ArrayLike | Mapping | str

_NUMBER = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.])")
_FUNCTIONS = ("exp", "log", "sqrt")
_OPERATORS: dict[type, Callable] = {
    ast.Add: jnp.add,
    ast.Sub: jnp.subtract,
    ast.Mult: jnp.multiply,
    ast.Div: jnp.divide,
    ast.Pow: jnp.power,
}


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
        known: dict[object, int] = {j: j for j in self.every}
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

    def hypothesis(self, theta: ParameterValues) -> tuple[list[int], np.ndarray]:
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

    def whole(self, theta: ParameterValues) -> np.ndarray:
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


def linear_hypothesis(text: str, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The independent rows R and the values r of R θ = r. With no "=", the value is 0."""
    from formulaic.errors import FormulaicError
    from formulaic.utils.constraints import LinearConstraints

    if re.search("[<>!]", plain := _with_placeholders(text, names)):
        raise ValueError('write a hypothesis with "=", and give alternative="less" or "greater"')
    # The parser reads neither 1e-3 nor "=-1", and would take a = b = c for a - b + c = 0.
    plain = _NUMBER.sub(lambda match: np.format_float_positional(float(match[0]), trim="0"), plain)
    chains = [re.split("==?", part) for part in plain.split(",")]
    pairs = (itertools.pairwise(sides if len(sides) > 1 else [*sides, "0"]) for sides in chains)
    spec = [f"({left}) - ({right})" for left, right in itertools.chain(*pairs)]
    try:
        if any("()" in equation.replace(" ", "") for equation in spec):
            raise RuntimeError("a side is empty")
        constraints = LinearConstraints.from_spec(spec, [f"_p{j}_" for j in range(len(names))])
    except KeyError as error:
        raise ValueError(f"no parameter {error}; there are {', '.join(names)}") from None
    except (FormulaicError, RuntimeError, ArithmeticError, ValueError, SyntaxError):
        raise ValueError(
            f"cannot read {text!r} as linear equations in {', '.join(names)}; for a function that "
            "is not linear, use fit.transform"
        ) from None
    rows, values = (
        np.array(x, float) for x in (constraints.constraint_matrix, constraints.constraint_values)
    )
    sizes = np.abs(rows).max(axis=1, keepdims=True)
    if not (sizes.all() and np.linalg.matrix_rank(rows / sizes) == len(rows) == len(spec)):
        raise ValueError(f"an equation of {text!r} is empty, repeated or at odds with the others")
    return rows, values


def _with_placeholders(text: str, names: Sequence[str]) -> str:
    """A name may be bare, whatever it holds, or in backticks. Spaces within it do not count."""

    def pattern(name: str) -> str:
        body = r"\s*".join(map(re.escape, name.replace(" ", "")))
        if _NUMBER.fullmatch(name):
            return f"`{body}`"
        return rf"`{body}`|(?<![\w.]){body}(?![\w.(\[])"

    order = sorted(range(len(names)), key=lambda j: -len(names[j]))
    either = "|".join(f"(?P<_p{j}_>{pattern(names[j])})" for j in order)
    return re.sub(either, lambda match: str(match.lastgroup), text)


@dataclass(frozen=True)
class Expression:
    """Arithmetic on the parameters' names, as a function of θ."""

    text: str
    names: tuple[str, ...]

    def __call__(self, theta: Array) -> Array:
        def value(node: ast.expr) -> Array | float:
            match node:
                case ast.Constant(int() | float() as number):
                    return number
                case ast.Name(name) if re.fullmatch(r"_p\d+_", name):
                    return theta[int(name[2:-1])]
                case ast.Name(name):
                    raise ValueError(f"no parameter {name!r}; there are {', '.join(self.names)}")
                case ast.UnaryOp(ast.USub(), operand):
                    return -value(operand)
                case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                    return _OPERATORS[type(operator)](value(left), value(right))
                case ast.Call(ast.Name(name) | ast.Attribute(_, name), [inner], []) if (
                    name in _FUNCTIONS
                ):
                    return getattr(jnp, name)(value(inner))
            raise SyntaxError

        plain = _with_placeholders(self.text, self.names).replace("^", "**").strip()
        try:
            return jnp.asarray(value(ast.parse(plain, mode="eval").body))
        except SyntaxError:
            raise ValueError(
                f"cannot read {self.text!r} as one function of {', '.join(self.names)}; use + - "
                f"* / ^ and {', '.join(_FUNCTIONS)}, or give a Python function of θ"
            ) from None
