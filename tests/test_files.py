import datetime
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxel
from jaxel import JaxelWarning

VALUES = [1234.5, -0.25, 17.0, 2048.125]
DATES = ["2020-01-13", "2020-01-20", "2020-01-27", "2020-02-03"]
NAME = "Débit"


def lines(separator=",", write=str, dates=DATES):
    rows = [f"{date}{separator}{write(value)}" for date, value in zip(dates, VALUES, strict=True)]
    return [f"date{separator}{NAME}", *rows]


def text(*arguments, **options):
    return "\n".join(lines(*arguments, **options)) + "\n"


def continental(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def read(content, columns=NAME, **options):
        file = tmp_path / "data"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jaxel.read_table(file, columns, **options).iloc[:, 0].tolist()

    return read


SAVED = {
    **{
        name: text().encode(name)
        for name in ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac_roman", "cp850"]
    },
    "line ends": text().replace("\n", "\r"),
    "tabs": text("\t"),
    "spaces": text("   "),
    "decimal commas": text(";", continental),
    "quoted thousands": text(write=lambda value: f'"{value:,}"'),
    "spaced thousands": text(
        ";", lambda value: f"{value:,}".replace(",", "\u202f").replace("-", "−")
    ),
    "declared": "sep=;\n" + text(";"),
    "titles": "River flow, weekly\nRows,4\n\n# gauge 12\n" + text(),
    "units": "\n".join([lines()[0], ",litres", *lines()[1:]]),
    "empty rows": text().replace("\n", "\n,\n\n"),
    "name": text().replace(NAME, " DÉBIT\xa0"),
    "day first": text(dates=["30/01/2020", "31/01/2020", "01/02/2020", "02/02/2020"]),
    "one column": "\n".join([NAME, *map(continental, VALUES)]),
    "commented heading": "# A long preamble, in prose.\n#\n#           Débit\n"
    + "".join(f"{i}  {i + 1}  {v:11}\n" for i, v in enumerate(VALUES)),
    "row labels": f'"{NAME}" "x"\n' + "".join(f'"row {i}" {v} 1\n' for i, v in enumerate(VALUES)),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, form):
    assert read(SAVED[form]) == VALUES


def test_a_workbook_whose_data_is_on_a_later_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me", 2020])
    sheet = book.create_sheet("Data")
    for row in [
        ["Flow"],
        [],
        ["date", NAME],
        *zip(map(datetime.date.fromisoformat, DATES), VALUES, strict=True),
    ]:
        sheet.append(row)
    book.save(file := tmp_path / "book.xlsx")
    assert jaxel.read_table(file)[NAME].tolist() == VALUES
    book.copy_worksheet(sheet)
    book.save(file)
    with pytest.raises(ValueError, match="--sheet"):
        jaxel.read_table(file, NAME)
    assert jaxel.read_table(file, NAME, sheet="data")[NAME].tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "column", "cause"),
    [
        ("a;b\nx;1.234\ny;2.345\n", "b", "--decimal"),
        ('a,b\nx,"1,234"\ny,"2,345"\n', "b", "--decimal"),
        ("1,5\n2,25\n3,5\n", None, "--delimiter"),
        ("a,b\n1,2\n3,4.5p\n5,6\n", "b", "line 3: '4.5p'"),
        ("a,b\n1,2\n3,4\n5,oops\n", "b", "line 4"),
        ("a,b\n1,2\n3,4,5\n5,6\n", "b", "line 3 has 3 cells"),
        ("a b c\n1 2 3\n4 6\n7 8 9\n", "b", "line 3 has 2 cells"),
        ("a,b\n1,2\n3,4\n", "c", "the columns are: a, b"),
        ("a,b\n1,2\n3,4\n", None, "--column"),
        ("a,A \n1,2\n3,4\n", " Ａ", "position"),
        ("a,b\n1,2%\n3,0.04\n", "b", "percentages"),
        ("", None, "empty"),
        (b"PK\x03\x04junk", None, "workbook"),
    ],
)
def test_what_is_ambiguous_or_broken_names_its_cure(read, content, column, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, column)


def test_options_settle_what_is_ambiguous(read):
    assert read("a;b\nx;1.234\ny;2.345\n", "b", decimal=",") == [1234, 2345]
    assert read("1,5\n2,25\n3,5\n", None, delimiter="none") == [1.5, 2.25, 3.5]


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        (text() + "Total,3299.375\nSource: the gauge\n", "ignored 2 line"),
        (text(dates=DATES[::-1]), "newest is first"),
        (text(dates=[DATES[i] for i in (0, 2, 1, 3)]), "out of order or repeated at line 4"),
        ("\n".join([NAME, "about 3", *map(str, VALUES)]), "took line 2 for units"),
    ],
)
def test_what_is_doubtful_draws_a_warning(read, content, doubt):
    with pytest.warns(JaxelWarning, match=doubt):
        assert read(content) == VALUES


def test_missing_marks_and_sentinels(read):
    content = "t,x\n1,***\n2,315.7\n3,-99.99\n4,.\n5,316.2\n6,317\n7,318\n"
    with pytest.warns(JaxelWarning, match="--na=-99.99"):
        read(content, "x")
    np.testing.assert_array_equal(
        read(content, "x", na=-99.99), [np.nan, 315.7, np.nan, np.nan, 316.2, 317, 318]
    )


def test_written_text_stays_text():
    table = pd.DataFrame({"name": ["=1+1", r"\input{a}_50%"], "value": [-np.inf, np.nan]})
    assert jaxel.format_table(table, "csv").splitlines()[1] == "'=1+1,-inf"
    assert r"\textbackslash{}input\{a\}\_50\%" in jaxel.format_table(table, "latex")
    assert [row["value"] for row in json.loads(jaxel.format_table(table, "json"))] == ["-inf", None]
