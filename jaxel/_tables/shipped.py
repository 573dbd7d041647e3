"""The tables that come with the package, and interpolation in them."""

import functools
import json
import math
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np

from jaxel._engine import Provenance
from jaxel._methods import (
    BEL,
    EBEL,
    PBEL,
    PEBEL,
    Method,
    SelfNormalized,
    fraction_of,
    penalty_of,
    with_fields,
)

from .laws import LEAST_PVALUE
from .tail_function import INTERPOLATION, TailFunction, TailLaw, unstraightened

FORMAT = 2
FILE = "limit_laws.npz"

_NEAR_ZERO = 1e-9  # stands for b = 0
_MAX_C = 400
_LEAST_CHANCE = 1e-7
_USUAL_C, _TRUSTED = 10, 0.1  # beyond this c, a law is used only if its tails are within this share
_SHARES = np.arange(0.1, 0.9, 0.01)


@dataclass(frozen=True)
class Table:
    """The laws of one method on a lattice: k, then b, then log c (log c/b if there is a b)."""

    name: str
    template: Method
    max_k: int
    fractions: tuple[float, ...] = (np.nan,)
    penalties: tuple[float, ...] = (np.nan,)

    def method(self, fraction: float, penalty: float) -> Method | None:
        """The method at a knot, or None if the knot is too far from any use to be simulated."""
        values = {} if np.isnan(fraction) else {"b": max(fraction, _NEAR_ZERO)}
        if not np.isnan(penalty):
            values["c"] = penalty * values.get("b", 1)
        return with_fields(self.template, **values) if values.get("c", 0) <= _MAX_C else None


def _decades(low: int, high: int, parts: int) -> tuple[float, ...]:
    """Numbers from 10^low to 10^high, with each power of ten cut into so many parts."""
    return tuple(10 ** (power / parts) for power in range(parts * low, parts * high + 1))


TABLES = (
    Table("bel", BEL(b=0.1), 10, tuple(i / 100 for i in [*range(20), *range(20, 51, 2)])),
    # At a fixed c/b the law has a limit as b → 0; at a fixed c it changes fastest there.
    Table(
        "pbel",
        PBEL(b=0.1, c=1),
        5,
        (0, 0.02, 0.04, 0.06, 0.08, 0.1, 0.125, 0.15, 0.175, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5),
        # Below 1 a quantile bends sharply in log c, where the likelihood begins to count.
        _decades(-3, 0, 4) + _decades(0, 3, 2)[1:],
    ),
    *(Table(f"ebel-{weight}", EBEL(weight), 5) for weight in ("constant", "linear", "cosine")),
    Table("pebel", PEBEL(c=1), 5, penalties=_decades(-3, 1, 4)),
    Table("self-normalized", SelfNormalized(), 10),
)


@functools.cache
def stored() -> dict[str, Any]:
    with (resources.files(__package__) / FILE).open("rb") as file:
        arrays = dict(np.load(file, allow_pickle=False))
    return {**arrays, "settings": json.loads(str(arrays["settings"]))}


def _knot(name: str, *place: int) -> TailFunction:
    """The stored law at a place (k - 1, b, c). Its errors are stored as logarithms."""
    values, tails, errors, infinite = (
        stored()[f"{name}/{field}"][place].astype(float)
        for field in ("values", "tails", "errors", "infinite")
    )
    return TailFunction(values, tails, np.exp(errors), infinite[0], infinite[1:])


def shipped_law(method: Method, k: int) -> TailLaw | None:
    """The interpolated law, or None if the method lies outside every table."""
    for table in TABLES:
        free = {"b": fraction_of(method)} if table.fractions[1:] else {}
        free |= {"c": penalty_of(method)} if table.penalties[1:] else {}
        if k <= table.max_k and method == with_fields(table.template, **free):
            return _interpolated(table, method, k)
    return None


