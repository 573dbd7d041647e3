"""Where a guess would change the numbers, the reader is right, or names the line and the option."""

import numpy as np
import pandas as pd
import pytest

import jaxel
from jaxel import JaxelWarning

RAIN = np.random.default_rng(8).gamma(9, 5, 40).round(1).tolist()
MONTHS = pd.period_range("2010-01", periods=40, freq="M")


@pytest.fixture
def read(tmp_path):
    def read(lines, column="rain", **options):
        (file := tmp_path / "table").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return jaxel.read_table(file, column, **options).iloc[:, 0].tolist()

    return read


def table(values=RAIN, labels=range(1981, 2021), heading="year,rain", mark=","):
    rows = (f"{label}{mark}{value}" for label, value in zip(labels, values, strict=False))
    return [heading.replace(",", mark), *rows]


def with_last(value):
    return [*RAIN[:-1], value]


PLOTS = [f"plot {i}" for i in range(40)]
BY_PLOT = table(labels=PLOTS, heading="plot,rain")
TOTAL = f"{sum(RAIN):.1f}"
WHOLE = [round(20 * value) for value in RAIN]
RIGHT = {
    "newest first": table(RAIN[::-1], MONTHS[::-1], "month,rain"),
    "years with no name": table(RAIN[::-1], range(2020, 1980, -1), ",rain"),
    "years under another name": table(RAIN[::-1], range(2020, 1980, -1), "Vuosi,rain"),
    "parts with no names": table(RAIN[::-1], MONTHS.strftime("%Y,%B")[::-1], ",,rain"),
    "a stamp": table(RAIN[::-1], MONTHS.strftime("01/02/24 11:00,%Y-%m")[::-1], "date,when,rain"),
    "provisional years": table(labels=[*range(1981, 2019), "2019 (p)", "2020*"]),
    "a remark": [*table(mark="  ")[:-1], f"2020  {RAIN[-1]}  Provisional"],
    "an empty row among dates": [*table()[:9], ",", *table()[9:]],
    "a blank line among two columns": [*BY_PLOT[:9], "", *BY_PLOT[9:]],
    "Stata's dates": table(RAIN[::-1], MONTHS.strftime("01%b%Y")[::-1], "date,rain"),
    "a rule under the heading": ["| plot | rain |", "|---|---|", *(f"| a | {x} |" for x in RAIN)],
    "double spacing": [f"{x}\n" for x in ["rain", *RAIN]],
    "a heading of three lines": [
        ",,Total",
        ",,monthly",
        *table(labels=MONTHS.strftime("%Y,%m"), heading="year,month,rain"),
    ],
}


@pytest.mark.parametrize("form", RIGHT)
def test_what_can_mean_one_thing_is_read_as_that(read, form):
    assert read(RIGHT[form]) == read(RIGHT[form], None) == RAIN


@pytest.mark.parametrize(
    "lines",
    [
        [*table(), f"Total,{TOTAL}"],
        [*table(labels=range(40), heading="plot,rain"), "Average,45"],
        [*table(), f"All years,{TOTAL}", "Mean,45"],
        [*table()[:21], "Subtotal 1981-2000,900", *table()[21:]],
        [*table(labels=PLOTS, heading="plot,rain"), f"Grand total,{TOTAL}"],
    ],
)
def test_a_sum_that_says_so_is_left_out(read, lines):
    with pytest.warns(JaxelWarning, match="left out"):
        assert read(lines) == RAIN


