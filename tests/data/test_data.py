"""Frames, formulas, dates and labels as users have them."""

import decimal
import json
import multiprocessing

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from typer.testing import CliRunner

import jaxel
from jaxel import EL, JaxelWarning, models
from jaxel._cli import app
from jaxel._fit.dataset import dataset
from jaxel.processes import AR

N = 96
OWEN = {"method": EL(), "calibration": "chi2"}
MONTHS = pd.date_range("2001-01-01", periods=N, freq="MS")
pytestmark = pytest.mark.filterwarnings("ignore:.*non-stationary")


@pytest.fixture
def table(rng):
    numbers = {
        "y": rng.normal(size=N).round(3),
        "x": rng.integers(1, 40, N) / 8,
        "age": rng.integers(20, 120, N),
        "k": rng.integers(0, 3, N),
        "on": rng.random(N) < 0.4,
        "up": rng.random(N) < 0.6,
    }
    return pd.DataFrame(numbers).astype(float).assign(g=rng.choice(["a", "b", "c"], N), date=MONTHS)


def least_squares(data, formula):
    values = dataset(data, formula, "raise").values
    return np.linalg.lstsq(values[:, 1:], values[:, 0])[0]


# Each formula, and the same for statsmodels on the float64 table with its lags made by hand.
FORMULAS = {
    "y ~ x": None,
    "y ~ x + age - 1": None,
    "y ~ age + I(age**2)": None,
    "y ~ I(k + age^2)": "y ~ I(k + age**2)",
    "y ~ I(age * age * age * k)": None,
    "y ~ I(k - age)": None,
    "np.log(age) ~ np.sqrt(x)": None,
    "on ~ up + x": None,
    "y ~ I(on + up)": None,
    "y ~ I(on - up)": None,
    "y ~ C(k)": None,
    "y ~ g * x": None,
    "y ~ C(k) + age:on": None,
    "y ~ center(age) + I(x > 2)": "y ~ center(age) + I(1.0 * (x > 2))",
    "y ~ lag(y, 1) + lag(x, [1, 2])": "y ~ y1 + x1 + x2",
    "diff(y) ~ diff(age) + lag(diff(x))": "I(y - y1) ~ I(age - age1) + I(x1 - x2)",
    "y ~ lag(np.log(x), 2):on": "y ~ np.log(x2):on",
    "y ~ date": "y ~ years",
    "y ~ quarter(date) + x": "y ~ C(season) + x",
    "y~.-g": "y ~ x + age + k + on + up",
}


def stored(table, rng):
    """The same table, with each column in a type drawn at random, in a container drawn too."""

    def decimals(column):
        return column.map(lambda value: decimal.Decimal(repr(value)))

    def of(*types):
        return [lambda column, kind=kind: column.astype(kind) for kind in types]

    reals = [*of(float, "Float64", "double[pyarrow]", object), decimals]
    wholes = [*of("int8", "uint8", "int16", "Int8", "UInt64", "int8[pyarrow]", "float32"), *reals]
    truths = [
        *of(bool, "boolean", "bool[pyarrow]"),
        lambda c: c.astype(bool).astype(object),
        *wholes,
    ]
    words = [
        *of(object, "string", "string[pyarrow]", "category", pd.CategoricalDtype(list("abcd")))
    ]
    dates = [*of("datetime64[s]", "timestamp[us][pyarrow]", str), lambda column: column.dt.date]
    kinds = dict(
        zip(table, [reals, reals, wholes, wholes, truths, truths, words, dates], strict=True)
    )
    frame = pd.DataFrame({name: rng.choice(kinds[name])(table[name]) for name in table})
    arrow = pa.Table.from_pandas(frame)
    containers = [frame, dict(frame), arrow, pl.from_arrow(arrow), pl.from_arrow(arrow).lazy()]
    return containers[rng.integers(len(containers))]


@pytest.mark.parametrize("formula", FORMULAS)
def test_any_storage_gives_the_estimates_of_statsmodels(table, formula):
    lags = {f"{name}{lag}": table[name].shift(lag) for name in ("y", "x", "age") for lag in (1, 2)}
    by_hand = table.assign(**lags, years=np.arange(N) / 12, season=MONTHS.quarter)
    expected = np.sort(smf.ols(FORMULAS[formula] or formula, by_hand).fit().params)
    rng = np.random.default_rng(list(FORMULAS).index(formula))
    first = dataset(table, formula, "raise").values
    for _ in range(10):
        np.testing.assert_allclose(
            dataset(stored(table, rng), formula, "raise").values, first, 1e-12
        )
    fit = jaxel.fit(stored(table, rng), formula, **OWEN)
    np.testing.assert_allclose(np.sort(fit.estimate), expected, rtol=1e-7)


