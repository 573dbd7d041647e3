"""The variables of a formula: columns, lags and parts of dates, each under a placeholder."""

import ast
import contextlib
import copy
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxel._base.checks import warn

from .containers import Column, as_labels, column_of
from .periods import years_since_first
from .terms import (
    CALENDAR,
    Word,
    called,
    first_condition,
    needs_all_rows,
    periods_of,
    unreadable,
    variables_in,
)
from .timeline import Timeline

if TYPE_CHECKING:
    import pandas as pd

_NUMBERS, _LABELS, _LEVELS = "numbers", "labels", "levels"  # what a variable is used as
_PLACEHOLDER = re.compile(r"_v(\d+)_")
_ONE = "_one_"
_CONTEXT = {_ONE: 1}


class Lost(NamedTuple):
    """How many rows are emptied by lags at the start, and by leads at the end."""

    start: int = 0
    end: int = 0


class Variable(NamedTuple):
    """A column, a lag or a part of a date, with its name as the user wrote it."""

    shown: str
    column: Column
    role: str = _NUMBERS
    lost: Lost = Lost()


class Variables:
    """The variables of one formula on one frame.

    Formulaic sees only placeholders, for variables whose type and rows are settled here.
    For new data, those of the sample are given as ``in_sample``, and keep their placeholders.
    """

    def __init__(
        self,
        text: str,
        frame: "pd.DataFrame",
        timeline: Timeline | None,
        in_sample: "Variables | None" = None,
    ) -> None:
        self._text = text
        self._frame = frame
        self._timeline = timeline
        self._in_sample = list(in_sample) if in_sample else []
        self._variables = list(self._in_sample)
        self.columns: dict[str, Column | None] = {}  # those that were looked up

    def __iter__(self) -> Iterator[Variable]:
        return iter(self._variables)

    def is_numeric(self, word: str) -> bool:
        named = self.named_in(word).values()
        return not word.startswith("C(") and all(one.role == _NUMBERS for one in named)

    def written(self, word: Word) -> str:
        """The word as formulaic will see it, with placeholders for its variables."""
        if word.factor is None:
            return word.text
        if word.has_caret and any(map(self._is_truth, variables_in(word.factor))):
            raise ValueError(f"^ is a power in {word.text}; for an exclusive or, write !=")
        if isinstance(word.factor, ast.Name) and not self._column(word.factor.id):
            raise self.unknown(f"There is no column {word.factor.id!r}.")
        node = self._replaced(copy.deepcopy(word.factor), alone=True)
        text = ast.unparse(node)
        if isinstance(node, ast.Name) or re.fullmatch(r"[\w.]+\([^()]*\)", text):
            return text
        return f"{{{text}}}"

    def _is_truth(self, name: str) -> bool:
        column = self._column(name)
        return column is not None and as_labels(column, ~absent_in(column)).dtype == bool

    def _column(self, name: str) -> Column | None:
        frame = self._frame
        if name not in self.columns:
            column = None
            if list(frame.columns).count(name) > 1:
                raise ValueError(f"several columns are named {name!r}; rename all but one")
            if name in frame:
                column = column_of(frame[name], name)
            elif name in frame.index.names:
                column = column_of(frame.index.get_level_values(name).to_series(), name)
            elif name in CALENDAR and (name == "trend" or self._timeline):
                column = self._calendar(name, None)
            self.columns[name] = column
        return self.columns[name]

    def _calendar(self, part: str, dates: Any) -> Column:
        import pandas as pd

        if dates is None and part == "trend":
            return column_of(pd.Series(np.arange(len(self._frame))), part)
        if dates is None and (dates := self._timeline and self._timeline.dates) is None:
            raise ValueError(f"{part} needs dates: give the data a date index or a date column")
        if part == "trend":
            years = column_of(pd.Series(years_since_first(dates)), part)
            return years._replace(dates=pd.Series(dates))
        if part in ("year", "weekday") and self._timeline and self._timeline.centuries.is_guess:
            warn(f"{part} depends on the century, and the years have two digits; write four")
        attribute = "day_of_week" if part == "weekday" else part
        values = pd.Series(getattr(pd.DatetimeIndex(dates), attribute)).astype("Int64")
        return column_of(values, part)._replace(is_factor=part != "year")

    def _replaced(self, node: Any, alone: bool = False, labels: bool = False) -> Any:
        """The expression over placeholders. With ``labels``, variables keep their own types."""
        variable = self._variable(node)
        if variable is None:
            return self._inside(node, labels)
        if isinstance(node, ast.Name) and not (alone or variable.shown.isidentifier()):
            variable = variable._replace(shown=f"`{variable.shown}`")
        column = variable.column
        if alone and column.is_factor:
            role = _LEVELS
        elif labels or (column.numbers is None and column.dates is None):
            role = _LABELS
        else:
            role = _NUMBERS
        return self.placed(variable._replace(role=role))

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

    def _variable(self, node: Any) -> Variable | None:
        """What a name, a lag, a difference or a part of a date stands for."""
        import pandas as pd

        if isinstance(node, ast.Name):
            return (column := self._column(node.id)) and Variable(node.id, column)
        if (name := called(node)) in CALENDAR:
            dates = self.whole(node.args[0]).column.dates if node.args else None
            if node.args and dates is None:
                raise ValueError(f"{ast.unparse(node)} needs a column of dates")
            return Variable(ast.unparse(node), self._calendar(name, dates))
        if needs_all_rows(node):
            return self._computed(node, self._inside(copy.deepcopy(node), False), complete=False)
        if name not in ("lag", "diff"):
            return None
        if isinstance(periods := periods_of(node), list):
            raise ValueError(f"{ast.unparse(node)} is several terms, so it cannot be inside a call")
        inner = self.whole(node.args[0])
        shifted = inner.column.shifted(periods)
        start, end = inner.lost
        if name == "lag":
            lost = Lost(max(start + periods, 0), max(end - periods, 0))
            return Variable(ast.unparse(node), shifted, lost=lost)
        if inner.column.numbers is None:
            raise ValueError(f"{ast.unparse(node)} needs numbers")
        changes = column_of(pd.Series(inner.column.numbers - shifted.numbers), name)
        lost = Lost(start + max(periods, 0), end + max(-periods, 0))
        return Variable(ast.unparse(node), changes, lost=lost)

    def whole(self, node: ast.expr) -> Variable:
        """Any expression as one variable, on all rows."""
        if variable := self._variable(node):
            return variable
        return self._computed(node, self._inside(copy.deepcopy(node), False), complete=True)

    def _computed(self, node: ast.expr, replaced: ast.expr, complete: bool) -> Variable:
        """An expression as a column. If ``complete``, it is missing where a variable of it is."""
        import pandas as pd

        text = ast.unparse(replaced)
        absent = np.zeros(len(self._frame), bool)
        used = list(self.named_in(text).values())
        if complete:
            for variable in used:
                absent |= absent_in(variable.column)
        rows = np.flatnonzero(~absent)
        values = self.evaluated(f"0 + {{{text}}}", rows)
        if values.shape[1] != 1:
            raise ValueError(f"{ast.unparse(node)} must be one column of numbers")
        series = pd.Series(values.to_numpy(float)[:, 0], rows).reindex(range(len(self._frame)))
        return Variable(ast.unparse(node), column_of(series, ""), _NUMBERS, most_lost(used))

    def placed(self, variable: Variable) -> ast.Name:
        """Keep a variable, and return its placeholder."""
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

    def named_in(self, text: str) -> dict[str, Variable]:
        return {match[0]: self._variables[int(match[1])] for match in _PLACEHOLDER.finditer(text)}

    def shown(self, text: object) -> str:
        plain = str(text).replace(f"{_ONE} * ", "")
        return _PLACEHOLDER.sub(lambda match: self._variables[int(match[1])].shown, plain)

    def unknown(self, problem: str) -> ValueError:
        return ValueError(f"{problem} The columns are: {', '.join(self._frame.columns)}")

    def evaluated(self, text: str, rows: np.ndarray) -> Any:
        frame = self._frame_for(self.named_in(text), rows)
        # The log of a negative number is reported as a gap.
        with self.formulaic() as formulaic, np.errstate(all="ignore"):
            return formulaic.model_matrix(text, frame, na_action="ignore", context=_CONTEXT)

    def coded(self, coding: Any, used: dict[str, Variable], rows: np.ndarray) -> "pd.DataFrame":
        """One side of the formula, in the columns that formulaic's ``coding`` describes."""
        with self.formulaic(), np.errstate(all="ignore"):
            return coding.get_model_matrix(self._frame_for(used, rows), context=_CONTEXT)

    def _frame_for(self, variables: dict[str, Variable], rows: np.ndarray) -> "pd.DataFrame":
        import pandas as pd

        values = {name: _values(variable, rows) for name, variable in variables.items()}
        return pd.DataFrame(values, index=range(len(rows)))

    @contextlib.contextmanager
    def formulaic(self) -> Iterator[Any]:
        """The library, with its errors in the user's own names."""
        import formulaic

        try:
            yield formulaic
        except formulaic.errors.FormulaParsingError as error:
            raise unreadable(self._text, ValueError(self.shown(error))) from None
        except formulaic.errors.FormulaicError as error:
            raise self.unknown(self.shown(error).splitlines()[0]) from None


def _counted(node: ast.expr) -> ast.expr:
    """A condition as 0 or 1, since NumPy would take a sum of conditions for their "or"."""
    if first_condition(node) is node:
        return ast.BinOp(ast.Name(_ONE), ast.Mult(), node)
    if first_condition(node) and isinstance(node, ast.BinOp):
        node.left = _counted(node.left)
    return node


def absent_in(column: Column) -> np.ndarray:
    return (column.labels if column.numbers is None else column.numbers).isna().to_numpy()


def most_lost(variables: list[Variable]) -> Lost:
    start = max((variable.lost.start for variable in variables), default=0)
    end = max((variable.lost.end for variable in variables), default=0)
    return Lost(start, end)


def _values(variable: Variable, rows: np.ndarray) -> Any:
    column = variable.column
    if variable.role != _NUMBERS:
        labels = as_labels(column, rows)
        return labels.astype("category") if variable.role == _LEVELS else labels
    numbers = years_since_first(column.dates) if column.numbers is None else column.numbers
    return np.asarray(numbers)[rows]
