"""The summary of a fit, as a table, as text and as HTML."""

import html
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxel._base.results import Result, html_of, labelled, without_addresses
from jaxel._calibration import Calibration
from jaxel._methods import (
    MOVING,
    BartlettLags,
    Cosines,
    Definition,
    Expanding,
    Method,
    MethodNumbers,
    count_of,
)
from jaxel.models import GLM, IV, Regression, WeightedGLM

from .dataset import Dataset
from .findings import ConfidenceInterval, HypothesisTest, with_bounds
from .sample import FittedSample

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Result):
    """The result of `Fit.summary`. It prints as text, and shows as a table in a notebook.

    Attributes
    ----------
    table : pandas.DataFrame
        One row a parameter.
    facts : dict
        The model, its variables and rows, the method, block size, calibration and hypothesis.
    notes : tuple of str
        The warnings of the fit and of its intervals.

    Examples
    --------
    >>> import jaxel
    >>> summary = jaxel.fit({"rate": 50 + jaxel.processes.AR(0.3).sample(200)[:, 0]}).summary()
    >>> summary.to_frame()[["low", "high", "status"]].round().to_dict("index")
    {'rate': {'low': 49.0, 'high': 51.0, 'status': 'bounded'}}
    """

    table: "pd.DataFrame"
    facts: dict[str, str]
    notes: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """Return the table, indexed by the parameters' names."""
        columns = self.table.drop(columns="parameter").to_dict("list")
        return with_bounds(labelled(columns, self.table.parameter))

    def _shown(self) -> "pd.DataFrame":
        import pandas as pd

        table = {name: column.to_numpy() for name, column in self.table.items()}
        # Enough digits to tell the ends apart, even for a series far from zero.
        with np.errstate(all="ignore"):
            extra = np.log10(np.abs(table["estimate"] / (table["high"] - table["low"])))
        fine = np.clip(np.nan_to_num(extra, nan=0, posinf=0), 0, 11).astype(int) + 5
        digits = {"estimate": fine, "stderr": 3, "low": fine, "high": fine}
        digits |= {"statistic": 4, "pvalue": 3, "pvalue_stderr": 1}
        shown = {
            name: [f"{value:.{count}g}" for value, count in np.broadcast(table[name], counts)]
            for name, counts in digits.items()
        }
        for row in np.flatnonzero(table["pvalue_is_upper_bound"]):
            shown["pvalue"][row] = f"<= {shown['pvalue'][row]}"
        return pd.DataFrame({"parameter": table["parameter"], **shown, "status": table["status"]})

    def __repr__(self) -> str:
        facts = [f"{name + ':':<13}{fact}" for name, fact in self.facts.items()]
        notes = [f"Note: {note}" for note in self.notes]
        return "\n".join([*facts, "", self._shown().to_string(index=False), *notes])

    def _repr_html_(self) -> str:
        facts = "<br>".join(
            f"<b>{name}:</b> {html.escape(fact)}" for name, fact in self.facts.items()
        )
        notes = "".join(f"<p>Note: {html.escape(note)}</p>" for note in self.notes)
        return html_of(self._shown(), f"<p>{facts}</p>", notes)


def _variables(data: Dataset) -> dict[str, str]:
    facts = {"Response": data.columns[0]} if isinstance(data.model, GLM | IV | Regression) else {}
    if isinstance(data.model, IV):
        listed = data.columns[1 + data.model.regressors :]
        if data.model.intercept:
            listed = ["Intercept", *listed]
        facts["Instruments"] = ", ".join(listed)
    return facts | (data.equation.facts if data.equation else {})


def _method_facts(method: Method, n: int) -> dict[str, str]:
    """What the method's blocks, or a Wald method's variance, come to at this length."""
    definition = Definition.of(method)
    if definition.linearised:
        variance = method.long_run_variance()
        if isinstance(variance, Cosines):
            return {"Cosines": f"{variance.count(n):.0f}"}
        if isinstance(variance, BartlettLags):
            return {"Lags": f"{variance.width(n) - 1:.0f}"}
        return {"Variance": without_addresses(repr(variance))}
    if definition.blocks == MOVING:
        size = MethodNumbers.of(method, n).size
        return {"Block size": f"{size} (b = {size / n:.4g})"}
    if isinstance(definition.blocks, Expanding):
        return {"Block size": f"expanding, from 1 to {n}"}
    return {"Block size": f"{count_of(method, n)} blocks by the rule's own design"}