@functools.lru_cache(maxsize=256)
def _interpolated(table: Table, method: Method, k: int) -> TailLaw | None:
    """The law between knots. Its tails are interpolated, as quantiles are steep near P(inf)."""
    b = fraction_of(method)
    penalty = penalty_of(method) / (b or 1)
    slack = 0.0
    if table.penalties[1:] and b is not None and b <= 0.02 and penalty > table.penalties[-1]:
        # With such short blocks the penalty changes the value by under k b/c from here on.
        penalty = table.penalties[-1]
        slack = k / penalty
    rows = _stencils(np.array(table.fractions), b, 4)
    columns = _stencils(np.log(table.penalties), np.log(penalty), 6)
    counts = stored()[f"{table.name}/counts"][k - 1]  # of replications, failures and grid points
    # Some knots were too far from any use to be simulated.
    columns = [x for x in columns if rows and counts[rows[0] != 0][:, x != 0, 0].all()]
    if not columns:
        return None

    nearby = np.outer(rows[-1], columns[-1])
    weights = [np.outer(row, columns[0]) for row in rows[:2]]
    weights += [np.outer(rows[0], column) for column in columns[1:2]]
    knots = {(i, j): _knot(table.name, k - 1, i, j) for i, j in np.argwhere(weights[0]).tolist()}
    # Standardising the log of each law removes most of its change with b and c.
    moments = {place: _log_moments(knot) for place, knot in knots.items()}
    nearest = max(knots, key=nearby.__getitem__)
    scores = (np.log(knots[nearest].values) - moments[nearest][0]) / np.exp(moments[nearest][1])

    def values_of(moments: np.ndarray) -> np.ndarray:
        return np.exp(moments[0] + np.exp(moments[1]) * scores)

    at = {place: values_of(own) for place, own in moments.items()}
    heights = {place: knot.heights(at[place]) for place, knot in knots.items()}
    bracket = [knot.p_infinite for place, knot in knots.items() if nearby[place]]
    logits = {place: _logit(knot.p_infinite) for place, knot in knots.items()}

    def mixed(weight: np.ndarray, by_knot: dict[tuple[int, int], Any]) -> Any:
        return sum(weight[place] * value for place, value in by_knot.items())

    def law(weight: np.ndarray, errors: np.ndarray) -> TailFunction:
        p_infinite = np.clip(1 / (1 + np.exp(-mixed(weight, logits))), min(bracket), max(bracket))
        tails = unstraightened(mixed(weight, heights), p_infinite)
        values = values_of(mixed(weight, moments))
        return TailFunction.in_order(values, tails, errors[:, :-1], p_infinite, errors[:, -1])

    own = {x: np.c_[knot.errors_at(at[x]), knot.p_infinite_errors] for x, knot in knots.items()}
    function, *cruder = (law(weight, mixed(nearby, own)) for weight in weights)
    for other in cruder:
        function.errors[INTERPOLATION] += np.abs(other.at(function.values) - function.tails)
        function.p_infinite_errors[INTERPOLATION] += abs(other.p_infinite - function.p_infinite)
    is_doubtful = function.errors[INTERPOLATION] > _TRUSTED * np.maximum(
        function.tails, LEAST_PVALUE
    )
    if penalty_of(method) > _USUAL_C and table.penalties[1:] and cruder and is_doubtful.any():
        return None
    replications, failures, grid = counts[nearby != 0].max(axis=0).tolist()
    settings = stored()["settings"]
    run = Provenance(replications, settings["seed"], settings["precision"], settings["device"])
    function = function.with_error(INTERPOLATION, slack)
    return TailLaw.of(function, failures, run, grid, "shipped table")


def _log_moments(knot: TailFunction) -> np.ndarray:
    """The mean of the log of the finite part, and the log of its spread, without its two ends."""
    logs = np.log(knot.inverse(knot.p_infinite + (1 - knot.p_infinite) * _SHARES))
    return np.array([logs.mean(), np.log(logs.std())])


def _logit(p: float) -> float:
    p = min(max(p, _LEAST_CHANCE), 1 - _LEAST_CHANCE)
    return math.log(p / (1 - p))


def _stencils(knots: np.ndarray, x: float | None, most: int) -> list[np.ndarray]:
    """Lagrange weights on the ``most`` nearest knots, then on fewer, down to two; none outside."""
    if len(knots) == 1:
        return [np.ones(1)]
    assert x is not None
    if (at_knot := np.abs(knots - x) < 1e-12).any():
        return [at_knot.astype(float)]
    if not knots[0] < x < knots[-1]:
        return []
    after = int(np.searchsorted(knots, x))
    stencils = []
    for size in range(most, 1, -1):
        start = int(np.clip(after - (size + 1) // 2, 0, len(knots) - size))
        near = knots[start : start + size]
        weights = np.zeros(len(knots))
        for i, knot in enumerate(near):
            others = np.delete(near, i)
            weights[start + i] = np.prod((x - others) / (knot - others))
        stencils.append(weights)
    return stencils
