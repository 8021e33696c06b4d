"""The one reader of files of data. It tells CSV, Parquet and Excel apart by their content."""

import datetime
import io
import unicodedata
import warnings
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from bayesnp.errors import InputError, listing
from bayesnp.inputs import csv_files, typed_cells
from bayesnp.inputs.typed_cells import Line
from bayesnp.runtime import memory

_TEXT_GROWTH, _SHEET_GROWTH, _CELL_BYTES = 25, 4, 24
"""The memory that reading takes for a byte of CSV, for one of a sheet's XML, and in Parquet."""

_PARQUET, _ZIP, _OLD_EXCEL = b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read(
    path: str, text: Collection[str] = (), decimal: str | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """Read a table. Columns named in `text` become categories."""
    with Path(path).open("rb") as file:
        start, size = file.read(4), Path(path).stat().st_size
        is_text = start not in (_PARQUET, _ZIP)
        _check_size(path, size * (_TEXT_GROWTH if is_text else 2))
        raw = start + file.read()
    if start == _OLD_EXCEL:
        raise InputError(
            f"{path} is an old .xls workbook, or has a password. Save it as .xlsx without one."
        )
    if sheet is not None and start != _ZIP:
        raise InputError(f"{path} is not an Excel workbook, so it has no sheets. Drop --sheet.")
    if start == _PARQUET:
        return _parquet(path, raw, text)
    lines = csv_files.read_lines(path, raw) if is_text else _workbook(path, raw, sheet)
    return typed_cells.as_frame(path, lines, text, decimal)


def _check_size(path: str, needed: float) -> None:
    memory.check(needed, f"Reading {path}", "Keep fewer rows or columns, or save it as Parquet")


def _parquet(path: str, raw: bytes, text: Collection[str]) -> pd.DataFrame:
    from pyarrow import ArrowException, parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        _check_size(path, _CELL_BYTES * file.metadata.num_rows * file.metadata.num_columns)
        table = file.read().to_pandas().rename(columns=str)
    except (ArrowException, OSError) as error:
        raise InputError(f"{path} is not a whole Parquet file. Copy it again.") from error
    if any(table.index.names):  # pandas hides a named index among the file's columns
        table = table.reset_index(allow_duplicates=True)
    return table.astype({name: "category" for name in text if name in table})


def _workbook(path: str, raw: bytes, sheet: str | None) -> list[Line]:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as parts:
            _check_size(path, _SHEET_GROWTH * sum(part.file_size for part in parts.infolist()))
        name, values = _chosen_sheet(path, _sheets(raw, computed=True), sheet)
        has_gaps = any(None in row for row in values)
        written = _sheets(raw, computed=False)[name] if has_gaps else values
    except InputError:
        raise
    except (zipfile.BadZipFile, LookupError, OSError, SyntaxError, ValueError) as error:
        raise InputError(
            f"{path} is not a whole Excel workbook. Copy it again, unzip it, or save it as .xlsx."
        ) from error
    for number, (row, formulas) in enumerate(zip(values, written, strict=True), 1):
        if any(v is None and own is not None for v, own in zip(row, formulas, strict=True)):
            raise InputError(
                f"{path} has a formula without a value in line {number}. Open and save it in a "
                "spreadsheet, or paste its values."
            )
    width = max(map(len, values), default=0)
    return [
        (k, [*map(_as_text, row), *[""] * (width - len(row))]) for k, row in enumerate(values, 1)
    ]


def _sheets(raw: bytes, computed: bool) -> dict[str, list[list[Any]]]:
    import openpyxl

    def value(cell: Any) -> Any:
        # A formula whose result is empty text is a gap, unlike one that was never worked out.
        return "" if cell.value is None and cell.data_type == "str" else cell.value

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it cannot keep
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=computed)
        for own in book.worksheets:
            own.reset_dimensions()  # some programs write wrong ones, which would hide rows
        return {own.title: [list(map(value, row)) for row in own.rows] for own in book.worksheets}


def _chosen_sheet(path: str, sheets: dict[str, list], wanted: str | None) -> tuple[str, list]:
    filled = [name for name, rows in sheets.items() if any(map(any, rows))] or list(sheets)[:1]
    if wanted in sheets or (wanted is None and len(filled) == 1):
        return (name := wanted or filled[0]), sheets[name]
    raise InputError(f"{path} has the sheets {listing(filled, 20)}. Name one with --sheet.")


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    return "" if value is None else unicodedata.normalize("NFC", str(value).strip())