def _memory(calibration: Calibration) -> dict[str, str]:
    """In words: how slowly the series may move."""
    words = {
        "possible": "may be long (d up to 0.3), or have a half-life of up to n/7",
        "assumed": "taken to have a half-life of n/7",
        "absent": "taken to be short, with no slow component",
    }
    return {"Memory": words[calibration.slow_component]} if calibration.slow_component else {}


def _resampling(fitted: FittedSample) -> dict[str, str]:
    """In words: what the bootstrap resampled, and what it took account of."""
    if not (fitted.calibration.refits and fitted.bootstraps):
        return {}
    source = "an autoregression"
    if periods := sorted({int(one.period) for one in fitted.bootstraps} - {0}):
        source += f" with a seasonal lag of {' or '.join(map(str, periods))}"
    first = fitted.bootstraps[0]
    if first.responding is None:
        return {"Resampled": f"the moments, from {source}"}

    if fitted.model_kind.has_errors:
        words = "the errors, "
        columns = fitted.data.columns[1:]
    else:
        words = "Pearson's residuals, "
        columns = fitted.data.model.parameter_names(fitted.data.columns)
    moved = dict.fromkeys(np.array(columns)[first.responding])
    words += "as independent" if moved else f"from {source}"
    if first.spread > 1.5:
        words += ", on a scale that follows the regressors"
    words += f"; {'regressors' if fitted.model_kind.connected else 'instruments'} held fixed"
    if moved:
        words += f", but for the effect of past errors on {', '.join(moved)}"
    return {"Resampled": words}


def _facts(fitted: FittedSample, level: float, tests: list[HypothesisTest]) -> dict[str, str]:
    """The lines above the table."""
    kind = GLM if isinstance(fitted.data.model, WeightedGLM) else type(fitted.data.model)
    model = f"{kind.__name__}, {fitted.n} observations"
    if fitted.estimator != "one-step":
        model += f", {fitted.estimator} estimate"
    calibration = fitted.calibration.name
    if draws := fitted.reference.draws:
        calibration += f" ({draws} draws, seed {fitted.seed})"
    hypotheses = "; ".join(test.hypothesis for test in tests)
    if len(tests) > 1:
        hypotheses += " (each alone)"
    return {
        "Model": model,
        **_variables(fitted.data),
        "Rows": fitted.data.rows,
        "Method": repr(fitted.method),
        **_method_facts(fitted.method, fitted.n),
        "Calibration": calibration,
        **_memory(fitted.calibration),
        **_resampling(fitted),
        "Std. errors": f"sandwich, with the long-run variance of {fitted.sandwich}",
        "Level": f"{100 * level:g}%",
        "Hypothesis": hypotheses,
    }


def summarize(
    fitted: FittedSample,
    interval: ConfidenceInterval,
    nulls: np.ndarray,
    tests: list[HypothesisTest],
    notes: list[str],
) -> Summary:
    import pandas as pd

    tested = ("statistic", "pvalue", "pvalue_stderr", "pvalue_is_upper_bound")
    table = {
        "parameter": interval.names,
        "estimate": fitted.whole.fitted_model.estimate,
        "low": interval.low,
        "high": interval.high,
        "status": interval.status,
        "null": nulls,
        **{name: [getattr(test, name) for test in tests] for name in tested},
        "critical_value": interval.critical_value,
        "critical_stderr": interval.critical_stderr,
        "stderr": np.sqrt(np.diag(fitted.covariance)),
    }
    facts = _facts(fitted, interval.level, tests)
    unions = [
        f"{name}: " + " ∪ ".join(f"[{low:.6g}, {high:.6g}]" for low, high in pieces)
        for name, pieces in zip(interval.names, interval.pieces, strict=True)
        if len(pieces) > 1
    ]
    return Summary(with_bounds(pd.DataFrame(table)), facts, (*notes, *unions))
