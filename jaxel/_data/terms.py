"""The syntax of a formula: its words, lags and offsets, and operators that do nothing."""

import ast
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jaxel._base.checks import warn

CALENDAR = ("trend", "year", "quarter", "month", "weekday")
_ACROSS_ROWS = re.compile(
    r"shift|diff|pct_change|rolling|ewm|expanding|cum\w+|interpolate|\w?fill(na)?|(is|not)(na|null)"
    r"|isnan|nan_to_num"
)
_PERIOD_NAMES = ("periods", "period", "k", "n", "lag", "lags", "offset")
_ASKS = re.compile(r"(is|not|logical_)\w+|between|contains|\w+swith|[gl][te]|eq|ne|duplicated")
_OPERATOR = re.compile(r"\*\*|\S")
_QUOTED = re.compile(r"""`([^`]*)`|("[^"]*"|'[^']*')|\^""")

_NUMBER = re.compile(r"[\d.]+(e\d*)?")
_POWERS, _PRODUCTS = ("^", "**"), ("*", ":", "/")


class Word(NamedTuple):
    """A token of a formula: an operator or a number as text, or else a factor."""

    text: str
    factor: ast.expr | None = None
    has_caret: bool = False


def words_of(formula: str) -> list[Word]:
    import formulaic

    try:
        tokens = _tokens(formula)
        tilde = next((i for i, token in enumerate(tokens) if token == ("~", "operator")), 0)
        if tilde > 1:  # the left side is arithmetic, as in R
            left = "".join(f"`{x}`" if kind == "name" else x for x, kind in tokens[:tilde])
            tokens[:tilde] = [(left, "python")]
        return [word for token in tokens for word in _words(*token)]
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise unreadable(formula, error) from None


def _tokens(formula: str) -> list[tuple[str, str]]:
    """Formulaic's tokens, but with operators apart, and a call joined to the methods after it."""
    from formulaic.parser.algos import tokenize

    tokens: list[tuple[str, str]] = []
    for token in getattr(tokenize, "tokenize", tokenize)(formula):
        text, kind = token.token, token.kind.value
        if re.match(r"\.[^\W\d]", text) and tokens and tokens[-1][1] == "python":
            tokens[-1] = tokens[-1][0] + text, "python"
        elif kind == "operator" and text != "in":
            tokens += [(mark, kind) for mark in _OPERATOR.findall(text)]
        else:
            tokens.append((text, kind))
    return tokens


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
            if i:
                yield Word("+")
            yield Word(text, lag)
        yield Word(")")


def _parsed(text: str) -> ast.expr:
    """A factor parsed as Python, in which a caret is a power and a quoted name is a variable."""

    def replace(match: re.Match[str]) -> str:
        return match[2] or ("**" if match[1] is None else f"Q({match[1]!r})")

    class Unquote(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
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


def needs_all_rows(node: ast.AST) -> bool:
    """Whether a chain of methods, such as x.rolling(3).mean(), looks at other or missing rows."""
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)):
        return False
    return bool(_ACROSS_ROWS.fullmatch(node.func.attr)) or needs_all_rows(node.func.value)


def first_condition(node: ast.expr) -> ast.expr | None:
    """The condition that the expression begins with, if it may itself be True or False."""
    operator = getattr(node, "op", None)
    if isinstance(node, ast.BinOp) and isinstance(operator, ast.Mult):
        return first_condition(node.right) and first_condition(node.left)
    if isinstance(node, ast.Call):
        if called(node) == "I" and node.args:
            return first_condition(node.args[0]) and node
        return node if _ASKS.fullmatch(getattr(node.func, "attr", "")) else None
    is_logical = isinstance(operator, ast.BitAnd | ast.BitOr | ast.Invert)
    return node if is_logical or isinstance(node, ast.Compare) else None


def periods_of(call: ast.Call) -> Any:
    """The second argument of lag or diff: a whole number, or a list of them."""
    for keyword in call.keywords:
        if keyword.arg not in _PERIOD_NAMES:
            raise ValueError(
                f"{called(call)} takes a variable and its periods, and no {keyword.arg}; for more, "
                "write diff(diff(x)), or a method of pandas such as x.shift(1, fill_value=0)"
            )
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
    builtin = {"np", "contr"} | {name for name in TRANSFORMS if name[0].isupper() and name[1:]}
    names = set()
    for word in words:
        if isinstance(word.factor, ast.Name):
            names.add(word.factor.id)
        elif word.factor is not None:
            names |= set(variables_in(word.factor)) - builtin
    if Word(".") in words:
        return [*sorted(names), "*"]
    return sorted(names)


