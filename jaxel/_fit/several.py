"""Tables of several fits: ``jaxel.rolling`` and ``jaxel.compare``."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxel._base.checks import collected_warnings, warn, whole
from jaxel._base.results import labelled
from jaxel._compile import Progress
from jaxel._data import Coding, Periods
from jaxel.models import Model

from .dataset import collinear_term, dataset, periods_in, without_collinear
from .findings import with_bounds
from .fitted import Fit
from .fitting import fit

if TYPE_CHECKING:
    import pandas as pd

_FIELDS = ("estimate", "low", "high", "status")
_COMPARED = ("estimate", "low", "high", "pvalue", "pvalue_stderr", "pvalue_is_upper_bound")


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
        The number of periods in a window; with ``expanding``, in the first.
    step : int
        The number of rows from the end of one window to the end of the next.
    expanding : bool
        Whether every window starts at the first row.
    progress : bool, optional
        By default a bar appears once the work proves slow.

    Returns
    -------
    pandas.DataFrame
        One row a window, indexed by its last period, unless that is absent from the data:
        ``estimate``, ``low``, ``high``, ``status``,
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
    periods = periods_in(data, model, options.get("weights"))
    count = len(periods.rows)
    window = whole("window", window, 2)
    step = whole("step", step)
    if window > count:
        raise ValueError(f"the window of {window} is longer than the {count} rows")
    stops = [stop for stop in range(window, count + 1, step) if periods.rows[stop - 1] >= 0]
    if not stops:
        raise ValueError("every window ends in a gap; change the window or the step")
    coding = _shared_coding(periods, model, options.get("weights"))
    bar = Progress("windows", progress)
    bar.expect(len(stops))
    results = []
    errors = []
    try:
        for stop in stops:
            start = 0 if expanding else stop - window
            with collected_warnings() as notes:
                try:
                    row = _row(periods.between(start, stop), model, coding, options)
                except ValueError as error:
                    errors.append(error)
                    row = {"note": f"failed: {error}"}
            results.append({"note": "; ".join(dict.fromkeys(notes))} | row)
            bar.advance(1)
    finally:
        bar.close()
    if len(errors) == len(stops):  # then the call is at fault, not a window
        raise errors[0]
    ends = [stop - 1 for stop in stops]
    table = labelled(results, ends if periods.labels is None else periods.labels[ends], None)
    table = table.fillna({name: "failed" for name in table if name.endswith("status")})
    if caveats := int((table.note != "").sum()):
        message = f"{len(errors)} of {len(table)} windows failed, and {caveats - len(errors)} more "
        warn(message + "drew a warning; see the column 'note'")
    return table[sorted(table, key=lambda name: (name == "note", name == "n"))]


def _shared_coding(data: Periods, model: Model | str | None, weights: object) -> Coding | None:
    """None if there is no formula, or if a fault of the whole must be left for each fit to name."""
    if isinstance(model, str):
        with collected_warnings(), contextlib.suppress(ValueError):
            whole = dataset(data, model, "drop", weights=weights)
            if whole.equation and not collinear_term(whole):
                return whole.equation.coding
    return None


def _row(
    periods: Periods, model: Model | str | None, coding: Coding | None, options: dict[str, Any]
) -> dict[str, Any]:
    """The estimates and intervals of one window."""
    data: object = periods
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


def compare(fits: Mapping[str, Fit], level: float | None = None) -> "pd.DataFrame":
    """Set fits side by side. `format_table` writes the result as text, CSV, JSON or LaTeX.

    Parameters
    ----------
    fits : dict
        A `Fit` for each label.
    level : float, optional
        The level of the intervals; by default the fits' own, which must then agree.

    Returns
    -------
    pandas.DataFrame
        Indexed by parameter, with ``LABEL_estimate``, ``LABEL_low``, ``LABEL_high``, and the
        ``LABEL_pvalue`` against 0 with its ``LABEL_pvalue_stderr`` and
        ``LABEL_pvalue_is_upper_bound``. They are NaN where a fit lacks the parameter. ``note``
        holds the warnings of the fits that have it.

    Examples
    --------
    >>> import jaxel
    >>> data = dict(zip("yx", jaxel.processes.AR(0.3, k=2).sample(200).T))
    >>> ols = jaxel.fit(data, "y ~ x")
    >>> ewc = jaxel.fit(data, "y ~ x", method=jaxel.EWC(), calibration="fixed-b")
    >>> table = jaxel.compare({"OLS": ols, "EWC": ewc})
    >>> list(table.index), list(table)[:3]
    (['Intercept', 'x'], ['OLS_estimate', 'OLS_low', 'OLS_high'])
    """
    if not (isinstance(fits, Mapping) and fits and all(isinstance(x, Fit) for x in fits.values())):
        raise TypeError('give a dict of fits, such as {"OLS": jaxel.fit(frame, "y ~ x")}')
    if level is None and len({fit.level for fit in fits.values()}) > 1:
        raise ValueError("the fits have different levels; give level=")
    columns: dict[str, dict[str, float]] = {}
    notes: dict[str, list[str]] = {name: [] for fit in fits.values() for name in fit.names}
    for label, one in fits.items():
        summary = one.summary(level)
        for field in _COMPARED:
            columns[f"{label}_{field}"] = summary.to_frame()[field].to_dict()
        for name in one.names:
            notes[name] += [f"{label}: {note}" for note in summary.notes]
    table = with_bounds(labelled(columns, list(notes)))
    return table.assign(note=["; ".join(remarks) for remarks in notes.values()])
