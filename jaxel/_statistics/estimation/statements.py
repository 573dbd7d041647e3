"""Linear hypotheses as people write them."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

_NUMBER = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.])")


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
