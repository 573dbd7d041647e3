"""Linear hypotheses, and functions of θ, as people write them."""

import ast
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

_NUMBER = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.])")
_FUNCTIONS = ("exp", "log", "sqrt")
_OPERATORS: dict[type, Callable] = {
    ast.Add: jnp.add,
    ast.Sub: jnp.subtract,
    ast.Mult: jnp.multiply,
    ast.Div: jnp.divide,
    ast.Pow: jnp.power,
}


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
        return f"`{body}`" + rf"|(?<![\w.]){body}(?![\w.(\[])" * (not _NUMBER.fullmatch(name))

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