def without_offsets(words: list[Word]) -> tuple[list[Word], list[ast.expr]]:
    """The formula's words without any offset(...), and the expression that each of those holds."""
    words = list(words)
    offsets = []
    while places := [i for i, word in enumerate(words) if called(word.factor) == "offset"]:
        at = places[0]
        call: Any = words[at].factor
        before = [word.text for word in words[:at]]
        after = words[at + 1].text if words[at + 1 :] else "|"
        is_regressor = "~" in before and "|" not in before
        is_added = is_regressor and before[-1] in ("~", "+") and after in ("+", "-", "|")
        if not is_added or before.count("(") != before.count(")"):
            raise ValueError("an offset must be added to the regressors, as in y ~ x + offset(z)")
        if len(call.args) != 1 or call.keywords:
            raise ValueError(f"{ast.unparse(call)} must hold one expression")
        offsets.append(call.args[0])
        if before[-1] == "+":
            del words[at - 1 : at + 1]
        elif after == "+":
            del words[at : at + 2]
        else:
            words[at] = Word("1")
    return words, offsets


def terms_of(words: list[str]) -> set[frozenset[str]]:
    """The factors of each term of one side, but for the intercept."""
    if not words or words[-1] in ("+", "-"):
        words = [*words, "1"]
    return set(_terms_in(" ".join(["0 +", *words])))


@functools.lru_cache(maxsize=256)
def _terms_in(text: str) -> frozenset[frozenset[str]]:
    import formulaic

    factors = (frozenset(x.expr for x in term.factors) for term in formulaic.Formula(text))
    return frozenset(factors) - {frozenset("1")}


def sides_of(words: list[str]) -> list[list[str]]:
    """The response, the regressors and any instruments."""
    sides: list[list[str]] = [[]]
    for word in words:
        if word in ("~", "|"):
            sides.append([])
        else:
            sides[-1].append(word)
    return sides


def _operand(words: list[str], at: int, step: int, stops: tuple[str, ...]) -> list[str]:
    """The words on one side of an operator, up to one of ``stops`` or an enclosing bracket."""

    def passed() -> Iterator[str]:
        depth = 0
        for word in words[at + 1 :] if step > 0 else reversed(words[:at]):
            depth += step * ((word == "(") - (word == ")"))
            if depth < 0 or (not depth and word in stops):
                return
            yield word

    return list(passed())[::step]


def check_operators(
    words: list[str], shown: Callable[[str], str], is_numeric: Callable[[str], bool]
) -> None:
    """Refuse an operator that does nothing, or warn of it if it may be mere repetition."""
    terms = terms_of(words)
    stops = ("+", "-", *_PRODUCTS, *_POWERS, "%in%")
    for at, operator in enumerate(words):
        if operator == "-":
            _check_removal(words, at, shown)
        if operator not in (*_POWERS, *_PRODUCTS):
            continue
        left = _operand(words, at, -1, stops)
        right = _operand(words, at, 1, stops)
        typed = shown(" ".join([*left, operator, *right]))
        advice = f"for arithmetic, write I({typed.replace(' : ', ' * ')})"
        is_idle = terms == terms_of(words[:at] + words[at + 1 + len(right) :])
        if is_idle and (operator in _POWERS or left == right):
            raise ValueError(
                f"in a formula, {typed} is the same as {shown(' '.join(left))}; {advice}"
            )
        if operator in ("*", "/") and any(_NUMBER.fullmatch("".join(x)) for x in (left, right)):
            raise ValueError(f"in a formula, {typed} would combine terms; {advice}")
        if is_idle and not any(_NUMBER.fullmatch("".join(x)) for x in (left, right)):
            warn(f"{typed} adds no term to the formula; {advice}")
        elif operator == "/" and all(map(is_numeric, left + right)):
            warn(f"in a formula, {typed} is one term and its product with the other; {advice}")


def _check_removal(words: list[str], at: int, shown: Callable[[str], str]) -> None:
    removed = _operand(words, at, 1, ("+", "-"))
    if removed in (["0"], ["1"]):
        return
    is_term = removed and not _NUMBER.fullmatch("".join(removed))
    if not (is_term and terms_of(removed) <= terms_of(_operand(words, at, -1, ()))):
        typed = shown(" ".join([*_operand(words, at, -1, ("+", "-")), "-", *removed]))
        raise ValueError(
            f"in a formula, a minus removes a term, and {shown(' '.join(removed))} is not there to "
            f"remove; for arithmetic, write I({typed})"
        )
