"""Reads a data file of any supported format, which it recognises by the file's content."""

import io
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from bayesnp.errors import InputError
from bayesnp.inputs import csv_files, labelled_files, typed_cells, workbooks
from bayesnp.runtime import memory

_TEXT_GROWTH, _CELL_BYTES = 25, 24
"""The memory that reading takes for a byte of CSV, and for a cell of Parquet."""

_PARQUET, _ZIP, _OLD_EXCEL = b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read(
    path: str,
    text: Collection[str] = (),
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    codes: bool = False,
    labels: Collection[str] = (),
) -> pd.DataFrame:
    """Read a table. Columns named in `text` become categories.

    Columns named in `labels` are text, unless they hold only booleans or plainly written numbers.
    """
    with Path(path).open("rb") as file:
        head, size = file.read(32), Path(path).stat().st_size
        start, labelled = head[:4], labelled_files.format_of(head)
        is_text = start not in (_PARQUET, _ZIP) and not labelled
        _check_size(path, size * (_TEXT_GROWTH if is_text else 2))
        raw = b"" if labelled else head + file.read()
    if start == _OLD_EXCEL:
        raise InputError(
            f"{path} is an old .xls workbook, or has a password. Save it as .xlsx without one."
        )
    if sheet is not None and start != _ZIP:
        raise InputError(f"{path} is not an Excel workbook, so it has no sheets. Drop --sheet.")
    if labelled or start == _PARQUET:
        table = (
            labelled_files.read(path, labelled, encoding, codes)
            if labelled
            else _parquet(path, raw)
        )
        return table.astype({name: "category" for name in text if name in table})
    lines = (
        csv_files.read_lines(path, raw, encoding)
        if is_text
        else workbooks.read_lines(path, raw, sheet)
    )
    return typed_cells.as_frame(path, lines, text, decimal, date_order, labels)


def _check_size(path: str, needed: float) -> None:
    memory.check(needed, f"Reading {path}", "Keep fewer rows or columns, or save it as Parquet")


def _parquet(path: str, raw: bytes) -> pd.DataFrame:
    from pyarrow import ArrowException, parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        _check_size(path, _CELL_BYTES * file.metadata.num_rows * file.metadata.num_columns)
        table = file.read().to_pandas().rename(columns=str)
    except (ArrowException, OSError) as error:
        raise InputError(f"{path} is not a whole Parquet file. Copy it again.") from error
    if any(table.index.names):  # pandas hides a named index among the file's columns
        return table.reset_index(allow_duplicates=True)
    return table
