"""Workbooks, Stata and Parquet files, as rows of cells."""

import contextlib
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

from .archives import MAX_FILE_BYTES
from .layout import Layout
from .rows import COMMENT, Row

if TYPE_CHECKING:
    import pandas as pd

_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")
_OLD_EXCEL, _ZIP = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"


@contextlib.contextmanager
def _reading(kind: str, package: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and labels, which are not read
            yield
    except ImportError:
        raise ValueError(f"to read {kind}, pip install {package}") from None
    except Exception as error:  # a damaged file fails in many ways
        raise ValueError(f"the file cannot be read as {kind} ({error}); save it as CSV") from None


def _check_size(size: float, limit: int) -> None:
    if size > limit:
        raise ValueError(f"it unpacks to over the limit of {limit >> 20} MiB")


def workbook_sheets(content: bytes) -> dict[str, list[Row]] | None:
    if content.startswith(_OLD_EXCEL):
        with _reading("an old Excel workbook", "xlrd"):
            sheets = _by_pandas(content, "xlrd")
    elif content.startswith(_ZIP):
        with _reading("a workbook", "odfpy"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()), 2 * MAX_FILE_BYTES)
            is_open = "mimetype" in archive.namelist()
            sheets = _by_pandas(content, "odf") if is_open else dict(_xlsx_sheets(content))
    else:
        return None
    return {
        title: [
            Row(i, cells, bool(cells and COMMENT.match(cells[0])))
            for i, cells in enumerate(rows, 1)
        ]
        for title, rows in sheets.items()
    }


def _xlsx_sheets(content: bytes) -> Iterator[tuple[str, list[list[str]]]]:
    import openpyxl

    cells = 0
    for sheet in openpyxl.load_workbook(io.BytesIO(content), True, data_only=True).worksheets:
        sheet.reset_dimensions()  # some writers record them wrongly
        rows = []
        for row in sheet.values:
            _check_size(8 * (cells := cells + len(row)), MAX_FILE_BYTES)  # empty cells count too
            rows.append([_text(cell) for cell in row])
        yield sheet.title, rows


def _by_pandas(content: bytes, engine: str) -> dict[str, list[list[str]]]:
    import pandas as pd

    options = {"header": None, "dtype": object, "keep_default_na": False, "engine": engine}
    sheets = pd.read_excel(io.BytesIO(content), sheet_name=None, **options)
    return {str(title): _cells(frame) for title, frame in sheets.items()}


def typed_table(content: bytes) -> tuple[Layout, str] | None:
    """The table of a format that states its own columns, and the name of that format."""
    import pandas as pd

    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        with _reading(kind := "Parquet", "pyarrow"):
            from pyarrow import parquet

            facts = parquet.read_metadata(io.BytesIO(content))
            stated = sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
            _check_size(max(stated, 8 * facts.num_rows * facts.num_columns), MAX_FILE_BYTES)
            frame = pd.read_parquet(io.BytesIO(content))
    elif _STATA.match(content):
        with _reading(kind := "Stata", "pandas"):
            frame = pd.read_stata(io.BytesIO(content))
    else:
        return None
    frame = frame.reset_index(drop=frame.index.dtype.kind in "iu" and not frame.index.name)
    body = [Row(i, cells) for i, cells in enumerate(_cells(frame), 1)]
    return Layout.of([str(name) for name in frame.columns], body), kind


def _cells(frame: "pd.DataFrame") -> list[list[str]]:
    values = frame.astype(object).where(frame.notna(), None)
    return [[_text(cell) for cell in row] for row in values.itertuples(index=False)]


def _text(cell: object) -> str:
    if isinstance(cell, bool):
        return str(int(cell))
    if isinstance(cell, float):
        return f"{cell:.17e}"  # exact, and never mistaken for thousands
    if isinstance(cell, datetime.date):
        return cell.isoformat().removesuffix("T00:00:00")
    return "" if cell is None else str(cell).strip()
