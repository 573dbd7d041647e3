"""Rewrite a formula over plain variables, so that lags, dates and types are settled beforehand."""

import ast
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

CALENDAR = ("trend", "year", "quarter", "month", "weekday")
_ACROSS_ROWS = re.compile(
    r"shift|diff|pct_change|rolling|ewm|expanding|cum\w+|interpolate|\w?fill(na)?|(is|not)(na|null)"
    r"|isnan|nan_to_num"
)
_QUOTED = re.compile(r"""`([^`]*)`|("[^"]*"|'[^']*')|\^""")


class Word(NamedTuple):
    """A token of a formula: an operator or a number as text, or else a factor."""

    text: str
    factor: ast.expr | None = None
    has_caret: bool = False


def words_of(formula: str) -> list[Word]:
    import formulaic
    from formulaic.parser.algos import tokenize

    tokens = getattr(tokenize, "tokenize", tokenize)
    try:
        return [word for token in tokens(formula) for word in _words(token.token, token.kind.value)]
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise unreadable(formula, error) from None


def unreadable(formula: str, error: Exception) -> ValueError:
    return ValueError(
        f"cannot read the formula {formula!r}: {str(error).splitlines()[0]} Write y ~ x, or "
        "y ~ x | z with instruments, and put a name with spaces in `backticks`"
    )


def _words(text: str, kind: str) -> Iterator[Word]:
    if kind == "name":
        yield Word(text, ast.Name(text))
    elif kind != "python":
        yield Word("%in%" if text == "in" else text)
    elif not (lags := _several_lags(factor := _parsed(text))):
        yield Word(text, factor, any(match[0] == "^" for match in _QUOTED.finditer(text)))
    else:
        yield Word("(")
        for i, lag in enumerate(lags):
            yield from [Word("+")] * bool(i) + [Word(text, lag)]
        yield Word(")")


def _parsed(text: str) -> ast.expr:
    """Python, in which a caret is a power and a quoted name is a variable."""

    def replace(match: re.Match[str]) -> str:
        return match[2] or ("**" if match[1] is None else f"Q({match[1]!r})")

    class Unquote(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> Any:
            if (
                called(node) == "Q"
                and len(node.args) == 1
                and isinstance(node.args[0], ast.Constant)
            ):
                return ast.Name(str(node.args[0].value))
            return self.generic_visit(node)

    return Unquote().visit(ast.parse(_QUOTED.sub(replace, text).strip(), mode="eval").body)


def called(node: Any) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def needs_all_rows(node: Any) -> bool:
    """Whether a chain of methods, such as x.rolling(3).mean(), looks at other or missing rows."""
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)):
        return False
    return bool(_ACROSS_ROWS.fullmatch(node.func.attr)) or needs_all_rows(node.func.value)


def periods_of(call: ast.Call) -> Any:
    """The second argument of lag or diff: a whole number, or a list of them."""
    given = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
    try:
        (node,) = given or [ast.Constant(1)]
        if isinstance(node, ast.Call) and called(node) == "range":
            return list(range(*map(ast.literal_eval, node.args))[:1000])
        literal = ast.literal_eval(node)
        periods = list(literal) if isinstance(literal, list | tuple) else [literal]
        if call.args and periods and all(type(period) is int for period in periods):
            return periods if isinstance(literal, list | tuple) else literal
    except (ValueError, TypeError):
        pass
    raise ValueError(
        f"{ast.unparse(call)} needs a variable and whole periods, as in lag(x, [1, 2])"
    )


def _several_lags(factor: Any) -> list[ast.expr]:
    if called(factor) not in ("lag", "diff") or not isinstance(periods := periods_of(factor), list):
        return []
    return [ast.Call(factor.func, [factor.args[0], ast.Constant(period)], []) for period in periods]


def variables_in(node: ast.AST) -> Iterator[str]:
    """The names that are not called, or the start of a dotted name that is."""
    if isinstance(node, ast.Name):
        yield node.id
    for child in ast.iter_child_nodes(node):
        if not (called(node) and child is getattr(node, "func", None)):
            yield from variables_in(child)


def formula_variables(formula: str) -> list[str]:
    """The columns that a formula needs; "*" if it has a dot."""
    from formulaic.transforms import TRANSFORMS

    words = words_of(formula)
    names = set()
    for word in words:
        if word.factor is not None:
            used = set(variables_in(word.factor))
            builtin = {"np", "contr"} | {
                name for name in TRANSFORMS if name[0].isupper() and name[1:]
            }
            names |= used if isinstance(word.factor, ast.Name) else used - builtin
    return sorted(names) + ["*"] * (Word(".") in words)
