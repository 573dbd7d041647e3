"""The tables that come with the package, and interpolation in them."""

import functools
import json
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np

from jaxel._engine.driver import Provenance
from jaxel._statistics.methods import (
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

from .law import QuantileLaw
from .quantiles import Quantiles

FORMAT = 1
FILE = "limit_laws.npz"
REFINED_FILE = "refined_laws.npz"  # the first k of some tables, to a smaller error
_WHOLE_CORRECTION = 7 / 16  # as a share of a value whose coarser grids gave inf
CURVES = ("value", "stderr", "grid_error")
SCALARS = ("p_infinite", "p_infinite_stderr", "p_infinite_grid_error", "failures", "replications")

_NEAR_ZERO = 1e-9  # stands for b = 0
_MAX_C = 400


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


def _half_decades(low: int, high: int) -> tuple[float, ...]:
    return tuple(10 ** (power / 2) for power in range(2 * low, 2 * high + 1))


TABLES = (
    Table("bel", BEL(b=0.1), 10, tuple(i / 100 for i in [*range(20), *range(20, 51, 2)])),
    # At a fixed c/b the law has a limit as b → 0; at a fixed c it changes fastest there.
    Table(
        "pbel",
        PBEL(b=0.1, c=1),
        5,
        (0, 0.02, 0.04, 0.06, 0.08, 0.1, 0.125, 0.15, 0.175, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5),
        _half_decades(-3, 3),
    ),
    *(Table(f"ebel-{weight}", EBEL(weight), 5) for weight in ("constant", "linear", "cosine")),
    Table("pebel", PEBEL(c=1), 5, penalties=_half_decades(-3, 1)),
    Table("self-normalized", SelfNormalized(), 10),
)


@functools.cache
def stored(name: str = FILE) -> dict[str, Any]:
    with (resources.files(__package__) / name).open("rb") as file:
        arrays = dict(np.load(file, allow_pickle=False))
    return {**arrays, "settings": json.loads(str(arrays["settings"]))}


def _arrays_for(table: Table, k: int) -> dict[str, Any]:
    refined = stored(REFINED_FILE)
    is_refined = k <= len(refined.get(f"{table.name}/value", ()))
    return refined if is_refined else stored()


def shipped_law(method: Method, k: int) -> QuantileLaw | None:
    """The interpolated law, or None if the method lies outside every table."""
    for table in TABLES:
        free = {"b": fraction_of(method)} if table.fractions[1:] else {}
        free |= {"c": penalty_of(method)} if table.penalties[1:] else {}
        if k <= table.max_k and method == with_fields(table.template, **free):
            return _interpolated(table, method, k)
    return None


def _interpolated(table: Table, method: Method, k: int) -> QuantileLaw | None:
    b = fraction_of(method)
    penalty = penalty_of(method) / (b or 1)
    slack = 0.0
    if table.penalties[1:] and b is not None and b <= 0.02 and penalty > table.penalties[-1]:
        # With such short blocks the penalty changes the value by under k b/c from here on.
        penalty = table.penalties[-1]
        slack = k / penalty
    rows = _stencils(np.array(table.fractions), b, 4)
    columns = _stencils(np.log(table.penalties), np.log(penalty), 6)
    if rows is None or columns is None:
        return None

    arrays = _arrays_for(table, k)

    def field(name: str) -> np.ndarray:
        return arrays[f"{table.name}/{name}"][k - 1].astype(float)

    def mix(values: np.ndarray, row: np.ndarray, column: np.ndarray) -> Any:
        weights = np.outer(row, column)
        return weights[weights != 0] @ values[weights != 0]

    values = field("value")
    penalized = bool(table.penalties[1:])
    # 1/value falls smoothly towards the b at which a quantile turns infinite; there it ends.
    smooth = np.where(np.isfinite(values), np.log(values) if penalized else 1 / values, np.nan)
    value, error = np.full((2, values.shape[-1]), np.nan)
    for order in reversed(range(len(rows))):
        column = (
            columns[0] if np.isfinite(mix(smooth, rows[order], columns[0])).any() else columns[-1]
        )
        estimate = mix(smooth, rows[order], column)
        if order + 1 < len(rows) or len(rows) == 1:
            cruder = mix(smooth, rows[min(order + 1, len(rows) - 1)], column)
            change = np.abs(estimate - cruder)
            change += np.abs(estimate - mix(smooth, rows[order], columns[min(1, len(columns) - 1)]))
        else:
            change = np.ptp(smooth[rows[order] != 0][:, np.argmax(column)], axis=0) / 2
        usable = np.isfinite(estimate + change) & (penalized | (estimate > 0))
        value = np.where(usable, estimate, value)
        error = np.where(usable, change, error)
    value = np.exp(value) if penalized else 1 / value
    error = value * (error * (1 if penalized else value) + slack)
    # P(inf) rises with b, so a quantile that is infinite at the knot below is infinite here.
    value[np.isinf(values[np.flatnonzero(rows[-1])[0], np.argmax(columns[-1])])] = np.inf
    if np.isnan(value).all():
        return None

    def nearby(values: np.ndarray) -> Any:
        return mix(values, rows[-1], columns[-1])

    # Just short of P(inf), a quantile that falls below a lower one shows a failed extrapolation.
    has_fallen = values < np.fmax.accumulate(np.where(np.isinf(values), np.nan, values), axis=-1)
    grid_errors = np.where(has_fallen, _WHOLE_CORRECTION, field("grid_error") / values)

    shares = field("p_infinite")
    bracket = shares[rows[-1] != 0][:, columns[-1] != 0]
    law = Quantiles(
        arrays["tails"],
        value,
        value * nearby(field("stderr") / values),
        value * nearby(grid_errors),
        float(np.clip(mix(shares, rows[0], columns[-1]), bracket.min(), bracket.max())),
        float(nearby(field("p_infinite_stderr"))),
        float(nearby(field("p_infinite_grid_error"))),
        int(np.ceil(nearby(field("failures")))),
        round(nearby(field("replications"))),
        error,
    )
    settings = arrays["settings"]
    run = Provenance(law.replications, settings["seed"], settings["precision"], settings["device"])
    return QuantileLaw.of(law, run, round(nearby(field("grid"))), "shipped table")


def _stencils(knots: np.ndarray, x: float | None, most: int) -> list[np.ndarray] | None:
    """Lagrange weights on the ``most`` nearest knots, then on fewer, down to two."""
    if len(knots) == 1:
        return [np.ones(1)]
    assert x is not None
    if (at_knot := np.abs(knots - x) < 1e-12).any():
        return [at_knot.astype(float)]
    if not knots[0] < x < knots[-1]:
        return None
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