def test_means_come_from_any_container(table):
    frame = table[["date", "y", "k"]].astype({"k": "category"})
    arrow = pa.Table.from_pandas(frame.astype({"k": int}))
    for data in (
        frame,
        arrow,
        pl.from_arrow(arrow),
        frame.astype({"k": int}).to_records(index=False),
    ):
        found = dataset(data, None, "raise")
        assert found.columns == ["y", "k"] and (found.values == table[["y", "k"]]).all(axis=None)
    for data in (pl.Series("y", table.y), arrow["y"], table.y.array):
        assert dataset(data, None, "raise").values[:, 0].tolist() == table.y.tolist()


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ C(k) + C(on)", ["C(k)[T.1]", "C(k)[T.2]", "C(on)[T.True]"]),
        ("y ~ lag(x, range(1, 3)):on", ["lag(x, 1):on", "lag(x, 2):on"]),
        ("y ~ `my x` + np.log(`my x`) + Q('my x'):k", ["my x", "np.log(`my x`)", "my x:k"]),
        ("y ~ I(on & ~(k > 1))", ["I(on & ~(k > 1))"]),
        ("y ~ trend + quarter", ["trend", "quarter[T.2]", "quarter[T.3]", "quarter[T.4]"]),
        (
            "y ~ I(date >= '2005-01-01') + C(date.dt.year > 2002)",
            ["I(date >= '2005-01-01')", "C(date.dt.year > 2002)[T.True]"],
        ),
        ("y ~ lag(g) + {k + 1}", ["lag(g)[T.b]", "lag(g)[T.c]", "k + 1"]),
    ],
)
def test_terms_keep_their_names(table, formula, names):
    frame = table.astype({"k": "int8", "on": bool}).assign(**{"my x": table.x})
    assert dataset(frame, formula, "raise").columns == ["y", "Intercept", *names]


@pytest.mark.parametrize(
    "formula", ["y ~ C(k)", "y ~ I(k > 0)", "y ~ center(k)", "y ~ lag(k)", "y ~ ."]
)
def test_a_missing_value_is_found_before_the_formula_hides_it(table, formula):
    table.loc[50, "k"] = np.nan
    with pytest.raises(ValueError, match=r"gap.*k.* at date 2005-0[34]"):
        dataset(table, formula, "trim")


@pytest.mark.parametrize("lagged", ["lag(x)", "x.shift(1)", "I(0 + x.shift().rolling(1).mean())"])
def test_a_lag_never_reaches_across_a_dropped_row(table, lagged):
    table.loc[50, "x"] = np.nan
    with pytest.warns(JaxelWarning, match="dropped 1"):
        found = dataset(table, f"y ~ {lagged}", "drop").values
    np.testing.assert_array_equal(
        found[:, [0, 2]], table.assign(x=table.x.shift())[["y", "x"]].dropna()
    )
    assert len(dataset(table, "y ~ x.fillna(0) + x.isna()", "raise").values) == N
    table.loc[50, "x"], table.loc[N - 1, "x"] = 1, np.nan  # the last x is never used
    assert len(dataset(table, "y ~ lag(x) + lag(age, -2)", "raise").values) == N - 3


