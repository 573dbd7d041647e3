"""`format_table`: text stays text, labels stay exact, and a bound is written as one."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxel
from jaxel.processes import AR, grid


def test_written_text_stays_text():
    table = pd.DataFrame({"name": ["=1+1", r"\input{a}_50%"], "value": [-np.inf, np.nan]})
    assert jaxel.format_table(table, "csv").splitlines()[1] == "'=1+1,-inf"
    assert r"\textbackslash{}input\{a\}\_50\%" in jaxel.format_table(table, "latex")
    assert [row["value"] for row in json.loads(jaxel.format_table(table, "json"))] == ["-inf", None]
    marks = jaxel.format_table(pd.DataFrame({"a|b": ["[1]", "*"]}), "latex", caption="5% of $")
    for text in (r"a\textbar{}b", "{[}1]", "{*}", r"\caption{5\% of \$}"):
        assert text in marks


def test_a_table_for_a_paper():
    table = pd.DataFrame({r"$\rho$": [-0.0001, 0.25]})
    options = {"escape": False, "booktabs": True, "caption": r"Size at $5\%$"}
    assert jaxel.format_table(table, "latex", decimals=3, **options).splitlines() == [
        r"\begin{table}",
        r"\caption{Size at $5\%$}",
        r"\begin{tabular}{r}",
        r"\toprule",
        r"$\rho$ \\",
        r"\midrule",
        r"0.000 \\",
        r"0.250 \\",
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    assert "-" not in jaxel.format_table(pd.DataFrame({"x": [-0.0, 1.0]}))


@pytest.mark.parametrize("rounding", [{"decimals": 1}, {"digits": 1}])
@pytest.mark.parametrize("format", ["text", "latex"])
def test_rounding_touches_results_and_never_labels(format, rounding):
    def written(table):
        return jaxel.format_table(table, format, **rounding)

    designs = grid(AR, rho=[0.125, 0.9375])
    table = jaxel.simulate(lambda x: x.mean() * 0 + 0.4375, designs, 10, replications=64)
    table["mine"] = 0.3125
    for part in (table[["mean", "rho", "mine"]], table.set_index("rho")[["mean", "mine"]]):
        assert [x in written(part) for x in ("0.125", "0.9375", "0.4375", "0.3125")] == [1, 1, 0, 0]
    settings = {"b": 0.125, "c": 0.001, "level": 0.975, "coverage": 0.4375}
    text = written(pd.DataFrame([settings]))
    assert [str(value) in text for value in settings.values()] == [1, 1, 1, 0]


def test_a_p_value_that_is_only_a_bound_says_so_in_any_part_of_a_table():
    fit = jaxel.fit(AR(0.0, 2).sample(100) + np.array([9, 0]))
    compared = jaxel.compare({"a": fit})
    assert compared.a_pvalue_is_upper_bound.tolist() == [True, False]
    for table in (fit.to_frame()[["pvalue"]], compared[["a_pvalue"]], fit.test({0: 0})):
        text = jaxel.format_table(table, decimals=2)
        assert text.count("<=") == text.count("<= 0.002") == 1
        assert r"$\le$ 0.002" in jaxel.format_table(table, "latex")
