"""``jaxel.rolling``."""

import contextlib
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxel._base.checks import collected_warnings, warn, whole
from jaxel._base.results import labelled
from jaxel._engine.programs import Progress
from jaxel._io.data import (
    Coding,
    DataPart,
    collinear_term,
    dataset,
    labels_of,
    parts_of,
    timeline_of,
    weights_of,
    without_collinear,
)
from jaxel.models import GLM, IV, Model, Regression

from .fitting import fit

if TYPE_CHECKING:
    import pandas as pd

_FIELDS = ("estimate", "low", "high", "status")


def rolling(
    data: object,
    model: Model | str | None = None,
    *,
    window: int,
    step: int = 1,
    expanding: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """Fit a model on each window of a series. `plots.rolling` draws the result.

    Parameters
    ----------
    data, model, **options
        As for `fit`, which is given the rows of one window at a time.
    window : int
        The number of rows in a window; with ``expanding``, in the first.
    step : int
        The number of rows from the end of one window to the end of the next.
    expanding : bool
        Whether every window starts at the first row.
    progress : bool, optional
        By default a bar appears once the work proves slow.

    Returns
    -------
    pandas.DataFrame
        One row a window, indexed by its last period: ``estimate``, ``low``, ``high``, ``status``,
        then ``n`` and a ``note`` of any warning or failure. With several parameters the first four
        come for each, as ``NAME_estimate`` and so on. A formula codes its categories alike in all
        windows; a coefficient that a window cannot identify is NaN there.

    Examples
    --------
    >>> import jaxel
    >>> table = jaxel.rolling(jaxel.processes.AR(0.3).sample(200), window=180, step=10)
    >>> table.index.tolist(), bool((table.low < table.estimate).all())
    ([179, 189, 199], True)
    """
    parts = parts_of(data, "yxz" * isinstance(model, GLM | IV | Regression))
    frame = next((part.table for part in parts if part.is_frame), None)
    labels = range(len(parts[0].table)) if frame is None else labels_of(frame, timeline_of(frame))
    window = whole("window", window, 2)
    step = whole("step", step)
    if window > len(labels):
        raise ValueError(f"the window of {window} is longer than the {len(labels)} rows")
    stops = range(window, len(labels) + 1, step)
    coding = _shared_coding(data, model, options.get("weights"))
    bar = Progress("windows", progress)
    bar.expect(len(stops))
    weights = options.get("weights")
    if is_listed := not isinstance(weights, str | None):
        weights = weights_of(weights, parts)
    results = []
    errors = []
    try:
        for stop in stops:
            start = 0 if expanding else stop - window
            if is_listed:
                options["weights"] = weights[start:stop]  # type: ignore[index]
            with collected_warnings() as notes:
                try:
                    row = _row(_between(parts, start, stop), model, coding, options)
                except ValueError as error:
                    errors.append(error)
                    row = {"note": f"failed: {error}"}
            results.append({"note": "; ".join(dict.fromkeys(notes))} | row)
            bar.advance(1)
    finally:
        bar.close()
    if len(errors) == len(stops):  # then the call is at fault, not a window
        raise errors[0]
    table = labelled(results, labels[window - 1 :: step], None)
    table = table.fillna({name: "failed" for name in table if name.endswith("status")})
    if caveats := int((table.note != "").sum()):
        message = f"{len(errors)} of {len(table)} windows failed, and {caveats - len(errors)} more "
        warn(message + "drew a warning; see the column 'note'")
    return table[sorted(table, key=lambda name: (name == "note", name == "n"))]


def _between(parts: list[DataPart], start: int, stop: int) -> object:
    tables = tuple(getattr(part.table, "iloc", part.table)[start:stop] for part in parts)
    return tables if len(tables) > 1 else tables[0]


def _shared_coding(data: object, model: Model | str | None, weights: object) -> Coding | None:
    """None if there is no formula, or if a fault of the whole must be left for each fit to name."""
    if isinstance(model, str):
        with collected_warnings(), contextlib.suppress(ValueError):
            whole = dataset(data, model, "drop", weights=weights)
            if whole.equation and not collinear_term(whole):
                return whole.equation.coding
    return None


def _row(
    data: object, model: Model | str | None, coding: Coding | None, options: dict[str, Any]
) -> dict[str, Any]:
    """The estimates and intervals of one window."""
    names: Sequence[str] = ()
    unidentified: list[str] = []
    if coding:
        missing = options.get("missing", "raise")
        coded = dataset(data, model, missing, options.get("family"), coding, options.get("weights"))
        names = coded.model.parameter_names(coded.columns)
        data, unidentified = without_collinear(coded)
    if unidentified:
        warn(f"this window cannot identify {', '.join(unidentified)}")
    fitted = fit(data, model, **options)
    names = names or fitted.names
    known = [name for name in names if name not in unidentified]
    table = {}
    if known:
        interval = fitted.confidence_interval(parameters=known if unidentified else None)
        estimates = [
            x for x, name in zip(fitted.estimate, fitted.names, strict=True) if name in known
        ]
        cells = zip(estimates, interval.low, interval.high, interval.status, strict=True)
        table = dict(zip(known, cells, strict=True))
    row: dict[str, Any] = {"n": fitted.n}
    for name in names:
        prefix = f"{name}_" if len(names) > 1 else ""
        values = table.get(name, (math.nan, math.nan, math.nan, "unidentified"))
        row |= dict(zip([prefix + field for field in _FIELDS], values, strict=True))
    return row
