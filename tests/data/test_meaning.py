"""A formula, a date or a file means what its author meant, or says why not."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxel
from jaxel import JaxelWarning, models
from jaxel._data.dates import parsed_dates
from jaxel._fit.dataset import dataset

WALD = {"method": jaxel.NeweyWest(lags=2), "calibration": "chi2"}
N = 120


@pytest.fixture
def frame(rng):
    return pd.DataFrame(rng.uniform(1, 3, (N, 5)), columns=["y", "r", "a", "b", "c"])


def assert_columns(data, formula, *expected):
    values = dataset(data, formula, "raise").values
    table = pd.DataFrame(np.column_stack(expected)).dropna()
    np.testing.assert_allclose(np.delete(values, 1, axis=1), table, atol=1e-12)


def test_arithmetic_conditions_and_lags_are_computed(frame):
    y, r, a, b, c = (frame[name] for name in frame)
    assert_columns(frame, "100 * (y - r) / r ~ a", 100 * (y - r) / r, a)
    assert_columns(frame, "-np.log(y)^2 ~ a", -(np.log(y) ** 2), a)
    assert_columns(frame, "y - lag(y) ~ lag(a, periods=2)", y.diff(), a.shift(2))
    assert_columns(frame, "y ~ diff(a).abs()", y, a.diff().abs())
    counted = 1 * (a > 2) * (b > 2) + c.between(1, 2) - (r > 2)
    assert_columns(frame, "y ~ I((a > 2) * (b > 2) + c.between(1, 2) - (r > 2))", y, counted)
    assert dataset(frame, "y ~ I((a > 2) + (b > 2))", "raise").columns[2] == "I((a > 2) + (b > 2))"
    with pytest.warns(JaxelWarning, match="trimmed 2"):
        values = dataset(frame, "y ~ lag(a).rolling(3).mean()", "trim").values
    np.testing.assert_allclose(values[:, 2], a.shift().rolling(3).mean().dropna())


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ a + a**3", r"I\(a \*\* 3\)"),
        ("y ~ a * a", r"I\(a \* a\)"),
        ("y ~ a - r", r"I\(a - r\)"),
        ("y ~ a + b - (b + c)", "not there"),
        ("y ~ a / 100", r"inside I"),
        ("y ~ diff(a, differences=2)", r"diff\(diff"),
        ("y ~ a + b | . - a + c", "ivreg"),
        ("np.log(y) ~ a | b + y", "cannot be an instrument"),
    ],
)
def test_what_would_vanish_is_refused_with_the_spelling_that_works(frame, formula, words):
    with pytest.raises(ValueError, match=words):
        dataset(frame, formula, "raise")


def test_a_dot_is_allowed_where_both_meanings_agree(frame):
    data = dataset(frame.drop(columns="r"), "y ~ a + b | . - a + c", "raise")
    assert data.columns[4:] == ["Intercept", "b", "c"]


def random_side(rng, depth):
    """A right side, and its terms as sets of variables, by the rules of R."""
    if not depth or rng.random() < 0.25:
        name = str(rng.choice(["a", "b", "c", "np.log(a)", "I(b^2)", "lag(c)"]))
        return name, {frozenset([name])}
    (left, ours), (right, theirs) = random_side(rng, depth - 1), random_side(rng, depth - 1)
    products = {x | y for x in ours for y in theirs}
    return [
        *[(f"({left} + {right})", ours | theirs)] * 4,
        (f"({left} - {right})", ours - theirs),
        (f"({left} : {right})", products),
        (f"({left} * {right})", ours | theirs | products),
        (f"({left}^2)", {x | y for x in ours for y in ours}),
    ][rng.integers(8)]


def test_a_formula_from_a_grammar_is_right_or_flagged(frame, rng):
    plain = {name: frame[name] for name in "abc"}
    plain |= {"np.log(a)": np.log(frame.a), "I(b^2)": frame.b**2, "lag(c)": frame.c.shift()}
    accepted = 0
    for _ in range(200):
        left = str(rng.choice(["y", "y - r", "y / r", "y^2", "2 * y + r", "-y"]))
        right, terms = random_side(rng, 2)
        try:
            with warnings.catch_warnings(action="error", category=JaxelWarning):
                values = dataset(frame, f"{left} ~ {right}", "raise").values
        except (ValueError, JaxelWarning):
            continue
        accepted += 1
        columns = [np.prod([plain[name] for name in term], axis=0) for term in terms]
        table = np.column_stack([frame.eval(left.replace("^", "**")), np.ones(N), *columns])
        table = table[np.isfinite(table).all(axis=1)]
        ours, theirs = (np.sort(np.linalg.lstsq(x[:, 1:], x[:, 0])[0]) for x in (values, table))
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, err_msg=right)
        typed = right.replace("np.log(a)", "L").replace("I(b^2)", "S").replace("lag(c)", "G")
        marks = dict(zip("abcLSG", plain, strict=True))
        assert {marks[x] for x in typed if x in marks} == set().union(*terms), right
    assert accepted > 80


def test_a_summary_says_what_was_fitted(frame):
    frame = frame.set_axis(pd.period_range("2001-01", periods=N, freq="M"))
    frame.iloc[-2:, 0] = np.nan
    with pytest.warns(JaxelWarning):
        facts = jaxel.fit(frame, "y - r ~ a | lag(a) + b", missing="trim", **WALD).summary().facts
    assert (facts["Response"], facts["Instruments"]) == ("y - r", "Intercept, lag(a), b")
    assert facts["Rows"] == "2001-02 to 2010-10; dropped 1 to lags, 2 as missing"


@pytest.mark.parametrize("form", ["%m/%d/%y", "%d.%m.%y", "%b-%y", "%d-%b-%y", "%y-%m-%d"])
@pytest.mark.parametrize(("start", "months"), [("1935", 60), ("1959", 700), ("1890", 1500)])
def test_the_order_of_the_rows_settles_the_century(form, start, months):
    dates = pd.date_range(start, periods=months, freq="MS")
    for order in (dates, dates[::-1]):
        assert (parsed_dates(order.strftime(form).tolist()) == order).all()


@pytest.mark.parametrize("mark", [",", ";", "\t"])
def test_a_heading_that_is_short_of_names(tmp_path, rng, mark):
    values, file = rng.normal(size=(30, 2)).round(3), tmp_path / "table.csv"

    def write(heading, firsts):
        rows = ([first, *map(str, row)] for first, row in zip(firsts, values, strict=True))
        file.write_text("".join(mark.join(row) + "\n" for row in [heading, *rows]))

    write(['"y"', '"x"'], [f'"{i + 1}"' for i in range(30)])
    np.testing.assert_array_equal(jaxel.read_table(file, ["y", "x"]), values)
    write(["y", "x"], map(str, rng.normal(size=30).round(2)))
    with pytest.raises(ValueError, match=r"2 name.* 3 fields"):
        jaxel.read_table(file, "y")


def test_windows_share_one_coding_and_say_what_they_cannot_identify(rng):
    level = np.array(["a", "b", "c", "d"] * 10 + ["a", "c"] * 20 + ["b", "c"] * 20)
    x = rng.normal(size=N)
    data = pd.DataFrame(
        {"g": level, "x": x, "y": x + 3.0 * (level == "c") + rng.normal(0, 0.01, N)}
    )
    for term in ("g", "C(g)"):
        with pytest.warns(JaxelWarning):
            table = jaxel.rolling(data, f"y ~ {term} + center(x)", window=40, step=40, **WALD)
        np.testing.assert_allclose(table[f"{term}[T.c]_estimate"], [3, 3, np.nan], atol=0.02)
        np.testing.assert_allclose(table["center(x)_estimate"], 1, atol=0.02)
        assert table.Intercept_estimate.iloc[1] == pytest.approx(x[40:80].mean(), abs=0.02)
        assert table[f"{term}[T.b]_status"].tolist() == ["bounded", *["unidentified"] * 2]
        assert "cannot identify Intercept" in table.note.iloc[2]


@pytest.mark.parametrize("guarded", [False, True])
def test_the_root_nearest_the_start_is_found(rng, guarded):
    def moments(r, theta):
        sd = jnp.where(theta[1] > 0, theta[1], jnp.nan) if guarded else theta[1]
        return r - theta[0], (r - theta[0]) ** 2 - sd**2

    model = models.Moments(moments, {"mean": 0, "sd": 1})
    for mean, sd in [(3, 1), (-40, 2), (100, 0.1), (0.1, 5)]:
        series = rng.normal(mean, sd, N)
        fit = jaxel.fit(series, model, **WALD)
        np.testing.assert_allclose(fit.estimate, [series.mean(), series.std()], rtol=1e-6)
    ratio = fit.transform("mean / sqrt(sd^2)")
    assert ratio.estimate[0] == pytest.approx(series.mean() / series.std())
    with pytest.raises(ValueError, match="no parameter 'man'"):
        fit.transform("man / sd")


@pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")
def test_the_stderr_of_a_tail_quantile_with_ties_is_near_its_spread(rng):
    rain = np.where(rng.random((40, 400)) < 0.7, 0, rng.exponential(5, (40, 400)).round(1))
    errors = [jaxel.fit(row, models.Quantile(0.99), **WALD).stderr[0] for row in rain]
    asymptotic = np.sqrt(0.99 * 0.01 / 400) / (0.01 / 5)
    assert np.all(errors < np.ptp(rain, axis=1))
    assert np.quantile(errors, 0.1) < asymptotic < np.quantile(errors, 0.9)


def test_separation_is_named_in_a_poisson_model(rng):
    shut = np.arange(N) % 5 == 0
    with pytest.raises(ValueError, match="no finite estimate"):
        jaxel.fit((rng.poisson(50, N) * ~shut, shut), models.GLM("poisson"), **WALD)
