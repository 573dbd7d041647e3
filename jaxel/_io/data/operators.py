"""On the right of a formula, operators combine terms. Find those that were meant as arithmetic."""

import functools
import re
from collections.abc import Callable, Iterator

from jaxel._base.checks import warn

_NUMBER = re.compile(r"[\d.]+(e\d*)?")
_POWERS, _PRODUCTS = ("^", "**"), ("*", ":", "/")


def terms_of(words: list[str]) -> set[frozenset[str]]:
    """The factors of each term of one side, but for the intercept."""
    return set(_parsed(" ".join(["0 +", *words, "1" * (not words or words[-1] in "+-")])))


@functools.lru_cache(maxsize=256)
def _parsed(text: str) -> frozenset[frozenset[str]]:
    import formulaic

    factors = (frozenset(x.expr for x in term.factors) for term in formulaic.Formula(text))
    return frozenset(factors) - {frozenset("1")}


def sides_of(words: list[str]) -> list[list[str]]:
    """The response, the regressors and any instruments."""
    sides: list[list[str]] = [[]]
    for word in words:
        sides[-1:] = [sides[-1], []] if word in ("~", "|") else [[*sides[-1], word]]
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
