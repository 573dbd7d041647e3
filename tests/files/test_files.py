import bz2
import datetime
import gzip
import io
import lzma
import sys
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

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
        for name in ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]
    },
    "wrapped heading": text().replace("date", '"date of\nreading"'),
    "stray quote in a comment": '# gauge, "north\n' + text(),
    "ruled": "\n".join([lines("  ")[0], "-" * 20, *lines("  ")[1:], "-" * 20]),
    "footer": text() + "\nSource: the gauge, read weekly\nCopyright 2021\n",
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
    "dashes for units": "\n".join([lines()[0], ",-", *lines()[1:]]),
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
    with pytest.raises(ValueError, match="sheet="):
        jaxel.read_table(file, NAME)
    assert jaxel.read_table(file, NAME, sheet="data")[NAME].tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "column", "cause"),
    [
        ("a;b\nx;1.234\ny;2.345\n", "b", "decimal="),
        ('a,b\nx,"1,234"\ny,"2,345"\n', "b", "decimal="),
        ("1,5\n2,25\n3,5\n", None, "delimiter="),
        ("a,b\n1,2\n3,4.5p\n5,6\n", "b", "line 3: '4.5p'"),
        ("a,b\n1,2\n3,4\n5,oops\n", "b", "line 4"),
        ("a,b\n1,2\n3,4,5\n5,6\n", "b", "line 3 has 3 cells"),
        ("a b c\n1 2 3\n4 6\n7 8 9\n", "b", "line 3 has 2 cells"),
        ("a,b\n1,2\n3,4\n", "c", "the columns are: a, b"),
        ("a,b\n1,2\n3,4\n", None, "columns="),
        ("a,A \n1,2\n3,4\n", " Ａ", "position"),
        ("a,b\n1,2%\n3,0.04\n", "b", "percentages"),
        ('a,b\n1,x\n2,"y\n3,z\n', "a", "line 3.*never closed"),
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


@pytest.mark.parametrize("encoding", ["mac_roman", "cp850"])
def test_a_rare_code_page_is_read_once_it_is_named(read, encoding):
    with pytest.raises(ValueError, match="encoding="):
        read(text().encode(encoding))
    assert read(text().encode(encoding), encoding=encoding) == VALUES


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def saved(method, **options):
    frame = pd.DataFrame({"date": pd.to_datetime(DATES), NAME: VALUES})
    getattr(frame, method)(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def old_excel():
    sheet = (book := xlwt.Workbook()).add_sheet("flow")
    for i, row in enumerate([["date", NAME], *zip(DATES, VALUES, strict=True)]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


DOWNLOADS = {
    "gzip": lambda: gzip.compress(text().encode()),
    "bzip2": lambda: bz2.compress(text().encode()),
    "xz": lambda: lzma.compress(text().encode()),
    "zip": lambda: zipped(**{"README.txt": "1 2 3", "__MACOSX/._a": "", "data/a.csv": text()}),
    "zipped workbook": lambda: zipped(**{"a.xlsx": saved("to_excel", index=False)}),
    "Stata": lambda: saved("to_stata", version=118),
    "Parquet": lambda: saved("to_parquet"),
    "old Excel": old_excel,
}


@pytest.mark.parametrize("form", DOWNLOADS)
def test_a_file_as_it_is_downloaded(read, form):
    assert read(DOWNLOADS[form]()) == VALUES


def test_a_missing_package_a_choice_and_a_cut_download_are_named(read, monkeypatch):
    both = zipped(a=text(write=abs), b=text())
    assert read(both, member="b") == VALUES
    causes = {both: "member= from: a, b", DOWNLOADS["gzip"]()[:-12]: "download it again"}
    causes |= {saved("to_parquet"): "pip install pyarrow"}
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    for content, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            read(content)


@pytest.mark.parametrize("form", ["gzip", "zip"])
def test_an_archive_that_unpacks_past_the_limit_is_refused_before_it_is_held(read, form):
    content = gzip.compress(b"1\n" * 2**20) * 2000  # 4 GiB
    if form == "zip":
        with (
            zipfile.ZipFile(
                buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1
            ) as archive,
            archive.open("data.csv", "w") as member,
        ):
            member.writelines([b"1\n" * 2**20] * 129)
        content = buffer.getvalue()
    tracemalloc.start()
    with pytest.raises(ValueError, match="over the limit"):
        read(content)
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert peak < 2**25


SECOND = ["2018,5.5", "2019,6.5", "2020,7.5"]


@pytest.mark.parametrize(
    "between",
    [
        ["", "By year", f"date,{NAME}"],
        ["", f"date,{NAME}"],
        ["By year", f"year,{NAME}"],
        [f"date,{NAME}"],
    ],
)
@pytest.mark.parametrize("separator", [",", "\t", "  "])
def test_a_second_table_is_not_more_rows(read, between, separator):
    content = "\n".join([*lines(), *between, *SECOND]).replace(",", separator)
    with pytest.warns(JaxelWarning, match="2 tables, and table 1 was read"):
        assert read(content) == VALUES
    assert (read(content, table=1), read(content, table=2)) == (VALUES, [5.5, 6.5, 7.5])
    with pytest.raises(ValueError, match="no table 3"):
        read(content, table=3)


def test_a_heading_at_the_top_of_each_page_starts_no_table(read):
    later = lines(dates=["2020-02-10", "2020-02-17", "2020-02-24", "2020-03-02"])
    assert read("\n".join([*lines(), "", *later])) == VALUES * 2


@pytest.mark.parametrize("month", ["{} JAN", "{}M01", "{}01"])
@pytest.mark.parametrize("interleaved", [False, True])
def test_stacked_frequencies_are_separate_tables(read, month, interleaved):
    months = pd.period_range("2001-01", periods=36, freq="M")
    labels = months.strftime(month.format("%Y").replace("JAN", "%b").replace("01", "%m"))
    rows = [f"{year},-1.5" for year in (2001, 2002, 2003)]
    rows += [f"{quarter},0.5" for quarter in months.asfreq("Q").unique().strftime("%Y Q%q")]
    rows += [f"{label},{i}.25" for i, label in enumerate(labels)]
    content = "\n".join(
        [f"Title,{NAME}", *(sorted(rows, key=lambda r: r[:4]) if interleaved else rows)]
    )
    with pytest.warns(JaxelWarning, match="1: years.*2: quarters.*3: months"):
        assert read(content) == list(np.arange(36) + 0.25)
    assert read(content, table=2) == [0.5] * 12


@pytest.mark.parametrize(
    ("heading", "row", "column", "is_sure"),
    [
        (",0", "{0},{1}", "0", True),
        ("0,1", "{1},{1}", "1", True),
        ("year,5,10", "200{0},{1},{1}", "10", True),
        ("0", "{1}", None, False),
        ("id,2019", "a,{1}", None, False),
    ],
)
def test_a_heading_that_is_a_number_is_not_a_value(read, heading, row, column, is_sure):
    values = [0.5, -1.25, 0.75, 2.5, -0.5, 1.5]
    content = "\n".join([heading, *(row.format(*pair) for pair in enumerate(values))])
    if not is_sure:
        with pytest.raises(ValueError, match="heading=1, or heading=0"):
            read(content, column)
        assert read(content, column, heading=0)[1:] == values
    assert read(content, column, heading=None if is_sure else 1) == values


def test_a_first_value_that_is_whole_is_a_value(read):
    assert read("2\n1.5\n2.5\n0.5\n3.5\n1.5\n", None)[0] == 2
    assert read("0\n1\n1\n0\n1\n0\n", None) == [0, 1, 1, 0, 1, 0]


def test_months_with_their_coverage(read):
    anomalies, shares = np.arange(1, 25).reshape(2, 12) / 8, [[50] * 12, [50] * 10 + [0, 0]]
    content = "".join(
        f" {1850 + i} {' '.join(map(str, anomalies[i]))} 0.1\n"
        f" {1850 + i} {' '.join(map(str, shares[i]))}\n"
        for i in range(2)
    )
    np.testing.assert_array_equal(
        read(content, "anomaly"), [*anomalies.ravel()[:22], np.nan, np.nan]
    )


def test_a_workbook_with_a_cell_far_away_is_refused_before_it_is_held(read):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(buffer := io.BytesIO())
    with pytest.raises(ValueError, match="limit"):
        read(buffer.getvalue())
