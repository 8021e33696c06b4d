"""Excel workbooks, as lines of cells."""

import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections import defaultdict
from typing import Any, NamedTuple

from bayesnp.errors import InputError, listing
from bayesnp.inputs.lines import Exact, Line
from bayesnp.runtime import memory

_STREAMED_GROWTH, _WHOLE_GROWTH = 4, 16
"""The bytes of memory for each byte of a sheet's XML, if it is streamed or loaded whole.

A workbook with merged cells must be loaded whole, since streaming does not show them.
"""

_STALE = rb'fullCalcOnLoad="(1|true)"'


class _Sheet(NamedTuple):
    rows: list[list[Any]]
    visible: bool


def read_lines(path: str, raw: bytes, sheet: str | None) -> list[Line]:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as parts:
            size = sum(part.file_size for part in parts.infolist())
            _check_size(path, _STREAMED_GROWTH * size)
            merges = any(b"mergeCell " in parts.read(name) for name in parts.namelist())
            is_stale = bool(re.search(_STALE, parts.read("xl/workbook.xml")))
        _check_size(path, _WHOLE_GROWTH * size * merges)
        sheets = _sheets(raw, merges, computed=True)
        values = sheets[name := _chosen(path, sheets, sheet)].rows
        has_empty = any(None in row for row in values)
        written = (
            _sheets(raw, merges, computed=False)[name].rows if has_empty or is_stale else values
        )
    except InputError:
        raise
    except (zipfile.BadZipFile, LookupError, OSError, SyntaxError, ValueError) as error:
        raise InputError(
            f"{path} is not a whole Excel workbook. Copy it again, unzip it, or save it as .xlsx."
        ) from error
    if lines := _uncalculated(values, written, is_stale):
        raise InputError(
            f"{path} has a formula without a value in line {min(lines)}. Open and save it in a "
            "spreadsheet, or paste its values."
        )
    width = max(map(len, values), default=0)
    return [
        (k, [*map(_as_text, row), *[""] * (width - len(row))]) for k, row in enumerate(values, 1)
    ]


def _uncalculated(values: list[list[Any]], written: list[list[Any]], is_stale: bool) -> list[int]:
    """The lines of the formulas that have no value.

    In a workbook that asks to be calculated on opening, a column of formulas that are all 0 counts.
    """
    by_column: dict[int, dict[int, Any]] = defaultdict(dict)
    for number, (row, formulas) in enumerate(zip(values, written, strict=True), 1):
        for place, (value, formula) in enumerate(zip(row, formulas, strict=True)):
            if formula is not None and formula != value:
                by_column[place][number] = value
    lines = []
    for column in by_column.values():
        is_unset = is_stale and set(column.values()) == {0}
        lines += [number for number, value in column.items() if value is None or is_unset]
    return lines


def _check_size(path: str, needed: float) -> None:
    memory.check(needed, f"Reading {path}", "Keep fewer rows or columns, or save it as Parquet")


def _sheets(raw: bytes, merges: bool, computed: bool) -> dict[str, _Sheet]:
    import openpyxl

    def value(cell: Any) -> Any:
        # A formula whose result is empty text is missing, unlike one that was never computed.
        return "" if cell.value is None and cell.data_type == "str" else cell.value

    def read(worksheet: Any) -> _Sheet:
        if not merges:
            worksheet.reset_dimensions()  # some programs write wrong ones, which would hide rows
        rows = [list(map(value, row)) for row in worksheet.rows]
        _fill_merged(rows, worksheet.merged_cells.ranges if merges else [])
        return _Sheet(rows, worksheet.sheet_state == "visible")

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # it warns of styles that it drops
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=not merges, data_only=computed)
        return {worksheet.title: read(worksheet) for worksheet in book.worksheets}


def _fill_merged(rows: list[list[Any]], ranges: Any) -> None:
    """Copy a merged range's value to all its cells.

    In a title or the header, the value stays in the range's first column.
    """
    wide = (k for k, row in enumerate(rows, 1) if sum(cell is not None for cell in row) > 1)
    header = next(wide, 0)
    for merged in ranges:
        for row, column in merged.cells:
            if merged.min_row > header or column == merged.min_col:
                rows[row - 1][column - 1] = rows[merged.min_row - 1][merged.min_col - 1]


def _chosen(path: str, sheets: dict[str, _Sheet], wanted: str | None) -> str:
    """The name of the sheet to read: `wanted`, or else the only visible one that has data."""
    filled = [name for name, sheet in sheets.items() if any(map(any, sheet.rows))] or list(sheets)[
        :1
    ]
    shown = [name for name in filled if sheets[name].visible] or filled
    if wanted in sheets or (wanted is None and len(shown) == 1):
        return wanted or shown[0]
    raise InputError(f"{path} has the sheets {listing(shown, 20)}. Name one with --sheet.")


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        return Exact(f"{value.total_seconds():.15g}")
    if isinstance(value, int | float):
        return Exact(value)
    return "" if value is None else unicodedata.normalize("NFC", str(value).strip())
