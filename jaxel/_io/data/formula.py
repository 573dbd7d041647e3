"""Evaluate a formula on a frame: first its lags on all rows, and then the rest on complete ones."""

import ast
import contextlib
import copy
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxel._base.checks import warn

from .columns import Column, as_labels, settled
from .operators import check_operators, sides_of, terms_of
from .terms import (
    CALENDAR,
    Word,
    called,
    first_condition,
    needs_all_rows,
    periods_of,
    unreadable,
    variables_in,
    without_offsets,
    words_of,
)
from .timeline import Timeline, timeline_of, years_since_first

_NUMBERS, _LABELS, _LEVELS = "numbers", "labels", "levels"  # what a variable is used as
_PLACEHOLDER = re.compile(r"_v(\d+)_")
_ONE = "_one_"
_CONTEXT = {_ONE: 1}

Coding = list[Any]  # formulaic's description of each side


class _Variable(NamedTuple):
    shown: str
    column: Column
    role: str = _NUMBERS
    lost: tuple[int, int] = (0, 0)  # the rows that shifting empties, at the start and at the end


class Formula:
    """Formulaic sees only placeholders, for variables whose type and rows are settled."""

    def __init__(
        self, text: str, frame: Any, timeline: Timeline | None, weights: str | None = None
    ) -> None:
        self._text = text
        self._frame = frame
        self._timeline = timeline
        self._variables: list[_Variable] = []
        self._in_sample: list[_Variable] = []  # the same, if this frame holds other data
        self._columns: dict[str, Column | None] = {}
        typed, self._offsets = without_offsets(words_of(text))
        self._aside = {weights, *(name for node in self._offsets for name in variables_in(node))}
        expanded = self._with_dots(typed)
        words = [self._written(word) for word in expanded]
        self._rewritten = " ".join(words)
        with self._formulaic() as formulaic:  # bad syntax is reported before bad data
            sides = sides_of(words)
            for side in sides[1:]:
                self._check_numbers(side)
            formulaic.Formula(self._rewritten)
            for side in sides[1:]:
                check_operators(side, self._shown, self._is_numeric)
            terms = [terms_of(side) for side in sides]
            self._check_instruments(typed, sides, terms)
        self._used = self._named_in(" ".join(x for side in terms for term in side for x in term))
        self._used |= self._offset_variables()
        regressors = self._named_in(" ".join(x for side in terms[1:2] for t in side for x in t))
        self._regressors = [
            (word, written)
            for word, written in zip(expanded, words, strict=True)
            if word.factor is not None and self._named_in(written).keys() <= regressors.keys()
        ]
        # What a prediction compares with must not change when the user edits their frame.
        needed = {*self._columns, timeline and timeline.name}
        self.frame = frame[[name for name in dict.fromkeys(frame) if name in needed]].copy()
        if Word(".") not in typed:  # with a dot, removing a variable is the way to leave it out
            for side, kept in zip(sides[1:], terms[1:], strict=True):
                self._check_all_are_used(side, kept)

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

    def _is_numeric(self, word: str) -> bool:
        named = self._named_in(word).values()
        return not word.startswith("C(") and all(one.role == _NUMBERS for one in named)

    def _check_instruments(self, typed: list[Word], sides: list[list[str]], terms: list) -> None:
        if len(sides) != 3 or Word("~") not in typed or Word("|") not in typed:
            return
        bar = typed.index(Word("|"))
        if Word(".") in typed[bar:]:
            regressors = [Word("("), *typed[typed.index(Word("~")) + 1 : bar], Word(")")]
            if Word(".") not in regressors and terms[2] != terms_of(
                sides_of([*map(self._written, self._with_dots(typed, regressors))])[2]
            ):
                raise ValueError(
                    "a dot among the instruments could mean the regressors, as in R's ivreg, or "
                    "every column, and here they differ; list the instruments"
                )
        response, instruments = (
            {one.shown for one in self._named_in(" ".join(x for t in side for x in t)).values()}
            for side in (terms[0], terms[2])
        )
        if len(response) == 1 and response <= instruments:
            raise ValueError(f"the response {min(response)} cannot be an instrument; use its lag")

    def _check_all_are_used(self, side: list[str], terms: set[frozenset[str]]) -> None:
        factors = frozenset().union(*terms)
        for word in dict.fromkeys(filter(self._named_in, side)):
            if not any(term <= factors for term in terms_of([word])):
                warn(f"{self._shown(word)} is in the formula, but no term is left that uses it")

    @property
    def lost(self) -> tuple[int, int]:
        return _most_lost(list(self._used.values()))

    def absent(self) -> tuple[np.ndarray, list[str]]:
        """Which rows lack each variable in use, and their names."""
        used = list(self._used.values())
        absent = [_absent(variable.column) for variable in used]
        return np.reshape(absent, (len(used), len(self._frame))).T, [
            variable.shown for variable in used
        ]

    def matrices(
        self, rows: np.ndarray, coding: Coding | None = None
    ) -> list[tuple[np.ndarray, list[str]]]:
        """The response, the regressors and any instruments; with a ``coding``, in its columns."""
        if coding is None:
            parts = self._parts(rows)
            self._coding = parts[1].model_spec
        else:
            with self._formulaic(), np.errstate(all="ignore"):
                frame = self._frame_for(self._used, rows)
                # What center and the like learn from the data is learnt afresh.
                specs = [spec.update(transform_state={}) for spec in coding]
                parts = [spec.get_model_matrix(frame, context=_CONTEXT) for spec in specs]
        return [
            (part.to_numpy(float), [self._shown(name) for name in part.columns]) for part in parts
        ]

    def _offset_variables(self) -> dict[str, _Variable]:
        variables = [self._whole(node) for node in self._offsets]
        for variable in variables:
            if variable.column.numbers is None:
                raise ValueError(f"the offset {variable.shown} must be numbers")
        return {self._placed(variable).id: variable for variable in variables}

    def offset(self) -> tuple[np.ndarray, str]:
        """On all rows; and in words, which are empty if there is none."""
        parts = [self._whole(node).column.numbers.to_numpy() for node in self._offsets]
        return sum(parts, np.zeros(len(self._frame))), " + ".join(map(ast.unparse, self._offsets))

    @property
    def counts_rows(self) -> bool:
        """Whether it uses the built-in trend."""
        is_given = "trend" in self.frame or "trend" in self.frame.index.names
        return bool(self._columns.get("trend")) and not is_given

    def on(self, frame: Any) -> "Formula":
        """The regressors' variables, read from other data."""
        other = copy.copy(self)
        Formula._read_again(other, frame)
        return other

    def _read_again(self, frame: Any) -> None:
        levels = [name for name in self.frame.select_dtypes("category") if name in frame]
        self._frame = frame.astype(dict.fromkeys(levels, "category"))
        self._timeline = timeline_of(frame)
        self._in_sample = self._variables
        self._variables = list(self._variables)
        self._columns = {}
        for word, written in self._regressors:
            if self._written(word) != written:
                raise self._unknown(f"The new data lack {word.text}, or give it another type.")
        self._used = self._named_in(" ".join(written for _, written in self._regressors))

    def regressors(self) -> tuple[np.ndarray, np.ndarray]:
        """With the coding that `matrices` learnt, and the offset. Incomplete rows are NaN."""
        rows = np.flatnonzero(~self.absent()[0].any(axis=1))
        values = np.full((len(self._frame), len(self._coding.column_names)), np.nan)
        if len(rows):
            with self._formulaic(), np.errstate(all="ignore"):
                frame = self._frame_for(self._used, rows)
                values[rows] = self._coding.get_model_matrix(frame, context=_CONTEXT).to_numpy(
                    float
                )
        return values, self.offset()[0]

    def coding(self, rows: np.ndarray) -> Coding:
        """With the levels of the categories in these rows."""
        return [part.model_spec for part in self._parts(rows)]

    def _parts(self, rows: np.ndarray) -> list[Any]:
        matrices = self._evaluated(self._rewritten, rows)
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
        if self._timeline and self._timeline.dates is not None:
            taken.add(str(self._timeline.name))
        terms = [
            [Word("+"), Word(name, ast.Name(name))] for name in self._frame if name not in taken
        ]
        return (
            [Word("("), *[word for term in terms for word in term][1:], Word(")")]
            if terms
            else [Word("1")]
        )

    def _written(self, word: Word) -> str:
        if word.factor is None:
            return word.text
        if word.has_caret and any(map(self._is_truth, variables_in(word.factor))):
            raise ValueError(f"^ is a power in {word.text}; for an exclusive or, write !=")
        if isinstance(word.factor, ast.Name) and not self._column(word.factor.id):
            raise self._unknown(f"There is no column {word.factor.id!r}.")
        node = self._replaced(copy.deepcopy(word.factor), alone=True)
        text = ast.unparse(node)
        return (
            text
            if isinstance(node, ast.Name) or re.fullmatch(r"[\w.]+\([^()]*\)", text)
            else f"{{{text}}}"
        )

    def _is_truth(self, name: str) -> bool:
        column = self._column(name)
        return column is not None and as_labels(column, ~_absent(column)).dtype == bool

    def _column(self, name: str) -> Column | None:
        frame = self._frame
        if name not in self._columns:
            column = None
            if list(frame.columns).count(name) > 1:
                raise ValueError(f"several columns are named {name!r}; rename all but one")
            if name in frame:
                column = settled(frame[name], name)
            elif name in frame.index.names:
                column = settled(frame.index.get_level_values(name).to_series(), name)
            elif name in CALENDAR and (name == "trend" or self._timeline):
                column = self._calendar(name, None)
            self._columns[name] = column
        return self._columns[name]

    def _calendar(self, part: str, dates: Any) -> Column:
        import pandas as pd

        if dates is None and part == "trend":
            return settled(pd.Series(np.arange(len(self._frame))), part)
        if dates is None and (dates := self._timeline and self._timeline.dates) is None:
            raise ValueError(f"{part} needs dates: give the data a date index or a date column")
        if part == "trend":
            return settled(pd.Series(years_since_first(dates)), part)._replace(
                dates=pd.Series(dates)
            )
        if part in ("year", "weekday") and self._timeline and self._timeline.guesses_century:
            warn(f"{part} depends on the century, and the years have two digits; write four")
        values = pd.Series(getattr(pd.DatetimeIndex(dates), part)).astype("Int64")
        return settled(values, part)._replace(is_factor=part != "year")

    def _replaced(self, node: Any, alone: bool = False, labels: bool = False) -> Any:
        """The expression over placeholders. With ``labels``, variables keep their own types."""
        if placeholder := self._variable(node):
            shown, column, _, lost = placeholder
            if isinstance(node, ast.Name) and not (alone or shown.isidentifier()):
                shown = f"`{shown}`"
            is_text = column.numbers is None and column.dates is None
            role = (
                _LEVELS
                if alone and column.is_factor
                else _LABELS
                if labels or is_text
                else _NUMBERS
            )
            return self._placed(_Variable(shown, column, role, lost))
        return self._inside(node, labels)

    def _inside(self, node: Any, labels: bool) -> Any:
        logical = isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)
        typed = (
            logical
            or called(node) in ("C", "hashed")
            or isinstance(node, ast.Compare | ast.Attribute)
        )
        typed |= labels and isinstance(getattr(node, "op", None), ast.FloorDiv | ast.Mod)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            node.left = _counted(node.left)
        for field, child in ast.iter_fields(node):
            if field == "func" and called(node):
                continue
            if isinstance(child, list):
                setattr(node, field, [self._replaced(one, labels=typed) for one in child])
            elif isinstance(node, ast.Attribute) and needs_all_rows(child):  # the chain goes on
                self._inside(child, typed)
            elif isinstance(child, ast.AST):
                setattr(node, field, self._replaced(child, labels=typed))
        return node

    def _variable(self, node: Any) -> _Variable | None:
        """What a name, a lag, a difference or a part of a date stands for."""
        import pandas as pd

        if isinstance(node, ast.Name):
            return (column := self._column(node.id)) and _Variable(node.id, column)
        if (name := called(node)) in CALENDAR:
            dates = self._whole(node.args[0]).column.dates if node.args else None
            if node.args and dates is None:
                raise ValueError(f"{ast.unparse(node)} needs a column of dates")
            return _Variable(ast.unparse(node), self._calendar(name, dates))
        if needs_all_rows(node):
            return self._computed(node, self._inside(copy.deepcopy(node), False), complete=False)
        if name not in ("lag", "diff"):
            return None
        if isinstance(periods := periods_of(node), list):
            raise ValueError(f"{ast.unparse(node)} is several terms, so it cannot be inside a call")
        _, column, _, (start, end) = self._whole(node.args[0])
        shifted = column.shifted(periods)
        if name == "diff":
            if column.numbers is None:
                raise ValueError(f"{ast.unparse(node)} needs numbers")
            shifted = settled(pd.Series(column.numbers - shifted.numbers), name)
        own = (start, end) if name == "diff" else (0, 0)
        return _Variable(
            ast.unparse(node),
            shifted,
            _NUMBERS,
            (max(start + periods, own[0]), max(end - periods, own[1])),
        )

    def _whole(self, node: Any) -> _Variable:
        placeholder = self._variable(node)
        return placeholder or self._computed(
            node, self._inside(copy.deepcopy(node), False), complete=True
        )

    def _computed(self, node: Any, replaced: Any, complete: bool) -> _Variable:
        """An expression as a column. If ``complete``, it is missing where a variable of it is."""
        import pandas as pd

        text = ast.unparse(replaced)
        absent = np.zeros(len(self._frame), bool)
        used = list(self._named_in(text).values())
        rows = np.flatnonzero(~np.any([absent, *(_absent(x.column) for x in used if complete)], 0))
        values = self._evaluated(f"0 + {{{text}}}", rows)
        if values.shape[1] != 1:
            raise ValueError(f"{ast.unparse(node)} must be one column of numbers")
        series = pd.Series(values.to_numpy(float)[:, 0], rows).reindex(range(len(self._frame)))
        return _Variable(ast.unparse(node), settled(series, ""), _NUMBERS, _most_lost(used))

    def _placed(self, variable: _Variable) -> ast.Name:
        import pandas as pd

        known = [(other.shown, other.role) for other in self._variables]
        key = variable.shown, variable.role
        at = [*known, key].index(key)
        column = variable.column
        first = self._in_sample[at].column if at < len(self._in_sample) else Column(None)
        if variable.role == _NUMBERS and (first.dates is None) != (column.dates is None):
            if self._in_sample:
                raise ValueError(f"{variable.shown} has another type in the new data")
        elif variable.role == _NUMBERS and first.dates is not None:
            years = pd.Series(years_since_first(column.dates, first.dates))
            variable = variable._replace(column=column._replace(numbers=years))
        self._variables[at : at + 1] = [variable]
        return ast.Name(f"_v{at}_")

    def _named_in(self, text: str) -> dict[str, _Variable]:
        return {match[0]: self._variables[int(match[1])] for match in _PLACEHOLDER.finditer(text)}

    def _shown(self, text: Any) -> str:
        plain = str(text).replace(f"{_ONE} * ", "")
        return _PLACEHOLDER.sub(lambda match: self._variables[int(match[1])].shown, plain)

    def _unknown(self, problem: str) -> ValueError:
        return ValueError(f"{problem} The columns are: {', '.join(self._frame.columns)}")

    def _evaluated(self, text: str, rows: np.ndarray) -> Any:
        frame = self._frame_for(self._named_in(text), rows)
        # The log of a negative number is reported as a gap.
        with self._formulaic() as formulaic, np.errstate(all="ignore"):
            return formulaic.model_matrix(text, frame, na_action="ignore", context=_CONTEXT)

    def _frame_for(self, variables: dict[str, _Variable], rows: np.ndarray) -> Any:
        import pandas as pd

        values = {name: _values(variable, rows) for name, variable in variables.items()}
        return pd.DataFrame(values, index=range(len(rows)))

    @contextlib.contextmanager
    def _formulaic(self) -> Iterator[Any]:
        """The library, with its errors in the user's own names."""
        import formulaic

        try:
            yield formulaic
        except formulaic.errors.FormulaParsingError as error:
            raise unreadable(self._text, ValueError(self._shown(error))) from None
        except formulaic.errors.FormulaicError as error:
            raise self._unknown(self._shown(error).splitlines()[0]) from None


def _counted(node: ast.expr) -> ast.expr:
    """NumPy would take a sum of conditions for their "or"."""
    if first_condition(node) is node:
        return ast.BinOp(ast.Name(_ONE), ast.Mult(), node)
    if first_condition(node) and isinstance(node, ast.BinOp):
        node.left = _counted(node.left)
    return node


def _absent(column: Column) -> np.ndarray:
    return (column.labels if column.numbers is None else column.numbers).isna().to_numpy()


def _most_lost(variables: list[_Variable]) -> tuple[int, int]:
    start, end = (
        max((variable.lost[side] for variable in variables), default=0) for side in (0, 1)
    )
    return start, end


def _values(variable: _Variable, rows: np.ndarray) -> Any:
    column = variable.column
    if variable.role != _NUMBERS:
        labels = as_labels(column, rows)
        return labels.astype("category") if variable.role == _LEVELS else labels
    numbers = years_since_first(column.dates) if column.numbers is None else column.numbers
    return np.asarray(numbers)[rows]