# The lines, what the message must say, the options that it names, and the values then.
REFUSED = {
    "a code": (table(with_last(-999)), r"line 41.*na=\[-999\]", {"na": -999}, with_last(np.nan)),
    "a high code": (
        table(with_last(9999.9)),
        'line 41.*na="none"',
        {"na": "none"},
        with_last(9999.9),
    ),
    "a second code": (
        table([-9.99, *with_last(-999)[1:]]),
        r"na=\[-999, -9.99\]",
        {"na": [-999, -9.99]},
        [np.nan, *with_last(np.nan)[1:]],
    ),
    "minus one beside counts": (
        table([-1, -1, *WHOLE[2:]]),
        r"line 2.*na=\[-1\]",
        {"na": -1},
        [np.nan] * 2 + WHOLE[2:],
    ),
    "a dash": (table(with_last("-")), 'line 41.*zero="-"', {"zero": "-"}, with_last(0)),
    "a sum with no year": ([*table(), f",{TOTAL}"], "line 42.*skip=", {"skip": 42}, RAIN),
    "a sum of all years": ([*table(), f"1981 to 2020,{TOTAL}"], "line 42", {"skip": "42"}, RAIN),
    "a sum with no label": (["rain", *map(str, RAIN), TOTAL], "skip=42", {"skip": [42]}, RAIN),
    "a mean with an odd label": (
        [*table(labels=PLOTS, heading="plot,rain"), "overall,45"],
        "skip=42",
        {"skip": 42},
        RAIN,
    ),
    "a forecast year": (
        table(labels=[*range(1981, 2020), "2020 f"]),
        "line 41",
        {"ignore": "f"},
        RAIN,
    ),
    "units in cells": (
        table([f"{x} mm" for x in RAIN]),
        "line 2.*ignore=",
        {"ignore": "mm"},
        RAIN,
    ),
    "units between spaces": (
        table([f"{x} mm" for x in RAIN], mark=" "),
        "line 2.*ignore=",
        {"ignore": "mm"},
        RAIN,
    ),
    "a word after a row": (
        table(with_last(f"{RAIN[-1]} mm"), mark=" "),
        "line 41.*ignore=",
        {"ignore": "mm"},
        RAIN,
    ),
    "a word before the first value": (
        ["rain", f"about {RAIN[0]}", *map(str, RAIN[1:])],
        "line 2",
        {"ignore": "about"},
        RAIN,
    ),
    "a sum on top": (["rain", TOTAL, *map(str, RAIN)], "skip=2", {"skip": 2}, RAIN),
    "a sum and a mean": (
        ["rain", *map(str, RAIN), TOTAL, "45"],
        "line 42",
        {"skip": "42-43"},
        RAIN,
    ),
    "a currency": (table([f"EUR {x}" for x in RAIN]), "line 2.*ignore=", {"ignore": "EUR"}, RAIN),
    "a remark between year and value": (
        table(labels=[*range(1981, 2020), "2020 (est)"], mark=" "),
        "line 41",
        {"ignore": "(est)"},
        RAIN,
    ),
    "a remark above the last rows": (
        [*table(mark=" ")[:37], "", "Provisional data", *table(mark=" ")[37:]],
        "skip=",
        {"skip": 39},
        RAIN,
    ),
    "thousands": (
        table([f"{x:_}".replace("_", ".") for x in WHOLE], mark="\t"),
        r"line \d+.*decimal=",
        {"decimal": ","},
        WHOLE,
    ),
    "two series": (
        table(labels=[*range(2001, 2021)] * 2),
        "repeated at line 22.*time=",
        {"time": "none"},
        RAIN,
    ),
    "a short table first": (
        [*table(RAIN[:2]), "", *table()],
        "2 tables.*table=",
        {"table": 1},
        RAIN[:2],
    ),
}


@pytest.mark.parametrize("form", REFUSED)
def test_what_could_mean_two_things_is_refused_with_the_option_that_reads_it(read, form):
    lines, message, options, values = REFUSED[form]
    for column in ("rain", None):
        with pytest.raises(ValueError, match=message):
            read(lines, column)
    np.testing.assert_array_equal(read(lines, **options), values)


def test_ordinary_values_are_no_codes_and_no_sums(read, rng):
    for _ in range(20):
        steps = rng.integers(-1, 4, 40).tolist()
        shares = [*rng.integers(50, 99, 38), 99, 99]
        returns = rng.normal(0, 1, 40).round(1).tolist()
        for values in (steps, shares, [*returns, round(sum(returns[:3]), 1)]):
            assert read(["rain", *map(str, values)]) == values


def test_an_empty_row_and_an_absent_year_are_missing_values(read):
    expected = [*RAIN[:5], np.nan, *RAIN[6:]]
    one = ["rain", *map(str, RAIN)]
    two = table(labels=RAIN, heading="sun,rain")
    for lines, empty in [(one, ""), (one, '""'), (two, ",")]:
        np.testing.assert_array_equal(read([*lines[:6], empty, *lines[7:]]), expected)
    with pytest.warns(JaxelWarning, match=r"skip 1 period.*before line 7"):
        np.testing.assert_array_equal(read(table()[:6] + table()[7:]), expected)


@pytest.mark.parametrize(
    "periods", [range(2020, 1980, -1), MONTHS, [f"X{x}" for x in range(1981, 2021)]]
)
def test_periods_across_the_columns_are_named_as_that(read, periods):
    lines = [
        ",".join(map(str, row)) for row in (["series", *periods], ["rain", *RAIN], ["b", *RAIN])
    ]
    for column in ("rain", "2", None):
        with pytest.raises(ValueError, match=r"line 1 .*across the columns.*transpose"):
            read(lines, column)


def test_the_time_can_be_named(read):
    lines = table(RAIN[::-1], range(40, 0, -1), "wave,rain")
    assert (read(lines), read(lines, time="wave")) == (RAIN[::-1], RAIN)