@pytest.mark.parametrize(
    ("change", "formula", "cause"),
    [
        (
            lambda t: t.assign(z=t.x + 2 * t.k),
            "y ~ x + age + k + z",
            "'z' is collinear with 'x', 'k'",
        ),
        (lambda t: t.assign(z=3.0), "y ~ z", "'z' is collinear with 'Intercept'"),
        (lambda t: t.assign(z=t.x.astype(object).where(t.k > 0, "n/a")), "y ~ z", "mixes numbers"),
        (lambda t: t.assign(z=t.y.astype(str)), "x ~ z", "numbers as text"),
        (lambda t: t.astype({"on": bool}), "y ~ I(on ^ up)", "exclusive or"),
        (lambda t: t.rename(columns={"k": "x"}), "y ~ x", "several columns"),
        (lambda t: t, "y ~ lag(x, 0.5)", "whole periods"),
        (lambda t: t, "y ~ lag(x, 200)", "leave none"),
        (lambda t: t, "y ~ month(x)", "dates"),
        (lambda t: t, "y ~ np.log(w)", "columns are"),
    ],
)
def test_bad_input_names_its_cause(table, change, formula, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        jaxel.fit(change(table), formula, **OWEN)


def test_series_are_never_matched_by_position_against_their_dates(table):
    y, x = table[["date", "y"]], table[["date", "x"]]
    later = x.assign(date=x.date + pd.DateOffset(months=1))
    for convert in (lambda frame: frame, lambda frame: frame.set_index("date"), pl.from_pandas):
        assert dataset((convert(y), convert(x)), models.Regression(), "raise").columns == ["y", "x"]
        with pytest.raises(ValueError, match="different indexes"):
            dataset((convert(y), convert(later)), models.Regression(), "raise")


def test_parameters_go_in_by_name_and_come_out_labelled(table):
    fit = jaxel.fit(table.rename(columns={"x": "<x>"}), "y ~ `<x>`", **OWEN)
    backwards = pd.Series({"<x>": 0.1, "Intercept": -0.2})
    assert fit.test(backwards) == fit.test([-0.2, 0.1])
    assert fit.summary(null=backwards) == fit.summary(null=[-0.2, 0.1])
    assert fit.summary(null={"<x>": 0.1}) == fit.summary(null=[0, 0.1])
    assert list(fit.probabilities(backwards)) == list(fit.probabilities([-0.2, 0.1]))
    interval = fit.confidence_interval()
    assert interval.to_frame().low["<x>"] == fit.to_frame().low["<x>"] == interval.low[1]
    others = [fit.test([0, 0]), fit.confidence_region(), jaxel.statistic(EL(), table.y)]
    others += [jaxel.critical_value(EL()), jaxel.pvalue(EL(), 1), jaxel.largest_b(0.6)]
    for result in (fit, interval, fit.summary(), *others):
        assert len(result.to_frame()) and "<table" in (page := result._repr_html_())
        assert "<x>" not in page
    assert models.Moments(np.subtract, {"b": 1, "a": 2}) == models.Moments(
        np.subtract, [1, 2], "ba"
    )


def test_an_experiment_takes_its_hypotheses_by_name():
    def run(**hypotheses):
        return jaxel.coverage(jaxel.BEL(b=0.1), AR(0.5, 2), 100, replications=64, **hypotheses)

    named = run(truth={"x2": 0.1, "x1": 0}, alternatives=[{"x1": 0.5}])
    pd.testing.assert_frame_equal(named, run(truth=[0, 0.1], alternatives=[[0.5, 0.1]]))


def test_fits_side_by_side_in_every_format(table):
    fits = {"=short": jaxel.fit(table, "y ~ 1", **OWEN), "long_": jaxel.fit(table, "y ~ x", **OWEN)}
    found = jaxel.compare(fits)
    assert found["long__low"]["x"] == fits["long_"].confidence_interval().low[1]
    rows = json.loads(jaxel.format_table(found, "json"))
    assert (rows[1]["parameter"], rows[1]["=short_estimate"]) == ("x", None)
    assert "Intercept" in jaxel.format_table(found) and "'=short" in jaxel.format_table(
        found, "csv"
    )
    assert r"long\_\_low" in jaxel.format_table(found, "latex")


@pytest.mark.parametrize("formula", ["y ~ lag(x)", "y~.", "y ~ date", "y ~ trend"])
def test_the_command_line_uses_the_same_door(table, formula):
    frame = table[["date", "y", "x"]]
    command = [
        "fit",
        "-",
        "--formula",
        formula,
        "--method=el",
        "--calibration=chi2",
        "--format=json",
    ]
    rows = json.loads(CliRunner().invoke(app, command, input=frame.to_csv(index=False)).stdout)
    np.testing.assert_allclose([row["estimate"] for row in rows], least_squares(frame, formula))


def child(pipe):
    try:
        jaxel.statistic(EL(), [1.0, -2.0, 4.0])
    except RuntimeError as error:
        pipe.send(str(error))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_is_told_what_to_do():
    jaxel.statistic(EL(), [1.0, -2.0])
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=child, args=[theirs], daemon=True)
    process.start()
    assert ours.poll(60) and "spawn" in ours.recv()
    process.join()
