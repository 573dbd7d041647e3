"""A formula on a frame. Its lags are taken on all rows, and the rest on the complete ones."""

import ast
import copy
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxel._base.checks import warn

from .terms import (
    Word,
    called,
    check_operators,
    needs_all_rows,
    sides_of,
    terms_of,
    variables_in,
    without_offsets,
    words_of,
)
from .timeline import Timeline, timeline_of
from .variables import Lost, Variable, Variables, absent_in, most_lost

if TYPE_CHECKING:
    import pandas as pd

Coding = list[Any]  # formulaic's description of each side


class Formula:
    """A formula, checked against a frame."""

    def __init__(
        self,
        text: str,
        frame: "pd.DataFrame",
        timeline: Timeline | None,
        weights: str | None = None,
    ) -> None:
        self._text = text
        self._frame = frame
        self._timeline = timeline
        self._variables = Variables(text, frame, timeline)
        typed, self._offsets = without_offsets(words_of(text))
        self._aside = {weights, *(name for node in self._offsets for name in variables_in(node))}
        expanded = self._with_dots(typed)
        words = [self._variables.written(word) for word in expanded]
        self._rewritten = " ".join(words)
        with self._variables.formulaic() as formulaic:  # bad syntax is reported before bad data
            sides = sides_of(words)
            for side in sides[1:]:
                self._check_numbers(side)
            formulaic.Formula(self._rewritten)
            for side in sides[1:]:
                check_operators(side, self._variables.shown, self._variables.is_numeric)
            terms = [terms_of(side) for side in sides]
            self._check_instruments(typed, sides, terms)
        self._used = self._in_terms(*terms)
        self._used |= self._offset_variables()
        regressors = self._in_terms(*terms[1:2])
        self._regressors = [
            (word, written)
            for word, written in zip(expanded, words, strict=True)
            if word.factor is not None
            and self._variables.named_in(written).keys() <= regressors.keys()
        ]
        # What a prediction compares with must not change when the user edits their frame.
        needed = {*self._variables.columns, *(timeline.names if timeline else [])}
        self.frame = frame[[name for name in dict.fromkeys(frame) if name in needed]].copy()
        if Word(".") not in typed:  # with a dot, removing a variable is the way to leave it out
            for side, kept in zip(sides[1:], terms[1:], strict=True):
                self._check_all_are_used(side, kept)

    def _in_terms(self, *sides: set[frozenset[str]]) -> dict[str, Variable]:
        factors = (factor for side in sides for term in side for factor in term)
        return self._variables.named_in(" ".join(factors))

    def _with_dots(
        self, typed: list[Word], among_instruments: list[Word] | None = None
    ) -> list[Word]:
        others = self._others(typed) if Word(".") in typed else []
        words: list[Word] = []
        for i, word in enumerate(typed):
            dot = among_instruments if among_instruments and Word("|") in typed[:i] else others
            words += dot if word == Word(".") else [word]
        return words

    def _check_numbers(self, side: list[str]) -> None:
        for before, word, after in zip(["+", *side], side, [*side[1:], "+"], strict=False):
            is_alone = {before, after}.isdisjoint(["^", "**", ":"])
            if is_alone and re.fullmatch(r"[\d.]+", word) and word not in ("0", "1"):
                raise ValueError(
                    f"the number {word} is no term of {self._text!r}; put arithmetic inside "
                    f"I(...), as in I(x * {word})"
                )

    def _check_instruments(self, typed: list[Word], sides: list[list[str]], terms: list) -> None:
        if len(sides) != 3 or Word("~") not in typed or Word("|") not in typed:
            return
        bar = typed.index(Word("|"))
        if Word(".") in typed[bar:]:
            regressors = [Word("("), *typed[typed.index(Word("~")) + 1 : bar], Word(")")]
            if Word(".") not in regressors and terms[2] != terms_of(
                sides_of([*map(self._variables.written, self._with_dots(typed, regressors))])[2]
            ):
                raise ValueError(
                    "a dot among the instruments could mean the regressors, as in R's ivreg, or "
                    "every column, and here they differ; list the instruments"
                )
        response, instruments = (
            {one.shown for one in self._in_terms(side).values()} for side in (terms[0], terms[2])
        )
        if len(response) == 1 and response <= instruments:
            raise ValueError(f"the response {min(response)} cannot be an instrument; use its lag")

    def _check_all_are_used(self, side: list[str], terms: set[frozenset[str]]) -> None:
        factors = frozenset().union(*terms)
        for word in dict.fromkeys(filter(self._variables.named_in, side)):
            if not any(term <= factors for term in terms_of([word])):
                shown = self._variables.shown(word)
                warn(f"{shown} is in the formula, but no term is left that uses it")

    @property
    def lost(self) -> Lost:
        return most_lost(list(self._used.values()))

    def absent(self) -> dict[str, np.ndarray]:
        """Which rows lack each variable in use."""
        return {variable.shown: absent_in(variable.column) for variable in self._used.values()}

    def matrices(
        self, rows: np.ndarray, coding: Coding | None = None
    ) -> list[tuple[np.ndarray, list[str]]]:
        """The response, the regressors and any instruments; with a ``coding``, in its columns."""
        if coding is None:
            parts = self._parts(rows)
            self._coding = parts[1].model_spec
            self.coding = [part.model_spec for part in parts]
        else:
            self.coding = coding
            # What center and the like learn from the data is learnt afresh.
            specs = [spec.update(transform_state={}) for spec in coding]
            parts = [self._variables.coded(spec, self._used, rows) for spec in specs]
        return [
            (part.to_numpy(float), [self._variables.shown(name) for name in part.columns])
            for part in parts
        ]

    def _offset_variables(self) -> dict[str, Variable]:
        variables = [self._variables.whole(node) for node in self._offsets]
        for variable in variables:
            if variable.column.numbers is None:
                raise ValueError(f"the offset {variable.shown} must be numbers")
        return {self._variables.placed(variable).id: variable for variable in variables}

    def offset(self) -> tuple[np.ndarray, str]:
        """The offset of each row; and the offset in words, which are empty if there is none."""
        parts = [self._variables.whole(node).column.numbers.to_numpy() for node in self._offsets]
        return sum(parts, np.zeros(len(self._frame))), " + ".join(map(ast.unparse, self._offsets))

    @property
    def counts_rows(self) -> bool:
        """Whether it uses the built-in trend."""
        is_given = "trend" in self.frame or "trend" in self.frame.index.names
        return bool(self._variables.columns.get("trend")) and not is_given

    @property
    def computes(self) -> bool:
        """Whether a regressor or an offset is an expression, and not just a variable."""
        factors = [*(word.factor for word, _ in self._regressors), *self._offsets]
        return not all(isinstance(factor, ast.Name) for factor in factors)

    @property
    def looks_at_other_rows(self) -> bool:
        """Whether a regressor or an offset has a lag, a difference or the like."""
        factors = [*(word.factor for word, _ in self._regressors), *self._offsets]
        nodes = (node for factor in factors if factor for node in ast.walk(factor))
        return any(needs_all_rows(node) or called(node) in ("lag", "diff") for node in nodes)

    def on(self, frame: "pd.DataFrame") -> "Formula":
        """The regressors' variables, read from other data."""
        other = copy.copy(self)
        Formula._read_again(other, frame)
        return other

    def _read_again(self, frame: "pd.DataFrame") -> None:
        levels = [name for name in self.frame.select_dtypes("category") if name in frame]
        self._frame = frame.astype(dict.fromkeys(levels, "category"))
        variables = Variables(self._text, self._frame, timeline_of(frame), self._variables)
        for word, written in self._regressors:
            if variables.written(word) != written:
                raise variables.unknown(f"The new data lack {word.text}, or give it another type.")
        self._variables = variables
        self._used = variables.named_in(" ".join(written for _, written in self._regressors))

    def regressors(self) -> tuple[np.ndarray, np.ndarray]:
        """The regressors, coded as `matrices` learnt, and the offset. Incomplete rows are NaN."""
        rows = np.flatnonzero(~np.any([np.zeros(len(self._frame)), *self.absent().values()], 0))
        values = np.full((len(self._frame), len(self._coding.column_names)), np.nan)
        if len(rows):
            values[rows] = self._variables.coded(self._coding, self._used, rows).to_numpy(float)
        return values, self.offset()[0]

    def _parts(self, rows: np.ndarray) -> list[Any]:
        matrices = self._variables.evaluated(self._rewritten, rows)
        sides = getattr(matrices, "rhs", ())
        sides = sides if isinstance(sides, tuple) else (sides,)
        if len(sides) not in (1, 2) or getattr(matrices.lhs, "shape", (0, 0))[1] != 1:
            raise ValueError(
                f"a formula has the form y ~ x or y ~ x | z, with a numeric y; got {self._text!r}"
            )
        return [matrices.lhs, *sides]

    def _others(self, words: list[Word]) -> list[Word]:
        """What a dot stands for: each column but the response, dates, weights and offset."""
        left = words[: next((i for i, word in enumerate(words) if "~" in word.text), 0)]
        taken: set[str | None] = {
            name for word in left if word.factor for name in variables_in(word.factor)
        }
        taken |= self._aside
        if self._timeline and self._timeline.is_date_column:
            taken.add(self._timeline.parts[0].name)
        terms: list[Word] = []
        for name in self._frame:
            if name not in taken:
                terms += [Word("+"), Word(name, ast.Name(name))]
        if not terms:
            return [Word("1")]
        return [Word("("), *terms[1:], Word(")")]
